"""How well a training set represents other galaxies: the nearest-neighbour ratio of their densities.

Around a point, take the ball that reaches its k-th nearest training galaxy and count the n test galaxies in
it. Training density over test density is then (k / training size) / (n / test size). Balls are counted only
at a bounded number of anchors; any other point takes the value of the anchor nearest to it.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.spatial import KDTree

from blendz_gmm.arrays import Array, FloatArray, IntArray
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.kernels.streams import systematic_picks
from blendz_gmm.limits import MIN_TRAINING_ROWS
from blendz_gmm.photometry import Photometry
from blendz_gmm.training.flux_space import FluxSpace

#: Counting in balls costs the product of the first two. A source's ratio is a mean, for which 16 draws do.
MAX_TRAINING, MAX_REFERENCE, SAMPLES_A_SOURCE = 50_000, 20_000, 16
#: Balls whose counts scatter by 50% down to 4%, and enough points to tell neighbouring sizes apart.
_CANDIDATES, _HELD_OUT = (4, 8, 16, 32, 64, 128, 256, 512), 1500
#: With this many in a ball, chance makes two like sets differ fivefold under once in a hundred times.
_FEW = 5


def random_rows(n_rows: int, limit: int, rng: np.random.Generator) -> IntArray:
    """All rows, or a random `limit` of them, in order."""
    return np.arange(n_rows) if n_rows <= limit else np.sort(rng.choice(n_rows, limit, replace=False))


def resample(flux: FloatArray, weights: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """`count` equally weighted draws from each source's samples, by systematic resampling.

    `flux` has shape (sources, samples, ...) and `weights` (sources, samples).
    """
    chosen = systematic_picks(weights, rng.random(len(flux)), count)
    return flux[np.arange(len(flux))[:, None], chosen]


def _ball_counts(
    train: KDTree, test: KDTree, points: FloatArray, neighbours: list[int], workers: int
) -> FloatArray:
    """Test points in the ball that reaches each k-th training neighbour, shape (len(neighbours), points)."""
    radii = train.query(points, neighbours, workers=workers)[0].T * (1 + 1e-12)
    return np.array([test.query_ball_point(points, r, return_length=True, workers=workers) for r in radii])


def choose_neighbours(train: KDTree, test: KDTree, rng: np.random.Generator, workers: int = 1) -> int:
    """The k whose ratio best tells training from test points, each left out of its own estimate.

    The score is the logistic loss, which is least for the true ratio. Unlike a squared error it treats the
    ratio and its inverse alike, and stays finite where one set has no galaxies.
    """
    candidates = [k for k in _CANDIDATES if k <= train.n // 2]
    expected = np.array(candidates)[:, None] * test.n / train.n
    train_points, test_points = (tree.data[random_rows(tree.n, _HELD_OUT, rng)] for tree in (train, test))
    # A test point counts itself. Adding one at the training points makes the two estimates the same.
    at_train = expected / (1 + _ball_counts(train, test, train_points, [k + 1 for k in candidates], workers))
    at_test = expected / _ball_counts(train, test, test_points, candidates, workers)
    loss = np.log1p(1 / at_train).mean(axis=1) + np.log1p(at_test).mean(axis=1)
    return candidates[int(loss.argmin())]


def _nearest(anchors: KDTree, points: FloatArray, workers: int) -> IntArray:
    """An anchor at most twice as far as the nearest, which is far quicker to find."""
    return anchors.query(points, eps=1.0, workers=workers)[1]


def _observed_flux(photometry: Photometry, bands: Array) -> FloatArray:
    return np.where(photometry.observed, photometry.flux, np.nan)[:, bands]


def _training_space(
    train: Photometry, bands: Array, rng: np.random.Generator
) -> tuple[FluxSpace, KDTree, IntArray]:
    """The space, the training galaxies in it, and which of `bands` (indices) it uses."""
    train = train[random_rows(len(train), MAX_TRAINING, rng)]
    bands = bands[train.observed[:, bands].sum(axis=0) >= MIN_TRAINING_ROWS]
    names = tuple(train.bands[band] for band in bands)
    if len(bands) < 2:
        raise GmmzError(
            f"A density ratio needs 2 bands that both sets have, each observed in {MIN_TRAINING_ROWS} or "
            f"more training galaxies; there are {len(bands)}.\nCheck the catalogues with gmmz inspect."
        )
    if unused := [band for band in train.bands if band not in names]:
        message = f"The density ratio leaves out {', '.join(unused)}: too few galaxies are observed there."
        warnings.warn(message, GmmzWarning, stacklevel=3)
    train = Photometry(names, _observed_flux(train, bands), train.error[:, bands])
    train = train[np.flatnonzero(train.observed.any(axis=1))]
    space = FluxSpace(train)
    return space, KDTree(space(train.flux)), bands


class DensityRatio:
    """Training density over test density, as a function of flux.

    `test_flux`, of shape (galaxies, draws, bands), holds equally weighted posterior draws for a fair sample
    of the test galaxies, in the bands of `train`. The draws are the anchors.
    """

    def __init__(
        self,
        train: Photometry,
        test_flux: FloatArray,
        rng: np.random.Generator,
        *,
        neighbours: int | None = None,
        workers: int = 1,
    ) -> None:
        self._space, training, self._bands = _training_space(train, np.arange(len(train.bands)), rng)
        if neighbours is not None and not 1 <= neighbours <= training.n:
            raise GmmzError(
                f"Cannot take {neighbours} neighbours from {training.n} training galaxies.\n"
                "Give fewer with --neighbours, or leave it out."
            )
        galaxies, draws, _ = test_flux.shape
        points = self._coordinates(test_flux)
        one_each = points[np.arange(galaxies) * draws + rng.integers(draws, size=galaxies)]
        self.neighbours = neighbours or choose_neighbours(training, KDTree(one_each), rng, workers)
        self.training_size = training.n
        self._anchors, self._workers = KDTree(points), workers
        counts = _ball_counts(training, self._anchors, points, [self.neighbours], workers)[0] / draws
        # No ball is empty: it holds at least the galaxy that is being judged.
        self._ratios = (self.neighbours / training.n) / (np.maximum(counts, 1.0) / galaxies)

    def _coordinates(self, flux: FloatArray) -> FloatArray:
        return self._space(flux.reshape(-1, flux.shape[-1])[:, self._bands])

    def __call__(self, flux: FloatArray) -> FloatArray:
        """The ratio at fluxes of shape (..., bands)."""
        nearest = _nearest(self._anchors, self._coordinates(flux), self._workers)
        return self._ratios[nearest].reshape(flux.shape[:-1])


def _common_space(
    train: Photometry, target: Photometry, rng: np.random.Generator
) -> tuple[FluxSpace, KDTree, KDTree, IntArray]:
    """The space of the bands that both have, matched by name; each set in it; and those bands of `train`."""
    usable = np.flatnonzero(target.observed.any(axis=1))
    if len(usable) < MIN_TRAINING_ROWS:
        raise GmmzError(
            f"The target catalogue has {len(usable)} usable sources.\nGive {MIN_TRAINING_ROWS} or more."
        )
    target = target[usable[random_rows(len(usable), MAX_TRAINING, rng)]]
    in_target = {name: band for band, name in enumerate(target.bands) if target.observed[:, band].any()}
    space, training, bands = _training_space(
        train, np.flatnonzero([b in in_target for b in train.bands]), rng
    )
    flux = _observed_flux(target, np.array([in_target[train.bands[band]] for band in bands]))
    return space, training, KDTree(space(flux[np.isfinite(flux).any(axis=1)])), bands


def share_beyond(train: Photometry, target: Photometry, ratio: float, *, seed: int = 0) -> float:
    """The share of `target` around which the training set's density is under `ratio` times its own."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore", category=GmmzWarning):  # `training_weights` gives them
        _, training, test, _ = _common_space(train, target, rng)
    points = test.data[random_rows(test.n, _HELD_OUT, rng)]
    # The ball should hold a few training galaxies, and one source if the two sets are alike.
    neighbours = min(max(_FEW, -(-training.n // test.n)), max(1, int(ratio * training.n / 2)))
    others = _ball_counts(training, test, points, [neighbours], workers=1)[0] - 1
    return float(np.mean(neighbours / training.n < ratio * others / test.n))


def training_weights(train: Photometry, target: Photometry, *, seed: int = 0) -> FloatArray:
    """Target density over training density at each training galaxy: positive, with mean 1.

    A training row with no observed band has weight 1.
    """
    rng = np.random.default_rng(seed)
    space, training, test, bands = _common_space(train, target, rng)
    neighbours = choose_neighbours(training, test, rng)
    anchors = KDTree(training.data[random_rows(training.n, MAX_REFERENCE, rng)])
    # Half a galaxy keeps an empty ball from removing a training galaxy altogether.
    counts = _ball_counts(training, test, anchors.data, [neighbours + 1], workers=1)[0] + 0.5
    seen = train.observed[:, bands].any(axis=1)
    found = counts[_nearest(anchors, space(_observed_flux(train, bands)[seen]), workers=1)]
    weights = np.ones(len(train))
    weights[seen] = found / found.mean()
    return weights
