"""The RAIL stages, on the DC2 files that RAIL ships, through RAIL's own evaluator."""

from pathlib import Path

import numpy as np
import pytest

import blendz_gmm as gmmz


def test_inform_estimate_and_evaluate(tmp_path, monkeypatch):
    pytest.importorskip("rail.core")
    from rail.core.data import TableHandle
    from rail.evaluation.dist_to_point_evaluator import DistToPointEvaluator
    from rail.utils.path_utils import RAILDIR

    from blendz_gmm.rail import GmmzEstimator, GmmzInformer

    monkeypatch.chdir(tmp_path)
    data = Path(RAILDIR, "rail", "examples_data", "testdata")
    training, validation = (data / f"test_dc2_{part}_9816.hdf5" for part in ("training", "validation"))
    informer = GmmzInformer.make_stage(
        name="inform", model="model.hdf5", training={"components": 30, "fits": 1}
    )
    informer.inform(TableHandle("training", path=str(training)))

    estimator = GmmzEstimator.make_stage(name="estimate", model="model.hdf5")
    ensemble = estimator.estimate(TableHandle("validation", path=str(validation)))
    direct = gmmz.infer(validation, "model.hdf5", z_max=3.0, grid_points=301, keep_samples=0)
    np.testing.assert_array_equal(ensemble.data.ancil["zmean"], direct["zmean"])

    evaluator = DistToPointEvaluator.make_stage(
        name="evaluate", metrics=["cdeloss"], hdf5_groupname="photometry", reference_dictionary_key="redshift"
    )
    summary = evaluator.evaluate(ensemble, TableHandle("truth", path=str(validation)))["summary"]
    assert float(np.ravel(summary()["cdeloss"])[0]) < -7.5
