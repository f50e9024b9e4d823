"""The bundles of arrays that the inference kernels take."""

from __future__ import annotations

from typing import NamedTuple

from blendz_gmm.arrays import BoolArray, FloatArray, IntArray

#: Components are skipped when the reference flux is more than this many sigma from theirs, as happens
#: by chance to at most 7 sources in a million...
WINDOW = 4.5
#: ...unless chi^2 then exceeds the number of bands by this much, and all of them are tried. That is
#: about where a component outside the window, which costs over WINDOW^2 = 20, could begin to compete.
RETRY_CHI2 = 14.0


class Observations(NamedTuple):
    """Sources in the prior's units."""

    #: From `packing.measurement_rows`, then the packed Cholesky factor of the noise; padded to whole vectors.
    rows: FloatArray
    ln_constant: FloatArray
    n_observed: IntArray
    #: (sources, 2): the range of true reference fluxes that is worth trying.
    window: FloatArray
    #: Which sources have errors large enough to hide the rounding of single precision.
    coarse: BoolArray
    #: Which have a band that is held at zero far more tightly than any galaxy's flux is spread.
    zeroed: BoolArray


class Tree(NamedTuple):
    """The coarsest groups (the first `n_groups` nodes, faint to bright), then their members, and so on."""

    #: (nodes, columns) and (tiles, columns, LANES): the same flux marginals in two layouts.
    #: Rows are padded to whole vectors.
    rows: FloatArray
    tiles: FloatArray
    n_groups: int
    #: How many levels of groups there are. At 0, the "groups" are the components themselves.
    depth: int
    #: The members of node g fill the tiles from `members[g]` to `members[g + 1]`.
    members: IntArray
    #: (n_groups, 2) and (3, tiles of groups): the range of reference fluxes that each can give.
    #: A tile also has 1 over the length of its narrowest node's range. NaN fills the last vector.
    reach: FloatArray
    tile_reach: FloatArray


class Draws(NamedTuple):
    """Draws in single precision, with their constituents in no order. The last axis is the draw."""

    #: (sources, draws); 0 outside the bounds.
    weight: FloatArray
    #: (sources, redshifts, draws) each, in the mixture's coordinate. Given all else, a redshift
    #: is Gaussian with this mean and sigma.
    redshift: FloatArray
    mean: FloatArray
    sigma: FloatArray
    #: The same, given only the source, the draw's components and its other redshifts, and with no bounds.
    wide_mean: FloatArray
    wide_sigma: FloatArray
    #: (sources, constituents, bands, draws).
    flux: FloatArray


class Grid(NamedTuple):
    """The redshifts 0, step, 2 step, ... Arrays on it are padded to whole vectors."""

    step: float
    size: int
    logarithmic: bool
    #: At each point: the mixture's coordinate (z or ln z), and its derivative by z.
    coordinate: FloatArray
    jacobian: FloatArray
