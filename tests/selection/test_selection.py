import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import norm

from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import Flag
from blendz_gmm.inference.selection import Evidences, SelectionTally, fit_blend_fraction, select_blends

pytestmark = pytest.mark.filterwarnings("error")


def evidences(ln_evidence, flags=0):
    ln_evidence = np.array(ln_evidence, float)
    return Evidences(
        ln_evidence, np.broadcast_to(np.int32(flags), ln_evidence.shape), np.ones(ln_evidence.shape)
    )


def population(shares, size, seed=0):
    """Hypothesis k draws one number from N(2k, 1), so that its evidence is known exactly."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(len(shares), size, p=shares)
    return kind, norm.logpdf(rng.normal(2 * kind)[:, None], 2 * np.arange(len(shares)))


def test_the_prior_moves_the_odds_but_not_the_bayes_factor():
    data = evidences([[-5, -5], [-5, -3], [-3000, -5], [-5, -3000], [0, 1]])
    even, sceptical = select_blends(data), select_blends(data, blend_prior=0.2)
    assert list(even["ln_bayes"]) == list(sceptical["ln_bayes"]) == [0, 2, 2995, -2995, 1]
    np.testing.assert_allclose(sceptical["p_blend"][:4], [0.2, np.e**2 / (np.e**2 + 4), 1, 0])
    assert list(even["n_constituents"][:4]) == [1, 2, 2, 1]
    assert list(sceptical["n_constituents"]) == [1, 1, 2, 1, 1]
    assert list(select_blends(data, threshold=-1)["n_constituents"]) == [2, 2, 2, 1, 2]


def test_triples_share_the_blend_prior():
    table = select_blends(evidences(np.log([[1, 1, 1], [1, 50, 50], [1, 1, 500]])), blend_prior=0.2)
    weights = np.array([0.8, 0.16 * 50, 0.04 * 50])
    np.testing.assert_allclose(table["p_blend"][:2], [0.2, 1 - weights[0] / weights.sum()])
    np.testing.assert_allclose(table["p_triple"][:2], [0.04, weights[2] / weights.sum()])
    assert list(table["n_constituents"]) == [1, 2, 3]


def test_only_a_source_that_nothing_fits_is_a_poor_fit():
    poor, few, none = Flag.POOR_FIT, Flag.FEW_SAMPLES, Flag.NO_DATA
    data = evidences(
        [[-90, -9], [-900, -90], [np.nan, np.nan], [-9, np.nan]],
        [[poor, few], [poor, poor], [none, none], [0, Flag.FAILED]],
    )
    table = select_blends(data, blend_prior=0.3)
    assert list(table["flags"]) == [few, poor, none, Flag.FAILED]
    assert list(table["n_constituents"]) == [2, 0, 0, 0]
    np.testing.assert_allclose(table["p_blend"], [1, 0.3, np.nan, np.nan])
    np.testing.assert_allclose(table["ln_bayes"], [81, 810, np.nan, np.nan])


def test_a_bad_prior_touches_only_its_own_row():
    table = select_blends(evidences([[0, 3]] * 6), blend_prior=np.array([0, 1, 0.5, np.nan, -0.1, 7]))
    np.testing.assert_allclose(table["p_blend"], [0, 1, 1 / (1 + np.exp(-3)), np.nan, np.nan, np.nan])
    assert list(table["n_constituents"]) == [1, 2, 2, 0, 0, 0]
    assert list(table["flags"]) == [0] * 3 + [Flag.BAD_PRIOR] * 3


@pytest.mark.parametrize(
    "options",
    [{"blend_prior": prior} for prior in (0, 1.0, np.nan, "best", np.ones(2))] + [{"threshold": np.nan}],
)
def test_meaningless_settings_are_refused(options):
    with pytest.raises(GmmzError):
        select_blends(evidences([[0, 1]] * 3), **options)


@pytest.mark.parametrize("shares", [(0.95, 0.05), (0.5, 0.5), (0.7, 0.2, 0.1), (1, 0), (0, 1, 0)])
def test_the_binned_fit_finds_the_maximum_of_the_exact_likelihood(shares):
    _, ln_evidence = population(shares, 4000)
    fit = fit_blend_fraction(map(evidences, np.array_split(ln_evidence, 7)), len(shares))

    def cost(logits):
        return -np.log(np.exp(ln_evidence) @ softmax(logits)).sum() - np.log(softmax(logits)).sum()

    exact = softmax(minimize(cost, np.zeros(len(shares))).x)
    np.testing.assert_allclose(fit.shares, exact, atol=5e-4)
    assert abs(fit.value - (1 - shares[0])) < 3 * fit.error + 1e-3
    assert fit == fit_blend_fraction([evidences(ln_evidence[::-1])], len(shares))


@pytest.mark.parametrize("shares", [(0.8, 0.2), (0.6, 0.3, 0.1)])
def test_the_error_is_the_scatter_over_catalogues(shares):
    fits = [
        fit_blend_fraction([evidences(population(shares, 1500, seed)[1])], len(shares)) for seed in range(150)
    ]
    pulls = np.array([(fit.value - 1 + shares[0]) / fit.error for fit in fits])
    assert abs(pulls.mean()) < 0.3
    assert 0.85 < pulls.std() < 1.15


def test_stars_do_not_raise_the_fitted_fraction():
    _, galaxies = population((0.9, 0.1), 2000)
    stars = [[-900, -90]] * 500
    alone = fit_blend_fraction([evidences(galaxies)], 2)
    assert fit_blend_fraction([evidences(galaxies), evidences(stars, Flag.POOR_FIT)], 2) == alone
    assert fit_blend_fraction([evidences(galaxies), evidences(stars)], 2).value > alone.value + 0.15


@pytest.mark.parametrize(("prior", "calibrated"), [("fit", True), (0.5, False)])
def test_p_blend_and_false_alarms_are_right_under_the_right_prior(prior, calibrated):
    kind, ln_evidence = population((0.85, 0.15), 100_000)
    table, tally = select_blends(evidences(ln_evidence), blend_prior=prior), SelectionTally()
    tally.add(table)
    bins = np.digitize(table["p_blend"], [0.2, 0.4, 0.6, 0.8])
    gaps = np.bincount(bins, table["p_blend"] - kind) / np.bincount(bins)
    false_alarms = ((table["n_constituents"] == 2) & (kind == 0)).sum()
    assert (abs(gaps).max() < 0.025) == calibrated
    assert (abs(tally.expected_false_alarms / false_alarms - 1) < 0.1) == calibrated
