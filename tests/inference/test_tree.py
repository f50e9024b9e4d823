"""The levels of groups that the search opens."""

import numpy as np
import pytest
from toy_models import toy_model

from blendz_gmm.inference.prior import Prior


def leaves(prior, node, level):
    if level == prior.tree.depth:
        return [node]
    members = range(16 * prior.tree.members[node], 16 * prior.tree.members[node + 1])
    return [leaf for each in members if prior.nodes.weights[each] for leaf in leaves(prior, each, level + 1)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("parts", "width", "depth"), [(1, 384, 0), (2, 0, 1), (2, 384, 1), (2, 16, 2), (3, 384, 2)]
)
def test_every_component_is_under_one_group_that_has_its_weight_and_reach(parts, width, depth, seed):
    prior = Prior(toy_model(500 + 301 * seed, seed=seed, width=0.1), parts).for_width(width)
    tree, nodes, found = prior.tree, prior.nodes, []
    assert tree.depth == depth
    for group in range(tree.n_groups):
        own = nodes[np.array(leaves(prior, group, 0))]
        assert nodes.weights[group] == pytest.approx(own.weights.sum())
        for low, high in (tree.reach[group], tree.tile_reach[:2, group // 16]):
            assert (low < own.means[:, 0]).all() and (own.means[:, 0] < high).all()
        found += own.means[:, 0].tolist()
    assert sorted(found) == sorted(prior.mixture.means[:, 0])
