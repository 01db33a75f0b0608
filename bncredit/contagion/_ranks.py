"""CountryRank and DebtRank: two ways to send stress through the drawup network."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_number, list_names
from bncredit._core.warnings import warn
from bncredit.contagion._codes import LATER, MISSING, TODAY, canonical_order, codes_of
from bncredit.contagion._frequency import pair_table
from bncredit.contagion._protocol import Estimator
from bncredit.errors import DataWarning, ReliabilityWarning
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drawup_network(codes: NDArray, issuers: Sequence[str]) -> NDArray:
    """The weight from i to j: the share of i's drawups that j follows within the lag."""
    today = codes == TODAY
    leads = today.astype(np.float32)  # which counts exactly up to 16 million
    hits = (leads @ (today | (codes == LATER)).T.astype(np.float32)).astype(float)
    chances = np.broadcast_to(hits.diagonal()[:, None], hits.shape)
    if codes.max() == MISSING:
        chances = leads @ (codes != MISSING).T.astype(np.float32)
        if len(apart := np.argwhere((chances == 0) & (chances.diagonal() > 0)[:, None])):
            pairs = list_names((f"{issuers[i]} -> {issuers[j]}" for i, j in apart), 5)
            text = f"no link for {pairs}: the second has no quotes on the first's drawups"
            warn(DataWarning(text))
    weights = hits / np.maximum(chances, 1)
    np.fill_diagonal(weights, 0)
    return weights


def _strongest_paths(weights: NDArray, sources: Sequence[int]) -> tuple[NDArray, NDArray]:
    """Each issuer's largest product of weights from a source, and the issuer before it or -1.

    This is Bellman and Ford's relaxation, so of equal paths the one with fewest steps wins.
    """
    best, before = np.zeros(len(weights)), np.full(len(weights), -1)
    best[sources], reached = 1, np.sort(sources)
    while len(reached):
        through = best[reached, None] * weights[reached]
        longer = through.max(axis=0)
        improved = np.flatnonzero(longer > best)
        best[improved] = longer[improved]
        before[improved] = reached[through[:, improved].argmax(axis=0)]
        reached = improved
    return best, before


class CountryRank(Estimator):
    """The largest product of weights along any path from a source.

    With w(i, j) the share of i's drawups that j follows within the lag::

        gamma(j) = max over paths from a source to j of the product of w along the path

    Attributes
    ----------
    weights_
        Source x issuer: the share of the source's drawups that the issuer follows, among those on
        which the issuer has quotes.

    References
    ----------
    Anagnostou, Sourabh and Kandhai (2018), Incorporating contagion in portfolio credit risk models
    using network theory, Complexity.

    Examples
    --------
    >>> from bncredit.contagion import CountryRank
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = CountryRank().fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.76
    """

    _refits_on_codes = True

    def _fit(self, events: Events) -> None:
        self._fit_codes(codes := codes_of(events), None)
        self.weights_ = pair_table(self._weights, events.issuers)
        self._order = canonical_order(codes, events.issuers)  # which breaks ties

    def _fit_codes(self, codes: NDArray, rows: NDArray | None) -> None:
        codes = codes if rows is None else codes.take(rows, axis=1)
        self._weights = drawup_network(codes, self._issuers)

    def _gamma(self, sources: list[int]) -> NDArray:
        return _strongest_paths(self._weights, sources)[0]

    def _pair_gammas(self, sources: NDArray, wanted: NDArray) -> NDArray:
        return self._gammas(sources[:, None].tolist())

    def paths(self, sources: str | Iterable[str]) -> pd.DataFrame:
        """By issuer: `gamma`, and the `path` behind it as a tuple of names, empty if none."""
        starts, order = self._positions(sources), self._order
        place = np.argsort(order)
        gamma, before = _strongest_paths(
            self._weights[np.ix_(order, order)], place[starts].tolist()
        )
        paths = []
        for end in place:
            steps = [end] if gamma[end] else []
            while steps and before[steps[-1]] >= 0:
                steps.append(before[steps[-1]])
            paths.append(tuple(self._issuers[order[step]] for step in reversed(steps)))
        return pd.DataFrame({"gamma": gamma[place], "path": paths}, self.issuers_)

    def spanning_tree(self) -> pd.DataFrame:
        """The strongest links that join all issuers: from, to, weight, strongest first.

        A pair counts with the larger of its two weights, and points that way.
        """
        from scipy.sparse.csgraph import minimum_spanning_tree

        self._check_fitted()
        weights, names = self._weights[np.ix_(self._order, self._order)], self.issuers_[self._order]
        one, other = minimum_spanning_tree(-np.triu(np.maximum(weights, weights.T))).nonzero()
        forward = weights[one, other] >= weights[other, one]
        start, end = np.where(forward, one, other), np.where(forward, other, one)
        tree = pd.DataFrame({"from": names[start], "to": names[end], "weight": weights[start, end]})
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

    In each round, the issuers i that were first stressed in the round before pass it on::

        stress(j) = min(1, stress(j) + sum over i of stress(i) w(i, j))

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

    References
    ----------
    Battiston, Puliga, Kaushik, Tasca and Caldarelli (2012), DebtRank: too central to fail?
    Financial networks, the FED and systemic risk, Scientific Reports 2.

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
        weights = pair_table(drawup_network(codes_of(events), events.issuers), events.issuers)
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
