"""Exact search: the graph with the highest score of all.

First each node's parent sets are scored, and those that a subset beats are dropped. Then dynamic
programming finds the best order: `best[S]` is the highest score of the nodes S with all their
parents in S. Sets of nodes are the bits of an integer.

Most sets are never reached. The nodes are cut in two halves, and each half is solved as if the
other were wholly available as parents. That bounds what the nodes outside S can add, and S is
passed over if it cannot reach a target, which is lowered until some graph does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import counted
from bncredit._core.kernels import inner_kernel, lean_kernel
from bncredit._core.tasks import chunks
from bncredit.bayesnet._climb import FREE, REQUIRED, Rules
from bncredit.bayesnet._data import MOST_TABLE_CELLS
from bncredit.bayesnet._scores import (
    Counter,
    Rows,
    Score,
    pack_rows,
    score_family,
)
from bncredit.errors import InputError

MOST_NODES = 27
MOST_PARENT_SETS = 20_000_000
_BYTES_FOR_A_PARENT_SET = 32
# So much in one call of a kernel, which Ctrl-C waits for.
_FAMILIES_AT_ONCE, _SETS_AT_ONCE = 2000, 2**18
# The targets, as shares of the way from the bound down to the graph of the required arcs alone.
_TARGETS = 1.3 ** np.arange(-18.0, 1)


def check_size(arity: NDArray[np.int64], rows: int, penalty: float, rules: Rules) -> None:
    """Refuse a search that is too large. `penalty` is the score's, for one free parameter."""
    if len(arity) > MOST_NODES:
        raise InputError(
            f"exact search takes at most {MOST_NODES} nodes; got {len(arity):,}, which would need "
            f"{_memory(8 * 2 ** len(arity))} of memory. Choose fewer, or search tabu with restarts"
        )
    sets = 0
    for child, limits in enumerate(rules.limits):
        states, required = int(arity[child]), arity[limits == REQUIRED].tolist()
        free, least = np.sort(arity[limits == FREE]), math.prod(required)
        configurations = least * np.cumprod(free, dtype=float)
        # No parents can gain more than the child's greatest entropy.
        could_pay = penalty * (states - 1) * (configurations - least) < rows * math.log(states)
        fits = (could_pay | (penalty == 0)) & (configurations * states <= MOST_TABLE_CELLS)
        most = min(int(fits.sum()), rules.max_parents - len(required))
        sets += sum(math.comb(len(free), size) for size in range(most + 1))
    if sets > MOST_PARENT_SETS:
        raise InputError(
            f"exact search scores at most {MOST_PARENT_SETS:,} sets of parents; "
            f"{counted(len(arity), 'node')} have {sets:,}, which could need "
            f"{_memory(_BYTES_FOR_A_PARENT_SET * sets)} of memory. Set a smaller max_parents"
        )


def best_graph(rows: Rows, score: Score, rules: Rules, counter: Counter) -> NDArray[np.int8]:
    """The arcs at [child, parent]. Among equal graphs, later columns come last in the order."""
    nodes, arity = len(rules.limits), np.diff(rows.first)[:-1]
    _pack(rows, np.ones(rows.total, dtype=np.int64), counter)
    extend = partial(_extensions, counter, score)
    lists = [_parent_sets(child, arity, rules, score.penalty, extend) for child in range(nodes)]
    choices = _choices(lists)
    bound = choices.ahead[:, 0].sum()
    spread = bound - sum(scores[-1] for _, scores in lists)
    best = np.full(2**nodes, -np.inf)
    best[0] = 0
    for target in bound - spread * _TARGETS - 1e-9 * (1 + abs(bound) + spread):
        for part in chunks(len(best), _SETS_AT_ONCE):
            _advance(choices, best, part.start, part.stop, target)
        if best[-1] > -np.inf:
            break

    arcs, left = np.zeros((nodes, nodes), dtype=np.int8), len(best) - 1
    while left:
        options = {}
        for node in (node for node in range(nodes) if left >> node & 1):
            (sets, scores), before = lists[node], left ^ 1 << node
            if (fits := sets & ~before == 0).any():
                options[node] = best[before] + scores[fits.argmax()], sets[fits.argmax()]
        top = max(total for total, _ in options.values())
        last = max(node for node, (total, _) in options.items() if total >= top - rules.tolerance)
        arcs[last], left = options[last][1] >> np.arange(nodes) & 1, left ^ 1 << last
    return arcs


def _memory(size: int) -> str:
    if size >= 10**21:
        return f"over 1e{int(math.log10(size)) - 9} GB"
    return f"{size / 1e9:,.1f} GB"


def _parent_sets(
    child: int,
    arity: NDArray[np.int64],
    rules: Rules,
    penalty: float,
    extend: Callable[[int, int, NDArray], NDArray],
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The child's parent sets that beat all their subsets, and their scores, best first."""
    required, free = (np.flatnonzero(rules.limits[child] == kind) for kind in (REQUIRED, FREE))
    base, cost = int((1 << required).sum()), penalty * (arity[child] - 1)
    # Of one size, in ascending order and without the required: the sets that may yet be extended.
    sets, configurations = np.zeros(1, dtype=np.int64), arity[required].prod(dtype=float)[None]
    values = extend(child, base, sets)
    best = values[:, -1]
    kept = [(sets, best)]
    for size in range(1, min(rules.max_parents - len(required), len(free)) + 1):
        if size > 1:
            values = extend(child, base, sets)
        extra, old = np.nonzero((1 << free)[:, None] > sets)
        extra = free[extra]
        larger, scores = sets[old] | 1 << extra, values[old, extra]
        configurations = configurations[old] * arity[extra]
        below, rest = best[old], sets[old]
        for _ in range(size - 1):
            member = rest & -rest
            at = np.searchsorted(sets, larger ^ member).clip(max=len(sets) - 1)
            # A subset that is not there was not worth extending.
            below = np.maximum(below, np.where(sets[at] == larger ^ member, best[at], np.inf))
            rest = rest ^ member
        below[configurations * arity[child] > MOST_TABLE_CELLS] = np.inf
        better = scores > below + rules.tolerance
        kept.append((larger[better], scores[better]))
        best = np.maximum(below, scores)
        # A log-likelihood is at most 0, so a superset scores at most minus its penalty.
        ceiling = -cost * configurations * arity[free].min() if penalty else np.inf
        alive = best < ceiling
        sets, configurations, best = larger[alive], configurations[alive], best[alive]
        if not len(sets):
            break
    sets, scores = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(-scores, kind="stable")
    return sets[order] | base, scores[order]


def _extensions(counter: Counter, score: Score, child: int, base: int, sets: NDArray) -> NDArray:
    """Set x node: the score with that node added, if it is later than all of the set. Last, the
    set's own. The parents in `base` are in every set."""
    values = np.empty((len(sets), len(counter.values)))
    family = np.empty(len(counter.values), dtype=np.int64)
    for part in chunks(len(sets), _FAMILIES_AT_ONCE):
        span = slice(part.start, part.stop)
        _score_sets(counter, score, child, base, sets[span], family, values[span])
    return values


class _Choices(NamedTuple):
    """Every node's parent sets in one list, each node's best first and ending with one of -inf."""

    sets: NDArray[np.int64]
    scores: NDArray[np.float64]
    split: int  # the nodes in the lower half
    first: NDArray[np.int64]  # (half, its nodes placed, node): the first set that they allow
    ahead: NDArray[np.float64]  # (half, its nodes placed): the most that its others can add


def _choices(lists: list[tuple[NDArray, NDArray]]) -> _Choices:
    nodes, split = len(lists), (len(lists) + 1) // 2
    sets = np.concatenate([np.append(column, 0) for column, _ in lists])
    scores = np.concatenate([np.append(column, -np.inf) for _, column in lists])
    lengths = np.array([len(column) + 1 for column, _ in lists])
    owner, places = np.repeat(np.arange(nodes), lengths), np.arange(len(sets))
    real = scores > -np.inf
    first = np.tile(lengths.cumsum() - 1, (2, 2**split, 1))
    for half, members in enumerate((sets & 2**split - 1, sets >> split)):
        np.minimum.at(first[half], (members[real], owner[real]), places[real])
    for bit in range(split):
        pairs = first.reshape(2, -1, 2, 2**bit * nodes)
        np.minimum(pairs[:, :, 0], pairs[:, :, 1], out=pairs[:, :, 1])
    choices = _Choices(sets, scores, split, first, np.zeros((2, 2**split)))
    _look_ahead(choices)
    return choices


@lean_kernel
def _pack(rows: Rows, repeats: NDArray, counter: Counter) -> None:
    pack_rows(rows, repeats, counter)


@lean_kernel
def _score_sets(
    counter: Counter,
    score: Score,
    child: int,
    base: int,
    sets: NDArray,
    family: NDArray,
    values: NDArray,
) -> None:
    for i in range(len(sets)):
        size = low = int(np.int64(0))  # not a literal, which would compile the callee again
        for node in range(len(family) - 1):
            family[size] = node
            size += (sets[i] | base) >> node & 1
            low = node + 1 if sets[i] >> node & 1 else low
        family[size] = child
        score_family(counter, score, family, size + 1, low)
        for node in range(low, len(family)):
            values[i, node] = counter.values[node]


@lean_kernel
def _look_ahead(choices: _Choices) -> None:
    for half in range(2):
        start = half * choices.split
        size = choices.first.shape[2] - start if half else choices.split
        for placed in range((1 << size) - 2, -1, -1):
            most = -np.inf
            for bit in range(size):
                if not placed >> bit & 1:
                    family_score = choices.scores[choices.first[half, placed, start + bit]]
                    most = max(most, family_score + choices.ahead[half, placed | 1 << bit])
            choices.ahead[half, placed] = most


@inner_kernel
def _halves(choices: _Choices, placed: int) -> tuple[int, int]:
    return placed & (1 << choices.split) - 1, placed >> choices.split


@lean_kernel
def _advance(choices: _Choices, best: NDArray, start: int, stop: int, target: float) -> None:
    """Put each other node after each of these sets, wherever that can still reach the target."""
    sets, scores, first, ahead = choices.sets, choices.scores, choices.first, choices.ahead
    for placed in range(start, stop):
        so_far = best[placed]
        if so_far == -np.inf:
            continue
        lower, upper = _halves(choices, placed)
        for node in range(first.shape[2]):
            if placed >> node & 1:
                continue
            after = placed | 1 << node
            one, other = _halves(choices, after)
            needed = target - so_far - ahead[0, one] - ahead[1, other]
            at = max(first[0, lower, node], first[1, upper, node])
            while scores[at] >= needed and sets[at] & ~placed:
                at += 1
            if scores[at] >= needed:
                best[after] = max(best[after], so_far + scores[at])
