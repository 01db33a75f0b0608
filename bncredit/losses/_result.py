"""What a simulation returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._checks import resolve_names
from bncredit._display import Result, format_level
from bncredit.errors import InputError
from bncredit.losses._contributions import Contributions, es_contributions
from bncredit.losses._distribution import Distribution
from bncredit.losses._engine import Plan
from bncredit.losses._measures import check_level
from bncredit.losses._portfolio import Portfolio

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class LossResult(Result):
    """The losses of several models on common random numbers, in the units of the exposures.

    Attributes:
        risk: `model`, `measure` (mean, var, es), `level` (NaN for the mean), `value`, its Monte
            Carlo `std_error`, and the 95% interval `lower` to `upper`.
        default_rates: By `model` and `issuer`: its `source`, the portfolio's `pd`, the simulated
            `probability` with `std_error`, and the rate `conditional` on the source's default with
            `conditional_std_error`. Those two are NaN if there is no source or it never defaulted.
        calibration: By `model` and linked `issuer`, for `TwoThreshold`: `source`, `gamma` as given,
            `gamma_used`, `gamma_implied` by the factors, `gamma_bound`, `adjustment` (none, capped
            or raised), `threshold`, `threshold_stressed` and `threshold_calm`.
        preserves_pd: What each model's mechanism says of itself.
        portfolio: The portfolio as read.
        settings: The options of the run, as JSON values.
        losses: Scenario x model, with `keep_losses`.
        weights: Each scenario's weight, with `keep_losses`: 1 without importance sampling.
    """

    risk: pd.DataFrame
    default_rates: pd.DataFrame
    calibration: pd.DataFrame
    preserves_pd: dict[str, bool]
    portfolio: Portfolio
    settings: dict[str, Any]
    losses: pd.DataFrame | None
    weights: pd.Series | None
    _plan: Plan
    _samples: dict[str, Distribution]

    @property
    def models(self) -> list[str]:
        """The names of the models, `standard` first."""
        return list(self._samples)

    @property
    def capital(self) -> pd.DataFrame:
        """By `model` and `level`: `mean`, `std` (of the loss), `var`, `es`, and economic capital.

        `capital` is VaR less the mean, and `es_capital` is ES less the mean.
        """
        rows = [
            (
                name,
                level,
                sample.mean()[0],
                sample.deviation(),
                sample.var(level)[0],
                sample.es(level)[0],
            )
            for name, sample in self._samples.items()
            for level in self.settings["levels"]
        ]
        table = pd.DataFrame(rows, columns=["model", "level", "mean", "std", "var", "es"])
        return table.assign(
            capital=table["var"] - table["mean"], es_capital=table["es"] - table["mean"]
        )

    def value(self, model: str, measure: str, level: float | None = None) -> float:
        """One figure of `risk`, such as `value("contagion", "es", 0.999)`."""
        rows = self.risk[self.risk["model"] == self._model(model)]
        rows = rows[rows["measure"] == resolve_names(measure, ("mean", "var", "es"), "measure")[0]]
        if rows["level"].notna().any():
            rows = rows[rows["level"] == self._level(level)]
        return float(rows["value"].iloc[0])

    def tail(self, model: str) -> pd.Series:
        """P(loss > x) by x. A long run on many distinct losses keeps only the worst 5% or so."""
        sample = self._samples[self._model(model)]
        return pd.Series(
            sample.exceedance, pd.Index(sample.values, name="loss"), name="probability"
        )

    def contributions(self, level: float | None = None) -> Contributions:
        """Who the ES is owed to, from a second pass over the same scenarios.

        `level` is one of the run's. The default is the nearest to 99.9%.
        """
        if level is None:
            level = min(self.settings["levels"], key=lambda own: abs(np.log((1 - own) / 0.001)))
        return es_contributions(self._plan, self._samples, self._level(level))

    def summary(self) -> pd.DataFrame:
        """The risk table."""
        return self.risk

    def plot(self) -> "Figure":
        """Each model's probability of exceeding a loss, on a logarithmic scale."""
        from bncredit.losses._plot import plot_tails

        return plot_tails(self)

    def _model(self, model: str) -> str:
        return resolve_names(model, self._samples, "model")[0]

    def _level(self, level: float | None) -> float:
        levels = self.settings["levels"]
        if level is None or check_level(level) not in levels:
            known = ", ".join(f"{own:.10g} ({format_level(own)})" for own in levels)
            raise InputError(f"level must be one of the simulated levels, {known}; got {level}")
        return level
