"""The scores, against qp, scipy and plain sums."""

import numpy as np
import pytest
from scipy import stats

from blendz_gmm.inference.scores import (
    RATIO_THRESHOLDS,
    Comparison,
    DetectionTally,
    RedshiftTally,
    ThresholdTally,
    cde_loss,
    detection_scores,
    ks_distance,
    pit,
    point_scores,
)

GRID = np.linspace(0, 3, 601)


def sample(seed, size=1501):
    """PDFs, their centres, and truths that scatter more widely and include outliers."""
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform(0.6, 2, size), rng.uniform(0.04, 0.12, size)
    pdfs = stats.norm.pdf(GRID, centre[:, None], width[:, None])
    return pdfs, centre, np.clip(centre + 0.02 + width * rng.standard_t(2, size), 0.01, 2.99)


def test_scores_agree_with_qp():
    qp = pytest.importorskip("qp")
    from qp.metrics import point_estimate_metric_classes as qp_points
    from qp.metrics.concrete_metric_classes import CDELossMetric
    from qp.metrics.pit import PIT

    pdfs, estimate, truth = sample(0)
    ensemble = qp.Ensemble(qp.interp, data={"xvals": GRID, "yvals": pdfs})
    scores = point_scores(estimate, truth)
    assert scores["bias"] == pytest.approx(qp_points.PointBias().evaluate(estimate, truth), rel=1e-3)
    assert scores["mad"] == pytest.approx(qp_points.PointSigmaMAD().evaluate(estimate, truth), rel=1e-3)
    assert cde_loss(GRID, pdfs, truth) == pytest.approx(
        CDELossMetric(GRID).evaluate(ensemble, truth), abs=0.01
    )
    theirs = np.ravel(PIT(ensemble, truth).pit_samps)
    np.testing.assert_allclose(pit(GRID, pdfs, truth), theirs, atol=0.03)  # qp's CDF is a rectangle sum


def test_pit_is_exact_for_a_linear_pdf_and_handles_the_ends():
    grid, z = np.linspace(0, 1, 4), np.array([-1, 0.1, 0.5, 1, 7, np.nan])
    np.testing.assert_allclose(pit(grid, np.tile(2 * grid, (6, 1)), z), [0, 0.01, 0.25, 1, 1, np.nan])


def test_ks_distance_agrees_with_scipy():
    values = np.random.default_rng(1).beta(1.2, 1, 500)
    assert ks_distance(np.r_[values, np.nan]) == pytest.approx(
        stats.kstest(values, "uniform").statistic, abs=1e-4
    )


def test_point_scores_of_a_worked_example():
    scores = point_scores(np.array([1.2, 0.8, 2.0, np.nan]), np.ones(4))
    expected = {"rms": 0.3, "rms_core": 0.1, "mad": 1.4826 * 0.2, "bias": 0.1, "outlier_rate": 1 / 3}
    assert scores == pytest.approx(expected, rel=1e-3)
    assert scores["rms"] == pytest.approx(0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_tally_gives_the_same_scores_in_any_chunks(seed):
    pdfs, estimate, truth = sample(seed)
    tally = RedshiftTally(3.0)
    for rows in np.split(np.arange(len(truth)), np.sort(np.random.default_rng(seed).integers(1500, size=4))):
        tally.add(Comparison.of(GRID, pdfs[rows], estimate[rows], truth[rows]), np.ones(len(rows), bool))
    tally.add(Comparison.of(GRID, pdfs[:2], np.array([np.nan, 1]), np.array([1, np.nan])), np.ones(2, bool))
    expected = point_scores(estimate, truth) | {"count": 1501, "cde_loss": cde_loss(GRID, pdfs, truth)}
    scores = tally.scores()
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert scores["pit_ks"] == ks_distance(pit(GRID, pdfs, truth))
    assert tally.correlation() == pytest.approx(np.corrcoef(estimate, truth)[0, 1])


def test_detection_agrees_with_mann_whitney_and_its_tally():
    rng = np.random.default_rng(2)
    singles, blends = rng.normal(-2, 2, 2000), np.r_[rng.normal(2, 4, 997), np.inf, -np.inf, 1e9]
    scores = detection_scores(singles, np.r_[blends, np.nan])
    theirs = stats.mannwhitneyu(np.clip(blends, -1e10, 1e10), singles)  # scipy 1.13 gives NaN for infinities
    assert scores["auc"] == pytest.approx(theirs.statistic / 2e6, abs=1e-5)
    assert scores["found"] == pytest.approx(np.mean(blends > np.sort(singles)[1899]))
    tally, values, is_blend = DetectionTally(), np.r_[singles, blends], np.arange(3000) >= 2000
    tally.add(values, values > 1, ~is_blend, is_blend)
    rates = {"selected_blends": np.mean(blends > 1), "selected_singles": np.mean(singles > 1)}
    assert tally.scores() == pytest.approx(scores | rates | {"singles": 2000, "blends": 1000})


def test_threshold_scores_are_those_of_the_sources_kept():
    rng = np.random.default_rng(3)
    ratio, error = rng.uniform(0, 0.7, 500), rng.normal(0, 0.1, (500, 2))
    tally = ThresholdTally()
    tally.add(np.r_[ratio, np.nan], np.r_[error, [[9, 9]]])
    scores, kept = tally.scores(), ratio >= RATIO_THRESHOLDS[9]
    expected = point_scores(error[kept], np.zeros(1)) | {"kept": kept.mean(), "count": kept.sum()}
    assert {name: values[9] for name, values in scores.items()} == pytest.approx(
        {n: expected[n] for n in scores}
    )
    assert np.isnan(scores["rms"][-1])
