"""Betas that one period decides: finding them, and returns that limit any period's weight."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, list_names
from bncredit._core.warnings import warn
from bncredit.errors import ReliabilityWarning
from bncredit.factors._market import LEAST_PERIODS, standardise

CORRELATIONS = ("pearson", "robust")
_LIMIT = 3.0
# Four in five normal values lie within this many deviations. Unlike the median's, that distance is
# seldom 0 for a name whose quotes are often unchanged.
_SHARE, _DEVIATIONS = 0.8, 1.2816
_LEAST_PEERS = 3
# A change in beta is notable above this, and above what chance gives: `_CHANCE` over the periods.
_NOTABLE, _CHANCE = 0.15, 7.0


def fitting_returns(returns: pd.DataFrame, correlation: str, *, peers: bool = True) -> pd.DataFrame:
    """Standardised returns, winsorised first if the `correlation` is robust.

    Each column is clipped at three robust deviations from its median. Among `peers`, so is its
    residual from their median return, since a jump can hide within the market's own range.
    """
    returns = standardise(returns)
    if check_choice("correlation", correlation, CORRELATIONS) == "pearson":
        return returns
    returns = standardise(_winsorised(returns))
    if not peers or returns.shape[1] < _LEAST_PEERS:
        return returns
    market = returns.median(axis=1)
    common = pd.DataFrame(
        np.outer(market, np.ones(returns.shape[1])), returns.index, returns.columns
    )
    common = common.where(returns.notna())
    common *= (returns * common).sum() / (common**2).sum().clip(lower=1e-12)
    return standardise(common + _winsorised(returns - common))


def _winsorised(table: pd.DataFrame) -> pd.DataFrame:
    centre = table.median()
    reach = _LIMIT * (table - centre).abs().quantile(_SHARE) / _DEVIATIONS
    reach = reach.where(reach > 1e-9, np.inf)
    return table.clip(centre - reach, centre + reach, axis=1)


def warn_of_decisive_periods(
    returns: pd.DataFrame, factors: pd.DataFrame, uses: Mapping[str, tuple[str, ...]]
) -> None:
    """Name each issuer of `returns` whose R-squared hangs on one period."""
    designs = {names: factors[list(names)].to_numpy() for names in set(uses.values())}
    notable = []
    for name, y in zip(returns.columns, returns.to_numpy().T, strict=True):
        x = designs[uses[name]]
        rows = np.flatnonzero(~np.isnan(y) & ~np.isnan(x).any(axis=1))
        if len(rows) >= max(LEAST_PERIODS, 3 * x.shape[1]):
            at, beta, without = _decisive_period(y[rows], x[rows])
            if abs(beta - without) > max(_NOTABLE, _CHANCE / len(rows)):
                text = f"{name} ({beta:.2f}, but {without:.2f} without the period to "
                notable.append((-abs(beta - without), f"{text}{returns.index[rows[at]]:%Y-%m-%d})"))
    if notable:
        warn(
            ReliabilityWarning(
                f"one period decides the beta of {list_names((t for _, t in sorted(notable)), 5)}. "
                'Check the quotes, or set `correlation="robust"` to limit its weight'
            )
        )


def _decisive_period(y: np.ndarray, x: np.ndarray) -> tuple[int, float, float]:
    """The row whose deletion moves R-squared most, and R-squared with and without it.

    Deleting row i lowers the residual sum of squares by e_i^2 / (1 - h_i), where h is leverage.
    A quote that is off for one period makes two returns, so the way back is deleted with it.
    """
    y, n = y - y.mean(), len(y)
    basis, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    errors, leverage = y - basis @ (basis.T @ y), 1 / n + (basis**2).sum(axis=1)
    unexplained = errors @ errors - errors**2 / np.maximum(1 - leverage, 1e-12)
    deleted = 1 - unexplained / np.maximum(y @ y - y**2 * n / (n - 1), 1e-12)
    beta = 1 - errors @ errors / max(y @ y, 1e-12)
    at = int(np.abs(deleted - beta).argmax())
    for other in {max(at - 1, 0), min(at + 1, n - 1)} - {at}:
        if y[other] * y[at] < -0.5 * y[at] ** 2 and abs(y[at]) > _LIMIT * y.std():
            kept = np.delete(np.column_stack([y, np.ones(n), x]), [at, other], axis=0)
            errors = kept[:, 0] - kept[:, 1:] @ np.linalg.lstsq(kept[:, 1:], kept[:, 0], None)[0]
            return min(at, other), beta, 1 - errors.var() / max(kept[:, 0].var(), 1e-12)
    return at, beta, float(np.clip(deleted[at], 0, 1))
