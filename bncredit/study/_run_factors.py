"""A run's factor model, and the loadings of issuers that join the book after it was fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio
from bncredit.spreads import Events
from bncredit.study._specification import Specification

_LABELS = ["region", "sector"]
GROUPS = [*_LABELS, "beta"]
_LEAST_RETURNS, _MOST_BETA = 12, 0.99


def fit_factors(spec: Specification, events: Events, book: Portfolio) -> FactorModel:
    if isinstance(model := spec.factor_model, FactorModel):
        if spec.factors is not None or spec.factor_settings._changed():
            unused = list_names(spec.factor_settings._changed() or ["factors"])
            raise InputError(f"{unused} cannot apply to a factor_model that is already fitted")
        return model
    if events.panel is None:
        raise InputError("these events have no spreads to fit factors to; pass a FactorModel")
    options = {"factors": spec.factors, "factor_settings": spec.factor_settings}
    return fit_factor_model(events.panel, book.issuers, kind=model, seed=spec.seed, **options)


def unheld_covariances(model: FactorModel) -> pd.DataFrame:
    """Issuer x factor, for the quoted issuers that the model lacks: all that their regression
    needs."""
    if model._returns is None or model.factor_returns is None:
        return model.loadings.iloc[:0]
    returns = model._returns.drop(columns=model.loadings.index, errors="ignore")
    returns = returns.loc[:, returns.count() >= _LEAST_RETURNS]
    deviations = pd.Series(np.sqrt(np.diag(model.covariance)), model.covariance.index)
    factors = model.factor_returns.items()
    correlations = pd.DataFrame({name: returns.corrwith(series) for name, series in factors})
    return (correlations * deviations).dropna()[model.loadings.columns]


def extended(
    model: FactorModel, unheld: pd.DataFrame, groups: pd.DataFrame, book: Portfolio
) -> FactorModel:
    """The model for any book. `groups` has the `GROUPS` of the one that it was fitted for.

    A new issuer's loadings come from its `unheld` covariances, or else from its peers. A new or
    changed `beta` rescales them.
    """
    issuers = book.issuers.reindex(columns=GROUPS)
    new = issuers.index.difference(model.loadings.index, sort=False)
    betas = issuers["beta"].dropna()
    betas = betas[betas != groups["beta"].reindex(betas.index)]
    if new.empty and betas.empty:
        return model
    quoted = new.intersection(unheld.index, sort=False)
    unquoted = new.difference(quoted, sort=False)
    parts = [model.loadings]
    groups = groups.loc[groups.index.intersection(model.loadings.index), _LABELS]
    for labels, rows in issuers.loc[new, _LABELS].astype(object).fillna("").groupby(_LABELS):
        same = groups.astype(object).fillna("") == list(labels)
        parts.append(_regressed(model, same, unheld.loc[rows.index.intersection(quoted)]))
        borrowers = rows.index.intersection(unquoted)
        parts.append(pd.DataFrame([_of_peers(model, same)] * len(borrowers), borrowers))
    loadings = pd.concat([part for part in parts if len(part)])
    loadings.loc[betas.index] = _scaled(loadings.loc[betas.index], model, betas)
    if len(borrowers := unquoted.difference(betas.index, sort=False)):
        warn(
            DataWarning(
                f"{list_names(borrowers)}: new to these estimates, so the factor loadings are "
                "those of the issuers closest in region and sector. Check the spelling, or give a "
                "beta"
            )
        )
    basis = pd.Series("fitted", loadings.index, object)
    calibration = pd.DataFrame({"basis": basis}) if model.calibration is None else model.calibration
    calibration = calibration.reindex(loadings.index).fillna({"basis": "fitted"})
    calibration.loc[unquoted, "basis"] = "proxy"
    calibration.loc[betas.index, "basis"] = "given beta"
    return replace(model, loadings=loadings, calibration=calibration)


def _regressed(model: FactorModel, same: pd.DataFrame, covariances: pd.DataFrame) -> pd.DataFrame:
    """Least squares on the factors that all issuers with one of the `same` labels have."""
    loaded = model.loadings.loc[same.index] != 0
    shared = loaded.all()
    for _, alike in same.items():
        shared |= loaded[alike].all() & alike.any()
    used = shared.index[shared] if shared.any() else shared.index
    slopes = covariances[used] @ np.linalg.pinv(model.covariance.loc[used, used], 1e-10)
    slopes = slopes.set_axis(used, axis=1)
    beta = (slopes * covariances[used]).sum(axis=1).clip(upper=_MOST_BETA)
    return _scaled(slopes.reindex(columns=shared.index, fill_value=0.0), model, beta)


def _of_peers(model: FactorModel, same: pd.DataFrame) -> pd.Series:
    """What an unquoted issuer with the `same` labels has, or the mean of the closest fitted."""
    shared = same.sum(axis=1)
    borrows = pd.Series(False, same.index)
    if model.calibration is not None and "basis" in model.calibration:
        borrows = model.calibration["basis"].reindex(same.index) == "proxy"
    if (twins := borrows & (shared == len(_LABELS))).any():
        return model.loadings.loc[twins.idxmax()]
    shared = shared if borrows.all() else shared[~borrows]
    peers = shared.index[shared == shared.max()]
    mean = model.loadings.loc[peers].mean().to_frame().T
    return _scaled(mean, model, pd.Series(model.beta[peers].mean(), mean.index)).iloc[0]


def _scaled(loadings: pd.DataFrame, model: FactorModel, beta: pd.Series) -> pd.DataFrame:
    """The same mix of the model's factors, explaining the share `beta` of each variance."""
    variance = ((loadings @ model.covariance) * loadings).sum(axis=1)
    return loadings.mul(np.sqrt(beta / variance.where(variance > 0, np.inf)), axis=0)
