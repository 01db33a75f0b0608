"""From spreads to a network whose file says how it was made."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd

from bncredit._core.checks import check_choice, list_names, name_key, unknown_name
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import BayesianNetwork, Dag, load_network
from bncredit.bayesnet.internal import names_a_network
from bncredit.contagion import NetworkEstimator, RegimeNetwork
from bncredit.contagion.internal import check_events
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events, Panel, find_drawups
from bncredit.spreads.internal import COMMON_DAYS, Spreads, with_every_issuer
from bncredit.tables import read_table

PUBLISHED, REGIME = "bayesian-network", "regime-network"
MIN_DAYS = 30
FEW_DRAWUPS = 10
Arc: TypeAlias = tuple[str, str]
Arcs: TypeAlias = str | PathLike[str] | pd.DataFrame | Dag | BayesianNetwork | Iterable[Arc] | None
KINDS = ("required", "forbidden", "start_arcs")
# What the word "any" becomes. Users cannot write *, which the table reader takes for a blank.
_ANY = "*"


def learn(
    spreads: Spreads | Events,
    *,
    estimator: str = PUBLISHED,
    score: str = "bic",
    search: str = "hill-climb",
    replicates: int = 1000,
    block: int | None = None,
    threshold: float | str = 0.5,
    max_parents: int | None = None,
    required: Arcs = None,
    forbidden: Arcs = None,
    start_arcs: Arcs = None,
    restarts: int = 0,
    perturb: int = 10,
    tabu: int = 10,
    prior_size: float = 1.0,
    significance: float = 0.05,
    cpt: str = "dirichlet",
    lag_encoding: str = "published",
    seed: Seed = 0,
    **drawup_options: Any,
) -> BayesianNetwork:
    """Learn the Bayesian network of issuers' drawups, ready for `stress` and `save`.

    Its `metadata` holds the settings, the dates and the vendor's labels.

    The other arguments are those of `bayesnet.learn_structure` and `bootstrap_structure`.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned. To choose dates or issuers,
        pass `read_spreads(path, start=..., issuers=...)`.
    estimator
        bayesian-network is the published method. It leaves out, with a warning, the days on which
        any issuer has no quote. regime-network adds a hidden market state and learns from every
        quote; of the options below it takes `replicates` and `block`.
    replicates
        Bootstrap replicates; 0 is one search on all days.
    required, forbidden, start_arcs
        A file or DataFrame of `from` and `to`, a list of pairs, or a network or its file. In
        `forbidden`, "any" stands for every issuer.
    cpt
        How the tables are estimated: dirichlet or maximum-likelihood.
    lag_encoding
        published, or own, where state 0.5 does not depend on other issuers.
    drawup_options
        Those of `find_drawups`, such as `window`, `lag` and `market`.
    """
    if isinstance(spreads, Events) and drawup_options:
        raise InputError(f"{list_names(drawup_options)} cannot apply to events already found")
    regime = check_choice("estimator", estimator, (PUBLISHED, REGIME)) == REGIME
    options: dict[str, Any] = {
        "score": score,
        "search": search,
        "replicates": replicates,
        "block": block,
        "threshold": threshold,
        "max_parents": max_parents,
        "required": required,
        "forbidden": forbidden,
        "start_arcs": start_arcs,
        "restarts": restarts,
        "perturb": perturb,
        "tabu": tabu,
        "prior_size": prior_size,
        "significance": significance,
        "cpt": cpt,
        "lag_encoding": lag_encoding,
        "seed": root_seed(seed),
    }
    if regime:
        return _learn_regimes(spreads, options, drawup_options)
    events = spreads if isinstance(spreads, Events) else find_drawups(spreads, **drawup_options)
    network = network_estimator(events, **options)
    # `find_drawups` has named the incomplete days. For events made by hand, the learner does.
    rows = events if events.panel is None else events.take(events.complete)
    return described_network(network.fit(rows))


def _learn_regimes(
    spreads: Spreads | Events, options: dict[str, Any], drawup_options: dict[str, Any]
) -> BayesianNetwork:
    shared = {name: options.pop(name) for name in ("replicates", "block", "seed")}
    if changed := published_only(options):
        raise InputError(
            f"{list_names(changed)} can shape only the published network, not {REGIME}"
        )
    if not isinstance(spreads, Events):
        with collect_warnings(forward=False) as found:
            drawup_options["min_coverage"] = 0
            spreads = find_drawups(spreads, **drawup_options)
        for warning in found:
            if COMMON_DAYS not in str(warning):
                warn(warning)
    events = with_every_issuer(spreads)
    check_events(events)
    _check_drawups(events, events.drawups)
    return described_network(RegimeNetwork(**shared).fit(events))


def published_only(options: dict[str, Any]) -> list[str]:
    """Those of `learn`'s options that the regime network has no use for, and that were changed."""
    defaults = learn.__kwdefaults__ or {}
    unused = [name for name in options if name in defaults.keys() - {"replicates", "block", "seed"}]
    return [
        name
        for name in unused
        if not (
            isinstance(options[name], str | int | float | None) and options[name] == defaults[name]
        )
    ]


def network_estimator(events: Events, **options: Any) -> NetworkEstimator:
    """An unfitted estimator with `learn`'s network options, if there are enough events."""
    _check_sample(events)
    panel = events.panel or Panel(events.drawups)
    for kind in KINDS:
        if arcs := read_arcs(options.pop(kind, None), panel, kind):
            options[kind] = arcs_among(arcs, events.issuers, kind)
    own = {key: options.pop(key) for key in NetworkEstimator().get_params() if key in options}
    return NetworkEstimator(**own, search_options=options)


def described_network(fitted: NetworkEstimator | RegimeNetwork) -> BayesianNetwork:
    """The estimator's network, with all that `stress` and a later reader need in its metadata."""
    events, network = fitted.events_, fitted.network_
    if isinstance(fitted, RegimeNetwork):
        used, encoding, search = events.drawups.dropna(how="all"), "own", {}
    else:
        used, encoding = events.drawups[events.complete], fitted.lag_encoding
        search = dict(fitted.search_options or {})
    panel = events.panel or Panel(events.drawups)
    whole, left_out = panel._whole or panel, {}
    if panel.left_out is not None:
        dropped = panel.left_out[panel.left_out["reason"] == "issuer"]
        left_out = dict.fromkeys(dropped["issuer"], "too few usable days")
    labels = {
        name: list(dict.fromkeys([whole.labels.get(name, name), *whole.aliases.get(name, ())]))
        for name in [*events.issuers, *left_out]
    }
    network.metadata |= {
        "drawups": {**events.settings, "lag_encoding": encoding},
        "search": search,
        "seed": fitted.seed if isinstance(fitted.seed, int) else None,
        "dates": {"start": _day(used.index[0]), "end": _day(used.index[-1])},
        "drawup_counts": {name: int(count) for name, count in used.sum().items()},
        "labels": {name: texts for name, texts in labels.items() if texts != [name]},
        "left_out": left_out,
    }
    return network


def _check_sample(events: Events) -> None:
    check_events(events)
    used = events.drawups[events.complete]
    if len(used) < MIN_DAYS:
        raise InputError(
            f"too few days: a network needs at least {MIN_DAYS} on which every issuer has a quote; "
            f"got {len(used)}. Give a longer history or fewer issuers, or `learn` with "
            f"--estimator {REGIME}, which needs no common days"
        )
    _check_drawups(events, used)


def _check_drawups(events: Events, used: pd.DataFrame) -> None:
    counts = used.sum().astype(int)
    if (counts > 0).sum() < 2:
        raise InputError(
            "at least 2 issuers must have drawups on the days that all share; got "
            f"{list_names(counts.index[counts > 0])}. Use a longer period, or a smaller multiple "
            "or min_size"
        )
    # `find_drawups` has already named those that have none on any day.
    few: pd.Series = counts[(counts < FEW_DRAWUPS) & (events.drawups.sum() > 0)]
    if len(few):
        names = list_names(f"{name} ({count})" for name, count in few.items())
        warn(
            ReliabilityWarning(
                f"fewer than {FEW_DRAWUPS} drawups to learn from, so their arcs and probabilities "
                f"are rough: {names}"
            )
        )


def _day(label: object) -> str:
    return f"{label:%Y-%m-%d}" if isinstance(label, date) else str(label)


def read_arcs(arcs: Arcs, panel: Panel, kind: str) -> list[Arc]:
    """The arcs under the names of the panel as it was read. A forbidden one may end at any."""
    whole, pairs = panel._whole or panel, _pairs(arcs, kind)
    names = whole.match({name: None for pair in pairs for name in pair})
    if kind == "forbidden":
        names = {name: _ANY for pair in pairs for name in pair if name_key(name) == "any"} | names
    for pair in pairs:
        for name in pair:
            if name not in names:
                raise InputError(f"in {kind}: {unknown_name(name, whole.issuers, 'issuer')}")
    return [(names[parent], names[child]) for parent, child in pairs]


def arcs_among(arcs: list[Arc], issuers: list[str], kind: str) -> list[Arc]:
    """The arcs that concern the issuers which remain, with any spelt out."""
    ends = {name: [name] for name in issuers} | {_ANY: issuers}
    gone = list_names(dict.fromkeys(name for arc in arcs for name in arc if name not in ends))
    if any(name not in ends for arc in arcs for name in arc):
        if kind == "required":
            raise InputError(
                f"required arcs must join issuers that are in the sample; {gone} is not. "
                "Use --keep NAME, or drop those arcs"
            )
        if kind == "start_arcs":
            warn(DataWarning(f"starting arcs at {gone} are not used: not in the sample"))
    return [
        (parent, child)
        for first, second in arcs
        for parent in ends.get(first, ())
        for child in ends.get(second, ())
        if parent != child or _ANY not in (first, second)
    ]


def _pairs(arcs: Arcs, kind: str) -> list[Arc]:
    if isinstance(arcs, str | PathLike) and names_a_network(arcs):
        arcs = load_network(arcs)
    if isinstance(arcs, BayesianNetwork):
        arcs = arcs.dag
    if isinstance(arcs, Dag):
        return list(arcs.arcs)
    if isinstance(arcs, str | PathLike | pd.DataFrame):
        table = read_table(
            arcs,
            required=("from", "to"),
            aliases={"from": ("parent", "source"), "to": ("child", "target")},
            what=f"table of {kind.removesuffix('_arcs')} arcs",
        )[["from", "to"]]
        if len(blank := table.index[table.isna().any(axis=1)]):
            hint = "; write any for every issuer" if kind == "forbidden" else ""
            raise InputError(f"in {kind}, row {blank[0]}: an arc must have both from and to{hint}")
        return list(zip(table["from"], table["to"], strict=True))
    pairs = [] if arcs is None else list(arcs)
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{kind} must be a table or (from, to) pairs; got {pair!r}")
    return [(str(parent), str(child)) for parent, child in pairs]
