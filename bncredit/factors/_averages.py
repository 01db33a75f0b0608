"""Factors from the spreads themselves: the market's average return, and each group's."""

import numpy as np
import pandas as pd

from bncredit._checks import counted, list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors._calibrate import Design, regress
from bncredit.factors._model import GLOBAL
from bncredit.factors._returns import LEAST_OWN_PERIODS, LEAST_PERIODS

# On a date with fewer members quoted, their average is mostly one issuer's own news.
_LEAST_QUOTED = 3


def average_factors(returns: pd.DataFrame, labels: pd.DataFrame, min_group: int) -> Design:
    """The global average, and for each column of `labels` its groups' residuals from it.

    Beside subcommunities, a community serves only the issuers whose subcommunity has no factor.
    """
    if returns.shape[1] < 2:
        raise InputError(
            f"factors from spreads need at least 2 issuers with {LEAST_OWN_PERIODS} returns that "
            f"move; got {list_names(returns.columns)}. Give more spreads, index returns, or a "
            "beta for each issuer"
        )
    market = average(returns)
    if market.count() < LEAST_OWN_PERIODS:
        raise InputError(
            f"the issuers' histories overlap in only {counted(market.count(), 'period')}; a factor "
            f"model needs {LEAST_OWN_PERIODS}. Choose issuers that are quoted at the same time"
        )
    if market.std() < 1e-8:
        raise InputError("the issuers' returns cancel exactly, so they have no global factor")
    factors = {GLOBAL: market}
    members = {GLOBAL: returns.columns}
    uses: dict[str, tuple[str, ...]] = dict.fromkeys(labels.index, (GLOBAL,))
    small = []
    nested = "subcommunity" in labels
    for label, column in labels.items():
        for group, issuers in column.groupby(column, sort=False).groups.items():
            name = f"{label}:{group}"
            quoted = returns.columns.intersection(issuers)
            takers = [issuer for issuer in issuers if not nested or len(uses[issuer]) == 1]
            if len(quoted) == returns.shape[1] or not takers:
                continue  # it is the global factor, or nobody needs it
            residual = _residual(returns[quoted], market) if len(quoted) >= min_group else None
            if residual is None:
                small.append(f"{label} {group} ({len(quoted)})")
                continue
            factors[name], members[name] = residual, quoted
            uses.update({issuer: (*uses[issuer], name) for issuer in takers})
    if small:
        remedy = "A subcommunity's issuers take their community's" if nested else "Merge groups"
        warn(
            DataWarning(
                f"a group needs {counted(min_group, 'issuer')} with a common history to have a "
                f"factor, so these have none: {list_names(small)}. {remedy}; or lower min_group"
            )
        )
    return Design(pd.DataFrame(factors), uses, members)


def average(returns: pd.DataFrame) -> pd.Series:
    """Each date's mean over the issuers quoted, NaN where they are too few."""
    return returns.mean(axis=1).where(returns.count(axis=1) >= min(_LEAST_QUOTED, returns.shape[1]))


def _residual(returns: pd.DataFrame, market: pd.Series) -> pd.Series | None:
    mean = average(returns)
    if mean.count() < min(LEAST_PERIODS, market.count()):
        return None
    fit = regress(mean.to_numpy(), market.to_numpy()[:, np.newaxis])
    if fit is None or fit.r_squared > 1 - 1e-12:
        return None
    residual = mean - fit.slopes[0] * market
    return residual - residual.mean()
