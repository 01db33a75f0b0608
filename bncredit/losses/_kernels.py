"""The hot loops. They share helpers, and Numba's cache notices changes only within one file.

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

_EDGE = 9.0
_STEPS = 128
_LAST = 2 * _EDGE * _STEPS - 1e-9
_TILE = 256


def _tables() -> tuple[NDArray, NDArray]:
    """Cubic pieces of Phi(t) and of -log(1 - Phi(t)), within 1e-8 relative above t = -6."""
    knots = np.arange(int(2 * _EDGE * _STEPS) + 1)
    t = knots / _STEPS - _EDGE
    density = np.exp(-t * t / 2) / math.sqrt(2 * math.pi) / _STEPS
    cdf = CubicHermiteSpline(knots, ndtr(t), density)
    hazard = CubicHermiteSpline(knots, -log_ndtr(-t), density / ndtr(-t))
    return np.array(cdf.c.T, order="C"), np.array(hazard.c.T, order="C")


CDF, HAZARD = _tables()


@kernel(inline="always")
def _look_up(table: NDArray, t: float) -> float:
    place = min(max((t + _EDGE) * _STEPS, 0.0), _LAST)
    piece = np.uint32(place)
    x = place - piece
    return (table[piece, 0] * x + table[piece, 1]) * (x * x) + (
        table[piece, 2] * x + table[piece, 3]
    )


@kernel(inline="always")
def _systematic(slopes: NDArray, issuer: Any, common: NDArray, row: Any) -> float:
    total = 0.0
    for j in range(np.uint64(1), np.uint64(common.shape[1])):
        total += slopes[issuer, j] * common[row, j]
    return total


@kernel()
def _uniform(key: Any, counter: Any) -> float:
    """Output number `counter` of the SplitMix64 sequence that starts at `key`, within (0, 1)."""
    z = key + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel(inline="always")
def _cell(row: Any, issuer: Any) -> Any:
    return (np.uint64(row) << np.uint64(32)) | np.uint64(issuer)


@kernel()
def _grown(array: NDArray, used: int, size: int) -> NDArray:
    larger = np.empty(2 * size, np.uint32)
    for at in range(used):
        larger[at] = array[at]
    return larger


@kernel()
def draw_defaults(
    rng: np.random.Generator,
    common: NDArray,
    forced: NDArray,
    slopes: NDArray,
    members: NDArray,
    starts: NDArray,
    planes: NDArray,
    radii: NDArray,
    hazard: NDArray,
    room: int,
) -> tuple[NDArray, NDArray]:
    """Each scenario's defaults, and `forced[s]` among them unless it is -1.

    An issuer defaults if an exponential falls below its hazard. One clock runs through all the
    issuers of a bucket at the bucket's highest possible hazard. Where it rings, the time spent on
    that issuer is its exponential, to be compared with its own hazard. `slopes` is in the order
    of `members`.
    """
    count, width = common.shape
    rows, issuers = np.empty(room, np.uint32), np.empty(room, np.uint32)
    tile = np.empty((width + 1, _TILE))
    sums = np.empty((3, _TILE))
    found = np.empty((len(members) + 1, _TILE), np.uint32)
    counts = np.empty(_TILE, np.uint32)
    clock = rng.standard_exponential()
    used = 0
    for first in range(0, count, _TILE):
        size = min(_TILE, count - first)
        for s in range(size):
            square = 0.0
            for j in range(width):
                tile[j, s] = common[first + s, j]
                square += tile[j, s] ** 2 if j else 0.0
            tile[width, s] = math.sqrt(square)
            counts[s] = 0
        for bucket in range(len(radii)):
            for s in range(size):
                sums[0, s] = radii[bucket] * tile[width, s]
                sums[1, s] = sums[2, s] = 0.0
            for j in range(width):
                centre, major, minor = (
                    planes[bucket, 0, j],
                    planes[bucket, 1, j],
                    planes[bucket, 2, j],
                )
                for s in range(size):
                    x = tile[j, s]
                    sums[0, s] += centre * x
                    sums[1, s] += major * x
                    sums[2, s] += minor * x
            start, stop = starts[bucket], starts[bucket + 1]
            for s in range(size):
                place = (sums[0, s] + abs(sums[1, s]) + abs(sums[2, s]) + _EDGE) * _STEPS + 1
                bound = hazard[np.uint32(min(max(place, 0.0), _LAST)), 3]
                left = (stop - start) * bound
                if clock < left:
                    at, row, pace = start, np.uint64(first + s), 1 / bound
                    while clock < left:
                        skip = min(np.int64(clock * pace), stop - at - 1)
                        i = np.uint64(at + skip)
                        t = slopes[i, 0] * common[row, 0] + _systematic(slopes, i, common, row)
                        found[counts[s], s] = members[i]
                        counts[s] += clock - skip * bound < _look_up(hazard, t)
                        at += skip + 1
                        left = (stop - at) * bound
                        clock = rng.standard_exponential()
                clock -= left
        needed = used + size
        for s in range(size):
            needed += counts[s]
        if needed > len(rows):
            rows, issuers = _grown(rows, used, needed), _grown(issuers, used, needed)
        for s in range(size):
            missing = forced[first + s] >= 0
            for at in range(counts[s]):
                rows[used], issuers[used] = first + s, found[at, s]
                missing &= found[at, s] != forced[first + s]
                used += 1
            if missing:
                rows[used], issuers[used] = first + s, forced[first + s]
                used += 1
    return rows[:used], issuers[:used]


@kernel()
def noise_ranks(
    key: Any, first: int, common: NDArray, slopes: NDArray, defaults: NDArray, cdf: NDArray
) -> NDArray:
    """Phi(noise) of every issuer in the scenarios from `first` on, given their dense defaults."""
    ranks = np.empty(defaults.shape)
    for s in range(defaults.shape[0]):
        for i in range(defaults.shape[1]):
            p = _look_up(cdf, slopes[i, 0] * common[s, 0] + _systematic(slopes, i, common, s))
            u = _uniform(key, _cell(first + s, i))
            ranks[s, i] = p * u if defaults[s, i] else min(p + (1 - p) * u, 1 - 2.0**-53)
    return ranks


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
    new_rows = np.empty(len(rows) + len(rows) // 4 + names + 1, np.uint32)
    new = np.empty(len(new_rows), np.uint32)
    # The last scenario in which an issuer defaulted, before and after. Source -1 never does.
    before, after = np.full(names + 1, -1), np.full(names + 1, -1)
    used = stop = 0
    while stop < len(rows):
        start, row, deepest = stop, rows[stop], 0
        while stop < len(rows) and rows[stop] == row:
            before[issuers[stop]] = row
            deepest = max(deepest, depths[issuers[stop]])
            stop += 1
        if used + names >= len(new):
            new_rows, new = _grown(new_rows, used, used + names), _grown(new, used, used + names)
        scale, spread = common[row, 0], used
        for depth in range(deepest + 1):
            for at in range(start, stop):
                i = issuers[at]
                if depths[i] != depth or after[sources[i]] == row:
                    continue
                hit = calm[i] >= slopes[i, 0]
                if not hit:
                    shift = _systematic(slopes, i, common, row)
                    p = _look_up(cdf, slopes[i, 0] * scale + shift)
                    hit = p * _uniform(key, _cell(row, i)) < _look_up(cdf, calm[i] * scale + shift)
                new_rows[used], new[used] = row, i
                used += hit
            while spread < used:
                source = new[spread]
                after[source] = row
                spread += 1
                for at in range(starts[source], starts[source + 1]):
                    i = followers[at]
                    shift = _systematic(slopes, i, common, row)
                    p = _look_up(cdf, slopes[i, 0] * scale + shift)
                    u = _uniform(key, _cell(row, i))
                    rank = p * u if before[i] == row else p + (1 - p) * u
                    new_rows[used], new[used] = row, i
                    used += rank <= _look_up(cdf, stressed[i] * scale + shift)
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
    boost = math.log(_uniform(key, counter)) / shape if shape < 1 else 0.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        x, y = 2 * _uniform(key, counter + one) - 1, 2 * _uniform(key, counter + one + one) - 1
        counter += np.uint64(3)
        square = x * x + y * y
        if square < 1:
            normal = x * math.sqrt(-2 * math.log(square) / square)
            root = 1 + normal / math.sqrt(9 * d)
            if root > 0:
                log_cube = 3 * math.log(root)
                limit = normal * normal / 2 + d * (1 - root**3 + log_cube)
                if math.log(_uniform(key, counter)) < limit:
                    return math.log(d) + log_cube + boost


@kernel()
def add_random_losses(
    key: Any, rows: NDArray, issuers: NDArray, starts: NDArray, claims: NDArray, amounts: NDArray
) -> None:
    """Add exposure x Beta(a, b) for each row (exposure, a, b) of a defaulted issuer's `claims`."""
    for at in range(len(rows)):
        for claim in range(starts[issuers[at]], starts[issuers[at] + 1]):
            own = np.uint64(_uniform(key, _cell(rows[at], claim)) * 2.0**63)
            lost = _log_gamma_draw(own, np.uint64(0), claims[claim, 1])
            kept = _log_gamma_draw(own, np.uint64(1 << 32), claims[claim, 2])
            amounts[at] += claims[claim, 0] / (1 + math.exp(kept - lost))
