"""Discrete Bayesian networks: structure search, bootstrap, fitting, queries and model files."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.bayesnet._bootstrap import BootstrapResult, bootstrap_structure
    from bncredit.bayesnet._explanation import Explanation
    from bncredit.bayesnet._fit import cross_validated_likelihood, fit_network, learn_network
    from bncredit.bayesnet._graph import Dag, StructureComparison, compare_structures
    from bncredit.bayesnet._network import BayesianNetwork, load_network
    from bncredit.bayesnet._queries import JointResult, PairwiseResult, QueryBatch, QueryResult
    from bncredit.bayesnet._resample import resample_rows
    from bncredit.bayesnet._scores import FamilyScore
    from bncredit.bayesnet._search import learn_structure, score_structure
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BayesianNetwork",
    "BootstrapResult",
    "Dag",
    "Explanation",
    "FamilyScore",
    "JointResult",
    "PairwiseResult",
    "QueryBatch",
    "QueryResult",
    "StructureComparison",
    "bootstrap_structure",
    "compare_structures",
    "cross_validated_likelihood",
    "fit_network",
    "learn_network",
    "learn_structure",
    "load_network",
    "resample_rows",
    "score_structure",
]
