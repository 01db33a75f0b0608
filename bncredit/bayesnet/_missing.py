"""Tables from rows with missing values, by expectation-maximisation, and draws of those values.

In each row, only the missing nodes are eliminated, so a dense network costs little where few are.
A factor is a node's table with the row's values fixed, or the message of a bucket. Both are a
`base` and `strides` into one array of logarithms, which holds all tables and then the row's
buckets. A second array, laid out alike, collects the expected counts and the buckets' shares.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import inner_kernel, lean_kernel, random_unit
from bncredit._core.tasks import chunks
from bncredit.bayesnet._data import Coded
from bncredit.bayesnet._exact import elimination_order
from bncredit.errors import InputError

MOST_STEPS = 2000
# Of one row's buckets. Only the part that is used takes up memory.
MOST_CELLS = 20_000_000
_WIDEST = 32  # no table within that has so many missing members
_VALUES_AT_ONCE = 200_000  # in one call of the kernel, which Ctrl-C waits for
_UNNEEDED = -2


class Fit(NamedTuple):
    """Where EM ended. `counts` are the expected ones of all tables, end to end."""

    counts: NDArray[np.float64]
    log_likelihood: float
    steps: int
    converged: bool


class Expectation:
    """EM for one graph on some incomplete rows."""

    def __init__(self, data: Coded, parents: Sequence[Sequence[int]]) -> None:
        arity, self.data = data.arity.tolist(), data
        self.parents = tuple(map(tuple, parents))
        # Inside the kernel, a node's number is its place in the order of elimination.
        self.order = np.array(elimination_order(self.parents, tuple(arity)))
        self.place = np.argsort(self.order)
        families = [(node, *reversed(row)) for node, row in enumerate(self.parents)]
        steps = []
        for family in families:
            steps.append([1])
            for member in family:
                steps[-1].append(steps[-1][-1] * arity[member])
        sizes = np.array([row.pop() for row in steps])
        self.ends, self.sizes = sizes.cumsum(), sizes
        self.row_lengths = np.repeat(data.arity, sizes // data.arity)
        nodes, room = len(arity), self.ends[-1] + MOST_CELLS
        self.tables = _Tables(
            arity=data.arity[self.order],
            offsets=self.ends - sizes,
            starts=np.cumsum([0, *map(len, families)]),
            family=self.place[[member for family in families for member in family]],
            steps=np.array([step for row in steps for step in row]),
            cells=int(self.ends[-1]),
        )
        self.work = _Work(
            np.empty(room),
            np.empty(room),
            np.empty(MOST_CELLS, dtype=np.int64),
            *np.empty((2, 2 * nodes, _WIDEST), dtype=np.int64),
            *np.zeros((6, 2 * nodes), dtype=np.int64),
        )

    def counts(self, codes: NDArray[np.int32]) -> NDArray[np.float64]:
        """Each table's counts over the rows that have its whole family."""
        cells = self.tables.steps[:, None] * codes[self.order[self.tables.family]]
        starts = self.tables.starts[:-1]
        whole = np.minimum.reduceat(cells, starts) >= 0
        cells = np.add.reduceat(cells, starts) + self.tables.offsets[:, None]
        return np.bincount(cells[whole], minlength=self.tables.cells).astype(float)

    def fit(self, start: NDArray[np.float64], prior_size: float, tolerance: float) -> Fit:
        """Step from these counts until one gains under `tolerance` of the objective.

        That is the log-likelihood of what was seen and of `prior_size` imaginary rows.
        """
        imaginary = np.repeat(prior_size / self.sizes, self.sizes)
        codes = self._needed()
        # A probability that started at 0 would stay there.
        counts, last = start + (0 if prior_size else np.repeat(1 / self.sizes, self.sizes)), -np.inf
        for step in range(1, MOST_STEPS + 1):
            logs = self._maximise(counts + imaginary)
            likelihood = self._expect(codes, -1)
            counts = self.work.shares[: len(logs)].copy()
            objective = likelihood + (float((imaginary * logs).sum()) if prior_size else 0)
            if objective - last <= tolerance * abs(objective):
                return Fit(counts, likelihood, step, True)
            last = objective
        return Fit(counts, likelihood, MOST_STEPS, False)

    def log_likelihood(self, tables: Sequence[NDArray[np.float64]]) -> float:
        """Of the values seen, under these tables."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.concatenate([table.ravel() for table in tables]))
        self.work.logs[: len(logs)] = logs
        return self._expect(self._needed(), -1)

    def complete(self, seed: int) -> NDArray[np.int32]:
        """The codes, with each row's missing values drawn together from the last tables fitted."""
        codes = self._by_row(self.data.codes)
        self._expect(codes, seed)
        return np.ascontiguousarray(codes.T[self.place])

    def _needed(self) -> NDArray[np.int32]:
        """A missing node with nothing seen below it tells nothing, and would only slow EM down."""
        needed = self.data.codes >= 0
        waiting = np.bincount([p for above in self.parents for p in above], minlength=len(needed))
        ready = np.flatnonzero(waiting == 0).tolist()
        for node in ready:
            for parent in self.parents[node]:
                needed[parent] |= needed[node]
                waiting[parent] -= 1
                if not waiting[parent]:
                    ready.append(parent)
        return self._by_row(np.where(needed, self.data.codes, _UNNEEDED))

    def _by_row(self, codes: NDArray) -> NDArray[np.int32]:
        codes = np.array(codes[self.order].T, dtype=np.int32, order="C")
        codes[:, self.tables.arity == 1] = 0
        return codes

    def _maximise(self, counts: NDArray[np.float64]) -> NDArray[np.float64]:
        lengths = self.row_lengths
        totals = np.repeat(np.add.reduceat(counts, lengths.cumsum() - lengths), lengths)
        shares = np.divide(counts, totals, out=np.repeat(1 / lengths, lengths), where=totals > 0)
        with np.errstate(divide="ignore"):
            return np.log(shares, out=self.work.logs[: len(counts)])

    def _expect(self, codes: NDArray[np.int32], seed: int) -> float:
        self.work.shares[: self.tables.cells] = 0
        total = 0.0
        for part in chunks(len(codes), max(1, _VALUES_AT_ONCE // codes.shape[1])):
            total += _pass_rows(self.tables, self.work, codes, part.start, part.stop, seed)
            if math.isnan(total):
                raise InputError(
                    "the missing values of one row are so many and so closely linked that summing "
                    f"them out would need over {MOST_CELLS:,} numbers. Use a graph with fewer "
                    "parents, or leave out the emptiest rows or columns"
                )
        return total


class _Tables(NamedTuple):
    arity: NDArray[np.int64]
    offsets: NDArray[np.int64]  # where each table starts
    starts: NDArray[np.int64]  # where its members start in the next two
    family: NDArray[np.int64]  # the node, then its parents
    steps: NDArray[np.int64]  # their strides in the table
    cells: int


class _Work(NamedTuple):
    """Factors are numbered: the tables, then each bucket's message."""

    logs: NDArray[np.float64]
    shares: NDArray[np.float64]
    cell: NDArray[np.int64]  # for each cell of a bucket, the factor's
    members: NDArray[np.int64]  # each factor's missing nodes,
    strides: NDArray[np.int64]
    width: NDArray[np.int64]  # and how many they are
    base: NDArray[np.int64]
    head: NDArray[np.int64]  # each bucket's first factor, or -1
    following: NDArray[np.int64]  # the next factor in the same bucket, or -1
    table: NDArray[np.int64]  # where each bucket's table starts; its message follows it
    step: NDArray[np.int64]  # scratch for each node, left at 0


@lean_kernel
def _pass_rows(
    tables: _Tables, work: _Work, codes: NDArray, start: int, stop: int, seed: int
) -> float:
    """The rows' log-likelihood, or NaN if there is no room. With a seed of -1, add their expected
    counts to `work.shares`. With any other, draw their missing values into `codes`."""
    nodes, logs, shares = len(tables.arity), work.logs, work.shares
    total = 0.0
    for row in range(start, stop):
        seen = codes[row]
        for node in range(nodes):
            work.head[node] = -1
        for factor in range(nodes):
            if seen[tables.family[tables.starts[factor]]] == _UNNEEDED:
                continue
            base, width = tables.offsets[factor], 0
            for k in range(tables.starts[factor], tables.starts[factor + 1]):
                member = tables.family[k]
                work.members[factor, width], work.strides[factor, width] = member, tables.steps[k]
                base += max(seen[member], 0) * tables.steps[k]
                width += seen[member] < 0
            work.base[factor], work.width[factor] = base, width
            total += _hand_on(work, factor)

        used = tables.cells
        for node in range(nodes):
            if work.head[node] >= 0:
                used = _eliminate(tables, work, node, used)
                if used < 0:
                    return np.nan
                total += _hand_on(work, nodes + node)

        for node in range(nodes - 1, -1, -1):
            if work.head[node] < 0:
                continue
            states, table, message = tables.arity[node], work.table[node], nodes + node
            if seed >= 0:
                for k in range(work.width[message]):
                    table += states * work.strides[message, k] * seen[work.members[message, k]]
                left, state = random_unit(seed, row * nodes + node) - logs[table], 0
                while left >= 0 and state < states - 1:
                    state += 1
                    left -= logs[table + state]
                seen[node] = state
                continue
            base = work.base[message]
            for rest in range((base - table) // states):
                for state in range(states):
                    logs[table + rest * states + state] *= shares[base + rest]
            factor = work.head[node]
            while factor >= 0:
                for i in range(_locate(tables, work, factor, node)):
                    shares[work.cell[i]] += logs[table + i]
                factor = work.following[factor]
    return total


@inner_kernel
def _hand_on(work: _Work, factor: int) -> float:
    """Put a factor in its first member's bucket. One without members is certain: its logarithm."""
    if work.width[factor] == 0:
        work.shares[work.base[factor]] += 1
        return float(work.logs[work.base[factor]])
    bucket = work.members[factor, 0]
    for k in range(1, work.width[factor]):
        bucket = min(bucket, work.members[factor, k])
    work.following[factor], work.head[bucket] = work.head[bucket], factor
    return 0.0


@inner_kernel
def _eliminate(tables: _Tables, work: _Work, node: int, used: int) -> int:
    """Make the bucket's message, and leave P(node | the message's members) in its table, as plain
    numbers. Returns the cells now in use, or -1."""
    logs, states, message = work.logs, tables.arity[node], len(tables.arity) + node
    width, size, factor = 0, 1, work.head[node]
    while factor >= 0:
        for k in range(work.width[factor]):
            member = work.members[factor, k]
            new = member != node
            for j in range(width):
                new &= work.members[message, j] != member
            if new and size <= len(work.cell):
                work.members[message, width], work.strides[message, width] = member, size
                width, size = width + 1, size * tables.arity[member]
        factor = work.following[factor]
    base = used + size * states
    if base + size > len(logs):
        return -1
    work.width[message], work.base[message], work.table[node] = width, base, used
    for i in range(used, base):
        logs[i] = 0
    factor = work.head[node]
    while factor >= 0:
        for i in range(_locate(tables, work, factor, node)):
            logs[used + i] += logs[work.cell[i]]
        factor = work.following[factor]
    for rest in range(size):
        at, top, total = used + rest * states, -1e300, 0.0
        for i in range(at, at + states):
            top = max(top, logs[i])
        for i in range(at, at + states):
            logs[i] = math.exp(logs[i] - top)
            total += logs[i]
        for i in range(at, at + states):
            logs[i] /= max(total, 1.0)
        logs[base + rest], work.shares[base + rest] = top + np.log(total), 0
    return int(base + size)


@inner_kernel
def _locate(tables: _Tables, work: _Work, factor: int, node: int) -> int:
    """Fill `work.cell` for a factor in this node's bucket. Returns the bucket's size."""
    message, cell, size = len(tables.arity) + node, work.cell, 1
    for k in range(work.width[factor]):
        work.step[work.members[factor, k]] = work.strides[factor, k]
    cell[0] = work.base[factor]
    for k in range(-1, work.width[message]):
        member = node if k < 0 else work.members[message, k]
        step, larger = work.step[member], size * tables.arity[member]
        for i in range(np.uint64(larger - size)):
            cell[i + np.uint64(size)] = cell[i] + step
        work.step[member], size = 0, larger
    return size
