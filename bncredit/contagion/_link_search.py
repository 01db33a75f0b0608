"""The regime network's search for direct links, beyond what the market explains.

The kernels take the children WIDTH at a time, in tiles. Their sums are in single precision, which
halves the time, and is ample for choosing among links.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import lean_kernel
from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.vectors import aligned, load, repeat, store
from bncredit.bayesnet import resample_rows
from bncredit.contagion._codes import LATER, MISSING, TODAY
from bncredit.contagion._mixtures import WIDTH, Cells, Mixtures

_TERMS = 4 * WIDTH  # a tile's score and information, for each of the two steps
_QUOTES_PER_TASK = 5_000_000


class LinkSearch:
    """A greedy search for the arcs that raise the log-likelihood by more than `penalty` each.

    The gain of i -> j is estimated by Rao's score test, with no fit of its own. Let p be the chance
    of j's step given the other issuers that day, under the `market` alone. Over the days on which
    i has code c, let g(c) be the sum of outcome - p, and h(c) that of p (1 - p). A step's gain is

        (sum over c of g(c)^2 / (h(c) + 1) - (sum of g)^2 / (sum of h + 1)) / 2

    `market` is one mixture without links, fitted on these `codes`, `cells` and `weights`.
    """

    def __init__(
        self, codes: NDArray, cells: Cells, weights: NDArray, market: Mixtures, penalty: float
    ) -> None:
        self.codes, self.cells, self.weights, self.penalty = codes, cells, weights, penalty
        issuers, days = codes.shape
        tiles, states = -(-issuers // WIDTH), market.bounds[-1]
        tables = np.ones((tiles * WIDTH, 4, states), np.float32)
        tables[:issuers] = market.tables.reshape(issuers, 4, -1)[..., :states]
        tables = tables.reshape(tiles, WIDTH, 4, states).transpose(0, 3, 2, 1).copy()
        self._outcomes = aligned((tiles, days, 3, WIDTH), np.float32)
        self._chances = aligned((tiles, days, 2, WIDTH), np.float32)
        self._outcomes[-1] = 0
        _forecast(codes, tables, 1 / tables, market.membership, self._outcomes, self._chances)
        quoted = (codes != MISSING).astype(np.float32) if codes.max() == MISSING else None
        self._shared = np.ones((issuers, issuers), np.float32)
        if quoted is not None:
            np.maximum(quoted * weights.astype(np.float32) @ quoted.T, 1, out=self._shared)

    def parents(self, weights: NDArray | None = None) -> NDArray:
        """Issuer x 2: positions, or -1. `weights` count how often each day is used.

        The first parents are the best forest. Each issuer then takes the second parent that gains
        most beyond its first, if that pays and closes no cycle.
        """
        weights = self.weights if weights is None else weights
        codes, (tiles, days), issuers = self.codes, self._chances.shape[:2], len(self.codes)
        gains, terms = np.empty((issuers, tiles * WIDTH), np.float32), _scratch(days)
        lists = np.empty(codes.size + 4 * issuers + 2, np.uint32)
        parents, work = np.full((issuers, 2), -1), np.zeros((3, issuers))
        _gains(self.cells, weights, self._outcomes, self._chances, lists, terms, gains)
        if _forest(codes, weights, gains, self._shared, self.penalty, parents, work):
            shifted = aligned(self._chances.shape, np.float32)
            _shift(codes, weights, parents, self._outcomes, self._chances, terms, shifted)
            _gains(self.cells, weights, self._outcomes, shifted, lists, terms, gains)
            _add_second(gains, self.penalty, parents, np.full((3, issuers), -1))
        return parents

    def shares(self, replicates: int, block: int, root: int) -> NDArray:
        """From x to: the share of block-bootstrap replicates in which the search finds that arc."""
        issuers = len(self.codes)
        tasks = chunks(replicates, min(max(_QUOTES_PER_TASK // self.codes.size, 1), 50))
        counts = np.zeros((issuers + 1, issuers))  # the last row takes the missing parents
        for part in map_tasks(partial(self._replicates, block, root), tasks, "Bootstrapping links"):
            np.add.at(counts, (part, np.arange(issuers)[:, None]), 1)
        return counts[:-1] / replicates

    def _replicates(self, block: int, root: int, numbers: range) -> NDArray:
        days = len(self.weights)
        samples = (resample_rows(days, stream(root, number), block) for number in numbers)
        return np.array([self.parents(np.bincount(rows, minlength=days) * 1.0) for rows in samples])


def _scratch(days: int) -> NDArray:
    """A row of terms for each day, and four more for sums."""
    return aligned((days + 4, _TERMS), np.float32)


@lean_kernel
def _forecast(
    codes: NDArray,
    tables: NDArray,
    inverses: NDArray,
    membership: NDArray,
    outcomes: NDArray,
    chances: NDArray,
) -> None:
    """Fill `outcomes` with whether an issuer is quoted, moves, and moves today, and `chances` with
    its two steps' given the other issuers. `tables` is tile x state x code x issuer."""
    days, states = len(membership), tables.shape[1]
    for tile in range(len(tables)):
        for lane in range(min(WIDTH, len(codes) - tile * WIDTH)):
            history = codes[tile * WIDTH + lane]
            for day in range(days):
                outcomes[tile, day, 0, lane] = history[day] != MISSING
                outcomes[tile, day, 1, lane] = (history[day] == LATER) | (history[day] == TODAY)
                outcomes[tile, day, 2, lane] = history[day] == TODAY
        for day in range(days):
            at = (tile * days + day) * WIDTH
            moves = load(outcomes, 3 * at + WIDTH, WIDTH)
            now = load(outcomes, 3 * at + 2 * WIDTH, WIDTH)
            calm = later = today = 0 * now
            for k in range(states):
                row = (tile * states + k) * 4 * WIDTH
                # Dividing by an issuer's own term takes it out of the day's posterior.
                share = (1 - moves) * load(inverses, row, WIDTH)
                share = share + (moves - now) * load(inverses, row + WIDTH, WIDTH)
                share = share + now * load(inverses, row + 2 * WIDTH, WIDTH)
                share = share * (membership[day, k] + 1e-25)
                calm = calm + share * load(tables, row, WIDTH)
                later = later + share * load(tables, row + WIDTH, WIDTH)
                today = today + share * load(tables, row + 2 * WIDTH, WIDTH)
            store(chances, 2 * at, (later + today) / (calm + later + today))
            store(chances, 2 * at + WIDTH, today / (later + today))


@lean_kernel
def _gains(
    cells: Cells,
    weights: NDArray,
    outcomes: NDArray,
    chances: NDArray,
    lists: NDArray,
    terms: NDArray,
    gains: NDArray,
) -> None:
    """Fill `gains`, parent x child. It is 0 for a parent that makes the child calmer, which is how
    a forecast that leans too much on the other issuers shows."""
    issuers, days = len(gains), len(weights)
    # Each parent's days in use, by code. Most are calm, so those are found from the total.
    ends, used, size = lists[: 4 * issuers], lists[4 * issuers :], 0
    for row in range(4 * issuers):
        for i in range(cells.starts[row], cells.starts[row + 1] if row & 3 else cells.starts[row]):
            day = cells.days[np.uint32(i)]
            used[np.uint32(size)] = day * _TERMS
            size += weights[day] > 0
        ends[row] = size
    sums, zero = days * _TERMS, repeat(np.float32(0), _TERMS)
    for tile in range(len(outcomes)):
        for step in range(2):
            score = information = repeat(np.float32(0), WIDTH)
            for day in range(days):
                if not weights[day]:
                    continue
                at, to = (tile * days + day) * WIDTH, day * _TERMS + 2 * step * WIDTH
                p = load(chances, 2 * at + step * WIDTH, WIDTH)
                expected = weights[day] * load(outcomes, 3 * at + step * WIDTH, WIDTH) * p
                g = weights[day] * load(outcomes, 3 * at + (step + 1) * WIDTH, WIDTH) - expected
                h = expected * (1 - p)
                store(terms, to, g)
                store(terms, to + WIDTH, h)
                score, information = score + g, information + h
            store(terms, sums + 2 * step * WIDTH, score)
            store(terms, sums + (2 * step + 1) * WIDTH, information)
        for parent in range(issuers):
            for code in range(1, 4):
                total = zero
                for i in range(ends[4 * parent + code - 1], ends[4 * parent + code]):
                    total = total + load(terms, used[np.uint32(i)], _TERMS)
                store(terms, sums + code * _TERMS, total)
            gain = sign = repeat(np.float32(0), WIDTH)
            for step in range(2):
                at = sums + 2 * step * WIDTH
                g = load(terms, at, WIDTH) - load(terms, at + MISSING * _TERMS, WIDTH)
                h = load(terms, at + WIDTH, WIDTH)
                h = h - load(terms, at + WIDTH + MISSING * _TERMS, WIDTH)
                mean = g / (h + 1)
                # Whether an issuer moves within the lag is nearly the same on neighbouring days,
                # so that step, the first, holds about half the evidence that it seems to.
                gain = gain * 0.5 - g * mean
                for code in range(LATER, MISSING):
                    score = load(terms, at + code * _TERMS, WIDTH)
                    information = load(terms, at + code * _TERMS + WIDTH, WIDTH)
                    gain = gain + score * score / (information + 1)
                    g, h = g - score, h - information
                    sign = sign + (score - mean * information) if code > step else sign
                gain = gain + g * g / (h + 1)
            store(gains, parent * gains.shape[1] + tile * WIDTH, gain * 0.5)
            store(terms, sums + _TERMS, sign)
            for lane in range(WIDTH):
                child = np.uint32(tile * WIDTH + lane)
                gains[parent, child] *= (terms[days + 1, lane] > 0) & (child != parent)


@lean_kernel
def _shift(
    codes: NDArray,
    weights: NDArray,
    parents: NDArray,
    outcomes: NDArray,
    chances: NDArray,
    terms: NDArray,
    shifted: NDArray,
) -> None:
    """Fill `shifted` with the chances given each issuer's first parent, whose effects on the odds
    are fitted by two Newton steps."""
    days, ratios = len(weights), len(weights) * _TERMS
    zero = repeat(np.float32(0), WIDTH)
    for tile in range(len(outcomes)):
        # For each day, 1 at (the parent's code, the child).
        for day in range(days):
            store(terms, day * _TERMS, repeat(np.float32(0), _TERMS))
        for lane in range(min(WIDTH, len(codes) - tile * WIDTH)):
            parent = parents[tile * WIDTH + lane, 0]
            above = codes[parent]
            for day in range(days if parent >= 0 else 0):
                terms[day, np.uint32(above[day] * WIDTH + lane)] = 1
        for step in range(2):
            store(terms, ratios, repeat(np.float32(1), _TERMS))
            for _ in range(3):
                g0 = g1 = g2 = h0 = h1 = h2 = zero
                for day in range(days):
                    if not weights[day]:
                        continue
                    at, row = (tile * days + day) * WIDTH, day * _TERMS
                    is0, is1 = load(terms, row, WIDTH), load(terms, row + WIDTH, WIDTH)
                    is2 = load(terms, row + 2 * WIDTH, WIDTH)
                    rise = is0 * (load(terms, ratios, WIDTH) - 1)
                    rise = rise + is1 * (load(terms, ratios + WIDTH, WIDTH) - 1)
                    rise = rise + is2 * (load(terms, ratios + 2 * WIDTH, WIDTH) - 1)
                    p = load(chances, 2 * at + step * WIDTH, WIDTH)
                    p = p * (1 + rise) / (1 + p * rise)
                    store(shifted, 2 * at + step * WIDTH, p)
                    expected = weights[day] * load(outcomes, 3 * at + step * WIDTH, WIDTH) * p
                    g = weights[day] * load(outcomes, 3 * at + (step + 1) * WIDTH, WIDTH) - expected
                    h = expected * (1 - p)
                    g0, g1, g2 = g0 + is0 * g, g1 + is1 * g, g2 + is2 * g
                    h0, h1, h2 = h0 + is0 * h, h1 + is1 * h, h2 + is2 * h
                store(terms, ratios + _TERMS, g0 / (h0 + 1))
                store(terms, ratios + _TERMS + WIDTH, g1 / (h1 + 1))
                store(terms, ratios + _TERMS + 2 * WIDTH, g2 / (h2 + 1))
                for i in range(MISSING * WIDTH):
                    terms[days, i] *= np.exp(min(max(terms[days + 1, i], -2.0), 2.0))


@lean_kernel
def _forest(
    codes: NDArray,
    weights: NDArray,
    gains: NDArray,
    shared: NDArray,
    penalty: float,
    parents: NDArray,
    work: NDArray,
) -> int:
    """Prim's algorithm for a maximum spanning forest. Returns its number of arcs.

    A pair's worth is per `shared` day, or an issuer with a short history would lose its links to
    its neighbours. Each tree points away from its best-linked issuer. Two that are linked only to
    each other tie, and the arc then starts at the one whose drawups more often come first.
    """
    done, best, links, issuers, arcs = work[0], work[1], work[2], len(gains), 0
    for i in range(issuers):
        for j in range(issuers):
            links[i] += max(((gains[i, j] + gains[j, i]) / 2 - penalty) / shared[i, j], 0.0)
    for _ in range(issuers):
        i = -1
        for j in range(issuers):
            ahead = (best[j] > best[i]) | ((best[j] == best[i]) & (links[j] > links[i]))
            i = j if not done[j] and (i < 0 or ahead) else i
        for j in range(issuers if best[i] == 0 < links[i] else 0):
            if not done[j] and links[j] == links[i] and gains[i, j] + gains[j, i] > 2 * penalty:
                lead = 0.0
                for day in range(len(weights)):
                    one, other = codes[i, day], codes[j, day]
                    lead += weights[day] * ((other == TODAY) & (one == LATER))
                    lead -= weights[day] * ((one == TODAY) & (other == LATER))
                i = j if lead > 0 or (lead == 0 and gains[j, i] > gains[i, j]) else i
                break
        done[i], arcs = 1.0, arcs + (best[i] > 0)
        for j in range(issuers):
            net = ((gains[i, j] + gains[j, i]) / 2 - penalty) / shared[i, j]
            if not done[j] and net > best[j]:
                best[j], parents[j, 0] = net, i
    return arcs


@lean_kernel
def _add_second(gains: NDArray, penalty: float, parents: NDArray, work: NDArray) -> None:
    """Add the best remaining arc that leaves the graph acyclic, until none pays."""
    # Each child's best new parent, or -1 if that has to be worked out again.
    candidate, seen, stack, issuers = work[0], work[1], work[2], len(gains)
    for turn in range(issuers * issuers):
        best, child = penalty, -1
        for j in range(issuers):
            if candidate[j] < 0:
                candidate[j] = j  # which gains nothing
                for i in range(issuers if parents[j, 1] < 0 else 0):
                    if gains[i, j] > gains[candidate[j], j] and i != parents[j, 0]:
                        candidate[j] = i
            if gains[candidate[j], j] > best:
                best, child = gains[candidate[j], j], j
        if child < 0:
            return
        parent, size = candidate[child], 1
        gains[parent, child], candidate[child], stack[0] = 0, -1, parent
        while size:
            size -= 1
            node = stack[size]
            for side in range(2):
                above = parents[node, side]
                if above >= 0 and seen[above] != turn:
                    seen[above], stack[size], size = turn, above, size + 1
        if seen[child] != turn:
            parents[child, 1 if parents[child, 0] >= 0 else 0] = parent
