"""The estimators that a job was asked to use."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from bncredit._checks import list_names
from bncredit.contagion import ContagionEstimator, estimator_name, make_estimator
from bncredit.contagion._registry import EstimatorLike
from bncredit.errors import InputError

Estimators: TypeAlias = EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike]


def named_estimators(
    estimators: Estimators, settings: Mapping[str, Any]
) -> dict[str, ContagionEstimator]:
    """Unfitted estimators by label, from one, a list or a dict. Each takes its own settings."""
    if not isinstance(estimators, Mapping):
        several = isinstance(estimators, Iterable) and not isinstance(estimators, str)
        listed: list[Any] = list(estimators) if several else [estimators]  # type: ignore[arg-type]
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
