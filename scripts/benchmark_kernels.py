"""Show that the innermost routine is vector code, and how near it comes to the processor's peak."""

from __future__ import annotations

import itertools
import os
import re
import tempfile
import timeit

os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp()  # cached code cannot be disassembled

import numba
import numpy as np
from harness import print_table

from blendz_gmm.mixture.kernels import score
from blendz_gmm.mixture.packing import aligned, aligned_zeros, as_rows, as_tiles
from blendz_gmm.simd import compilation
from blendz_gmm.simd.lanes import LANES, get, put
from blendz_gmm.simd.routines import routine_address, run

REPEATS = 500_000


@numba.njit
def multiply_add(values, repeats):
    """Independent chains of fused multiply-adds, which keep the arithmetic units full."""
    a, b, c = get(values, 0), get(values, 1), get(values, 2)
    d, e, f = get(values, 3), get(values, 4), get(values, 5)
    for _ in range(repeats):
        a, b, c, d, e, f = a * 0.9 + 1, b * 0.9 + 1, c * 0.9 + 1, d * 0.9 + 1, e * 0.9 + 1, f * 0.9 + 1
    put(values, 0, a + b + c + d + e + f)


@numba.njit(_nrt=False)
def repeat_routine(address, arrays, repeats):
    for _ in range(repeats):
        run(address, arrays)


def seconds_each(function, *arguments) -> float:
    function(*arguments, 1)
    return min(timeit.repeat(lambda: function(*arguments, REPEATS), number=1, repeat=20)) / REPEATS


def main() -> None:
    rows = []
    # In double precision the chains would not fit AVX2's registers. Its peak is half.
    single_peak = 12 * LANES / seconds_each(multiply_add, aligned_zeros(6, LANES, dtype="float32"))
    for bands, bits in itertools.product((6, 9), (32, 64)):
        dtype, peak = f"float{bits}", single_peak * 32 / bits
        roots = np.random.default_rng(0).normal(size=(LANES, bands, 2 * bands))
        components = as_rows(np.zeros(LANES), roots[:, :, 0], roots @ roots.transpose(0, 2, 1))
        arrays = (as_tiles(components), components[0], aligned_zeros(2, LANES), aligned_zeros(1))
        arrays = tuple(aligned(array, dtype) for array in arrays)
        seconds = seconds_each(repeat_routine, routine_address(score, bands, bits=bits), arrays)
        (assembly,) = compilation._kernels[-1].inspect_asm().values()
        body = assembly[: assembly.index(".Lfunc_end0")]
        found = re.findall(
            r"\bv?(add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])[sd]\s.*%([xyz])mm\d+", body
        )  # x86 only
        widths = {"x": 128 // bits, "y": 256 // bits, "z": 512 // bits}
        flops = sum(
            (1 + name.startswith("f")) * (widths[register] if form == "p" else 1)
            for name, form, register in found
        )
        vector = f"{sum(form == 'p' for _, form, _ in found)} of {len(found)}"
        rate = flops / seconds
        rows.append(
            [
                str(bands),
                str(bits),
                vector,
                f"{seconds / LANES * 1e9:.1f}",
                f"{rate / 1e9:.1f}",
                f"{rate / peak:.0%} of {peak / 1e9:.0f}",
            ]
        )
    print_table(
        "Scoring a pair",
        ["Bands", "Bits", "Vector instructions", "ns a pair", "GFLOP/s", "Of the peak"],
        rows,
    )


if __name__ == "__main__":
    main()
