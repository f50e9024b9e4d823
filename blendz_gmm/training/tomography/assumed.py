"""What a tomographic bin owes to the assumptions of an extended prior, which no held-out galaxy can test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blendz_gmm.arrays import Array, FloatArray
from blendz_gmm.flags import NOT_FITTED
from blendz_gmm.inference.engine import Inference
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry

#: This many of the survey's sources measure each bin's dependence to a few per cent.
_ROWS = 10_000
#: One sigma of p(z | m): it is multiplied by z to this power, which moves its mean by about a third...
_TILT = 1.0
#: ...and one sigma of the templates' bias, in units of 1 + z.
_TEMPLATE_BIAS = 0.02


def dependence(model: Model, inference: InferenceSettings, survey: Photometry) -> dict[str, Array]:
    """The summaries of a sample of `survey`, with what each source owes to the assumptions.

    `assumed` is the part of its p(z) that the training set lacks. `tilted` and `biased` are how far its mean
    moves if p(z | m), or the templates, are off by one sigma there.
    """
    assert model.shortfall
    engine, survey = Inference(replace(model, stars=None), replace(inference, keep_samples=0)), survey[:_ROWS]
    found = engine.run(survey, np.arange(len(survey)))
    fitted = found["flags"] & NOT_FITTED == 0
    found = {name: values[fitted] for name, values in found.items()}
    grid, pdfs = engine.grid, found.pop("pdf")
    pdfs /= pdfs.sum(axis=1, keepdims=True)
    assumed: FloatArray = pdfs * model.shortfall.on(grid).at(survey.flux[fitted, model.reference_index])
    typical = assumed.sum(axis=0) @ grid / (assumed.sum() + 1e-30) + 1e-30
    tilted = pdfs + assumed * ((grid / typical) ** _TILT - 1)
    return found | {
        "assumed": assumed.sum(axis=1),
        "tilted": tilted @ grid / tilted.sum(axis=1) - pdfs @ grid,
        "biased": _TEMPLATE_BIAS * assumed @ (1 + grid),
    }
