"""The first stage of a run: the inputs read, the book linked to the spreads, and the events."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import as_list, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.contagion import ContagionEstimator, NetworkEstimator, RegimeNetwork
from bncredit.contagion.internal import Estimators, named_estimators
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio
from bncredit.losses.internal import rated_book, read_links
from bncredit.spreads import Events, Panel, read_spreads
from bncredit.spreads.internal import with_every_issuer
from bncredit.study._book import _alias_table as alias_table
from bncredit.study._book import linked_book, match_portfolio, name_source
from bncredit.study._countries import country_key
from bncredit.study._learn import estimator_options, events_of
from bncredit.study._specification import Specification


@dataclass(frozen=True, eq=False)
class Book:
    """A portfolio under the spreads' names, with what it takes to find an issuer by another.

    `spellings` are by `name_key`. `alias` and an expert's `links` are as the user wrote them.
    """

    portfolio: Portfolio
    spellings: dict[str, str]
    alias: list[list[str]] | None
    links: pd.DataFrame | None

    def issuers(self, names: Iterable[str], panel: Panel) -> list[str]:
        """The issuer that each name means, be it the book's, the vendor's or a country's. A name
        that means none stays as it is."""
        spelt = [self.spellings.get(name_key(name), name) for name in names]
        matched, held = panel.match(spelt), set(map(name_key, self.portfolio.issuers.index))
        spelt = [matched.get(name, name) for name in spelt]
        if (table := self.portfolio.countries) is None or held >= set(map(name_key, spelt)):
            return spelt
        table = table.dropna(subset="sovereign")
        states = dict(zip(table["country"].map(country_key), table["sovereign"], strict=True))
        # A quoted name may be a ticker that spells a country's code.
        known = held | set(map(name_key, matched.values()))
        return [n if name_key(n) in known else states.get(country_key(n), n) for n in spelt]


@dataclass(frozen=True, eq=False)
class Prepared:
    """`every` is `events` with the issuers whose history is too short for the published network.

    `spreads` are as they were read. `links` is the sovereign of each issuer that has spreads
    together with it. No estimator is fitted yet, and `published` is one of them if the published
    network was chosen.
    """

    book: Book
    spreads: Panel | None
    names: Panel
    quotes: pd.DataFrame
    events: Events
    every: Events
    links: pd.Series
    estimators: dict[str, ContagionEstimator]
    published: NetworkEstimator

    def sample(self, estimator: ContagionEstimator) -> tuple[Events, pd.Series]:
        """The events that an estimator learns from, and the links that they hold."""
        events = self.every if isinstance(estimator, RegimeNetwork) else self.events
        quoted = self.links.isin(events.issuers) & self.links.index.isin(events.issuers)
        return events, self.links[quoted]


def prepare(spec: Specification) -> Prepared:
    """Read and join the inputs. Whatever is wrong with them shows here, before any fit."""
    spreads, settings = spec.spreads, spec.drawup_settings
    if not isinstance(spreads, Events | Panel):
        spreads = read_spreads(spreads)
    names = name_source(spreads)
    book = _read_book(spec, names)
    if not isinstance(spreads, Events):
        # Without its sovereign, none of the issuers under it could be given a gamma.
        settings = replace(settings, keep=[*as_list(settings.keep), *book.portfolio.sources])
    events = events_of(spreads, settings)
    options = estimator_options(events, spec.network_settings)
    published = NetworkEstimator(**options, **spec.query_options, seed=spec.seed)
    chosen = _chosen(spec.estimators, published)
    every = with_every_issuer(events)
    portfolio, links = match_portfolio(book.portfolio, every, proxied=spec.unquoted == "peers")
    quotes = _last_quotes(every)
    book = _rated(spec, replace(book, portfolio=portfolio), quotes)
    read = spreads if isinstance(spreads, Panel) else None
    prepared = Prepared(book, read, names, quotes, events, every, links, chosen, published)
    regimes = [name for name, estimator in chosen.items() if isinstance(estimator, RegimeNetwork)]
    _warn_of_regimes(regimes, links.drop(prepared.sample(published)[1].index), spec)
    _explain_no_links(portfolio, links)
    return prepared


def prepare_book(spec: Specification, earlier: Book, names: Panel, quotes: pd.DataFrame) -> Book:
    """The book for estimates already made. It keeps the `earlier` one's aliases and links."""
    book = earlier
    if spec.portfolio is not None:
        alias = earlier.alias and pd.DataFrame(earlier.alias, columns=["issuer", "quoted_as"])
        book = _read_book(replace(spec, alias=alias) if spec.alias is None else spec, names)
        panel = names._with(pd.DataFrame(0.0, [0], quotes.index))
        events = replace(Events.from_drawups(panel.quotes), panel=panel)
        portfolio, _ = match_portfolio(book.portfolio, events, proxied=spec.unquoted == "peers")
        book = replace(book, portfolio=portfolio)
    elif spec.alias is not None:
        raise InputError("`alias` needs a portfolio: the run's own book is already linked")
    book = _rated(spec, book, quotes)
    if spec.links is not None or earlier.links is None:
        return replace(book, links=None if spec.links is None else read_links(spec.links))
    links, held = earlier.links, set(map(name_key, book.portfolio.issuers.index))
    ends = [book.issuers(links[end], names) for end in ("source", "issuer")]
    kept = [name_key(a) in held and name_key(b) in held for a, b in zip(*ends, strict=True)]
    if gone := [f"{a} -> {b}" for a, b, stays in zip(*ends, kept, strict=True) if not stays]:
        warn(DataWarning(f"the book lacks an end of the run's link {list_names(gone)}: left out"))
    return replace(book, links=links[kept].reset_index(drop=True))


def _read_book(spec: Specification, names: Panel) -> Book:
    aliases = None if spec.alias is None else alias_table(spec.alias)[["issuer", "quoted_as"]]
    maturity = [] if spec.transitions is None else ["maturity"]
    portfolio, spellings = linked_book(
        spec.portfolio,
        names,
        aliases,
        spec.sovereign_from,
        uses=[spec.parent_from, spec.seller_from, spec.guarantor_from, *(spec.by or ()), *maturity],
        default_lgd=spec.default_lgd,
        default_pd=spec.default_pd,
        merge_issuers=spec.merge_issuers,
    )
    links = None if spec.links is None else read_links(spec.links)
    return Book(portfolio, spellings, None if aliases is None else aliases.values.tolist(), links)


def migration_options(spec: Specification, quotes: pd.DataFrame) -> dict[str, Any]:
    """Maturities count from the last quote and not from today, so that a replay agrees."""
    day = quotes["quoted_on"].max()
    last = None if spec.transitions is None or pd.isna(day) else f"{day:%Y-%m-%d}"
    return {"transitions": spec.transitions, "curves": spec.curves, "as_of": spec.as_of or last}


def _rated(spec: Specification, book: Book, quotes: pd.DataFrame) -> Book:
    """Under migration the matrix gives the PDs of ratings, which the links then go by."""
    options = migration_options(spec, quotes)
    rated = rated_book(book.portfolio, **options, guarantor_from=spec.guarantor_from)
    return book if rated is None else replace(book, portfolio=rated.portfolio)


def _last_quotes(events: Events) -> pd.DataFrame:
    table = pd.DataFrame({"spread": np.nan, "quoted_on": pd.NaT, "median": np.nan}, events.issuers)
    if events.panel is not None:
        quotes = events.panel.quotes.where(events.panel.quotes > 0)
        table["spread"], table["median"] = quotes.ffill().iloc[-1], quotes.median()
        table["quoted_on"] = quotes.notna()[::-1].idxmax().where(quotes.notna().any())
    return table


def _chosen(estimators: Estimators, published: NetworkEstimator) -> dict[str, ContagionEstimator]:
    """The estimators, under the network's options. One that equals the network is that object."""
    settings = published.get_params()
    # The other names of networks fix an encoding, which only a choice of "own" overrides.
    if settings["lag_encoding"] == "published":
        del settings["lag_encoding"]
    chosen = named_estimators(estimators, settings)
    for name, estimator in chosen.items():
        if type(estimator) is NetworkEstimator and estimator.get_params() == published.get_params():
            chosen[name] = published
    return chosen


def _warn_of_regimes(regimes: list[str], extra: pd.Series, spec: Specification) -> None:
    """`extra` are the links that only a regime network has the quotes for."""
    if len(extra):
        warn(
            DataWarning(
                f"only {list_names(regimes or ['the cascade'])} has a gamma for "
                f"{list_names(extra.index, 200)}. The other estimators lack their quotes, and give "
                "them the portfolio's own gamma or no contagion"
            )
        )
    changed = spec.network_settings._changed()
    limits = [name for name in changed if name in ("required", "forbidden", "max_parents")]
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
    warn(DataWarning(f"no contagion from sovereigns is estimated, because {why}"))
