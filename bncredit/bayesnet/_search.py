"""Finding and scoring one structure, by our own searches or pgmpy's PC, GES and Chow-Liu."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_count, check_number, list_names, unknown_name
from bncredit._core.seeds import Seed, stream
from bncredit._core.warnings import warn
from bncredit.bayesnet._climb import (
    FORBIDDEN,
    FREE,
    REQUIRED,
    Rules,
    Searches,
    make_graph,
    run_searches,
)
from bncredit.bayesnet._data import MOST_NODES, MOST_TABLE_CELLS, Coded, encode
from bncredit.bayesnet._equivalence import extension_order, mark_reversible
from bncredit.bayesnet._graph import Arcs, Dag, arc_positions, dag_from_positions, dag_in
from bncredit.bayesnet._missing import Expectation
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.bayesnet._optimum import best_graph, check_size
from bncredit.bayesnet._resample import draw_order, draw_rows, replicate_seeds
from bncredit.bayesnet._scores import (
    ONE_EACH,
    OVER_SEEN,
    SCORES,
    Counter,
    FamilyScore,
    Rows,
    Score,
    calling_back,
    lay_out,
    make_counter,
    make_score,
    resolve_score,
)
from bncredit.errors import InputError, ReliabilityWarning

CLIMBS = ("hill-climb", "tabu")
OURS = (*CLIMBS, "exact")
SEARCHES = (*OURS, "pc", "ges", "chow-liu")
# Structural EM ends after so many rounds, or so many in a row without a better graph.
_MOST_ROUNDS, _IDLE_ROUNDS = 30, 2
# Its fits only rank graphs, so they stop far sooner than the final one.
_ROUGH = 1e-4


def learn_structure(
    data: pd.DataFrame,
    *,
    score: str | FamilyScore = "bic",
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
    missing: str = "drop",
    seed: Seed = 0,
) -> Dag:
    """Search once for a graph that fits the data.

    It maximises the sum over nodes of score(node, its parents): see `score_structure`.

    Parameters
    ----------
    data
        One categorical column for each node. Its categories are the node's states, seen or not.
    score
        bic, bds, bdeu, k2, aic or log-likelihood; or your own `FamilyScore`, also as
        "module:Class". pc and chow-liu use none.
    search
        hill-climb or tabu; exact, which finds the highest score of all for up to 27 nodes; or
        pgmpy's pc, ges or chow-liu, which take none of the options from `start_arcs` to `tabu`.
        Of those, exact obeys `required`, `forbidden` and `max_parents`, and needs no others.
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
    missing
        drop leaves out the rows with a missing value, with a warning. em learns from them too, by
        structural EM, which takes the values to be missing at random.
    seed
        For the random moves of restarts, and the draws of structural EM.

    Returns
    -------
    Dag
        The graph found, over all columns.

    Notes
    -----
    Hill-climbing makes the addition, deletion or reversal that gains most, until none gains. Gains
    within about 1e-8 tie. Ties go to additions, then deletions, then reversals, and then to the
    earliest parent and child in column order. Each state of each node is a bitset over the rows, so
    one pass of popcounts scores a family with every possible extra parent.

    Exact search drops the parent sets that a subset matches, and finds the best order by dynamic
    programming over sets of nodes, with a bound. Under bic and aic it often needs no `max_parents`.
    It takes 8 x 2^nodes bytes on each worker, and refuses over 20 million parent sets. Of equal
    graphs it prefers arcs from earlier columns. `start_arcs` and `restarts` have no effect on it.

    pc is the stable variant, with chi-square tests on up to 5 conditioning nodes. A test without
    degrees of freedom counts as independence, and directions are unreliable where tests contradict
    each other. ges takes neither k2 nor bds, which differ between equivalent graphs. Undirected
    arcs are directed without new colliders where that is possible.

    Structural EM fits the current graph, draws each row's missing values from it, and searches the
    completed rows. Drawn values echo the graph that they came from, so each round's graph is ranked
    by the log-likelihood of what was seen, less the score's penalty. The best is kept once two
    rounds bring no better, or after 30. Even with exact search it is not a proven optimum.

    References
    ----------
    Koller and Friedman (2009), Probabilistic Graphical Models, MIT Press.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import learn_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> learn_structure(data).arcs
    (('A', 'B'),)
    """
    prepared = make_search(
        encode(data, missing=missing),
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
    data: pd.DataFrame, dag: Arcs, *, score: str | FamilyScore = "bic", prior_size: float = 1.0
) -> float:
    """A graph's score on the data, in natural logarithms. Higher is better.

    It is a sum over nodes, with no prior over graphs. Let a node have r states and q configurations
    of its parents, of which q' occur in the N rows, and n(j, k) rows in configuration j and state
    k. With s for `prior_size`, and G for the gamma function::

        log-likelihood   sum of n(j, k) log(n(j, k) / n(j))
        aic, bic         the same, less (r - 1) q times 1 or log(N) / 2
        k2, bdeu, bds    sum of log(G(a + n(j, k)) / G(a)) - sum of log(G(r a + n(j)) / G(r a)),
                         with a = 1, s / (r q) or s / (r q')

    These are bnlearn's definitions. pgmpy's BDs differs where a configuration is unseen, and adds a
    prior over graphs.

    Every score fits the graph's tables to `data` itself, so it is no test on held-out rows. For
    that, use `BayesianNetwork.log_likelihood` or `cross_validated_likelihood`.

    Parameters
    ----------
    data, score, prior_size
        As for `learn_structure`.
    dag
        A graph, its arcs or a bootstrap result. A network gives its graph alone, with a warning.

    References
    ----------
    Schwarz (1978), Estimating the dimension of a model, Annals of Statistics 6.

    Scutari (2016), An empirical-Bayes score for discrete Bayesian networks, Conference on
    Probabilistic Graphical Models.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import score_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> round(score_structure(data, [("A", "B")]), 1), round(score_structure(data, []), 1)
    (-108.7, -143.2)
    """
    if isinstance(dag, BayesianNetwork):
        warn(
            ReliabilityWarning(
                "score_structure ignores the network's tables and fits new ones to these rows, "
                "which flatters held-out data. Use network.log_likelihood(data) to test the "
                "network, or pass network.dag to score its graph"
            )
        )
    graph = dag_in(dag)
    coded = encode(data, graph.nodes if graph else None)
    search = make_search(coded, score=score, prior_size=prior_size, start_arcs=dag)
    return float(node_scores(search, search.rules.start).sum())


def search_once(search: Search, seed: Seed) -> Dag:
    """The graph found on all rows, with ties broken in column order."""
    learned = search.run(0, replicate_seeds(seed, 1))
    search.warn_if_capped(learned)
    return dag_from_positions(search.data.nodes, learned.parent, learned.child)


def node_scores(search: Search, arcs: np.ndarray) -> np.ndarray:
    """Each node's score in the graph `arcs[child, parent]`: a climb that may make no move."""
    limits = np.full_like(arcs, REQUIRED)
    rules = search.rules._replace(start=arcs, limits=limits, max_parents=0, tabu=0, restarts=0)
    return replace(search, rules=rules).climb(0, np.zeros(1, dtype=np.int64)).scores[0]


class LearnedArcs(NamedTuple):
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
    custom: FamilyScore | None = None

    @property
    def compiled(self) -> bool:
        """Whether one kernel does it all, resampling included."""
        return self.method in CLIMBS and self.custom is None and not self.data.incomplete

    def on(self, data: Coded) -> Search:
        """The same search on other rows."""
        return replace(self, data=data, rows=_lay_out(data))

    def scoring(self, counter: Counter) -> AbstractContextManager[Score]:
        """The score, for kernels that work in this counter."""
        if self.custom is not None:
            return calling_back(self.custom, self.data, counter)
        return nullcontext(make_score(self.score, self.data.rows, self.prior_size))

    def run(self, block: int, seeds: NDArray[np.int64]) -> LearnedArcs:
        """Search once for each seed, on a resample in blocks of `block` or, if 0, on the data."""
        if self.compiled:
            marks = self.climb(block, seeds).arcs
        else:
            marks = np.stack([_search_resample(self, block, seed) for seed in seeds])
        flat = np.flatnonzero(marks.ravel() != 0)
        search, child, parent = (i.astype(np.int32) for i in np.unravel_index(flat, marks.shape))
        return LearnedArcs(search, child, parent, marks.ravel()[flat])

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
        graph, counter = make_graph(nodes, self.rules.tabu), make_counter(self.rows)
        with self.scoring(counter) as score:
            run_searches(self.rows, score, self.rules, counter, graph, searches)
        return searches

    def task_size(self) -> int:
        """How many replicates take about a hundredth of a second."""
        if not self.compiled:
            return 1
        nodes, rows = self.data.codes.shape
        return max(1, min(100, 50_000_000 // (nodes**2 * rows * (1 + self.rules.restarts))))

    def warn_if_capped(self, learned: LearnedArcs) -> None:
        """Name the nodes that had no room for another parent."""
        if self.method not in OURS or not len(learned.child):
            return
        sizes = np.log(self.data.arity)
        family = learned.search.astype(np.int64) * len(sizes) + learned.child
        cells = np.bincount(family, sizes[learned.parent])[family] + sizes[learned.child]
        full = cells + sizes.max() > math.log(MOST_TABLE_CELLS) + 1e-9
        full &= np.bincount(family)[family] < self.rules.max_parents
        if full.any():
            names = list_names(self.data.nodes[node] for node in np.unique(learned.child[full]))
            warn(
                ReliabilityWarning(
                    f"the {self.score} score kept adding parents to {names} until a table "
                    f"neared the limit of {MOST_TABLE_CELLS:,} probabilities, in "
                    f"{len(np.unique(learned.search[full])):,} of the searches. Such a family "
                    "memorises the data: set max_parents, or use the bic score"
                )
            )


def make_search(
    data: Coded,
    *,
    score: str | FamilyScore = "bic",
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
    score, custom = resolve_score(score)
    if search == "ges" and custom is not None and getattr(custom, "equivalent", False) is not True:
        raise InputError(
            f"ges needs a score that is equal for equivalent graphs. If {score} is, give it the "
            "attribute equivalent = True"
        )
    if search == "ges" and custom is None and SCORES[score][0] in (ONE_EACH, OVER_SEEN):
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
    if search not in OURS and (constrained or max_parents is not None or restarts):
        raise InputError(
            "`start_arcs`, `required`, `forbidden`, `max_parents` and `restarts` need search "
            f"hill-climb, tabu or exact; got {search!r}"
        )
    if search == "exact":
        check_size(
            data.arity, data.rows, SCORES[score][1](data.rows) if custom is None else 0, rules
        )
    return Search(
        data=data,
        rows=_lay_out(data),
        method=search,
        score=score,
        prior_size=check_number("prior_size", prior_size, 1e-6, 1e6),
        significance=check_number("significance", significance, 0, 1, strict=True),
        rules=rules,
        custom=custom,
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


def _lay_out(data: Coded) -> Rows:
    """Incomplete rows are laid out only to check their size. They are searched once completed."""
    return lay_out(replace(data, codes=data.codes.clip(0)) if data.incomplete else data)


def _search_resample(search: Search, block: int, seed: int) -> NDArray[np.int8]:
    """One search's arcs, marked as the kernel marks them, at [child, parent]."""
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
    shuffled, rules = np.ix_(order, order), search.rules
    rules = rules._replace(start=rules.start[shuffled], limits=rules.limits[shuffled])
    search = replace(search, rules=rules).on(data)
    arcs = np.zeros((nodes, nodes), dtype=np.int8)
    arcs[shuffled] = (_structural_em if data.incomplete else _find_arcs)(search, seed)
    mark_reversible(arcs, *np.empty((2, nodes), dtype=np.int64))
    return arcs


def _find_arcs(search: Search, seed: int) -> NDArray[np.int8]:
    """The graph of complete rows, as ones at [child, parent]."""
    if search.method in CLIMBS:
        return np.sign(search.climb(0, np.array([seed])).arcs[0])
    if search.method == "exact":
        with search.scoring(counter := make_counter(search.rows)) as score:
            return best_graph(search.rows, score, search.rules, counter)
    from bncredit.bayesnet._pgmpy import learn_links

    nodes, term = len(search.data.nodes), partial(_family_score, search)
    links = learn_links(search.method, search.data.codes, search.significance, term)
    place = extension_order(
        nodes,
        [(one, other) for one, other in links if (other, one) not in links],
        [(one, other) for one, other in links if (other, one) in links and one < other],
    )
    arcs = np.zeros((nodes, nodes), dtype=np.int8)
    for link in links:
        parent, child = sorted(link, key=place.__getitem__)
        arcs[child, parent] = 1
    return arcs


def _structural_em(search: Search, seed: int) -> NDArray[np.int8]:
    """In turn, fit the graph by EM, draw the missing values from it, and search the rows so made.

    Drawn values echo the graph that they came from, so the graphs are ranked on what was seen:
    its log-likelihood, less what the score takes off the log-likelihood of the completed rows.
    """
    data, arcs, codes = search.data, search.rules.start, search.data.codes
    best, highest, idle, penalty = arcs, -np.inf, 0, np.inf
    for draw in stream(int(seed), 1).integers(2**63, size=_MOST_ROUNDS).tolist():
        em = Expectation(data, [np.flatnonzero(row).tolist() for row in arcs])
        value = em.fit(em.counts(codes), search.prior_size, _ROUGH).log_likelihood - penalty
        idle = idle + 1 if value <= highest > -np.inf else 0
        if value > highest:
            best, highest = arcs, value
        if idle == _IDLE_ROUNDS:
            break
        codes = em.complete(draw)
        completed = search.on(replace(data, codes=codes))
        arcs = _find_arcs(completed, seed)
        plain = replace(completed, score="log-likelihood", custom=None)
        penalty = (node_scores(plain, arcs) - node_scores(completed, arcs)).sum()
    return best


def _family_score(search: Search, child: int, parents: tuple[int, ...]) -> float:
    arcs = np.zeros_like(search.rules.start)
    arcs[child, list(parents)] = 1
    return float(node_scores(search, arcs)[child])
