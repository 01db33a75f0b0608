"""Estimators by name, and fitting and asking any of them, with a user's own answers checked."""

from __future__ import annotations

import inspect
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._core.checks import as_list, import_class, list_names, resolve_names
from bncredit._core.warnings import warn
from bncredit.contagion._connectedness import (
    CoVaR,
    DieboldYilmaz,
    DynamicNetwork,
    Granger,
    GraphicalLasso,
    Hawkes,
)
from bncredit.contagion._frequency import BaseRate, PairwiseFrequency
from bncredit.contagion._gaussian import GaussianFactor
from bncredit.contagion._latent_regime import LatentRegime
from bncredit.contagion._networks import NetworkEstimator, PooledNetworks
from bncredit.contagion._protocol import (
    ContagionEstimator,
    Estimator,
    check_events,
    drawup_counts,
    negative_brier,
    same_value,
)
from bncredit.contagion._ranks import CountryRank, DebtRank
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.contagion._t_copula import TCopula
from bncredit.errors import AdjustmentWarning, BncreditError, InputError
from bncredit.spreads import Events

_BUILT_IN: dict[str, Callable[..., Any]] = {
    "base-rate": BaseRate,
    "bayesian-network": NetworkEstimator,
    "own-drawup": partial(NetworkEstimator, lag_encoding="own"),
    "pooled-network": PooledNetworks,
    "pooled-own-drawup": partial(PooledNetworks, lag_encoding="own"),
    "countryrank": CountryRank,
    "debtrank": DebtRank,
    "pairwise": PairwiseFrequency,
    "gaussian": GaussianFactor,
    "latent-regime": LatentRegime,
    "regime-network": RegimeNetwork,
    "t-copula": TCopula,
    "diebold-yilmaz": DieboldYilmaz,
    "granger": Granger,
    "covar": CoVaR,
    "hawkes": Hawkes,
    "graphical-lasso": GraphicalLasso,
    "dynamic-network": DynamicNetwork,
}
ESTIMATORS = tuple(_BUILT_IN)
_NOT_THE_USERS = ("bncredit", "contextlib", "copy", "joblib", "sklearn")
EstimatorLike = str | type | ContagionEstimator
Estimators: TypeAlias = EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike]


def make_estimator(estimator: EstimatorLike, **settings: Any) -> ContagionEstimator:
    """An estimator from one of `ESTIMATORS`, from "module:Class", or from a class.

    Parameters
    ----------
    estimator
        The module is looked for in the current folder first, and importing it runs its code. An
        estimator object is returned as it is, or as an unfitted copy if a setting changes it.
    settings
        Each goes to the constructor if it takes it, so one set of options can serve several
        estimators. One that no estimator takes is an error. An object keeps any parameter that is
        not at its default, with a warning. A parameter search hands them to what it tunes.

    Returns
    -------
    ContagionEstimator
        Not yet fitted, unless it was given so.

    Examples
    --------
    >>> from bncredit.contagion import make_estimator
    >>> make_estimator("own-drawup", replicates=50)
    NetworkEstimator(lag_encoding='own', replicates=50)
    """
    if not isinstance(estimator, str | type):
        return _configured(_checked(estimator, estimator_name(estimator)), settings)
    factory = estimator if isinstance(estimator, type) else _factory(estimator)
    name = estimator_name(estimator)
    # A shared setting must not undo what the name says, such as own-drawup's lag_encoding.
    fixed = getattr(factory, "keywords", ())
    accepted = {
        key: value for key, value in _accepted(factory, settings).items() if key not in fixed
    }
    try:
        made = factory(**accepted)
    except Exception as error:
        raise InputError(f"cannot construct estimator {name!r}: {_described(error)}") from error
    return _checked(made, name)


def _accepted(factory: Callable[..., Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that `factory` takes. One that no estimator takes is an error."""
    taken = _defaults(factory)
    known = set(taken).union(*map(_defaults, _BUILT_IN.values()))
    resolve_names([key for key in settings if key not in known], sorted(known), "setting")
    return {key: value for key, value in settings.items() if key in taken}


def _configured(estimator: Any, settings: Mapping[str, Any]) -> ContagionEstimator:
    """An estimator object under `settings`. The caller's own is never changed."""
    if not settings:
        return estimator
    if _is_search(estimator):
        return clone(estimator).set_params(estimator=_configured(estimator.estimator, settings))
    name, defaults, changes = estimator_name(estimator), _defaults(type(estimator)), {}
    present = parameters_of(estimator)
    for key, value in _accepted(type(estimator), settings).items():
        if key in present and same_value(present[key], value):
            continue
        if key in present and same_value(present[key], defaults[key]):
            changes[key] = value
        else:
            kept = f"its own {key}" + (f" of {present[key]!r}" if key in present else "")
            warn(AdjustmentWarning(f"{name} keeps {kept}, and not the setting {value!r}"))
    if not changes:
        return estimator
    copy = clone(estimator, safe=False)
    for key, value in changes.items():
        setattr(copy, key, value)
    return copy


def parameters_of(estimator: Any) -> dict[str, Any]:
    """The constructor's parameters, as far as the object keeps them under their names."""
    if hasattr(estimator, "get_params"):
        return estimator.get_params(deep=False)
    names = _defaults(type(estimator))
    return {name: getattr(estimator, name) for name in names if hasattr(estimator, name)}


def _is_search(estimator: Any) -> bool:
    """Whether it is one of scikit-learn's parameter searches, such as `GridSearchCV`."""
    return not isinstance(estimator, type) and all(
        hasattr(estimator, name) for name in ("estimator", "cv", "refit")
    )


def estimator_name(estimator: EstimatorLike) -> str:
    """The name under which results list an estimator: a built-in's own, or else its class's.

    A parameter search is "tuned-" and the name of what it tunes.

    Examples
    --------
    >>> from bncredit.contagion import NetworkEstimator, estimator_name
    >>> estimator_name(NetworkEstimator(lag_encoding="own")), estimator_name("mine:Copula")
    ('own-drawup', 'Copula')
    """
    if isinstance(estimator, str):
        if ":" in estimator:
            return estimator.rpartition(":")[2]
        return resolve_names(estimator, ESTIMATORS, "estimator")[0]
    if _is_search(estimator):
        return f"tuned-{estimator_name(estimator.estimator)}"  # type: ignore[union-attr]
    kind = estimator if isinstance(estimator, type) else type(estimator)
    own_drawup = getattr(estimator, "lag_encoding", None) == "own"
    for name, factory in _BUILT_IN.items():
        if getattr(factory, "func", factory) is kind and isinstance(factory, partial) == own_drawup:
            return name
    return kind.__name__


def _factory(name: str) -> Callable[..., Any]:
    if ":" not in name:
        return _BUILT_IN[estimator_name(name)]
    return import_class(name, "estimator")


def _defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    try:
        return {name: p.default for name, p in inspect.signature(factory).parameters.items()}
    except ValueError:
        return {}


def _checked(estimator: Any, name: str) -> ContagionEstimator:
    if missing := [m for m in ("fit", "predict") if not callable(getattr(estimator, m, None))]:
        raise InputError(
            f"an estimator must have fit(events) and predict(sources); {name!r} lacks "
            f"{list_names(missing)}"
        )
    return estimator


def fitted_copy(estimator: ContagionEstimator, events: Events) -> ContagionEstimator:
    """A copy fitted on `events`. A built-in one already fitted on them is used as it is."""
    if isinstance(estimator, Estimator) and getattr(estimator, "events_", None) is events:
        return estimator
    with _blamed(estimator, "fit"):
        copy = clone(estimator, safe=False)
        copy.fit(events)
    return copy


def gamma_rows(
    fitted: ContagionEstimator, cases: Sequence[Sequence[str]], issuers: Sequence[str]
) -> NDArray:
    """Set of sources x issuer. The sources themselves get 1, whatever the estimator says."""
    if not cases:
        return np.empty((0, len(issuers)))
    if _is_search(fitted):
        fitted = getattr(fitted, "best_estimator_", fitted)
    if isinstance(fitted, Estimator) and type(fitted).predict is Estimator.predict:
        return fitted._predict_many(cases)
    with _blamed(fitted, "predict"):
        return np.array([_checked_row(fitted, sources, issuers) for sources in cases])


def _checked_row(
    fitted: ContagionEstimator, sources: Sequence[str], issuers: Sequence[str]
) -> NDArray:
    answer, name = fitted.predict(list(sources)), estimator_name(fitted)
    if not isinstance(answer, pd.Series | Mapping):
        raise InputError(
            f"predict of {name!r} must return a Series indexed by issuer; "
            f"got {type(answer).__name__}"
        )
    gamma = pd.Series(answer).reindex(issuers).to_numpy(float, copy=True)
    gamma[[issuers.index(source) for source in sources]] = 1
    if bad := np.flatnonzero(~((gamma >= -1e-9) & (gamma <= 1 + 1e-9))).tolist():
        values = list_names((f"{gamma[k]} for {issuers[k]}" for k in bad), 5)
        raise InputError(
            f"predict of {name!r} must give every issuer a probability from 0 to 1; given "
            f"{' and '.join(sources)}, got {values}"
        )
    return np.clip(gamma, 0, 1)


@contextmanager
def _blamed(estimator: ContagionEstimator, method: str) -> Iterator[None]:
    """Name a user's estimator in whatever it raises."""
    try:
        yield
    except (BncreditError, MemoryError):
        raise
    except Exception as error:
        if type(estimator).__module__.startswith("bncredit."):
            raise
        name = estimator_name(estimator)
        raise InputError(f"{method} of estimator {name!r} raised {_described(error)}") from error


def _described(error: Exception) -> str:
    """An error with the user's line that raised it, since a command prints no traceback."""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USERS:
            return f"{error!r} at line {line} of {os.path.basename(frame.f_code.co_filename)}"
    return repr(error)


def brier_scorer(estimator: ContagionEstimator, events: Events, y: None = None) -> float:
    """Minus the Brier score of a fitted estimator on `events`, for scikit-learn's `scoring`.

    It is `compare`'s score for one source: the mean of (gamma_ij - follows_j)^2 over each drawup of
    each issuer i, and each other issuer j with a quote. A built-in estimator's `score` is the same.

    Parameters
    ----------
    estimator
        Any fitted estimator, also one without a `score` method.
    events
        Days that it has not seen.
    y
        Not used.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.contagion import CountryRank, brier_scorer
    >>> events = bncredit.find_drawups("data/spreads.csv")
    >>> round(brier_scorer(CountryRank().fit(events[:1000]), events[1014:]), 2)
    -0.24
    """
    if isinstance(estimator, Estimator):
        return estimator._score(events)
    check_events(events)
    sources = np.flatnonzero(drawup_counts(events))
    gammas = gamma_rows(estimator, [[events.issuers[k]] for k in sources], events.issuers)
    return negative_brier(gammas, sources, events)


def named_estimators(
    estimators: Estimators, defaults: Mapping[str, Any], settings: Mapping[str, Any] | None = None
) -> dict[str, ContagionEstimator]:
    """Unfitted estimators by label, from one, a list or a dict. Each takes the options it knows.

    The job's `defaults` go to those that are made here, and the user's `settings` to objects too.
    """
    if not isinstance(estimators, Mapping):
        listed = as_list(estimators)
        names = [estimator_name(estimator) for estimator in listed]
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(
                f"each estimator needs its own name; got {list_names(twice)} twice. "
                "In Python, pass a dict of estimators by label"
            )
        estimators = dict(zip(names, listed, strict=True))
    if not estimators:
        raise InputError("estimators must name at least one estimator; got none")
    settings = settings or {}
    return {
        str(name): make_estimator(
            given, **({**defaults, **settings} if isinstance(given, str | type) else settings)
        )
        for name, given in estimators.items()
    }
