"""The steps of `run`, in order."""

from typing import Any

import pandas as pd

from bncredit._checks import check_choice, check_count, check_number, list_names
from bncredit._limits import check_limits
from bncredit._seeds import Seed, root_seed
from bncredit._warn import collect_warnings, warn
from bncredit.contagion import ContagionEstimator, NetworkEstimator, RegimeNetwork
from bncredit.contagion._fitting import fitted_copy
from bncredit.contagion._protocol import check_sources, drawup_counts
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FACTOR_KINDS, FactorModel, fit_factor_model
from bncredit.losses import Portfolio, read_portfolio
from bncredit.losses._measures import check_levels
from bncredit.losses._read import PortfolioLike
from bncredit.losses._simulate import check_scenarios
from bncredit.spreads import Events, find_drawups
from bncredit.spreads._drawups import with_every_issuer
from bncredit.spreads._read import Spreads
from bncredit.study._book import match_portfolio
from bncredit.study._estimators import Estimators, named_estimators
from bncredit.study._learn import described_network, network_estimator, published_only
from bncredit.study._run._gammas import contagion_table, estimate, split_table, warn_of_unjoined
from bncredit.study._run._losses import LossModels
from bncredit.study._run._options import Options
from bncredit.study._run._record import input_hashes, plain_values, versions
from bncredit.study._run._result import RunResult
from bncredit.study._run._verdict import held_out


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
    seed: Seed = 0,
    **options: Any,
) -> RunResult:
    """Find who follows each sovereign of a portfolio, and what that does to its tail loss.

    `bncredit.save_report` writes the result as a report and tables.

    Args:
        spreads: Whatever `find_drawups` takes, or the events that it returned. To choose dates or
            issuers, pass `read_spreads(path, start=..., issuers=...)`.
        portfolio: A file, a DataFrame or a `Portfolio`. Its `sovereign` column gives the links.
        estimators: Names, "module:Class", classes or objects, or a dict of them by label. Each
            becomes a loss model, and the first leads the report.
        factors: Region and sector indices by date. Without them, factors come from the spreads.
        factor_model: One of `factors.FACTOR_KINDS`, or a `FactorModel` to use as it is.
        refits: For each gamma's interval, and again for its no-link baseline. 0 skips both.
        confidence: Of the intervals, and of the range that they give VaR and ES.
        excess: Also simulate each estimator's excess over its baseline, as model `NAME-excess`.
        options: Keywords of `find_drawups` (`window`, `market`, ...), `learn` (`score`,
            `replicates`, ...), `NetworkEstimator` (`evidence`, `event`, ...), `fit_factor_model`
            (`frequency`, ...) and `simulate` (`scenarios`, `importance_sampling`, ...).
    """
    root, steps = root_seed(seed), Options.sort(options, run)
    check_limits(options)
    refits = check_count("refits", refits, minimum=0 if refits == 0 else 2)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    steps.losses["levels"] = check_levels(steps.losses["levels"])
    check_scenarios(steps.losses["scenarios"])
    if excess and not refits:
        raise InputError("excess needs the no-link baseline, so refits must not be 0")
    if not (factor_model is None or isinstance(factor_model, FactorModel)):
        check_choice("factor_model", factor_model, FACTOR_KINDS)

    with collect_warnings(forward=True) as found:
        given = read_portfolio(portfolio)
        events = _events(spreads, given, steps.drawups)
        network = network_estimator(events, **steps.network, seed=root)
        chosen = _chosen(estimators, network)
        regimes = [name for name, one in chosen.items() if isinstance(one, RegimeNetwork)]
        every = with_every_issuer(events) if regimes else events
        book, links = match_portfolio(given, every)
        common = links[links.isin(events.issuers) & links.index.isin(events.issuers)]
        _warn_of_regimes(regimes, links.drop(common.index), steps.network)
        samples = {name: (every, links) if name in regimes else (events, common) for name in chosen}
        _explain_no_links(book, links)
        model = _factor_model(events, book, factor_model, factors, steps.factors, root)
        for sample, own in samples.values():
            if len(own):
                check_sources(own.unique(), sample.issuers, drawup_counts(sample))
        network.fit(events)
        for name in regimes:
            chosen[name] = fitted_copy(chosen[name], every)
        estimates = {}
        for name, (sample, own) in samples.items():
            if sources := [source for source in book.sources if source in set(own)]:
                estimates[name] = estimate(chosen[name], sample, sources, refits, confidence, root)
                warn_of_unjoined(name, estimates[name].fitted, own)
        scores, verdict = held_out({n: one.fitted for n, one in estimates.items()}, events, root)
        models = LossModels(book, links, model, estimates, bool(excess), root, steps.losses)
        losses = models.simulate()
        risk, contributions = models.with_ranges(losses.risk), losses.contributions()

    arcs = {kind: steps.network[kind] for kind in ("required", "forbidden", "start_arcs")}
    inputs = {"portfolio": portfolio, "market": steps.drawups.get("market"), "factors": factors}
    settings = {
        "run": {"estimators": list(chosen), "refits": refits, "confidence": confidence}
        | {"excess": bool(excess), "seed": root},
        "drawups": {**events.settings, "keep": steps.drawups.get("keep")},
        "network": steps.network,
        "factors": {"factor_model": model.kind, "factors": model.loadings.columns} | steps.factors,
        "losses": steps.losses,
    } | {f"estimator {n}": _parameters(one) for n, one in chosen.items() if one is not network}
    regime = next((one for one in chosen.values() if isinstance(one, RegimeNetwork)), None)
    return RunResult(
        risk=risk,
        contagion=contagion_table(estimates, links, losses.calibration),
        contributions=contributions,
        losses=losses,
        network=described_network(network),
        events=events,
        factor_model=model,
        estimators={name: one.fitted for name, one in estimates.items()},
        placebos={name: one.placebo for name, one in estimates.items() if one.placebo},
        settings=plain_values({step: values for step, values in settings.items() if values}),
        inputs=input_hashes({"spreads": events, **inputs, **arcs}),
        versions=versions(),
        warnings=tuple(found),
        _network=network,
        regime_network=None if regime is None else described_network(regime),
        split=split_table(estimates),
        held_out=scores,
        verdict=verdict,
        _regime=regime,
    )


def _events(spreads: Spreads | Events, book: Portfolio, options: dict[str, Any]) -> Events:
    if isinstance(spreads, Events):
        if options:
            raise InputError(f"{list_names(options)} cannot apply to events already found")
        return spreads
    keep = options.get("keep", ())
    # Without its sovereign, none of the issuers under it could be given a gamma.
    keep = [*([keep] if isinstance(keep, str) else keep), *book.sources]
    options = options | {"keep": keep}
    return find_drawups(spreads, **options)


def _warn_of_regimes(regimes: list[str], extra: pd.Series, options: dict[str, Any]) -> None:
    """`extra` are the links that only a regime network has the quotes for."""
    if len(extra):
        warn(
            DataWarning(
                f"only {list_names(regimes)} has a gamma for {list_names(extra.index, 200)}. The "
                "other estimators lack their quotes, and give them the portfolio's own gamma or "
                "no contagion"
            )
        )
    arcs = {name: options[name] for name in ("required", "forbidden", "max_parents")}
    if regimes and (limits := published_only(arcs)):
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
        why += "infects each issuer"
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


def _factor_model(
    events: Events,
    book: Portfolio,
    choice: str | FactorModel | None,
    indices: Any,
    options: dict[str, Any],
    root: int,
) -> FactorModel:
    if isinstance(choice, FactorModel):
        if indices is not None or options:
            unused = list_names(options or ["factors"])
            raise InputError(f"{unused} cannot apply to a factor_model that is already fitted")
        return choice
    if events.panel is None:
        raise InputError("these events have no spreads to fit factors to; pass a FactorModel")
    return fit_factor_model(
        events.panel, book.issuers, kind=choice, factors=indices, seed=root, **options
    )


def _parameters(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else {}
