"""A model of one exchange rate: its parameters, paths and percentile cones."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bncredit._core.checks import check_count, check_number, counted, list_names
from bncredit._core.display import Result, format_level
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLOCK = 10_000
CONE_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)
CONE_POINTS = 60
# Standard deviations beyond which a normal tail, or its transform, is below 1e-17.
_REACH = 9.0
DAYS_IN_YEAR = 365.25
LONGEST_YEARS = 100
_YEARS = {"d": 1 / DAYS_IN_YEAR, "w": 7 / DAYS_IN_YEAR, "m": 1 / 12, "y": 1.0}
_PATTERN = re.compile(r"\s*(\d+)\s*([dwmy])\s*", re.IGNORECASE)


@dataclass(frozen=True, repr=False, eq=False)
class RateModel(Result):
    """Geometric Brownian motion whose drift and volatility switch among hidden states.

    One state is plain GBM. Make one with `fit_rate_model` or `RateModel.from_parameters`.

    Attributes
    ----------
    states
        Indexed from 1 in rising volatility: yearly `drift` (of the rate, not of its logarithm) and
        `volatility`, and the `probability` of being in the state today.
    transition
        Daily probabilities of moving from the row's state to the column's.
    spot
        Today's rate, in domestic units for one foreign unit.
    days_per_year
        Quotes in a year, which converts between daily and yearly figures.
    rates
        The quotes that it was fitted to. This and the next two are None if not fitted.
    regimes
        Date x state probabilities, given all of those quotes.
    criteria
        For each number of states tried, `parameters`, `log_likelihood`, `aic`, `bic`.

    Examples
    --------
    >>> from bncredit.counterparty import RateModel
    >>> model = RateModel.from_parameters([0.08, 0.25], transition=[[0.99, 0.01], [0.04, 0.96]])
    >>> model.name, model.states["probability"].round(2).tolist()
    ('hmm-2', [0.8, 0.2])
    """

    states: pd.DataFrame
    transition: pd.DataFrame
    spot: float
    days_per_year: float
    rates: pd.Series | None = None
    regimes: pd.DataFrame | None = None
    criteria: pd.DataFrame | None = None

    @classmethod
    def from_parameters(
        cls,
        volatility: ArrayLike,
        *,
        drift: ArrayLike = 0.0,
        transition: ArrayLike | None = None,
        probability: ArrayLike | None = None,
        spot: float = 1.0,
        days_per_year: float = 252,
    ) -> RateModel:
        """A model from yearly figures, one for each state, and the daily transition matrix.

        `probability` is that of each state today; the default is the chain's long-run shares.
        """
        days = check_number("days_per_year", days_per_year, 1, 366)
        sigma = np.array([check_number("volatility", v, 1e-3, 10) for v in np.ravel(volatility)])
        mu = np.array([check_number("drift", value, -100, 100) for value in np.ravel(drift)])
        size = check_count("the number of volatilities", len(sigma))
        if len(mu) not in (1, size):
            raise InputError(f"drift must be one number or {size}; got {len(mu)}")
        moves = [[1.0]] if transition is None and size == 1 else transition
        matrix = _probabilities("transition", moves, (size, size))
        daily = Regimes((mu - sigma**2 / 2) / days, sigma / np.sqrt(days), matrix)
        given = daily.stationary() if probability is None else probability
        today = _probabilities("probability", given, (size,))
        return to_model(daily, today, check_number("spot", spot, 0, strict=True), days)

    @property
    def name(self) -> str:
        """`gbm`, or `hmm-2` for two states, and so on."""
        return model_name(len(self.states))

    def summary(self) -> pd.DataFrame:
        """Each state, with its long-run share of days and the mean length of a stay in days."""
        leave = 1 - np.diag(self.transition)
        return self.states.assign(
            long_run_share=to_regimes(self).stationary(),
            mean_stay=1 / np.where(leave > 0, leave, np.nan),
        )

    def simulate(
        self, times: Sequence[str | float], *, scenarios: int = 100_000, seed: Seed = 0
    ) -> pd.DataFrame:
        """Scenario x time paths of the rate, at ascending `times` in years or such as "3m"."""
        years = np.array([in_years("times", time) for time in np.atleast_1d(np.array(times, "O"))])
        if not len(years) or (np.diff(years) <= 0).any():
            raise InputError(f"times must be one or more, in ascending order; got {times}")
        state = self.states["probability"].to_numpy()
        draw = partial(_draw, to_regimes(self), state, years * self.days_per_year, root_seed(seed))
        check_product(scenarios=check_count("scenarios", scenarios), dates=len(years))
        blocks = chunks(int(scenarios), BLOCK)
        changes = np.concatenate(list(map_tasks(draw, blocks, "Rate paths")))
        return pd.DataFrame(self.spot * np.exp(changes), columns=pd.Index(years, name="years"))

    def cone(
        self, horizon: str | float = "1y", *, levels: Sequence[float] = CONE_LEVELS
    ) -> pd.DataFrame:
        """Exact percentiles of the rate: a row for each time in years, a column for each level."""
        chosen = sorted(
            {check_number("levels", level, 1e-9, 1 - 1e-9) for level in np.ravel(levels)}
        )
        if not chosen:
            raise InputError("levels must have at least one level, such as 0.95; got none")
        last = max(round(in_years("horizon", horizon) * self.days_per_year), 1)
        # The cone opens as the square root of time, so the points crowd toward today.
        days = np.unique(np.ceil(last * np.linspace(0, 1, CONE_POINTS)[1:] ** 2)).astype(int)
        daily, state = to_regimes(self), self.states["probability"].to_numpy()
        forecasts = (daily.forecast(state, int(count)) for count in days)
        changes = [[forecast.quantile(level) for level in chosen] for forecast in forecasts]
        return pd.DataFrame(
            self.spot * np.exp([[0.0] * len(chosen), *changes]),
            index=pd.Index(np.append(0, days) / self.days_per_year, name="years"),
            columns=[format_level(level) for level in chosen],
        )

    def likeliest_path(self) -> pd.DataFrame:
        """By date, the fitted `rate` and its `state` on the likeliest path of states (Viterbi)."""
        if self.rates is None or self.regimes is None:
            raise InputError("a path of states needs a fitted model, which has quotes")
        returns = np.diff(np.log(self.rates.to_numpy()))
        # Baum-Welch's estimate of the starting probabilities is those of the first day.
        states = to_regimes(self).viterbi(returns, self.regimes.to_numpy()[0])
        return pd.DataFrame({"rate": self.rates.iloc[1:], "state": states + 1})

    def plot_path(self) -> Figure:
        """The fitted quotes, shaded by their state on the likeliest path."""
        from bncredit.counterparty._plots import plot_path

        path, name = self.likeliest_path(), getattr(self.rates, "name", "")
        return plot_path(path, self.states["volatility"], f"{name} under {self.name}")

    def plot(self) -> Figure:
        """The fitted quotes and the probability of each state; the cone if it was not fitted."""
        from bncredit.counterparty._plots import plot_regimes

        if self.rates is None or self.regimes is None:
            return self.plot_cone()
        return plot_regimes(self.rates, self.regimes, self.states["volatility"], self.name)

    def plot_cone(
        self,
        horizon: str | float = "1y",
        *,
        levels: Sequence[float] = CONE_LEVELS,
        beside: Sequence[RateModel] = (),
        realised: pd.Series | None = None,
    ) -> Figure:
        """The cone, with those of other models and the `realised` quotes that followed the fit."""
        from bncredit.counterparty._plots import plot_cones

        if realised is not None and self.rates is None:
            raise InputError("realised needs a fitted model, which has a date to start from")
        cones = [(model.name, model.cone(horizon, levels=levels)) for model in (self, *beside)]
        today = None if self.rates is None else self.rates.index[-1]
        if realised is not None:
            realised = realised.set_axis((realised.index - today).days / DAYS_IN_YEAR)
        return plot_cones(cones, today, realised)


def model_name(states: int) -> str:
    return "gbm" if states == 1 else f"hmm-{states}"


def by_name(models: Any, name: Callable[[Any], str]) -> dict[str, Any]:
    """One model, a sequence or a mapping as a mapping. `name` checks each and gives its default."""
    if isinstance(models, Mapping):
        listed, names = list(models.values()), [str(key) for key in models]
    else:
        listed, names = list(models) if isinstance(models, Sequence) else [models], []
    defaults = [name(model) for model in listed]
    named = dict(zip(names or defaults, listed, strict=True))
    if not 0 < len(listed) == len(named):
        raise InputError(
            "models must be one or more of different kinds, or a mapping from name to model; "
            f"got {list_names(defaults)}"
        )
    return named


def to_regimes(model: RateModel) -> Regimes:
    """The model in daily log-returns."""
    mu, sigma = model.states["drift"].to_numpy(), model.states["volatility"].to_numpy()
    days = model.days_per_year
    return Regimes((mu - sigma**2 / 2) / days, sigma / np.sqrt(days), model.transition.to_numpy())


def to_model(daily: Regimes, today: NDArray, spot: float, days: float, **fitted: Any) -> RateModel:
    """The model in yearly figures, with its states in rising volatility."""
    order = np.argsort(daily.deviation, kind="stable")
    index = pd.RangeIndex(1, daily.size + 1, name="state")
    columns = {
        "drift": (daily.mean + daily.deviation**2 / 2)[order] * days,
        "volatility": daily.deviation[order] * np.sqrt(days),
        "probability": today[order],
    }
    transition = pd.DataFrame(daily.transition[np.ix_(order, order)], index, index.rename("to"))
    return RateModel(pd.DataFrame(columns, index), transition, spot, days, **fitted)


def _draw(daily: Regimes, state: NDArray, days: NDArray, root: int, block: range) -> NDArray:
    return daily.simulate(state, days, len(block), root, block.start // BLOCK)


@dataclass(frozen=True, eq=False)
class MarginMoves:
    """The rate at a margin call and at a later date, on the same two normal draws for all dates.

    A collateralised EE is nearly flat, so on paths its running maximum would pick out the date
    with the most noise. Here each pair of rates has its exact law, and the dates share their noise.
    """

    spot: float
    moments: dict[float, tuple[NDArray, NDArray]]  # of the log change from today, by time
    noise: NDArray[np.float64]

    @classmethod
    def of(cls, model: RateModel, years: NDArray, count: int, root: int) -> MarginMoves:
        daily, state = to_regimes(model), model.states["probability"].to_numpy()
        blocks = chunks(count, BLOCK) if daily.size > 1 else [range(1)]
        walk = partial(_moments, daily, state, years * model.days_per_year, root)
        mean, variance = np.concatenate(list(map_tasks(walk, blocks, "Margin calls")), axis=2)
        moments = dict(zip(years.tolist(), zip(mean, variance, strict=True), strict=True))
        moments[0.0] = (np.zeros(1), np.zeros(1))
        return cls(model.spot, moments, stream(root, 0, 2).standard_normal((2, count)))

    def rates(self, call: float, time: float) -> tuple[NDArray, NDArray]:
        """Each scenario's rate at the `call` and at the `time`."""
        # Paths of the chain are ranked, so that a draw meets much the same volatility on each date.
        start, step = (
            np.array(self.moments[call]),
            np.subtract(self.moments[time], self.moments[call]),
        )
        order = np.argsort(step[1], kind="stable")
        start = np.broadcast_to(start, step.shape)
        then, move = (
            mean[order] + np.sqrt(variance[order]) * noise
            for (mean, variance), noise in zip((start, step), self.noise, strict=True)
        )
        return self.spot * np.exp(then), self.spot * np.exp(then + move)


def _moments(daily: Regimes, state: NDArray, days: NDArray, root: int, block: range) -> NDArray:
    return np.cumsum(daily.moments(state, days, len(block), root, block.start // BLOCK), axis=1)


def _probabilities(name: str, values: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != shape or not ((array >= 0).all() and np.allclose(array.sum(axis=-1), 1)):
        size = counted(shape[0], "probability", "probabilities")
        if len(shape) > 1:
            size = " by ".join(map(str, shape)) + " probabilities"
        raise InputError(f"{name} must be {size}, each row summing to 1; got {values}")
    return array / array.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Regimes:
    """Each state's daily `mean` and `deviation`, and the daily `transition` (from, to)."""

    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    transition: NDArray[np.float64]

    @property
    def size(self) -> int:
        return len(self.mean)

    def stationary(self) -> NDArray[np.float64]:
        """The long-run share of days in each state."""
        equations = np.vstack([self.transition.T - np.eye(self.size), np.ones(self.size)])
        shares = np.linalg.lstsq(equations, np.eye(self.size + 1)[-1], rcond=None)[0].clip(0)
        return shares / shares.sum()

    def filter(self, returns: NDArray, state: NDArray) -> NDArray[np.float64]:
        """Day x state probabilities given the returns so far. Row 0 is `state`, the day before."""
        if self.size == 1:
            return np.ones((len(returns) + 1, 1))
        scores = (returns[:, None] - self.mean) / self.deviation
        logs = -0.5 * scores**2 - np.log(self.deviation)
        # The floor keeps a return that no reachable state explains from giving 0 / 0.
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True)).clip(1e-200)
        rows = [state]
        for likelihood in likelihoods:
            weights = (rows[-1] @ self.transition) * likelihood
            rows.append(weights / weights.sum())
        return np.array(rows)

    def viterbi(self, returns: NDArray, first: NDArray) -> NDArray[np.intp]:
        """The likeliest states, numbered from 0, given their probabilities on the `first` day."""
        logs = -0.5 * ((returns[:, None] - self.mean) / self.deviation) ** 2 - np.log(
            self.deviation
        )
        with np.errstate(divide="ignore"):
            moves, best = np.log(self.transition), np.log(first) + logs[0]
        origins = []
        for day in logs[1:]:
            routes = best[:, None] + moves
            origins.append(routes.argmax(axis=0))
            best = routes.max(axis=0) + day
        path = [best.argmax()]
        for origin in reversed(origins):
            path.append(origin[path[-1]])
        return np.array(path[::-1])

    def forecast(self, state: NDArray, days: int) -> Forecast:
        """The distribution of the next `days` returns' sum, from today's state probabilities."""
        spread = _REACH * np.sqrt(days) * self.deviation.max()
        low, high = days * self.mean.min() - spread, days * self.mean.max() + spread
        step = 2 * np.pi / (high - low)
        last = _REACH / (np.sqrt(days) * self.deviation.min())
        points = np.arange(step / 2, last + step, step)
        u = points[:, None, None]
        one_day = self.transition * np.exp(1j * u * self.mean - 0.5 * (u * self.deviation) ** 2)
        transform = np.linalg.matrix_power(one_day, days).sum(axis=2) @ state
        return Forecast(low, high, points, transform * step / (np.pi * points))

    def probability_below(self, change: float, state: NDArray, days: int) -> float:
        """The probability integral transform of a log change over `days`."""
        if self.size == 1:
            return float(ndtr((change - days * self.mean[0]) / (days**0.5 * self.deviation[0])))
        return self.forecast(state, days).cdf(change)

    def simulate(
        self, state: NDArray, days: ArrayLike, count: int, root: int, block: int
    ) -> NDArray[np.float64]:
        """Scenario x time log changes after each of `days`, which ascend and need not be whole.

        Only the chain is walked daily: given its path, the change between two times is normal.
        The normal draws do not depend on the model, so models share them.
        """
        mean, variance = self.moments(state, days, count, root, block)
        noise = stream(root, block, 0).standard_normal((len(mean), count))
        return np.cumsum(mean + np.sqrt(variance) * noise, axis=0).T

    def moments(
        self, state: NDArray, days: ArrayLike, count: int, root: int, block: int
    ) -> tuple[NDArray, NDArray]:
        """Time x scenario: the mean and variance of the log change since the time before, given
        each path of the chain. With one state, one column stands for all scenarios."""
        times = np.asarray(days, dtype=float)
        if self.size == 1:
            spans = np.diff(times, prepend=0.0)[:, None]
            return spans * self.mean, spans * self.deviation**2
        return self._walk(state, times, count, stream(root, block, 1))

    def _walk(
        self, state: NDArray, times: NDArray, count: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """The mean and variance that each path of the chain gathers between the times."""
        mean, variance = np.zeros((2, len(times), count))
        bounds, squares = self.transition.cumsum(axis=1).T[:-1], self.deviation**2
        current = np.searchsorted(state.cumsum()[:-1], rng.random(count), side="right")
        cuts = np.union1d(np.arange(np.ceil(times[-1])), times)
        for begin, end in zip(cuts[:-1], cuts[1:], strict=True):
            if begin.is_integer():
                draws = rng.random(count)
                current = np.sum([draws >= bound[current] for bound in bounds], axis=0)
            interval = np.searchsorted(times, end)
            mean[interval] += ((end - begin) * self.mean)[current]
            variance[interval] += ((end - begin) * squares)[current]
        return mean, variance


@dataclass(frozen=True, eq=False)
class Forecast:
    """A distribution on (low, high), by Gil-Pelaez inversion of its characteristic function."""

    low: float
    high: float
    points: NDArray[np.float64]
    terms: NDArray[np.complex128]

    def cdf(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        total = (self.terms * np.exp(-1j * self.points * value)).imag.sum()
        return float(min(max(0.5 - total, 0.0), 1.0))

    def quantile(self, level: float) -> float:
        return float(brentq(lambda value: self.cdf(value) - level, self.low, self.high))


@dataclass(frozen=True)
class Period:
    """A whole number of calendar days, weeks, months or years."""

    count: int
    unit: str

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    @property
    def years(self) -> float:
        return self.count * _YEARS[self.unit]

    def after(self, date: pd.Timestamp, times: int = 1) -> pd.Timestamp:
        """The date `times` periods later, or earlier if it is negative."""
        count = self.count * times
        if self.unit in "dw":
            return date + pd.Timedelta(days=count * (7 if self.unit == "w" else 1))
        return date + pd.DateOffset(months=count * (12 if self.unit == "y" else 1))

    def dates(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """`first` and each date a whole number of periods later, up to `last`."""
        most = int((last - first).days / DAYS_IN_YEAR / self.years) + 2
        dates = pd.DatetimeIndex([self.after(first, times) for times in range(most)])
        return dates[dates <= last]


def is_period(text: object) -> bool:
    return isinstance(text, str) and _PATTERN.fullmatch(text) is not None


def read_period(name: str, text: object) -> Period:
    """The period that `text` spells. `name` is the argument, for the message."""
    match = _PATTERN.fullmatch(text) if isinstance(text, str) else None
    period = Period(int(match[1]), match[2].lower()) if match else None
    if period is None or not 0 < period.years <= LONGEST_YEARS:
        raise InputError(
            f"{name} must be a period such as 10d, 2w, 3m or 1y, of at most {LONGEST_YEARS} "
            f"years; got {text!r}"
        )
    return period


def in_years(name: str, time: str | float) -> float:
    """A period, or a number of years, as years."""
    if isinstance(time, str):
        return read_period(name, time).years
    return check_number(name, time, 0, LONGEST_YEARS, strict=True)
