"""What a contagion estimator is, and what the built-in ones share."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from bncredit._checks import list_names, resolve_names
from bncredit.errors import InputError
from bncredit.spreads import Events


@runtime_checkable
class ContagionEstimator(Protocol):
    """Learns from drawups, and says who follows when given issuers default.

    Any class with these two methods will do. It is copied before each refit, by scikit-learn's
    `clone` if it has `get_params` and by `copy.deepcopy` if not.
    """

    def fit(self, events: Events) -> Any:
        """Learn from `events` and return self. Rows may repeat, skip days, or hold NaN."""

    def predict(self, sources: Sequence[str]) -> pd.Series:
        """Every issuer's probability, by name, given that all of `sources` default."""


class Estimator(BaseEstimator):
    """The checks and labels around a built-in estimator's arithmetic."""

    events_: Events
    issuers_: pd.Index

    def fit(self, events: Events) -> Self:
        """Learn from `events`, as `find_drawups` returns them. A NaN day is never a calm one."""
        check_events(events)
        self.issuers_ = pd.Index(events.issuers, name="issuer")
        self._drawups = drawup_counts(events)
        self._fit(events)
        self.events_ = events
        return self

    def predict(self, sources: str | Iterable[str]) -> pd.Series:
        """Each issuer's gamma given that all of `sources` default, and 1 for the sources."""
        return pd.Series(self._predict_many([sources])[0], self.issuers_, name="gamma")

    def _predict_many(self, cases: Sequence[str | Iterable[str]]) -> NDArray:
        positions = [self._positions(sources) for sources in cases]
        gammas = np.clip(self._gammas(positions), 0, 1)
        for row, sources in zip(gammas, positions, strict=True):
            row[sources] = 1
        return gammas

    def _positions(self, sources: str | Iterable[str]) -> list[int]:
        self._check_fitted()
        issuers = self.issuers_.tolist()
        return [issuers.index(name) for name in check_sources(sources, issuers, self._drawups)]

    def _check_fitted(self) -> None:
        if not hasattr(self, "events_"):
            raise InputError(f"{type(self).__name__} is not fitted yet; call fit(events) first")

    def _fit(self, events: Events) -> None:
        raise NotImplementedError

    def _gamma(self, sources: list[int]) -> NDArray:
        raise NotImplementedError

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        return np.array([self._gamma(sources) for sources in cases])

    def _refit_settings(self) -> dict[str, Any]:
        """Parameters that make one of hundreds of refits affordable."""
        return {}

    def _edge_count(self) -> int | None:
        """The number of links, for an estimator that selects some."""
        return None


def check_events(events: object) -> None:
    if not isinstance(events, Events):
        raise InputError(
            f"events must be what find_drawups(spreads) returns; got {type(events).__name__}"
        )
    if len(events.issuers) < 2:
        raise InputError(f"contagion needs at least 2 issuers; got {list_names(events.issuers)}")


def check_sources(
    sources: str | Iterable[str], issuers: Sequence[str], drawups: NDArray
) -> list[str]:
    """The sources as the events spell them, each with a drawup to learn from."""
    names = resolve_names(sources, issuers, "issuer")
    if not names:
        raise InputError("sources must name at least one issuer; got none")
    if silent := [name for name in names if not drawups[issuers.index(name)]]:
        raise InputError(
            f"source {list_names(silent)} has no drawups, so nothing shows who follows it. "
            "Use a longer period, a smaller multiple or another source"
        )
    return names


def drawup_counts(events: Events) -> NDArray:
    return (events.drawups.to_numpy() == 1).sum(axis=0)
