"""The third stage of a run: a book's losses under every model, on estimates already made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import AdjustmentWarning, DataWarning, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import ContagionMechanism, LossResult, simulate
from bncredit.losses.internal import STANDARD
from bncredit.study._book import unmatched_names
from bncredit.study._proxies import BETAS, Proxies, borrowers_of_beta, proxies_of, with_beta
from bncredit.study._risk_range import Refit, percentile_range, spread_out
from bncredit.study._run_gammas import Estimates, contagion_table
from bncredit.study._run_inputs import Book
from bncredit.study._run_models import LossModel, two_threshold_models
from bncredit.study._specification import Specification

# Every scenario given a default counts, so a mean needs few.
_MEAN_SCENARIOS = 10_000
# Such scenarios are also dear, and a range takes only differences on the same ones.
_RANGE_SCENARIOS = 20_000
_RANGE_REFITS = 40
_STALE_QUOTE = pd.Timedelta(days=30)
_NOISY_FALL = 0.25
_FIGURE = ["measure", "level"]


def price(spec: Specification, book: Book, estimates: Estimates) -> dict[str, Any]:
    """The fields of a `Pricing`, but for its record."""
    portfolio, named = book.portfolio, book.defaults
    models = two_threshold_models(portfolio, estimates, spec.excess, spec.unquoted == "peers")
    pricer = _Pricer(spec, book, estimates, {model.id.label: model for model in models})
    plain = pricer.simulate()
    losses = pricer.simulate(named) if named else plain
    contributions = losses.contributions()
    return {
        "risk": pricer.with_ranges(losses.risk),
        "contagion": contagion_table(estimates.gammas, portfolio, losses.calibration),
        "contributions": contributions,
        "losses": losses,
        "factor_model": pricer.factor_model,
        "unquoted_betas": pricer.by_beta(plain, contributions.level),
        "sovereign_losses": pricer.sovereign_losses(),
        "hedges": pricer.hedges(plain),
        "unmatched": unmatched_names(portfolio, estimates.names),
        "proxies": pricer.proxies(plain),
        "_models": tuple(model.id for model in models),
        "_unconditional": plain.contributions() if named else None,
    } | {
        name: getattr(estimates, name)
        for name in ("network", "regime_network", "split", "held_out", "verdict")
    }


@dataclass(frozen=True)
class _Pricer:
    """The questions that are put to a run's loss models."""

    spec: Specification
    book: Book
    estimates: Estimates
    models: dict[str, LossModel]

    @cached_property
    def factor_model(self) -> FactorModel:
        return with_beta(self.estimates.factor_model, self.book.portfolio, self.spec.unquoted_beta)

    def simulate(self, defaults: list[str] | None = None) -> LossResult:
        """The standard model and every other, on the same scenarios."""
        with collect_warnings(forward=False) as warnings:
            result = self._simulate(self._mechanisms, defaults=defaults)
        lent = tuple(f"{name}: " for name, model in self.models.items() if model.peers)
        for warning in warnings:
            # `match_portfolio` has named the issuers that have no estimate, and said why.
            lacking = isinstance(warning, DataWarning) and str(warning).startswith("no gamma for")
            if not str(warning).startswith(lent) and (not lacking or "contagion" in result.models):
                warn(warning)
        return result

    def with_ranges(self, risk: pd.DataFrame) -> pd.DataFrame:
        """`risk` with `range_lower` and `range_upper`, which are NaN where there are no refits."""
        named, scenarios = self.book.defaults, self.spec.loss_settings.scenarios
        options = (
            {"defaults": named, "scenarios": min(scenarios, _RANGE_SCENARIOS)} if named else {}
        )
        risk = risk.assign(range_lower=np.nan, range_upper=np.nan)
        for name, model in self.models.items():
            if model.refits is None:
                continue
            chosen = spread_out(model.links, model.refits, self.book.portfolio, _RANGE_REFITS)
            gammas = [None, *model.refits[chosen]]
            mechanisms = {str(n): Refit(model.mechanism(gamma)) for n, gamma in enumerate(gammas)}
            with collect_warnings(forward=False):
                values = self._simulate(mechanisms, **options).risk["value"].to_numpy()
            value, *refits = values.reshape(len(gammas) + 1, -1)[1:]
            ends = percentile_range(value, np.array(refits), self.spec.confidence)
            rows = (risk["model"] == name).to_numpy()
            # As distances from the value, since the refits may have other scenarios.
            for column, end in zip(("range_lower", "range_upper"), ends, strict=True):
                risk.loc[rows, column] = risk.loc[rows, "value"] + (end - value)
        if not named:  # only given defaults do the gammas move the mean
            risk.loc[risk["measure"] == "mean", ["range_lower", "range_upper"]] = np.nan
        return risk

    def proxies(self, losses: LossResult) -> Proxies | None:
        """The borrowed gammas. Hundreds may be adjusted, so a warning only counts those."""
        lent = {name: model for name, model in self.models.items() if model.peers}
        if not lent:
            if self.spec.unquoted == "peers" and len(self.estimates.gammas):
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
        fitted, chosen = self.estimates.factor_model, self.spec.unquoted_beta
        names, rows = borrowers_of_beta(fitted, self.book.portfolio), []
        if names.empty and chosen != "peers":
            warn(DataWarning("unquoted_beta changes nothing: no issuer's beta comes from peers"))
        shown = {*list(self.models)[:1], *self._lead()}
        mechanisms = {
            name: model.mechanism() for name, model in self.models.items() if name in shown
        }
        for choice in dict.fromkeys([chosen, *BETAS] if len(names) else []):
            pricer, result = replace(self, spec=replace(self.spec, unquoted_beta=choice)), losses
            if choice != chosen:
                with collect_warnings(forward=False):
                    result = pricer._simulate(mechanisms, strict=False)
            risk = result.risk.query("measure == 'es'").set_index(["level", "model"]).loc[level]
            head = (
                str(choice),
                choice == chosen,
                len(names),
                pricer.factor_model.beta[names].mean(),
            )
            for name in (STANDARD, *mechanisms):
                rows.append((*head, name, level, *risk.loc[name, ["value", "std_error"]]))
        columns = ["unquoted_beta", "used", "issuers", "mean_beta", "model", "level", "es"]
        return pd.DataFrame(rows, columns=[*columns, "std_error"])

    def sovereign_losses(self) -> pd.DataFrame:
        """The whole book's mean loss given each sovereign's default, under each model."""
        issuers, rows = self.book.portfolio.issuers, []
        few = {"scenarios": min(self.spec.loss_settings.scenarios, _MEAN_SCENARIOS)}
        for source in self.book.portfolio.sources:
            chance, own_loss = issuers.loc[source, ["pd", "default_loss"]]
            if chance == 0:
                continue
            with collect_warnings(forward=False):
                risk = self._simulate(
                    self._mechanisms, defaults=[source], importance_sampling=False, **few
                ).risk
            means = risk.loc[risk["measure"] == "mean", ["model", "value", "std_error"]]
            rows += [(source, *row, own_loss, chance) for row in means.itertuples(index=False)]
        columns = ["sovereign", "model", "mean", "std_error", "own_loss", "pd"]
        return pd.DataFrame(rows, columns=columns)

    def hedges(self, losses: LossResult) -> pd.DataFrame:
        """Under the lead model, each at its issuer's last usable quote, with the day of that."""
        quotes = self.estimates.quotes.dropna(subset="spread")
        spreads = quotes["spread"] if len(quotes) else None
        table = losses.hedges([STANDARD, *self._lead()][-1], spreads=spreads)
        table = table.assign(quoted_on=table["issuer"].map(quotes["quoted_on"].to_dict()))
        _warn_of_ranking(table)
        return table

    def _lead(self) -> list[str]:
        """The first model with contagion, in its proxied form if it has one."""
        ids = [model.id for model in self.models.values()]
        proxied = [replace(first, proxied=True) for first in ids[:1]]
        return [model.label for model in [*(p for p in proxied if p in ids), *ids][:1]]

    def _simulate(self, mechanisms: dict[str, Any], **options: Any) -> LossResult:
        options |= {"loss_settings": self.spec.loss_settings, "seed": self.spec.seed}
        return simulate(self.book.portfolio, self.factor_model, mechanisms, **options)

    @cached_property
    def _mechanisms(self) -> dict[str, ContagionMechanism]:
        return {name: model.mechanism() for name, model in self.models.items()}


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
