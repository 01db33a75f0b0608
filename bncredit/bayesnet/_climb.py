"""Kernels for whole searches: resample, climb, restart, and take the equivalence class."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit.bayesnet._counting import Counter, Rows, pack_rows
from bncredit.bayesnet._equivalence import mark_reversible
from bncredit.bayesnet._kernels import inner_kernel, lean_kernel, random_unit
from bncredit.bayesnet._moves import (
    ADD,
    DELETE,
    NO_MOVE,
    REVERSE,
    Graph,
    Rules,
    best_move,
    can_reverse,
    find_ancestors,
    fingerprint_change,
    is_above,
    make_move,
    rescore,
)
from bncredit.bayesnet._resample import draw_order, draw_rows
from bncredit.bayesnet._scores import Score

# A replicate's random numbers start here for perturbations, clear of those for resampling.
_PERTURBATIONS = 2**50
_TRIES_PER_MOVE = 20


class Searches(NamedTuple):
    """The inputs and results of some searches."""

    seeds: NDArray[np.int64]
    block: int  # rows in a resampled block; 0 takes the data as it is
    drawn: NDArray[np.int64]
    repeats: NDArray[np.int64]
    arcs: NDArray[np.int8]  # (search, child, parent): 0, COMPELLED or REVERSIBLE
    scores: NDArray[np.float64]  # (search, node)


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


@inner_kernel
def _load(
    graph: Graph, counter: Counter, score: Score, rules: Rules, arcs: NDArray, new_data: bool
) -> None:
    for child in range(len(arcs)):
        stale = new_data
        for parent in range(len(arcs)):
            stale |= graph.arcs[child, parent] != arcs[child, parent]
            graph.arcs[child, parent] = arcs[child, parent]
        if stale:
            rescore(graph, counter, score, rules, child, child)
    find_ancestors(graph)


@inner_kernel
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


@inner_kernel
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
