"""A run's factor model, and the loadings of issuers that join the book after it was fitted."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio
from bncredit.spreads import Events
from bncredit.study._specification import Specification

_LABELS = ["region", "sector"]
GROUPS = [*_LABELS, "beta"]


def fit_factors(
    spec: Specification, events: Events, book: Portfolio
) -> tuple[FactorModel, pd.DataFrame]:
    """The book's factor model, and on its factors the loadings of quoted issuers not in the
    book."""
    if isinstance(model := spec.factor_model, FactorModel):
        if spec.factors is not None or spec.factor_settings._changed():
            unused = list_names(spec.factor_settings._changed() or ["factors"])
            raise InputError(f"{unused} cannot apply to a factor_model that is already fitted")
        return model, model.loadings.iloc[:0]
    if (panel := events.panel) is None:
        raise InputError("these events have no spreads to fit factors to; pass a FactorModel")

    def fit(issuers: pd.DataFrame, kind: str | None) -> FactorModel:
        options = {"factors": spec.factors, "factor_settings": spec.factor_settings}
        return fit_factor_model(panel, issuers, kind=kind, seed=spec.seed, **options)

    model = fit(book.issuers, model)
    others = pd.Index(events.issuers).difference(book.issuers.index, sort=False)
    # This run does not use them, so what is wrong with them must not stop it.
    with suppress(InputError), collect_warnings(forward=False):
        if len(others):
            quoted = book.issuers.index.intersection(events.issuers)
            issuers = book.issuers.reindex(quoted.append(others).rename("issuer"))
            wider = fit(issuers, None if model.kind == "given" else model.kind)
            loadings = wider.loadings.loc[others].reindex(columns=model.loadings.columns).fillna(0)
            loadings = loadings[loadings.ne(0).any(axis=1)]
            return model, _scaled(loadings, model, wider.beta[loadings.index])
    return model, model.loadings.iloc[:0]


def extended(
    model: FactorModel, unheld: pd.DataFrame, groups: pd.DataFrame, book: Portfolio
) -> FactorModel:
    """The model for any book. `groups` has the `GROUPS` of the one that it was fitted for.

    A new issuer takes its `unheld` loadings, or its peers'. A new or changed `beta` rescales them.
    """
    issuers = book.issuers.reindex(columns=GROUPS)
    new = issuers.index.difference(model.loadings.index, sort=False)
    betas = issuers["beta"].dropna()
    betas = betas[betas != groups["beta"].reindex(betas.index)]
    if new.empty and betas.empty:
        return model
    quoted = new.intersection(unheld.index, sort=False)
    unquoted = new.difference(quoted, sort=False)
    parts = [model.loadings, unheld.loc[quoted]]
    for labels, rows in issuers.loc[unquoted, _LABELS].astype(object).fillna("").groupby(_LABELS):
        parts.append(pd.DataFrame([_of_peers(model, groups, labels)] * len(rows), rows.index))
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


def _of_peers(model: FactorModel, groups: pd.DataFrame, labels: tuple) -> pd.Series:
    """What an unquoted issuer with these labels already has, or the mean of the closest fitted."""
    groups = groups.loc[groups.index.intersection(model.loadings.index), _LABELS]
    shared = (groups.astype(object).fillna("") == list(labels)).sum(axis=1)
    borrows = pd.Series(False, groups.index)
    if model.calibration is not None and "basis" in model.calibration:
        borrows = model.calibration["basis"].reindex(groups.index) == "proxy"
    if (twins := borrows & (shared == len(labels))).any():
        return model.loadings.loc[twins.idxmax()]
    shared = shared if borrows.all() else shared[~borrows]
    peers = shared.index[shared == shared.max()]
    mean = model.loadings.loc[peers].mean().to_frame().T
    return _scaled(mean, model, pd.Series(model.beta[peers].mean(), mean.index)).iloc[0]


def _scaled(loadings: pd.DataFrame, model: FactorModel, beta: pd.Series) -> pd.DataFrame:
    """The same mix of the model's factors, explaining the share `beta` of each variance."""
    variance = ((loadings @ model.covariance) * loadings).sum(axis=1)
    return loadings.mul(np.sqrt(beta / variance.where(variance > 0, np.inf)), axis=0)
