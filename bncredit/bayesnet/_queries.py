"""The questions that a network answers, and what they return."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_number, counted, list_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.warnings import warn
from bncredit.bayesnet._data import decode
from bncredit.bayesnet._explanation import Explanation, explain
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS, Inference
from bncredit.bayesnet._model import (
    Estimates,
    Evidence,
    Model,
    Names,
    SoftEvidence,
    States,
    effective_draws,
    possible_counts,
    possible_states,
    standard_error,
)
from bncredit.errors import DataWarning, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

        Exact inference is variable elimination in min-fill order, up and down a bucket tree::

            P(node | evidence) = sum over the other nodes' allowed states of
                                 product over nodes of P(node | parents) / P(evidence)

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
        seed
            For those draws.
        max_cells
            The most numbers that exact inference may hold.

        Raises
        ------
        InputError
            If the evidence is impossible, or no draw meets it.

        Notes
        -----
        A sampled answer warns if it rests on fewer than 100 effective draws. A weighted sample can
        miss a rare cause, so it also warns if one further draw, at the greatest weight that the
        tables allow, could move the answer by over 2 / sqrt(effective draws). Where all draws
        agree, the error is the share that such a draw would take: 1 / (accepted + 1) for logic. It
        is 0 only if the evidence or the node's own table leaves no choice.

        Weights are kept as logarithms, and an exact pass that underflows is repeated in them, so
        any amount of evidence is safe. Only `evidence_probability` rounds to 0, below 1e-323.

        `soft` is Pearl's virtual evidence, and needs a likelihood for every state of its node.
        `evidence_probability` includes them, scaled to a largest of 1 if any is above 1.

        References
        ----------
        Koller and Friedman (2009), Probabilistic Graphical Models, MIT Press.

        Henrion (1988), Propagating uncertainty in Bayesian networks by probabilistic logic
        sampling, Machine Intelligence and Pattern Recognition 5.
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
        table = _count_table(estimates, possible_counts(engine.model, given, asked))
        return JointResult(table, float(np.exp(estimates.log_evidence[0])), used)

    def most_probable(
        self,
        evidence: Evidence | None = None,
        *,
        over: str | Iterable[str] | Evidence | None = None,
        do: Evidence | None = None,
        max_cells: int = MAX_CELLS,
    ) -> Explanation:
        """The likeliest states of several nodes together, which need not be each one's likeliest.

        Parameters
        ----------
        evidence, do
            As for `query`.
        over
            The nodes to explain; all others are summed out (marginal MAP). By default every node
            that is not hidden (the most probable explanation). A mapping of nodes to states asks
            only whether each is in those states.
        max_cells
            Bounds the tables and the search. A search cut short gives the best found, and warns.

        Notes
        -----
        One pass of the bucket tree gives the answer if it sums the other nodes out first. Where
        that makes large tables, a pass in the usual order is the upper bound for a branch and
        bound, which widens until the answer is proved. A search cut short also gives a `bound`
        that no answer exceeds. A network too dense for exact inference is refused.
        """
        engine = self._inference(do, "exact", DRAWS, 0, max_cells)
        given = self._names.masks(evidence, "evidence")
        answer = explain(engine.model, self._names, given, over, engine.max_cells)
        if answer is None:
            raise self._impossible(evidence, do, "exact", 0)
        return answer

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
        real_nodes = np.s_[:, : allowed.shape[1], : allowed.shape[2]]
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
            probabilities[real_nodes],
            np.minimum(np.exp(log_evidence), 1) * scale,
            inference,
            _squares=squares[real_nodes],
            _unseen=unseen,
            _possible=possible[real_nodes],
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


@dataclass(frozen=True, repr=False, eq=False)
class QueryResult(Result):
    """Every node's distribution given one set of evidence.

    Attributes
    ----------
    evidence_probability
        How likely the evidence is, after any intervention.
    inference
        What gave the answer: exact, logic or likelihood.
    draws
        The draws made; 0 if exact.
    effective_draws
        The draws that logic sampling accepted, or the number of equally weighted draws that
        likelihood weighting is worth. Infinite if exact.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> answer = network.query({"B": 1})
    >>> round(answer.evidence_probability, 2), answer.of(1)["probability"].round(2).to_dict()
    (0.25, {'A': 0.28, 'B': 1.0})
    """

    evidence_probability: float
    inference: str
    draws: int
    effective_draws: float
    _batch: QueryBatch = field(kw_only=True)

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """Node by state. NaN where a state belongs only to other nodes."""
        return self._by_state(self._batch.probabilities[0])

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        """Monte Carlo errors of `probabilities`; 0 if exact."""
        return self._by_state(self._batch.std_errors[0])

    def of(self, states: States | Evidence) -> pd.DataFrame:
        """For each node, the `probability` of being in any of `states`, and its `std_error`.

        A hidden node has a row only if `states` is a mapping that names it.
        """
        names, (probability, error) = self._batch._names, self._batch.of(states)
        table = {"probability": probability[0], "std_error": error[0]}
        index = pd.Index(names.nodes, name="node")
        shown = ~index.isin(names.hidden) | names.everywhere(states).any(axis=1)
        return pd.DataFrame(table, index=index)[shown]

    def summary(self) -> pd.DataFrame:
        """The probabilities and, if sampled, each node's largest error and the draws behind it."""
        if self.inference == "exact":
            return self._observed()
        errors, draws = self.std_errors.max(axis=1), round(self.effective_draws)
        return self._observed().assign(largest_std_error=errors, effective_draws=draws)

    def plot(self) -> Figure:
        """Draw each node's distribution as a stacked bar."""
        from bncredit.bayesnet._plots import plot_distributions

        return plot_distributions(self._observed())

    def _observed(self) -> pd.DataFrame:
        hidden = list(self._batch._names.hidden)
        return self.probabilities.drop(hidden).dropna(axis="columns", how="all")

    def _by_state(self, values: NDArray[np.float64]) -> pd.DataFrame:
        names = self._batch._names
        labels = dict.fromkeys(label for states in names.states for label in states)
        column = {label: position for position, label in enumerate(labels)}
        table = np.full((len(names.nodes), len(column)), np.nan)
        for node, states in enumerate(names.states):
            table[node, [column[label] for label in states]] = values[node, : len(states)]
        index = pd.Index(names.nodes, name="node")
        return pd.DataFrame(table, index=index, columns=pd.Index(column, name="state"))


@dataclass(frozen=True, repr=False, eq=False)
class QueryBatch(Result):
    """Answers for many sets of evidence, as plain arrays.

    Attributes
    ----------
    probabilities
        Shape (sets, nodes, most states), in the network's order. NaN throughout for a set whose
        evidence is impossible or, if sampled, was never met.
    evidence_probability
        Shape (sets,); 0 for those sets, and for any below 1e-323.
    inference
        What gave the answers: exact, logic or likelihood.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> probability, _ = network.query_many([{"A": 0}, {"A": 1}]).of(1)
    >>> probability.round(2).tolist()
    [[0.0, 0.2], [1.0, 0.7]]
    """

    probabilities: NDArray[np.float64]
    evidence_probability: NDArray[np.float64]
    inference: str
    _squares: NDArray[np.float64] = field(kw_only=True)
    _unseen: NDArray[np.float64] = field(kw_only=True)
    _possible: NDArray[np.bool_] = field(kw_only=True)
    _names: Names = field(kw_only=True)

    @property
    def std_errors(self) -> NDArray[np.float64]:
        """Monte Carlo errors of `probabilities`; 0 if exact."""
        total = self._squares.sum(axis=-1, keepdims=True)
        in_doubt = self._possible & (self._possible.sum(axis=-1, keepdims=True) > 1)
        unseen = self._unseen[:, None, None] * in_doubt
        return standard_error(self.probabilities, self._squares, total, unseen)

    @property
    def effective_draws(self) -> NDArray[np.float64]:
        """For each set, the draws accepted, or what weighted draws are worth. Infinite if exact."""
        return np.where(np.isnan(self.probabilities[:, 0, 0]), 0, effective_draws(self._squares))

    def of(self, states: States | Evidence) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """P(node is in any of `states`) and its standard error, each of shape (sets, nodes)."""
        mask = self._names.everywhere(states)
        probability = np.minimum(np.einsum("ijk,jk->ij", self.probabilities, mask * 1.0), 1)
        if self.inference == "exact":
            return probability, probability * 0
        squares = np.einsum("ijk,jk->ij", self._squares, mask * 1.0)
        in_doubt = (self._possible & mask).any(axis=-1) & (self._possible & ~mask).any(axis=-1)
        unseen = self._unseen[:, None] * in_doubt
        return probability, standard_error(probability, squares, self._squares.sum(axis=-1), unseen)

    def summary(self) -> pd.DataFrame:
        """Each set's probability and effective draws."""
        table = {"evidence_probability": self.evidence_probability, "inference": self.inference}
        if self.inference != "exact":
            table["effective_draws"] = self.effective_draws
        return pd.DataFrame(table).rename_axis("set")


@dataclass(frozen=True, repr=False, eq=False)
class PairwiseResult(Result):
    """Every node given every other. Rows are the node given, and columns the node asked about.

    Attributes
    ----------
    probabilities
        The matrix. A row is NaN, with a warning, if its evidence is impossible.
    std_errors
        Monte Carlo errors; 0 if exact.
    inference
        What gave the answers: exact, logic or likelihood.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> network.pairwise(given=1, states=1).probabilities.round(2).to_dict("index")
    {'A': {'A': 1.0, 'B': 0.7}, 'B': {'A': 0.28, 'B': 1.0}}
    """

    probabilities: pd.DataFrame
    std_errors: pd.DataFrame
    inference: str

    def summary(self) -> pd.DataFrame:
        """The matrix."""
        return self.probabilities

    def plot(self) -> Figure:
        """Draw the matrix as a heat map, without its diagonal."""
        from bncredit.bayesnet._plots import plot_pairwise

        return plot_pairwise(self.probabilities)


@dataclass(frozen=True, repr=False, eq=False)
class JointResult(Result):
    """How many of an event's nodes are in their given states.

    Attributes
    ----------
    counts
        Indexed by `count`, from 0 to all of them: the `probability` of exactly so many and its
        `std_error`, and of `at_least` so many and `at_least_std_error`.
    evidence_probability
        How likely the evidence is, after any intervention.
    inference
        What gave the answer: exact, logic or likelihood.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> network.joint({"A": 1, "B": 1}).counts["probability"].round(2).tolist()
    [0.72, 0.21, 0.07]
    """

    counts: pd.DataFrame
    evidence_probability: float
    inference: str

    def at_least(self, count: int) -> tuple[float, float]:
        """The probability of `count` or more, and its standard error."""
        check_number("count", check_count("count", count, 0), high=len(self.counts) - 1)
        row = self.counts.iloc[int(count)]
        return float(row["at_least"]), float(row["at_least_std_error"])

    def all(self) -> tuple[float, float]:
        """The probability that all are in their states, and its standard error."""
        return self.at_least(len(self.counts) - 1)

    def summary(self) -> pd.DataFrame:
        """The counts."""
        return self.counts

    def plot(self) -> Figure:
        """Draw the distribution of the count."""
        from bncredit.bayesnet._plots import plot_counts

        return plot_counts(self.counts)


def _count_table(estimates: Estimates, possible: NDArray[np.bool_]) -> pd.DataFrame:
    """`JointResult.counts` from the estimates of each count, and which counts can occur."""
    shares, squares = estimates.probabilities[0, 0], estimates.squares[0, 0]
    below = possible.cumsum() - possible
    unseen = estimates.unseen * (possible & (possible.sum() > 1))
    tail_unseen = estimates.unseen * ((below > 0) & (below < possible.sum()))
    tail = np.minimum(shares[::-1].cumsum()[::-1], 1)
    tail[0] = 1
    tail_squares = squares[::-1].cumsum()[::-1]
    table = {
        "probability": shares,
        "std_error": standard_error(shares, squares, tail_squares[0], unseen),
        "at_least": tail,
        "at_least_std_error": standard_error(tail, tail_squares, tail_squares[0], tail_unseen),
    }
    return pd.DataFrame(table).rename_axis("count")
