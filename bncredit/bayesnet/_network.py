"""A discrete Bayesian network, and its way to and from files and pgmpy."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bncredit._core.checks import list_names, resolve_names
from bncredit._core.display import Result
from bncredit.bayesnet._data import MOST_STATES, Coded, state_label
from bncredit.bayesnet._files import contents_writer, read_network, save_network
from bncredit.bayesnet._formats._reading import Contents, Family, undo_rounding
from bncredit.bayesnet._graph import Dag, arc_positions
from bncredit.bayesnet._model import Model, Names
from bncredit.bayesnet._queries import Queries
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUM_TOLERANCE = 1e-6


class BayesianNetwork(Queries, Result):
    """A discrete Bayesian network. Most come from `learn_network` or `load_network`.

    Parameters
    ----------
    dag
        The graph.
    states
        Each node's state labels.
    tables
        Each node's probabilities, with one axis for each of `dag.parents(node)` and a last one for
        its own states, or with one row for each configuration of its parents, the last parent
        changing fastest.
    edges
        `from`, `to`, `strength`, `direction` for each arc, if the graph is an average.
    metadata
        Anything that JSON can hold. It is saved with the model.
    hidden
        Nodes that stand for something never observed, such as the state of a market. They are
        queried like any other, but a question about every node passes them over.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> network.query({"B": 1}).probabilities.loc["A"].round(2).tolist()
    [0.72, 0.28]
    """

    metadata: dict[str, Any]
    # A function, so that a learned network builds its table only if it is asked for.
    _edges: Callable[[], pd.DataFrame] | None

    def __init__(
        self,
        dag: Dag,
        states: Mapping[str, Iterable[object]],
        tables: Mapping[str, ArrayLike],
        *,
        edges: pd.DataFrame | None = None,
        metadata: Mapping[str, Any] | None = None,
        hidden: str | Iterable[str] = (),
    ) -> None:
        if not isinstance(dag, Dag) or not dag.nodes:
            raise InputError(f"dag must be a Dag with at least one node; got {dag!r}")
        for name, given in (("states", states), ("tables", tables)):
            if missing := [node for node in dag.nodes if node not in given]:
                raise InputError(
                    f"{name} must cover every node; got none for {list_names(missing)}"
                )
        labels = [check_labels(node, tuple(map(state_label, states[node]))) for node in dag.nodes]
        arrays = tuple(
            _checked_table(
                node, tables[node], [len(labels[member]) for member in (*parents, child)]
            )
            for child, (node, parents) in enumerate(zip(dag.nodes, dag._parents, strict=True))
        )
        self._hold(dag, labels, arrays, resolve_names(hidden, dag.nodes, "hidden node"))
        if edges is not None:
            self._edges = _checked_edges(edges, dag).copy
        self.metadata = dict(metadata or {})

    @classmethod
    def _unchecked(
        cls,
        dag: Dag,
        labels: Sequence[tuple[str, ...]],
        tables: Iterable[NDArray],
        hidden: Sequence[str] = (),
    ) -> BayesianNetwork:
        """For our own fits, hundreds in a run. Each table has an axis for each of its family."""
        network = cls.__new__(cls)
        network._hold(dag, labels, tuple(map(np.ascontiguousarray, tables)), hidden)
        return network

    def _hold(
        self,
        dag: Dag,
        labels: Sequence[tuple[str, ...]],
        tables: tuple[NDArray, ...],
        hidden: Sequence[str],
    ) -> None:
        self._dag, self._names = dag, Names(dag.nodes, labels, hidden)
        self._model = Model(dag._parents, tables, dag._order)
        self._edges, self.metadata = None, {}

    @property
    def dag(self) -> Dag:
        """The graph."""
        return self._dag

    @property
    def nodes(self) -> tuple[str, ...]:
        """The nodes' names."""
        return self._dag.nodes

    @property
    def hidden(self) -> tuple[str, ...]:
        """The nodes that are never observed."""
        return self._names.hidden

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        """Each node's state labels."""
        return dict(zip(self.nodes, self._names.states, strict=True))

    @property
    def edges(self) -> pd.DataFrame:
        """The arcs as `from`, `to`, `strength`, `direction`. Without a bootstrap, both are NaN."""
        if self._edges is None:
            return self._dag.summary().assign(strength=np.nan, direction=np.nan)
        return self._edges()

    def cpt(self, node: str) -> pd.DataFrame:
        """A node's table: a row for each configuration of its parents, a column for each state."""
        position, states = self._dag._position(node), self.states
        name, parents = self.nodes[position], self._dag.parents(node)
        if len(parents) > 1:
            index = pd.MultiIndex.from_product([states[p] for p in parents], names=parents)
        else:
            index = pd.Index(states[parents[0]], name=parents[0]) if parents else pd.RangeIndex(1)
        values = self._model.tables[position].reshape(len(index), -1).copy()
        return pd.DataFrame(values, index=index, columns=pd.Index(states[name], name=name))

    def log_likelihood(self, data: pd.DataFrame) -> float:
        """The log probability of the rows under the network's own tables. Nothing is refitted.

        Hidden nodes and missing values are summed out exactly, in natural logarithms::

            sum over rows of log( sum over the row's unseen values of
                                  product over nodes of P(node | parents) )

        It is -inf if the network holds some row impossible.

        Parameters
        ----------
        data
            A column for each node, in any order, whose values are matched to states by label. Other
            columns are ignored. A node without a column is summed out, with a warning unless it is
            hidden. For a regime network, give `events.states("own")`.

        Examples
        --------
        >>> import pandas as pd
        >>> from bncredit.bayesnet import BayesianNetwork, Dag
        >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
        >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
        >>> round(network.log_likelihood(pd.DataFrame({"A": [0, None], "B": [0, 1]})), 4)
        -1.7148
        """
        return self._log_likelihood(self._names.codes(data))

    def _log_likelihood(self, codes: NDArray[np.int32]) -> float:
        from bncredit.bayesnet._missing import Expectation  # loads Numba

        rows = Coded(self.nodes, self._names.states, codes)
        return Expectation(rows, self._model.parents).log_likelihood(self._model.tables)

    def summary(self) -> pd.DataFrame:
        """Each node's states, parents and number of free parameters."""
        tables = self._model.tables
        return pd.DataFrame(
            {
                "node": self.nodes,
                "states": [", ".join(states) for states in self._names.states],
                "parents": [", ".join(self._dag.parents(node)) for node in self.nodes],
                "parameters": [table.size - table.size // table.shape[-1] for table in tables],
            }
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network, all or nothing, in the format of the suffix.

        .json is the model file, and alone keeps `edges` and `metadata`. .bif, .xmlbif (or .xml,
        .bifxml), .net, .xdsl, .dsc and .uai are for other tools. .graphml and .dot hold the
        graph only.

        Probabilities are written in full. Other tools' parsers refuse spaces, most punctuation and
        some words, so such names are respelt, with a warning, and comments in the file let
        `load_network` restore them. XMLBIF keeps any printable name. A hidden node has the property
        `bncredit_hidden`, which in UAI is a comment.
        """
        save_network(contents_of(self), path)

    def to_pgmpy(self) -> Any:
        """The same network as pgmpy's `DiscreteBayesianNetwork`."""
        from bncredit.bayesnet._pgmpy import to_pgmpy

        return to_pgmpy(contents_of(self).families)

    @staticmethod
    def from_pgmpy(model: Any) -> BayesianNetwork:
        """The network of a pgmpy `DiscreteBayesianNetwork` that has all its tables."""
        from bncredit.bayesnet._pgmpy import pgmpy_families

        return network_from(Contents(undo_rounding(pgmpy_families(model))))

    def plot(
        self,
        *,
        values: Mapping[str, float] | pd.Series | None = None,
        sources: str | Collection[str] = (),
        value_label: str = "Probability",
        title: str = "",
    ) -> Figure:
        """Draw the graph, with nodes coloured by `values` (0 to 1) and `sources` dark.

        Hidden nodes, whose arcs would cover all others, are named in the title instead.
        """
        from bncredit.bayesnet._plots import plot_edges

        edges, shown = self.edges, [node for node in self.nodes if node not in self.hidden]
        if self.hidden:
            edges = edges[edges["from"].isin(shown) & edges["to"].isin(shown)]
            title = f"{title}\nDirect links only: {list_names(self.hidden)} is hidden".strip()
        return plot_edges(shown, edges, values, sources, value_label, title)


def load_network(path: str | PathLike[str] | BayesianNetwork) -> BayesianNetwork:
    """Read a model file, or a .bif, .xmlbif (.xml, .bifxml), .net, .xdsl, .dsc or .uai file.

    Any may be gzipped, with .gz added. A file with another suffix is read as a model file, and a
    network passes through. Loading only parses: it runs no code.

    Parameters
    ----------
    path
        The file, or a network.

    Returns
    -------
    BayesianNetwork
        The file's network. Only a model file keeps `edges` and `metadata`.

    Notes
    -----
    A file's encoding is the one that it shows or declares. Otherwise it is cp1252 or Latin-1, with
    a warning if a name depends on that. Rounded rows are rescaled to sum to 1, with a warning if
    one was off by over 1e-4. A missing row or table is never filled in. An error of syntax gives
    its line, except in UAI. These forms are read too:

    - BIF: any layout, quoted names, keywords as names, states such as `(100,500]`, `default` rows,
      a flat `table` (the node's own state changing slowest), and XMLBIF saved as .bif.
    - NET: counts in place of probabilities (rescaled, with a warning), one `class`, and numbered,
      interval and Boolean states without labels.
    - XMLBIF: tags in either case, and no network name.
    - XDSL: `deterministic` nodes. A node's name is its `id`.
    - DSC: `default` rows. A node's name is its identifier.
    - UAI: `BAYES` files. Nodes and states are named 0, 1 and so on.

    pyAgrum's XDSL and UAI files, known by its name and its comments, and pgmpy's UAI files, known
    because only so do their rows sum to 1, are read in those tools' own order, with a warning.

    Decision, utility, continuous and noisy-max nodes, tables given only as expressions, dynamic
    networks and Markov networks are refused. So is a file past one of these limits: 500 MB once
    unpacked, 5,000 nodes, 10,000 states of a node, 2,097,152 probabilities in a table and 100
    million in all, 100 levels of nesting, and a million tags, states or other entries.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag, load_network
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> network.save("model.bif")
    >>> load_network("model.bif").dag.arcs
    (('A', 'B'),)
    """
    return path if isinstance(path, BayesianNetwork) else read_network(path, network_from)


def network_writer(path: str | PathLike[str]) -> Callable[[BayesianNetwork], str]:
    """The function that gives the text of this file. No suffix means a model file."""
    write = contents_writer(path)
    return lambda network: write(contents_of(network))


def to_json(network: BayesianNetwork) -> str:
    """The text of the network's model file."""
    return network_writer("model.json")(network)


def contents_of(network: BayesianNetwork) -> Contents:
    """The network as the formats take it."""
    families = [
        Family(node, states, network.dag.parents(node), table.reshape(-1, len(states)))
        for (node, states), table in zip(network.states.items(), network._model.tables, strict=True)
    ]
    return Contents(families, network.hidden, network.edges, network.metadata)


def network_from(contents: Contents) -> BayesianNetwork:
    """The network of families whose parents are in any order."""
    families, hidden, edges, metadata = contents
    states = {family.name: family.states for family in families}
    for name, _, parents, _ in families:
        if len(set(parents) & states.keys()) < len(parents):
            raise InputError(
                f"the parents of {name} must be distinct nodes; got {list_names(parents)}"
            )
    arcs = [(parent, family.name) for family in families for parent in family.parents]
    dag = Dag([family.name for family in families], arcs)
    tables = {}
    for name, _, parents, values in families:
        table = _checked_table(name, values, [len(states[member]) for member in (*parents, name)])
        axes = [parents.index(parent) for parent in dag.parents(name)]
        tables[name] = np.transpose(table, [*axes, len(axes)])
    return BayesianNetwork(dag, states, tables, edges=edges, metadata=metadata, hidden=hidden)


def check_labels(node: str, labels: tuple[str, ...]) -> tuple[str, ...]:
    """Return a node's labels, if they are distinct and not too many."""
    if not 0 < len(set(labels)) == len(labels) <= MOST_STATES:
        raise InputError(
            f"{node} must have from 1 to {MOST_STATES:,} distinct states; got {list_names(labels)}"
        )
    return labels


def with_axes(node: str, table: NDArray, shape: Sequence[int]) -> NDArray:
    """A node's table with an axis for each member of its family."""
    try:
        return table.reshape(shape)
    except ValueError as error:  # NumPy limits the number of axes
        raise InputError(f"{node} has too many parents for one table: {error}") from error


def _checked_table(node: str, values: ArrayLike, shape: Sequence[int]) -> NDArray[np.float64]:
    """A copy of a node's probabilities with an axis for each member of its family."""
    try:
        table = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the table of {node} must be rows of numbers: {error}") from error
    rows = (math.prod(shape[:-1]), shape[-1])
    if not table.size or table.shape not in (tuple(shape), rows):
        raise InputError(f"the table of {node} must have shape {rows}; got {table.shape}")
    if not table.min() >= 0:
        raise InputError(f"the table of {node} must hold probabilities; got {table.min()}")
    sums = table.sum(axis=-1).ravel()
    worst = sums[np.abs(sums - 1).argmax()]
    if abs(worst - 1) > _SUM_TOLERANCE:
        raise InputError(f"each row of the table of {node} must sum to 1; got {worst:.9g}")
    return with_axes(node, table, shape)


def _checked_edges(edges: pd.DataFrame, dag: Dag) -> pd.DataFrame:
    if sorted(arc_positions(edges, dag.nodes, "edges")) != arc_positions(dag, dag.nodes):
        raise InputError("edges must list each arc of the graph once, and no other")
    table = edges.reindex(columns=["from", "to", "strength", "direction"])
    try:
        shares = np.array([table["strength"], table["direction"]], dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"strength and direction must be numbers: {error}") from error
    if ((shares < 0) | (shares > 1)).any():
        raise InputError("strength and direction must be at least 0 and at most 1")
    return table.assign(strength=shares[0], direction=shares[1]).reset_index(drop=True)


def direct_links(network: BayesianNetwork) -> pd.DataFrame:
    """The rows of a network's `edges` between nodes that can be observed."""
    edges = network.edges
    return edges[~edges[["from", "to"]].isin(network.hidden).any(axis=1)].reset_index(drop=True)
