"""Carrying the uncertainty of gammas through to VaR and ES."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import check_count, list_names
from bncredit._display import Result
from bncredit._parallel import chunks, map_tasks
from bncredit._seeds import Seed, root_seed
from bncredit._warn import collect_warnings
from bncredit.contagion import GammaIntervals, PlaceboResult
from bncredit.contagion._placebo import excess_over
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import Portfolio, TwoThreshold, read_portfolio, simulate
from bncredit.losses._read import PortfolioLike

_BATCH = 10


@dataclass(frozen=True, repr=False, eq=False)
class RiskRange(Result):
    """How far VaR and ES move when the gammas are estimated again on resampled days.

    Attributes:
        table: `model`, `measure` (var, es), `level`, the `value` at the estimated gammas, its Monte
            Carlo `std_error`, and the range `lower` to `upper`.
        refits: Refit x (measure, level), for the refits that were simulated.
        confidence: Of the range.
    """

    table: pd.DataFrame
    refits: pd.DataFrame
    confidence: float

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table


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

    Args:
        intervals: With the portfolio's sovereigns as separate sources.
        gamma: Fixed values for linked issuers that `intervals` lacks.
        excess: A placebo, to use each gamma's excess over its baseline.
        refits: At most this many are simulated. They are evenly spaced among all refits, ranked by
            the expected loss that they tie to a sovereign's default.
        options: Those of `simulate`, such as `scenarios` and `levels`.
    """
    if not isinstance(intervals, GammaIntervals):
        raise InputError(
            f"intervals must come from gamma_intervals; got {type(intervals).__name__}"
        )
    book, count = read_portfolio(portfolio), check_count("refits", refits, minimum=2)
    estimate, sample = _linked_gammas(intervals, book, excess)
    sample = sample.fillna(estimate).iloc[_spread_out(sample.fillna(estimate), book, count)]
    fixed = {} if gamma is None else dict(gamma)
    run = partial(simulate, book, factor_model, seed=root_seed(seed), **options)

    name = intervals.estimator
    risk = run({name: TwoThreshold(fixed | dict(estimate))}).risk
    table = risk[(risk["model"] == name) & (risk["measure"] != "mean")].reset_index(drop=True)
    batches = [[fixed | dict(sample.iloc[k]) for k in part] for part in chunks(len(sample), _BATCH)]
    values = np.vstack(list(map_tasks(partial(_tail_risk, run), batches, "VaR and ES range")))
    tail = (1 - intervals.confidence) / 2
    # Each refit stands at the middle of its share of them all.
    lower, upper = np.quantile(values, [tail, 1 - tail], axis=0, method="hazen")
    table["lower"] = np.minimum(lower, table["value"])
    table["upper"] = np.maximum(upper, table["value"])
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
    return pd.Series(values[0], issuers), pd.DataFrame(values[1:], intervals.refits.index, issuers)


def _spread_out(sample: pd.DataFrame, book: Portfolio, count: int) -> np.ndarray:
    if len(sample) <= count:
        return np.arange(len(sample))
    issuers = book.issuers.loc[sample.columns]
    source_pd = book.issuers.loc[issuers["sovereign"], "pd"].to_numpy()
    together = np.minimum(sample.to_numpy() * source_pd, issuers["pd"].to_numpy())
    ranking = np.argsort(together @ issuers["default_loss"].to_numpy(), kind="stable")
    return np.sort(ranking[((np.arange(count) + 0.5) * len(sample) / count).astype(int)])


def _tail_risk(run: Any, gammas: list[dict[str, float]]) -> np.ndarray:
    with collect_warnings(forward=False):
        risk = run({str(k): TwoThreshold(gamma) for k, gamma in enumerate(gammas)}).risk
    rows = risk[(risk["model"] != "standard") & (risk["measure"] != "mean")]
    return rows["value"].to_numpy().reshape(len(gammas), -1)
