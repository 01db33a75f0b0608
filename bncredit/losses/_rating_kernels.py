"""Drawing the year-end ratings of a block's survivors, once its defaults are known.

Given the factors and who defaults, survivors' noises are independent normals, each truncated at its
own default threshold. A hash of (key, scenario, issuer) gives the rank within that law, so models
share their random numbers. One issuer in eight changes its rating, too many for thinning to pay.
So every cell is drawn, in loops over scenarios that have no branch and no call, and vectorise.

Ratings are numbered from the best. The number after the last is default.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bncredit._core.kernels import kernel, split_mix
from bncredit._core.vectors import load, multiply_add, repeat, store
from bncredit.losses._kernels import FAST, INNER, cell, uniform
from bncredit.losses._thinning import _aligned

_TILE, _LANES = 256, 64
_BITS = 0x7FFFFFFF
# With `_nrt`, Numba would count references to their arrays at every call.
_INLINE: dict[str, Any] = {"forceinline": True, "_nrt": False, "fastmath": FAST, **INNER}
single = np.float32


class Cuts(NamedTuple):
    """One model's cuts. `calm`, issuers x ratings, has the lower end of each rating's range of the
    latent value, so its last column is the default threshold. For each link in
    starts[i]:starts[i + 1] whose source defaults, the link's shift is added to issuer i's row.
    """

    calm: NDArray[np.floating]
    starts: NDArray[np.int64]
    sources: NDArray[np.int64]
    shifts: NDArray[np.float64]


def _interpolant(function: Callable, low: float, high: float) -> tuple:
    """The coefficients of a Chebyshev interpolant of degree 7, lowest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, 7, [low, high])
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef.astype(single))


_EXP2 = _interpolant(np.exp2, 0, 1)
_LOG = _interpolant(np.log1p, 0, 1)
_MILLS = _interpolant(lambda y: special.erfcx((1 / y - 1) * 8**0.5) / 2, 0.3, 1)
_QUANTILE = _interpolant(lambda y: special.ndtri_exp(-0.5 / y**2) + 1 / y, 1 / 7, 0.85)


@kernel(**_INLINE)
def _polynomial(coefficients: tuple, x: Any) -> Any:
    """Estrin's scheme, written out: a loop here would keep the caller's from vectorising."""
    a, b, c, d, e, f, g, h = coefficients
    square = x * x
    return a + b * x + square * (c + d * x) + square * square * (e + f * x + square * (g + h * x))


@kernel(**_INLINE)
def normal_tail(t: Any) -> Any:
    """Phi(-|t|) in single precision, within 1e-5 of itself up to |t| = 9, and constant beyond."""
    t = min(abs(t), single(9))
    power = t * t * single(-0.5 / np.log(2))
    whole = np.floor(power)
    scale = np.int32((whole + single(127)) * single(2**23)).view(np.float32)
    return (
        scale * _polynomial(_EXP2, power - whole) * _polynomial(_MILLS, single(4) / (single(4) + t))
    )


@kernel(**_INLINE)
def normal_depth(tail: Any) -> Any:
    """-Phi^-1(tail) in single precision, within 3e-5 for a tail from 1e-10 to a half."""
    bits = single(tail).view(np.int32)
    mantissa = np.int32((bits & 0x7FFFFF) | 0x3F800000).view(np.float32)
    log = single(np.int32((bits >> 23) - 127)) * single(np.log(2))
    root = np.sqrt(single(-2) * (log + _polynomial(_LOG, mantissa - single(1))))
    return root - _polynomial(_QUANTILE, single(1) / root)


@kernel(**_INLINE)
def _survivor_noise(bits: NDArray, noise: NDArray) -> None:
    """Replace each probit of default in `noise` by a standard normal that lies above it.

    Short loops keep their constants in registers, and overlap their iterations.
    """
    for s in range(np.uint64(_TILE)):
        rank = (single(np.int32(bits[s] & _BITS)) + single(0.5)) * single(2.0**-31)
        rest = (single(np.int32(~bits[s] & _BITS)) + single(0.5)) * single(2.0**-31)
        tail = normal_tail(noise[s])
        falls = tail if noise[s] < 0 else single(1) - tail
        survives = single(1) - tail if noise[s] < 0 else tail
        # The nearer tail keeps its relative precision. The sign says which it is.
        lower, upper = falls + survives * rank, survives * rest
        noise[s] = -lower if lower < upper else upper
    for s in range(np.uint64(_TILE)):
        depth = normal_depth(abs(noise[s]))
        noise[s] = -depth if noise[s] < 0 else depth


@kernel(**_INLINE)
def _systematic(loadings: NDArray, issuer: int, tile: NDArray, out: NDArray) -> None:
    """The factors' part of an issuer's latent value in each scenario of the tile."""
    for s in range(0, _TILE, _LANES):
        total = repeat(single(0), _LANES)
        for j in range(loadings.shape[1]):
            factor = load(tile, (j + 1) * _TILE + s, _LANES)
            total = multiply_add(repeat(loadings[issuer, j], _LANES), factor, total)
        store(out, s, total)


@kernel(**_INLINE)
def _add_steps(calm: NDArray, table: NDArray, issuer: int, latent: NDArray, sums: NDArray) -> None:
    """Add table[issuer, rating] less table[issuer, 0], as a step at each cut: a gather is slower.

    Three cuts share a pass. Any beyond the last repeat it, with a step of 0.
    """
    worst = calm.shape[1] - 1
    for k in range(0, worst, 3):
        j, m, n = min(k + 1, worst), min(k + 2, worst), min(k + 3, worst)
        a, b, c = calm[issuer, k], calm[issuer, j], calm[issuer, m]
        first, second = table[issuer, j] - table[issuer, k], table[issuer, m] - table[issuer, j]
        third = table[issuer, n] - table[issuer, m]
        for s in range(np.uint64(_TILE)):
            total, x = sums[s], latent[s]
            total = total + first if x < a else total
            total = total + second if x < b else total
            sums[s] = total + third if x < c else total


@kernel(fastmath=FAST)
def draw_ratings(
    key: Any,
    common: NDArray,
    rows: NDArray,
    issuers: NDArray,
    loadings: NDArray,
    noise_scale: NDArray,
    calm: NDArray,
    starts: NDArray,
    sources: NDArray,
    shifts: NDArray,
    rating_losses: NDArray,
    ratings: NDArray,
) -> NDArray:
    """Each scenario's sum of `rating_losses`, issuers x (ratings, then 0 for default).

    `rows` and `issuers` are the defaults. `ratings`, scenarios x issuers, is filled unless empty.
    `loadings` and `noise_scale` are in single precision, and cuts are compared in that of `calm`.
    """
    names, default = calm.shape
    width, losses = np.int64(_TILE), np.empty(len(common))
    tile, inverse_scale = _aligned(common.shape[1] * width), _aligned(width)
    systematic, noise = _aligned(width), _aligned(width)
    space = _aligned(8 * width)[: 8 * width].reshape(4, 2 * _TILE)
    offset, latent = space[0].view(calm.dtype), space[1].view(calm.dtype)
    sums, pairs, bits = space[2].view(np.float64), space[3].view(np.uint64), space[3].view(np.int32)
    rating = bits[_TILE:]
    # Each issuer's defaults in the tile, as a linked list
    last, previous, at = np.empty(names, np.int64), np.empty(len(rows), np.int64), 0
    best = 0.0
    for i in range(names):
        best += rating_losses[i, 0]
    for first in range(0, len(common), _TILE):
        size = min(_TILE, len(common) - first)
        for s in range(_TILE):
            for j in range(common.shape[1]):
                tile[j * _TILE + s] = common[min(first + s, len(common) - 1), j]
            tile[s] = max(tile[s], 1e-30)
            inverse_scale[s], sums[s] = 1 / tile[s], best
        for i in range(names):
            last[i] = -1
        while at < len(rows) and rows[at] < first + size:
            previous[at], last[issuers[at]] = last[issuers[at]], at
            at += 1
        for i in range(names):
            _systematic(loadings, i, tile, systematic)
            for s in range(np.uint64(_TILE)):
                offset[s] = 0
            for link in range(starts[i], starts[i + 1]):
                entry = last[sources[link]]
                while entry >= 0:
                    offset[rows[entry] - first] += shifts[link]
                    entry = previous[entry]
            threshold, scale = calm[i, default - 1], noise_scale[i]
            inverse = single(1) / scale
            for s in range(np.uint64(_TILE)):
                noise[s] = (single(threshold + offset[s]) * tile[s] - systematic[s]) * inverse
            for pair in range(np.uint64(_TILE // 2)):  # one hash serves two scenarios
                pairs[pair] = split_mix(key, cell(i, first) + pair)
            _survivor_noise(bits, noise)
            for s in range(np.uint64(_TILE)):
                latent[s] = (systematic[s] + scale * noise[s]) * inverse_scale[s] - offset[s]
            entry = last[i]
            while entry >= 0:  # a default takes no step, and does not lose as the best rating does
                latent[rows[entry] - first] = np.inf
                sums[rows[entry] - first] -= rating_losses[i, 0]
                entry = previous[entry]
            _add_steps(calm, rating_losses, i, latent, sums)
            if ratings.size:
                for s in range(np.uint64(_TILE)):
                    rating[s] = 0
                for cut in range(default - 1):
                    threshold = calm[i, cut]
                    for s in range(np.uint64(_TILE)):
                        rating[s] += np.int32(latent[s] < threshold)
                for s in range(np.uint64(size)):
                    ratings[np.uint64(first) + s, i] = rating[s]
        for s in range(size):
            losses[first + s] = sums[s]
    for at in range(len(rows) if ratings.size else 0):
        ratings[rows[at], issuers[at]] = default
    return losses


@kernel()
def tally_ratings(ratings: NDArray, weights: NDArray, sums: NDArray) -> None:
    """Add each scenario's weight to `sums`, issuers x outcomes, at the ratings that it has."""
    for s in range(len(ratings)):
        if weights[s] != 0:
            for i in range(np.uint64(ratings.shape[1])):
                sums[i, ratings[s, i]] += weights[s]


@kernel()
def with_rating_terms(
    rows: NDArray,
    holdings: NDArray,
    amounts: NDArray,
    ratings: NDArray,
    issuers: NDArray,
    sellers: NDArray,
    guarantors: NDArray,
    losses: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """A block's terms (scenario, holding, amount), merged with those of its rating changes.

    The last four arguments are the fields of `Holdings`.
    """
    count, default, size = len(rows), losses.shape[1] - 1, np.uint64(len(issuers))
    for s in range(len(ratings)):
        for h in range(size):
            count += (losses[h, ratings[s, issuers[h]]] != 0) | (guarantors[h] >= 0)
    all_rows, all_holdings = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    all_amounts, used, at = np.empty(count + 1), np.uint64(0), 0
    for s in range(len(ratings)):
        first = used
        while at < len(rows) and rows[at] == s:
            all_holdings[used], all_amounts[used] = holdings[at], amounts[at]
            used, at = used + np.uint64(1), at + 1
        for h in range(size):
            rating = ratings[s, issuers[h]]
            if guarantors[h] >= 0:
                rating = min(rating, ratings[s, guarantors[h]])
            loss = losses[h, rating]
            if sellers[h] >= 0 and ratings[s, sellers[h]] == default:
                loss = max(loss, 0.0)
            all_holdings[used], all_amounts[used] = h, loss
            used += np.uint64(loss != 0)
        for term in range(first, used):
            all_rows[term] = s
    return all_rows[:used], all_holdings[:used], all_amounts[:used]


@kernel()
def cell_ranks(key: Any, rows: NDArray, issuers: NDArray) -> NDArray:
    """A uniform for each default, which is the same in every model that has that default."""
    ranks = np.empty(len(rows))
    for at in range(len(rows)):
        ranks[at] = uniform(key, cell(rows[at], issuers[at]))
    return ranks
