"""Drawing a block's defaults with one random number for each near miss, not for each issuer.

An issuer defaults if an exponential falls below its hazard, -log(1 - conditional PD). In each
scenario one exponential clock runs through all the issuers, and through each bucket of them at
that bucket's highest hazard. Where it rings, the time it spent on that issuer is the
issuer's exponential, and is compared with the issuer's own hazard. The highest hazard is found in
single precision and rounded up; the comparison is in double precision.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncredit._jit import kernel
from bncredit.losses._buckets import MOST_MEMBERS
from bncredit.losses._cells import EDGE, FAST, grown, look_up, systematic

TILE = 512  # scenarios at a time, so that their factors stay in the fastest cache


@kernel(fastmath=FAST, forceinline=True)
def _add_four(total: Any, terms: tuple, x: tuple) -> Any:
    return total + terms[0] * x[0] + terms[1] * x[1] + terms[2] * x[2] + terms[3] * x[3]


@kernel(forceinline=True)
def _four(array: NDArray, at: Any) -> tuple:
    one = np.uint64(1)
    at = np.uint64(at)
    return array[at], array[at + one], array[at + one + one], array[at + one + one + one]


@kernel(fastmath=FAST)
def _peaks(
    tile: NDArray, steps: NDArray, terms: NDArray, first: int, stop: int, work: NDArray
) -> None:
    """work[:TILE] = a bucket's highest probit in each scenario. See `Buckets` for the steps."""
    t1, t2, t3, t4 = np.uint64(TILE), np.uint64(2 * TILE), np.uint64(3 * TILE), np.uint64(4 * TILE)
    for s in range(t1):
        work[s] = -EDGE
    for step in range(first, stop):
        c0, c1, c2, c3 = _four(steps, 5 * step)
        c0, c1, c2, c3 = c0 * t1, c1 * t1, c2 * t1, c3 * t1
        a, b = _four(terms, 20 * step), _four(terms, 20 * step + 4)
        c, d = _four(terms, 20 * step + 8), _four(terms, 20 * step + 12)
        start, kind = _four(terms, 20 * step + 16), steps[5 * step + 4]
        if kind == 3:
            for s in range(t1):
                x = tile[c0 + s], tile[c1 + s], tile[c2 + s], tile[c3 + s]
                left = max(_add_four(start[0], a, x), _add_four(start[1], b, x))
                right = max(_add_four(start[2], c, x), _add_four(start[3], d, x))
                work[s] = max(work[s], max(left, right))
        elif kind == 2:
            for s in range(t1):
                x = tile[c0 + s], tile[c1 + s], tile[c2 + s], tile[c3 + s]
                left = max(_add_four(work[t1 + s], a, x), _add_four(work[t2 + s], b, x))
                right = max(_add_four(work[t3 + s], c, x), _add_four(work[t4 + s], d, x))
                work[s] = max(work[s], max(left, right))
        elif kind == 1:
            for s in range(t1):
                x = tile[c0 + s], tile[c1 + s], tile[c2 + s], tile[c3 + s]
                work[t1 + s], work[t2 + s] = _add_four(start[0], a, x), _add_four(start[1], b, x)
                work[t3 + s], work[t4 + s] = _add_four(start[2], c, x), _add_four(start[3], d, x)
        else:
            for s in range(t1):
                x = tile[c0 + s], tile[c1 + s], tile[c2 + s], tile[c3 + s]
                work[t1 + s] = _add_four(work[t1 + s], a, x)
                work[t2 + s] = _add_four(work[t2 + s], b, x)
                work[t3 + s] = _add_four(work[t3 + s], c, x)
                work[t4 + s] = _add_four(work[t4 + s], d, x)


@kernel(fastmath=FAST, forceinline=True)
def hazard_bound(probit: Any) -> Any:
    """At least -log(1 - Phi(probit)), and within 9% of it from -7 to 1, in SIMD-friendly steps."""
    t, single = min(probit, np.float32(EDGE)), np.float32
    power = (single(0.003099812) * t + single(0.05734937)) * t + single(-0.3112161)
    power = min((power * t + single(1.639174)) * t + single(-0.5), single(5.5))
    # Read as a float, this integer is 2^power interpolated linearly between whole powers.
    return np.int32((power + single(127)) * single(2**23)).view(np.float32)


@kernel(fastmath=FAST)
def _ring(
    rng: np.random.Generator,
    peaks: NDArray,
    names: int,
    clocks: NDArray,
    queue: NDArray,
    slots: NDArray,
    times: NDArray,
) -> Any:
    """Run every scenario's clock through a bucket, from its last member to its first.

    A ring gives a scenario in `queue`, a member in `slots`, and the time spent on that member.
    """
    for s in range(np.uint64(len(clocks))):
        peaks[s] = hazard_bound(peaks[s])
        clocks[s] -= names * np.float64(peaks[s])
    ring = rings = np.uint64(0)
    for s in range(np.uint64(len(clocks))):
        queue[rings] = s
        rings += np.uint64(clocks[s] < 0)
    while ring < rings:
        s = queue[ring]
        bound = np.float64(peaks[s])
        slot = np.int64(clocks[s] / bound * (1e-15 - 1))
        slots[ring], times[ring] = slot, (slot + 1) * bound + clocks[s]
        clocks[s] = rng.standard_exponential() - slot * bound
        queue[rings] = s
        rings += np.uint64(clocks[s] < 0)
        ring += np.uint64(1)
    return np.int64(rings)


@kernel(fastmath=FAST)
def _thin(
    common: NDArray,
    slopes: NDArray,
    members: NDArray,
    queue: NDArray,
    slots: NDArray,
    times: NDArray,
    probits: NDArray,
    hazard: NDArray,
    found: NDArray,
    counts: NDArray,
) -> None:
    """Append the rings that are defaults to their scenarios' columns of `found`.

    Three short loops overlap their iterations better than one long one.
    """
    for ring in range(np.uint64(len(queue))):
        s, i = queue[ring], slots[ring]
        probits[ring] = slopes[i, 0] * common[s, 0] + systematic(slopes, i, common, s)
    for ring in range(np.uint64(len(queue))):
        times[ring] -= look_up(hazard, probits[ring])
    for ring in range(np.uint64(len(queue))):
        s = queue[ring]
        found[counts[s], s] = members[slots[ring]]
        counts[s] += times[ring] < 0


@kernel()
def draw_defaults(
    rng: np.random.Generator,
    common: NDArray,
    forced: NDArray,
    members: NDArray,
    slopes: NDArray,
    starts: NDArray,
    basis: NDArray,
    steps: NDArray,
    terms: NDArray,
    step_starts: NDArray,
    hazard: NDArray,
    room: int,
) -> tuple[NDArray, NDArray]:
    """Each scenario's defaults, and `forced[s]` among them unless it is -1."""
    rows, issuers, used = np.empty(room, np.uint32), np.empty(room, np.uint32), 0
    tile, work = np.empty(len(basis) * TILE, np.float32), np.empty(5 * TILE, np.float32)
    found, counts = np.empty((len(members) + 1, TILE), np.uint32), np.empty(TILE, np.uint32)
    most = MOST_MEMBERS * TILE + 1
    queue, slots = np.empty(most, np.uint32), np.empty(most, np.uint32)
    times, probits, clocks = np.empty(most), np.empty(most), np.empty(TILE)
    for first in range(0, len(common), TILE):
        size = min(TILE, len(common) - first)
        own, running = common[first:], clocks[:size]
        for s in range(TILE):
            row = np.uint32(min(s, size - 1))
            counts[s], clocks[s], tile[s] = 0, rng.standard_exponential(), own[row, 0]
            for j in range(1, len(basis)):
                tile[j * TILE + s] = systematic(basis, np.uint32(j), own, row)
        for bucket in range(len(starts) - 1):
            start, names = starts[bucket], starts[bucket + 1] - starts[bucket]
            _peaks(tile, steps, terms, step_starts[bucket], step_starts[bucket + 1], work)
            rung = queue[: _ring(rng, work, names, running, queue, slots, times)]
            part, who = slopes[start:], members[start:]
            _thin(own, part, who, rung, slots, times, probits, hazard, found, counts)
        needed = used + size
        for s in range(size):
            needed += counts[s]
        if needed > len(rows):
            rows, issuers = grown(rows, used, needed), grown(issuers, used, needed)
        for s in range(size):
            extra = forced[first + s]
            for at in range(np.uint64(counts[s])):
                rows[np.uint64(used)], issuers[np.uint64(used)] = first + s, found[at, s]
                extra = -1 if found[at, s] == extra else extra
                used += 1
            rows[used], issuers[used] = first + s, extra
            used += extra >= 0
    return rows[:used], issuers[:used]
