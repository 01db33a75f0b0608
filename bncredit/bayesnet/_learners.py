"""pgmpy's PC, GES and Chow-Liu, run on the same resamples and scores as our own searches.

Columns go in as integers, whose sets keep one order whatever Python's hash seed.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pgmpy.causal_discovery import GES, PC
from pgmpy.ci_tests import ChiSquare
from pgmpy.structure_score import BaseStructureScore

from bncredit.bayesnet._counting import lay_out
from bncredit.bayesnet._equivalence import extension_order, mark_reversible
from bncredit.bayesnet._resample import draw_order, draw_rows
from bncredit.bayesnet._search import Search
from bncredit.bayesnet._structure import node_scores

with warnings.catch_warnings():
    # This package warns of its other, deprecated members. Chow-Liu has no newer home.
    warnings.simplefilter("ignore", FutureWarning)
    from pgmpy.estimators import TreeSearch


def run_learner(search: Search, block: int, seed: int) -> NDArray[np.int8]:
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
    graph = _LEARNERS[search.method](pd.DataFrame(data.codes.T), replace(search, data=data))
    links = set(graph.edges())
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


def _pc(frame: pd.DataFrame, search: Search) -> Any:
    learner = PC(
        variant="stable",
        ci_test=_Test(frame),
        significance_level=search.significance,
        n_jobs=1,
        show_progress=False,
    )
    return learner.fit(frame).causal_graph_


def _ges(frame: pd.DataFrame, search: Search) -> Any:
    score = _Score(frame, replace(search, rows=lay_out(search.data)))
    return GES(scoring_method=score).fit(frame).causal_graph_


def _chow_liu(frame: pd.DataFrame, search: Search) -> Any:
    return TreeSearch(frame, n_jobs=1).estimate("chow-liu", show_progress=False)


class _Test(ChiSquare):
    """Where no stratum varies, pgmpy's p-value is NaN, which it takes for dependence."""

    def is_independent(self, X: int, Y: int, Z: Any = (), significance_level: float = 0.05) -> bool:
        return not self.run_test(X, Y, list(Z))[1] < significance_level


class _Score(BaseStructureScore):
    """Our score of a family, for pgmpy."""

    def __init__(self, data: pd.DataFrame, search: Search) -> None:
        super().__init__(data)
        self.search = search

    def _local_score(self, variable: int, parents: tuple[int, ...]) -> float:
        arcs = np.zeros_like(self.search.rules.start)
        arcs[variable, list(parents)] = 1
        return float(node_scores(self.search, arcs)[variable])


_LEARNERS = {"pc": _pc, "ges": _ges, "chow-liu": _chow_liu}
