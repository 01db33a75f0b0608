"""A run's losses: a model for each estimator, and the questions that are put to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.contagion import GammaIntervals, PlaceboResult
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import LossResult, Portfolio, TwoThreshold, simulate
from bncredit.losses.internal import STANDARD
from bncredit.settings import LossSettings
from bncredit.spreads import Panel
from bncredit.study._book import linked_gammas
from bncredit.study._proxies import BETAS, Peers, Proxies, borrowers_of_beta, proxies_of, with_beta
from bncredit.study._risk_range import risk_range
from bncredit.study._run_gammas import Estimate
from bncredit.study._run_result import PROXIED

EXCESS = "-excess"
# Every scenario given a default counts, so a mean needs few.
_MEAN_SCENARIOS = 10_000
# Such scenarios are also dear, and a range takes only differences on the same ones.
_RANGE_SCENARIOS = 20_000
_STALE_QUOTE = pd.Timedelta(days=30)
_NOISY_FALL = 0.25


@dataclass(frozen=True)
class LossModels:
    """The loss models of a run, and each question that is put to them."""

    book: Portfolio
    links: pd.Series
    factor_model: FactorModel
    estimates: dict[str, Estimate]
    excess: bool
    proxied: bool
    root: int
    settings: LossSettings

    def simulate(self, defaults: list[str] | None = None) -> LossResult:
        """The standard model, each estimator's, and the portfolio's own gammas if it has any."""
        with collect_warnings(forward=False) as found:
            result = self._simulate(self._mechanisms, defaults=defaults)
        lent = tuple(f"{name}{PROXIED}: " for name in self._peers)
        for warning in found:
            # `match_portfolio` has named the issuers that have no estimate, and said why.
            lacking = isinstance(warning, DataWarning) and str(warning).startswith("no gamma for")
            if not str(warning).startswith(lent) and (not lacking or "contagion" in result.models):
                warn(warning)
        return result

    def with_ranges(self, risk: pd.DataFrame, defaults: list[str]) -> pd.DataFrame:
        """`risk` with `range_lower` and `range_upper`, which are NaN where there are no refits."""
        keys = ["model", "measure", "level"]
        # A resampled gamma may well need a cap that the estimate does not.
        settings, ranges = replace(self.settings, strict=False), []
        if defaults:
            settings = replace(settings, scenarios=min(settings.scenarios, _RANGE_SCENARIOS))
        for name, (gamma, intervals, baseline) in self._estimated.items():
            if intervals is None:
                continue
            with collect_warnings(forward=False):
                table = risk_range(
                    intervals,
                    self.book,
                    self.factor_model,
                    gamma=gamma,
                    excess=baseline,
                    defaults=defaults or None,
                    seed=self.root,
                    loss_settings=settings,
                ).table
            down, up = table["lower"] - table["value"], table["upper"] - table["value"]
            ranges.append(table[keys].assign(model=name, down=down, up=up))
        if not ranges:
            return risk.assign(range_lower=np.nan, range_upper=np.nan)
        # As distances from the value, since the refits may have other scenarios.
        moves = risk[keys].merge(pd.concat(ranges), "left", keys)
        return risk.assign(
            range_lower=risk["value"] + moves["down"], range_upper=risk["value"] + moves["up"]
        )

    def proxies(self, losses: LossResult) -> Proxies | None:
        """The borrowed gammas. Hundreds may be adjusted, so a warning only counts those."""
        if not self._peers:
            if self.proxied and self.estimates:
                warn(DataWarning("every linked issuer has a gamma, so none is borrowed from peers"))
            return None
        used = losses.calibration
        lenders = {name + PROXIED: name for name in self._peers}
        used = used.assign(estimator=used["model"].map(lenders))
        result = proxies_of(self._peers, used[["estimator", "issuer", "gamma_used", "adjustment"]])
        for name, rows in result.table.groupby("estimator", sort=False):
            counts = rows["adjustment"].value_counts().drop("none", errors="ignore")
            if len(counts):
                changes = " and ".join(f"{count} {kind}" for kind, count in counts.items())
                total = counted(len(rows), "borrowed gamma")
                warn(AdjustmentWarning(f"{name}{PROXIED}: of {total}, {changes}"))
        return result

    def by_beta(
        self, fitted: FactorModel, chosen: str | float, losses: LossResult, level: float
    ) -> pd.DataFrame:
        """ES under each choice of beta for the issuers that borrow theirs, if there are any."""
        names, rows = borrowers_of_beta(fitted, self.book), []
        if names.empty and chosen != "peers":
            warn(DataWarning("unquoted_beta changes nothing: no issuer's beta comes from peers"))
        shown = {*list(self._mechanisms)[:1], *self._lead()}
        mechanisms = {name: one for name, one in self._mechanisms.items() if name in shown}
        for choice in dict.fromkeys([chosen, *BETAS] if len(names) else []):
            model, result = with_beta(fitted, self.book, choice), losses
            if choice != chosen:
                with collect_warnings(forward=False):
                    result = replace(self, factor_model=model)._simulate(mechanisms, strict=False)
            risk = result.risk.query("measure == 'es'").set_index(["level", "model"]).loc[level]
            head = (str(choice), choice == chosen, len(names), model.beta[names].mean())
            for name in (STANDARD, *mechanisms):
                rows.append((*head, name, level, *risk.loc[name, ["value", "std_error"]]))
        columns = ["unquoted_beta", "used", "issuers", "mean_beta", "model", "level", "es"]
        return pd.DataFrame(rows, columns=[*columns, "std_error"])

    def sovereign_losses(self) -> pd.DataFrame:
        """The whole book's mean loss given each sovereign's default, under each model."""
        issuers, rows = self.book.issuers, []
        few = {"scenarios": min(self.settings.scenarios, _MEAN_SCENARIOS)}
        for source in self.book.sources:
            chance, own = issuers.loc[source, ["pd", "default_loss"]]
            if chance == 0:
                continue
            with collect_warnings(forward=False):
                risk = self._simulate(
                    self._mechanisms, defaults=[source], importance_sampling=False, **few
                ).risk
            means = risk.loc[risk["measure"] == "mean", ["model", "value", "std_error"]]
            rows += [(source, *row, own, chance) for row in means.itertuples(index=False)]
        columns = ["sovereign", "model", "mean", "std_error", "own_loss", "pd"]
        return pd.DataFrame(rows, columns=columns)

    def hedges(self, losses: LossResult, panel: Panel | None) -> pd.DataFrame:
        """Under the lead model, each at its issuer's last usable quote, with the day of that."""
        quotes = pd.DataFrame() if panel is None else panel.quotes.where(panel.quotes > 0)
        days = {name: column.last_valid_index() for name, column in quotes.items()}
        last = {name: quotes.at[day, name] for name, day in days.items() if day is not None}
        table = losses.hedges([STANDARD, *self._lead()][-1], spreads=last or None)
        table = table.assign(quoted_on=table["issuer"].map(days))
        _warn_of_ranking(table)
        return table

    def _lead(self) -> list[str]:
        """The first model with contagion, in its proxied form if it has one."""
        first = list(self._mechanisms)[:1]
        return [name + PROXIED if name in self._peers else name for name in first]

    def _simulate(self, mechanisms: dict[str, TwoThreshold], **options: Any) -> LossResult:
        options |= {"loss_settings": self.settings, "seed": self.root}
        return simulate(self.book, self.factor_model, mechanisms, **options)

    @cached_property
    def _mechanisms(self) -> dict[str, TwoThreshold]:
        mechanisms = {name: TwoThreshold(gamma) for name, (gamma, *_) in self._estimated.items()}
        own = self.book.issuers.get("gamma")
        if own is not None and own.notna().any():
            mechanisms["contagion"] = TwoThreshold()
        return mechanisms

    @cached_property
    def _peers(self) -> dict[str, Peers]:
        found = {}
        for name, one in self.estimates.items() if self.proxied else ():
            known = linked_gammas(self.book, self.links, one.table)
            own = one.table[one.table["source"] == one.table["issuer"].map(self.links)]
            found[name] = Peers(self.book, own.set_index("issuer")["gamma"], known.index)
        return found if any(len(one.weights) for one in found.values()) else {}

    @cached_property
    def _estimated(
        self,
    ) -> dict[str, tuple[pd.Series, GammaIntervals | None, PlaceboResult | None]]:
        """For each model: its gammas, their refits, and any baseline that it is the excess over."""
        models = {}
        for is_excess in (False, True) if self.excess else (False,):
            for name, one in self.estimates.items():
                table = one.table.assign(gamma=one.table["excess"]) if is_excess else one.table
                gamma = linked_gammas(self.book, self.links, table)
                baseline = one.placebo if is_excess else None
                models[name + EXCESS * is_excess] = (gamma, one.intervals, baseline)
        for name, peers in self._peers.items():
            if name + PROXIED in models:
                raise InputError(f"{name}{PROXIED} names a loss model; use another label")
            gamma, intervals, _ = models[name]
            widened = None if intervals is None else peers.widen(intervals)
            models[name + PROXIED] = (peers.lend(gamma), widened, None)
        return models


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
