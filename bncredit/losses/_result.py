"""The result of `simulate`, and the questions that can be put to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names, resolve_names
from bncredit._core.display import format_level
from bncredit.errors import InputError
from bncredit.losses._contributions import (
    Contributions,
    euler_contributions,
    protection_values,
    split_columns,
)
from bncredit.losses._engine import Simulation
from bncredit.losses._given import scenario_table
from bncredit.losses._hedges import rank_hedges
from bncredit.losses._measures import Distribution, check_level
from bncredit.losses._mechanisms import DefaultRule
from bncredit.losses._migration_result import Migration
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._setup import Setup
from bncredit.losses._shock import Shock
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINK_COLUMNS = ["source", "issuer", "gamma", "gamma_used", "adjustment", "gamma_implied", "shift"]


@dataclass(frozen=True, repr=False, eq=False)
class LossResult(Saved):
    """The losses of several models on common random numbers, in the units of the exposures.

    Attributes
    ----------
    risk
        `model`, `measure` (mean, var, es), `level` (NaN for the mean), `value`, its Monte Carlo
        `std_error`, and the 95% interval `lower` to `upper`.
    default_rates
        By `model` and `issuer`: its `source`, the portfolio's `pd`, the simulated `probability`
        with `std_error`, and the rate `conditional` on the source's default with
        `conditional_std_error`. Those two are NaN if there is no source or it never defaulted.
    calibration
        By `model` and linked `issuer`, for `TwoThreshold`: `source`, `gamma` as given,
        `gamma_used`, `gamma_implied` by the factors, `gamma_bound`, `adjustment` (none, capped or
        raised), `threshold`, `threshold_stressed` and `threshold_calm`.
    preserves_pd
        What each model's mechanism says of itself.
    portfolio
        The portfolio as read.
    settings
        The options of the run, as JSON values.
    losses
        Scenario x model, with `keep_losses`.
    weights
        Each scenario's weight, with `keep_losses`: 1 without importance sampling. Given
        `defaults` it is scenario x model, since each model has its own event.
    scenario
        With `defaults`, by `model`: the `defaults`, their joint `probability` and its `std_error`.
        `risk`, `capital`, the simulated rates and the contributions are then given that event.
        Otherwise it has no rows.
    links
        By `model`, `source` and `issuer`, for `Cascade`: `gamma` as given, `gamma_used` (the
        model's own P(issuer | source)), `adjustment` (none, capped or raised), `gamma_implied` by
        the factors if the issuer had no link, the `shift` of its threshold, and the `priority`.
    shock
        With `shock_pd`, the PDs and the losses before and after. Every other figure is after it.
    migration
        With `transitions` and `curves`, the loss split into default and migration, the simulated
        transitions, and each position's year-end values.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> result = simulate("data/portfolio-gamma.csv", scenarios=100_000)
    >>> {model: round(result.value(model, "es", 0.999)) for model in result.models}
    {'standard': 4442600, 'contagion': 8728000}
    """

    risk: pd.DataFrame
    default_rates: pd.DataFrame
    calibration: pd.DataFrame
    preserves_pd: dict[str, bool]
    portfolio: Portfolio
    settings: dict[str, Any]
    losses: pd.DataFrame | None
    weights: pd.Series | pd.DataFrame | None
    _plan: Simulation
    _samples: dict[str, Distribution]
    scenario: pd.DataFrame = field(default_factory=scenario_table)
    links: pd.DataFrame = field(default_factory=lambda: links_table({}))
    shock: Shock | None = None
    migration: Migration | None = None
    _setup: Setup = field(kw_only=True)
    # By level. A run's screen, page, workbook and folder each ask, and each answer takes a pass.
    _protection: dict[float, pd.DataFrame] = field(default_factory=dict, kw_only=True)

    _kind = "simulate"

    @property
    def models(self) -> list[str]:
        """The names of the models, `standard` first."""
        return list(self._samples)

    @property
    def capital(self) -> pd.DataFrame:
        """By `model` and `level`: `mean`, `std` (of the loss), `var`, `es`, and economic capital.

        `capital` and `var_capital` are VaR less the mean, and `es_capital` is ES less the mean.
        The contributions' columns `var_capital` and `es_capital` add up to these.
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
        over_var, over_es = table["var"] - table["mean"], table["es"] - table["mean"]
        return table.assign(capital=over_var, es_capital=over_es, var_capital=over_var)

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

    def contributions(
        self, level: float | None = None, by: str | Iterable[str] | None = None
    ) -> Contributions:
        """Euler contributions to ES and VaR, from a second pass over the same scenarios.

        Parameters
        ----------
        level
            One of the run's. The default is the nearest to 99.9%.
        by
            Further columns of the portfolio to split by. The default is the run's `by`.
        """
        columns = split_columns(self.portfolio, self.settings.get("by") if by is None else by)
        level = self._level_or_usual(level)
        return euler_contributions(self._plan, self._samples, level, columns, self._condition)

    def protection(self, level: float | None = None) -> pd.DataFrame:
        """What each hedge with a seller, and each guarantee, is worth under every model.

        Either promises exposure x LGD on the issuer's default, and pays only if its provider
        survives. Values are undiscounted, and before any premium.

        Parameters
        ----------
        level
            One of the run's. The default is the nearest to 99.9%.

        Returns
        -------
        DataFrame
            By `model` and the position's `row` in the portfolio: its `kind` (hedge or guarantee),
            `issuer`, `provider` and `exposure`. `promised` is the mean payout of a provider that
            cannot fail, and `value` the mean payout, with its `std_error`. `failure_rate` is the
            share not paid: P(provider defaults | issuer defaults). `es_promised`, `es_value` and
            `es_std_error` are the same means over the scenarios that make up ES at `level`.
            Without `seller_from` and `guarantor_from` there are no rows.

        Examples
        --------
        >>> import pandas as pd
        >>> from bncredit.losses import simulate
        >>> book = pd.read_csv("data/portfolio-gamma.csv")
        >>> hedge = {"issuer": "Ruritania", "exposure": -1e6, "lgd": 0.5, "seller": "Brillig Bank"}
        >>> result = simulate(pd.concat([book, pd.DataFrame([hedge])]), seller_from="seller")
        >>> result.protection().set_index("model")["failure_rate"].round(1).to_dict()
        {'standard': 0.1, 'contagion': 0.7}
        """
        if (level := self._level_or_usual(level)) not in self._protection:
            self._protection[level] = protection_values(self._plan, self._samples, level)
        return self._protection[level].copy()

    def hedges(
        self,
        model: str | None = None,
        *,
        spreads: pd.Series | Mapping[str, float] | None = None,
        level: float | None = None,
        size: float | None = None,
        largest: int = 20,
    ) -> pd.DataFrame:
        """The fall in ES from buying protection on one issuer, for each sovereign and large name.

        A hedge is a short position of `size` with the issuer's LGD. Its fall is what a rerun of
        the hedged book gives on the same scenarios, before the premium: exactly, or within its
        error under importance sampling. Falls do not add up, and are not proportional to `size`.
        The seller never defaults, and the protection lasts the whole period. A random LGD is the
        draw of the issuer's largest random position.

        Every scenario within one payout of VaR, or above it, is kept. A `size` near VaR can keep
        them all, at about 100 bytes each.

        Parameters
        ----------
        model
            The default is the last of `models`.
        spreads
            Running spreads in basis points, by issuer. A candidate without one has no cost.
        level
            One of the run's. The default is the nearest to 99.9%.
        size
            The notional of each hedge. The default is 1% of the gross exposure, to one digit.
        largest
            How many issuers to try beside the sovereigns, by exposure x LGD.

        Returns
        -------
        DataFrame
            `model`, `level`, `issuer`, `kind` (sovereign or name), the `exposure` held, the
            hedge's `lgd` and `size`, `es`, `es_hedged`, their difference `fall` with its
            `std_error`, `fall_per_unit` of size, `spread`, the `cost` a year, and `fall_per_cost`.
            Best first: by `fall_per_cost`, and then those without a cost by `fall`.

        Examples
        --------
        >>> from bncredit.losses import simulate
        >>> result = simulate("data/portfolio-gamma.csv", scenarios=50_000)
        >>> best = result.hedges(spreads={"Ruritania": 120}).iloc[0]
        >>> best["issuer"], float(best["size"]), float(best["cost"]), round(best["fall"])
        ('Ruritania', 200000.0, 2400.0, 100000)
        """
        name = self.models[-1] if model is None else self._model(model)
        rates = self.default_rates
        chances = rates.loc[rates["model"] == name, "probability"].to_numpy()
        level = self._level_or_usual(level)
        return rank_hedges(
            self._plan, name, self._samples[name], chances, level, size, largest, spreads
        )

    def summary(self) -> pd.DataFrame:
        """The risk table."""
        return self.risk

    def plot(self) -> Figure:
        """Each model's probability of exceeding a loss, on a logarithmic scale."""
        from bncredit.losses._plots import plot_tails

        tails = {name: self.tail(name) for name in self.models}
        return plot_tails(tails, self.settings["levels"], self._condition)

    @property
    def _condition(self) -> str:
        """The further lines of a plot's title."""
        named, shocked = self.settings.get("defaults"), self.settings.get("shock_pd", {})
        raised = list_names((f"{name} to {format_level(pd)}" for name, pd in shocked.items()), 3)
        given = f"\ngiven the default of {list_names(named, 4)}" if named else ""
        return given + (f"\nafter a shock to the PD of {raised}" if shocked else "")

    def _model(self, model: str) -> str:
        return resolve_names(model, self._samples, "model")[0]

    def _level(self, level: float | None) -> float:
        levels = self.settings["levels"]
        if level is None or check_level(level) not in levels:
            known = ", ".join(f"{q:.10g} ({format_level(q)})" for q in levels)
            raise InputError(f"level must be one of the simulated levels, {known}; got {level}")
        return level

    def _level_or_usual(self, level: float | None) -> float:
        if level is None:
            level = min(self.settings["levels"], key=lambda q: abs(np.log((1 - q) / 0.001)))
        return self._level(level)

    def _scenario_files(self) -> dict[str, pd.DataFrame]:
        """The tables of a shock, of migration, and of sellers and guarantors, if any."""
        files = {} if self.shock is None else self.shock._files()
        files |= {} if self.migration is None else self.migration._files()
        protection = self.protection()
        return files | ({"protection.csv": protection} if len(protection) else {})

    def _files(self) -> dict[str, Any]:
        parts, link_columns = self.contributions(), [*self.links.columns[1:], "model"]
        return {
            "risk.csv": self.risk,
            **({"scenario.csv": self.scenario} if len(self.scenario) else {}),
            "capital.csv": self.capital,
            "default-rates.csv": self.default_rates,
            "calibration.csv": self.calibration,
            **({"links.csv": self.links[link_columns]} if len(self.links) else {}),
            **parts._files(),
            **self._scenario_files(),
            "hedges.csv": self.hedges(),
            "tails.png": self.plot(),
            "contributions.png": parts.plot(),
        }


def links_table(rules: Mapping[str, DefaultRule]) -> pd.DataFrame:
    """The `links` of the rules that have such a table."""
    declared = {name: getattr(rule, "links", None) for name, rule in rules.items()}
    tables = {name: table for name, table in declared.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        return pd.DataFrame(columns=["model", *_LINK_COLUMNS, "priority"])
    return pd.concat(tables, names=["model", None]).reset_index(level=0).reset_index(drop=True)
