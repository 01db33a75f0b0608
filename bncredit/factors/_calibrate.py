"""From issuers' and factors' returns to loadings, by least squares."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.factors._market import LABELS, Market
from bncredit.factors._model import FactorModel
from bncredit.factors._returns import LEAST_OWN_PERIODS, LEAST_PERIODS

MOST_BETA = 0.99


@dataclass(frozen=True)
class Design:
    """Date x factor returns, the factors of each issuer, and the issuers in each average."""

    factors: pd.DataFrame
    uses: dict[str, tuple[str, ...]]
    members: dict[str, pd.Index] = field(default_factory=dict)


@dataclass(frozen=True)
class Regression:
    slopes: np.ndarray
    r_squared: float
    adjusted_r_squared: float
    periods: int


def regress(y: np.ndarray, x: np.ndarray) -> Regression | None:
    """Least squares with an intercept on the complete rows; None if they are too few."""
    rows = ~np.isnan(y) & ~np.isnan(x).any(axis=1)
    periods = int(rows.sum())
    if periods < max(LEAST_OWN_PERIODS, 3 * x.shape[1]):
        return None
    y, x = y[rows] - y[rows].mean(), x[rows] - x[rows].mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-8)
    if rank == 0 or y @ y < 1e-20:
        return None
    share = float(np.sum((x @ slopes) ** 2) / (y @ y))
    return Regression(
        slopes, share, 1 - (1 - share) * (periods - 1) / (periods - 1 - rank), periods
    )


def calibrate(
    returns: pd.DataFrame, design: Design, market: Market, labels: pd.DataFrame, kind: str
) -> FactorModel:
    """The model for `market.listed`, from standardised returns on the design's dates."""
    covariance = _covariance(design.factors)
    fits = _Fits(returns, design, market.groups)
    table = labels.loc[market.listed].copy()
    loadings = np.zeros((len(table), len(covariance)))
    rows = []
    for position, issuer in enumerate(table.index):
        own = fits.own.get(issuer)
        slopes, share = (own.slopes, own.r_squared) if own else fits.proxy(issuer)
        loadings[position, covariance.columns.get_indexer(design.uses[issuer])] = slopes
        figures = (own.periods, share, own.adjusted_r_squared) if own else (0, np.nan, np.nan)
        rows.append((*figures, "fitted" if own else "proxy", share))
    columns = ["periods", "r_squared", "adjusted_r_squared", "basis", "beta"]
    table[columns] = pd.DataFrame(rows, table.index, columns)
    _warn_of_thin_evidence(table)
    beta = _settle_beta(table.pop("beta"), market.groups["beta"].loc[table.index])
    table.loc[market.groups["beta"].loc[table.index].notna(), "basis"] += ", given beta"

    variance = np.sum((loadings @ covariance.to_numpy()) * loadings, axis=1)
    scale = np.sqrt(beta.to_numpy() / np.where(variance > 0, variance, np.inf))
    frame = pd.DataFrame(loadings * scale[:, np.newaxis], table.index, covariance.columns)
    return FactorModel(frame, covariance, kind, table, design.factors).select(table.index)


class _Fits:
    """Each issuer's own regression, and a stand-in from its peers where it has none."""

    def __init__(self, returns: pd.DataFrame, design: Design, groups: pd.DataFrame) -> None:
        self.series = dict(zip(returns.columns, returns.to_numpy().T, strict=True))
        self.uses = design.uses
        self.factors = {
            names: design.factors[list(names)].to_numpy()
            for names in dict.fromkeys(design.uses.values())
        }
        self.labels = groups[list(LABELS)]
        self.known: dict[tuple[str, tuple[str, ...]], Regression | None] = {}
        self.own = {name: self._fit(name, name) for name in returns.columns}

    def proxy(self, issuer: str) -> tuple[np.ndarray, float]:
        """The mean slopes and R-squared, on its factors, of those who share most of its labels."""
        shared = self.labels.loc[list(self.series)].eq(self.labels.loc[issuer].dropna()).sum(axis=1)
        for count in sorted(shared.unique(), reverse=True):
            peers = shared.index[shared == count]
            fits = [fit for peer in peers if (fit := self._fit(peer, issuer))]
            if fits:
                slopes = np.mean([fit.slopes for fit in fits], axis=0)
                return slopes, float(np.mean([fit.r_squared for fit in fits]))
        factors = self.uses[issuer]
        raise InputError(
            f"cannot calibrate {issuer}: no issuer has {max(LEAST_OWN_PERIODS, 3 * len(factors))} "
            f"returns in common with the factors {list_names(factors)}. Give a longer history "
            "or fewer factors"
        )

    def _fit(self, issuer: str, factors_of: str) -> Regression | None:
        key = (issuer, self.uses[factors_of])
        if key not in self.known:
            self.known[key] = regress(self.series[issuer], self.factors[key[1]])
        return self.known[key]


def _covariance(factors: pd.DataFrame) -> pd.DataFrame:
    """Pairwise estimates need not form a covariance matrix; gaps set to the mean always do."""
    return factors.fillna(factors.mean()).corr() * np.outer(factors.std(), factors.std())


def _settle_beta(fitted: pd.Series, given: pd.Series) -> pd.Series:
    high = fitted[(fitted > MOST_BETA) & given.isna()]
    if len(high):
        found = list_names(f"{name} ({value:.4f})" for name, value in high.items())
        warn(
            AdjustmentWarning(
                f"beta was capped at {MOST_BETA} for {found}, whose returns are all but identical "
                "to their factors'. Check for copied columns"
            )
        )
    if given.notna().any():
        warn(
            AdjustmentWarning(
                f"the given beta replaces the fitted one for {list_names(given.dropna().index)}; "
                "only the mix of their factors is fitted. Leave beta blank to fit it too"
            )
        )
    return given.fillna(fitted.clip(upper=MOST_BETA))


def _warn_of_thin_evidence(table: pd.DataFrame) -> None:
    proxied = table.index[table["periods"] == 0]
    if len(proxied):
        warn(
            DataWarning(
                f"{list_names(proxied)}: no spreads, or too few returns, so the factor loadings "
                "are the mean of the issuers closest in region and sector. Check the spelling, "
                "or give a beta"
            )
        )
    short = table["periods"][table["periods"].between(1, LEAST_PERIODS - 1)]
    if len(short):
        found = list_names(f"{name} ({count})" for name, count in short.items())
        warn(
            ReliabilityWarning(
                f"factor loadings rest on fewer than {LEAST_PERIODS} returns for {found}, so "
                "their beta is noisy and tends to be too high"
            )
        )


def correlation_pairs(model: FactorModel, empirical: pd.DataFrame) -> pd.DataFrame:
    """The `implied` and `empirical` correlation of each pair of issuers that has both."""
    above = np.triu_indices(len(empirical), 1)
    implied = model.correlation().loc[empirical.index, empirical.index].to_numpy()
    pairs = pd.MultiIndex([empirical.index] * 2, above, names=["issuer", "other"])
    values = {"implied": implied[above], "empirical": empirical.to_numpy()[above]}
    return pd.DataFrame(values, pairs).dropna()
