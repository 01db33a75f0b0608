"""A directed acyclic graph over named nodes, and how two of them differ."""

import heapq
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.display import Result
from bncredit._core.warnings import warn
from bncredit.bayesnet._data import position_of
from bncredit.bayesnet._files import save_graph
from bncredit.errors import DataWarning, InputError

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure


class HasDag(Protocol):
    """A network or a bootstrap result, which stands for its graph."""

    @property
    def dag(self) -> "Dag": ...


Arcs: TypeAlias = "Dag | HasDag | pd.DataFrame | Iterable[tuple[str, str]]"


@dataclass(frozen=True, repr=False, init=False)
class Dag(Result):
    """A directed acyclic graph. Two are equal if their nodes, in order, and their arcs are.

    Parameters
    ----------
    nodes
        The names.
    arcs
        (from, to) pairs, or a table with those two columns. They are kept in node order.

    Examples
    --------
    >>> from bncredit.bayesnet import Dag
    >>> dag = Dag(["State", "Bank", "Firm"], [("State", "Bank"), ("Bank", "Firm")])
    >>> dag.parents("Bank"), dag.markov_blanket("Bank")
    (('State',), ('State', 'Firm'))
    """

    nodes: tuple[str, ...]
    arcs: tuple[tuple[str, str], ...]

    def __init__(self, nodes: Iterable[str], arcs: Arcs = ()) -> None:
        names = tuple(str(node) for node in nodes)
        if len(set(names)) < len(names):
            repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
            raise InputError(f"nodes must be distinct; got {list_names(repeated)} more than once")
        pairs = sorted(set(arc_positions(arcs, names)))
        object.__setattr__(self, "nodes", names)
        object.__setattr__(self, "arcs", tuple((names[a], names[b]) for a, b in pairs))
        if len(self._order) < len(names):
            import networkx as nx

            cycle = [parent for parent, _ in nx.find_cycle(nx.DiGraph(self.arcs))]
            raise InputError(f"arcs must not form a cycle; got {' -> '.join([*cycle, cycle[0]])}")

    def parents(self, node: str) -> tuple[str, ...]:
        """The nodes with an arc to `node`, in node order."""
        return tuple(self.nodes[parent] for parent in self._parents[self._position(node)])

    def children(self, node: str) -> tuple[str, ...]:
        """The nodes with an arc from `node`, in node order."""
        name = self.nodes[self._position(node)]
        return tuple(child for parent, child in self.arcs if parent == name)

    def markov_blanket(self, node: str) -> tuple[str, ...]:
        """The parents, children and children's other parents, given which `node` stands alone."""
        position = self._position(node)
        families = ((*parents, child) for child, parents in enumerate(self._parents))
        members = {member for family in families if position in family for member in family}
        return tuple(self.nodes[member] for member in sorted(members - {position}))

    def equivalence_class(self) -> pd.DataFrame:
        """The arcs as `from`, `to`, `directed`.

        `directed` is False for an arc that points the other way in another graph with the same
        independences, so that no data can tell its direction.
        """
        directed = [link[2] for link in _links(self, equivalence=True).values()]
        return self.summary().assign(directed=np.array(directed, dtype=bool))

    def summary(self) -> pd.DataFrame:
        """The arcs as `from`, `to`."""
        return pd.DataFrame(list(self.arcs), columns=["from", "to"])

    def to_networkx(self) -> "nx.DiGraph":
        """The same graph for NetworkX."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self.arcs)
        return graph

    def save(self, path: str | PathLike[str]) -> None:
        """Write the graph as .graphml or .dot, by the suffix."""
        save_graph(self.nodes, self.summary(), path)

    def plot(
        self,
        *,
        values: "Mapping[str, float] | pd.Series | None" = None,
        sources: str | Collection[str] = (),
        value_label: str = "Probability",
        title: str = "",
    ) -> "Figure":
        """Draw the graph, with nodes coloured by `values` (0 to 1) and `sources` dark."""
        from bncredit.bayesnet._plots import plot_edges

        return plot_edges(self.nodes, self.summary(), values, sources, value_label, title)

    def _position(self, node: str) -> int:
        return position_of(node, self._index)

    def _matrix(self) -> NDArray[np.int8]:
        """1 at [child, parent] for each arc."""
        matrix = np.zeros((len(self.nodes),) * 2, dtype=np.int8)
        for child, parents in enumerate(self._parents):
            matrix[child, list(parents)] = 1
        return matrix

    @cached_property
    def _index(self) -> dict[str, int]:
        return {node: position for position, node in enumerate(self.nodes)}

    @cached_property
    def _parents(self) -> tuple[tuple[int, ...], ...]:
        parents: list[list[int]] = [[] for _ in self.nodes]
        for parent, child in self.arcs:
            parents[self._index[child]].append(self._index[parent])
        return tuple(map(tuple, parents))

    @cached_property
    def _order(self) -> list[int]:
        waiting = [len(parents) for parents in self._parents]
        children: list[list[int]] = [[] for _ in self.nodes]
        for child, parents in enumerate(self._parents):
            for parent in parents:
                children[parent].append(child)
        ready, order = [node for node, count in enumerate(waiting) if not count], []
        while ready:
            order.append(heapq.heappop(ready))
            for child in children[order[-1]]:
                waiting[child] -= 1
                if not waiting[child]:
                    heapq.heappush(ready, child)
        return order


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
        The share of the structure's pairs that the reference joins, either way; 1 if it has none.
    recall
        The share of the reference's pairs that the structure joins; 1 if it has none.

    Examples
    --------
    >>> from bncredit.bayesnet import Dag, compare_structures
    >>> found = compare_structures(Dag("ABC", [("A", "B")]), Dag("ABC", [("A", "B"), ("B", "C")]))
    >>> found.shd, found.precision, found.recall
    (1, 1.0, 0.5)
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
    structure: "Arcs | nx.Graph",
    reference: "Arcs | nx.Graph",
    *,
    equivalence: bool = True,
) -> StructureComparison:
    """Compare two structures over the same nodes, in any order.

    Parameters
    ----------
    structure, reference
        A Dag, a network, a bootstrap result, a NetworkX graph, a pgmpy model, (from, to) pairs or a
        table of them. Pairs take the other's nodes; so does a NetworkX or pgmpy graph that lacks
        some, with a warning. One with undirected links (arcs both ways), such as PC's result, is
        taken to be an equivalence class already.
    equivalence
        Compare equivalence classes, so that directions which no data can tell apart do not count
        as differences. If False, the arcs are taken as they are.

    Returns
    -------
    StructureComparison
        Each pair's status, and the distance, precision and recall.

    References
    ----------
    Chickering (1995), A transformational characterization of equivalent Bayesian network
    structures, Uncertainty in Artificial Intelligence 11.

    Examples
    --------
    >>> from bncredit.bayesnet import Dag, compare_structures
    >>> one, other = Dag("AB", [("A", "B")]), [("B", "A")]
    >>> compare_structures(one, other).shd, compare_structures(one, other, equivalence=False).shd
    (0, 1)
    """
    both = _read_structure(structure), _read_structure(reference)
    nodes = _shared_nodes(*both)
    ours, theirs = (_links_of(nodes, given.arcs, equivalence) for given in both)
    rows = []
    for pair, link in (theirs | ours).items():
        if pair in ours and pair in theirs:
            same = link == theirs[pair] or not (link[2] or theirs[pair][2])
            rows.append((*link, "same" if same else "redirected"))
        else:
            rows.append((*link, "extra" if pair in ours else "missing"))
    shared = len(ours.keys() & theirs.keys())
    return StructureComparison(
        nodes=nodes,
        edges=pd.DataFrame(rows, columns=["from", "to", "directed", "status"]),
        shd=sum(row[-1] != "same" for row in rows),
        precision=shared / len(ours) if ours else 1.0,
        recall=shared / len(theirs) if theirs else 1.0,
    )


def dag_in(structure: object) -> Dag | None:
    """The graph of a Dag, a network or a bootstrap result."""
    dag = getattr(structure, "dag", structure)
    return dag if isinstance(dag, Dag) else None


def arc_positions(arcs: Any, nodes: tuple[str, ...], what: str = "arcs") -> list[tuple[int, int]]:
    """(parent, child) positions for a Dag, a table with `from` and `to`, or pairs of names."""
    index = {node: position for position, node in enumerate(nodes)}
    return [(position_of(a, index), position_of(b, index)) for a, b in _arc_names(arcs, what)]


def _arc_names(arcs: Any, what: str) -> list[tuple[str, str]]:
    if dag := dag_in(arcs):
        arcs = dag.arcs
    elif isinstance(arcs, pd.DataFrame):
        if not {"from", "to"} <= set(arcs.columns):
            raise InputError(f"{what} must have columns from and to; got {list_names(arcs)}")
        arcs = zip(arcs["from"], arcs["to"], strict=True)
    elif isinstance(arcs, str) or not isinstance(arcs, Iterable):
        raise InputError(f"{what} must be (from, to) pairs; got {arcs!r}")
    pairs = []
    for arc in arcs:
        if not isinstance(arc, tuple | list | np.ndarray) or len(arc) != 2:
            raise InputError(f"{what} must be (from, to) pairs; got {arc!r}")
        pairs.append((str(arc[0]), str(arc[1])))
    return pairs


def dag_from_positions(nodes: tuple[str, ...], parents: NDArray, children: NDArray) -> Dag:
    """The graph with an arc from each of `parents` to the matching one of `children`."""
    pairs = zip(parents.tolist(), children.tolist(), strict=True)
    return Dag(nodes, [(nodes[parent], nodes[child]) for parent, child in pairs])


class _Structure(NamedTuple):
    """`nodes` is None for bare arcs. A graph made from its arcs may lack its isolated nodes."""

    nodes: tuple[str, ...] | None
    arcs: list[tuple[str, str]]
    may_lack_nodes: bool = True


def _read_structure(structure: Any) -> _Structure:
    if dag := dag_in(structure):
        return _Structure(dag.nodes, list(dag.arcs), may_lack_nodes=False)
    # A NetworkX graph, which pgmpy's models are too, means that NetworkX is loaded.
    if "networkx" in sys.modules and isinstance(structure, sys.modules["networkx"].Graph):
        arcs = [(str(one), str(other)) for one, others in structure.adjacency() for other in others]
        return _Structure(Dag(structure.nodes).nodes, arcs)
    if isinstance(structure, str) or not isinstance(structure, Iterable):
        raise InputError(
            "a structure must be a Dag, a network, a bootstrap result, a NetworkX graph, a pgmpy "
            f"model or (from, to) pairs; got {type(structure).__name__}"
        )
    return _Structure(None, _arc_names(structure, "a structure"))


def _shared_nodes(*both: _Structure) -> tuple[str, ...]:
    graphs = [(given.nodes, given.may_lack_nodes) for given in both if given.nodes is not None]
    if not graphs:
        return tuple(dict.fromkeys(node for given in both for arc in given.arcs for node in arc))
    nodes = max((names for names, _ in graphs), key=len)
    for names, may_lack_nodes in graphs:
        if odd := list(set(nodes) ^ set(names)):
            text = f"only one has {list_names(sorted(odd))}"
            if not (may_lack_nodes and set(names) < set(nodes)):
                raise InputError(f"both structures must have the same nodes; {text}")
            warn(DataWarning(f"of the two structures {text}, taken to have no arcs in the other"))
    return nodes


def _links_of(
    nodes: tuple[str, ...], arcs: list[tuple[str, str]], equivalence: bool
) -> dict[frozenset[str], tuple[str, str, bool]]:
    """`_links` of a graph that may be partly undirected."""
    pairs = set(arc_positions(arcs, nodes))
    undirected = {(one, other) for one, other in pairs if one != other and (other, one) in pairs}
    dag = Dag(nodes, [(nodes[one], nodes[other]) for one, other in pairs - undirected])
    return _links(dag, equivalence and not undirected) | {
        frozenset((nodes[one], nodes[other])): (nodes[one], nodes[other], False)
        for one, other in sorted(undirected)
        if one < other
    }


def _links(dag: Dag, equivalence: bool) -> dict[frozenset[str], tuple[str, str, bool]]:
    """Each joined pair's parent, child, and whether that direction counts."""
    from bncredit.bayesnet._equivalence import REVERSIBLE, mark_reversible  # loads Numba

    marks = dag._matrix()
    if equivalence:
        mark_reversible(marks, *np.empty((2, len(marks)), dtype=np.int64))
    links = {}
    for parent, child in zip(*np.nonzero(marks.T), strict=True):
        arc = dag.nodes[parent], dag.nodes[child]
        links[frozenset(arc)] = (*arc, bool(marks[child, parent] != REVERSIBLE))
    return links
