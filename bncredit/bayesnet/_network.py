"""A discrete Bayesian network, and the questions that it answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bncredit._core.checks import check_number, counted, list_names, resolve_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.warnings import warn
from bncredit.bayesnet._answers import (
    JointResult,
    PairwiseResult,
    QueryBatch,
    QueryResult,
    count_table,
)
from bncredit.bayesnet._data import decode, state_label
from bncredit.bayesnet._graph import Dag, arc_positions
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS, Inference
from bncredit.bayesnet._model import Evidence, Model, Names, SoftEvidence, States
from bncredit.bayesnet._sampling import possible_counts, possible_states
from bncredit.errors import DataWarning, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES = 10_000
_SUM_TOLERANCE = 1e-6
# Draws times nodes in one sample, which takes two bytes for each.
MOST_SAMPLED_VALUES = 1_000_000_000


class Queries:
    """The query methods of `BayesianNetwork`."""

    _model: Model
    _names: Names

    def query(
        self,
        evidence: Evidence | None = None,
        *,
        soft: SoftEvidence | None = None,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> QueryResult:
        """Every node's distribution given the evidence, in one pass.

        Parameters
        ----------
        evidence
            For some nodes, the state observed, or several of which one holds.
        soft
            Uncertain findings: for some nodes, how likely what was seen is in each of their states,
            such as `{"B": {"yes": 0.9, "no": 0.1}}`. These are likelihoods, not the node's new
            probabilities, and only their ratios bear on the answer.
        do
            Nodes set from outside, so that they tell nothing about their parents. Given several
            states, a node takes them in proportion to their usual probabilities. Learned directions
            need not be causal, and this takes them to be.
        inference
            exact, logic (sampling, keeping the draws that meet the evidence) or likelihood
            (weighting, for rare evidence). If the tables of an exact answer would hold more than
            `max_cells` numbers, it is sampled instead, with a warning.
        draws
            How many draws a sampled answer makes.

        Raises
        ------
        InputError
            If the evidence is impossible, or no draw meets it.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        batch = self._batch(engine, self._allowed([evidence]), self._names.likelihoods(soft))
        if np.isnan(batch.probabilities[0, 0, 0]):
            raise self._impossible(evidence, do, batch.inference, draws, soft)
        made = 0 if batch.inference == "exact" else engine.draws
        probability, effective = batch.evidence_probability[0], batch.effective_draws[0]
        return QueryResult(
            float(probability), batch.inference, made, round(float(effective), 3), _batch=batch
        )

    def query_many(
        self,
        evidence: Sequence[Evidence | None] | NDArray[np.bool_],
        *,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> QueryBatch:
        """`query` for many sets of evidence at once, far faster than one by one.

        `evidence` is a list of mappings, or an array of shape (sets, nodes, most states) that is
        True for each state allowed. An impossible set gets NaN and an `evidence_probability` of 0,
        and raises nothing. If exact answers would need more than `max_cells` for one set, or 100
        times that for all, one sample serves every set, with a warning, and the sets that it
        rarely meets are redone by likelihood weighting.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        return self._batch(engine, self._allowed(evidence), {})

    def pairwise(
        self, given: States | Evidence, states: States | Evidence, **options: Any
    ) -> PairwiseResult:
        """P(column's node is in `states` | row's node is in `given`), for all pairs.

        Either may map nodes to states where they do not share labels, and then only those nodes
        appear. `options` are those of `query_many`.
        """
        names, chosen = self._names, self._names.everywhere(given)
        rows = np.flatnonzero(chosen.any(axis=1))
        if not len(rows):
            raise InputError("given must name at least one node; got none")
        columns = np.flatnonzero(names.everywhere(states).any(axis=1))
        allowed = self._model.open_sets(len(rows))
        allowed[np.arange(len(rows)), rows] = chosen[rows]
        batch = self.query_many(allowed, **options)
        index = pd.Index([names.nodes[node] for node in rows], name="given")
        header = pd.Index([names.nodes[node] for node in columns], name="node")
        unmet = np.isnan(batch.probabilities[:, 0, 0])
        if unmet.any():
            how = "never" if batch.inference == "exact" else "never drawn"
            warn(DataWarning(f"{list_names(index[unmet])}: {how} in the given state, so no row"))
        probabilities, errors = (
            pd.DataFrame(values[:, columns], index=index, columns=header)
            for values in batch.of(states)
        )
        return PairwiseResult(probabilities, errors, batch.inference)

    def joint(
        self,
        event: Evidence,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> JointResult:
        """How many of the nodes in `event` are in the states that it gives them.

        The result's `all()` and `at_least(k)` answer joint questions. The rest is as for `query`.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        asked = self._names.masks(event, "event")
        if not asked:
            raise InputError("event must name at least one node; got none")
        given = self._names.masks(evidence, "evidence")
        estimates, used = engine.counts(given, asked)
        if estimates.log_evidence[0] == -np.inf:
            raise self._impossible(evidence, do, used, draws)
        table = count_table(estimates, possible_counts(engine.model, given, asked))
        return JointResult(table, float(np.exp(estimates.log_evidence[0])), used)

    def sample(
        self,
        draws: int,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> pd.DataFrame:
        """Draws of all nodes together given the evidence, one categorical column for each node.

        They are exact and independent, however rare the evidence. If that would need more than
        `max_cells`, they are resampled from likelihood-weighted draws, with a warning.
        """
        root = root_seed(seed)
        codes, weights = self._sample_codes(draws, evidence, do=do, seed=root, max_cells=max_cells)
        if weights is not None:
            codes = codes[stream(root, 2).choice(len(codes), len(codes), p=weights)]
        return decode(self._names.nodes, self._names.states, codes.T)

    def _sample_codes(
        self,
        draws: int,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> tuple[NDArray[np.int16], NDArray[np.float64] | None]:
        """`sample` as state positions of shape (draws, nodes), and weights in place of resampling.

        The weights sum to 1. They are None if the draws are exact.
        """
        engine = self._inference(do, "exact", draws, seed, max_cells)
        check_number("draws", draws, high=MOST_SAMPLED_VALUES // len(self._names.nodes))
        codes, weights, log_evidence = engine.joint_draws(self._names.masks(evidence, "evidence"))
        if log_evidence == -np.inf:
            raise self._impossible(evidence, do, "exact" if weights is None else "sampled", draws)
        return codes.T, weights

    def _inference(
        self, do: Evidence | None, inference: str, draws: int, seed: Seed, max_cells: int
    ) -> Inference:
        engine = Inference.checked(self._model, inference, draws, seed, max_cells)
        masks = self._names.masks(do, "do")
        return engine.intervene(masks) if masks else engine

    def _allowed(self, evidence: Any) -> NDArray[np.bool_]:
        if not isinstance(evidence, list | tuple | np.ndarray) or not len(evidence):
            raise InputError(f"evidence must be a list of one or more sets; got {evidence!r}")
        allowed = self._model.open_sets(len(evidence))
        if not isinstance(evidence, np.ndarray):
            self._names.restrict(allowed, evidence)
            return allowed
        if evidence.shape != allowed.shape or evidence.dtype != bool:
            raise InputError(
                f"an evidence array must be boolean, of shape {allowed.shape}; "
                f"got {evidence.dtype} of shape {evidence.shape}"
            )
        return allowed & evidence

    def _batch(
        self, engine: Inference, allowed: NDArray[np.bool_], soft: Mapping[int, NDArray]
    ) -> QueryBatch:
        own = np.s_[:, : allowed.shape[1], : allowed.shape[2]]
        if soft:
            engine, allowed = engine.soften(allowed, soft)
        (probabilities, squares, log_evidence, unseen), inference = engine.marginals(allowed)
        # Dividing by the sum makes an observed state exactly 1.
        with np.errstate(invalid="ignore"):
            probabilities = probabilities / probabilities.sum(axis=-1, keepdims=True)
        probabilities[log_evidence == -np.inf] = np.nan
        # Likelihoods above 1 are only ratios, and stay scaled so that the largest is 1.
        scale = np.prod([min(values.max(), 1) for values in soft.values()])
        possible = allowed if inference == "exact" else possible_states(engine.model, allowed)
        return QueryBatch(
            probabilities[own],
            np.minimum(np.exp(log_evidence), 1) * scale,
            inference,
            _squares=squares[own],
            _unseen=unseen,
            _possible=possible[own],
            _names=self._names,
        )

    def _impossible(
        self,
        evidence: Evidence | None,
        do: Evidence | None,
        inference: str,
        draws: int,
        soft: SoftEvidence | None = None,
    ) -> InputError:
        text = self._names.describe(self._names.masks(evidence, "evidence"))
        if soft is not None and len(soft):
            text = f"{text} with " if evidence is not None and len(evidence) else ""
            text += f"what soft says of {list_names(soft.keys())}"
        if do is not None and len(do):
            text += f" after setting {self._names.describe(self._names.masks(do, 'do'))}"
        if inference == "exact":
            return InputError(f"the evidence is impossible: {text} has probability 0")
        remedy = "use inference exact or likelihood" if inference == "logic" else "raise max_cells"
        return InputError(
            f"none of {counted(int(draws), 'draw')} met the evidence {text}, which is impossible "
            f"or very rare. Raise draws, or {remedy}"
        )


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
    """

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
        labels = [_checked_states(node, states[node]) for node in dag.nodes]
        arrays = tuple(
            checked_table(node, tables[node], [len(labels[member]) for member in (*parents, own)])
            for own, (node, parents) in enumerate(zip(dag.nodes, dag._parents, strict=True))
        )
        self._dag = dag
        self._names = Names(dag.nodes, labels, resolve_names(hidden, dag.nodes, "hidden node"))
        self._model = Model(dag._parents, arrays, dag._order)
        # A function, so that a learned network builds its table only if it is asked for.
        self._edges: Callable[[], pd.DataFrame] | None = None
        if edges is not None:
            self._edges = _checked_edges(edges, dag).copy
        self.metadata: dict[str, Any] = dict(metadata or {})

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
        """
        from bncredit.bayesnet._files import save_network

        save_network(self, path)

    def to_pgmpy(self) -> Any:
        """The same network as pgmpy's `DiscreteBayesianNetwork`."""
        from bncredit.bayesnet._files import to_pgmpy

        return to_pgmpy(self)

    @staticmethod
    def from_pgmpy(model: Any) -> BayesianNetwork:
        """The network of a pgmpy `DiscreteBayesianNetwork` that has all its tables."""
        from bncredit.bayesnet._files import from_pgmpy

        return from_pgmpy(model)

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


def _checked_states(node: str, states: Iterable[object]) -> tuple[str, ...]:
    labels = tuple(map(state_label, states))
    if not 0 < len(set(labels)) == len(labels) <= MOST_STATES:
        raise InputError(
            f"{node} must have from 1 to {MOST_STATES:,} distinct states; got {list_names(labels)}"
        )
    return labels


def checked_table(node: str, values: ArrayLike, shape: Sequence[int]) -> NDArray[np.float64]:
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
    try:
        return table.reshape(shape)
    except ValueError as error:  # NumPy limits the number of axes
        raise InputError(f"{node} has too many parents for one table: {error}") from error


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
