"""From a history of rates to a fitted model, its backtest and exposures, in one call."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._core.limits import check_limits
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings
from bncredit.counterparty._backtest import HORIZONS, REPLICATES, Backtest, backtest_rate_model
from bncredit.counterparty._exposure import ExposureResult, simulate_exposure
from bncredit.counterparty._fit import STARTS, fit_rate_model, read_rates
from bncredit.counterparty._rate_model import RateModel
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ExposureAnalysis(Saved):
    """`models` holds the chosen model, then GBM if that is another. Parts not run are None."""

    models: tuple[RateModel, ...]
    backtest: Backtest | None
    exposure: ExposureResult | None

    _kind = "exposure"

    def summary(self) -> pd.DataFrame:
        """That of the exposures, or else of the backtest, or else of the chosen model."""
        return (self.exposure or self.backtest or self.models[0]).summary()

    def plot(self) -> "Figure":
        """The plot that goes with `summary`."""
        return (self.exposure or self.backtest or self.models[0]).plot()

    def _files(self, cone: str = "1y", paths: int = 100, seed: Seed = 0) -> dict[str, Any]:
        model, others = self.models[0], self.models[1:]
        drawn = model.simulate(model.cone(cone).index[1:].tolist(), scenarios=paths, seed=seed)
        files = {
            "paths.csv": drawn.T.add_prefix("scenario_"),
            "states.csv": pd.concat({m.name: m.summary() for m in self.models}, names=["model"]),
            "transition.csv": model.transition,
            "criteria.csv": model.criteria,
            "regimes.csv": model.regimes,
            "cone.csv": pd.concat({m.name: m.cone(cone) for m in self.models}, names=["model"]),
            "regimes.png": model.plot(),
            "cone.png": model.plot_cone(cone, beside=others),
        }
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
    seed: Seed = 0,
    **valuation: Any,
) -> ExposureAnalysis:
    """Fit the last `window` of the rates, value any `trades`, and with `backtest` test all of them.

    A hidden Markov model is always set beside GBM. The options are those of `fit_rate_model` and
    `backtest_rate_model`, and `valuation` goes to `simulate_exposure`.
    """
    # Without trades, a misspelt option would otherwise pass unnoticed.
    inspect.signature(simulate_exposure).bind_partial(**valuation)
    check_limits({"replicates": replicates, **valuation})
    root, quotes = root_seed(seed), read_rates(rates)
    fitting: dict[str, Any] = {"window": window, "starts": starts, "seed": root}
    with collect_warnings(forward=True):
        models = [fit_rate_model(quotes, states=states, criterion=criterion, **fitting)]
        if len(models[0].states) > 1:
            models.append(fit_rate_model(quotes, **fitting))
        exposure, scores = None, None
        if trades is not None:
            exposure = simulate_exposure(trades, models, seed=root, **valuation)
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
    return ExposureAnalysis(tuple(models), scores, exposure)
