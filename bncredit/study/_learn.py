"""From spreads to a network whose file says how it was made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd

from bncredit._core.checks import check_choice, list_names, name_key, unknown_name
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import BayesianNetwork, Dag, learn_network, load_network
from bncredit.bayesnet.internal import names_a_network, replicates_for
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.settings import DrawupSettings, NetworkSettings
from bncredit.spreads import Events, Panel, find_drawups
from bncredit.spreads.internal import CommonDaysWarning, Spreads, with_every_issuer
from bncredit.tables import read_table

PUBLISHED, REGIME = "bayesian-network", "regime-network"
MIN_DAYS = 30
FEW_DRAWUPS = 10
Arc: TypeAlias = tuple[str, str]
Arcs: TypeAlias = str | PathLike[str] | pd.DataFrame | Dag | BayesianNetwork | Iterable[Arc] | None
_LEARNER = ("score", "search", "replicates", "block", "threshold", "cpt")
KINDS = ("required", "forbidden", "start_arcs")
# What the word "any" becomes. Users cannot write *, which the table reader takes for a blank.
_ANY = "*"


@fields_as_keywords(network_settings=NetworkSettings, drawup_settings=DrawupSettings)
def learn(
    spreads: Spreads | Events,
    *,
    estimator: str = PUBLISHED,
    network_settings: NetworkSettings = NetworkSettings(),
    drawup_settings: DrawupSettings = DrawupSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> BayesianNetwork:
    """Learn the Bayesian network of issuers' drawups, ready for `stress` and `save`.

    Its `metadata` holds the settings, the dates and the vendor's labels.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned. To choose dates or issuers,
        pass `read_spreads(path, start=..., issuers=...)`.
    estimator
        bayesian-network is the published method. It leaves out, with a warning, the days on which
        any issuer has no quote, unless `missing` is em. regime-network adds a hidden market state
        and learns from every quote.
    network_settings, drawup_settings
        From `bncredit.settings`. Each field can also be given as a keyword.
    seed
        For the bootstrap.

    Examples
    --------
    >>> import bncredit
    >>> network = bncredit.learn("data/spreads.csv", estimator="regime-network", replicates=0)
    >>> len(network.nodes), network.hidden
    (19, ('market_state',))
    """
    root = root_seed(seed)
    if check_choice("estimator", estimator, (PUBLISHED, REGIME)) == REGIME:
        return _learn_regimes(spreads, network_settings, drawup_settings, root)
    settings = network_settings
    if check_choice("missing", settings.missing, ("drop", "em")) == "em":
        events = _every_quote(spreads, drawup_settings)
        rows = events.take(events.drawups.notna().any(axis=1).to_numpy())
    else:
        events = events_of(spreads, drawup_settings)
        # `find_drawups` has named the incomplete days. For events made by hand, the learner does.
        rows = events if events.panel is None else events.take(events.complete)
    search = search_options(events, settings)
    options = {name: getattr(settings, name) for name in (*_LEARNER, "missing")}
    network = learn_network(rows.states(settings.lag_encoding), **options, **search, seed=root)
    return described(network, events, root, settings.lag_encoding, search)


def _learn_regimes(
    spreads: Spreads | Events, settings: NetworkSettings, drawups: DrawupSettings, root: int
) -> BayesianNetwork:
    from bncredit.contagion import RegimeNetwork  # loads scikit-learn

    if changed := [name for name in settings._changed() if name not in ("replicates", "block")]:
        raise InputError(
            f"{list_names(changed)} can shape only the published network, not {REGIME}"
        )
    events = _every_quote(spreads, drawups)
    _check_drawups(events, events.drawups)
    replicates = replicates_for(settings.search, settings.replicates)
    estimator = RegimeNetwork(replicates=replicates, block=settings.block, seed=root)
    return described(estimator.fit(events).network_, events, root)


def _every_quote(spreads: Spreads | Events, drawups: DrawupSettings) -> Events:
    """The events for a learner that needs no common days, with no issuer left out for them."""
    with collect_warnings(forward=False) as raised:
        every = drawups if isinstance(spreads, Events) else replace(drawups, min_coverage=0)
        events = with_every_issuer(events_of(spreads, every))
    for warning in raised:
        if not isinstance(warning, CommonDaysWarning):
            warn(warning)
    return events


def events_of(spreads: Spreads | Events, settings: DrawupSettings) -> Events:
    """The drawups of spreads. Events pass through."""
    if not isinstance(spreads, Events):
        return find_drawups(spreads, drawup_settings=settings)
    if changed := settings._changed():
        raise InputError(f"{list_names(changed)} cannot apply to events already found")
    return spreads


def search_options(events: Events, settings: NetworkSettings) -> dict[str, Any]:
    """The keywords for one search, with arcs in the spreads' names, if there are enough events."""
    _check_sample(events, settings.missing)
    panel = events.panel or Panel(events.drawups)
    others = (*_LEARNER, *KINDS, "lag_encoding", "missing")
    options = {name: value for name, value in vars(settings).items() if name not in others}
    for kind in KINDS:
        if arcs := read_arcs(getattr(settings, kind), panel, kind):
            options[kind] = arcs_among(arcs, events.issuers, kind)
    return options


def estimator_options(events: Events, settings: NetworkSettings) -> dict[str, Any]:
    """The same settings as a `NetworkEstimator` takes them."""
    if settings.missing != "drop":
        raise InputError(
            "only `learn` takes missing; this job compares its answers on the days that all "
            f"issuers share. Got {settings.missing!r}"
        )
    options = {name: getattr(settings, name) for name in (*_LEARNER, "lag_encoding")}
    options["replicates"] = replicates_for(settings.search, settings.replicates)
    return options | {"search_options": search_options(events, settings)}


def described(
    network: BayesianNetwork,
    events: Events,
    seed: object,
    encoding: str = "own",
    search: Mapping[str, Any] | None = None,
) -> BayesianNetwork:
    """The network, with all that `stress` and a later reader need in its metadata."""
    every = network.hidden or "missing" in network.metadata.get("learning", ())
    used = events.drawups.dropna(how="all" if every else "any")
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
        "search": dict(search or {}),
        "seed": seed if isinstance(seed, int) else None,
        "dates": {"start": _day(used.index[0]), "end": _day(used.index[-1])},
        "drawup_counts": {name: int(count) for name, count in used.sum().items()},
        "labels": {name: texts for name, texts in labels.items() if texts != [name]},
        "left_out": left_out,
    }
    return network


def _check_sample(events: Events, missing: str) -> None:
    used = events.drawups.dropna(how="all") if missing == "em" else events.drawups[events.complete]
    if missing == "em" and len(used) < MIN_DAYS:
        raise InputError(f"too few days: a network needs at least {MIN_DAYS}; got {len(used)}")
    if len(used) < MIN_DAYS:
        raise InputError(
            f"too few days: a network needs at least {MIN_DAYS} on which every issuer has a quote; "
            f"got {len(used)}. Give a longer history or fewer issuers, or `learn` with "
            f'`estimator="{REGIME}"` or `missing="em"`, which need no common days'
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
                "Use `keep`, or drop those arcs"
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
