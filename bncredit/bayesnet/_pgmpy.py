"""All that uses pgmpy, which is slow to import: its learners, and its networks."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pgmpy.causal_discovery import GES, PC
from pgmpy.ci_tests import ChiSquare
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from pgmpy.structure_score import BaseStructureScore

from bncredit.bayesnet._data import state_label
from bncredit.bayesnet._formats._reading import Family
from bncredit.errors import InputError

with warnings.catch_warnings():
    # This package warns of its other, deprecated members. Chow-Liu has no newer home.
    warnings.simplefilter("ignore", FutureWarning)
    from pgmpy.estimators import TreeSearch


Term = Callable[[int, tuple[int, ...]], float]


def learn_links(
    method: str, codes: NDArray, significance: float, score: Term
) -> set[tuple[int, int]]:
    """The arcs that pc, ges or chow-liu finds in `codes[node, row]`; both ways if undirected.

    Columns go in as integers, whose sets keep one order whatever Python's hash seed.
    """
    frame = pd.DataFrame(codes.T)
    if method == "chow-liu":
        return set(TreeSearch(frame, n_jobs=1).estimate("chow-liu", show_progress=False).edges())
    if method == "ges":
        learner = GES(scoring_method=_Score(frame, score))
    else:
        learner = PC(
            variant="stable",
            ci_test=_Test(frame),
            significance_level=significance,
            n_jobs=1,
            show_progress=False,
        )
    return set(learner.fit(frame).causal_graph_.edges())


def to_pgmpy(families: Sequence[Family]) -> DiscreteBayesianNetwork:
    """The same network, with the same names and state labels."""
    model, states = DiscreteBayesianNetwork(), {family.name: family.states for family in families}
    model.add_nodes_from(states)
    model.add_edges_from(
        [(parent, family.name) for family in families for parent in family.parents]
    )
    for name, labels, parents, table in families:
        model.add_cpds(
            TabularCPD(
                name,
                len(labels),
                table.T.copy(),
                evidence=list(parents),
                evidence_card=[len(states[parent]) for parent in parents],
                state_names={member: list(states[member]) for member in (name, *parents)},
            )
        )
    return model


def pgmpy_families(model: Any) -> list[Family]:
    """The families of a pgmpy network."""
    if not isinstance(model, DiscreteBayesianNetwork):
        raise InputError(f"model must be a DiscreteBayesianNetwork; got {type(model).__name__}")
    try:
        model.check_model()
    except ValueError as error:
        raise InputError(f"the network is incomplete or inconsistent: {error}") from error
    cpds = {cpd.variable: cpd for cpd in model.get_cpds()}
    return [
        Family(
            str(node),
            [state_label(state) for state in cpds[node].state_names[node]],
            [str(parent) for parent in cpds[node].variables[1:]],
            np.array(cpds[node].get_values(), dtype=float).T,
        )
        for node in model.nodes()
    ]


class _Test(ChiSquare):
    """Where no stratum varies, pgmpy's p-value is NaN, which it takes for dependence."""

    def is_independent(self, X: int, Y: int, Z: Any = (), significance_level: float = 0.05) -> bool:
        return not self.run_test(X, Y, list(Z))[1] < significance_level


class _Score(BaseStructureScore):
    """Our score of a family, for pgmpy."""

    def __init__(self, data: pd.DataFrame, score: Term) -> None:
        super().__init__(data)
        self._score_family = score

    def _local_score(self, variable: int, parents: tuple[int, ...]) -> float:
        return self._score_family(variable, parents)
