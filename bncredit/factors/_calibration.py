"""Calibration of the multi-factor Merton model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bncredit._core.checks import check_choice, check_count, counted, list_names, name_key
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.factors._market import (
    LABELS,
    LEAST_OWN_PERIODS,
    LEAST_PERIODS,
    STALEST,
    Market,
    choose_frequency,
    empirical_correlation,
    load_market,
    period_returns,
    read_groups,
    standardise,
    values_on,
)
from bncredit.factors._model import GLOBAL, FactorModel
from bncredit.factors._partition import Search, check_returns, split_hierarchy
from bncredit.factors._robust import fitting_returns, warn_of_decisive_periods
from bncredit.settings import FactorSettings
from bncredit.spreads.internal import closing_columns, series_name
from bncredit.tables.internal import read_chosen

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
MOST_BETA = 0.99
# On a date with fewer members quoted, their average is mostly one issuer's own news.
_LEAST_QUOTED = 3
INDEX_VALUES = ("auto", "levels", "returns")
_GLOBAL_NAMES = ("global", "market", "world")


@fields_as_keywords(factor_settings=FactorSettings)
def fit_factor_model(
    spreads: Any,
    groups: Any = None,
    *,
    kind: str | None = None,
    factors: Any = None,
    factor_settings: FactorSettings = FactorSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> FactorModel:
    """Regress each issuer's standardised returns on its factors; beta is the R-squared.

    Returns are minus the changes in log spreads, or those in log prices, as asset returns are.
    A warning names any beta that moves by more than 0.15 without one period. With
    `correlation="robust"`, each issuer's returns are first clipped at three robust deviations, and
    so are its residuals from the median issuer's. That leaves normal returns nearly as they are.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel, or shares from `read_prices`. Gaps and short histories are
        allowed.
    groups
        A portfolio, or a table of `issuer` with any of `region`, `sector` and `beta`. The model
        covers its issuers, in its order, or without it all that have spreads. One without spreads
        takes its peers' loadings, and a given beta is kept.
    kind
        One of `FACTOR_KINDS`. By default, whichever of region and sector the groups have, or one
        factor if every issuer has a beta and there are no indices.
    factors
        Date x index, named after regions and sectors, or "global". Without it the factors are
        averages of the issuers' own returns.
    seed
        For the communities of the last two kinds, as in `find_communities`.
    factor_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Returns
    -------
    FactorModel
        The loadings, with each issuer's fit in `calibration`.

    Notes
    -----
    A group's factor is its members' mean less its regression on the global factor, and different
    groups' factors stay correlated. An issuer that matches no index is regressed on them all. An
    index of spreads gets loadings of the opposite sign, and the same correlations.

    Each of the following gets a warning. If the typical issuer has under 24 monthly returns, weekly
    ones are used, or else daily; fewer than 24 of those is an error. An issuer with under 12
    returns takes the mean loadings and beta of those that share most of its labels, and its `basis`
    is "proxy"; it is in no community, so those kinds give it the global factor alone. A group under
    `min_group` has no factor, and a small subcommunity's issuers take their community's. A beta
    above 0.99 is capped. The model's mean correlation is more than 0.05 above the data's.

    Examples
    --------
    >>> from bncredit.factors import fit_factor_model
    >>> model = fit_factor_model("data/spreads.csv", "data/portfolio.csv")
    >>> model.kind, round(float(model.beta["Ruritania"]), 2)
    ('region-sector', 0.22)
    """
    if kind is not None:
        check_choice("kind", kind, FACTOR_KINDS)
    check_choice("index_values", factor_settings.index_values, INDEX_VALUES)
    min_group = check_count("min_group", factor_settings.min_group, 2)
    search = Search(factor_settings.noise)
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
        indices = read_indices(factors, factor_settings.index_values)
        return _fit_to_indices(market, kind, indices, factor_settings)

    frequency = choose_frequency(market.levels, factor_settings.frequency)
    returns = fitting_returns(period_returns(market.levels, frequency), factor_settings.correlation)
    labels = market.groups
    if kind in FOUND:
        labels = labels.join(community_labels(market, search, seed))
    labels = labels_for(kind, labels, market.listed)
    design = average_factors(returns, labels, min_group)
    model = calibrate(returns, design, market, labels, kind)
    _warn_of_bias(model, returns)
    warn_of_outliers(returns, design, market, factor_settings.correlation)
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
    market: Market, kind: str, indices: pd.DataFrame, settings: FactorSettings
) -> FactorModel:
    if kind in FOUND:
        raise InputError(f"the {kind} factor model is built from spreads; leave out the indices")
    dates = shared_dates(indices, market.levels)
    levels = values_on(market.levels, dates).dropna(axis=1, how="all")
    frequency = choose_frequency(levels, settings.frequency)
    returns = fitting_returns(period_returns(levels, frequency), settings.correlation)
    moves = period_returns(values_on(indices, dates), frequency).reindex(returns.index)
    labels = labels_for(kind, market.groups, market.listed)
    if settings.correlation == "robust":
        moves = fitting_returns(moves, "robust", peers=False).reindex(columns=moves.columns)
    design = index_factors(moves, labels, market.listed)
    model = calibrate(returns, design, market, labels, kind)
    _warn_of_bias(model, returns, indices=True)
    warn_of_outliers(returns, design, market, settings.correlation)
    return model


def warn_of_outliers(
    returns: pd.DataFrame, design: Design, market: Market, correlation: str
) -> None:
    """Name the listed issuers whose fitted beta hangs on one period."""
    if correlation != "robust":
        fitted = market.listed[market.groups["beta"].loc[market.listed].isna()]
        names = returns.columns.intersection(fitted)
        warn_of_decisive_periods(returns[names], design.factors, design.uses)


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
    return FactorModel(frame, covariance, kind, table, design.factors, returns).select(table.index)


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
        self.groups = self.labels.groupby(list(LABELS), dropna=False).ngroup().to_dict()
        self.proxies: dict[tuple[int, tuple[str, ...]], tuple[np.ndarray, float]] = {}
        self.known: dict[tuple[str, tuple[str, ...]], Regression | None] = {}
        self.own = {name: self._fit(name, name) for name in returns.columns}

    def proxy(self, issuer: str) -> tuple[np.ndarray, float]:
        """The mean slopes and R-squared, on its factors, of those who share most of its labels."""
        key = (self.groups[issuer], self.uses[issuer])
        if key not in self.proxies:
            self.proxies[key] = self._peers_fit(issuer)
        return self.proxies[key]

    def _peers_fit(self, issuer: str) -> tuple[np.ndarray, float]:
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
    # Only these issuers' loadings: a whole book's correlations can take a gigabyte.
    loadings = model.loadings.loc[empirical.index].to_numpy()
    implied = loadings @ model.covariance.to_numpy() @ loadings.T
    pairs = pd.MultiIndex([empirical.index] * 2, above, names=["issuer", "other"])
    values = {"implied": implied[above], "empirical": empirical.to_numpy()[above]}
    return pd.DataFrame(values, pairs).dropna()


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


def read_indices(source: Any, values: str) -> pd.DataFrame:
    """Date x index log levels, whether the file holds levels or returns."""
    source = source.to_frame() if isinstance(source, pd.Series) else source
    table = read_chosen(source, "indices", closing_columns)
    if len(set(short := list(map(series_name, table)))) == len(short):
        table = table.set_axis(short, axis=1)
    table = _month_ends(table.dropna(how="all"))
    if table.empty:
        raise InputError("factors must hold at least one column of numbers; got none")
    held = {name: _holds(column.dropna(), values) for name, column in table.items()}
    for what in ("levels", "gross returns"):
        names = [name for name in table if held[name] == what]
        if names and values == "auto":
            warn(
                DataWarning(
                    f"the indices {list_names(names)} look like {what} and were read as such; "
                    "index_values set to levels or returns says what they are"
                )
            )
    # Summing treats simple returns as log returns, so per cent and fractions give the same fit.
    levels = pd.DataFrame(
        {name: table[name] if held[name] == "returns" else np.log(table[name]) for name in table}
    )
    steps = [name for name in table if held[name] != "levels"]
    levels[steps] = levels[steps].cumsum()
    return values_on(levels, levels.index)


def _holds(column: pd.Series, values: str) -> str:
    positive = bool((column > 0).all())
    if values == "levels" and not positive:
        raise InputError(f"index levels must be positive; got {column.min():g} in {column.name}")
    if values == "levels":
        return values
    # A level is close to the one before it; a return is not.
    persistent = column.diff().var() < 0.5 * column.var()
    if positive and not persistent and abs(column.mean() - 1) < 0.1:
        return "gross returns"
    if values == "returns":
        return values
    if persistent and not positive:
        day = column.idxmin()
        raise InputError(
            f"index {column.name} drifts like a level but is {column[day]:g} on {day:%Y-%m-%d}. "
            "Give positive levels, with blanks for gaps, or each period's return"
        )
    return "levels" if positive else "returns"


def _month_ends(table: pd.DataFrame) -> pd.DataFrame:
    """Monthly files often label a month by its first day."""
    if len(table) < 2 or not (table.index.day == 1).all():
        return table
    warn(
        DataWarning(
            "the indices are all dated the first of a month, and were taken to run to its end. "
            "If they are values on the first, date them the day before"
        )
    )
    return table.set_axis(table.index + pd.offsets.MonthEnd(0))


def shared_dates(indices: pd.DataFrame, levels: pd.DataFrame) -> pd.Index:
    """The dates of the coarser of the two tables, within the span of both."""
    first, last = max(indices.index[0], levels.index[0]), min(indices.index[-1], levels.index[-1])
    if first >= last:
        raise InputError(
            f"the indices ({_span(indices)}) and the spreads ({_span(levels)}) must overlap in time"
        )
    return min((table.loc[first : last + STALEST].index for table in (indices, levels)), key=len)


def _span(table: pd.DataFrame) -> str:
    return f"{table.index[0]:%Y-%m-%d} to {table.index[-1]:%Y-%m-%d}"


def index_factors(returns: pd.DataFrame, labels: pd.DataFrame, listed: pd.Index) -> Design:
    """Give each issuer the indices named after its groups, and any global one."""
    factors = standardise(returns)
    lost = list_names(returns.columns.difference(factors.columns))
    rule = f"{LEAST_OWN_PERIODS} returns that move, on the dates of the spreads"
    if factors.empty:
        raise InputError(f"an index must have {rule}; not so for {lost}")
    if factors.shape[1] < returns.shape[1]:
        warn(DataWarning(f"left out the indices {lost}: an index needs {rule}"))

    by_key = {name_key(name): name for name in factors}
    common = [by_key[key] for key in _GLOBAL_NAMES if key in by_key]
    uses: dict[str, tuple[str, ...]] = {}
    for issuer, groups in zip(labels.index, labels.to_numpy(object), strict=True):
        keys = [name_key(group) for group in groups if pd.notna(group)]
        uses[issuer] = tuple(dict.fromkeys(common + [by_key[key] for key in keys if key in by_key]))
    groups = labels.loc[listed].melt()["value"].dropna().unique()
    unmatched = [group for group in groups if name_key(group) not in by_key]
    homeless = [issuer for issuer in listed if not uses[issuer]]
    notes = []
    if unmatched:
        notes.append(f"no index is named after {list_names(unmatched)}")
    if homeless and factors.shape[1] > 1:
        notes.append(f"{list_names(homeless)} match no index, so each is regressed on them all")
    if notes:
        warn(
            DataWarning(
                f"{'; '.join(notes)}. The indices are {list_names(factors.columns)}: name each "
                "after a region or sector, or call it global"
            )
        )
    return Design(factors, {name: own or tuple(factors.columns) for name, own in uses.items()})
