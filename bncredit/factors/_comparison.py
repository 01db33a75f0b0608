"""The six factor models, side by side on one market."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bncredit._core.checks import as_list, check_choice, check_count, list_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._calibration import (
    FACTOR_KINDS,
    FOUND,
    INFLATED,
    KINDS,
    NOTABLE_BIAS,
    Design,
    average,
    average_factors,
    calibrate,
    community_labels,
    correlation_pairs,
    labels_for,
    regress,
    warn_of_outliers,
)
from bncredit.factors._market import (
    LABELS,
    LEAST_PERIODS,
    Market,
    choose_frequency,
    empirical_correlation,
    load_market,
    period_returns,
    read_groups,
    standardise,
)
from bncredit.factors._model import GLOBAL, FactorModel
from bncredit.factors._partition import FORMULA, LEAST_ISSUERS, Search
from bncredit.factors._robust import fitting_returns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REGRESSION_COLUMNS = ["issuers", "slope", "t_statistic", "p_value", "r_squared", "residual_sd"]


@dataclass(frozen=True, repr=False, eq=False)
class FactorComparison(Result):
    """How well each factor model fits the returns that it was calibrated to.

    Attributes
    ----------
    models
        The fitted model of each kind.
    fit
        A row for each model: its number of `factors`; the mean, deviation, least and greatest
        R-squared; `r_squared_others`, the mean when each issuer is left out of its own factors; and
        the mean, root mean square and largest size of `errors`.
    r_squared
        Issuer x model, for issuers with returns of their own.
    errors
        (`issuer`, `other`) x model: implied less empirical correlation.
    regressions
        Each group's average on the global factor, with a t-test of slope 1.
    frequency
        Of the returns.

    Examples
    --------
    >>> from bncredit.factors import compare_factor_models
    >>> comparison = compare_factor_models("data/spreads.csv", kinds=["global"])
    >>> comparison.r_squared["global"].head(2).round(2).to_dict()
    {'Ruritania': 0.21, 'Brillig Bank': 0.45}
    """

    models: dict[str, FactorModel]
    fit: pd.DataFrame
    r_squared: pd.DataFrame
    errors: pd.DataFrame
    regressions: pd.DataFrame
    frequency: str

    def summary(self) -> pd.DataFrame:
        """`fit`."""
        return self.fit

    def plot(self) -> "Figure":
        """Each model's distribution of R-squared and of correlation errors."""
        from bncredit.factors._plots import plot_comparison

        return plot_comparison(self.fit, self.r_squared, self.errors)


def compare_factor_models(
    spreads: Any,
    groups: Any = None,
    *,
    kinds: str | Iterable[str] | None = None,
    frequency: str | None = None,
    min_group: int = 5,
    noise: str = FORMULA,
    correlation: str = "pearson",
    seed: Seed = 0,
) -> FactorComparison:
    """Fit several kinds of model to the same spreads.

    Parameters
    ----------
    spreads, groups, frequency, min_group, noise, correlation, seed
        As for `fit_factor_model`.
    kinds
        By default all six, less those that need a region or sector that `groups` lacks.

    Returns
    -------
    FactorComparison
        The models, and how well each fits.

    Examples
    --------
    >>> from bncredit.factors import compare_factor_models
    >>> files = "data/community-spreads.csv", "data/community-groups.csv"
    >>> comparison = compare_factor_models(*files, kinds=["global", "region"])
    >>> comparison.fit["r_squared_mean"].round(2).to_dict()
    {'global': 0.4, 'region': 0.54}
    """
    min_group = check_count("min_group", min_group, 2)
    search = Search(noise)
    market = load_market(spreads, read_groups(groups))
    chosen = _choose_kinds(kinds, market)
    frequency = choose_frequency(market.levels, frequency)
    returns = fitting_returns(period_returns(market.levels, frequency), correlation)
    everything = market.groups
    if any(kind in FOUND for kind in chosen):
        everything = everything.join(community_labels(market, search, seed))
    models, designs = {}, {}
    with collect_warnings(forward=True):  # the models share most of their warnings
        for kind in chosen:
            labels = labels_for(kind, everything, market.listed)
            designs[kind] = average_factors(returns, labels, min_group)
            models[kind] = calibrate(returns, designs[kind], market, labels, kind)
    warn_of_outliers(returns, designs[chosen[0]], market, correlation)

    issuers = market.listed.intersection(returns.columns)
    empirical = empirical_correlation(returns[issuers])
    pairs = {kind: correlation_pairs(model, empirical) for kind, model in models.items()}
    errors = pd.DataFrame({k: p["implied"] - p["empirical"] for k, p in pairs.items()})
    r_squared = pd.DataFrame({k: m.summary().loc[issuers, "r_squared"] for k, m in models.items()})
    fit = pd.DataFrame(
        {
            "factors": {kind: len(model.covariance) for kind, model in models.items()},
            "r_squared_mean": r_squared.mean(),
            "r_squared_sd": r_squared.std(),
            "r_squared_min": r_squared.min(),
            "r_squared_max": r_squared.max(),
            "r_squared_others": {k: _without_self(returns, d, issuers) for k, d in designs.items()},
            "error_mean": errors.mean(),
            "error_rms": (errors**2).mean() ** 0.5,
            "error_max": errors.abs().max(),
        }
    ).rename_axis("model")
    if len(high := fit["error_mean"][fit["error_mean"] > NOTABLE_BIAS]):
        excess = list_names(f"{kind} (by {error:.2f})" for kind, error in high.items())
        warn(ReliabilityWarning(f"the mean correlation is too high under {excess}. {INFLATED}"))
    regressions = _regressions(returns, designs.values())
    return FactorComparison(models, fit, r_squared, errors, regressions, frequency)


def stress_windows(spreads: Any, frequency: str, months: int) -> pd.DataFrame:
    """Each run of `months` calendar months in which the typical issuer has returns enough to fit.

    `start` is the date that its first return runs from. `volatility` is that of the global factor,
    over the whole history's. `correlation` is the mean over pairs of issuers.
    """
    levels = load_market(spreads, None).levels
    returns = standardise(period_returns(levels, frequency))
    market, dates = average(returns), levels.index
    month = (12 * dates.year + dates.month).to_numpy()
    rows = []
    for last in range(month[0] + months, month[-1] + 1):
        start, end = dates[month.searchsorted([last - months, last], side="right") - 1]
        inside = returns[(returns.index > start) & (returns.index <= end)]
        if inside.count().median() >= LEAST_PERIODS:
            scores = standardise(inside)
            products = scores.sum(axis=1) ** 2 - (scores**2).sum(axis=1)
            squares = (scores**2).sum(axis=1) * (scores.count(axis=1) - 1)
            volatility = market[inside.index].std() / market.std()
            rows.append((start, end, volatility, products.sum() / (squares.sum() or np.nan)))
    return pd.DataFrame(rows, columns=["start", "end", "volatility", "correlation"]).dropna()


def _choose_kinds(kinds: str | Iterable[str] | None, market: Market) -> list[str]:
    if kinds is not None:
        names = as_list(kinds)
        if not names:
            raise InputError("kinds must name at least one factor model; got none")
        return list(dict.fromkeys(check_choice("kind", name, FACTOR_KINDS) for name in names))
    absent = [label for label in LABELS if not market.has(label)]
    skipped = [kind for kind, labels in KINDS.items() if set(labels) & set(absent)]
    if skipped:
        warn(
            DataWarning(
                f"no {' or '.join(absent)} is given, so the models {', '.join(skipped)} were left "
                "out. Give groups with the columns issuer, region and sector"
            )
        )
    if market.levels.shape[1] < LEAST_ISSUERS:
        skipped += FOUND
        warn(
            DataWarning(f"communities need {LEAST_ISSUERS} issuers, so their models were left out")
        )
    return [kind for kind in KINDS if kind not in skipped]


def _without_self(returns: pd.DataFrame, design: Design, issuers: pd.Index) -> float:
    """Mean R-squared on averages of the other issuers, which no issuer's own noise inflates."""
    totals = {
        name: (returns[members].sum(axis=1).to_numpy(), returns[members].count(axis=1).to_numpy())
        for name, members in design.members.items()
    }
    shares = []
    for issuer in issuers:
        own = returns[issuer].to_numpy()
        parts = [totals[name] for name in design.uses[issuer]]
        others = [(total - own) / np.where(count > 1, count - 1, np.nan) for total, count in parts]
        if fit := regress(own, np.column_stack(others)):
            shares.append(fit.r_squared)
    return float(np.mean(shares)) if shares else np.nan


def _regressions(returns: pd.DataFrame, designs: Iterable[Design]) -> pd.DataFrame:
    rows = {}
    for design in designs:
        for name in design.factors.columns.drop(GLOBAL):
            residual, members = design.factors[name].dropna(), design.members[name]
            mean = average(returns[members])[residual.index]
            line = stats.linregress(design.factors[GLOBAL][residual.index], mean)
            t = (line.slope - 1) / line.stderr
            p_value = 2 * stats.t.sf(abs(t), len(mean) - 2)
            rows[name] = (len(members), line.slope, t, p_value, line.rvalue**2, residual.std())
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="factor"), _REGRESSION_COLUMNS)
