"""Finding and scoring one structure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit._seeds import Seed
from bncredit.bayesnet._dag import Arcs, Dag, dag_from_positions, dag_in
from bncredit.bayesnet._data import encode
from bncredit.bayesnet._moves import REQUIRED
from bncredit.bayesnet._resample import replicate_seeds
from bncredit.bayesnet._search import Search, make_search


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

    Args:
        data: One categorical column for each node. Its categories are the node's states, seen
            or not. Rows with a missing value are left out with a warning.
        score: bic, bds, bdeu, k2, aic or log-likelihood. pc and chow-liu use none.
        search: hill-climb or tabu, or pgmpy's pc, ges or chow-liu. The options from
            `start_arcs` to `tabu` are for the first two.
        start_arcs: The graph to climb from. Like `required` and `forbidden`, it is a Dag, a
            network, (from, to) pairs, or a table with those columns.
        required: Arcs that must be present, in that direction.
        forbidden: Arcs that must be absent. Forbid both directions to keep a pair apart.
        max_parents: The most parents of any node.
        restarts: Further climbs, each from the best graph so far after `perturb` random moves.
        tabu: How many recent graphs tabu search avoids, and how many moves it makes without
            finding a better graph before it stops.
        prior_size: The imaginary sample size of bds and bdeu.
        significance: The level of pc's chi-square tests.
        seed: For the random moves of restarts.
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
    """A graph's score on the data, in natural logarithms. Higher is better."""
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
