"""What queries return."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_number
from bncredit._core.display import Result
from bncredit.bayesnet._model import Evidence, Names, States
from bncredit.bayesnet._sampling import Estimates, effective_draws, standard_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def plot(self) -> "Figure":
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
    """

    probabilities: pd.DataFrame
    std_errors: pd.DataFrame
    inference: str

    def summary(self) -> pd.DataFrame:
        """The matrix."""
        return self.probabilities

    def plot(self) -> "Figure":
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

    def plot(self) -> "Figure":
        """Draw the distribution of the count."""
        from bncredit.bayesnet._plots import plot_counts

        return plot_counts(self.counts)


def count_table(estimates: Estimates, possible: NDArray[np.bool_]) -> pd.DataFrame:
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
