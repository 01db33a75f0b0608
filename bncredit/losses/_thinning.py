"""Drawing a block's defaults with one random number for each near miss, not for each issuer.

An issuer defaults if an exponential falls below its hazard, -log(1 - conditional PD). In each
scenario one exponential clock runs through all the issuers, and through each bucket of them at a
bound on that bucket's highest hazard. Where it rings, the time it spent on that issuer is the
issuer's exponential, and is compared with the issuer's own hazard. Probits are in single
precision, which moves a conditional PD by about a millionth of itself.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncredit._jit import kernel
from bncredit.losses._buckets import MOST_MEMBERS
from bncredit.losses._cells import EDGE, FAST, grown, look_up, systematic, uniform
from bncredit.losses._simd import (
    load,
    lowest_bit,
    maximum,
    multiply_add,
    negative_bits,
    repeat,
    store,
)

TILE = 256  # scenarios at a time, so that their factors and probits stay in the fastest cache
_LANES = 16
_SPENT = 256  # exponentials used before they are replaced


@kernel(forceinline=True)
def _term(terms: NDArray, at: int) -> Any:
    return repeat(terms[np.uint64(at)], _LANES)


@kernel(forceinline=True)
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


@kernel(fastmath=FAST, forceinline=True)
def hazard_bound(probit: Any) -> Any:
    """At least -log(1 - Phi(probit)), and within 9% of it from -7 to 1, in SIMD-friendly steps."""
    t, single = min(probit, np.float32(EDGE)), np.float32
    power = (single(0.003099812) * t + single(0.05734937)) * t + single(-0.3112161)
    power = min((power * t + single(1.639174)) * t + single(-0.5), single(5.5))
    # Read as a float, this integer is 2^power interpolated linearly between whole powers.
    return np.int32((power + single(127)) * single(2**23)).view(np.float32)


@kernel(fastmath=FAST, forceinline=True)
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


@kernel(fastmath=FAST)
def _exponentials(key: Any, drawn: Any, count: Any, out: NDArray) -> Any:
    """Put the next `count` exponentials of a stream in `out`, and return the new `drawn`."""
    for at in range(np.uint64(count)):
        out[at] = minus_log(uniform(key, np.uint64(drawn) + at))
    return drawn + count


@kernel(fastmath=FAST, forceinline=True)
def _advance(names: int, peaks: NDArray, clocks: NDArray, queue: NDArray) -> Any:
    """Turn `peaks` into bounds, run the clocks through a bucket, and queue those that ring."""
    for s in range(np.uint64(TILE)):
        peaks[s] = hazard_bound(peaks[s])
        clocks[s] -= names * np.float64(peaks[s])
    rings = np.uint64(0)
    for first in range(0, TILE, 64):
        bits = negative_bits(load(clocks, first, 64))
        while bits:
            queue[rings] = first + lowest_bit(bits)
            rings += np.uint64(1)
            bits &= bits - 1
    return rings


@kernel(fastmath=FAST, forceinline=True)
def _ring(
    rings: Any,
    bounds: NDArray,
    clocks: NDArray,
    fresh: NDArray,
    spent: Any,
    queue: NDArray,
    slots: NDArray,
    times: NDArray,
) -> Any:
    """Find where each queued clock rang, and restart it there: it runs from the last member down.

    A ring gives a scenario in `queue`, a member in `slots`, and the time spent on that member.
    Packing has a loop of its own, so that no store's address waits for a division.
    """
    done = np.uint64(0)
    while done < rings:
        first, done = done, rings
        for ring in range(first, done):
            s = queue[ring]
            bound = np.float64(bounds[s])
            slot = np.trunc(clocks[s] / bound * (1e-15 - 1))
            slots[ring], times[ring] = np.int32(slot), (slot + 1) * bound + clocks[s]
            clocks[s] = fresh[spent + ring] - slot * bound
        for ring in range(first, done):
            s = queue[ring]
            again = clocks[s] < 0
            queue[rings] = s
            rings += np.uint64(again)
    return rings


@kernel(forceinline=True)
def _aligned(size: int) -> NDArray:
    """Single-precision space that starts on a cache line, so that no vector straddles two."""
    space = np.empty(size + 16, np.float32)
    return space[-(space.ctypes.data // np.uint64(4)) & np.uint64(15) :]


@kernel()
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
    rows, issuers, used = np.empty(room, np.uint32), np.empty(room, np.uint32), 0
    most, whole = MOST_MEMBERS * TILE + 1, (len(members) + 1) * TILE + 1
    tile, probits, peaks = _aligned(len(basis) * TILE), _aligned(most), _aligned(TILE)
    queue, slots = np.empty(most, np.uint32), np.empty(most, np.uint32)
    times, fresh, clocks = np.empty(most), np.empty(most + _SPENT), np.empty(TILE)
    where, who = np.empty(whole, np.uint32), np.empty(whole, np.uint32)
    places, sure = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
    drawn, spent = _exponentials(key, np.int64(0), len(fresh), fresh), np.uint64(0)
    for first in range(0, len(common), TILE):
        drawn, found = _exponentials(key, drawn, len(clocks), clocks), np.uint64(0)
        for s in range(TILE):
            row = np.uint64(min(first + s, len(common) - 1))
            tile[s], sure[s] = common[row, 0], forced[row]
            for j in range(np.uint64(1), np.uint64(len(basis))):
                tile[j * np.uint64(TILE) + np.uint64(s)] = systematic(basis, j, common, row)
            if first + s >= len(common):
                clocks[s], sure[s] = np.inf, -1
            where[found], who[found] = s, sure[s]
            found += np.uint64(sure[s] >= 0)
        for b in range(len(starts) - 1):
            start, names = np.uint64(starts[b, 0]), starts[b + 1, 0] - starts[b, 0]
            place = names, starts[b, 1], starts[b + 1, 1], starts[b, 2]
            _probits(tile, columns, terms, place, probits, peaks)
            rings = _advance(names, peaks, clocks, queue)
            rings = _ring(rings, peaks, clocks, fresh, spent, queue, slots, times)
            for ring in range(rings):
                times[ring] -= look_up(hazard, probits[slots[ring] * np.uint64(TILE) + queue[ring]])
            for ring in range(rings):
                s, issuer = queue[ring], members[start + slots[ring]]
                hit = (times[ring] < 0) & (issuer != sure[s])
                where[found], who[found] = s, issuer
                found += np.uint64(hit)
            spent += rings
            if spent > _SPENT:
                drawn, spent = _exponentials(key, drawn, np.int64(spent), fresh), np.uint64(0)
        needed = used + len(where[:found])
        if needed > len(rows):
            rows, issuers = grown(rows, used, needed), grown(issuers, used, needed)
        _sort_out(where[:found], who, first, places, rows[used:], issuers[used:])
        used = needed
    return rows[:used], issuers[:used]
