"""Estimators that count: the base rate, and how often one issuer follows another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.contagion._protocol import Estimator
from bncredit.errors import ReliabilityWarning
from bncredit.spreads import Events


def follow_counts(drawups: NDArray, follows: NDArray) -> tuple[NDArray, NDArray]:
    """For each (i, j): i's drawups that j follows, and those on which j's outcome is known."""
    leads = (drawups == 1).T.astype(float)
    return leads @ (follows == 1), leads @ ~np.isnan(follows)


def known_share(values: NDArray) -> NDArray:
    """Each column's share of ones among its known days; the whole table's if it has none."""
    ones, known = (values == 1).sum(axis=0), (~np.isnan(values)).sum(axis=0)
    return np.where(known > 0, ones / np.maximum(known, 1), ones.sum() / max(known.sum(), 1))


def pair_table(values: NDArray, issuers: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(issuers, name="source"), pd.Index(issuers, name="issuer"))


class BaseRate(Estimator):
    """The yardstick: how often each issuer has a drawup within the lag, whoever defaults.

    Attributes
    ----------
    rates_
        That share, by issuer.

    Examples
    --------
    >>> from bncredit.contagion import BaseRate
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = BaseRate().fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.27
    """

    def _fit(self, events: Events) -> None:
        self.rates_ = pd.Series(known_share(events.follows.to_numpy(float)), self.issuers_)

    def _gamma(self, sources: list[int]) -> NDArray:
        return self.rates_.to_numpy()


class PairwiseFrequency(Estimator):
    """The share of the days when all sources had a drawup on which an issuer followed.

    With D the days on which every source has a drawup and j has a quote::

        gamma(j) = days of D on which j has a drawup within the lag / days of D

    It has no model and so no bias, but several sources share few days. Where they share none,
    the largest one-source frequency stands in, or else the base rate, with a warning.

    Attributes
    ----------
    frequencies_
        Source x issuer, for one source; NaN where the pair shares no day.

    Examples
    --------
    >>> from bncredit.contagion import PairwiseFrequency
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = PairwiseFrequency().fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.76
    """

    def _fit(self, events: Events) -> None:
        drawups, self._follows = events.drawups.to_numpy(float), events.follows.to_numpy(float)
        self._leads = drawups == 1
        hits, chances = follow_counts(drawups, self._follows)
        self.frequencies_ = pair_table(hits / np.where(chances, chances, np.nan), events.issuers)

    def _gamma(self, sources: list[int]) -> NDArray:
        outcomes = self._follows[self._leads[:, sources].all(axis=1)]
        unseen = np.isnan(outcomes).all(axis=0)
        if not unseen.any():
            return known_share(outcomes)
        warn(
            ReliabilityWarning(
                f"no day with a drawup at {' and '.join(self.issuers_[sources])} shows what "
                f"{list_names(self.issuers_[unseen])} did. The largest one-source frequency, "
                "or else the base rate, stands in"
            )
        )
        single = np.fmax.reduce(self.frequencies_.to_numpy()[sources])
        single = np.where(np.isnan(single), known_share(self._follows), single)
        return np.where(unseen, single, known_share(outcomes))
