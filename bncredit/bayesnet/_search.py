"""One search's settings, checked and ready to run on the data or on resamples of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._checks import check_choice, check_count, check_number, list_names, unknown_name
from bncredit._warn import warn
from bncredit.bayesnet._climb import Searches, run_searches
from bncredit.bayesnet._counting import Rows, lay_out, make_counter
from bncredit.bayesnet._dag import Arcs, Dag, arc_positions
from bncredit.bayesnet._data import Coded
from bncredit.bayesnet._moves import FORBIDDEN, FREE, MOST_TABLE_CELLS, REQUIRED, Rules, make_graph
from bncredit.bayesnet._scores import ONE_EACH, OVER_SEEN, SCORES, make_score
from bncredit.errors import InputError, ReliabilityWarning

CLIMBS = ("hill-climb", "tabu")
SEARCHES = (*CLIMBS, "pc", "ges", "chow-liu")
MOST_NODES = 5000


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
            from bncredit.bayesnet._learners import run_learner

            marks = np.stack([run_learner(self, block, seed) for seed in seeds])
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
