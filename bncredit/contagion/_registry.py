"""Estimators by name, and fitting and asking any of them, with a user's own answers checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._core.checks import as_list, import_class, list_names, resolve_names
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
from bncredit.contagion._protocol import ContagionEstimator, Estimator
from bncredit.contagion._ranks import CountryRank, DebtRank
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.contagion._t_copula import TCopula
from bncredit.errors import BncreditError, InputError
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
EstimatorLike = str | type | ContagionEstimator
Estimators: TypeAlias = EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike]


def make_estimator(estimator: EstimatorLike, **settings: Any) -> ContagionEstimator:
    """An estimator from one of `ESTIMATORS`, from "module:Class", or from a class.

    An estimator object is returned as it is. The module is looked for in the current folder
    first, and importing it runs its code. `settings` go to the constructor if it takes them,
    so one set of options can serve several estimators. One that no estimator takes is an error.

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
        return _checked(estimator, estimator_name(estimator))
    factory = estimator if isinstance(estimator, type) else _factory(estimator)
    name, taken = estimator_name(estimator), _parameters(factory)
    # A shared setting must not undo what the name says, such as own-drawup's lag_encoding.
    taken -= set(getattr(factory, "keywords", ()))
    known = taken.union(*map(_parameters, _BUILT_IN.values()))
    resolve_names([key for key in settings if key not in known], sorted(known), "setting")
    try:
        made = factory(**{key: value for key, value in settings.items() if key in taken})
    except Exception as error:
        raise InputError(f"cannot construct estimator {name!r}: {error!r}") from error
    return _checked(made, name)


def estimator_name(estimator: EstimatorLike) -> str:
    """The name under which results list an estimator: a built-in's own, or else its class's.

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
    kind = estimator if isinstance(estimator, type) else type(estimator)
    own = getattr(estimator, "lag_encoding", None) == "own"
    for name, factory in _BUILT_IN.items():
        if getattr(factory, "func", factory) is kind and isinstance(factory, partial) == own:
            return name
    return kind.__name__


def _factory(name: str) -> Callable[..., Any]:
    if ":" not in name:
        return _BUILT_IN[estimator_name(name)]
    return import_class(name, "estimator")


def _parameters(factory: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(factory).parameters)
    except ValueError:
        return set()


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
        found = list_names((f"{gamma[k]} for {issuers[k]}" for k in bad), 5)
        raise InputError(
            f"predict of {name!r} must give every issuer a probability from 0 to 1; given "
            f"{' and '.join(sources)}, got {found}"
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
        raise InputError(f"{method} of estimator {name!r} raised {error!r}") from error


def named_estimators(
    estimators: Estimators, settings: Mapping[str, Any]
) -> dict[str, ContagionEstimator]:
    """Unfitted estimators by label, from one, a list or a dict. Each takes its own settings."""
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
    return {str(name): make_estimator(one, **settings) for name, one in estimators.items()}
