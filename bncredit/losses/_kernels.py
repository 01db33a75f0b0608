"""Kernels that act on a block's defaults, and the arrays that they share.

Defaults are sparse: two arrays, `rows` (the scenario, ascending) and `issuers`. `common` has a
row for each scenario, the copula's scale R and then the factors. `slopes` has a row for each
issuer, such that its default probability in a scenario is Phi(slopes[i] @ common[s]).

An issuer's noise is never drawn. Given whether it defaulted, its rank among all noise values is
uniform below or above that probability, and a hash of (key, scenario, issuer) supplies the
uniform. So every model sees the same latent values, whichever of them it asks for.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from bncredit._core.kernels import kernel, split_mix
from bncredit._core.vectors import lane_sum, load, multiply_add, repeat

_RUN = 128
FAST = {"contract", "nnan", "nsz"}  # nothing that would reorder a sum
# For kernels that only kernels call: an entry from Python would be compiled for nothing.
INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
EDGE = 9.0
STEPS = 128
LAST = 2 * EDGE * STEPS - 1e-9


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
def fall_below(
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
    for first in range(0, len(issuers), _RUN):
        size, offset = np.uint64(min(_RUN, len(issuers) - first)), np.uint64(first)
        for at in range(size):
            row, i = rows[offset + at], issuers[offset + at]
            shift, scale = systematic(slopes, i, common, row), common[row, 0]
            old[at], new[at] = slopes[i, 0] * scale + shift, thresholds[i] * scale + shift
        look_up_all(cdf, old, size)
        look_up_all(cdf, new, size)
        for at in range(size):
            u = uniform(key, cell(rows[offset + at], issuers[offset + at]))
            flags[offset + at] = _rank(old[at], u, flags[offset + at]) <= new[at]


@kernel(forceinline=True, fastmath=FAST, **INNER)
def _rank(p: float, u: float, defaulted: bool) -> float:
    """Phi(noise) of an issuer whose conditional PD is p, from a uniform."""
    return p * u if defaulted else p + (1 - p) * u


@kernel(fastmath=FAST)
def cascade(
    key: Any,
    common: NDArray,
    slopes: NDArray,
    rows: NDArray,
    issuers: NDArray,
    calm: NDArray,
    starts: NDArray,
    followers: NDArray,
    stressed: NDArray,
    shifts: NDArray,
    cdf: NDArray,
) -> tuple[NDArray, NDArray]:
    """The defaults when slopes[:, 0] gives way to `calm`, which defaulted sources raise.

    Issuer i has the links starts[i]:starts[i + 1]. The first link to reach a follower sets its
    threshold to `stressed`, and each further one adds its shift. Thresholds only rise, so the order
    of the defaults does not matter. Whoever falls below `calm` must be among those given.
    """
    names, total = len(calm), np.uint64(len(rows))
    stays, old, raised = np.empty(len(rows), np.bool_), np.empty(names), np.empty(names)
    for at in range(total):
        stays[at] = True
    fall_below(key, common, slopes, rows, issuers, calm, cdf, stays)
    new_rows = np.empty(len(rows) + len(rows) // 4 + names + 1, np.uint32)
    new, alive = np.empty(len(new_rows), np.uint32), np.empty(names + 1, np.uint32)
    # The last scenario in which an issuer defaulted without contagion, with it, and was reached
    before, after = np.empty(names, np.int64), np.empty(names, np.int64)
    reached, thresholds = np.empty(names, np.int64), np.empty(names)
    infects = np.empty(names, np.bool_)
    for i in range(names):
        before[i], after[i], reached[i], infects[i] = -1, -1, -1, starts[i] < starts[i + 1]
    used, stop = np.int64(0), np.uint64(0)
    while stop < total:
        if used + names >= len(new):
            new_rows, new = grown(new_rows, used, used + names), grown(new, used, used + names)
        start, row, spread, spreads = stop, rows[stop], used, False
        while stop < total and rows[stop] == row:
            i, kept = issuers[stop], stays[stop]
            new_rows[np.uint64(used)], new[np.uint64(used)] = row, i
            used += kept
            spreads |= kept & infects[i]
            stop += np.uint64(1)
        if not spreads:
            continue
        for at in range(start, stop):
            before[issuers[at]], after[issuers[at]] = row, row if stays[at] else -1
        while spread < used:
            source = new[spread]
            spread += 1
            if infects[source]:
                count, scale = np.uint64(0), common[row, 0]
                for k in range(np.uint64(starts[source]), np.uint64(starts[source + 1])):
                    i = followers[k]
                    thresholds[i] = thresholds[i] + shifts[k] if reached[i] == row else stressed[k]
                    reached[i], alive[count] = row, i
                    count += np.uint64(after[i] != row)
                # As in `fall_below`, whose call would cost more than a few followers do
                for at in range(count):
                    i = alive[at]
                    shift = systematic(slopes, i, common, row)
                    old[at], raised[at] = (
                        slopes[i, 0] * scale + shift,
                        thresholds[i] * scale + shift,
                    )
                look_up_all(cdf, old, count)
                look_up_all(cdf, raised, count)
                for at in range(count):
                    i = alive[at]
                    falls = (
                        _rank(old[at], uniform(key, cell(row, i)), before[i] == row) <= raised[at]
                    )
                    new_rows[np.uint64(used)], new[np.uint64(used)] = row, i
                    after[i] = row if falls else -1
                    used += falls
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
    last, infects = np.empty(len(sources) + 1, np.int64), np.empty(len(sources) + 1, np.bool_)
    for i in range(len(last)):
        last[i], infects[i] = -1, False
    for source in sources:
        infects[source] = True  # -1, for none, is the spare last place
    used, stop, total = 0, np.uint64(0), np.uint64(len(rows))
    while stop < total:
        start, row, loss, spreads = stop, rows[stop], 0.0, False
        weight = weights[row]
        while stop < total and rows[stop] == row:
            i = issuers[stop]
            rates[i, 0] += weight
            rates[i, 1] += weight * weight
            loss += amounts[stop]
            spreads |= infects[i]
            stop += np.uint64(1)
        if spreads:
            for at in range(start, stop):
                last[issuers[at]] = row
            for at in range(start, stop):
                i = issuers[at]
                share = weight * (last[sources[i]] == row)
                rates[i, 2] += share
                rates[i, 3] += share * share
        scenarios[used], losses[used] = row, loss
        used += 1
    return scenarios[:used], losses[:used]


@kernel()
def fixed_losses(issuers: NDArray, fixed: NDArray) -> NDArray:
    """fixed[issuers], without NumPy's conversion of every index to 64 bits."""
    amounts = np.empty(len(issuers))
    for at in range(len(issuers)):
        amounts[at] = fixed[issuers[at]]
    return amounts


@kernel(**INNER)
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
    key: Any, rows: NDArray, issuers: NDArray, leads: NDArray, claims: NDArray, amounts: NDArray
) -> NDArray:
    """Add exposure x Beta(a, b) for row leads[i] = (exposure, a, b) of `claims`, unless it is -1,
    to each default of an issuer i. Returns the log-odds of the LGDs that it drew.
    """
    log_odds = np.zeros(len(rows))
    for at in range(len(rows)):
        claim = leads[issuers[at]]
        if claim >= 0:
            claim_key = np.uint64(uniform(key, cell(rows[at], claim)) * 2.0**63)
            lost = _log_gamma_draw(claim_key, np.uint64(0), claims[claim, 1])
            kept = _log_gamma_draw(claim_key, np.uint64(1 << 32), claims[claim, 2])
            amounts[at] += claims[claim, 0] / (1 + np.exp(kept - lost))
            log_odds[at] = lost - kept
    return log_odds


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


@kernel(forceinline=True, fastmath=FAST, **INNER)
def look_up(table: NDArray, t: float) -> float:
    place = min(max((np.float64(t) + EDGE) * STEPS, 0.0), LAST)
    whole = np.int64(place)
    piece, x = np.uint64(whole), place - whole
    return (table[piece, 0] * x + table[piece, 1]) * (x * x) + (
        table[piece, 2] * x + table[piece, 3]
    )


@kernel(forceinline=True, fastmath=FAST, **INNER)
def look_up_all(table: NDArray, values: NDArray, size: Any) -> None:
    for at in range(size):
        values[at] = look_up(table, values[at])


@kernel(forceinline=True, fastmath=FAST, **INNER)
def systematic(slopes: NDArray, issuer: Any, common: NDArray, row: Any) -> float:
    """The factors' part of an issuer's probit. Both arrays must be in C order."""
    width = common.shape[1]
    first_slope, first_factor, sums, j = (
        np.int64(issuer) * width,
        np.int64(row) * width,
        repeat(0.0, 4),
        1,
    )
    while j + 4 <= width:
        sums = multiply_add(
            load(slopes, first_slope + j, 4), load(common, first_factor + j, 4), sums
        )
        j += 4
    total = lane_sum(sums)
    while j < width:
        total += slopes[issuer, np.uint64(j)] * common[row, np.uint64(j)]
        j += 1
    return total


@kernel(forceinline=True, **INNER)
def uniform(key: Any, counter: Any) -> float:
    """Output number `counter` of the SplitMix64 sequence that starts at `key`, within (0, 1)."""
    return (np.int64(split_mix(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel(forceinline=True, fastmath=FAST, **INNER)
def cell(row: Any, issuer: Any) -> Any:
    return (np.uint64(row) << np.uint64(32)) | np.uint64(issuer)


@kernel(**INNER)
def grown(array: NDArray, used: Any, size: Any) -> NDArray:
    larger = np.empty(2 * size, np.uint32)
    for at in range(used):
        larger[at] = array[at]
    return larger
