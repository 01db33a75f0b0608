"""What a contagion estimator is, and what the built-in ones share."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator

from bncredit._core.blocks import block_from_data
from bncredit._core.checks import check_count, list_names, resolve_names
from bncredit.errors import InputError
from bncredit.spreads import Events


@runtime_checkable
class ContagionEstimator(Protocol):
    """Learns from drawups, and says who follows when given issuers default.

    Any class with these two methods will do. It is copied before each refit, by scikit-learn's
    `clone` if it has `get_params` and by `copy.deepcopy` if not.

    Examples
    --------
    >>> from bncredit.contagion import ContagionEstimator
    >>> class Half:
    ...     def fit(self, events): return self
    ...     def predict(self, sources): return {"A": 0.5, "B": 0.5}
    >>> isinstance(Half(), ContagionEstimator)
    True
    """

    def fit(self, events: Events) -> Any:
        """Learn from `events` and return self. Rows may repeat, skip days, or hold NaN."""

    def predict(self, sources: Sequence[str]) -> pd.Series:
        """Every issuer's probability, by name, given that all of `sources` default."""


class NotFittedError(InputError, exceptions.NotFittedError):
    """An estimator was asked before `fit`. It is scikit-learn's error and ours."""


class _ScoreName(str):
    """The name of a network score that can also be called, as an estimator's `score` method."""

    method: Callable[..., float]

    def __call__(self, events: Events, y: None = None) -> float:
        return self.method(events)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


class Estimator(BaseEstimator):
    """The checks, labels and state around a built-in estimator's arithmetic.

    An estimator holds one whole model, fitted with its present parameters, or none. A `fit` that
    fails changes nothing, and a new value of a parameter that `_fit` reads discards the model.
    """

    # Parameters that are read afresh at each query, and so may change after `fit`
    _query_parameters: ClassVar[tuple[str, ...]] = ()
    # Whether `_fit` reads the spreads' changes. If not, refits are spared resampling them.
    _reads_returns: ClassVar[bool] = False
    # Whether a hidden state stands for the market, which takes any common calm for co-movement
    _hidden_state: ClassVar[bool] = False

    events_: Events
    issuers_: pd.Index
    _issuers: list[str]
    _drawups: NDArray

    def fit(self, events: Events) -> Self:
        """Learn from `events`, as `find_drawups` returns them. A NaN day is never a calm one."""
        check_events(events)
        draft = copy.copy(self)
        draft._forget()
        draft.issuers_ = pd.Index(events.issuers, name="issuer")
        draft._issuers, draft._drawups = events.issuers, drawup_counts(events)
        draft._fit(events)
        draft.events_ = events
        self.__dict__ = dict(vars(draft))
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        # `set_params` comes through here too.
        shapes_fit = hasattr(self, "events_") and name not in self._query_parameters
        if shapes_fit and not same_value(self.get_params(False).get(name, value), value):
            self._forget()
        super().__setattr__(name, value)

    @property
    def score(self) -> Any:
        """`score(events)` is minus the Brier score given one source: see `brier_scorer`.

        Networks also have a parameter of this name. Theirs reads as that score's name, and can be
        called all the same. If it is an object of your own, tune with `scoring=brier_scorer`.
        """
        parameter = vars(self).get("score", self._score)
        if not isinstance(parameter, str):
            return parameter
        name = _ScoreName(parameter)
        name.method = self._score
        return name

    @score.setter
    def score(self, parameter: Any) -> None:
        self.__dict__["score"] = str(parameter) if isinstance(parameter, _ScoreName) else parameter

    def _score(self, events: Events, y: None = None) -> float:
        self._check_fitted()
        check_events(events)
        events = events.select(self._issuers)
        sources = np.flatnonzero((drawup_counts(events) > 0) & (self._drawups > 0))
        gammas = [self.predict([self._issuers[k]]) for k in sources]
        return negative_brier(np.array(gammas), sources, events)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's parameters, as they were given."""
        parameters = super().get_params(deep)
        return parameters | {name: vars(self)[name] for name in parameters.keys() & {"score"}}

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        # scikit-learn reads the signature anew, several times in each refit.
        return super()._get_param_names()

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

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
        issuers = self._issuers
        return [issuers.index(name) for name in check_sources(sources, issuers, self._drawups)]

    def _check_fitted(self) -> None:
        if not hasattr(self, "events_"):
            raise NotFittedError(
                f"{type(self).__name__} is not fitted yet; call fit(events) first, and again "
                "after changing a parameter"
            )

    def _fit(self, events: Events) -> None:
        raise NotImplementedError

    def _gamma(self, sources: list[int]) -> NDArray:
        raise NotImplementedError

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        return np.array([self._gamma(sources) for sources in cases])

    def _refit_settings(self) -> dict[str, Any]:
        """Parameters that make one of hundreds of refits affordable."""
        return {}

    def _warm(self, template: Self) -> None:
        """Let copies of `template`, fitted on resamples of the same days, start from this fit."""

    def _edge_count(self) -> int | None:
        """The number of links, for an estimator that selects some."""
        return None


def same_value(old: Any, new: Any) -> bool:
    """Whether a parameter surely keeps its value. Arrays and tables are not compared."""
    plain = str | int | float | tuple
    return old is new or (isinstance(old, plain) and isinstance(new, plain) and old == new)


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


def block_length(block: int | None, days: int, lag: int) -> int:
    """Rows `lag` apart share drawups, so a block has to be several times as long as that."""
    return max(min(5 * (lag + 1), days // 4), 1) if block is None else check_count("block", block)


def block_for_means(series: NDArray, lag: int) -> int:
    """A bootstrap block for the means of day x series, also where spells last for months.

    The Politis-White rule stops at the first autocorrelations that are small. In spreads they are
    small from the start, but go on so long that they add up. So the block is doubled, up to a fifth
    of the days, and the one is taken whose variance of the mean exceeds the first's by most, less
    two standard errors. On a log scale those are sqrt(4 (longer - block) / (3 days)).
    """
    days = len(series)
    block = block_from_data(series, block_length(None, days, lag))
    centred = (series - series.mean(axis=0))[:, np.ptp(series, axis=0) > 1e-9]
    if days // 5 <= block or not centred.size:
        return block
    ladder = np.unique(np.minimum(block * 2 ** np.arange(days.bit_length()), days // 5))
    sums = np.vstack([centred, centred]).cumsum(axis=0)
    variances = np.array(
        [(sums[n : n + days] - sums[:days]).var(0) / n / (days - n) for n in ladder]
    )
    growth = (variances / np.maximum(variances[0], 1e-300)).mean(axis=1)
    evidence = np.log(np.maximum(growth, 1e-300)) - 2 * np.sqrt(4 * (ladder - block) / (3 * days))
    return int(ladder[evidence.argmax()])


def negative_brier(gammas: NDArray, sources: NDArray, events: Events) -> float:
    """Minus the mean squared error of source x issuer `gammas`, over the sources' drawups."""
    leads, follows = events.drawups.to_numpy()[:, sources].T == 1, events.follows.to_numpy(float)
    hits, misses = (leads @ (follows == outcome).astype(float) for outcome in (1, 0))
    hits[np.arange(len(sources)), sources] = 0
    if not (predictions := (hits + misses).sum()):
        raise InputError("nothing to score: no day with a drawup shows what another issuer did")
    return -float((hits * (1 - gammas) ** 2 + misses * gammas**2).sum() / predictions)


def drawup_counts(events: Events) -> NDArray:
    return (events.drawups.to_numpy() == 1).sum(axis=0)
