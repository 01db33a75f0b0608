"""The rolling backtest of a rate model by probability integral transform."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._core.checks import as_list, check_choice, check_count, counted, list_names
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import warn
from bncredit.counterparty._fit import STARTS, RegimeFit, describe_span, estimate, read_rates
from bncredit.counterparty._rate_model import (
    Period,
    RateModel,
    Regimes,
    by_name,
    model_name,
    read_period,
    to_regimes,
)
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HORIZONS = ("1w", "2w", "1m", "3m")
INITIAL_STATES = ("filtered", "most-probable")
YELLOW, RED = 0.95, 0.9999
REPLICATES = 20_000
LEAST_FORECASTS = 4
# A calibration: its regimes, and the state probabilities on each day from its first on.
_Calibration = tuple[Regimes, NDArray[np.float64]]
METRICS = ("anderson-darling", "cramer-von-mises", "kolmogorov-smirnov")
# Anderson-Darling takes logarithms, and the hidden Markov transform is exact to about 1e-15.
_EDGE = 1e-13
_BLOCK = 250


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """How well each model's forecast distributions matched the rates that followed.

    Attributes
    ----------
    scores
        For each `model`, `horizon` and `metric`: the number of `forecasts`, the `distance`, the
        distances at which `yellow` and `red` begin, the `probability` that a correct model shows a
        smaller distance, and the `band`. `probability_no_refit` and `band_no_refit` treat estimated
        parameters as known.
    transforms
        For each `model` and `horizon`, each forecast's `date` and `transform`.

    Examples
    --------
    >>> from bncredit.counterparty import backtest_rate_model
    >>> test = backtest_rate_model("data/fx-rates.csv", horizons=["1m"], replicates=200)
    >>> test.scores.set_index("metric")["band"].to_dict()
    {'anderson-darling': 'green', 'cramer-von-mises': 'green', 'kolmogorov-smirnov': 'green'}
    """

    scores: pd.DataFrame
    transforms: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each metric's probability and band, a row for each model and horizon."""
        scores = self.scores
        cells = scores["probability"].map("{:.4f} ".format) + scores["band"]
        table = scores.loc[:: len(METRICS), ["model", "horizon", "forecasts"]]
        grid = cells.to_numpy().reshape(-1, len(METRICS))
        names = [metric.replace("-", "_") for metric in METRICS]
        return table.reset_index(drop=True).join(pd.DataFrame(grid, columns=names))

    def plot(self) -> Figure:
        """Each distance against its green, yellow and red bands."""
        from bncredit.counterparty._plots import plot_bands

        return plot_bands(self.scores)

    def plot_transforms(self) -> Figure:
        """How far the distribution of each horizon's transforms strays from the uniform."""
        from bncredit.counterparty._plots import plot_transforms

        return plot_transforms(self.transforms)


def backtest_rate_model(
    rates: Any,
    models: int | RateModel | Sequence[int | RateModel] | Mapping[str, int | RateModel] = 1,
    *,
    horizons: Sequence[str] = HORIZONS,
    window: str = "3y",
    recalibrate: str = "3m",
    initial_state: str = "filtered",
    starts: int = STARTS,
    replicates: int = REPLICATES,
    seed: Seed = 0,
) -> Backtest:
    """Forecast over consecutive horizons, from one `window` after the first quote to the last.

    Parameters
    ----------
    rates
        Daily quotes of one rate, as `read_rates` takes.
    models
        One or several, optionally by name. A number of states (1 is GBM) is fitted to the last
        `window` of quotes every `recalibrate`. A `RateModel` is tested as it is.
    horizons
        Periods such as "1w" or "3m".
    initial_state
        "filtered" starts each forecast from the state probabilities on its own day; "most-probable"
        from the likeliest state on the last calibration day.
    starts
        As for `fit_rate_model`.
    replicates
        Simulated histories behind the bands. Red needs at least 10,000.

    Returns
    -------
    Backtest
        A traffic-light band for each model, horizon and metric.

    Notes
    -----
    Each simulated history is recalibrated on the same schedule. The `_no_refit` columns take the
    parameters as known, and are too lenient, since a rolling drift estimate centres the transforms
    better than chance would. The recalibrated histories are those of GBM, whose bands are exact
    whatever its parameters. A hidden Markov model borrows them, because refitting it on every
    history would take hours. A `RateModel` has known parameters and exact bands. The threshold for
    red rests on the few largest replicates.

    "most-probable" is the thesis's choice, and may be a quarter old. If a calibration fails, the
    one before it stays in use, with a warning.

    Examples
    --------
    >>> from bncredit.counterparty import RateModel, backtest_rate_model
    >>> too_calm = RateModel.from_parameters(0.01)
    >>> test = backtest_rate_model("data/fx-rates.csv", too_calm, horizons=["1w"])
    >>> test.scores["band"].unique().tolist()
    ['red']
    """
    chosen = by_name(models, _name)
    check_choice("initial_state", initial_state, INITIAL_STATES)
    starts, replicates = check_count("starts", starts), check_count("replicates", replicates, 100)
    quotes, root = read_rates(rates), root_seed(seed)
    windows, schedule = _schedule(quotes, horizons, window, recalibrate)

    logs, plans = np.log(quotes.to_numpy()), list(schedule.values())
    known = simulate_distances(plans, None, replicates, root)
    refit = not all(isinstance(model, RateModel) for model in chosen.values())
    refitted = simulate_distances(plans, windows, replicates, root) if refit else known
    scores, transforms = [], []
    for name, model in chosen.items():
        calibrations = _calibrations(quotes, model, windows, starts, root)
        bands = known if isinstance(model, RateModel) else refitted
        for place, (horizon, plan) in enumerate(schedule.items()):
            values = _transforms(logs, plan, windows[:, 1], calibrations, initial_state)
            keys = {"model": name, "horizon": horizon}
            dates = quotes.index[plan.origin]
            transforms.append(pd.DataFrame({**keys, "date": dates, "transform": values}))
            scores.append(pd.DataFrame(keys | _score(values, bands[:, place], known[:, place])))
    result = Backtest(*(pd.concat(parts, ignore_index=True) for parts in (scores, transforms)))
    best = replicates / (replicates + 1)
    if best < RED and (result.scores["probability"] >= best).any():
        message = (
            f"a distance exceeds all {counted(replicates, 'simulated one')}: its yellow may be red"
        )
        warn(ReliabilityWarning(f"{message}. Use at least 10,000 replicates"))
    return result


def _name(model: int | RateModel) -> str:
    if isinstance(model, RateModel):
        return f"{model.name}-fixed"
    return model_name(check_count("models", model))


def _schedule(
    quotes: pd.Series, horizons: Sequence[str], window: str, recalibrate: str
) -> tuple[NDArray, dict[str, Forecasts]]:
    """The first and last row of each calibration window, and each horizon's forecasts."""
    length, dates = read_period("window", window), quotes.index
    periods = [read_period("horizons", horizon) for horizon in as_list(horizons)]
    if not periods:
        raise InputError("horizons must hold at least one period, such as 1w; got none")
    begin = length.after(dates[0])

    def rows(days: Any) -> NDArray:
        return np.maximum(dates.searchsorted(days, side="right") - 1, 0)

    def forecasts(period: Period) -> Forecasts:
        marks = np.unique(rows(period.dates(begin, dates[-1])))
        if len(marks) <= LEAST_FORECASTS:
            raise InputError(
                f"a backtest needs quotes for the window ({length}) and then {LEAST_FORECASTS} "
                f"horizons of {period}; got quotes {describe_span(quotes)}. Shorten the window "
                "or the horizon"
            )
        origin, target = marks[:-1], marks[1:]
        return Forecasts(origin, target, np.searchsorted(ends, origin, side="right") - 1)

    refits = read_period("recalibrate", recalibrate).dates(begin, max(begin, dates[-1]))
    ends = rows(refits)
    schedule = {str(period): forecasts(period) for period in periods}
    used = max(plan.calibration[-1] for plan in schedule.values()) + 1
    openings = rows([length.after(day, -1) for day in refits])
    return np.column_stack([openings, ends])[:used], schedule


def _calibrations(
    quotes: pd.Series, model: int | RateModel, windows: NDArray, starts: int, root: int
) -> list[_Calibration]:
    returns = np.diff(np.log(quotes.to_numpy()))
    if isinstance(model, RateModel):
        daily = to_regimes(model)
        states = daily.filter(returns, daily.stationary())
        return [(daily, states[last:]) for last in windows[:, 1]]
    task = partial(_calibrate, quotes, int(model), starts, root)
    fits = list(map_tasks(task, windows.tolist(), "Calibrations"))
    found: list[_Calibration] = []
    failed = []
    ends = windows[:, 1]
    for fit, last, until in zip(fits, ends, [*ends[1:], len(returns)], strict=True):
        if isinstance(fit, RegimeFit):
            daily, today = fit.regimes, fit.probabilities[-1]
        elif found:
            daily, today = found[-1][0], found[-1][1][-1]
            failed.append(f"{quotes.index[last]:%Y-%m-%d}")
        else:
            raise fit
        found.append((daily, daily.filter(returns[last:until], today)))
    if failed:
        warn(
            ReliabilityWarning(
                f"no start converged to {counted(model, 'distinct state')} in {len(failed)} of "
                f"{counted(len(fits), 'calibration')} ({list_names(failed, 5)}), so the one before "
                "each stayed in use. Try more starts or fewer states"
            )
        )
    return found


def _calibrate(
    quotes: pd.Series, states: int, starts: int, root: int, rows: list[int]
) -> RegimeFit | ConvergenceError:
    window = quotes.iloc[rows[0] : rows[1] + 1]
    returns = np.diff(np.log(window.to_numpy()))
    try:
        return estimate(returns, states, starts, root, describe_span(window))
    except ConvergenceError as error:
        return error


def _transforms(
    logs: NDArray, plan: Forecasts, ends: NDArray, calibrations: list[_Calibration], initial: str
) -> NDArray[np.float64]:
    values = []
    for origin, target, number in zip(plan.origin, plan.target, plan.calibration, strict=True):
        daily, states = calibrations[number]
        if initial == "filtered":
            state = states[origin - ends[number]]
        else:
            state = np.eye(daily.size)[states[0].argmax()]
        change = logs[target] - logs[origin]
        values.append(daily.probability_below(change, state, int(target - origin)))
    return np.array(values)


def _score(transforms: NDArray, simulated: NDArray, known: NDArray) -> dict[str, Any]:
    distance = distances(transforms)
    # The observed history counts as one more replicate, which makes the test's size exact.
    probability, plain = ((d < distance).sum(axis=0) / (len(d) + 1) for d in (simulated, known))
    ordered = np.vstack([np.sort(simulated, axis=0), np.full(len(METRICS), np.nan)])
    shares = np.arange(1, len(ordered) + 1) / len(ordered)
    return {
        "metric": METRICS,
        "forecasts": len(transforms),
        "distance": distance,
        "yellow": ordered[np.searchsorted(shares, YELLOW)],
        "red": ordered[np.searchsorted(shares, RED)],
        "probability": probability,
        "band": _band(probability),
        "probability_no_refit": plain,
        "band_no_refit": _band(plain),
    }


def _band(probability: NDArray) -> NDArray:
    return np.select([probability < YELLOW, probability < RED], ["green", "yellow"], "red")


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One horizon's forecasts, as rows of the quotes, and the calibration that each uses."""

    origin: NDArray[np.intp]
    target: NDArray[np.intp]
    calibration: NDArray[np.intp]


def distances(transforms: NDArray) -> NDArray[np.float64]:
    """The three metrics of samples on the last axis, which the metrics replace.

    The first two are the integrals themselves: the usual test statistics over the sample size.
    """
    u = np.sort(transforms, axis=-1).clip(_EDGE, 1 - _EDGE)
    n = u.shape[-1]
    middle = (np.arange(n) + 0.5) / n
    anderson = -1 - 2 * (middle * np.log(u) + (1 - middle) * np.log1p(-u)).mean(axis=-1)
    cramer = 1 / (12 * n**2) + ((u - middle) ** 2).mean(axis=-1)
    kolmogorov = np.abs(u - middle).max(axis=-1) + 0.5 / n
    return np.stack([anderson, cramer, kolmogorov], axis=-1)


def simulate_distances(
    horizons: Sequence[Forecasts], windows: NDArray | None, replicates: int, root: int
) -> NDArray[np.float64]:
    """Replicate x horizon x metric distances of a correct model.

    Without `windows` the parameters are known, and the transforms are independent and uniform.
    With them (first and last row of each calibration), each replicate is a random walk whose
    drift and volatility are estimated again on every window. The walk's own drift and
    volatility cancel from its transforms, so one standard walk serves for every GBM.
    """
    task = partial(_simulate_block, horizons, windows, root)
    return np.concatenate(list(map_tasks(task, chunks(replicates, _BLOCK), "Backtest bands")))


def _simulate_block(
    horizons: Sequence[Forecasts], windows: NDArray | None, root: int, block: range
) -> NDArray[np.float64]:
    # The leading 0 keeps these streams apart from those of the fits, which begin with the states.
    rng = stream(root, 0, int(windows is None), block.start)
    if windows is None:
        samples = [rng.random((len(block), len(each.origin))) for each in horizons]
    else:
        rows = max(windows.max(), *(each.target[-1] for each in horizons)) + 1
        steps = rng.standard_normal((len(block), rows))
        walk, squares = steps.cumsum(axis=1), (steps**2).cumsum(axis=1)
        first, last = windows.T
        mean = (walk[:, last] - walk[:, first]) / (last - first)
        variance = (squares[:, last] - squares[:, first]) / (last - first) - mean**2
        samples = []
        for each in horizons:
            days = each.target - each.origin
            error = walk[:, each.target] - walk[:, each.origin] - days * mean[:, each.calibration]
            samples.append(ndtr(error / np.sqrt(days * variance[:, each.calibration])))
    return np.stack([distances(sample) for sample in samples], axis=1)
