"""Reading the history of an exchange rate, and fitting GBM or a hidden Markov model to it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import (
    as_list,
    check_choice,
    check_count,
    counted,
    import_extra,
    list_names,
    name_key,
    resolve_names,
)
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.counterparty._rate_model import (
    DAYS_IN_YEAR,
    RateModel,
    Regimes,
    read_period,
    to_model,
)
from bncredit.errors import ConvergenceError, DataWarning, InputError, ReliabilityWarning
from bncredit.spreads.internal import fields_by_series, quote_columns
from bncredit.tables.internal import read_chosen

CRITERIA = ("aic", "bic")
STARTS = 5
# A window may open on a weekend or a holiday just before the first quote.
_SLACK = pd.Timedelta(days=7)
RETURNS_PER_PARAMETER = 10
MOST_ITERATIONS = 2000
TOLERANCE = 1e-4
# The likelihood has no maximum once a state sits on one return or on repeated quotes.
# Such a state is known by its few days, or by its deviation as a share of the sample's.
LEAST_DAYS = 2.0
LEAST_DEVIATION = 0.03
_LONGEST_USUAL_STEP = 3
_LONGEST_HOLIDAY = 12


def fit_rate_model(
    rates: Any,
    *,
    states: int | Iterable[int] = 1,
    criterion: str = "bic",
    window: str | None = None,
    starts: int = STARTS,
    seed: Seed = 0,
) -> RateModel:
    """Fit GBM (one state) or a Gaussian hidden Markov model by maximum likelihood.

    Parameters
    ----------
    rates
        Daily quotes of one rate: a path, DataFrame or Series, as `read_rates` takes.
    states
        The number of states, or several numbers for `criterion` to choose among. More than one
        state needs the `hmm` extra.
    criterion
        "aic" or "bic".
    window
        Use only this last stretch of the quotes, such as "3y". The default is all.
    starts
        Random starting points for each number of states. The best fit is kept.

    Returns
    -------
    RateModel
        The fitted model, which starts from the last quote.

    Raises
    ------
    ConvergenceError
        No start converged to distinct states.

    Notes
    -----
    A daily log-return is normal, with the mean and variance of that day's state. Yearly figures use
    the number of quotes a year in the data. hmmlearn fits the states by Baum-Welch on standardised
    returns, and they are numbered in rising volatility. N states have N^2 + 2N - 1 parameters, and
    need ten returns for each.

    A start is discarded if it has not converged after 2,000 iterations, or if a state has
    collapsed: it holds under two days, or under 3% of the sample's deviation. Stale quotes and lone
    jumps cause that.

    Paths start from today's state probabilities. The cone and the backtest's forecasts are not
    simulated: they come from the characteristic function of the summed returns.

    Examples
    --------
    >>> from bncredit.counterparty import fit_rate_model
    >>> model = fit_rate_model("data/fx-rates.csv", window="3y")
    >>> model.name, model.states["volatility"].round(3).tolist()
    ('gbm', [0.099])
    """
    check_choice("criterion", criterion, CRITERIA)
    sizes = sorted({check_count("states", n) for n in as_list(states)})
    if not sizes:
        raise InputError("states must be a number of states, or several; got none")
    starts, root = check_count("starts", starts), root_seed(seed)
    quotes = read_rates(rates)
    if window is not None:
        quotes = _last_stretch(quotes, window)
    returns = np.diff(np.log(quotes.to_numpy()))

    fits: dict[int, RegimeFit] = {}
    for size in sizes:
        try:
            fits[size] = estimate(returns, size, starts, root, describe_span(quotes))
        except ConvergenceError:
            if size == sizes[-1] and not fits:
                raise
    if failed := [size for size in sizes if size not in fits]:
        message = f"no start converged with {list_names(failed)} states; chose among the rest"
        warn(ReliabilityWarning(message))

    criteria = _criteria(fits, len(returns))
    best = fits[criteria[criterion].idxmin()]
    labels = pd.RangeIndex(1, best.regimes.size + 1, name="state")
    return to_model(
        best.regimes,
        best.probabilities[-1],
        float(quotes.iloc[-1]),
        len(returns) * DAYS_IN_YEAR / (quotes.index[-1] - quotes.index[0]).days,
        rates=quotes,
        regimes=pd.DataFrame(best.probabilities, quotes.index[1:], labels),
        criteria=criteria,
    )


def read_rates(
    source: Any,
    *,
    currency: str | None = None,
    invert: bool = False,
    start: Any = None,
    end: Any = None,
) -> pd.Series:
    """One currency's daily quotes on ascending dates, in domestic units for one foreign unit.

    Dates without a quote are left out, with a warning if they are weekdays between two quotes.

    Parameters
    ----------
    source
        A path or DataFrame with dates and a column for each currency, or a Series.
    currency
        The column, if there are several. Of open, high, low and close, the close is taken unasked,
        and of a bid and an ask their mean.
    invert
        The quotes are foreign units for one domestic unit, as the ECB's are for the euro.
    start, end
        The first and last dates to keep. "2015" or "2015-08" takes in all of it.

    Returns
    -------
    pandas.Series
        The quotes by date.

    Examples
    --------
    >>> from bncredit.counterparty import read_rates
    >>> rates = read_rates("data/fx-rates.csv", start="2016", end="2016")
    >>> len(rates), str(rates.index[-1].date())
    (261, '2016-12-30')
    """
    if isinstance(source, pd.Series):
        source = source.to_frame("rate" if source.name is None else str(source.name))
    if _is_tidy(source):
        table = source[_choose(list(source), currency)]
    else:
        table = read_chosen(source, "rate history", lambda names: _choose(names, currency))
    name = table.columns[0] if table.shape[1] == 1 else currency or "mid"
    column = (
        table.mean(axis=1, skipna=False).rename(name).loc[_date("start", start) : _date("end", end)]
    )
    quotes = column.dropna()
    if len(quotes) < 2:
        raise InputError(
            f"{name} must have at least 2 quotes in the chosen dates; got {len(quotes)}"
        )
    if len(bad := quotes[~(np.isfinite(quotes) & (quotes > 0))]):
        raise InputError(
            f"rates must be above 0; got {bad.iloc[0]:g} for {name} on {bad.index[0]:%Y-%m-%d}. "
            "Give the rates themselves, not their returns"
        )
    steps = quotes.index.to_series().diff().dt.days
    if not 1 <= steps.median() <= _LONGEST_USUAL_STEP:
        raise InputError(
            f"quotes must be daily; got {steps.median():g} days between those of {name}"
        )

    inside = column[quotes.index[0] : quotes.index[-1]]
    if blanks := (inside.isna() & (inside.index.day_of_week < 5)).sum():
        warn(DataWarning(f"left out {counted(blanks, 'weekday')} on which {name} has no quote"))
    if steps.max() > _LONGEST_HOLIDAY:
        warn(
            DataWarning(
                f"{name} has no quote in the {counted(steps.max(), 'day')} to "
                f"{steps.idxmax():%Y-%m-%d}, and the move over a gap counts as one day's. Use "
                "start or end to avoid it"
            )
        )
    return (1 / quotes if invert else quotes).rename_axis("date")


def stressed_model(
    quotes: pd.Series, today: RateModel, window: str, starts: int, root: int
) -> tuple[RateModel, pd.DataFrame]:
    """`today`'s kind of model fitted to the most volatile `window`, and every window's volatility.

    It starts from today's spot, in each state as often as that window was.
    """
    length, dates = read_period("window", window), quotes.index
    last = np.flatnonzero(dates >= min(length.after(dates[0]), dates[-1]))
    first = np.maximum(dates.searchsorted(length.after(dates[last], -1), side="right") - 1, 0)
    returns = np.diff(np.log(quotes.to_numpy()))
    years = (dates[last] - dates[first]).days.to_numpy() / DAYS_IN_YEAR
    variation = [returns[a:b].var() * (b - a) for a, b in zip(first, last, strict=True)]
    windows = pd.DataFrame(
        {"start": dates[first], "end": dates[last], "volatility": np.sqrt(variation / years)}
    )
    start, end = windows.loc[windows["volatility"].idxmax(), ["start", "end"]]
    if dates[-1] - end < pd.Timedelta(days=31):
        warn(
            ReliabilityWarning(
                f"the most volatile {window} are about the latest, so the stressed calibration "
                "adds little. Give a longer history if it has no period of stress"
            )
        )
    fit = fit_rate_model(quotes[start:end], states=len(today.states), starts=starts, seed=root)
    assert fit.regimes is not None
    states = fit.states.assign(probability=fit.regimes.mean())
    # Without quotes, nothing can mistake the window's last day for today.
    return replace(fit, states=states, spot=today.spot, rates=None, regimes=None), windows


def rolling_criteria(
    quotes: pd.Series, states: int | Iterable[int], window: str, step: str, starts: int, root: int
) -> pd.DataFrame:
    """AIC and BIC on a `window` that moves by `step`, up to the last quote.

    One number of `states` is compared with all from 1 to it, and at least to 3.
    """
    sizes = sorted(set(as_list(states)))
    sizes = sizes if len(sizes) > 1 else list(range(1, max(sizes[0], 3) + 1))
    length, stride = read_period("window", window), read_period("recalibrate", step)
    ends: list[pd.Timestamp] = []
    while (
        length.after(end := stride.after(quotes.index[-1], -len(ends)), -1)
        >= quotes.index[0] - _SLACK
    ):
        ends.append(end)
    if not ends:
        raise InputError(
            f"rolling criteria need quotes for at least the window ({window}); got quotes "
            f"{describe_span(quotes)}"
        )
    pieces = [_between(quotes, length.after(end, -1), end) for end in ends[::-1]]
    task = partial(_window_criteria, sizes, starts, root)
    table = pd.concat(map_tasks(task, pieces, "Rolling windows"), ignore_index=True)
    if failed := int(table["bic"].isna().sum()):
        fits = counted(len(table), "rolling fit")
        message = f"no start converged in {failed} of {fits}, left blank"
        warn(ReliabilityWarning(f"{message}. Try more starts or fewer states"))
    return table


def _window_criteria(sizes: list[int], starts: int, root: int, quotes: pd.Series) -> pd.DataFrame:
    returns, fits = np.diff(np.log(quotes.to_numpy())), {}
    for size in sizes:
        with suppress(ConvergenceError):
            fits[size] = estimate(returns, size, starts, root, describe_span(quotes))
    table = _criteria(fits, len(returns)).reindex(sizes).reset_index()
    table["parameters"] = table["states"].map(count_parameters)
    return pd.DataFrame({"start": quotes.index[0], "end": quotes.index[-1], **table})


def _last_stretch(quotes: pd.Series, window: str) -> pd.Series:
    opening = read_period("window", window).after(quotes.index[-1], -1)
    if opening < quotes.index[0] - _SLACK:
        warn(
            DataWarning(
                f"the window is {window}, but there are quotes only {describe_span(quotes)}"
            )
        )
    return _between(quotes, opening, quotes.index[-1])


def _between(quotes: pd.Series, opening: pd.Timestamp, end: pd.Timestamp) -> pd.Series:
    """From the quote that stood at `opening`."""
    return quotes.iloc[max(quotes.index.searchsorted(opening, side="right") - 1, 0) :].loc[:end]


def _criteria(fits: dict[int, RegimeFit], count: int) -> pd.DataFrame:
    table = pd.DataFrame(
        [(count_parameters(size), fit.log_likelihood) for size, fit in fits.items()],
        index=pd.Index(list(fits), name="states"),
        columns=["parameters", "log_likelihood"],
    )
    return table.assign(
        aic=2 * table["parameters"] - 2 * table["log_likelihood"],
        bic=np.log(count) * table["parameters"] - 2 * table["log_likelihood"],
    )


@dataclass(frozen=True, eq=False)
class RegimeFit:
    """`probabilities` are day x state, given the whole sample. States ascend in deviation."""

    regimes: Regimes
    probabilities: NDArray[np.float64]
    log_likelihood: float


def count_parameters(states: int) -> int:
    """Free transition probabilities, means, deviations and starting probabilities."""
    return states**2 + 2 * states - 1


def estimate(returns: NDArray, states: int, starts: int, root: int, where: str) -> RegimeFit:
    """The best of `starts` fits. `where` describes the sample, for messages."""
    needed = RETURNS_PER_PARAMETER * count_parameters(states)
    if len(returns) < needed:
        raise InputError(
            f"a model with {counted(states, 'state')} needs at least {needed} daily "
            f"returns; got {len(returns)} {where}. Use a longer window or fewer states"
        )
    centre, scale = returns.mean(), returns.std()
    if scale < 1e-10:
        raise InputError(f"the rate has no random movement {where}, so it has no volatility")
    if states == 1:
        regimes = Regimes(np.array([centre]), np.array([scale]), np.ones((1, 1)))
        value = -len(returns) * (np.log(2 * np.pi * scale**2) + 1) / 2
        return RegimeFit(regimes, np.ones((len(returns), 1)), float(value))

    import_extra("hmmlearn", "hmm")
    # hmmlearn's variance prior is on the scale of 1, which would swamp raw daily returns.
    sample = ((returns - centre) / scale)[:, None]
    climbs = [_climb(sample, states, stream(root, states, start)) for start in range(starts)]
    models = [model for model in climbs if model is not None]
    if not models:
        raise ConvergenceError(
            f"none of {counted(starts, 'start')} converged to {counted(states, 'distinct state')} "
            f"{where}. A state collapses onto one jump or onto repeated quotes when the data "
            "cannot support it: use fewer states, more starts or another window"
        )
    best = max(models, key=lambda model: model.monitor_.history[-1])
    value, probabilities = best.score_samples(sample)
    deviation = np.sqrt(best.covars_.ravel())
    order = np.argsort(deviation)
    regimes = Regimes(
        centre + scale * best.means_.ravel()[order],
        scale * deviation[order],
        best.transmat_[np.ix_(order, order)],
    )
    return RegimeFit(regimes, probabilities[:, order], float(value - len(returns) * np.log(scale)))


def _climb(sample: NDArray, states: int, rng: np.random.Generator) -> Any:
    """One run of Baum-Welch from a random start, or None if it collapses or does not settle."""
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(states, n_iter=MOST_ITERATIONS, init_params="", implementation="scaling")
    model.n_features = 1
    model.monitor_ = _monitor()
    stay = rng.uniform(0.8, 0.99, states)[:, None]
    model.startprob_ = np.full(states, 1 / states)
    model.transmat_ = np.where(np.eye(states, dtype=bool), stay, (1 - stay) / (states - 1))
    model.means_ = rng.normal(0, 0.1, (states, 1))
    ladder = np.linspace(-1, 1, states) * rng.uniform(0.2, 1.0) + rng.normal(0, 0.1, states)
    model.covars_ = np.exp(2 * ladder)[:, None]
    try:
        with np.errstate(all="ignore"):
            days = model.fit(sample).predict_proba(sample).sum(axis=0)
    except ValueError:
        # The forward pass underflows, or an emptied state leaves no valid parameters.
        return None
    distinct = days.min() >= LEAST_DAYS and model.covars_.min() >= LEAST_DEVIATION**2
    return model if model.monitor_.converged and distinct else None


def _monitor() -> Any:
    """hmmlearn's own monitor calls a fit converged when it runs out of iterations."""
    from hmmlearn.base import ConvergenceMonitor

    class Monitor(ConvergenceMonitor):
        def report(self, log_prob: float) -> None:
            self.history.append(log_prob)

        @property
        def converged(self) -> bool:
            return len(self.history) > 1 and abs(self.history[-1] - self.history[-2]) < TOLERANCE

    return Monitor(TOLERANCE, MOST_ITERATIONS, False)


def _choose(names: list[str], currency: str | None) -> list[str]:
    """The one column that holds the rate, or its bid and ask."""
    if currency is None and len(names) == 1:
        return names
    rates = fields_by_series(names)
    if currency is not None:
        if name_key(currency) in map(name_key, names) or name_key(currency) not in rates:
            return resolve_names(currency, names, "currency")
        fields = rates[name_key(currency)]
    else:
        # Beside one rate's open, high and low, a column that we do not know is no other rate.
        ranged = [fields for fields in rates.values() if "open" in fields or "other" in fields]
        quoted = [fields for fields in rates.values() if set(fields) - {"", "other"}]
        fields = quoted[0] if len(quoted) == 1 and (ranged or len(rates) == 1) else {}
    if not (chosen := quote_columns(fields)):
        raise InputError(f"currency must name one of the columns {list_names(names)}")
    taken = f"the column {chosen[0]}" if len(chosen) == 1 else f"the mean of {' and '.join(chosen)}"
    others = [name for group in fields.values() for name in group] if currency else names
    others = [name for name in others if name not in chosen]
    instead = f", not {list_names(others)}" if others else ""
    warn(DataWarning(f"took {taken} as the rate{instead} (`currency`)"))
    return chosen


def describe_span(quotes: pd.Series) -> str:
    return f"from {quotes.index[0]:%Y-%m-%d} to {quotes.index[-1]:%Y-%m-%d}"


def _is_tidy(source: Any) -> bool:
    """Whether it is one column of floats on ascending days, as `read_rates` itself returns."""
    if not (isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex)):
        return False
    dates = source.index
    days = dates.tz is None and dates.is_normalized and dates.is_unique
    one_column = list(source.dtypes) == [float] and isinstance(source.columns[0], str)
    return days and dates.is_monotonic_increasing and one_column


def _date(name: str, value: Any) -> pd.Timestamp | None:
    if value is None:
        return None
    try:
        if re.fullmatch(r"\d{4}(-\d\d)?", str(value)):
            whole = pd.Period(str(value))
            return whole.start_time if name == "start" else whole.end_time.normalize()
        return pd.Timestamp(date.fromisoformat(str(value)[:10]))
    except ValueError:
        raise InputError(f"{name} must be a date such as 2015-12-31; got {value!r}") from None
