"""Fitting and asking any estimator, a user's included, with its answers checked."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._checks import list_names
from bncredit.contagion._protocol import ContagionEstimator, Estimator
from bncredit.contagion._registry import estimator_name
from bncredit.errors import BncreditError, InputError
from bncredit.spreads import Events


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
