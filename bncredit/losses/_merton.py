"""The multi-factor Merton model of a portfolio, to which mechanisms are calibrated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from bncredit._core.checks import check_number, list_names, resolve_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._portfolio import Portfolio, link_depths, source_positions

_MOST_BETA = 0.999999


@dataclass(frozen=True, repr=False, eq=False)
class MertonModel:
    """Issuer i defaults when (loadings[i] @ Z + noise_scale[i] * e[i]) / R < thresholds[i].

    Z and e are independent standard normals. R is 1, or under the Student-t copula
    sqrt(chi-squared / dof). Every array is in the order of `portfolio.issuers`.

    Attributes
    ----------
    portfolio
        Its `issuers` table has the PDs and any further columns of the input.
    loadings
        Issuers x factors.
    dof
        Degrees of freedom of the Student-t copula, or None for the Gaussian.
    factor_model
        Where the loadings come from, or None if from `beta`.

    Examples
    --------
    >>> import numpy as np
    >>> from bncredit.losses import MertonModel, read_portfolio
    >>> book = read_portfolio("data/portfolio.csv")
    >>> model = MertonModel(book, np.full((len(book.issuers), 1), 0.6))
    >>> model.names[0], float(model.thresholds[0].round(3)), float(model.noise_scale[0].round(3))
    ('Ruritania', -2.652, 0.8)
    """

    portfolio: Portfolio
    loadings: NDArray[np.float64]
    dof: float | None = None
    factor_model: FactorModel | None = None

    @property
    def names(self) -> pd.Index:
        """The issuers."""
        return self.portfolio.issuers.index

    @cached_property
    def pds(self) -> NDArray[np.float64]:
        """Each issuer's probability of default."""
        return self.portfolio.issuers["pd"].to_numpy(float, copy=True)

    @cached_property
    def noise_scale(self) -> NDArray[np.float64]:
        """sqrt(1 - beta)."""
        return np.sqrt(1 - (self.loadings**2).sum(axis=1))

    @cached_property
    def thresholds(self) -> NDArray[np.float64]:
        """The default thresholds without contagion."""
        return self.quantile(self.pds)

    @cached_property
    def sources(self) -> NDArray[np.int64]:
        """The position of each issuer's `sovereign`, or -1 for none."""
        return source_positions(self.portfolio.issuers)

    @cached_property
    def depths(self) -> NDArray[np.int64]:
        """The number of links above each issuer: 0 for a sovereign, 1 for its firms, and so on."""
        return link_depths(self.sources, self.names)

    def quantile(self, probability: ArrayLike) -> NDArray[np.float64]:
        """The threshold below which a latent value falls with this probability."""
        chance = np.asarray(probability, dtype=float)
        normal = special.ndtri(chance)
        if self.dof is None:
            return normal
        return np.where(np.isfinite(normal), special.stdtrit(self.dof, chance), normal)


def merton_model(
    portfolio: Portfolio, factor_model: FactorModel | None = None, dof: float | None = None
) -> MertonModel:
    """Loadings come from `factor_model`, else from the portfolio's `beta`, else from Basel."""
    names = portfolio.issuers.index
    if factor_model is None:
        loadings = np.sqrt(_betas(portfolio.issuers))[:, None]
    elif isinstance(factor_model, FactorModel):
        table = factor_model.independent_loadings
        known = resolve_names(names.tolist(), table.index.tolist(), "issuer in the factor model")
        loadings = table.loc[known].to_numpy(float)
    else:
        raise InputError(f"factor_model must be a FactorModel; got {type(factor_model).__name__}")
    rigid = (loadings**2).sum(axis=1) > _MOST_BETA + 1e-12
    if rigid.any():
        raise InputError(
            f"beta must be at most {_MOST_BETA}; not so for {list_names(names[rigid])}"
        )
    dof = None if dof is None else check_number("dof", dof, 1, 1e6)
    return MertonModel(portfolio, np.array(loadings, order="C"), dof, factor_model)


def _betas(issuers: pd.DataFrame) -> NDArray[np.float64]:
    beta = issuers.reindex(columns=["beta"])["beta"]
    if beta.isna().any():
        which = "any issuer" if beta.isna().all() else list_names(beta.index[beta.isna()])
        warn(
            DataWarning(
                f"no beta for {which}, so the Basel corporate correlation (0.12 to 0.24, by PD) "
                "stands in. Add a beta column or give a factor model"
            )
        )
    return beta.fillna(basel_correlation(issuers["pd"])).to_numpy(float)


def basel_correlation(pds: pd.Series) -> pd.Series:
    """The asset correlation that Basel gives a corporate with each PD."""
    share = np.expm1(-50 * pds) / np.expm1(-50)
    return 0.12 * share + 0.24 * (1 - share)
