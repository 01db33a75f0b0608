"""`run`, the main job: from spreads and a portfolio to tail losses with contagion."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from bncredit._core.checks import (
    check_choice,
    check_count,
    check_number,
    counted,
    list_names,
)
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.contagion import (
    ContagionEstimator,
    CountryRank,
    GammaIntervals,
    NetworkEstimator,
    PlaceboResult,
    RegimeNetwork,
    TCopula,
    gamma_intervals,
    placebo,
)
from bncredit.contagion.internal import (
    Estimators,
    check_sources,
    drawup_counts,
    fitted_copy,
    gamma_rows,
    named_estimators,
)
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FACTOR_KINDS, FactorModel, fit_factor_model
from bncredit.losses import LossResult, Portfolio, TwoThreshold, simulate
from bncredit.losses.internal import STANDARD, PortfolioLike, check_levels, check_scenarios
from bncredit.settings import (
    DrawupSettings,
    FactorSettings,
    LossSettings,
    NetworkSettings,
    QuerySettings,
)
from bncredit.spreads import Events, Panel, read_spreads
from bncredit.spreads.internal import Spreads, with_every_issuer
from bncredit.study._book import (
    Alias,
    linked_book,
    linked_gammas,
    match_portfolio,
    name_source,
    named_defaults,
    unmatched_names,
)
from bncredit.study._held_out import held_out
from bncredit.study._learn import KINDS, described, estimator_options, events_of
from bncredit.study._proxies import (
    BETAS,
    UNQUOTED,
    Peers,
    Proxies,
    borrowers_of_beta,
    check_beta,
    proxies_of,
    with_beta,
)
from bncredit.study._risk_range import risk_range
from bncredit.study._run_result import PROXIED, RunResult, input_hashes, plain_values, versions

PAIR = ["source", "issuer"]
COLUMNS = [
    *("issuer", "source", "estimator", "gamma", "lower", "upper", "baseline", "p_value", "excess"),
    *("linked", "gamma_used", "adjustment", "path"),
]
EXCESS = "-excess"
# Every scenario given a default counts, so a mean needs few.
_MEAN_SCENARIOS = 10_000


@fields_as_keywords(
    drawup_settings=DrawupSettings,
    network_settings=NetworkSettings,
    query_settings=QuerySettings,
    factor_settings=FactorSettings,
    loss_settings=LossSettings,
)
def run(
    spreads: Spreads | Events,
    portfolio: PortfolioLike,
    *,
    estimators: Estimators = ("regime-network", "bayesian-network", "countryrank"),
    factors: Any = None,
    factor_model: str | FactorModel | None = None,
    refits: int = 199,
    confidence: float = 0.95,
    excess: bool = False,
    defaults: str | Iterable[str] | None = None,
    alias: Alias = None,
    sovereign_from: str | None = None,
    unquoted: str = "none",
    unquoted_beta: str | float = "peers",
    drawup_settings: DrawupSettings = DrawupSettings(),
    network_settings: NetworkSettings = NetworkSettings(),
    query_settings: QuerySettings = QuerySettings(),
    factor_settings: FactorSettings = FactorSettings(),
    loss_settings: LossSettings = LossSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> RunResult:
    """Find who follows each sovereign of a portfolio, and what that does to its tail loss.

    `bncredit.save_report` writes the result as a report and tables.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned. To choose dates or issuers,
        pass `read_spreads(path, start=..., issuers=...)`.
    portfolio
        A file, a DataFrame or a `Portfolio`. Its `sovereign` column gives the links.
    estimators
        Names, "module:Class", classes or objects, or a dict of them by label. Each becomes a loss
        model, and the first leads the report.
    factors
        Region and sector indices by date. Without them, factors come from the spreads.
    factor_model
        One of `factors.FACTOR_KINDS`, or a `FactorModel` to use as it is.
    refits
        For each gamma's interval, and again for its no-link baseline. 0 skips both.
    confidence
        Of the intervals, and of the range that they give VaR and ES.
    excess
        Also simulate each estimator's excess over its baseline, as model `NAME-excess`.
    defaults
        Issuers, by the book's or the spreads' name. The losses are then given that all of them
        default. The add-on and the hedges stay unconditional.
    alias, sovereign_from
        The spreads' names for the book's, and a column of countries, as in `link_portfolio`.
    unquoted
        "peers" also simulates each estimator as model `NAME-proxied`, in which a linked issuer
        without a gamma borrows the mean of its quoted peers'.
    unquoted_beta
        For issuers with neither spreads nor a beta: "peers", "basel" or a number.
    drawup_settings, network_settings, query_settings, factor_settings, loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> result.summary().index.tolist()
    ['standard', 'regime-network', 'bayesian-network', 'countryrank']
    """
    root = root_seed(seed)
    loss_settings = replace(loss_settings, levels=check_levels(loss_settings.levels))
    for settings in (drawup_settings, network_settings, query_settings, loss_settings):
        check_limits(vars(settings))
    refits = check_count("refits", refits, minimum=0 if refits == 0 else 2)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    check_scenarios(loss_settings.scenarios)
    asking = dict(vars(query_settings))
    if asking.pop("max_cells") != QuerySettings.max_cells:
        raise InputError("max_cells is not an option of run; its estimators keep the default")
    if excess and not refits:
        raise InputError("excess needs the no-link baseline, so refits must not be 0")
    if not (factor_model is None or isinstance(factor_model, FactorModel)):
        check_choice("factor_model", factor_model, FACTOR_KINDS)
    check_choice("unquoted", unquoted, UNQUOTED)
    unquoted_beta = check_beta(unquoted_beta)

    with collect_warnings(forward=True) as found:
        if not isinstance(spreads, Events | Panel):
            spreads = read_spreads(spreads)
        names = name_source(spreads)
        given, spellings = linked_book(portfolio, names, alias, sovereign_from)
        events, keep = _events(spreads, given, drawup_settings)
        options = estimator_options(events, network_settings)
        network = NetworkEstimator(**options, **asking, seed=root)
        chosen = _chosen(estimators, network)
        regimes = [name for name, one in chosen.items() if isinstance(one, RegimeNetwork)]
        every = with_every_issuer(events) if regimes else events
        book, links = match_portfolio(given, every, proxied=unquoted == "peers")
        named = named_defaults(defaults, book, names, spellings)
        common = links[links.isin(events.issuers) & links.index.isin(events.issuers)]
        _warn_of_regimes(regimes, links.drop(common.index), network_settings)
        samples = {name: (every, links) if name in regimes else (events, common) for name in chosen}
        _explain_no_links(book, links)
        fitted = _factor_model(events, book, factor_model, factors, factor_settings, root)
        model = with_beta(fitted, book, unquoted_beta)
        for sample, own in samples.values():
            if len(own):
                check_sources(own.unique(), sample.issuers, drawup_counts(sample))
        network.fit(events)
        for name in regimes:
            chosen[name] = fitted_copy(chosen[name], every)
        at_pds = _copulas_at_pds(chosen, book, events)
        estimates = {}
        for name, (sample, own) in samples.items():
            if sources := [source for source in book.sources if source in set(own)]:
                one = at_pds.get(name, chosen[name])
                estimates[name] = estimate(one, sample, sources, refits, confidence, root)
                warn_of_unjoined(name, estimates[name].fitted, own)
        # Held-out days hold drawups and no defaults, so a copula is scored at their size.
        scored = {n: chosen[n] if n in at_pds else one.fitted for n, one in estimates.items()}
        scores, verdict = held_out(scored, events, root)
        models = LossModels(
            book, links, model, estimates, bool(excess), unquoted == "peers", root, loss_settings
        )
        plain = models.simulate()
        losses = models.simulate(named) if named else plain
        risk, contributions = models.with_ranges(losses.risk, named), losses.contributions()
        unconditional = plain.contributions() if named else None
        betas = models.by_beta(fitted, unquoted_beta, plain, contributions.level)
        sovereign_losses = models.sovereign_losses()
        hedges = models.hedges(plain, every.panel)

    arcs = {kind: getattr(network_settings, kind) for kind in KINDS}
    inputs = {"portfolio": portfolio, "market": drawup_settings.market, "factors": factors}
    inputs["alias"] = alias
    joining = {"sovereign_from": sovereign_from, "unquoted": unquoted}
    record = {
        "run": {"estimators": list(chosen), "refits": refits, "confidence": confidence}
        | {"excess": bool(excess), "seed": root},
        "book": joining | {"unquoted_beta": unquoted_beta, "defaults": named or None},
        "drawups": {**events.settings, "keep": keep or None},
        "network": vars(network_settings) | {"replicates": network.replicates} | asking,
        "factors": {"factor_model": model.kind, "factors": model.loadings.columns}
        | factor_settings._changed(),
        "losses": vars(loss_settings),
    } | {f"estimator {n}": _parameters(one) for n, one in chosen.items() if one is not network}
    regime = next((one for one in chosen.values() if isinstance(one, RegimeNetwork)), None)
    return RunResult(
        risk=risk,
        contagion=contagion_table(estimates, links, losses.calibration),
        contributions=contributions,
        losses=losses,
        network=described(
            network.network_, events, root, network.lag_encoding, network.search_options
        ),
        events=events,
        factor_model=model,
        estimators={name: one.fitted for name, one in estimates.items()},
        placebos={name: one.placebo for name, one in estimates.items() if one.placebo},
        settings=plain_values({step: values for step, values in record.items() if values}),
        inputs=input_hashes({"spreads": events, **inputs, **arcs}),
        versions=versions(),
        warnings=tuple(found),
        _network=network,
        regime_network=None if regime is None else described(regime.network_, every, regime.seed),
        split=split_table(estimates),
        held_out=scores,
        verdict=verdict,
        _regime=regime,
        unmatched=unmatched_names(book, names),
        proxies=models.proxies(plain),
        unquoted_betas=betas,
        sovereign_losses=sovereign_losses,
        hedges=hedges,
        _unconditional=unconditional,
    )


def _events(
    spreads: Spreads | Events, book: Portfolio, settings: DrawupSettings
) -> tuple[Events, list[str]]:
    """The events, and the issuers that the user asked to keep."""
    keep = [settings.keep] if isinstance(settings.keep, str) else list(settings.keep)
    if not isinstance(spreads, Events):
        # Without its sovereign, none of the issuers under it could be given a gamma.
        settings = replace(settings, keep=[*keep, *book.sources])
    return events_of(spreads, settings), keep


def _warn_of_regimes(regimes: list[str], extra: pd.Series, settings: NetworkSettings) -> None:
    """`extra` are the links that only a regime network has the quotes for."""
    if len(extra):
        warn(
            DataWarning(
                f"only {list_names(regimes)} has a gamma for {list_names(extra.index, 200)}. The "
                "other estimators lack their quotes, and give them the portfolio's own gamma or "
                "no contagion"
            )
        )
    limits = [
        name for name in settings._changed() if name in ("required", "forbidden", "max_parents")
    ]
    if regimes and limits:
        warn(
            DataWarning(
                f"only the published network obeys {list_names(limits)}; {list_names(regimes)} "
                "finds its own links"
            )
        )


def _explain_no_links(book: Portfolio, links: pd.Series) -> None:
    if len(links):
        return
    why = "no issuer has spreads together with its sovereign"
    if not book.sources:
        why = "the portfolio's sovereign column is blank or missing. Name there whose default "
        why += "infects each issuer, or give a column of countries as `sovereign_from`"
    warn(DataWarning(f"no contagion is estimated, because {why}"))


def _chosen(estimators: Estimators, network: NetworkEstimator) -> dict[str, ContagionEstimator]:
    """The estimators, under the network's options. One that equals the network is that object."""
    settings = network.get_params()
    # The other names of networks fix an encoding, which only a choice of "own" overrides.
    if settings["lag_encoding"] == "published":
        del settings["lag_encoding"]
    chosen = named_estimators(estimators, settings)
    if taken := {"standard", "contagion"} & set(chosen):
        raise InputError(f"{list_names(sorted(taken))} names a loss model; use another label")
    for name, one in chosen.items():
        if type(one) is NetworkEstimator and one.get_params() == network.get_params():
            chosen[name] = network
    return chosen


def _copulas_at_pds(
    chosen: dict[str, ContagionEstimator], book: Portfolio, events: Events
) -> dict[str, ContagionEstimator]:
    """Each t copula without tails of its own, with every issuer's tail as rare as its default."""
    pds = book.issuers["pd"][book.issuers.index.isin(events.issuers)]
    copulas: dict[str, ContagionEstimator] = {
        name: TCopula(**one.get_params() | {"default_probability": pds})
        for name, one in chosen.items()
        if type(one) is TCopula and one.default_probability is None
    }
    if copulas:
        warn(
            ReliabilityWarning(
                f"{list_names(copulas)}: gamma is the chance of a rise as rare as the issuer's PD, "
                "given one as rare as its sovereign's PD. That extrapolates from the spreads to "
                "defaults. Its held-out score is for drawups; bncredit extremes shows how it fits "
                "rarer shocks"
            )
        )
    return copulas


def _factor_model(
    events: Events,
    book: Portfolio,
    choice: str | FactorModel | None,
    indices: Any,
    settings: FactorSettings,
    root: int,
) -> FactorModel:
    if isinstance(choice, FactorModel):
        if indices is not None or settings._changed():
            unused = list_names(settings._changed() or ["factors"])
            raise InputError(f"{unused} cannot apply to a factor_model that is already fitted")
        return choice
    if events.panel is None:
        raise InputError("these events have no spreads to fit factors to; pass a FactorModel")
    return fit_factor_model(
        events.panel,
        book.issuers,
        kind=choice,
        factors=indices,
        factor_settings=settings,
        seed=root,
    )


def _parameters(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else {}


@dataclass(frozen=True)
class Estimate:
    """`table` has a row for each source and every other issuer."""

    fitted: ContagionEstimator
    table: pd.DataFrame
    intervals: GammaIntervals | None
    placebo: PlaceboResult | None


def estimate(
    estimator: ContagionEstimator,
    events: Events,
    sources: list[str],
    refits: int,
    confidence: float,
    root: int,
) -> Estimate:
    fitted, issuers = fitted_copy(estimator, events), events.issuers
    table = pd.MultiIndex.from_product([sources, issuers], names=PAIR).to_frame(index=False)
    table["gamma"] = gamma_rows(fitted, [[source] for source in sources], issuers).ravel()
    if isinstance(fitted, CountryRank):
        table["path"] = [" > ".join(p) for source in sources for p in fitted.paths(source)["path"]]
    table = table[table["source"] != table["issuer"]]
    if not refits:
        return Estimate(fitted, table, None, None)
    chance = placebo(fitted, events, sources, refits=refits, seed=root)
    intervals = gamma_intervals(
        fitted, events, sources, refits=refits, confidence=confidence, seed=root
    )
    table = table.merge(intervals.table[[*PAIR, "lower", "upper"]], on=PAIR)
    table = table.merge(chance.table[[*PAIR, "baseline", "p_value", "excess"]], on=PAIR)
    return Estimate(fitted, table, intervals, chance)


def warn_of_unjoined(name: str, fitted: ContagionEstimator, links: pd.Series) -> None:
    """A network's gamma for an issuer that is independent of its sovereign says nothing of it."""
    if not isinstance(fitted, NetworkEstimator):
        return
    graph = fitted.network_.dag.to_networkx()
    # Two nodes are dependent only if one is the other's ancestor, or they share one.
    above = {node: {node, *nx.ancestors(graph, node)} for node in {*links.index, *links}}
    if apart := [issuer for issuer, source in links.items() if not above[issuer] & above[source]]:
        warn(
            ReliabilityWarning(
                f"{name}: {len(apart)} of {counted(len(links), 'linked issuer')} are independent "
                "of their sovereign in the network, so their gamma is only their usual rate of "
                f"drawups: {list_names(apart, 12)}. A sparse network understates co-movement; set "
                "it beside regime-network"
            )
        )


def split_table(estimates: dict[str, Estimate]) -> pd.DataFrame:
    """Each regime network's gammas, as their baseline, market and direct parts."""
    parts = [
        one.fitted.split(source).reset_index().assign(source=source, estimator=name)
        for name, one in estimates.items()
        if isinstance(one.fitted, RegimeNetwork)
        for source in one.table["source"].unique()
    ]
    columns = [*COLUMNS[:4], "baseline", "market", "direct"]
    return (pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()).reindex(
        columns=columns
    )


def contagion_table(
    estimates: dict[str, Estimate], links: pd.Series, calibration: pd.DataFrame
) -> pd.DataFrame:
    """Every estimate in one table, the portfolio's own links first, with what the losses used."""
    if not estimates:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.concat([one.table.assign(estimator=name) for name, one in estimates.items()])
    table["linked"] = table["source"] == table["issuer"].map(links)
    used = calibration.rename(columns={"model": "estimator"})
    used = used.reindex(columns=["estimator", *PAIR, "gamma_used", "adjustment"])
    table = table.merge(used.astype({"source": object}), "left", ["estimator", *PAIR])
    first = np.argsort(~table["linked"].to_numpy(), kind="stable")
    return table.iloc[first].reset_index(drop=True).reindex(columns=COLUMNS)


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
        # As distances from the value, since importance sampling gives the refits other scenarios.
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
        return table.assign(quoted_on=table["issuer"].map(days))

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
