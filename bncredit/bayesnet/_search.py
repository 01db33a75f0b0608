"""Finding and scoring one structure, by our own searches or pgmpy's PC, GES and Chow-Liu."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_count, check_number, list_names, unknown_name
from bncredit._core.seeds import Seed
from bncredit._core.warnings import warn
from bncredit.bayesnet._climb import (
    FORBIDDEN,
    FREE,
    MOST_TABLE_CELLS,
    REQUIRED,
    Rules,
    Searches,
    make_graph,
    run_searches,
)
from bncredit.bayesnet._data import Coded, encode
from bncredit.bayesnet._equivalence import extension_order, mark_reversible
from bncredit.bayesnet._graph import Arcs, Dag, arc_positions, dag_from_positions, dag_in
from bncredit.bayesnet._resample import draw_order, draw_rows, replicate_seeds
from bncredit.bayesnet._scores import (
    ONE_EACH,
    OVER_SEEN,
    SCORES,
    Rows,
    lay_out,
    make_counter,
    make_score,
)
from bncredit.errors import InputError, ReliabilityWarning

CLIMBS = ("hill-climb", "tabu")
SEARCHES = (*CLIMBS, "pc", "ges", "chow-liu")
MOST_NODES = 5000


def learn_structure(
    data: pd.DataFrame,
    *,
    score: str = "bic",
    search: str = "hill-climb",
    start_arcs: Arcs = (),
    required: Arcs = (),
    forbidden: Arcs = (),
    max_parents: int | None = None,
    restarts: int = 0,
    perturb: int = 10,
    tabu: int = 10,
    prior_size: float = 1.0,
    significance: float = 0.05,
    seed: Seed = 0,
) -> Dag:
    """Search once for a graph that fits the data.

    Parameters
    ----------
    data
        One categorical column for each node. Its categories are the node's states, seen or not.
        Rows with a missing value are left out with a warning.
    score
        bic, bds, bdeu, k2, aic or log-likelihood. pc and chow-liu use none.
    search
        hill-climb or tabu, or pgmpy's pc, ges or chow-liu. The options from `start_arcs` to `tabu`
        are for the first two.
    start_arcs
        The graph to climb from. Like `required` and `forbidden`, it is a Dag, a network, (from, to)
        pairs, or a table with those columns.
    required
        Arcs that must be present, in that direction.
    forbidden
        Arcs that must be absent. Forbid both directions to keep a pair apart.
    max_parents
        The most parents of any node.
    restarts
        Further climbs, each from the best graph so far after `perturb` random moves.
    tabu
        How many recent graphs tabu search avoids, and how many moves it makes without finding a
        better graph before it stops.
    prior_size
        The imaginary sample size of bds and bdeu.
    significance
        The level of pc's chi-square tests.
    seed
        For the random moves of restarts.

    Returns
    -------
    Dag
        The graph found, over all columns.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import learn_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> learn_structure(data).arcs
    (('A', 'B'),)
    """
    prepared = make_search(
        encode(data),
        score=score,
        search=search,
        start_arcs=start_arcs,
        required=required,
        forbidden=forbidden,
        max_parents=max_parents,
        restarts=restarts,
        perturb=perturb,
        tabu=tabu,
        prior_size=prior_size,
        significance=significance,
    )
    return search_once(prepared, seed)


def score_structure(
    data: pd.DataFrame, dag: Arcs, *, score: str = "bic", prior_size: float = 1.0
) -> float:
    """A graph's score on the data, in natural logarithms. Higher is better.

    Parameters
    ----------
    data, score, prior_size
        As for `learn_structure`.
    dag
        A graph, its arcs, a network or a bootstrap result.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import score_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> round(score_structure(data, [("A", "B")]), 1), round(score_structure(data, []), 1)
    (-108.7, -143.2)
    """
    graph = dag_in(dag)
    coded = encode(data, graph.nodes if graph else None)
    search = make_search(coded, score=score, prior_size=prior_size, start_arcs=dag)
    return float(node_scores(search, search.rules.start).sum())


def search_once(search: Search, seed: Seed) -> Dag:
    """The graph found on all rows, with ties broken in column order."""
    found = search.run(0, replicate_seeds(seed, 1))
    search.warn_if_capped(found)
    return dag_from_positions(search.data.nodes, found.parent, found.child)


def node_scores(search: Search, arcs: np.ndarray) -> np.ndarray:
    """Each node's score in the graph `arcs[child, parent]`: a climb that may make no move."""
    limits = np.full_like(arcs, REQUIRED)
    rules = search.rules._replace(start=arcs, limits=limits, max_parents=0, tabu=0, restarts=0)
    return replace(search, rules=rules).climb(0, np.zeros(1, dtype=np.int64)).scores[0]


class Found(NamedTuple):
    """The arcs of several graphs, one entry for each arc, in order of `search`."""

    search: NDArray[np.int32]
    child: NDArray[np.int32]
    parent: NDArray[np.int32]
    mark: NDArray[np.int8]


@dataclass(frozen=True)
class Search:
    """A way of finding a graph for some data."""

    data: Coded
    rows: Rows
    method: str
    score: str
    prior_size: float
    significance: float
    rules: Rules

    def run(self, block: int, seeds: NDArray[np.int64]) -> Found:
        """Search once for each seed, on a resample in blocks of `block` or, if 0, on the data."""
        if self.method in CLIMBS:
            marks = self.climb(block, seeds).arcs
        else:
            marks = np.stack([_run_learner(self, block, seed) for seed in seeds])
        flat = np.flatnonzero(marks.ravel() != 0)
        search, child, parent = (i.astype(np.int32) for i in np.unravel_index(flat, marks.shape))
        return Found(search, child, parent, marks.ravel()[flat])

    def climb(self, block: int, seeds: NDArray[np.int64]) -> Searches:
        """Run the search kernel."""
        nodes, rows = self.data.codes.shape
        searches = Searches(
            seeds=np.array(seeds, dtype=np.int64),
            block=block,
            drawn=np.empty(rows, dtype=np.int64),
            repeats=np.empty(rows, dtype=np.int64),
            arcs=np.zeros((len(seeds), nodes, nodes), dtype=np.int8),
            scores=np.empty((len(seeds), nodes)),
        )
        score = make_score(self.score, rows, self.prior_size)
        graph = make_graph(nodes, self.rules.tabu)
        run_searches(self.rows, score, self.rules, make_counter(self.rows), graph, searches)
        return searches

    def task_size(self) -> int:
        """How many replicates take about a hundredth of a second."""
        if self.method not in CLIMBS:
            return 1
        nodes, rows = self.data.codes.shape
        return max(1, min(100, 50_000_000 // (nodes**2 * rows * (1 + self.rules.restarts))))

    def warn_if_capped(self, found: Found) -> None:
        """Name the nodes that had no room for another parent."""
        if self.method not in CLIMBS or not len(found.child):
            return
        sizes = np.log(self.data.arity)
        family = found.search.astype(np.int64) * len(sizes) + found.child
        cells = np.bincount(family, sizes[found.parent])[family] + sizes[found.child]
        full = cells + sizes.max() > math.log(MOST_TABLE_CELLS) + 1e-9
        full &= np.bincount(family)[family] < self.rules.max_parents
        if full.any():
            names = list_names(self.data.nodes[node] for node in np.unique(found.child[full]))
            warn(
                ReliabilityWarning(
                    f"the {self.score} score kept adding parents to {names} until a table "
                    f"neared the limit of {MOST_TABLE_CELLS:,} probabilities, in "
                    f"{len(np.unique(found.search[full])):,} of the searches. Such a family "
                    "memorises the data: set max_parents, or use the bic score"
                )
            )


def make_search(
    data: Coded,
    *,
    score: str = "bic",
    search: str = "hill-climb",
    start_arcs: Arcs = (),
    required: Arcs = (),
    forbidden: Arcs = (),
    max_parents: int | None = None,
    restarts: int = 0,
    perturb: int = 10,
    tabu: int = 10,
    prior_size: float = 1.0,
    significance: float = 0.05,
    **unknown: object,
) -> Search:
    """Check the options of `learn_structure` against the data and each other."""
    if unknown:
        raise unknown_name(next(iter(unknown)), make_search.__kwdefaults__ or (), "option")
    check_choice("search", search, SEARCHES)
    check_choice("score", score, SCORES)
    if search == "ges" and SCORES[score][0] in (ONE_EACH, OVER_SEEN):
        raise InputError(
            f"ges needs a score that is equal for equivalent graphs, such as bic; got {score!r}"
        )
    nodes = len(data.nodes)
    if nodes > MOST_NODES:
        raise InputError(f"data must have at most {MOST_NODES:,} columns; got {nodes:,}")
    if data.rows < 2:
        raise InputError(f"data must have at least 2 complete rows; got {data.rows}")
    most = nodes if max_parents is None else check_count("max_parents", max_parents, 0)
    first, limits = _constraints(data.nodes, start_arcs, required, forbidden)
    crowded = [data.nodes[node] for node in np.flatnonzero(first.sum(axis=1) > most)]
    if crowded:
        raise InputError(
            f"start_arcs and required give {list_names(crowded)} more than max_parents={most}"
        )
    rules = Rules(
        start=first,
        limits=limits,
        max_parents=min(most, nodes),
        tabu=check_count("tabu", tabu) if search == "tabu" else 0,
        restarts=check_count("restarts", restarts, 0),
        perturb=check_count("perturb", perturb),
        # Above the rounding in a score, which grows with its terms of up to n log n.
        tolerance=1e-8 + 1e-15 * data.rows**1.5 * math.log(data.rows),
    )
    constrained = first.any() or np.count_nonzero(limits) > nodes
    if search not in CLIMBS and (constrained or max_parents is not None or restarts):
        raise InputError(
            "start_arcs, required, forbidden, max_parents and restarts need search hill-climb "
            f"or tabu; got {search!r}"
        )
    return Search(
        data=data,
        rows=lay_out(data),
        method=search,
        score=score,
        prior_size=check_number("prior_size", prior_size, 1e-6, 1e6),
        significance=check_number("significance", significance, 0, 1, strict=True),
        rules=rules,
    )


def _constraints(
    nodes: tuple[str, ...], start: Arcs, required: Arcs, forbidden: Arcs
) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    """The starting graph, with the required arcs, and what may be done with each arc."""
    limits = np.full((len(nodes),) * 2, FREE, dtype=np.int8)
    np.fill_diagonal(limits, FORBIDDEN)
    for parent, child in arc_positions(forbidden, nodes, "forbidden"):
        limits[child, parent] = FORBIDDEN
    needed = arc_positions(required, nodes, "required")
    pairs = needed + arc_positions(start, nodes, "start_arcs")
    if not pairs:
        return np.zeros_like(limits), limits
    first = Dag(nodes, [(nodes[parent], nodes[child]) for parent, child in pairs])
    clashes = [f"{nodes[a]} -> {nodes[b]}" for a, b in pairs if limits[b, a] == FORBIDDEN]
    if clashes:
        raise InputError(
            f"start_arcs and required must hold no forbidden arc; got {list_names(clashes)}"
        )
    for parent, child in needed:
        limits[child, parent] = REQUIRED
    return first._matrix(), limits


def _run_learner(search: Search, block: int, seed: int) -> NDArray[np.int8]:
    """One search's arcs, marked as the kernel marks them, at [child, parent]."""
    from bncredit.bayesnet._pgmpy import learn_links

    nodes, rows = search.data.codes.shape
    drawn, rank = np.arange(rows, dtype=np.int64), np.arange(nodes, dtype=np.int64)
    if block:
        draw_rows(seed, block, drawn)
        draw_order(seed, rank)
    order = np.argsort(rank)
    data = replace(
        search.data,
        nodes=tuple(search.data.nodes[node] for node in order),
        states=tuple(search.data.states[node] for node in order),
        codes=search.data.codes[np.ix_(order, drawn)],
    )
    score = partial(_family_score, replace(search, data=data, rows=lay_out(data)))
    links = learn_links(search.method, data.codes, search.significance, score)
    place = extension_order(
        nodes,
        [(one, other) for one, other in links if (other, one) not in links],
        [(one, other) for one, other in links if (other, one) in links and one < other],
    )
    arcs = np.zeros((nodes, nodes), dtype=np.int8)
    for link in links:
        parent, child = sorted(link, key=place.__getitem__)
        arcs[order[child], order[parent]] = 1
    mark_reversible(arcs, *np.empty((2, nodes), dtype=np.int64))
    return arcs


def _family_score(search: Search, child: int, parents: tuple[int, ...]) -> float:
    arcs = np.zeros_like(search.rules.start)
    arcs[child, list(parents)] = 1
    return float(node_scores(search, arcs)[child])
