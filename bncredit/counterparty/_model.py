"""A model of one exchange rate: its parameters, paths and percentile cones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bncredit._checks import check_count, check_number, counted, list_names
from bncredit._display import Result, format_level
from bncredit._limits import check_product
from bncredit._parallel import chunks, map_tasks
from bncredit._seeds import Seed, root_seed
from bncredit.counterparty._periods import in_years
from bncredit.counterparty._regimes import Regimes
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLOCK = 10_000
CONE_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)
CONE_POINTS = 60


@dataclass(frozen=True, repr=False, eq=False)
class RateModel(Result):
    """Geometric Brownian motion whose drift and volatility switch among hidden states.

    One state is plain GBM. Make one with `fit_rate_model` or `RateModel.from_parameters`.

    Attributes:
        states: Indexed from 1 in rising volatility: yearly `drift` (of the rate, not of its
            logarithm) and `volatility`, and the `probability` of being in the state today.
        transition: Daily probabilities of moving from the row's state to the column's.
        spot: Today's rate, in domestic units for one foreign unit.
        days_per_year: Quotes in a year, which converts between daily and yearly figures.
        rates: The quotes that it was fitted to. This and the next two are None if not fitted.
        regimes: Date x state probabilities, given all of those quotes.
        criteria: For each number of states tried, `parameters`, `log_likelihood`, `aic`, `bic`.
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
    ) -> "RateModel":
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

    def plot(self) -> "Figure":
        """The fitted quotes and the probability of each state; the cone if it was not fitted."""
        from bncredit.counterparty._plot import plot_regimes

        if self.rates is None or self.regimes is None:
            return self.plot_cone()
        return plot_regimes(self.rates, self.regimes, self.states["volatility"], self.name)

    def plot_cone(
        self,
        horizon: str | float = "1y",
        *,
        levels: Sequence[float] = CONE_LEVELS,
        beside: Sequence["RateModel"] = (),
        realised: pd.Series | None = None,
    ) -> "Figure":
        """The cone, with those of other models and the `realised` quotes that followed the fit."""
        from bncredit.counterparty._plot import plot_cones

        if realised is not None and self.rates is None:
            raise InputError("realised needs a fitted model, which has a date to start from")
        cones = [(model.name, model.cone(horizon, levels=levels)) for model in (self, *beside)]
        return plot_cones(cones, None if self.rates is None else self.rates.index[-1], realised)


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
