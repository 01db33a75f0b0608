"""CountryRank and DebtRank: two ways to send stress through the drawup network."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from bncredit._core.checks import check_number, list_names
from bncredit._core.warnings import warn
from bncredit.contagion._frequency import follow_counts, pair_table
from bncredit.contagion._protocol import Estimator
from bncredit.errors import DataWarning, ReliabilityWarning
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drawup_network(events: Events) -> pd.DataFrame:
    """The weight from i to j: the share of i's drawups that j follows within the lag."""
    hits, chances = follow_counts(events.drawups.to_numpy(float), events.follows.to_numpy(float))
    apart = np.argwhere((chances == 0) & (chances.diagonal() > 0)[:, None])
    if len(apart):
        pairs = list_names((f"{events.issuers[i]} -> {events.issuers[j]}" for i, j in apart), 5)
        warn(DataWarning(f"no link for {pairs}: the second has no quotes on the first's drawups"))
    np.fill_diagonal(hits, 0)
    return pair_table(hits / np.maximum(chances, 1), events.issuers)


class CountryRank(Estimator):
    """The largest product of weights along any path from a source (Anagnostou et al., 2018).

    Attributes
    ----------
    weights_
        Source x issuer: the share of the source's drawups that the issuer follows, among those on
        which the issuer has quotes.

    Examples
    --------
    >>> from bncredit.contagion import CountryRank
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = CountryRank().fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.76
    """

    def _fit(self, events: Events) -> None:
        self.weights_ = drawup_network(events)
        weights = self.weights_.to_numpy()
        links = tuple(np.array(np.nonzero(weights), np.int32))  # older SciPy takes no other type
        # The largest product is the shortest sum of -log. A weight of 1 is a stored zero.
        self._lengths = csr_array((np.log(1 / weights[links]), links), shape=weights.shape)

    def _gamma(self, sources: list[int]) -> NDArray:
        return np.exp(-dijkstra(self._lengths, indices=sources, min_only=True))

    def paths(self, sources: str | Iterable[str]) -> pd.DataFrame:
        """By issuer: `gamma`, and the `path` behind it as a tuple of names, empty if none."""
        starts = self._positions(sources)
        distance, before, _ = dijkstra(
            self._lengths, indices=starts, min_only=True, return_predecessors=True
        )
        paths = []
        for end in range(len(distance)):
            steps = [end] if np.isfinite(distance[end]) else []
            while steps and before[steps[-1]] >= 0:
                steps.append(before[steps[-1]])
            paths.append(tuple(self.issuers_[steps[::-1]]))
        return pd.DataFrame({"gamma": np.exp(-distance), "path": paths}, self.issuers_)

    def spanning_tree(self) -> pd.DataFrame:
        """The strongest links that join all issuers: from, to, weight, strongest first.

        A pair counts with the larger of its two weights, and points that way.
        """
        self._check_fitted()
        weights = self.weights_.to_numpy()
        one, other = minimum_spanning_tree(-np.triu(np.maximum(weights, weights.T))).nonzero()
        forward = weights[one, other] >= weights[other, one]
        start, end = np.where(forward, one, other), np.where(forward, other, one)
        tree = pd.DataFrame(
            {"from": self.issuers_[start], "to": self.issuers_[end], "weight": weights[start, end]}
        )
        return tree.sort_values("weight", ascending=False, kind="stable", ignore_index=True)

    def plot(self, sources: str | Iterable[str] | None = None) -> "Figure":
        """The spanning tree, coloured by CountryRank if `sources` are given."""
        from bncredit.contagion._plots import plot_spanning_tree

        tree = self.spanning_tree()
        names = [] if sources is None else list(self.issuers_[self._positions(sources)])
        return plot_spanning_tree(
            self.issuers_, tree, self.predict(names) if names else None, names
        )


class DebtRank(Estimator):
    """Stress that each issuer passes on once and that adds up to at most 1.

    Sums count shared stress many times over, so on a dense network nearly every issuer reaches
    1. A warning says when.

    Parameters
    ----------
    min_weight
        Links weaker than this carry nothing.

    Attributes
    ----------
    weights_
        As for `CountryRank`, less the weak links.

    Examples
    --------
    >>> from bncredit.contagion import DebtRank
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> gamma = DebtRank(min_weight=0.5).fit(events).predict("Ruritania")
    >>> round(float(gamma["Brillig Bank"]), 2)  # the sums saturate
    1.0
    """

    def __init__(self, *, min_weight: float = 0.0) -> None:
        self.min_weight = min_weight

    def _fit(self, events: Events) -> None:
        least = check_number("min_weight", self.min_weight, 0, 1)
        weights = drawup_network(events)
        self.weights_ = weights.where(weights >= least, 0.0)

    def _gamma(self, sources: list[int]) -> NDArray:
        weights = self.weights_.to_numpy()
        stress = np.zeros(len(weights))
        stress[sources] = 1
        spent = np.zeros(len(weights), bool)
        while (active := (stress > 0) & ~spent).any():
            stress = np.minimum(stress + stress[active] @ weights[active], 1)
            spent |= active
        if 2 * ((stress == 1).sum() - len(sources)) > len(stress) - len(sources):
            warn(
                ReliabilityWarning(
                    "DebtRank is 1 for most issuers, because it adds up stress over a dense "
                    "network. Use another estimator, or DebtRank(min_weight=...) in Python"
                )
            )
        return stress
