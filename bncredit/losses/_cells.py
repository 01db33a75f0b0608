"""What the kernels share.

Defaults are sparse: two arrays, `rows` (the scenario, ascending) and `issuers`. `common` has a
row for each scenario, the copula's scale R and then the factors. `slopes` has a row for each
issuer, such that its default probability in a scenario is Phi(slopes[i] @ common[s]).

An issuer's noise is never drawn. Given whether it defaulted, its rank among all noise values is
uniform below or above that probability, and a hash of (key, scenario, issuer) supplies the
uniform. So every model sees the same latent values, whichever of them it asks for.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from bncredit._jit import kernel, split_mix
from bncredit.losses._simd import lane_sum, load, multiply_add, repeat

FAST = {"contract", "nnan", "nsz"}  # nothing that would reorder a sum
EDGE = 9.0
STEPS = 128
LAST = 2 * EDGE * STEPS - 1e-9


def _tables() -> tuple[NDArray, NDArray]:
    """Cubic pieces of Phi(t) and of -log(1 - Phi(t)), within 1e-8 relative above t = -6."""
    t = np.arange(int(2 * EDGE * STEPS) + 1) / STEPS - EDGE
    density = np.exp(-t * t / 2) / math.sqrt(2 * math.pi) / STEPS
    return _cubics(ndtr(t), density), _cubics(-log_ndtr(-t), density / ndtr(-t))


def _cubics(values: NDArray, slopes: NDArray) -> NDArray:
    rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
    return np.column_stack(
        [left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:-1]]
    )


CDF, HAZARD = _tables()


@kernel(forceinline=True, fastmath=FAST)
def look_up(table: NDArray, t: float) -> float:
    place = min(max((np.float64(t) + EDGE) * STEPS, 0.0), LAST)
    whole = np.int64(place)
    piece, x = np.uint64(whole), place - whole
    return (table[piece, 0] * x + table[piece, 1]) * (x * x) + (
        table[piece, 2] * x + table[piece, 3]
    )


@kernel(forceinline=True, fastmath=FAST)
def look_up_all(table: NDArray, values: NDArray, size: Any) -> None:
    for at in range(size):
        values[at] = look_up(table, values[at])


@kernel(forceinline=True, fastmath=FAST)
def systematic(slopes: NDArray, issuer: Any, common: NDArray, row: Any) -> float:
    """The factors' part of an issuer's probit. Both arrays must be in C order."""
    width = common.shape[1]
    own, shared, sums, j = np.int64(issuer) * width, np.int64(row) * width, repeat(0.0, 4), 1
    while j + 4 <= width:
        sums = multiply_add(load(slopes, own + j, 4), load(common, shared + j, 4), sums)
        j += 4
    total = lane_sum(sums)
    while j < width:
        total += slopes[issuer, np.uint64(j)] * common[row, np.uint64(j)]
        j += 1
    return total


@kernel(forceinline=True)
def uniform(key: Any, counter: Any) -> float:
    """Output number `counter` of the SplitMix64 sequence that starts at `key`, within (0, 1)."""
    return (np.int64(split_mix(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel(forceinline=True, fastmath=FAST)
def cell(row: Any, issuer: Any) -> Any:
    return (np.uint64(row) << np.uint64(32)) | np.uint64(issuer)


@kernel()
def grown(array: NDArray, used: int, size: int) -> NDArray:
    larger = np.empty(2 * size, np.uint32)
    for at in range(used):
        larger[at] = array[at]
    return larger
