"""Estimators by name."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from bncredit._checks import list_names, resolve_names
from bncredit.contagion._frequency import BaseRate, PairwiseFrequency
from bncredit.contagion._gaussian import GaussianFactor
from bncredit.contagion._latent import LatentRegime
from bncredit.contagion._network import NetworkEstimator, PooledNetworks
from bncredit.contagion._protocol import ContagionEstimator
from bncredit.contagion._ranks import CountryRank, DebtRank
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.errors import InputError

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
}
ESTIMATORS = tuple(_BUILT_IN)

EstimatorLike = str | type | ContagionEstimator


def make_estimator(estimator: EstimatorLike, **settings: Any) -> ContagionEstimator:
    """An estimator from one of `ESTIMATORS`, from "module:Class", or from a class.

    An estimator object is returned as it is. The module is looked for in the current folder
    first, and importing it runs its code. `settings` go to the constructor if it takes them,
    so one set of options can serve several estimators. One that no estimator takes is an error.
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
    """The name under which results list an estimator: a built-in's own, or else its class's."""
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
    module, _, attribute = name.rpartition(":")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module.removesuffix(".py"))
    except Exception as error:
        raise InputError(
            f"cannot import {module!r} for estimator {name!r}: {error!r}. "
            "Write module:Class, with module.py in the current folder or installed"
        ) from error
    finally:
        sys.path.remove(folder)
    classes = [key for key, value in vars(found).items() if isinstance(value, type)]
    return getattr(found, resolve_names(attribute, classes, f"class in {module}:")[0])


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
