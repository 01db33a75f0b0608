"""The search for direct links between issuers: dependence that a market forecast leaves over."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._jit import kernel
from bncredit._parallel import chunks, map_tasks
from bncredit._seeds import stream
from bncredit.bayesnet import resample_rows
from bncredit.contagion._regimes import MISSING


class LinkSearch:
    """A greedy search for the arcs that raise the log-likelihood by more than `penalty` each.

    `forecasts` are what the market alone expects of each issuer on each day of `codes`.
    """

    def __init__(self, codes: NDArray, forecasts: NDArray, penalty: float) -> None:
        self.codes, self.forecasts, self.penalty = codes, forecasts, penalty
        known = (codes != MISSING).astype(np.float32)
        self._overlap = np.maximum(known.T @ known, 1)

    def parents(self, days: NDArray | None = None) -> NDArray:
        """Issuer x 2: positions, or -1. `days` counts how often each row is used.

        The first parents are the best forest. Each issuer then takes the second parent that gains
        most beyond its first, if that pays and closes no cycle.
        """
        codes, days = self.codes, np.ones(len(self.codes)) if days is None else days.astype(float)
        gains = _gains(codes, self.forecasts, days)
        # Per shared day, or an issuer with a short history would lose its links to its neighbours.
        parents = _forest(((gains + gains.T) / 2 - self.penalty) / self._overlap)
        if (parents >= 0).any():
            shifted = _given_parent(codes, self.forecasts, days, parents)
            _add_second(_gains(codes, shifted, days), self.penalty, parents)
        return parents

    def shares(self, replicates: int, block: int, root: int) -> NDArray:
        """From x to: the share of block-bootstrap replicates in which the search finds that arc."""
        tasks = chunks(replicates, max(replicates // 40, 25))
        counts = map_tasks(partial(self._count, block, root), tasks, "Bootstrapping links")
        return sum(counts, np.zeros(1)) / replicates

    def _count(self, block: int, root: int, numbers: range) -> NDArray:
        days, issuers = self.codes.shape
        found = np.zeros((issuers + 1, issuers))
        for number in numbers:
            rows = resample_rows(days, stream(root, number), block)
            found[self.parents(np.bincount(rows, minlength=days)).T, np.arange(issuers)] += 1
        return found[:-1]


@kernel()
def _gains(codes: NDArray, forecasts: NDArray, days: NDArray) -> NDArray:
    """Parent x child: what shifts of the child's log-odds by the parent's code would gain.

    This is the score test's estimate. It is 0 for a parent that makes the child calmer, which is
    how a forecast that leans too much on the other issuers shows.
    """
    issuers = codes.shape[1]
    terms, sums = np.empty(4 * issuers), np.zeros((issuers + 1, 4, 4 * issuers))
    for day in range(len(codes)):
        if days[day] == 0:
            continue
        for step in range(2):
            for j in range(issuers):
                code, p = codes[day, j], forecasts[day, step, j]
                n = days[day] * ((code >= step) & (code != MISSING))
                terms[2 * step * issuers + j] = n * ((code > step) - p)
                terms[(2 * step + 1) * issuers + j] = n * p * (1 - p)
        # Most days are calm, so those are found from the total, which has the last row.
        for i in range(issuers + 1):
            if i == issuers or codes[day, i]:
                row = sums[i, codes[day, i] if i < issuers else 0]
                for k in range(len(terms)):
                    row[k] += terms[k]
    gains = np.zeros((issuers, issuers))
    for i in range(issuers):
        for j in range(issuers):
            gain, sign = 0.0, 0.0
            for step in range(2):
                # Whether an issuer moves within the lag is nearly the same on neighbouring days,
                # so that step, the first, holds about half the evidence that it seems to.
                gain /= 2
                at, to = 2 * step * issuers + j, (2 * step + 1) * issuers + j
                g, h = (
                    sums[issuers, 0, at] - sums[i, MISSING, at],
                    sums[issuers, 0, to] - sums[i, MISSING, to],
                )
                mean = g / (h + 1)
                gain -= g * mean
                for code in (1, 2):
                    gain += sums[i, code, at] ** 2 / (sums[i, code, to] + 1)
                    g, h = g - sums[i, code, at], h - sums[i, code, to]
                    if code > step:
                        sign += sums[i, code, at] - mean * sums[i, code, to]
                gain += g * g / (h + 1)
            if sign > 0 and i != j:
                gains[i, j] = gain / 2
    return gains


@kernel()
def _given_parent(codes: NDArray, forecasts: NDArray, days: NDArray, parents: NDArray) -> NDArray:
    """The forecasts, shifted by the fitted effect of each issuer's first parent."""
    shifted, issuers = forecasts.copy(), codes.shape[1]
    effect, sums = np.ones((issuers, 2, 4)), np.empty((issuers, 2, 4, 2))
    for _ in range(3):
        sums[:] = 0
        for day in range(len(codes)):
            for j in range(issuers if days[day] else 0):
                code, above = codes[day, j], codes[day, parents[j, 0]]
                if parents[j, 0] < 0 or max(code, above) == MISSING:
                    continue
                for step in range(2 if code else 1):
                    p, ratio = forecasts[day, step, j], effect[j, step, above]
                    p = shifted[day, step, j] = p * ratio / (1 + p * (ratio - 1))
                    sums[j, step, above, 0] += days[day] * ((code > step) - p)
                    sums[j, step, above, 1] += days[day] * p * (1 - p)
        for j, step, above in np.ndindex(effect.shape):
            slope, weight = sums[j, step, above, 0], sums[j, step, above, 1]
            effect[j, step, above] *= np.exp(min(max(slope / (weight + 1), -2), 2))
    return shifted


@kernel()
def _forest(gains: NDArray) -> NDArray:
    """Prim's algorithm. Each tree grows, and points, away from its best-linked issuer."""
    issuers = len(gains)
    parents, done = np.full((issuers, 2), -1), np.zeros(issuers, np.bool_)
    best, links = np.zeros(issuers), np.zeros(issuers)
    for i in range(issuers):
        for j in range(issuers):
            links[i] += max(gains[i, j], 0)
    for _ in range(issuers):
        i = -1
        for j in range(issuers):
            if not done[j] and (i < 0 or (best[j], links[j]) > (best[i], links[i])):
                i = j
        done[i] = True
        for j in range(issuers):
            if not done[j] and gains[i, j] > best[j]:
                best[j], parents[j, 0] = gains[i, j], i
    return parents


@kernel()
def _add_second(gains: NDArray, penalty: float, parents: NDArray) -> None:
    """Add the best remaining arc that leaves the graph acyclic, until none pays."""
    issuers = len(gains)
    seen, stack = np.empty(issuers, np.bool_), np.empty(issuers, np.int64)
    while True:
        best, parent, child = penalty, -1, -1
        for i in range(issuers):
            for j in range(issuers):
                if gains[i, j] > best and parents[j, 0] != i and parents[j, 1] < 0:
                    best, parent, child = gains[i, j], i, j
        if parent < 0:
            return
        gains[parent, child], seen[:], stack[0], size = 0, False, parent, 1
        while size:
            size -= 1
            for above in parents[stack[size]]:
                if above >= 0 and not seen[above]:
                    seen[above], stack[size], size = True, above, size + 1
        if not seen[child]:
            parents[child, 1 if parents[child, 0] >= 0 else 0] = parent
