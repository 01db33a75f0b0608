"""Estimates by logic sampling and likelihood weighting."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from bncredit._core.kernels import kernel, lean_kernel, random_unit
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.vectors import LANES, count_lanes
from bncredit.bayesnet._model import Estimates, Masks, Model, possible_given

_NODE_DRAWS_PER_TASK = 2**21
# Draws made together, few enough for their working arrays to stay in the fastest cache.
_BATCH = 1024


def unseen_share(model: Model, evidence: Masks, log_total: float) -> float:
    """The most that one more draw could take from weighted draws whose sum has this logarithm."""
    possible = possible_given(model, evidence)
    # Findings that hang on the same open parents are at their likeliest together or not at all.
    groups: dict[tuple[int, ...], NDArray] = {}
    for node, mask in evidence.items():
        parents = sorted(model.parents[node])
        weights = (model.tables[node] @ mask).transpose(np.argsort(model.parents[node]))
        weights = weights[np.ix_(*(possible[parent] for parent in parents))].ravel()
        key = tuple(parent for parent in parents if possible[parent].sum() > 1)
        with np.errstate(divide="ignore"):
            groups[key] = groups.get(key, 0) + np.log(weights)
    return float(expit(sum(logs.max() for logs in groups.values()) - log_total))


def logic_marginals(model: Model, allowed: NDArray[np.bool_], draws: int, seed: int) -> Estimates:
    """Draw without evidence once, and for each set keep the draws that meet it."""
    real = model.open_sets(1)[0]  # one node with many states must not widen all the others
    count = partial(_logic_task, make_sampler(model, {}), seed, allowed[:, real])
    counts = np.zeros(allowed.shape)
    parts = map_tasks(count, _tasks(model, draws), "Sampling")
    counts[:, real] = sum(part.astype(float) for part in parts)
    accepted = counts[:, 0].sum(axis=1)
    divisor = np.maximum(accepted, 1)[:, None, None]
    with np.errstate(divide="ignore"):
        log_evidence = np.log(accepted / draws)
    return Estimates(counts / divisor, counts / divisor**2, log_evidence, 1 / (accepted + 1))


def weighted_marginals(
    model: Model, evidence: Masks, draws: int, seed: int, event: Masks | None = None
) -> Estimates:
    """Likelihood weighting for one set. With `event`, the one node is how many of it occur."""
    return _tally(model, evidence, {}, event, draws, seed)


def logic_counts(model: Model, evidence: Masks, draws: int, seed: int, event: Masks) -> Estimates:
    """Logic sampling of how many of the event's nodes are in their states."""
    return _tally(model, {}, evidence, event, draws, seed)


def weighted_draws(
    model: Model, evidence: Masks, draws: int, seed: int
) -> tuple[NDArray[np.int16], NDArray]:
    """Codes of shape (nodes, draws) that keep to the evidence, and their log weights."""
    codes, log_weights = np.empty((len(model.tables), draws), dtype=np.int16), np.empty(draws)
    tasks = _tasks(model, draws)
    parts = map_tasks(partial(draw, make_sampler(model, evidence), seed), tasks, "Sampling")
    for part, task in zip(parts, tasks, strict=True):
        codes[:, task.start : task.stop], log_weights[task.start : task.stop] = part
    return codes, log_weights


def _tasks(model: Model, draws: int) -> list[range]:
    return chunks(draws, max(_NODE_DRAWS_PER_TASK // len(model.tables) // 1024, 8) * 1024)


def _logic_task(sampler: Sampler, seed: int, allowed: NDArray[np.bool_], draws: range) -> NDArray:
    return count_accepted(draw(sampler, seed, draws)[0], sampler.arity, allowed)


def _tally(
    model: Model, weigh: Masks, accept: Masks, event: Masks | None, draws: int, seed: int
) -> Estimates:
    task = partial(_tally_task, make_sampler(model, weigh), seed, accept, event)
    parts = list(map_tasks(task, _tasks(model, draws), "Sampling"))
    top = max(scale for _, scale in parts)
    if top == -np.inf:
        empty = parts[0][0][None, :, :, 0]
        return Estimates(empty, empty, np.array([top]), np.ones(1))
    powers = np.array([1, 2])
    sums = np.sum([part * np.exp((scale - top) * powers) for part, scale in parts], axis=0)[None]
    total = sums[0, 0, :, 0].sum()
    log_evidence = np.log([total / draws]) + top
    unseen = np.array([unseen_share(model, weigh, np.log(total) + top)])
    return Estimates(sums[..., 0] / total, sums[..., 1] / total**2, log_evidence, unseen)


def _tally_task(
    sampler: Sampler, seed: int, accept: Masks, event: Masks | None, draws: range
) -> tuple[NDArray, float]:
    """Sums of weights and of their squares, relative to the largest weight, and its log."""
    codes, log_weights = draw(sampler, seed, draws)
    for node, mask in accept.items():
        log_weights[~mask[codes[node]]] = -np.inf
    states = int(sampler.arity.max())
    if event is not None:
        counts = np.zeros((1, len(draws)), dtype=np.int16)
        for node, mask in event.items():
            counts += mask[codes[node]]
        codes, states = counts, len(event) + 1
    sums, top = np.zeros((len(codes), states, 2)), float(log_weights.max())
    if top > -np.inf:
        add_weights(codes, np.exp(log_weights - top), sums)
    return sums, top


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
            drawn, stride = codes[node, low:], sampler.arity[node]
            position, offset = (node << 40) + start + low, sampler.first_cell[step]
            for i in range(size):
                uniform[i] = random_unit(seed, position + i)
                cells[i] = offset
                drawn[i] = 0
            for link in range(sampler.first_parent[step + 1], sampler.first_parent[step], -1):
                parent = sampler.parents[link - 1]
                theirs = codes[parent, low:]
                for i in range(size):
                    cells[i] += np.uint64(theirs[i] * stride)
                stride *= sampler.arity[parent]
            for state in range(sampler.arity[node] - 1):
                table = sampler.cumulative[state:]
                for i in range(size):
                    drawn[i] += uniform[i] >= table[cells[i]]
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
