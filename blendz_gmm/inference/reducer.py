"""Both hypotheses and their average, with the effort spent where it changes the answer.

Every source gets its posterior as one galaxy, and a rough one as a blend. An error e in the ln evidence moves
`p_blend` by only p (1 - p) e, so the full search is kept for likely blends and broad posteriors.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass

import numpy as np
from scipy.special import expit

from blendz_gmm.arrays import Array, FloatArray, IntArray, Layout
from blendz_gmm.flags import Flag
from blendz_gmm.inference.blend_rule import BlendRule, average_over_hypotheses
from blendz_gmm.inference.calibration import Calibration
from blendz_gmm.inference.compact import compress_pdfs
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.inference.summaries import outlier_chance, summarise
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry
from blendz_gmm.simd.compilation import one_compiler_at_a_time

#: The rough pass, whose ln evidence is good to about 0.1.
_ROUGH_DRAWS, _ROUGH_WIDTH = 96, 64
#: A source gets the full search if its rough ln odds are above the threshold, or even, less this much.
_MARGIN = 0.5
#: So does one whose `p_blend` times its sigma in z as a blend is above this. A tenth of that product is the
#: noise that the rough pass would leave in its `zmean`.
_MOST_SPREAD = 0.12
#: And one in whose `p_blend` the draws' unequal weights leave more noise than this.
_MOST_NOISE = 0.022
#: The columns that only likely blends have.
_PAIR_REDSHIFTS = tuple(f"z{c}_{name}" for c in (1, 2) for name in ("mean", "lo68", "hi68", "lo95", "hi95"))
_DECISIONS = (
    "p_blend",
    "p_bright_companion",
    "p_star",
    "n_constituents",
    "flags",
    "companion_share",
    "ln_bayes_flux",
    "ln_bayes_shape",
)


class BothHypotheses:
    """The engines for one galaxy and for two. `settings` are those of the blend."""

    def __init__(self, model: Model, settings: InferenceSettings, any_depth: bool) -> None:
        self.single = Inference(model, settings.alone)
        self.blended = Inference(model, settings, self.single)
        self.rough = self.blended.with_effort(_ROUGH_DRAWS, _ROUGH_WIDTH)
        self.any_depth, self.reference = any_depth, model.reference_index

    def results(
        self, photometry: Photometry, ids: Array, flags: IntArray, *, rough: bool = False
    ) -> list[dict[str, Array]]:
        """The columns of each hypothesis, without the constituents' own p(z)."""
        single = self.single.run(photometry, ids, flags)
        blend = (self.rough if rough else self.blended).run(photometry, ids, flags, single)
        if rough:
            blend["flags"] &= ~Flag.FEW_SAMPLES.value  # they are few on purpose
        return [single, {name: values for name, values in blend.items() if not name.startswith("pdf_")}]

    def evidences(self, results: list[dict[str, Array]]) -> Evidences:
        return Evidences.of(results, self.any_depth, self.reference)

    def compile(self) -> None:
        self.single.compile()
        self.blended.compile()


@dataclass(frozen=True)
class Reducer:
    """It can be pickled and sent to workers. With `compact`, it gives the p(z) too, as a few Gaussians."""

    engines: BothHypotheses
    rule: BlendRule
    compact: bool
    #: Whether it gives the p(z) on the grid.
    gridded: bool = False

    @classmethod
    def layout(cls, engines: BothHypotheses, *, compact: bool) -> Layout:
        """The shape of one source's entry in each array that `run` returns, and its type."""
        stars = StarShare([0.0], [0.0]) if "ln_bayes_star" in engines.single.layout else None
        reducer = cls(engines, BlendRule(Calibration((0.5, 0.5), (0.0, 0.0), stars)), compact)
        nothing, rows = np.zeros((0, len(engines.single.bands))), np.zeros(0, np.int32)
        empty = reducer.run(Photometry(engines.single.bands, nothing, nothing), rows, rows)
        return {name: (values.shape[1:], values.dtype) for name, values in empty.items()}

    def compile(self) -> None:
        """Compile the kernels, or load them from the cache."""
        self.engines.compile()
        if self.compact:
            with one_compiler_at_a_time():
                compress_pdfs(self.engines.single.grid, np.ones((1, len(self.engines.single.grid)), "f4"))

    def run(
        self,
        photometry: Photometry,
        ids: Array,
        flags: IntArray,
        own_prior: FloatArray | None = None,
        results: list[dict[str, Array]] | None = None,
    ) -> dict[str, Array]:
        """The columns of the redshift table. A source's do not depend on the others that come with it.

        `results` are those of the rough pass, if it has been made. They are changed.
        """
        engines = self.engines
        single, blend = results = results or engines.results(photometry, ids, flags, rough=True)
        rough = self.rule(engines.evidences(results), own_prior)
        maybe = rough["p_blend"] > expit(min(self.rule.threshold, 0.0) - _MARGIN)
        maybe |= rough["p_blend"] * blend["zstd"] > _MOST_SPREAD
        variance = 1 / blend["effective_samples"] - 1 / engines.rough.settings.draws
        maybe |= (rough["p_blend"] * (1 - rough["p_blend"])) ** 2 * variance > _MOST_NOISE**2
        # The rough search can also miss the one pair that fits a source, or every pair.
        lost = (blend["flags"] & ~single["flags"] & Flag.FAILED | rough["flags"] & Flag.POOR_FIT) > 0
        rows = np.flatnonzero(maybe | lost)
        known = {name: values[rows] for name, values in single.items()}
        full = engines.blended.run(photometry[rows], ids[rows], flags[rows], known)
        for name, values in blend.items():
            values[rows] = full[name]

        decisions = self.rule(engines.evidences(results), own_prior)
        pdfs = average_over_hypotheses(decisions, [single["pdf"], blend["pdf"]]).astype(np.float32)
        columns = {f"z{name}": values for name, values in summarise(engines.single.grid, pdfs).items()}
        columns["p_outlier"] = outlier_chance(engines.single.grid, pdfs, columns["zmean"])
        columns |= {name: decisions[name] for name in ("ln_bayes", *_DECISIONS) if name in decisions}
        likely = (decisions["p_blend"] >= 0.5) | (decisions["n_constituents"] > 1)
        light = [full[f"flux_{c}"][:, engines.reference] for c in (1, 2)]
        pair = {name: full[name] for name in _PAIR_REDSHIFTS} | {"light_share_1": light[0] / sum(light)}
        for name, values in pair.items():  # every likely blend has had the full search
            columns[name] = np.full(len(likely), np.nan)
            columns[name][rows] = np.where(likely[rows], values, np.nan)
        columns |= {"pdf": pdfs} if self.gridded else {}
        if self.compact:
            gaussians = asdict(compress_pdfs(engines.single.grid, pdfs))
            columns |= {"cdf_error": gaussians.pop("error"), **gaussians}
        return {
            name: values.astype(np.float32) if values.dtype.kind == "f" else values
            for name, values in columns.items()
        }
