"""How two structures differ."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.display import Result
from bncredit.bayesnet._bootstrap import BootstrapResult
from bncredit.bayesnet._equivalence import REVERSIBLE
from bncredit.bayesnet._graph import Dag, dag_in
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class StructureComparison(Result):
    """A structure against a reference.

    Attributes
    ----------
    nodes
        The nodes of both.
    edges
        Each pair joined in either, as `from`, `to`, `directed` and `status`: same, redirected
        (joined in both, but directed differently), extra (not in the reference) or missing (only in
        it). Directions are the structure's, except for missing pairs.
    shd
        The structural Hamming distance: the pairs whose status is not same.
    precision
        The share of the structure's pairs that the reference joins; 1 if it has none.
    recall
        The share of the reference's pairs that the structure joins; 1 if it has none.
    """

    nodes: tuple[str, ...]
    edges: pd.DataFrame
    shd: int
    precision: float
    recall: float

    def summary(self) -> pd.DataFrame:
        """One row: the distance, precision, recall and the number of pairs of each status."""
        row = {"shd": self.shd, "precision": self.precision, "recall": self.recall}
        for status in ("same", "redirected", "extra", "missing"):
            row[status] = int((self.edges["status"] == status).sum())
        return pd.DataFrame([row])

    def plot(self, *, labels: tuple[str, str] = ("first", "reference")) -> "Figure":
        """Draw both structures as one graph. `labels` name them in the legend."""
        from bncredit.bayesnet._plots import plot_difference

        return plot_difference(self.nodes, self.edges, labels, self.shd)


def compare_structures(
    structure: Dag | BayesianNetwork | BootstrapResult,
    reference: Dag | BayesianNetwork | BootstrapResult,
    *,
    equivalence: bool = True,
) -> StructureComparison:
    """Compare two structures over the same nodes, in any order.

    With `equivalence`, their equivalence classes are compared, so that directions which no data
    can tell apart do not count as differences. Without, the arcs are taken as they are.
    """
    first, second = _dag_of(structure), _dag_of(reference)
    if odd := sorted(set(first.nodes) ^ set(second.nodes)):
        raise InputError(
            f"both structures must have the same nodes; only one has {list_names(odd)}"
        )
    ours = _links(first, equivalence)
    theirs = _links(Dag(first.nodes, second), equivalence)
    rows = []
    for pair, link in (theirs | ours).items():
        if pair in ours and pair in theirs:
            same = link == theirs[pair] or not (link[2] or theirs[pair][2])
            rows.append((*link, "same" if same else "redirected"))
        else:
            rows.append((*link, "extra" if pair in ours else "missing"))
    shared = len(ours.keys() & theirs.keys())
    return StructureComparison(
        nodes=first.nodes,
        edges=pd.DataFrame(rows, columns=["from", "to", "directed", "status"]),
        shd=sum(row[-1] != "same" for row in rows),
        precision=shared / len(ours) if ours else 1.0,
        recall=shared / len(theirs) if theirs else 1.0,
    )


def _dag_of(structure: object) -> Dag:
    if not (dag := dag_in(structure)):
        raise InputError(
            "a structure must be a Dag, a network or a bootstrap result; "
            f"got {type(structure).__name__}"
        )
    return dag


def _links(dag: Dag, equivalence: bool) -> dict[frozenset[str], tuple[str, str, bool]]:
    """Each joined pair's parent, child, and whether that direction counts."""
    marks = dag._marks() if equivalence else dag._matrix()
    links = {}
    for parent, child in zip(*np.nonzero(marks.T), strict=True):
        arc = dag.nodes[parent], dag.nodes[child]
        links[frozenset(arc)] = (*arc, bool(marks[child, parent] != REVERSIBLE))
    return links
