"""Comparing estimators' gammas with each other and with a known truth."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import list_names, resolve_names
from bncredit._warn import warn
from bncredit.datasets import SyntheticMarket
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import Events
from bncredit.tables import read_table

Case = tuple[str, ...]


def gamma_table(gammas: dict[str, NDArray], cases: list[Case], issuers: list[str]) -> pd.DataFrame:
    """The one-source gammas, a row for each estimator and pair."""
    rows = [
        (name, case[0], issuer, gamma)
        for name, table in gammas.items()
        for case, row in zip(cases, table, strict=True)
        if len(case) == 1 and not np.isnan(row).all()
        for issuer, gamma in zip(issuers, row.tolist(), strict=True)
        if issuer != case[0]
    ]
    return pd.DataFrame(rows, columns=["estimator", "source", "issuer", "gamma"])


def rank_agreement(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot(index=["source", "issuer"], columns="estimator", values="gamma")
    # Rounding keeps equal gammas tied.
    ranks = wide[table["estimator"].unique()].round(9).corr(method="spearman")
    return ranks.rename_axis(index="estimator", columns=None)


def true_gammas(truth: Any, events: Events, cases: list[Case]) -> NDArray:
    """Case x issuer, from a synthetic market or a table; NaN for a source or if not known."""
    issuers = list(events.issuers)
    known = np.full((len(cases), len(issuers)), np.nan)
    if isinstance(truth, SyntheticMarket):
        planted = truth.drawups.reindex(index=events.drawups.index, columns=issuers)
        if (planted.to_numpy() != events.drawups.to_numpy()).mean() > 0.005:
            warn(DataWarning("these drawups are not the planted ones that the true gammas are for"))
        for row, case in zip(known, cases, strict=True):
            with suppress(InputError):  # Too rare a set to have a counted truth.
                row[:] = truth.true_gamma(case, lag=events.lag).reindex(issuers)
    else:
        table = _read_truth(truth, issuers)
        for row, case in zip(known, cases, strict=True):
            if len(case) == 1:
                row[:] = table.loc[case[0]]
    for row, case in zip(known, cases, strict=True):
        row[[issuers.index(name) for name in case]] = np.nan
    if np.isnan(known).all():
        raise InputError("truth must give a gamma for a pair of these issuers; got none")
    return known


def error_table(gammas: dict[str, NDArray], known: NDArray, cases: list[Case]) -> pd.DataFrame:
    sizes, rows = np.array([len(case) for case in cases]), []
    for size in np.unique(sizes):
        for name, table in gammas.items():
            error = (table - known)[sizes == size]
            if len(error := error[~np.isnan(error)]):
                rows.append((name, size, error.mean(), abs(error).mean(), (error**2).mean() ** 0.5))
    columns = ["estimator", "sources", "bias", "mean_absolute_error", "root_mean_square_error"]
    return pd.DataFrame(rows, columns=columns)


def _read_truth(source: Any, issuers: list[str]) -> pd.DataFrame:
    table = read_table(
        source, required=("source", "issuer", "gamma"), numbers=("gamma",), what="truth"
    )
    if len(bad := table.index[~table["gamma"].between(0, 1)]):
        raise InputError(f"a true gamma must be from 0 to 1; not so in row {list_names(bad)}")
    spelling = {}
    for name in pd.unique(table[["source", "issuer"]].to_numpy().ravel()):
        try:
            spelling[name] = resolve_names(str(name), issuers, "issuer")[0]
        except InputError:
            spelling[name] = ""
    if unknown := [name for name, found in spelling.items() if not found]:
        warn(DataWarning(f"the truth for {list_names(unknown)} is not used: no such spreads"))
    table[["source", "issuer"]] = table[["source", "issuer"]].map(spelling.get)
    table = table[(table["source"] != "") & (table["issuer"] != "")]
    if len(twice := table.index[table.duplicated(["source", "issuer"])]):
        raise InputError(f"truth must give each pair once; row {list_names(twice)} repeats one")
    wide = table.pivot(index="source", columns="issuer", values="gamma")
    return wide.reindex(index=issuers, columns=issuers)
