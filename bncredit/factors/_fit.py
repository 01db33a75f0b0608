"""Calibration of the multi-factor Merton model."""

from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from bncredit._checks import check_choice, check_count, list_names
from bncredit._seeds import Seed, root_seed
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._averages import average_factors
from bncredit.factors._calibrate import calibrate, correlation_pairs
from bncredit.factors._indices import (
    INDEX_VALUES,
    index_factors,
    read_indices,
    shared_dates,
    values_on,
)
from bncredit.factors._market import LABELS, Market, load_market, read_groups
from bncredit.factors._model import FactorModel
from bncredit.factors._partition import Search, check_returns, split_hierarchy
from bncredit.factors._returns import (
    choose_frequency,
    empirical_correlation,
    period_returns,
    standardise,
)
from bncredit.factors._spectrum import FORMULA

# Each kind of model, and the labels whose groups get a factor beside the global one.
KINDS = {
    "global": (),
    "sector": ("sector",),
    "region": ("region",),
    "region-sector": ("region", "sector"),
    "community": ("community",),
    "subcommunity": ("subcommunity", "community"),
}
FACTOR_KINDS = tuple(KINDS)
FOUND = ("community", "subcommunity")
NOTABLE_BIAS = 0.05
INFLATED = "Few issuers, small groups or short samples inflate it: give more spreads, or betas"


def fit_factor_model(
    spreads: Any,
    groups: Any = None,
    *,
    kind: str | None = None,
    factors: Any = None,
    index_values: str = "auto",
    frequency: str | None = None,
    min_group: int = 5,
    noise: str = FORMULA,
    seed: Seed = 0,
) -> FactorModel:
    """Regress each issuer's standardised returns on its factors; beta is the R-squared.

    Returns are minus the changes in log spreads, so they have the sign of asset returns.

    Args:
        spreads: Files, a DataFrame or a Panel. Gaps and short histories are allowed.
        groups: A portfolio, or a table of `issuer` with any of `region`, `sector` and `beta`.
            The model covers its issuers, in its order, or without it all that have spreads. One
            without spreads takes its peers' loadings, and a given beta is kept.
        kind: One of `FACTOR_KINDS`. By default, whichever of region and sector the groups have,
            or one factor if every issuer has a beta and there are no indices.
        factors: Date x index, named after regions and sectors, or "global". Without it
            the factors are averages of the issuers' own returns.
        index_values: Whether the indices hold "levels" or "returns"; "auto" looks at each.
        frequency: Of the returns, as in `find_communities`. By default monthly, or finer if
            that gives fewer than 24.
        min_group: The fewest issuers whose average makes a factor.
        noise, seed: For the communities of the last two kinds, as in `find_communities`.
    """
    if kind is not None:
        check_choice("kind", kind, FACTOR_KINDS)
    check_choice("index_values", index_values, INDEX_VALUES)
    min_group = check_count("min_group", min_group, 2)
    search = Search(noise)
    table = read_groups(groups)
    if table is not None and table["beta"].notna().any():
        given = FactorModel.from_beta(table["beta"].dropna())
        if table["beta"].notna().all() and kind in (None, "global") and factors is None:
            return given
    market = load_market(spreads, table)
    if kind is None:
        present = tuple(label for label in LABELS if market.has(label))
        kind = next(name for name, labels in KINDS.items() if labels == present)
    if factors is not None:
        return _fit_to_indices(market, kind, read_indices(factors, index_values), frequency)

    frequency = choose_frequency(market.levels, frequency)
    returns = standardise(period_returns(market.levels, frequency))
    labels = market.groups
    if kind in FOUND:
        labels = labels.join(community_labels(market, search, seed))
    labels = labels_for(kind, labels, market.listed)
    model = calibrate(returns, average_factors(returns, labels, min_group), market, labels, kind)
    _warn_of_bias(model, returns)
    return model


def labels_for(kind: str, groups: pd.DataFrame, listed: pd.Index) -> pd.DataFrame:
    """The columns of `groups` that `kind` needs, once it is clear that they are there."""
    for label in KINDS[kind]:
        blank = listed[groups.loc[listed, label].isna()]
        if label in LABELS and len(blank) == len(listed):
            raise InputError(
                f"the {kind} factor model needs a {label} column in the portfolio or groups"
            )
        if label in LABELS and len(blank):
            warn(DataWarning(f"{list_names(blank)}: no {label} is given, so no {label} factor"))
    return groups[list(KINDS[kind])]


def community_labels(market: Market, search: Search, seed: Seed) -> pd.DataFrame:
    """Each issuer's community and subcommunity, from daily returns."""
    returns = check_returns(period_returns(market.levels, "daily"))
    with threadpool_limits(1):
        table = split_hierarchy(returns, search, len(FOUND), root_seed(seed))[0]
    if table["community"].isna().all():
        warn(
            ReliabilityWarning(
                "the spreads show no communities above the noise, so the community and "
                "subcommunity models have only the global factor"
            )
        )
    return table


def _fit_to_indices(
    market: Market, kind: str, indices: pd.DataFrame, frequency: str | None
) -> FactorModel:
    if kind in FOUND:
        raise InputError(f"the {kind} factor model is built from spreads; leave out the indices")
    dates = shared_dates(indices, market.levels)
    levels = values_on(market.levels, dates).dropna(axis=1, how="all")
    frequency = choose_frequency(levels, frequency)
    returns = standardise(period_returns(levels, frequency))
    moves = period_returns(values_on(indices, dates), frequency).reindex(returns.index)
    labels = labels_for(kind, market.groups, market.listed)
    model = calibrate(returns, index_factors(moves, labels, market.listed), market, labels, kind)
    _warn_of_bias(model, returns, indices=True)
    return model


def _warn_of_bias(model: FactorModel, returns: pd.DataFrame, *, indices: bool = False) -> None:
    """Say so if the model's correlations are on average far from those that it was fitted to."""
    assert model.calibration is not None
    fitted = model.calibration.index[model.calibration["basis"] == "fitted"]
    pairs = correlation_pairs(model, empirical_correlation(returns[fitted]))
    implied, empirical = pairs["implied"].mean(), pairs["empirical"].mean()
    if indices and implied < min(empirical / 2, empirical - NOTABLE_BIAS):
        cause = "The indices explain little: check their dates and names"
    elif implied > empirical + NOTABLE_BIAS:
        cause = INFLATED
    else:
        return
    warn(
        ReliabilityWarning(
            f"the factor model's mean correlation is {implied:.2f}, against {empirical:.2f} in "
            f"the spreads. {cause}"
        )
    )
