"""`run`, the main job: from spreads and a portfolio to tail losses with contagion."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from bncredit._core.checks import as_list, check_choice, check_count, check_number, list_names
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.contagion import ContagionEstimator, NetworkEstimator, RegimeNetwork, TCopula
from bncredit.contagion.internal import (
    Estimators,
    check_sources,
    drawup_counts,
    fitted_copy,
    held_out,
    named_estimators,
)
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FACTOR_KINDS, FactorModel, fit_factor_model
from bncredit.losses import Portfolio
from bncredit.losses.internal import PortfolioLike, check_levels, check_scenarios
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
    match_portfolio,
    name_source,
    named_defaults,
    unmatched_names,
)
from bncredit.study._learn import KINDS, described, estimator_options, events_of
from bncredit.study._proxies import UNQUOTED, check_beta, with_beta
from bncredit.study._run_gammas import contagion_table, estimate, split_table, warn_of_unjoined
from bncredit.study._run_losses import LossModels
from bncredit.study._run_result import RunResult, input_hashes, plain_values, versions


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
    keep = as_list(settings.keep)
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
