"""The third stage of a run: a book's losses under every model, on estimates already made."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import counted, list_names, name_key
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import (
    Contributions,
    LossResult,
    Portfolio,
    simulate,
)
from bncredit.losses.internal import (
    STANDARD,
    GammaAdjustedWarning,
    NoGammaWarning,
    mean_losses_given,
    simulate_variants,
)
from bncredit.spreads import Panel
from bncredit.study._book import named_defaults, unmatched_names
from bncredit.study._proxies import BETAS, Proxies, borrowers_of_beta, proxies_of, with_beta
from bncredit.study._risk_range import percentile_range, spread_out
from bncredit.study._run_attribution import attribute
from bncredit.study._run_factors import extended
from bncredit.study._run_gammas import Estimates, contagion_table
from bncredit.study._run_inputs import Book, migration_options
from bncredit.study._run_links import GIVEN, absent_links, arrows, given_links, sovereigns_of
from bncredit.study._run_models import LossModel, ModelId, loss_models
from bncredit.study._run_result import CascadeResult, add_on_of
from bncredit.study._specification import Specification

# Every scenario given a default counts, so a mean needs few.
_MEAN_SCENARIOS = 10_000
# Ranges and the costs of links are differences on shared scenarios, all drawn from the tail.
_RANGE_SCENARIOS, _LINK_SCENARIOS = 20_000, 50_000
_RANGE_REFITS, _TASK_VARIANTS = 40, 21
# With importance sampling these are sharper than a million without.
_BETA_SCENARIOS = 200_000
_STALE_QUOTE = pd.Timedelta(days=30)
_NOISY_FALL = 0.25


def check_book(spec: Specification, book: Book, names: Panel) -> None:
    """Refuse names, links and columns that cannot be priced, before minutes go into estimates."""
    given_defaults(spec, book, names)
    with collect_warnings(forward=False):
        given_links(book, names, spec.parent_from)
        if options := engine_options(spec, book, names):
            flat = FactorModel.from_beta(pd.Series(0.2, book.portfolio.issuers.index))
            simulate(book.portfolio, flat, {}, scenarios=1, **options)


def given_defaults(spec: Specification, book: Book, names: Panel) -> list[str]:
    return named_defaults(book.issuers(spec.defaults or (), names), book.portfolio, names, {})


def engine_options(spec: Specification, book: Book, names: Panel) -> dict[str, Any]:
    """What a run hands on to `simulate`, beside its loss settings."""
    options = {name: getattr(spec, name) for name in ("seller_from", "guarantor_from", "by")}
    if spec.shock_pd:
        shocked = book.issuers(spec.shock_pd, names)
        if len(set(shocked)) < len(shocked):
            raise InputError(
                f"`shock_pd` must name each issuer once; got {list_names(spec.shock_pd)}"
            )
        options["shock_pd"] = dict(zip(shocked, spec.shock_pd.values(), strict=True))
    return {name: value for name, value in options.items() if value is not None}


def price(spec: Specification, book: Book, estimates: Estimates) -> dict[str, Any]:
    """The fields of a `Pricing`, but for its record."""
    portfolio, names = book.portfolio, estimates.names
    named = given_defaults(spec, book, names)
    models = loss_models(spec, book, estimates)
    options = engine_options(spec, book, names) | migration_options(spec, estimates.quotes)
    fitted = extended(estimates.factor_model, estimates.unheld, estimates.groups, portfolio)
    pricer = _Pricer(spec, portfolio, named, options, fitted, estimates.quotes, models)
    _warn_of_typed_gammas(portfolio, models)
    plain = pricer.simulate()
    losses = pricer.simulate(named) if named else plain
    contributions = losses.contributions()
    unconditional = plain.contributions() if named else contributions
    return {
        "risk": pricer.with_ranges(losses),
        "contagion": contagion_table(estimates.gammas, portfolio, losses.calibration),
        "contributions": contributions,
        "losses": losses,
        "factor_model": pricer.factor_model,
        "cascade": pricer.cascade(plain, unconditional, absent_links(portfolio, estimates)),
        "unquoted_betas": pricer.by_beta(plain, contributions.level),
        "sovereign_losses": pricer.sovereign_losses(plain),
        "hedges": pricer.hedges(plain, pricer.leaders[0]),
        "unmatched": unmatched_names(portfolio, estimates.names),
        "proxies": pricer.proxies(plain),
        "_models": tuple(model.id for model in models.values()),
        "_plain": plain,
        "_unconditional": unconditional,
    } | {
        name: getattr(estimates, name)
        for name in ("network", "regime_network", "split", "held_out", "verdict")
    }


@dataclass(frozen=True)
class _Pricer:
    """The questions that are put to a run's loss models."""

    spec: Specification
    book: Portfolio
    defaults: list[str]
    options: dict[str, Any]
    fitted: FactorModel  # before `unquoted_beta`
    quotes: pd.DataFrame
    models: dict[str, LossModel]

    @cached_property
    def factor_model(self) -> FactorModel:
        return with_beta(self.fitted, self.book, self.spec.unquoted_beta)

    def simulate(self, defaults: list[str] | None = None) -> LossResult:
        """The standard model and every other, on the same scenarios."""
        strict = self.spec.loss_settings.strict
        mechanisms = {name: model.mechanism(strict=strict) for name, model in self.models.items()}
        with collect_warnings(forward=False) as warnings:
            result = self._simulate(mechanisms, defaults=defaults)
        for warning in warnings:
            if isinstance(warning, GammaAdjustedWarning):
                # Those of the cascade and of borrowers, who may be hundreds, are told apart.
                model = self.models[warning.model]
                if model.id.family == "cascade" or model.id.proxied:
                    continue
            # `match_portfolio` has named the issuers that have no estimate, and said why.
            if not isinstance(warning, NoGammaWarning) or ModelId("contagion").label in self.models:
                warn(warning)
        return result

    def with_ranges(self, losses: LossResult) -> pd.DataFrame:
        """The risk table with `range_lower` and `range_upper`: percentiles over the refits."""
        risk = losses.risk.assign(range_lower=np.nan, range_upper=np.nan)
        tasks: list[tuple[LossModel, NDArray]] = []
        for model in self.models.values():
            if model.refits is not None:
                chosen = spread_out(model.links, model.refits, self.book, _RANGE_REFITS)
                gammas = np.vstack([model.links["gamma"].to_numpy(float), model.refits[chosen]])
                tasks += [(model, gammas[rows]) for rows in chunks(len(gammas), _TASK_VARIANTS)]
        scenarios = min(self.spec.loss_settings.scenarios, _RANGE_SCENARIOS)
        work = partial(_variant_figures, losses, scenarios)
        figures: dict[str, list[NDArray]] = defaultdict(list)
        for values, (model, _) in zip(map_tasks(work, tasks, "Ranges"), tasks, strict=True):
            figures[model.id.label] += list(values)
        for name, (value, *refits) in figures.items():
            ends = percentile_range(value, np.array(refits), self.spec.confidence)
            rows = (risk["model"] == name).to_numpy()
            # As distances from the value, since the refits have other scenarios.
            for column, end in zip(("range_lower", "range_upper"), ends, strict=True):
                risk.loc[rows, column] = risk.loc[rows, "value"] + (end - value)
        if not (self.defaults or losses.shock):  # only then do the gammas move the mean
            risk.loc[risk["measure"] == "mean", ["range_lower", "range_upper"]] = np.nan
        return risk

    def proxies(self, losses: LossResult) -> Proxies | None:
        """The borrowed gammas. Hundreds may be adjusted, so a warning only counts those."""
        lent = {n: model for n, model in self.models.items() if model.peers and model.id.estimator}
        if not lent:
            if self.spec.unquoted == "peers" and any(m.id.estimator for m in self.models.values()):
                warn(DataWarning("every linked issuer has a gamma, so none is borrowed from peers"))
            return None
        estimators = {name: model.id.estimator for name, model in lent.items()}
        used = losses.calibration.assign(estimator=losses.calibration["model"].map(estimators))
        result = proxies_of(
            {model.id.estimator: model.peers for model in lent.values() if model.peers},
            used[["estimator", "issuer", "gamma_used", "adjustment"]],
        )
        for name, estimator in estimators.items():
            rows = result.table[result.table["estimator"] == estimator]
            counts = rows["adjustment"].value_counts().drop("none", errors="ignore")
            if len(counts):
                changes = " and ".join(f"{count} {kind}" for kind, count in counts.items())
                total = counted(len(rows), "borrowed gamma")
                warn(AdjustmentWarning(f"{name}: of {total}, {changes}"))
        return result

    def by_beta(self, losses: LossResult, level: float) -> pd.DataFrame:
        """ES under each choice of beta for the issuers that borrow theirs, if there are any."""
        fitted, chosen = self.fitted, self.spec.unquoted_beta
        names, rows = borrowers_of_beta(fitted, self.book), []
        if names.empty and chosen != "peers":
            warn(DataWarning("unquoted_beta changes nothing: no issuer's beta comes from peers"))
        shown = [model.id.label for family in self.leaders for model in family]
        mechanisms = {name: self.models[name].mechanism() for name in shown}
        settings = self.spec.loss_settings
        scenarios = min(
            settings.scenarios, _BETA_SCENARIOS if settings.importance_sampling else inf
        )
        for choice in dict.fromkeys([chosen, *BETAS] if len(names) else []):
            pricer, result = replace(self, spec=replace(self.spec, unquoted_beta=choice)), losses
            if choice != chosen:
                with collect_warnings(forward=False):
                    result = pricer._simulate(mechanisms, scenarios=scenarios)
            risk = result.risk.query("measure == 'es'").set_index(["level", "model"]).loc[level]
            mean_beta = pricer.factor_model.beta[names].mean()
            head = str(choice), choice == chosen, len(names), mean_beta
            for name in (STANDARD, *mechanisms):
                rows.append((*head, name, level, *risk.loc[name, ["value", "std_error"]]))
        columns = ["unquoted_beta", "used", "issuers", "mean_beta", "model", "level", "es"]
        return self._cascade_last(pd.DataFrame(rows, columns=[*columns, "std_error"]))

    def sovereign_losses(self, losses: LossResult) -> pd.DataFrame:
        """The whole book's mean loss given each sovereign's default, under each model."""
        issuers = self.book.issuers
        names = dict.fromkeys([*self.book.sources, *sovereigns_of(self.book)])
        scenarios = min(self.spec.loss_settings.scenarios, _MEAN_SCENARIOS)
        table = mean_losses_given(losses, [n for n in names if issuers.at[n, "pd"]], scenarios)
        table = table.rename(columns={"issuer": "sovereign"})
        for column, source in ("own_loss", "default_loss"), ("pd", "pd"):
            table[column] = table["sovereign"].map(issuers[source])
        return self._cascade_last(table, ~table["sovereign"].isin(self.book.sources))

    def hedges(self, losses: LossResult, family: list[LossModel]) -> pd.DataFrame:
        """Under the last of `family`, each at its issuer's last usable quote, with the day of
        that."""
        quotes = self.quotes.dropna(subset="spread")
        model = family[-1].id.label if family else STANDARD
        table = losses.hedges(model, spreads=quotes["spread"] if len(quotes) else None)
        table = table.assign(quoted_on=table["issuer"].map(quotes["quoted_on"].to_dict()))
        if family is self.leaders[1] or not self.leaders[1]:
            _warn_of_ranking(table)
        return table

    def cascade(
        self, losses: LossResult, parts: Contributions, absent: pd.DataFrame
    ) -> CascadeResult | None:
        if not (cascades := self.leaders[1]):
            return None
        estimators = [model.id for model in self.models.values() if model.id.estimator]
        add_on = add_on_of([*(model.id for model in cascades), *estimators], losses, parts)
        scenarios = min(self.spec.loss_settings.scenarios, _LINK_SCENARIOS)
        links, split = attribute(cascades[-1], losses, parts, scenarios)
        _report_adjustments(cascades[-1].id.label, links, self.spec.loss_settings.strict)
        _warn_of_upstream(links, self.options.get("shock_pd", {}))
        hedges = self.hedges(losses, cascades)
        return CascadeResult(cascades[-1].id.label, add_on, links, split, absent, hedges)

    @cached_property
    def leaders(self) -> tuple[list[LossModel], list[LossModel]]:
        """The first two-threshold model and the cascade, each followed by any proxied form."""
        models = list(self.models.values())
        cascades = [model for model in models if model.id.family == "cascade"]
        first = [model.id for model in models if model not in cascades][:1]
        return [model for model in models if replace(model.id, proxied=False) in first], cascades

    def _cascade_last(self, table: pd.DataFrame, also: Any = False) -> pd.DataFrame:
        """A released table's rows keep their places."""
        last = table["model"].isin([model.id.label for model in self.leaders[1]]) | also
        return pd.concat([table[~last], table[last]], ignore_index=True)

    def _simulate(self, mechanisms: dict[str, Any], **options: Any) -> LossResult:
        # Each mechanism knows whether it is strict.
        options |= {
            "loss_settings": self.spec.loss_settings,
            "strict": False,
            "seed": self.spec.seed,
        }
        return simulate(self.book, self.factor_model, mechanisms, **options, **self.options)


def _variant_figures(
    losses: LossResult, scenarios: int, task: tuple[LossModel, NDArray]
) -> NDArray:
    """Set of gammas x row of the risk table. Every task draws the same scenarios."""
    model, gammas = task
    mechanisms = {str(number): model.mechanism(gamma) for number, gamma in enumerate(gammas)}
    values = simulate_variants(losses, mechanisms, scenarios).risk["value"].to_numpy()
    return values.reshape(len(gammas) + 1, -1)[1:]


def _report_adjustments(model: str, links: pd.DataFrame, strict: bool) -> None:
    """Name each gamma that was lowered, and each of the user's that was raised."""
    given, capped = links["kind"].isin(GIVEN), links["adjustment"] == "capped"
    borrowed = links["kind"] == "borrowed"
    reasons = {
        "capped": (capped & ~borrowed, "the issuer's PD cannot pay for all its links"),
        "raised": (
            given & (links["adjustment"] == "raised"),
            "the factors and other links give more",
        ),
    }
    for kind, (rows, reason) in reasons.items():
        changes = links.loc[rows, ["source", "issuer", "gamma", "gamma_used"]].values
        listed = list_names(f"{a} -> {b} from {old:.4g} to {new:.4g}" for a, b, old, new in changes)
        text = f"{model}: gamma {kind} for {listed}, because {reason}"
        # A parent's link asks only for as much as the PD allows.
        if strict and (rows & links["kind"].isin(["expert", "book"])).any():
            raise InputError(f"{text}. Change the gamma or the PDs, or drop the strict option")
        if rows.any():
            warn(AdjustmentWarning(text + ". links.csv has them all" * (len(changes) > 20)))
    if count := (capped & borrowed).sum():
        total = counted(borrowed.sum(), "borrowed gamma")
        warn(AdjustmentWarning(f"{model}: of {total}, {count} capped"))


def _warn_of_upstream(links: pd.DataFrame, shocked: Collection[str]) -> None:
    """A learned link's direction is a convention, and a shock is the one thing that it decides."""
    keys = links["issuer"].map(name_key).isin(list(map(name_key, shocked)))
    if len(into := links[keys & (links["kind"] == "learned") & (links["adjustment"] != "raised")]):
        warn(
            ReliabilityWarning(
                f"a shock passes only along a link, from the safer name to the weaker, so not back "
                f"through {arrows(into)}. To let it, give the link the other way round in `links`"
            )
        )


def _warn_of_typed_gammas(book: Portfolio, models: dict[str, LossModel]) -> None:
    typed = book.issuers.reindex(columns=["sovereign", "gamma"]).dropna()["gamma"]
    replaced, estimators = set[str](), list[str]()
    for name, model in models.items():
        gamma = model.links.set_index("issuer")["gamma"] if model.id.estimator else typed
        if differing := set(typed.index[typed != gamma.reindex(typed.index)]):
            replaced, estimators = replaced | differing, [*estimators, name]
    if replaced:
        warn(
            DataWarning(
                f"the book's own gamma for {list_names(n for n in typed.index if n in replaced)} "
                f"is used in the models cascade and contagion, and replaced by an estimate in "
                f"{list_names(estimators)}. Leave it blank to use the estimate in the cascade too"
            )
        )


def _warn_of_ranking(hedges: pd.DataFrame) -> None:
    """Say what makes the order of the hedges doubtful: stale costs, or noise among the best."""
    days = pd.to_datetime(hedges.set_index("issuer")["quoted_on"]).dropna()
    if len(old := days[days < days.max() - _STALE_QUOTE]):
        names = list_names((f"{name} ({day:%Y-%m-%d})" for name, day in old.items()), 8)
        warn(
            ReliabilityWarning(
                f"hedges are ranked on spreads of different days: the latest is of "
                f"{days.max():%Y-%m-%d}, but not that of {names}"
            )
        )
    best = hedges.head(3)
    if len(noisy := best[best["std_error"] > _NOISY_FALL * best["fall"]]):
        warn(
            ReliabilityWarning(
                f"the fall in ES from hedging {list_names(noisy['issuer'])} has a Monte Carlo "
                f"error above {_NOISY_FALL:.0%}, so its place among the best hedges may be chance. "
                "Use more `scenarios`"
            )
        )
