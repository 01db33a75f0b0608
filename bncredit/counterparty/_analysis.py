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
    """A model of a rate, with its backtest and the exposure of trades under it.

    Attributes
    ----------
    models
        The chosen model, then GBM if that is another.
    backtest, exposure
        None if not run.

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
    valuation
        For `simulate_exposure`.

    Returns
    -------
    ExposureAnalysis
        The models, with their backtest and exposure.

    Examples
    --------
    >>> from bncredit.counterparty import analyse_exposure
    >>> analysis = analyse_exposure("data/fx-rates.csv", "data/fx-trades.csv", scenarios=2000)
    >>> analysis.exposure.measures.set_index("issuer")["ead"].round(-4).to_dict()
    {'Importer': 330000.0, 'Exporter': 380000.0, 'Macro fund': 20000.0}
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
