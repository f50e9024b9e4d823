"""Time one job of another code and print the seconds. `benchmark.py` runs this.

Imports are left out of the times, which favours the other codes.
"""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Callable

import numpy as np

STAGES = {
    "FlexZBoost": ("flexzboost", "FlexZBoostInformer", "FlexZBoostEstimator"),
    "GPz": ("gpz", "GPzInformer", "GPzEstimator"),
}


def em_steps(code: str, problem: str, steps: str) -> Callable[[], object]:
    """`steps` steps of extreme deconvolution on the arrays in the file `problem`."""
    arrays = dict(np.load(problem))
    values, noise, weights, means, covariances = (
        arrays[name] for name in ("values", "noise", "weights", "means", "covariances")
    )
    if code == "pygmmis":
        import pygmmis

        peer = pygmmis.GMM(*means.shape)
        peer.amp[:], peer.mean[:], peer.covar[:] = weights, means, covariances
        limits = {"tol": -1, "miniter": int(steps), "maxiter": int(steps)}
        return lambda: pygmmis.fit(peer, values, covar=noise, init_method="none", w=1e-3, **limits)

    from astroML.density_estimation import XDGMM

    peer = XDGMM(len(weights))
    peer.alpha, peer.mu, peer.V = weights, means, covariances
    return lambda: [peer._EMstep(values, noise) for _ in range(int(steps))]


def rail_stage(code: str, catalogue: str, job: str) -> Callable[[], object]:
    """Train or apply a RAIL estimator with its defaults, from file to file."""
    from rail.core.data import TableHandle

    module, informer, estimator = STAGES[code]
    algorithms = importlib.import_module(f"rail.estimation.algos.{module}")
    options = {"name": f"{job}_{module}", "model": f"{module}.pkl", "hdf5_groupname": "photometry"}
    if job == "train":
        stage = getattr(algorithms, informer).make_stage(**options)
        return lambda: stage.inform(TableHandle("input", path=catalogue))
    stage = getattr(algorithms, estimator).make_stage(**options)
    return lambda: stage.estimate(TableHandle("input", path=catalogue))


if __name__ == "__main__":
    work = (rail_stage if sys.argv[1] in STAGES else em_steps)(*sys.argv[1:])
    started = time.perf_counter()
    work()
    print(f"\n{time.perf_counter() - started}")
