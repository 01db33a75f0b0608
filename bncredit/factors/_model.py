"""The Gaussian factor model of asset returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names, resolve_names
from bncredit._core.display import Result
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GLOBAL = "global"
_ROUNDING = 1e-10


@dataclass(frozen=True, repr=False, eq=False)
class FactorModel(Result):
    """Asset returns X = loadings F + sqrt(1 - beta) e, with F ~ N(0, covariance).

    Each X has variance 1, and an issuer defaults when its X is low. Build one with
    `fit_factor_model`, `from_beta` or `from_loadings`. Nothing in it may be NaN.

    Attributes
    ----------
    loadings
        Issuer x factor.
    covariance
        Factor x factor, positive semi-definite.
    kind
        The `kind` that was fitted, or "given".
    calibration
        For a fitted model, a row for each issuer: its groups, `periods` (returns used),
        `r_squared`, `adjusted_r_squared` and `basis` (where its loadings come from).
    factor_returns
        For a fitted model, the date x factor returns behind `covariance`.

    Examples
    --------
    >>> from bncredit.factors import FactorModel
    >>> model = FactorModel.from_beta({"A": 0.25, "B": 0.36})
    >>> round(float(model.correlation().loc["A", "B"]), 2)
    0.3
    """

    loadings: pd.DataFrame
    covariance: pd.DataFrame
    kind: str = "given"
    calibration: pd.DataFrame | None = None
    factor_returns: pd.DataFrame | None = None
    # The standardised returns that were regressed, of every quoted issuer
    _returns: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        loadings = _numbers(self.loadings, "loadings")
        loadings = loadings.rename(index=str).rename_axis(index="issuer", columns=None)
        object.__setattr__(self, "loadings", loadings)
        object.__setattr__(self, "covariance", _covariance(self.covariance, loadings.columns))
        _check_beta(self.beta)

    @classmethod
    def from_beta(cls, beta: pd.Series | Mapping[str, float]) -> "FactorModel":
        """One factor that explains the share `beta` of each issuer's variance."""
        shares = _numbers(pd.Series(beta).to_frame(GLOBAL), "beta")
        _check_beta(shares[GLOBAL])
        return cls.from_loadings(shares**0.5)

    @classmethod
    def from_loadings(
        cls, loadings: pd.DataFrame, *, covariance: pd.DataFrame | None = None
    ) -> "FactorModel":
        """Issuer x factor loadings, on independent standard normals unless `covariance` is set."""
        if covariance is None:
            factors = _numbers(loadings, "loadings").columns
            covariance = pd.DataFrame(np.eye(len(factors)), factors, factors)
        return cls(loadings, covariance)

    @cached_property
    def independent_loadings(self) -> pd.DataFrame:
        """Issuer x factor loadings on independent standard normals. Squares sum to `beta`."""
        # The symmetric root is unique, so a seed draws the same scenarios on every machine.
        values, vectors = np.linalg.eigh(self.covariance.to_numpy())
        values[values < 1e-13 * values[-1]] = 0.0
        root = (vectors * np.sqrt(values)) @ vectors.T
        return self.loadings @ pd.DataFrame(root, self.loadings.columns, self.loadings.columns)

    @cached_property
    def beta(self) -> pd.Series:
        """The systematic share of each issuer's variance: at least 0 and below 1."""
        return (self.independent_loadings**2).sum(axis=1).rename("beta")

    def correlation(self) -> pd.DataFrame:
        """The issuer x issuer asset correlations that the model implies."""
        loadings = self.independent_loadings.to_numpy()
        matrix = loadings @ loadings.T
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(matrix, self.loadings.index, self.loadings.index.rename(None))

    def select(self, issuers: Iterable[str]) -> "FactorModel":
        """The same model for these issuers alone, in their order, without unused factors."""
        names = resolve_names(issuers, self.loadings.index, "issuer")
        loadings = self.loadings.loc[names]
        used = loadings.columns[loadings.ne(0).any()]
        used = used if len(used) else loadings.columns[:1]
        return FactorModel(
            loadings[used],
            self.covariance.loc[used, used],
            self.kind,
            None if self.calibration is None else self.calibration.loc[names],
            None if self.factor_returns is None else self.factor_returns[used],
            self._returns,
        )

    def summary(self) -> pd.DataFrame:
        """Each issuer's beta, beside its calibration or else its loadings."""
        detail = self.loadings if self.calibration is None else self.calibration
        return pd.concat([self.beta, detail], axis=1)

    def plot(self) -> "Figure":
        """Heat maps of the loadings, per standard deviation of a factor, and of correlations."""
        from bncredit.factors._plots import plot_model

        return plot_model(self.loadings, self.covariance, self.correlation())


def _numbers(table: pd.DataFrame, what: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{what} must be a labelled DataFrame; got {type(table).__name__}")
    if table.empty:
        raise InputError(f"{what} must have at least one value; got none")
    for labels in (table.index.map(str), table.columns):
        if labels.has_duplicates:
            repeated = list_names(labels[labels.duplicated()].unique())
            raise InputError(f"{what} must name each label once; got {repeated} more than once")
    values = table.apply(pd.to_numeric, errors="coerce").astype(float)
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise InputError(f"{what} must be finite numbers; not so for {list_names(bad.index[bad])}")
    return values


def _covariance(table: pd.DataFrame, factors: pd.Index) -> pd.DataFrame:
    table = _numbers(table, "covariance")
    absent = [name for name in factors if name not in table.index or name not in table.columns]
    if absent:
        raise InputError(f"covariance must have a row and a column for {list_names(absent)}")
    matrix = table.loc[factors, factors].to_numpy()
    slack = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise InputError("covariance must be symmetric")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -slack:
        raise InputError(f"covariance must be positive semi-definite; got eigenvalue {least:.3g}")
    return pd.DataFrame(matrix, factors.rename("factor"), factors)


def _check_beta(beta: pd.Series) -> None:
    bad = beta[(beta < 0) | (beta >= 1)]
    if len(bad):
        found = list_names(f"{value:.4g} for {name}" for name, value in bad.items())
        raise InputError(
            f"beta, the systematic share of variance, must be at least 0 and below 1; got {found}"
        )
