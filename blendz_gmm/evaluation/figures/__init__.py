"""The figures. To add one, write a function with `@figure_kind` in one of these modules."""

from blendz_gmm.evaluation.figures import accuracy, detection, explanation, sources, tomography, training
from blendz_gmm.evaluation.figures.style import FigureKind

#: In the report's order.
FIGURES = {
    name.removesuffix("_figure"): kind
    for module in (training, explanation, sources, accuracy, detection, tomography)
    for name, kind in vars(module).items()
    if isinstance(kind, FigureKind)
}
