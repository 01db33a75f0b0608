"""Kernels that act on a block's defaults. `_cells` describes the arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncredit._jit import kernel
from bncredit.losses._cells import FAST, cell, grown, look_up, systematic, uniform

_RUN = 128


@kernel()
def noise_ranks(
    key: Any, first: int, common: NDArray, slopes: NDArray, defaults: NDArray, cdf: NDArray
) -> NDArray:
    """Phi(noise) of every issuer in the scenarios from `first` on, given their dense defaults."""
    ranks = np.empty(defaults.shape)
    for s in range(defaults.shape[0]):
        for i in range(defaults.shape[1]):
            p = look_up(cdf, slopes[i, 0] * common[s, 0] + systematic(slopes, i, common, s))
            u = uniform(key, cell(first + s, i))
            ranks[s, i] = p * u if defaults[s, i] else min(p + (1 - p) * u, 1 - 2.0**-53)
    return ranks


@kernel(fastmath=FAST)
def _fall_below(
    key: Any,
    common: NDArray,
    slopes: NDArray,
    rows: NDArray,
    issuers: NDArray,
    thresholds: NDArray,
    cdf: NDArray,
    flags: NDArray,
) -> None:
    """Turn `flags` from who defaults without contagion to who falls below `thresholds`.

    Short loops over short runs overlap their iterations better than one long loop.
    """
    old, new = np.empty(_RUN), np.empty(_RUN)
    for first in range(0, len(rows), _RUN):
        size, offset = np.uint64(min(_RUN, len(rows) - first)), np.uint64(first)
        for at in range(size):
            row, i = rows[offset + at], issuers[offset + at]
            shift, scale = systematic(slopes, i, common, row), common[row, 0]
            old[at], new[at] = slopes[i, 0] * scale + shift, thresholds[i] * scale + shift
        for at in range(size):
            old[at], new[at] = look_up(cdf, old[at]), look_up(cdf, new[at])
        for at in range(size):
            p, u = old[at], uniform(key, cell(rows[offset + at], issuers[offset + at]))
            flags[offset + at] = (p * u if flags[offset + at] else p + (1 - p) * u) <= new[at]


@kernel()
def move_thresholds(
    key: Any,
    common: NDArray,
    slopes: NDArray,
    rows: NDArray,
    issuers: NDArray,
    calm: NDArray,
    stressed: NDArray,
    sources: NDArray,
    depths: NDArray,
    starts: NDArray,
    followers: NDArray,
    cdf: NDArray,
) -> tuple[NDArray, NDArray]:
    """The defaults when slopes[:, 0] gives way to `stressed` under a defaulted source, and to
    `calm`, which is never higher, elsewhere. Issuer i infects followers[starts[i]:starts[i + 1]].
    """
    names = len(sources)
    stays, flags = np.empty(len(rows), np.bool_), np.empty(names, np.bool_)
    for at in range(len(rows)):
        stays[at] = True
    _fall_below(key, common, slopes, rows, issuers, calm, cdf, stays)
    new_rows = np.empty(len(rows) + len(rows) // 4 + names + 1, np.uint32)
    new, same = np.empty(len(new_rows), np.uint32), np.empty(names, np.uint32)
    # The last scenario in which an issuer defaulted, before and after. Source -1 never does.
    before, after = np.empty(names + 1, np.int64), np.empty(names + 1, np.int64)
    for i in range(names + 1):
        before[i] = after[i] = -1
    used = stop = 0
    while stop < len(rows):
        start, row, deepest = stop, rows[stop], 0
        while stop < len(rows) and rows[stop] == row:
            before[issuers[stop]] = row
            deepest = max(deepest, depths[issuers[stop]])
            stop += 1
        if used + names >= len(new):
            new_rows, new = grown(new_rows, used, used + names), grown(new, used, used + names)
        spread = used
        for depth in range(deepest + 1):
            for at in range(np.uint64(start), np.uint64(stop)):
                i = issuers[at]
                new[np.uint64(used)] = i
                used += stays[at] & (depths[i] == depth) & (after[sources[i]] != row)
            while spread < used:
                source = new[spread]
                after[source], new_rows[spread] = row, row
                spread += 1
                if starts[source] < starts[source + 1]:
                    own = followers[starts[source] : starts[source + 1]]
                    for at in range(len(own)):
                        same[at], flags[at] = row, before[own[at]] == row
                    _fall_below(key, common, slopes, same[: len(own)], own, stressed, cdf, flags)
                    for at in range(len(own)):
                        new[used] = own[at]
                        used += flags[at]
    return new_rows[:used], new[:used]


@kernel()
def tally(
    rows: NDArray,
    issuers: NDArray,
    amounts: NDArray,
    weights: NDArray,
    sources: NDArray,
    rates: NDArray,
) -> tuple[NDArray, NDArray]:
    """The scenarios with a default, and their losses. Adds to `rates`, issuers x 4, the sums of
    weights and squared weights over each issuer's defaults, then over those with its source's.
    """
    scenarios, losses = np.empty(len(weights), np.int64), np.empty(len(weights))
    last = np.full(len(sources) + 1, -1)
    used = stop = 0
    while stop < len(rows):
        start, row, loss = stop, rows[stop], 0.0
        while stop < len(rows) and rows[stop] == row:
            last[issuers[stop]] = row
            loss += amounts[stop]
            stop += 1
        weight = weights[row]
        for at in range(start, stop):
            i = issuers[at]
            rates[i, 0] += weight
            rates[i, 1] += weight * weight
            if last[sources[i]] == row:
                rates[i, 2] += weight
                rates[i, 3] += weight * weight
        scenarios[used], losses[used] = row, loss
        used += 1
    return scenarios[:used], losses[:used]


@kernel()
def _log_gamma_draw(key: Any, counter: Any, shape: float) -> float:
    """The logarithm of a gamma variate by Marsaglia and Tsang's method, from hashed uniforms."""
    one = np.uint64(1)
    boost = math.log(uniform(key, counter)) / shape if shape < 1 else 0.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        x, y = 2 * uniform(key, counter + one) - 1, 2 * uniform(key, counter + one + one) - 1
        counter += np.uint64(3)
        square = x * x + y * y
        if square < 1:
            normal = x * math.sqrt(-2 * math.log(square) / square)
            root = 1 + normal / math.sqrt(9 * d)
            if root > 0:
                log_cube = 3 * math.log(root)
                limit = normal * normal / 2 + d * (1 - root**3 + log_cube)
                if math.log(uniform(key, counter)) < limit:
                    return math.log(d) + log_cube + boost


@kernel()
def add_random_losses(
    key: Any, rows: NDArray, issuers: NDArray, starts: NDArray, claims: NDArray, amounts: NDArray
) -> None:
    """Add exposure x Beta(a, b) for each row (exposure, a, b) of a defaulted issuer's `claims`."""
    for at in range(len(rows)):
        for claim in range(starts[issuers[at]], starts[issuers[at] + 1]):
            own = np.uint64(uniform(key, cell(rows[at], claim)) * 2.0**63)
            lost = _log_gamma_draw(own, np.uint64(0), claims[claim, 1])
            kept = _log_gamma_draw(own, np.uint64(1 << 32), claims[claim, 2])
            amounts[at] += claims[claim, 0] / (1 + math.exp(kept - lost))
