"""What `run` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import cached_property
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
from bncredit.study._run_file import RunFile
from bncredit.study._run_gammas import Estimates
from bncredit.study._run_inputs import Book
from bncredit.study._run_models import ModelId

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class AddOn:
    """What contagion adds to capital, which is ES less the mean loss. Contagion keeps the mean.

    Attributes
    ----------
    model, level
        The loss model, and the level of its ES.
    value, std_error
        That ES less the standard model's, and the Monte Carlo error of the difference.
    share
        `value` over the standard model's capital. NaN if that is not positive.
    lower, upper
        The least and the most of `by_model`: a range of opinions, not a confidence interval.
    by_model
        Each estimator's add-on, and in `CascadeResult.add_on` the cascade's before them.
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
class CascadeResult(Result):
    """What the cascade adds to capital, and through which links. No default is given in it.

    Attributes
    ----------
    model
        `cascade`, or `cascade-proxied` if gammas were borrowed. `links` and `parts` are its own.
    add_on
        That of `cascade`, with that of `cascade-proxied` as its `proxied`.
    links
        `source`, `issuer`, the `gamma` asked for, the `gamma_used` that the model has after any
        `adjustment`, and the `gamma_implied` by the factors alone. `kind` is sovereign, learned,
        borrowed, or the user's own: expert, parent or book. An estimated gamma is an excess over
        chance, with its interval `lower` to `upper`. For the links likeliest to matter, which come
        first, `cost` is the fall in ES if that link alone is taken away, with its `cost_std_error`.
        The lowest `priority` has first claim on the issuer's PD.
    parts
        The add-on by `part`: own sovereigns, then what the other links add to those, then what the
        borrowed gammas add to both. Each has its number of `links`, `value`, `std_error` and
        `share`.
    absent
        Learned links that are left out because the book lacks their `source`.
    hedges
        As `Pricing.hedges`, under `model`.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> cascade = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).cascade
    >>> cascade.parts["part"].tolist(), cascade.links["source"].iloc[0]
    (['own sovereigns', 'other links'], 'Ruritania')
    """

    model: str
    add_on: AddOn
    links: pd.DataFrame
    parts: pd.DataFrame
    absent: pd.DataFrame
    hedges: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The parts of the add-on."""
        return self.parts


@dataclass(frozen=True, repr=False, eq=False)
class Pricing(Result):
    """A book's tail losses with and without contagion, and the estimates that they rest on.

    In every table the estimators' models come first and the cascade's last. `lead` names the model
    to read first.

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
        `skill_over_constant` is the same against the best constant forecast, a harder test.
    verdict
        What those scores say, in a sentence or two.
    unmatched
        Each `issuer` that the spreads lack, with up to three `candidate` names, the first's
        `similarity`, and a blank `quoted_as` that makes it an alias table once filled in.
    proxies
        The gammas that were borrowed from peers and that method's error, or None.
    unquoted_betas
        If any `issuers` borrow their beta: for each choice of `unquoted_beta`, whether it was
        `used`, their `mean_beta`, and the unconditional `es` of the standard `model`, the first
        estimator's and the cascade.
    sovereign_losses
        By `sovereign` and `model`: the book's `mean` loss if that sovereign defaults, with its
        `std_error`, the `own_loss` on the sovereign that it includes, and the sovereign's `pd`.
    hedges
        As `LossResult.hedges`, without named defaults, at the last spreads and `quoted_on` their
        day. Its `model` is the first estimator's, in its proxied form if there is one.
    cascade
        Its add-on and its links, or None if it has no link.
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
    factor_model: FactorModel
    settings: dict[str, dict[str, Any]]
    inputs: pd.DataFrame
    versions: dict[str, str]
    warnings: tuple[BncreditWarning, ...]
    regime_network: BayesianNetwork | None
    split: pd.DataFrame
    held_out: pd.DataFrame
    verdict: str
    unmatched: pd.DataFrame
    proxies: Proxies | None
    unquoted_betas: pd.DataFrame
    sovereign_losses: pd.DataFrame
    hedges: pd.DataFrame
    cascade: CascadeResult | None
    # The simulation and its contributions with no default given
    _plain: LossResult
    _unconditional: Contributions
    _models: tuple[ModelId, ...]
    _estimates: Estimates
    _book: Book
    _run_file: RunFile

    @property
    def lead(self) -> str:
        """The model of the headline: the cascade, with any borrowed gammas."""
        return self.cascade.model if self.cascade else self.losses.models[:2][-1]

    @property
    def _display_order(self) -> list[str]:
        """No contagion, then the cascade, then the estimators' gammas as the higher reading."""
        models = sorted(self._models, key=lambda model: model.family != "cascade")
        return [self.losses.models[0], *(model.label for model in models)]

    @cached_property
    def coverage(self) -> pd.Series:
        """By model, the share of gross exposure that takes part in contagion: 0 for `standard`.

        An issuer counts if the model has a gamma for it, whether estimated, borrowed or given, or
        if it is the sovereign of one that has. Gross exposure adds up positions without their sign.
        """
        return coverage_of(self.losses)

    @cached_property
    def add_on(self) -> AddOn | None:
        """The first estimator's add-on, whatever defaults were named. None without contagion.

        That of the cascade is `cascade.add_on`.
        """
        models = [model for model in self._models if model.family != "cascade"]
        models = [model for model in models if model.family == "estimator"] or models
        if not models:
            return self.cascade.add_on if self.cascade else None
        return add_on_of(models, self._plain, self._unconditional)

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
        models, links = self.losses.models, all_links(self.losses)
        links = links[
            links["source"] == links["issuer"].map(self._book.portfolio.issuers["sovereign"])
        ]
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

    def save(self, folder: str | os.PathLike[str], *, title: str = "", book: bool = True) -> None:
        """Write the report, the models and the tables into `folder`, as `save_report` does."""
        # The report is a layer above this one, so it is reached by its public name.
        bncredit.save_report(self, folder, title=title, book=book)


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Pricing):
    """A `Pricing`, whose attributes it has, with the events and the fitted estimators behind it.

    Attributes
    ----------
    events
        The drawups, with the cleaned spreads as their `panel`.
    estimators, placebos
        Each fitted estimator and its placebo, by name.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> list(bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).estimators)
    ['regime-network', 'bayesian-network', 'countryrank']
    """

    events: Events
    estimators: dict[str, ContagionEstimator]
    placebos: dict[str, PlaceboResult]
    _network: NetworkEstimator
    _regime: RegimeNetwork | None

    def plot_network(self, source: str | None = None) -> Figure:
        """The published network, coloured by gamma given `source`: by default a sovereign."""
        known = [name for name in self.contagion["source"] if name in self.network.nodes]
        return self._network.plot(source or next(iter(known), None))

    def plot_links(self, source: str | None = None) -> Figure:
        """The regime network's direct links, coloured as in `plot_network`."""
        if self._regime is None:
            raise InputError("there are no links to plot: regime-network was not an estimator")
        return self._regime.plot(source or next(iter(self.contagion["source"]), None))


def all_links(losses: LossResult) -> pd.DataFrame:
    """The links of every model, with one source each or with several."""
    columns = ["model", "source", "issuer", "gamma", "gamma_implied", "gamma_used", "adjustment"]
    tables = [table for table in (losses.calibration, losses.links) if len(table)]
    table = pd.concat(tables or [pd.DataFrame()], ignore_index=True).reindex(columns=columns)
    return table.drop_duplicates(columns[:3])


def coverage_of(losses: LossResult) -> pd.Series:
    positions, links = losses.portfolio.positions, all_links(losses)
    gross, shares = positions["exposure"].abs(), {}
    for model in losses.models:
        names = links.loc[links["model"] == model, ["issuer", "source"]].to_numpy().ravel()
        shares[model] = gross[positions["issuer"].isin(names)].sum() / (gross.sum() or 1)
    return pd.Series(shares, name="coverage").rename_axis("model")


def add_on_of(models: list[ModelId], losses: LossResult, parts: Contributions) -> AddOn:
    """That of the first of `models`, beside the others, and the same for their proxied forms."""
    total, issuers = parts.total.set_index("model"), losses.portfolio.issuers
    mean = issuers["pd"] @ issuers["default_loss"]
    if losses.settings.keys() & {"shock_pd", "seller_from", "guarantor_from", "migration"}:
        mean = losses.value(losses.models[0], "mean")
    capital = float(total["value"].iloc[0] - mean)

    def of(labels: list[str], proxied: AddOn | None = None) -> AddOn:
        by_model = {name: float(total.at[name, "contagion"]) for name in labels}
        return AddOn(
            model=labels[0],
            level=parts.level,
            value=by_model[labels[0]],
            std_error=float(total.at[labels[0], "contagion_std_error"]),
            share=by_model[labels[0]] / capital if capital > 0 else np.nan,
            lower=min(by_model.values()),
            upper=max(by_model.values()),
            by_model=by_model,
            coverage=float(coverage_of(losses)[labels[0]]),
            proxied=proxied,
        )

    borrowing = [model.label for model in models if model.proxied]
    lent = replace(models[0], proxied=True) in models
    plain = [model.label for model in models if not (model.proxied or model.excess)]
    return of(plain, of(borrowing) if lent else None)
