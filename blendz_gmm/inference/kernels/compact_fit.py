"""Kernels that fit a Gaussian mixture to the CDF of a gridded p(z).

The bounded posterior is not a Gaussian mixture, so its components cannot simply be merged. Instead the
mixture grows from one Gaussian: each new one goes where the most probability is missing, and then all are
refined by Levenberg-Marquardt. A mixture is a (components, 3) array of ln weight (not normalised), mean and
ln std, with redshift in grid steps. The lanes are points on the CDF.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block, lean_kernel
from blendz_gmm.simd.elementary import maximum, normal_cdf, normal_density
from blendz_gmm.simd.lanes import LANES, largest, load, store, total

_MIN_LN_STD = math.log(0.1)  # enough for the hard edge at z = 0
_MAX_LN_WEIGHT = 15.0  # a weight e^15 times less than another's is below the finest tolerance
_MAX_STEPS = 30  # a bound on the time; a fit that stalls stops sooner
#: The fit follows the CDF to this part of the tolerance, and its error is measured to this one.
_FITTED, _MEASURED = 1 / 2, 1 / 200
#: Beyond this many sigma a Gaussian's CDF is 0 or 1 in single precision, and products could be subnormal.
_REACH = 5.5
#: The rows of an array of nodes: their redshifts, the true CDF, and that less the mixture's.
_Z, _CDF, _MISSING = range(3)


class Scratch(NamedTuple):
    """For one p(z) at a time. Nodes are padded to whole vectors with ones at which nothing is missing."""

    nodes: FloatArray
    fine_nodes: FloatArray
    #: (parameters + 1, nodes): the derivatives of the mixture's CDF, and a right-hand side.
    jacobian: FloatArray
    #: (parameters + 1, parameters): the products of those rows, and their Cholesky factor.
    products: FloatArray
    factor: FloatArray
    mixture: FloatArray
    trial: FloatArray

    @classmethod
    def sized(cls, points: int, tolerance: float, components: int) -> Scratch:
        coarse, fine = (
            (points + int(math.sqrt(points / (part * tolerance))) + 2 * LANES) & -LANES
            for part in (_FITTED, _MEASURED)
        )
        size = 3 * components
        rows = (
            aligned_zeros(*shape, dtype=np.float32) for shape in ((3, coarse), (3, fine), (size + 1, coarse))
        )
        return cls(*rows, *np.zeros((2, size + 1, size)), *np.zeros((2, components, 3)))


@block
def _place_nodes(pdf: FloatArray, accuracy: float, nodes: FloatArray) -> int:
    """Points on the exact CDF, so close that straight lines between them follow it to within `accuracy`.

    A grid point is skipped while the gap that it leaves holds less probability than that.
    """
    nodes[_Z, 0], nodes[_CDF, 0] = 0.0, 0.0
    count, below, reached, per_accuracy = 1, 0.0, 0.0, 1 / accuracy
    for cell in range(len(pdf) - 1):
        mass = (pdf[cell] + pdf[cell + 1]) / 2
        if below + mass - reached > accuracy:
            pieces = 1 + int(math.sqrt(mass * per_accuracy))
            length, slope = 1 / pieces, (pdf[cell + 1] - pdf[cell]) / 2
            for piece in range(1 if cell == 0 else 0, pieces):
                part = piece * length
                reached = below + part * (pdf[cell] + part * slope)
                nodes[_Z, count], nodes[_CDF, count] = cell + part, reached
                count += 1
        below += mass
    nodes[_Z, count], nodes[_CDF, count] = len(pdf) - 1, 1.0
    for spare in range(count + 1, count + LANES):
        nodes[_Z, spare], nodes[_CDF, spare] = 1e9, 1.0
    return count + 1


@block
def _total_weight(mixture: FloatArray, size: int) -> float:
    weight = 0.0
    for k in range(size):
        weight += math.exp(mixture[k, 0])
    return weight


@block
def _copy(source: FloatArray, target: FloatArray, size: int) -> None:
    for k in range(size):
        target[k, 0], target[k, 1], target[k, 2] = source[k, 0], source[k, 1], source[k, 2]


@lean_kernel
def misfit(
    mixture: FloatArray, size: int, nodes: FloatArray, count: int, jacobian: FloatArray
) -> tuple[float, float]:
    """Fill in what the first `size` components leave missing; return its largest and its fourth powers' sum.

    If `jacobian` has room for the nodes, it gets the derivatives of the mixture's CDF.
    """
    per_weight, wanted = 1 / _total_weight(mixture, size), jacobian.shape[1] == nodes.shape[1]
    z, cdf, missing = nodes[_Z], nodes[_CDF], nodes[_MISSING]
    for k in range(size):
        weight, precision = per_weight * math.exp(mixture[k, 0]), math.exp(-mixture[k, 2])
        for start in range(0, count, LANES):
            x = -maximum(-maximum((load(z, start) - mixture[k, 1]) * precision, -_REACH), -_REACH)
            below = weight * normal_cdf(x)
            store(missing, start, load(missing if k else cdf, start) - below)
            if wanted:
                density = -weight * normal_density(x)
                store(jacobian[3 * k], start, below)
                store(jacobian[3 * k + 1], start, density * precision)
                store(jacobian[3 * k + 2], start, density * x)
    worst, cost = 0.0, 0.0
    for start in range(0, count, LANES):
        square = maximum(load(missing, start) ** 2, 1e-16)
        worst, cost = maximum(square, worst), cost + square * square
    for k in range(size if wanted else 0):  # raising one weight lowers all the others
        weight = per_weight * math.exp(mixture[k, 0])
        for start in range(0, count, LANES):
            fitted = load(cdf, start) - load(missing, start)
            store(jacobian[3 * k], start, load(jacobian[3 * k], start) - weight * fitted)
    return math.sqrt(largest(worst)), total(cost)


@block
def _add_component(mixture: FloatArray, size: int, nodes: FloatArray, count: int) -> None:
    """Start the last of `size` components on the stretch over which the missing CDF rises most."""
    z, missing = nodes[_Z], nodes[_MISSING if size > 1 else _CDF]
    lowest, first, last, rise = 0, 0, 0, 0.0
    for node in range(count):
        if missing[node] < missing[lowest]:
            lowest = node
        if missing[node] - missing[lowest] > rise:
            first, last, rise = lowest, node, missing[node] - missing[lowest]
    low = high = first
    for node in range(first, last):
        if missing[node] <= missing[first] + 0.25 * rise:
            low = node
        if missing[node] <= missing[first] + 0.75 * rise:
            high = node + 1
    ln_total = math.log(_total_weight(mixture, size - 1) + 1e-300)
    for k in range(size - 1):
        mixture[k, 0] -= ln_total
    mixture[size - 1, 0] = math.log(max(rise, 1e-4))
    mixture[size - 1, 1] = (z[low] + z[high]) / 2
    mixture[size - 1, 2] = math.log(max((z[high] - z[low]) / 1.349, 0.4))  # quartiles are 1.349 sigma apart


@block
def _multiply_rows(scratch: Scratch, parameters: int, count: int) -> None:
    """The normal equations of Gauss-Newton on the squares of what is missing."""
    rows, missing = scratch.jacobian, scratch.nodes[_MISSING]
    for i in range(parameters + 1):
        for start in range(0, count, LANES):  # the offset keeps the products from being subnormal
            slope = 2 * load(rows[i], start) if i < parameters else load(missing, start)
            store(rows[i], start, slope * load(missing, start) + 1e-15)
        for j in range(min(i + 1, parameters)):
            product = 0.0
            for start in range(0, count, LANES):
                product += load(rows[i], start) * load(rows[j], start)
            scratch.products[i, j] = total(product)


@lean_kernel
def damped_step(
    products: FloatArray, mixture: FloatArray, size: int, damping: float, factor: FloatArray
) -> None:
    """Solve the normal equations by a Cholesky factorisation, into row 3 `size` of `factor`.

    `damping` is added to their diagonal, with each mean in units of its component's width.
    """
    last = 3 * size
    for i in range(last + 1):
        for j in range(min(i + 1, last)):
            entry = products[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j:  # the diagonal is kept inverted
                added = damping * math.exp(-2 * mixture[i // 3, 2]) if i % 3 == 1 else damping
                factor[i, i] = 1 / math.sqrt(max(entry, 0.0) + added)
            else:
                factor[i, j] = entry * factor[j, j]
    for i in range(last - 1, -1, -1):
        factor[last, i] *= factor[i, i]
        for j in range(i):
            factor[last, j] -= factor[i, j] * factor[last, i]


@block
def _refine(scratch: Scratch, size: int, count: int, span: int, good_enough: float) -> float:
    """Improve the mixture until it stalls, or no more than `good_enough` is missing; return what is.

    The cost is the sum of fourth powers, which follows the largest residual more closely than squares do.
    """
    mixture, trial, step = scratch.mixture, scratch.trial, scratch.factor[3 * size]
    error, cost = misfit(mixture, size, scratch.nodes, count, scratch.jacobian)
    caution, slow_steps, moved = 1.0, 0, True
    for _ in range(_MAX_STEPS):
        if error <= good_enough or slow_steps == 2:
            break
        if moved:
            _multiply_rows(scratch, 3 * size, count)
        damped_step(scratch.products, mixture, size, caution * cost, scratch.factor)
        for k in range(size):
            trial[k, 0] = min(max(mixture[k, 0] + step[3 * k], -_MAX_LN_WEIGHT), _MAX_LN_WEIGHT)
            trial[k, 1] = min(max(mixture[k, 1] + step[3 * k + 1], 0.0), span)
            trial[k, 2] = min(max(mixture[k, 2] + step[3 * k + 2], _MIN_LN_STD), math.log(span))
        trial_error, trial_cost = misfit(trial, size, scratch.nodes, count, scratch.jacobian)
        moved = trial_cost < cost
        caution *= 1 / 3 if moved else 8
        if moved:
            _copy(trial, mixture, size)
            slow_steps = slow_steps + 1 if trial_cost > 0.9 * cost else 0
            error, cost = trial_error, trial_cost
    if not moved:  # the next component is placed by what this mixture leaves missing
        misfit(mixture, size, scratch.nodes, count, scratch.jacobian)
    return error


@lean_kernel
def compress_rows(
    pdfs: FloatArray, tolerance: float, scratch: Scratch, mixtures: FloatArray, errors: FloatArray
) -> None:
    """Give each normalised p(z) the first mixture within the tolerance, or else the closest one met."""
    for row in range(len(pdfs)):
        count = _place_nodes(pdfs[row], _FITTED * tolerance, scratch.nodes)
        fine = _place_nodes(pdfs[row], _MEASURED * tolerance, scratch.fine_nodes)
        best, kept = math.inf, 0
        for size in range(1, mixtures.shape[1] + 1):
            _add_component(scratch.mixture, size, scratch.nodes, count)
            error = _refine(scratch, size, count, pdfs.shape[1] - 1, 0.8 * tolerance)
            if error <= tolerance:
                error = misfit(scratch.mixture, size, scratch.fine_nodes, fine, scratch.jacobian)[0]
            if error < best:
                _copy(scratch.mixture, mixtures[row], size)
                best, kept = error, size
            if best <= 0.99 * tolerance:  # room for what lies between the nodes
                break
        if best > tolerance:
            best = misfit(mixtures[row], kept, scratch.fine_nodes, fine, scratch.jacobian)[0]
        errors[row] = best
