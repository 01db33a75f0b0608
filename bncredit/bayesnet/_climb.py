"""Kernels for hill-climbing and tabu search, on a graph that keeps the gain of every move.

Matrices are indexed [child, parent]. A move is (kind, parent, child).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import inner_kernel, kernel, lean_kernel, random_bits, random_unit
from bncredit.bayesnet._data import MOST_TABLE_CELLS
from bncredit.bayesnet._equivalence import mark_reversible
from bncredit.bayesnet._resample import draw_order, draw_rows
from bncredit.bayesnet._scores import (
    Counter,
    Rows,
    Score,
    pack_rows,
    score_family,
)

# A replicate's random numbers start here for perturbations, clear of those for resampling.
_PERTURBATIONS = 2**50
_TRIES_PER_MOVE = 20
NO_MOVE, ADD, DELETE, REVERSE = -1, 0, 1, 2
FREE, FORBIDDEN, REQUIRED = range(3)
# Added to a gain in place of a branch, which the processor could not predict.
_UNLESS_BARRED = np.array([0.0, -np.inf])
# Numba compiles a kernel's callees again for each level of calls, so this spares a level.
_part_of_caller = kernel(inline="always")


class Rules(NamedTuple):
    """What a search may do."""

    start: NDArray[np.int8]
    limits: NDArray[np.int8]  # FREE, FORBIDDEN or REQUIRED
    max_parents: int
    tabu: int
    restarts: int
    perturb: int
    tolerance: float


class Graph(NamedTuple):
    """One thread's graph under search."""

    arcs: NDArray[np.int8]
    parents: NDArray[np.int64]  # each node's parents, then itself
    degree: NDArray[np.int64]
    above: NDArray[np.int64]  # bits of each node's ancestors and itself
    scores: NDArray[np.float64]
    gains: NDArray[np.float64]  # of adding the arc or, if it is there, deleting it; -inf if barred
    singles: NDArray[np.float64]  # the score with that parent alone; last, with none or NaN
    bounds: NDArray[np.float64]  # no addition to this child gains more
    rank: NDArray[np.int64]  # the column order, which breaks ties
    recent: NDArray[np.int64]  # fingerprints of the graphs that are tabu
    family: NDArray[np.int64]


class Searches(NamedTuple):
    """The inputs and results of some searches."""

    seeds: NDArray[np.int64]
    block: int  # rows in a resampled block; 0 takes the data as it is
    drawn: NDArray[np.int64]
    repeats: NDArray[np.int64]
    arcs: NDArray[np.int8]  # (search, child, parent): 0, COMPELLED or REVERSIBLE
    scores: NDArray[np.float64]  # (search, node)


def make_graph(nodes: int, tabu: int) -> Graph:
    """The working arrays for a graph of so many nodes."""
    return Graph(
        arcs=np.zeros((nodes, nodes), dtype=np.int8),
        parents=np.empty((nodes, nodes), dtype=np.int64),
        degree=np.zeros(nodes, dtype=np.int64),
        above=np.zeros((nodes, nodes // 64 + 1), dtype=np.int64),
        scores=np.zeros(nodes),
        gains=np.empty((nodes, nodes)),
        singles=np.empty((nodes, nodes + 1)),
        bounds=np.empty(nodes),
        rank=np.arange(nodes, dtype=np.int64),
        recent=np.zeros(tabu, dtype=np.int64),
        family=np.empty(nodes, dtype=np.int64),
    )


@lean_kernel
def run_searches(
    rows: Rows, score: Score, rules: Rules, counter: Counter, graph: Graph, searches: Searches
) -> None:
    """Run one search for each seed, filling `searches.arcs` and `searches.scores`."""
    for search in range(len(searches.seeds)):
        seed, arcs, scores = searches.seeds[search], searches.arcs[search], searches.scores[search]
        for row in range(rows.total):
            searches.repeats[row] = searches.block == 0
        if searches.block > 0:
            draw_rows(seed, searches.block, searches.drawn)
            draw_order(seed, graph.rank)
            for row in range(rows.total):
                searches.repeats[np.uint64(searches.drawn[row])] += 1
        pack_rows(rows, searches.repeats, counter)

        best = -np.inf
        for attempt in range(rules.restarts + 1):
            _load(graph, counter, score, rules, arcs if attempt else rules.start, attempt == 0)
            if attempt:
                _perturb(graph, counter, score, rules, seed, attempt)
            best = _climb(graph, counter, score, rules, best, arcs, scores)
        mark_reversible(arcs, graph.family, graph.degree)


@_part_of_caller
def _load(
    graph: Graph, counter: Counter, score: Score, rules: Rules, arcs: NDArray, new_data: bool
) -> None:
    for child in range(len(arcs)):
        stale = new_data
        if new_data:
            graph.singles[child, len(arcs)] = np.nan
        for parent in range(len(arcs)):
            stale |= graph.arcs[child, parent] != arcs[child, parent]
            graph.arcs[child, parent] = arcs[child, parent]
        if stale:
            rescore(graph, counter, score, rules, child, child)
    find_ancestors(graph)


@_part_of_caller
def _climb(
    graph: Graph,
    counter: Counter,
    score: Score,
    rules: Rules,
    best: float,
    arcs: NDArray,
    scores: NDArray,
) -> float:
    """Climb from the graph, and copy out any peak that scores above `best`. Returns the best.

    Without a tabu list the first peak ends it. With one, `rules.tabu` moves in a row that
    find nothing higher do.
    """
    tolerance = rules.tolerance
    fingerprint = int(np.int64(0))  # not a literal, for which Numba would compile the callee again
    for i in range(rules.tabu):
        graph.recent[i] = fingerprint
    highest, idle, steps = -np.inf, 0, 0
    while True:
        total = 0.0
        for node in range(len(scores)):
            total += graph.scores[node]
        idle = 0 if total > highest + tolerance else idle + 1
        highest = max(highest, total)
        kind, parent, child, gain = best_move(graph, tolerance, fingerprint)
        last = kind == NO_MOVE or (rules.tabu > 0 and idle >= rules.tabu)
        if (last or gain <= tolerance) and total > best + tolerance:
            best = total
            for node in range(len(scores)):
                scores[node] = graph.scores[node]
                for other in range(len(scores)):
                    arcs[node, other] = graph.arcs[node, other]
        if last:
            return best
        if rules.tabu > 0:
            graph.recent[steps % rules.tabu] = fingerprint
            fingerprint ^= fingerprint_change(kind, parent, child)
        steps += 1
        make_move(graph, counter, score, rules, kind, parent, child)


@_part_of_caller
def _perturb(
    graph: Graph, counter: Counter, score: Score, rules: Rules, seed: int, attempt: int
) -> None:
    """Make `rules.perturb` random legal moves, or fewer if legal ones are hard to find."""
    nodes, tries, made = len(graph.degree), rules.perturb * _TRIES_PER_MOVE, 0
    for turn in range(attempt * tries, (attempt + 1) * tries):
        position = _PERTURBATIONS + 3 * turn
        kind = int(random_unit(seed, position) * 3)
        child = int(random_unit(seed, position + 1) * nodes)
        degree = graph.degree[child]
        parent = int(random_unit(seed, position + 2) * (nodes if kind == ADD else degree))
        if kind == ADD:
            legal = graph.arcs[child, parent] == 0 and not is_above(graph.above, child, parent)
        else:
            parent = graph.parents[child, parent]
            legal = kind == DELETE and degree > 0
            if kind == REVERSE and graph.gains[parent, child] > -np.inf:
                legal = can_reverse(graph.parents[child], degree, graph.above, parent)
        if legal and graph.gains[child, parent] > -np.inf:
            make_move(graph, counter, score, rules, kind, parent, child)
            made += 1
            if made == rules.perturb:
                return


@inner_kernel
def rescore(
    graph: Graph, counter: Counter, score: Score, rules: Rules, child: int, added: int
) -> None:
    """Bring one node's parent list, score and gains up to date with `graph.arcs`.

    If the only change is one more parent, `added` names it, and the score without it is known.
    Otherwise `added` is any node that is not a parent.
    """
    nodes, first, values = len(graph.degree), counter.first, counter.values
    family, gains, limits = graph.parents[child], graph.gains[child], rules.limits[child]
    degree = int(np.int64(0))  # not a literal, for which Numba would compile the callee again
    for node in range(nodes):
        family[degree] = node
        degree += graph.arcs[child, node]
    family[degree] = child
    graph.degree[child] = degree
    cells = 1.0
    for member in range(degree + 1):
        cells *= first[family[member] + 1] - first[family[member]]

    room = degree < rules.max_parents
    score_family(counter, score, family, degree + 1, 0 if room else nodes)
    before, current = graph.scores[child], values[nodes]
    graph.scores[child] = current
    for node in range(nodes):
        fits = cells * (first[node + 1] - first[node]) <= MOST_TABLE_CELLS
        gains[node] = values[node] - current if room and fits and limits[node] == FREE else -np.inf
    graph.bounds[child] = np.inf
    if degree == 0 and room:
        for node in range(nodes + 1):
            graph.singles[child, node] = values[node]
    known = degree <= 2 and not np.isnan(graph.singles[child, nodes])
    for gone in range(degree):
        gains[family[gone]] = -np.inf
        if family[gone] == added:
            gains[added] = before - current
        elif known and limits[family[gone]] != REQUIRED:
            left = family[1 - gone] if degree == 2 else nodes
            gains[family[gone]] = graph.singles[child, left] - current
        elif limits[family[gone]] != REQUIRED:
            for member in range(degree):
                graph.family[member] = family[member + (member >= gone)]
            score_family(counter, score, graph.family, degree, nodes)
            gains[family[gone]] = values[nodes] - current


@inner_kernel
def is_above(above: NDArray, node: int, other: int) -> bool:
    """Whether `node` is `other` or one of its ancestors."""
    return (above[np.uint64(other), np.uint64(node >> 6)] >> (node & 63)) & 1 != 0


@inner_kernel
def find_ancestors(graph: Graph) -> None:
    """Work out `graph.above` afresh. That may allow additions, so the bounds are lifted."""
    above = graph.above
    for node in range(len(above)):
        graph.bounds[node] = np.inf
        for word in range(above.shape[1]):
            above[node, word] = 0
        above[node, node >> 6] = np.int64(1) << (node & 63)
    changed = True
    while changed:
        changed = False
        for node in range(len(above)):
            for member in range(graph.degree[node]):
                parent = graph.parents[node, member]
                for word in range(above.shape[1]):
                    changed |= above[parent, word] & ~above[node, word] != 0
                    above[node, word] |= above[parent, word]


@inner_kernel
def can_reverse(parents: NDArray, degree: int, above: NDArray, parent: int) -> bool:
    """Whether the arc from `parent` is its only path to the child that has these parents."""
    paths = 0
    for member in range(degree):
        paths += is_above(above, parent, parents[member])
    return paths == 1


@inner_kernel
def fingerprint_change(kind: int, parent: int, child: int) -> int:
    """What a move does, by exclusive or, to the fingerprint of a graph."""
    change = random_bits(parent << 32, child)
    if kind == REVERSE:
        change ^= random_bits(child << 32, parent)
    return int(np.int64(change))


@inner_kernel
def _is_tabu(recent: NDArray, fingerprint: int) -> bool:
    tabu = False
    for i in range(len(recent)):
        tabu |= recent[i] == fingerprint
    return tabu


@inner_kernel
def best_move(graph: Graph, tolerance: float, fingerprint: int) -> tuple[int, int, int, float]:
    """The legal move that gains most, and its gain. With a tabu list, it may be a loss.

    Gains within `tolerance` tie. Ties go to additions, then deletions, then reversals, and
    among those to the earliest parent and then the earliest child in column order.
    """
    nodes, gains, above, rank = len(graph.degree), graph.gains, graph.above, graph.rank
    bounds, tabu = graph.bounds, len(graph.recent) > 0
    floor = -1e300 if tabu else tolerance
    best, best_order, move = -np.inf, 0, (NO_MOVE, 0, 0)
    # The child with the highest bound goes first, so that the floor rises early.
    likely = 0
    for child in range(nodes):
        likely = child if bounds[child] > bounds[likely] else likely
    for turn in range(nodes):
        child = turn + likely - (nodes if turn + likely >= nodes else 0)
        degree, parents = graph.degree[child], graph.parents[child]
        # Its options are to delete or reverse each arc into it, then to add each other one.
        options = 2 * degree
        if bounds[child] > floor:
            options += nodes
            bounds[child] = -np.inf
        for option in range(options):
            if option < 2 * degree:
                kind, parent = DELETE + (option & 1), parents[option >> 1]
                back = gains[np.uint64(parent), np.uint64(child)]
                gain = gains[np.uint64(child), np.uint64(parent)] + (back if option & 1 else 0.0)
            else:
                kind, parent = ADD, option - 2 * degree
                at = np.uint64(child), np.uint64(parent)
                barred = is_above(above, child, parent) | (graph.arcs[at] != 0)
                gain = gains[at] + _UNLESS_BARRED[np.uint8(barred)]
                bounds[child] = max(bounds[child], gain)
            if gain <= floor:
                continue
            order = (kind * nodes + rank[parent]) * nodes + rank[child]
            if gain <= best + tolerance and order > best_order:
                continue
            if kind == REVERSE and not can_reverse(parents, degree, above, parent):
                continue
            if tabu and _is_tabu(
                graph.recent, fingerprint ^ fingerprint_change(kind, parent, child)
            ):
                continue
            best, best_order, move = gain, order, (kind, parent, child)
            floor = max(floor, best - tolerance)
    return move[0], move[1], move[2], best


@_part_of_caller
def make_move(
    graph: Graph, counter: Counter, score: Score, rules: Rules, kind: int, parent: int, child: int
) -> None:
    """Change the graph and rescore the one or two families that the move touches."""
    graph.arcs[child, parent] = kind == ADD
    rescore(graph, counter, score, rules, child, parent)
    if kind == REVERSE:
        graph.arcs[parent, child] = 1
        rescore(graph, counter, score, rules, parent, child)
    if kind != ADD:
        find_ancestors(graph)
        return
    above = graph.above
    for node in range(len(above)):
        below = -np.int64(is_above(above, child, node))
        for word in range(above.shape[1]):
            above[node, word] |= above[parent, word] & below
