"""Drawing from a network parents first, and the kernels that tally the draws."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._jit import kernel
from bncredit.bayesnet._kernels import lean_kernel, random_unit
from bncredit.bayesnet._lanes import LANES, count_lanes
from bncredit.bayesnet._model import Masks, Model

# Draws made together, few enough for their working arrays to stay in the fastest cache.
_BATCH = 1024


class Sampler(NamedTuple):
    """A model's tables, flattened in the order of drawing."""

    order: NDArray[np.int64]
    arity: NDArray[np.int64]
    parents: NDArray[np.int64]
    first_parent: NDArray[np.int64]
    cumulative: NDArray[np.float64]  # each row's last entry, always 1, holds its log weight instead
    first_cell: NDArray[np.int64]
    weighted: NDArray[np.bool_]


def make_sampler(model: Model, evidence: Masks) -> Sampler:
    """A sampler that keeps to `evidence` and weights each draw by its likelihood."""
    rows = []
    for node in model.order:
        table = model.tables[node] * evidence[node] if node in evidence else model.tables[node]
        cumulative = table.reshape(-1, table.shape[-1]).cumsum(axis=1)
        mass = cumulative[:, -1].copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            cumulative /= mass[:, None]
            cumulative[:, -1] = np.log(mass)
        rows.append(cumulative.ravel())
    parents = [model.parents[node] for node in model.order]
    return Sampler(
        order=np.array(model.order, dtype=np.int64),
        arity=np.array(model.arity, dtype=np.int64),
        parents=np.array([parent for family in parents for parent in family], dtype=np.int64),
        first_parent=np.cumsum([0, *map(len, parents)], dtype=np.int64),
        cumulative=np.concatenate(rows),
        first_cell=np.cumsum([0, *map(len, rows)], dtype=np.int64),
        weighted=np.array([node in evidence for node in model.order]),
    )


def draw(sampler: Sampler, seed: int, draws: range) -> tuple[NDArray[np.int16], NDArray]:
    """State codes of shape (nodes, draws) and log weights. A draw depends only on its number."""
    codes = np.empty((len(sampler.arity), len(draws)), dtype=np.int16)
    log_weights = np.zeros(len(draws))
    cells, uniform = np.empty(_BATCH, dtype=np.uint64), np.empty(_BATCH)
    _draw(sampler, seed, draws.start, codes, log_weights, cells, uniform)
    return codes, log_weights


@lean_kernel
def _draw(
    sampler: Sampler,
    seed: int,
    start: int,
    codes: NDArray,
    log_weights: NDArray,
    cells: NDArray,
    uniform: NDArray,
) -> None:
    for low in range(0, codes.shape[1], _BATCH):
        size = min(_BATCH, codes.shape[1] - low)
        for step in range(len(sampler.order)):
            node = sampler.order[step]
            own, stride = codes[node, low:], sampler.arity[node]
            position, offset = (node << 40) + start + low, sampler.first_cell[step]
            for i in range(size):
                uniform[i] = random_unit(seed, position + i)
                cells[i] = offset
                own[i] = 0
            for link in range(sampler.first_parent[step + 1], sampler.first_parent[step], -1):
                parent = sampler.parents[link - 1]
                theirs = codes[parent, low:]
                for i in range(size):
                    cells[i] += np.uint64(theirs[i] * stride)
                stride *= sampler.arity[parent]
            for state in range(sampler.arity[node] - 1):
                table = sampler.cumulative[state:]
                for i in range(size):
                    own[i] += uniform[i] >= table[cells[i]]
            if sampler.weighted[step]:
                table, weights = sampler.cumulative[sampler.arity[node] - 1 :], log_weights[low:]
                for i in range(size):
                    weights[i] += table[cells[i]]


@kernel()
def add_weights(codes: NDArray, weights: NDArray, sums: NDArray) -> None:
    """Add each draw's weight and its square to the two entries of `sums[node, state]`."""
    for i in range(len(weights)):
        weight = weights[i]
        for node in range(len(codes)):
            state = np.uint16(codes[node, i])
            sums[node, state, 0] += weight
            sums[node, state, 1] += weight * weight


def count_accepted(
    codes: NDArray[np.int16], arity: NDArray[np.int64], allowed: NDArray[np.bool_]
) -> NDArray[np.uint32]:
    """How many draws meet each set of evidence and have each node in each state.

    `allowed` and the result have a row for each set, and a column for each state of each node.
    """
    sets, columns = allowed.shape
    words, width = -(-codes.shape[1] // 64), -(-columns // LANES) * LANES
    packed, first = np.zeros((width, words * 8), dtype=np.uint8), np.cumsum(arity) - arity
    for state in range(arity.max()):
        nodes = np.flatnonzero(arity > state)
        row = np.packbits(codes[nodes] == state, axis=1)
        packed[first[nodes] + state, : row.shape[1]] = row
    bits = np.ascontiguousarray(packed.view(np.uint64).reshape(-1, LANES, words).transpose(0, 2, 1))
    counts = np.empty((sets, width), dtype=np.uint32)
    scratch = np.empty(words, dtype=np.int64), np.empty(words, dtype=np.uint64)
    _count_accepted(bits, np.ascontiguousarray(~allowed), *scratch, counts)
    return counts[:, :columns]


@lean_kernel
def _count_accepted(
    bits: NDArray, barred: NDArray, words: NDArray, masks: NDArray, counts: NDArray
) -> None:
    for row in range(len(barred)):
        for word in range(len(masks)):
            masks[word] = ~np.uint64(0)
        for column in range(barred.shape[1]):
            if barred[row, column]:
                for word in range(len(masks)):
                    masks[word] &= ~bits[column // LANES, word, column % LANES]
        used = 0
        for word in range(len(masks)):
            words[used], masks[used] = word, masks[word]
            used += masks[word] != 0
        for block in range(len(bits)):
            at = row * counts.shape[1] + block * LANES
            count_lanes(bits, block * len(masks), words, masks, 0, used, counts, at)
