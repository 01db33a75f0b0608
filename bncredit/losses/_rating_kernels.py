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
_INLINE: dict[str, Any] = {"forceinline": True, "fastmath": FAST, **INNER}
single = np.float32


class Cuts(NamedTuple):
    """One model's cuts. `calm`, issuers x ratings, has the lower end of each rating's range of the
    latent value, so its last column is the default threshold. For each link in
    starts[i]:starts[i + 1] whose source defaults, the link's shift is added to issuer i's row.
    """

    calm: NDArray[np.float64]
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
def _survivor_noise(key: Any, first: int, issuer: int, noise: NDArray) -> None:
    """Replace each probit of default in `noise` by a standard normal that lies above it.

    Short loops keep their constants in registers, and overlap their iterations.
    """
    for s in range(np.uint64(_TILE)):
        bits = np.int32(split_mix(key, cell(issuer, np.uint64(first) + s)) >> np.uint64(33))
        rank = (single(bits) + single(0.5)) * single(2.0**-31)
        rest = (single(np.int32(bits ^ 0x7FFFFFFF)) + single(0.5)) * single(2.0**-31)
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
def _count_cuts(calm: NDArray, issuer: int, latent: NDArray, rating: NDArray) -> None:
    """How many of the issuer's cuts above the default threshold each latent value is below."""
    cuts, never = calm.shape[1] - 1, -np.inf
    for s in range(np.uint64(_TILE)):
        rating[s] = 0
    for k in range(0, cuts, 3):
        a = calm[issuer, k]
        b = calm[issuer, k + 1] if k + 1 < cuts else never
        c = calm[issuer, k + 2] if k + 2 < cuts else never
        for s in range(np.uint64(_TILE)):
            rating[s] += (
                np.uint32(latent[s] < a) + np.uint32(latent[s] < b) + np.uint32(latent[s] < c)
            )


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
    `loadings` and `noise_scale` are in single precision.
    """
    names, default = calm.shape
    width, losses = np.int64(_TILE), np.zeros(len(common) + _TILE)
    tile, inverse_scale = _aligned(common.shape[1] * width), _aligned(width)
    systematic, noise, rating = _aligned(width), _aligned(width), _aligned(width).view(np.uint32)
    # Double precision, since a capped gamma under the Student-t copula has a huge shift
    offset, latent = np.empty(_TILE), np.empty(_TILE)
    # Each issuer's defaults in the tile, as a linked list
    last, previous, at = np.empty(names, np.int64), np.empty(len(rows), np.int64), 0
    for first in range(0, len(common), _TILE):
        size = min(_TILE, len(common) - first)
        for s in range(_TILE):
            row = min(first + s, len(common) - 1)
            for j in range(common.shape[1]):
                tile[j * _TILE + s] = common[row, j]
            tile[s] = max(tile[s], 1e-30)
            inverse_scale[s] = 1 / tile[s]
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
            _survivor_noise(key, first, i, noise)
            for s in range(np.uint64(_TILE)):
                latent[s] = (systematic[s] + scale * noise[s]) * inverse_scale[s] - offset[s]
            _count_cuts(calm, i, latent, rating)
            entry = last[i]
            while entry >= 0:
                rating[rows[entry] - first] = default
                entry = previous[entry]
            for s in range(np.uint64(_TILE)):
                losses[np.uint64(first) + s] += rating_losses[i, rating[s]]
            if ratings.size:
                for s in range(np.uint64(size)):
                    ratings[np.uint64(first) + s, i] = rating[s]
    return losses[: len(common)]


@kernel()
def tally_ratings(ratings: NDArray, weights: NDArray, sums: NDArray) -> None:
    """Add each scenario's weight to `sums`, issuers x outcomes, at the ratings that it has."""
    for s in range(len(ratings)):
        if weights[s] != 0:
            for i in range(np.uint64(ratings.shape[1])):
                sums[i, ratings[s, i]] += weights[s]


@kernel(**_INLINE)
def _rating_loss(
    ratings: NDArray, s: int, h: Any, issuers: NDArray, guarantors: NDArray, losses: NDArray
) -> float:
    rating = ratings[s, issuers[h]]
    if guarantors[h] >= 0:
        rating = min(rating, ratings[s, guarantors[h]])
    return losses[h, rating]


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
    count, default = len(rows), losses.shape[1] - 1
    for s in range(len(ratings)):
        for h in range(np.uint64(len(issuers))):
            count += _rating_loss(ratings, s, h, issuers, guarantors, losses) != 0
    all_rows, all_holdings = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint32)
    all_amounts, used, at = np.empty(count + 1), np.uint64(0), 0
    for s in range(len(ratings)):
        first = used
        while at < len(rows) and rows[at] == s:
            all_holdings[used], all_amounts[used] = holdings[at], amounts[at]
            used, at = used + np.uint64(1), at + 1
        for h in range(np.uint64(len(issuers))):
            loss = _rating_loss(ratings, s, h, issuers, guarantors, losses)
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
