"""Carrying the uncertainty of gammas through to VaR and ES."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bncredit._core.checks import check_count, list_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed
from bncredit._core.warnings import collect_warnings
from bncredit.contagion import GammaIntervals, PlaceboResult
from bncredit.contagion.internal import excess_over
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import (
    ContagionMechanism,
    DefaultRule,
    MertonModel,
    Portfolio,
    TwoThreshold,
    read_portfolio,
    simulate,
)
from bncredit.losses.internal import PortfolioLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class RiskRange(Result):
    """How far VaR and ES move when the gammas are estimated again on resampled days.

    Attributes
    ----------
    table
        `model`, `measure` (var, es), `level`, the `value` at the estimated gammas, its Monte Carlo
        `std_error`, and the range `lower` to `upper`. Given `defaults`, the mean has a row too.
    refits
        Refit x (measure, level), for the refits that were simulated.
    confidence
        Of the range.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.contagion import gamma_intervals
    >>> from bncredit.study import risk_range
    >>> events = bncredit.find_drawups("data/spreads.csv")
    >>> intervals = gamma_intervals("countryrank", events, "Ruritania", refits=9)
    >>> found = risk_range(intervals, "data/portfolio-gamma.csv", scenarios=20_000, levels=[0.99])
    >>> found.refits.shape
    (9, 2)
    """

    table: pd.DataFrame
    refits: pd.DataFrame
    confidence: float

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table

    def plot(self) -> "Figure":
        """Each figure's range and its Monte Carlo error, as percentages of its value."""
        from bncredit.study._plots import plot_risk_range

        return plot_risk_range(self.table, self.confidence)


@dataclass(frozen=True)
class _Refit:
    """A mechanism with a resample's gammas. That one of those is capped or raised is no news."""

    mechanism: ContagionMechanism

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> DefaultRule:
        with collect_warnings(forward=False):
            return self.mechanism.calibrate(model)


def risk_range(
    intervals: GammaIntervals,
    portfolio: PortfolioLike,
    factor_model: FactorModel | None = None,
    *,
    gamma: pd.Series | Mapping[str, float] | None = None,
    excess: PlaceboResult | None = None,
    refits: int = 40,
    seed: Seed = 0,
    **options: Any,
) -> RiskRange:
    """Simulate the two-threshold model with each refit's gammas, all on the same scenarios.

    A refit's gammas stay together, so their correlation is kept. PDs and factors are held fixed.

    Parameters
    ----------
    intervals
        With the portfolio's sovereigns as separate sources.
    gamma
        Fixed values for linked issuers that `intervals` lacks.
    excess
        A placebo, to use each gamma's excess over its baseline.
    refits
        At most this many are simulated. They are evenly spaced among all refits, ranked by the
        expected loss that they tie to a sovereign's default.
    options
        Those of `simulate`, such as `scenarios` and `levels`.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.contagion import gamma_intervals
    >>> from bncredit.study import risk_range
    >>> events = bncredit.find_drawups("data/spreads.csv")
    >>> intervals = gamma_intervals("countryrank", events, "Ruritania", refits=9)
    >>> found = risk_range(intervals, "data/portfolio-gamma.csv", scenarios=20_000, levels=[0.99])
    >>> found.table["measure"].tolist()
    ['var', 'es']
    """
    if not isinstance(intervals, GammaIntervals):
        raise InputError(
            f"intervals must come from gamma_intervals; got {type(intervals).__name__}"
        )
    book, count = read_portfolio(portfolio), check_count("refits", refits, minimum=2)
    estimate, sample = _linked_gammas(intervals, book, excess)
    links = book.issuers.loc[sample.columns, "sovereign"].rename("source").reset_index()
    sample = sample.iloc[spread_out(links, sample.to_numpy(), book, count)]
    fixed, name = {} if gamma is None else dict(gamma), intervals.estimator
    mechanisms: dict[str, ContagionMechanism] = {name: TwoThreshold(fixed | dict(estimate))}
    for number, drawn in sample.iterrows():
        mechanisms[f"{name} refit {number}"] = _Refit(TwoThreshold(fixed | dict(drawn)))
    result = simulate(book, factor_model, mechanisms, seed=seed, **options)
    risk = result.risk[result.risk["model"] != "standard"]
    if "defaults" not in result.settings:  # only given defaults do the gammas move the mean
        risk = risk[risk["measure"] != "mean"]
    table = risk[risk["model"] == name].reset_index(drop=True)
    values = risk["value"].to_numpy().reshape(len(mechanisms), -1)[1:]
    table["lower"], table["upper"] = percentile_range(table["value"], values, intervals.confidence)
    columns = pd.MultiIndex.from_frame(table[["measure", "level"]])
    return RiskRange(table, pd.DataFrame(values, sample.index, columns), intervals.confidence)


def _linked_gammas(
    intervals: GammaIntervals, book: Portfolio, excess: PlaceboResult | None
) -> tuple[pd.Series, pd.DataFrame]:
    """Each issuer's gamma under its own sovereign: the estimate, and a row for each refit."""
    table = intervals.table
    own = (table["source"] == table["issuer"].map(book.issuers["sovereign"])).to_numpy()
    if not own.any():
        raise InputError(
            "intervals must hold an issuer of the portfolio under its sovereign "
            f"({list_names(book.sources)}); got sources {list_names(table['source'].unique())}"
        )
    pairs = intervals.refits.columns[own]
    values = np.vstack([table["gamma"], intervals.refits])[:, own]
    if excess is not None:
        baseline = excess.table.set_index(["source", "issuer"])["baseline"].reindex(pairs)
        if baseline.isna().any():
            raise InputError("excess must be a placebo on the same sources as intervals")
        values = excess_over(values, baseline.to_numpy())
    issuers = pairs.get_level_values("issuer")
    # A failed refit says nothing, and the estimate in its place would narrow the range.
    sample = pd.DataFrame(values[1:], intervals.refits.index, issuers).dropna()
    if len(sample) < 2:
        raise InputError("too few refits have a gamma for every sovereign; use more refits")
    return pd.Series(values[0], issuers), sample


def spread_out(links: pd.DataFrame, refits: NDArray, book: Portfolio, count: int) -> NDArray:
    """`count` rows of refit x link, evenly spaced by the expected loss that they tie together."""
    if len(refits) <= count:
        return np.arange(len(refits))
    issuers = book.issuers.loc[links["issuer"]]
    source_pd = book.issuers.loc[links["source"], "pd"].to_numpy()
    together = np.minimum(refits * source_pd, issuers["pd"].to_numpy())
    ranking = np.argsort(together @ issuers["default_loss"].to_numpy(), kind="stable")
    return np.sort(ranking[((np.arange(count) + 0.5) * len(refits) / count).astype(int)])


def percentile_range(value: ArrayLike, refits: NDArray, confidence: float) -> tuple[NDArray, ...]:
    """The percentile interval of each column of refit x figure, widened to reach its `value`."""
    tail = (1 - confidence) / 2
    # Each refit stands at the middle of its share of them all.
    lower, upper = np.quantile(refits, [tail, 1 - tail], axis=0, method="hazen")
    return np.minimum(lower, value), np.maximum(upper, value)
