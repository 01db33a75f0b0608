"""What the kernels share. Numba's cache misses changes here: delete `__pycache__` after one.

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
from scipy.interpolate import CubicHermiteSpline
from scipy.special import log_ndtr, ndtr

from bncredit._jit import kernel

FAST = {"contract", "nnan", "nsz"}  # nothing that would reorder a sum
EDGE = 9.0
STEPS = 128
LAST = 2 * EDGE * STEPS - 1e-9


def _tables() -> tuple[NDArray, NDArray]:
    """Cubic pieces of Phi(t) and of -log(1 - Phi(t)), within 1e-8 relative above t = -6."""
    knots = np.arange(int(2 * EDGE * STEPS) + 1)
    t = knots / STEPS - EDGE
    density = np.exp(-t * t / 2) / math.sqrt(2 * math.pi) / STEPS
    cdf = CubicHermiteSpline(knots, ndtr(t), density)
    hazard = CubicHermiteSpline(knots, -log_ndtr(-t), density / ndtr(-t))
    return np.array(cdf.c.T, order="C"), np.array(hazard.c.T, order="C")


CDF, HAZARD = _tables()


@kernel(forceinline=True, fastmath=FAST)
def look_up(table: NDArray, t: float) -> float:
    place = min(max((t + EDGE) * STEPS, 0.0), LAST)
    whole = np.int64(place)
    piece, x = np.uint64(whole), place - whole
    return (table[piece, 0] * x + table[piece, 1]) * (x * x) + (
        table[piece, 2] * x + table[piece, 3]
    )


@kernel(forceinline=True, fastmath=FAST)
def systematic(slopes: NDArray, issuer: Any, common: NDArray, row: Any) -> float:
    """The factors' part of an issuer's probit. Unsigned indices spare Numba's wrap-around."""
    one, width = np.uint64(1), np.uint64(common.shape[1])
    j, total = one, 0.0
    while j + np.uint64(3) < width:
        k, m, n = j + one, j + np.uint64(2), j + np.uint64(3)
        left = slopes[issuer, j] * common[row, j] + slopes[issuer, k] * common[row, k]
        total += left + (slopes[issuer, m] * common[row, m] + slopes[issuer, n] * common[row, n])
        j = n + one
    while j < width:
        total += slopes[issuer, j] * common[row, j]
        j += one
    return total


@kernel(forceinline=True)
def uniform(key: Any, counter: Any) -> float:
    """Output number `counter` of the SplitMix64 sequence that starts at `key`, within (0, 1)."""
    z = key + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel(forceinline=True, fastmath=FAST)
def cell(row: Any, issuer: Any) -> Any:
    return (np.uint64(row) << np.uint64(32)) | np.uint64(issuer)


@kernel()
def grown(array: NDArray, used: int, size: int) -> NDArray:
    larger = np.empty(2 * size, np.uint32)
    for at in range(used):
        larger[at] = array[at]
    return larger
