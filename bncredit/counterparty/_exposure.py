"""Exposure profiles of currency trades, and exposure at default by the internal model method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_number, list_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.counterparty._rate_model import (
    DAYS_IN_YEAR,
    MarginMoves,
    RateModel,
    by_name,
    in_years,
)
from bncredit.counterparty._trades import credit_terms, garman_kohlhagen, read_trades
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses import value_at_risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIMES = ("1w", "2w", "3w", "4w", "2m", "3m", "6m", "9m", "1y")
_KEYS = ["issuer", "netting_set"]
_ROUGH = 0.1
_LEAST_ALPHA = 1.2
_LEAST_YEARS = 3


@dataclass(frozen=True, repr=False, eq=False)
class ExposureResult(Result):
    """Exposures in domestic units, undiscounted.

    Attributes
    ----------
    measures
        For each `model`, `issuer` and `netting_set`: `current` exposure, `epe`, `effective_epe`,
        `ead` and the Monte Carlo `std_error` of `ead`.
    profiles
        For each of those and each time in `years`: `ee` with its `std_error`, `effective_ee`, and
        `pfe`, the exposure's quantile at `level`.
    portfolio
        Rows of a portfolio file: `issuer`, `exposure` (its EAD under the first model, summed over
        its netting sets), and any portfolio columns that the trades have.
    level
        That of `pfe`.

    Examples
    --------
    >>> from bncredit.counterparty import RateModel, simulate_exposure
    >>> model = RateModel.from_parameters(0.1, spot=0.7)
    >>> result = simulate_exposure("data/fx-trades.csv", model, scenarios=2000)
    >>> result.portfolio.set_index("issuer")["exposure"].round(-4).to_dict()
    {'Importer': 400000.0, 'Exporter': 310000.0, 'Macro fund': 10000.0}
    """

    measures: pd.DataFrame
    profiles: pd.DataFrame
    portfolio: pd.DataFrame
    level: float

    def summary(self) -> pd.DataFrame:
        """The measures, with each netting set's models next to each other."""
        order = self.measures.groupby(_KEYS, sort=False).ngroup().argsort(kind="stable")
        table = self.measures.iloc[order].reset_index(drop=True)
        keys = _KEYS if (table["netting_set"] != "").any() else ["issuer"]
        return table[[*keys, *table.columns.drop(_KEYS)]]

    def plot(self) -> "Figure":
        """EE, effective EE and PFE over time, for the largest netting sets."""
        from bncredit.counterparty._plots import plot_profiles

        return plot_profiles(self.profiles, self.measures, self.level)


def simulate_exposure(
    trades: Any,
    models: RateModel | Sequence[RateModel] | Mapping[str, RateModel],
    *,
    times: Sequence[str | float] = TIMES,
    volatility: float = 0.15,
    domestic_rate: float = 0.0,
    foreign_rate: float = 0.0,
    alpha: float = 1.4,
    level: float = 0.95,
    scenarios: int = 100_000,
    seed: Seed = 0,
) -> ExposureResult:
    """Value the trades on each model's paths of the rate, with common random numbers.

    Parameters
    ----------
    trades
        A path or DataFrame with `issuer`, `type` (call, put or forward), `notional` (foreign units,
        negative if sold), `strike` and `maturity`, and optionally `side`, `volatility` and
        `netting_set`. An issuer's trades without a netting set are netted. A set with a
        `threshold` holds collateral for its value above that, as of one `margin_period` earlier
        (business days, or such as "2w"). A `minimum_transfer` amount adds to the threshold. With
        an `own_threshold` we post collateral too. Headers may state units, as in "Maturity
        (months)" and "Threshold (EUR m)"; the results are in the unit of the notional.
    models
        One or several, optionally by name. The first gives the result's `portfolio`.
    times
        Exposure dates, in years or as periods. Each netting set also gets its maturities, the end
        of the first year, and every quarter beyond the last of `times`.
    volatility
        For valuing options that have none of their own.
    domestic_rate, foreign_rate
        Yearly interest, continuously compounded.
    alpha
        EAD is `alpha` times effective EPE. Below 1.2, the regulatory floor, it gets a warning.
    level
        Of the potential future exposure.
    scenarios
        The number of paths.
    seed
        The same seed gives the same result.

    Returns
    -------
    ExposureResult
        Each netting set's exposure profile and EAD.

    Notes
    -----
    Today's margin calls are taken as met, so a threshold and margin period of 0 leave no exposure.
    A margin period under 10 business days gets a warning. For a collateralised set, the rates at
    each date and at its margin call are drawn directly, on normal draws that all dates share. Its
    EE is nearly flat, and on paths effective EE would pick out the noisiest date.

    A warning names a strike far from the spot, since the rates may be upside down, a `currency`
    that is not the rate's, and unused columns such as a country, quantity, margin or barrier.

    Examples
    --------
    >>> from bncredit.counterparty import fit_rate_model, simulate_exposure
    >>> model = fit_rate_model("data/fx-rates.csv")
    >>> result = simulate_exposure("data/fx-trades.csv", model, scenarios=2000)
    >>> result.measures.set_index("issuer")["effective_epe"].round(-4).to_dict()
    {'Importer': 230000.0, 'Exporter': 380000.0, 'Macro fund': 60000.0}
    """
    chosen = by_name(models, _name)
    grid = np.unique([in_years("times", time) for time in np.atleast_1d(np.array(times, "O"))])
    terms = _Terms(
        check_number("domestic_rate", domestic_rate, -0.5, 1),
        check_number("foreign_rate", foreign_rate, -0.5, 1),
        check_number("alpha", alpha, 0, strict=True),
        check_number("level", level, 0, 1, strict=True),
    )
    count, root = check_count("scenarios", scenarios, 2), root_seed(seed)
    if terms.alpha < _LEAST_ALPHA:
        message = f"alpha is {terms.alpha:g}, below the regulatory floor of {_LEAST_ALPHA}"
        warn(ReliabilityWarning(message))
    first = next(iter(chosen.values()))
    book = read_trades(trades, first, check_number("volatility", volatility, 0, 3))
    warn_if_short(first)
    credit = credit_terms(book)
    sets = [
        (rows, _dates(grid, rows["maturity"].to_numpy()))
        for _, rows in book.groupby(_KEYS, sort=False)
    ]
    calls = [dates - rows["margin_period"].iloc[0] for rows, dates in sets]
    every_date = np.unique(np.concatenate([*(dates for _, dates in sets), *calls]))
    every_date = every_date[every_date > 0]

    outcomes = []
    for name, model in chosen.items():
        drawn = model.simulate(every_date.tolist(), scenarios=count, seed=root)
        # Plain arrays, because pandas does not promise that threads can share an index.
        paths = dict(zip(every_date.tolist(), drawn.to_numpy().T, strict=True))
        paths[0.0] = np.array([model.spot])
        margined = np.isfinite(book[["threshold", "own_threshold"]]).any(axis=None)
        moves = MarginMoves.of(model, every_date, count, root) if margined else None
        value = partial(_netting_set, name, paths, moves, terms)
        outcomes += list(map_tasks(value, sets, "Exposures"))
    measures = pd.DataFrame([row for row, _ in outcomes])
    if len(rough := measures["issuer"][measures["std_error"] > _ROUGH * measures["ead"]].unique()):
        message = f"the standard error of the EAD exceeds {_ROUGH:.0%} for {list_names(rough)}"
        warn(ReliabilityWarning(f"{message}. Use more scenarios"))
    return ExposureResult(
        measures,
        pd.concat([profile for _, profile in outcomes], ignore_index=True),
        issuer_ead(measures, next(iter(chosen))).to_frame("exposure").join(credit).reset_index(),
        terms.level,
    )


def issuer_ead(measures: pd.DataFrame, model: str) -> pd.Series:
    return measures[measures["model"] == model].groupby("issuer", sort=False)["ead"].sum()


def warn_if_short(model: RateModel) -> None:
    """Say so if a model was fitted to less history than the internal model method asks for."""
    if model.rates is not None:
        years = (model.rates.index[-1] - model.rates.index[0]).days / DAYS_IN_YEAR
        if years < _LEAST_YEARS - 0.02:  # a week, for a window that opens on a holiday
            warn(
                ReliabilityWarning(
                    f"the calibration rests on {years:.2f} years of quotes, and a regulatory "
                    f"exposure needs at least {_LEAST_YEARS}"
                )
            )


@dataclass(frozen=True)
class _Terms:
    domestic_rate: float
    foreign_rate: float
    alpha: float
    level: float


def _name(model: object) -> str:
    if not isinstance(model, RateModel):
        raise InputError(f"models must be RateModels, as from fit_rate_model; got {model!r}")
    return model.name


def _dates(grid: NDArray, maturities: NDArray) -> NDArray[np.float64]:
    last = maturities.max()
    quarters = np.arange(0.25, last, 0.25)
    dates = np.concatenate([grid, [1.0], maturities, quarters[quarters > grid.max(initial=0)]])
    return np.unique(dates[dates <= last])


def _exposure(
    trades: list[Any],
    paths: dict[float, NDArray],
    moves: MarginMoves | None,
    time: float,
    terms: _Terms,
) -> NDArray:
    """The netted value less collateral, where it is positive.

    A trade still counts on the day that it matures. Collateral is that of the last margin call,
    on the same trades: what was held against one that has matured since has gone back.
    """
    live, agreement = [trade for trade in trades if trade.maturity >= time], trades[0]
    if moves is None or min(agreement.threshold, agreement.own_threshold) == np.inf:
        return np.maximum(_value(live, paths[time], time, terms), 0)
    call = max(time - agreement.margin_period, 0.0)
    at_call, rates = moves.rates(call, time)
    then = _value(live, at_call, call, terms)
    unsecured = np.clip(then, -agreement.own_threshold, agreement.threshold)
    return np.maximum(_value(live, rates, time, terms) - then + unsecured, 0)


def _value(trades: list[Any], rates: NDArray, time: float, terms: _Terms) -> NDArray:
    value = np.zeros(len(rates))
    for trade in trades:
        value += trade.notional * garman_kohlhagen(
            rates,
            trade.strike,
            trade.maturity - time,
            trade.volatility,
            kind=trade.type,
            domestic_rate=terms.domestic_rate,
            foreign_rate=terms.foreign_rate,
        )
    return value


def _std_error(values: NDArray) -> float:
    # Shifted, so that equal values give exactly 0.
    return float((values - values[0]).std(ddof=1) / np.sqrt(len(values)))


def _netting_set(
    name: str,
    paths: dict[float, NDArray],
    moves: MarginMoves | None,
    terms: _Terms,
    task: tuple[pd.DataFrame, NDArray],
) -> tuple[dict[str, Any], pd.DataFrame]:
    trades, dates = list(task[0].itertuples()), task[1]
    current = float(_exposure(trades, paths, moves, 0.0, terms)[0])
    weights = np.diff(dates, prepend=0) * (dates <= 1) / min(dates[-1], 1)
    rows = [(0.0, current, 0.0, current, current)]
    # `peak` holds the scenarios of the date with the highest EE so far, so that the mean of
    # `effective` is effective EPE and its spread gives the standard error.
    peak, effective = np.full_like(paths[dates[0]], current), np.zeros_like(paths[dates[0]])
    for date, weight in zip(dates, weights, strict=True):
        exposure = _exposure(trades, paths, moves, date, terms)
        if date > 1 or exposure.mean() > peak.mean():
            peak = exposure
        effective += weight * peak
        error = _std_error(exposure)
        rows.append(
            (date, exposure.mean(), error, peak.mean(), value_at_risk(exposure, terms.level))
        )
    profile = pd.DataFrame(rows, columns=["years", "ee", "std_error", "effective_ee", "pfe"])
    keys = {"model": name, **{key: getattr(trades[0], key) for key in _KEYS}}
    measures = {
        "current": current,
        "epe": weights @ profile["ee"].to_numpy()[1:],
        "effective_epe": effective.mean(),
        "ead": terms.alpha * effective.mean(),
        "std_error": terms.alpha * _std_error(effective),
    }
    return keys | measures, pd.DataFrame({**keys, **profile})
