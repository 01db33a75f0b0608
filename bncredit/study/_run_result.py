"""What `run` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import bncredit
from bncredit._core.checks import resolve_names
from bncredit._core.display import Result
from bncredit.bayesnet import BayesianNetwork
from bncredit.contagion import ContagionEstimator, NetworkEstimator, PlaceboResult, RegimeNetwork
from bncredit.errors import BncreditWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses import Contributions, LossResult
from bncredit.spreads import Events
from bncredit.study._proxies import Proxies
from bncredit.study._run_models import ModelId

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class AddOn:
    """What contagion adds to capital, which is ES less the mean loss. Contagion keeps the mean.

    Attributes
    ----------
    model, level
        The lead estimator's loss model, and the level of its ES.
    value, std_error
        That ES less the standard model's, and the Monte Carlo error of the difference.
    share
        `value` over the standard model's capital. NaN if that is not positive.
    lower, upper
        The least and the most of `by_model`: a range of opinions, not a confidence interval.
    by_model
        Each estimator's add-on.
    coverage
        As `RunResult.coverage`, for `model`.
    proxied
        The same for the models `NAME-proxied`, if there are any.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> add_on = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).add_on
    >>> add_on.model, add_on.value > 0, add_on.coverage
    ('pairwise', True, 1.0)
    """

    model: str
    level: float
    value: float
    std_error: float
    share: float
    lower: float
    upper: float
    by_model: dict[str, float]
    coverage: float
    proxied: AddOn | None = None


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Result):
    """Tail losses with and without contagion, and everything that they rest on.

    Attributes
    ----------
    risk
        As `LossResult.risk`, with `range_lower` to `range_upper`: how far the value moves when the
        gammas are estimated again on resampled days.
    contagion
        For each `estimator`, sovereign (`source`) and other `issuer`: `gamma`, its interval `lower`
        to `upper`, and the placebo's `baseline`, `p_value` and `excess`. `linked` marks the
        issuer's own sovereign, whose gamma the losses took as `gamma_used` after any `adjustment`.
        CountryRank's rows have the `path`.
    contributions
        To ES at the level nearest 99.9%.
    losses
        The simulation, with economic `capital` and each issuer's `default_rates`. With named
        `defaults` it is given their `scenario`, and so are `risk` and `contributions`.
    network
        The published method's network, whichever estimators were chosen.
    regime_network
        The network of `regime-network`, or None if that was not chosen.
    split
        Each of its gammas as the sum of `baseline`, `market` and `direct`.
    held_out
        Each estimator's `brier` score on days that it was not fitted on, by the number of
        `sources`, and its `skill`: the share by which that is below the base rate's.
    verdict
        What those scores say, in a sentence or two.
    unmatched
        Each `issuer` that the spreads lack, with up to three `candidate` names, the first's
        `similarity`, and a blank `quoted_as` that makes it an alias table once filled in.
    proxies
        The gammas that were borrowed from peers and that method's error, or None.
    unquoted_betas
        If any `issuers` borrow their beta: for each choice of `unquoted_beta`, whether it was
        `used`, their `mean_beta`, and the unconditional `es` of the standard and the lead `model`.
    sovereign_losses
        By `sovereign` and `model`: the book's `mean` loss if that sovereign defaults, with its
        `std_error`, the `own_loss` on the sovereign that it includes, and the sovereign's `pd`.
    hedges
        As `LossResult.hedges`, without named defaults, at the last spreads and `quoted_on` their
        day. Its `model` is the lead, in its proxied form if there is one.
    estimators, placebos
        Each fitted estimator and its placebo, by name.
    settings
        By step, as JSON values.
    inputs
        `role`, `file` and `sha256`.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> result.hardest_hit()["source"].iloc[0]
    'Ruritania'
    """

    risk: pd.DataFrame
    contagion: pd.DataFrame
    contributions: Contributions
    losses: LossResult
    network: BayesianNetwork
    events: Events
    factor_model: FactorModel
    estimators: dict[str, ContagionEstimator]
    placebos: dict[str, PlaceboResult]
    settings: dict[str, dict[str, Any]]
    inputs: pd.DataFrame
    versions: dict[str, str]
    warnings: tuple[BncreditWarning, ...]
    _network: NetworkEstimator
    regime_network: BayesianNetwork | None = None
    split: pd.DataFrame = field(default_factory=pd.DataFrame)
    held_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    verdict: str = ""
    _regime: RegimeNetwork | None = None
    unmatched: pd.DataFrame = field(default_factory=pd.DataFrame)
    proxies: Proxies | None = None
    unquoted_betas: pd.DataFrame = field(default_factory=pd.DataFrame)
    sovereign_losses: pd.DataFrame = field(default_factory=pd.DataFrame)
    hedges: pd.DataFrame = field(default_factory=pd.DataFrame)
    _unconditional: Contributions | None = None
    _models: tuple[ModelId, ...] = ()

    @property
    def coverage(self) -> pd.Series:
        """By model, the share of gross exposure that takes part in contagion: 0 for `standard`.

        An issuer counts if the model has a gamma for it, whether estimated, borrowed or given, or
        if it is the sovereign of one that has. Gross exposure adds up positions without their sign.
        """
        positions, links = self.losses.portfolio.positions, self.losses.calibration
        gross = positions["exposure"].abs()
        shares = {}
        for model in self.losses.models:
            names = links[links["model"] == model].filter(["issuer", "source"]).to_numpy().ravel()
            shares[model] = gross[positions["issuer"].isin(names)].sum() / (gross.sum() or 1)
        return pd.Series(shares, name="coverage").rename_axis("model")

    @property
    def add_on(self) -> AddOn | None:
        """The contagion add-on to capital, whatever defaults were named. None without contagion."""
        plain = [m for m in self._models if m == ModelId("estimator", m.estimator)]
        if not (plain := plain or list(self._models)):
            return None
        proxied = [
            m.label for m in self._models if replace(m, proxied=False) in plain and m.proxied
        ]
        return self._add_on([m.label for m in plain], self._add_on(proxied) if proxied else None)

    def _add_on(self, models: list[str], proxied: AddOn | None = None) -> AddOn:
        parts, issuers = self._unconditional or self.contributions, self.losses.portfolio.issuers
        total = parts.total.set_index("model")
        by_model = {name: float(total.at[name, "contagion"]) for name in models}
        capital = float(total["value"].iloc[0] - issuers["pd"] @ issuers["default_loss"])
        lead = models[0]
        return AddOn(
            model=lead,
            level=parts.level,
            value=by_model[lead],
            std_error=float(total.at[lead, "contagion_std_error"]),
            share=by_model[lead] / capital if capital > 0 else np.nan,
            lower=min(by_model.values()),
            upper=max(by_model.values()),
            by_model=by_model,
            coverage=float(self.coverage[lead]),
            proxied=proxied,
        )

    def summary(self) -> pd.DataFrame:
        """For each model: the mean loss, VaR and ES at the level nearest 99.9%, and `coverage`."""
        level = self.contributions.level
        rows = self.risk[self.risk["level"].isna() | (self.risk["level"] == level)]
        table = rows.pivot(index="model", columns="measure", values="value")
        es = rows[rows["measure"] == "es"].set_index("model")
        return pd.DataFrame(
            {
                "level": level,
                **{measure: table[measure] for measure in ("mean", "var", "es")},
                "es_std_error": es["std_error"],
                "es_range_lower": es["range_lower"],
                "es_range_upper": es["range_upper"],
                "coverage": self.coverage,
            },
            index=pd.Index(self.losses.models, name="model"),
        )

    def hardest_hit(self, model: str | None = None) -> pd.DataFrame:
        """Linked issuers by `conditional_loss`: the mean loss on each if its sovereign defaults.

        `gamma_implied` is its probability of following without contagion, and `gamma_used` with it.
        `model` is a loss model. The default is the first with contagion.
        """
        models, links = self.losses.models, self.losses.calibration
        model = models[:2][-1] if model is None else resolve_names(model, models, "model")[0]
        table = links[links["model"] == model].set_index("issuer")
        table = table.reindex(columns=["source", "gamma_implied", "gamma_used", "adjustment"])
        issuers = self.losses.portfolio.issuers.loc[table.index]
        table.insert(1, "exposure", issuers["exposure"])
        table.insert(2, "pd", issuers["pd"])
        table["conditional_loss"] = table["gamma_used"] * issuers["default_loss"]
        return table.sort_values("conditional_loss", ascending=False, kind="stable")

    def plot(self) -> Figure:
        """The loss tails of all models."""
        return self.losses.plot()

    def plot_network(self, source: str | None = None) -> Figure:
        """The published network, coloured by gamma given `source`: by default a sovereign."""
        known = [name for name in self.contagion["source"] if name in self.network.nodes]
        return self._network.plot(source or next(iter(known), None))

    def plot_links(self, source: str | None = None) -> Figure:
        """The regime network's direct links, coloured as in `plot_network`."""
        if self._regime is None:
            raise InputError("there are no links to plot: regime-network was not an estimator")
        return self._regime.plot(source or next(iter(self.contagion["source"]), None))

    def plot_split(self) -> Figure:
        """Each issuer's gamma under its own sovereign, as baseline, market and direct links."""
        from bncredit.study._plots import plot_split

        linked = self.contagion[self.contagion["linked"].astype(bool)]
        rows = self.split.merge(linked[["issuer", "source", "estimator"]])
        if rows.empty:
            raise InputError("there is no split to plot: regime-network estimated no gamma")
        return plot_split(rows[rows["estimator"] == rows["estimator"].iloc[0]])

    def plot_gammas(self, source: str | None = None) -> Figure:
        """The estimators side by side, with intervals and baselines.

        Each issuer stands under its own sovereign, or every issuer under `source`.
        """
        from bncredit.study._plots import plot_gammas

        table = self.contagion
        if table.empty:
            raise InputError("there are no gammas to plot: the portfolio has no usable link")
        if source is not None:
            source = resolve_names(source, table["source"], "source")[0]
        rows = table[table["linked"] if source is None else table["source"] == source]
        return plot_gammas(rows, self.settings["run"]["confidence"], self.losses.models)

    def save(self, folder: str | os.PathLike[str], *, title: str = "") -> None:
        """Write the report, the models and the tables into `folder`, as `bncredit run` does."""
        # The report is a layer above this one, so it is reached by its public name.
        bncredit.save_report(self, folder, title=title)
