"""From a history of rates to a model, its checks and the exposure of trades, in one call."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import as_list, check_number, counted
from bncredit._core.limits import check_limits
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.counterparty import _fit
from bncredit.counterparty._backtest import HORIZONS, REPLICATES, Backtest, backtest_rate_model
from bncredit.counterparty._exposure import (
    TIMES,
    ExposureResult,
    issuer_ead,
    simulate_exposure,
    warn_if_short,
)
from bncredit.counterparty._fit import STARTS, fit_rate_model, read_rates
from bncredit.counterparty._rate_model import RateModel
from bncredit.errors import AdjustmentWarning, InputError, ReliabilityWarning
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The default strikes, in yearly standard deviations from the spot.
_MONEYNESS = np.linspace(-2.5, 2.5, 11)


@dataclass(frozen=True, repr=False, eq=False)
class ExposureAnalysis(Saved):
    """A model of a rate, with its backtest and the exposure of trades under it.

    Attributes
    ----------
    models
        The chosen model, then GBM if that is another.
    backtest, exposure
        None if not run, as are the rest. With `stressed`, the exposure's `portfolio` is that of
        whichever calibration of the chosen model has the greater total EAD.
    stressed
        The chosen model fitted to the most volatile window, and started from today's spot.
    windows
        The `start`, `end` and yearly `volatility` of every window that could have been.
    rolling_criteria
        By `start`, `end` and `states`: `parameters`, `log_likelihood`, `aic` and `bic`.
    by_strike
        By `model`, `type` and `strike`, for an option on one foreign unit: `current`,
        `effective_epe`, `ead`, its `std_error`, and `impact`, its relative excess over GBM's.

    Examples
    --------
    >>> from bncredit.counterparty import analyse_exposure
    >>> analysis = analyse_exposure("data/fx-rates.csv")
    >>> [model.name for model in analysis.models], analysis.backtest, analysis.exposure
    (['gbm'], None, None)
    """

    models: tuple[RateModel, ...]
    backtest: Backtest | None
    exposure: ExposureResult | None
    stressed: RateModel | None = None
    windows: pd.DataFrame | None = None
    rolling_criteria: pd.DataFrame | None = None
    by_strike: pd.DataFrame | None = None

    _kind = "exposure"

    def summary(self) -> pd.DataFrame:
        """That of the exposures, or else of the backtest, or else of the chosen model."""
        return (self.exposure or self.backtest or self.models[0]).summary()

    def plot(self) -> "Figure":
        """The plot that goes with `summary`."""
        return (self.exposure or self.backtest or self.models[0]).plot()

    def plot_stress(self) -> "Figure":
        """The volatility of each window, with the stressed one marked."""
        from bncredit.counterparty._plots import plot_windows

        return plot_windows(self._asked("stressed", self.windows))

    def plot_criteria(self) -> "Figure":
        """AIC and BIC of each number of states, over the rolling windows."""
        from bncredit.counterparty._plots import plot_criteria

        return plot_criteria(self._asked("rolling_criteria", self.rolling_criteria))

    def plot_strikes(self) -> "Figure":
        """EAD against strike under each model, and its excess over GBM's."""
        from bncredit.counterparty._plots import plot_strikes

        return plot_strikes(self._asked("by_strike", self.by_strike), self.models[0].spot)

    @staticmethod
    def _asked(keyword: str, table: pd.DataFrame | None) -> pd.DataFrame:
        if table is None:
            raise InputError(f"this plot needs an analysis with {keyword}=True")
        return table

    def _files(self, cone: str = "1y", paths: int = 100, seed: Seed = 0) -> dict[str, Any]:
        model, others = self.models[0], self.models[1:]
        drawn = model.simulate(model.cone(cone).index[1:].tolist(), scenarios=paths, seed=seed)
        named = _named(self.models, self.stressed)
        files = {
            "paths.csv": drawn.T.add_prefix("scenario_"),
            "states.csv": pd.concat({n: m.summary() for n, m in named.items()}, names=["model"]),
            "transition.csv": model.transition,
            "criteria.csv": model.criteria,
            "regimes.csv": model.regimes,
            "cone.csv": pd.concat({m.name: m.cone(cone) for m in self.models}, names=["model"]),
            "regimes.png": model.plot(),
            "cone.png": model.plot_cone(cone, beside=others),
        }
        if len(model.states) > 1:
            files["viterbi.csv"], files["viterbi.png"] = model.likeliest_path(), model.plot_path()
        for name, table, plot in (
            ("windows", self.windows, self.plot_stress),
            ("rolling-criteria", self.rolling_criteria, self.plot_criteria),
            ("strikes", self.by_strike, self.plot_strikes),
        ):
            if table is not None:
                files[f"{name}.csv"], files[f"{name}.png"] = table, plot()
        if self.backtest:
            files["backtest.csv"] = self.backtest.scores
            files["transforms.csv"] = self.backtest.transforms
            files["backtest.png"] = self.backtest.plot()
            files["transforms.png"] = self.backtest.plot_transforms()
        if self.exposure:
            files["portfolio-rows.csv"] = self.exposure.portfolio
            files["measures.csv"] = self.exposure.measures
            files["profiles.csv"] = self.exposure.profiles
            files["profiles.png"] = self.exposure.plot()
        return files


def analyse_exposure(
    rates: Any,
    trades: Any = None,
    *,
    states: int | Iterable[int] = 1,
    criterion: str = "bic",
    window: str = "3y",
    starts: int = STARTS,
    backtest: bool = False,
    horizons: Sequence[str] = HORIZONS,
    recalibrate: str = "3m",
    initial_state: str = "filtered",
    replicates: int = REPLICATES,
    stressed: bool = False,
    rolling_criteria: bool = False,
    by_strike: bool = False,
    strikes: Iterable[float] = (),
    times: Sequence[str | float] = TIMES,
    volatility: float = 0.15,
    domestic_rate: float = 0.0,
    foreign_rate: float = 0.0,
    alpha: float = 1.4,
    level: float = 0.95,
    scenarios: int = 100_000,
    seed: Seed = 0,
) -> ExposureAnalysis:
    """Fit a model of the rate, value any trades under it, and optionally backtest it.

    A hidden Markov model is always set beside GBM.

    Parameters
    ----------
    rates
        Daily quotes of one rate, as `read_rates` takes.
    trades
        As for `simulate_exposure`.
    states, criterion, window, starts
        As for `fit_rate_model`.
    backtest
        Test the models on all the quotes, not only on the last `window`.
    horizons, recalibrate, initial_state, replicates
        As for `backtest_rate_model`.
    stressed
        Also fit the chosen model to the most volatile `window` of all the quotes.
    rolling_criteria
        Compare numbers of states on a `window` that moves by `recalibrate`: those of `states`, or
        if that is one number, all from 1 to it and at least to 3.
    by_strike, strikes
        Give the exposure of bought one-year options: puts below the spot, and calls from it on.
        The default strikes reach 2.5 yearly standard deviations. Giving any implies `by_strike`.
    times, volatility, domestic_rate, foreign_rate, alpha, level, scenarios
        As for `simulate_exposure`.

    Returns
    -------
    ExposureAnalysis
        The models, with their backtest and exposure.

    Notes
    -----
    A number of states that a criterion chooses is chosen once, on the last window, also for the
    backtest. There are 11 default strikes.

    The stressed model is refitted drift included. It starts from today's spot, with each state as
    likely as it was on average in that window. Options keep their valuation volatility.

    Saved tables: `states.csv` has model, state, drift, volatility, probability, long_run_share and
    mean_stay (in days). `transition.csv` is the daily matrix, `regimes.csv` each date's state
    probabilities, and `viterbi.csv` the likeliest path, if there are several states. `criteria.csv`
    has states, parameters, log_likelihood, aic and bic; `rolling-criteria.csv` adds start and end,
    and is blank where no start converged. `windows.csv` has each candidate stressed window's start,
    end and volatility. `strikes.csv` has model, type, strike, current, effective_epe, ead,
    std_error and impact, the EAD over GBM's less 1. `cone.csv` and `paths.csv` have years, and a
    column for each percentile or scenario. `backtest.csv` has model, horizon, metric, forecasts,
    distance, yellow, red, probability, band, probability_no_refit and band_no_refit, and
    `transforms.csv` model, horizon, date and transform.

    Examples
    --------
    >>> from bncredit.counterparty import analyse_exposure
    >>> analysis = analyse_exposure("data/fx-rates.csv", "data/fx-trades.csv", scenarios=2000)
    >>> analysis.exposure.measures.set_index("issuer")["ead"].round(-4).to_dict()
    {'Importer': 330000.0, 'Exporter': 380000.0, 'Macro fund': 20000.0}
    """
    check_limits({"replicates": replicates, "scenarios": scenarios})
    root, quotes = root_seed(seed), read_rates(rates)
    strikes = as_list(strikes)
    states = list(states) if isinstance(states, Iterator) else states
    fitting: dict[str, Any] = {"window": window, "starts": starts, "seed": root}
    exposure = scores = severe = windows = rolling = curve = None
    with collect_warnings(forward=True):
        models = [fit_rate_model(quotes, states=states, criterion=criterion, **fitting)]
        warn_if_short(models[0])
        if len(models[0].states) > 1:
            models.append(fit_rate_model(quotes, **fitting))
        if stressed:
            severe, windows = _fit.stressed_model(quotes, models[0], window, starts, root)
        named = _named(models, severe)
        value = partial(
            simulate_exposure,
            models=named,
            times=times,
            volatility=volatility,
            domestic_rate=domestic_rate,
            foreign_rate=foreign_rate,
            alpha=alpha,
            level=level,
            scenarios=scenarios,
            seed=root,
        )
        if trades is not None:
            exposure = value(trades)
            if stressed:
                exposure = _with_greater_calibration(exposure, models[0].name, list(named)[-1])
        if by_strike or strikes:
            curve = _against_strike(value, models[-1], strikes)
        if rolling_criteria:
            rolling = _fit.rolling_criteria(quotes, states, window, recalibrate, starts, root)
        if backtest:
            scores = backtest_rate_model(
                quotes,
                [len(model.states) for model in models],
                horizons=horizons,
                recalibrate=recalibrate,
                initial_state=initial_state,
                replicates=replicates,
                **fitting,
            )
    return ExposureAnalysis(tuple(models), scores, exposure, severe, windows, rolling, curve)


def _named(models: Sequence[RateModel], stressed: RateModel | None) -> dict[str, RateModel]:
    named = {model.name: model for model in models}
    return named if stressed is None else named | {f"{stressed.name}-stressed": stressed}


def _with_greater_calibration(
    result: ExposureResult, current: str, stressed: str
) -> ExposureResult:
    """The calibration is chosen for the whole book, and not for each counterparty."""
    usual, severe = (issuer_ead(result.measures, name) for name in (current, stressed))
    if severe.sum() <= usual.sum():
        return result
    warn(
        AdjustmentWarning(
            f"the portfolio rows are those of {stressed}, whose total EAD of {severe.sum():,.0f} "
            f"is above the {usual.sum():,.0f} of {current}"
        )
    )
    return replace(result, portfolio=result.portfolio.assign(exposure=severe.to_numpy()))


def _against_strike(
    value: Callable[[pd.DataFrame], ExposureResult], gbm: RateModel, strikes: Iterable[float]
) -> pd.DataFrame:
    chosen = np.unique([check_number("strikes", strike, 0, strict=True) for strike in strikes])
    if not len(chosen):
        chosen = gbm.spot * np.exp(_MONEYNESS * gbm.states["volatility"].iloc[0])
    options = pd.DataFrame({"type": np.where(chosen < gbm.spot, "put", "call"), "strike": chosen})
    options["issuer"] = [f"the {kind} at {strike:.6g}" for kind, strike in options.to_numpy()]
    measures = value(options.assign(notional=1.0, maturity=1.0)).measures
    table = measures.merge(options, on="issuer")
    if len(flat := table["strike"][(table["std_error"] == 0) & (table["ead"] > 0)].unique()):
        warn(
            ReliabilityWarning(
                f"at {len(flat)} of {counted(len(chosen), 'strike')} today's value alone sets an "
                "EAD, so it does not show the model. That happens where the options' `volatility` "
                "is above the model's, or the drift is against them"
            )
        )
    base = table["issuer"].map(issuer_ead(measures, gbm.name))
    columns = ["model", "type", "strike", "current", "effective_epe", "ead", "std_error"]
    return table[columns].assign(impact=table["ead"] / base.where(base > 0) - 1)
