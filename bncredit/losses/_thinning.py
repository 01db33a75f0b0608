"""Sampling defaults by Poisson thinning: a random number for each candidate, not each issuer.

Given the factors, an issuer defaults if a unit exponential falls below its hazard,
-log(1 - conditional PD). In each scenario a Poisson process runs through the buckets of like
issuers, at a rate that bounds each bucket's highest hazard. Each of its points is a candidate
default. The time that the process spent on that issuer is the issuer's exponential, and the
candidate is accepted if that is below the issuer's own hazard.

So buckets decide only the speed, and issuers may all differ. Probits are in single precision, which
moves a conditional PD by about a millionth of itself.

References
----------
Lewis, P. A. W. and Shedler, G. S. (1979). Simulation of nonhomogeneous Poisson processes by
thinning. Naval Research Logistics Quarterly 26(3), 403-413.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._core.checks import resolve_names
from bncredit._core.kernels import kernel
from bncredit._core.vectors import (
    load,
    lowest_bit,
    maximum,
    multiply_add,
    negative_bits,
    repeat,
    store,
)
from bncredit.losses._kernels import EDGE, FAST, INNER, grown, look_up, systematic, uniform
from bncredit.losses._merton import MertonModel

TILE = 256  # scenarios at a time, so that their factors and probits stay in the fastest cache
_LANES = 16
_SPENT = 256  # exponentials used before they are replaced
# The time for one more bucket in one scenario, in units of the time to examine one candidate.
_BUCKET_COST = 0.07
MOST_MEMBERS = 32
_TRIAL_SCENARIOS = 128
_CERTAIN = 1e20


@kernel(forceinline=True, **INNER)
def _term(terms: NDArray, at: int) -> Any:
    return repeat(terms[np.uint64(at)], _LANES)


@kernel(forceinline=True, **INNER)
def _probits(
    tile: NDArray, columns: NDArray, terms: NDArray, place: tuple, probits: NDArray, peaks: NDArray
) -> None:
    """Fill members x TILE `probits` for one bucket, and `peaks` with each scenario's highest."""
    names, first, stop, start = place
    for s in range(0, TILE, _LANES):
        peak, at = repeat(np.float32(-EDGE), _LANES), start
        for member in range(0, names, 4):
            a, b = _term(terms, at), _term(terms, at + 1)
            c, d = _term(terms, at + 2), _term(terms, at + 3)
            at += 4
            for column in range(np.uint64(first), np.uint64(stop)):
                x = load(tile, columns[column] * TILE + s, _LANES)
                a = multiply_add(_term(terms, at), x, a)
                b = multiply_add(_term(terms, at + 1), x, b)
                c = multiply_add(_term(terms, at + 2), x, c)
                d = multiply_add(_term(terms, at + 3), x, d)
                at += 4
            store(probits, member * TILE + s, a)
            store(probits, (member + 1) * TILE + s, b)
            store(probits, (member + 2) * TILE + s, c)
            store(probits, (member + 3) * TILE + s, d)
            peak = maximum(peak, maximum(maximum(a, b), maximum(c, d)))
        store(peaks, s, peak)


@kernel(fastmath=FAST, forceinline=True, **INNER)
def hazard_bound(probit: Any) -> Any:
    """At least -log(1 - Phi(probit)), and within 9% of it from -7 to 1, in SIMD-friendly steps."""
    t, single = min(probit, np.float32(EDGE)), np.float32
    power = (single(0.003099812) * t + single(0.05734937)) * t + single(-0.3112161)
    power = min((power * t + single(1.639174)) * t + single(-0.5), single(5.5))
    # Read as a float, this integer is 2^power interpolated linearly between whole powers.
    return np.int32((power + single(127)) * single(2**23)).view(np.float32)


@kernel(fastmath=FAST, forceinline=True, **INNER)
def minus_log(u: float) -> float:
    """-log(u) within 1e-13 of itself. Unlike a call to the C library, a loop of it vectorises."""
    bits = np.float64(u).view(np.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    x = (mantissa - 1) / (mantissa + 1)
    y = x * x
    series = 1 / 7 + y * (1 / 9 + y * (1 / 11 + y * (1 / 13 + y / 15)))
    series = 1 + y * (1 / 3 + y * (1 / 5 + y * series))
    return -2 * x * series - np.int32(power) * 0.6931471805599453


@kernel(fastmath=FAST, **INNER)
def _exponentials(key: Any, drawn: Any, count: Any, out: NDArray) -> Any:
    """Put the next `count` exponentials of a stream in `out`, and return the new `drawn`."""
    for at in range(np.uint64(count)):
        out[at] = minus_log(uniform(key, np.uint64(drawn) + at))
    return drawn + count


@kernel(fastmath=FAST, forceinline=True, **INNER)
def _advance(names: int, peaks: NDArray, clocks: NDArray, queue: NDArray) -> Any:
    """Turn `peaks` into bounds on the hazard, and queue the scenarios with a candidate here.

    `clocks` hold each scenario's time to the next point of its Poisson process.
    """
    for s in range(np.uint64(TILE)):
        peaks[s] = hazard_bound(peaks[s])
        clocks[s] -= names * np.float64(peaks[s])
    count = np.uint64(0)
    for first in range(0, TILE, 64):
        bits = negative_bits(load(clocks, first, 64))
        while bits:
            queue[count] = first + lowest_bit(bits)
            count += np.uint64(1)
            bits &= bits - 1
    return count


@kernel(fastmath=FAST, forceinline=True, **INNER)
def _locate_candidates(
    count: Any,
    bounds: NDArray,
    clocks: NDArray,
    fresh: NDArray,
    spent: Any,
    queue: NDArray,
    slots: NDArray,
    times: NDArray,
) -> Any:
    """Locate each candidate default of the thinned Poisson process, from the last member down.

    A candidate has a scenario in `queue`, a member in `slots`, and the time spent on it.
    Packing has a loop of its own, so that no store's address waits for a division.
    """
    done = np.uint64(0)
    while done < count:
        first, done = done, count
        for candidate in range(first, done):
            s = queue[candidate]
            bound = np.float64(bounds[s])
            slot = np.trunc(clocks[s] / bound * (1e-15 - 1))
            slots[candidate], times[candidate] = np.int32(slot), (slot + 1) * bound + clocks[s]
            clocks[s] = fresh[spent + candidate] - slot * bound
        for candidate in range(first, done):
            s = queue[candidate]
            again = clocks[s] < 0
            queue[count] = s
            count += np.uint64(again)
    return count


@kernel(forceinline=True, **INNER)
def _aligned(size: Any) -> NDArray:
    """Single-precision space that starts on a cache line, so that no vector straddles two."""
    space = np.empty(size + 16, np.float32)
    return space[-(space.ctypes.data // np.uint64(4)) & np.uint64(15) :]


@kernel(**INNER)
def _sort_out(
    where: NDArray, who: NDArray, first: int, places: NDArray, rows: NDArray, issuers: NDArray
) -> None:
    """A counting sort of a tile's defaults by scenario."""
    for s in range(TILE):
        places[s] = 0
    for s in where:
        places[s] += 1
    total = 0
    for s in range(TILE):
        places[s], total = total, total + places[s]
    for at in range(np.uint64(len(where))):
        s = where[at]
        place = np.uint64(places[s])
        rows[place], issuers[place] = first + s, who[at]
        places[s] += 1


@kernel(fastmath=FAST)
def draw_defaults(
    key: Any,
    common: NDArray,
    forced: NDArray,
    members: NDArray,
    basis: NDArray,
    columns: NDArray,
    terms: NDArray,
    starts: NDArray,
    hazard: NDArray,
    room: int,
) -> tuple[NDArray, NDArray]:
    """Each scenario's defaults, and `forced[s]` among them unless it is -1."""
    rows, issuers, used = np.empty(room, np.uint32), np.empty(room, np.uint32), np.int64(0)
    most, whole = MOST_MEMBERS * TILE + 1, (len(members) + 1) * TILE + 1
    # A bare constant would have Numba compile the callee once more, for that very value.
    tile, probits, peaks = _aligned(len(basis) * TILE), _aligned(most), _aligned(np.int64(TILE))
    queue, slots = np.empty(most, np.uint32), np.empty(most, np.uint32)
    times, fresh, clocks = np.empty(most), np.empty(most + _SPENT), np.empty(TILE)
    hit_rows, hit_issuers = np.empty(whole, np.uint32), np.empty(whole, np.uint32)
    places, sure = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
    drawn, spent = _exponentials(key, np.int64(0), len(fresh), fresh), np.uint64(0)
    for first in range(0, len(common), TILE):
        drawn, hits = _exponentials(key, drawn, len(clocks), clocks), np.uint64(0)
        for s in range(TILE):
            row = np.uint64(min(first + s, len(common) - 1))
            tile[s], sure[s] = common[row, 0], forced[row]
            for j in range(np.uint64(1), np.uint64(len(basis))):
                tile[j * np.uint64(TILE) + np.uint64(s)] = systematic(basis, j, common, row)
            if first + s >= len(common):
                clocks[s], sure[s] = np.inf, -1
            hit_rows[hits], hit_issuers[hits] = s, sure[s]
            hits += np.uint64(sure[s] >= 0)
        for b in range(len(starts) - 1):
            start, names = np.uint64(starts[b, 0]), starts[b + 1, 0] - starts[b, 0]
            place = names, starts[b, 1], starts[b + 1, 1], starts[b, 2]
            _probits(tile, columns, terms, place, probits, peaks)
            count = _advance(names, peaks, clocks, queue)
            count = _locate_candidates(count, peaks, clocks, fresh, spent, queue, slots, times)
            for candidate in range(count):
                times[candidate] -= look_up(
                    hazard, probits[slots[candidate] * np.uint64(TILE) + queue[candidate]]
                )
            for candidate in range(count):
                s, issuer = queue[candidate], members[start + slots[candidate]]
                hit = (times[candidate] < 0) & (issuer != sure[s])
                hit_rows[hits], hit_issuers[hits] = s, issuer
                hits += np.uint64(hit)
            spent += count
            if spent > _SPENT:
                drawn, spent = _exponentials(key, drawn, np.int64(spent), fresh), np.uint64(0)
        needed = used + len(hit_rows[:hits])
        if needed > len(rows):
            rows, issuers = grown(rows, used, needed), grown(issuers, used, needed)
        _sort_out(hit_rows[:hits], hit_issuers, first, places, rows[used:], issuers[used:])
        used = needed
    return rows[:used], issuers[:used]


class Buckets(NamedTuple):
    """Row b of `starts` says where bucket b begins in `members`, in `columns` and in `terms`.

    A member's probit is a constant plus a sum over its bucket's columns of `common @ basis.T`.
    `terms` takes four members at a time: their constants, then their coefficients on each column.
    """

    members: NDArray[np.uint32]
    basis: NDArray[np.float64]
    columns: NDArray[np.int64]
    terms: NDArray[np.float32]
    starts: NDArray[np.int64]


def make_buckets(model: MertonModel, slopes: NDArray) -> Buckets:
    """Halve the issuers again and again, and keep the splits that save time on trial scenarios."""
    slopes = np.clip(slopes, -_CERTAIN, _CERTAIN)
    rng, dof = np.random.default_rng(0), model.dof
    trial = rng.standard_normal((_TRIAL_SCENARIOS, slopes.shape[1]))
    trial[:, 0] = 1 if dof is None else np.sqrt(rng.chisquare(dof, len(trial)) / dof)
    chances = ndtr(np.einsum("ik,sk->is", slopes, trial).astype(np.float32))
    basis, coefficients = _sparse_form(model, slopes)
    # The Student-t copula's far thresholds must not drown the loadings.
    points = np.column_stack([3.5 * np.arcsinh(slopes[:, 0] / 3), slopes[:, 1:]])
    points[:, 0] = np.clip(points[:, 0], -10, 10)
    possible = np.flatnonzero(model.pds > 0)
    buckets = [
        bucket
        for family in _families(coefficients[:, 1:] != 0, possible)
        for bucket in _split(points, chances, family)[0]
    ]
    constants = np.zeros(len(slopes))
    if dof is None:
        constants, coefficients[:, 0] = slopes[:, 0], 0
    layouts = [(issuers, *_terms(coefficients[issuers], constants[issuers])) for issuers in buckets]
    members, columns, terms = (
        np.concatenate([[], *(layout[at] for layout in layouts)]).astype(kind)
        for at, kind in enumerate((np.uint32, np.int64, np.float32))
    )
    sizes = [(0, 0, 0), *(tuple(map(len, layout)) for layout in layouts)]
    return Buckets(members, basis, columns, terms, np.cumsum(sizes, axis=0))


def _sparse_form(model: MertonModel, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """A basis, and slopes on it: the correlated factors if issuers load on fewer of those."""
    basis, coefficients = np.eye(slopes.shape[1]), slopes.copy()
    if model.factor_model is not None:
        table = model.factor_model.loadings
        correlated = table.loc[
            resolve_names(model.names.tolist(), table.index.tolist(), "issuer")
        ].to_numpy(float)
        correlated = -correlated / model.noise_scale[:, None]
        if np.count_nonzero(correlated) < np.count_nonzero(slopes[:, 1:]):
            root = np.linalg.lstsq(correlated, slopes[:, 1:])[0]
            exact = np.abs(correlated @ root - slopes[:, 1:]).max() < 1e-9
            # Large terms that cancel would be beyond single precision.
            if exact and (np.abs(correlated) @ np.linalg.norm(root, axis=1)).max() < 100:
                basis[1:, 1:], coefficients[:, 1:] = root, correlated
    return basis, coefficients


def _families(loaded: NDArray, issuers: NDArray) -> list[NDArray]:
    """Issuers that load on the same factors, with all the small such groups as one."""
    patterns = [row.tobytes() for row in np.packbits(loaded[issuers], axis=1)]
    _, family, sizes = np.unique(patterns, return_inverse=True, return_counts=True)
    family = np.where(sizes[family] < 16, -1, family)
    return [issuers[family == label] for label in np.unique(family)]


def _split(points: NDArray, chances: NDArray, members: NDArray) -> tuple[list[NDArray], float]:
    """Buckets for these issuers, and the cost of their candidates and themselves."""
    pds = chances[members]
    waste = (len(members) * pds.max(axis=0) - pds.sum(axis=0)).mean()
    if len(members) < 8 or (waste < 3 * _BUCKET_COST and len(members) <= MOST_MEMBERS):
        return [members], _BUCKET_COST + waste
    (left, left_cost), (right, right_cost) = (
        _split(points, chances, half) for half in _halves(points, members)
    )
    if left_cost + right_cost < _BUCKET_COST + waste or len(members) > MOST_MEMBERS:
        return left + right, left_cost + right_cost
    return [members], _BUCKET_COST + waste


def _halves(points: NDArray, members: NDArray) -> list[NDArray]:
    """Cut across the widest direction, at a multiple of four members."""
    centred = points[members] - points[members].mean(axis=0)
    along = centred @ centred[(centred**2).sum(axis=1).argmax()]
    for _ in range(3):
        along = centred @ (np.sign(along) @ centred)
    cut = np.clip((along < 0).sum(), len(members) // 4, 3 * len(members) // 4)
    order = members[np.argsort(along, kind="stable")]
    return np.split(order, [max(cut // 4 * 4, 4)])


def _terms(coefficients: NDArray, constants: NDArray) -> tuple[NDArray, NDArray]:
    """One bucket's columns and terms. Its first members are repeated to fill the last four."""
    columns = np.flatnonzero(coefficients.any(axis=0))
    table = np.column_stack([constants, coefficients[:, columns]])
    padded = table[np.arange(len(table) + -len(table) % 4) % len(table)]
    return columns, padded.reshape(-1, 4, table.shape[1]).swapaxes(1, 2).ravel()
