"""The first stage of a run: the inputs read, the book linked to the spreads, and the events."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from bncredit._core.checks import as_list, list_names
from bncredit._core.warnings import warn
from bncredit.contagion import ContagionEstimator, NetworkEstimator, RegimeNetwork
from bncredit.contagion.internal import Estimators, named_estimators
from bncredit.errors import DataWarning
from bncredit.losses import Portfolio
from bncredit.spreads import Events, Panel, read_spreads
from bncredit.spreads.internal import with_every_issuer
from bncredit.study._book import linked_book, match_portfolio, name_source, named_defaults
from bncredit.study._learn import estimator_options, events_of
from bncredit.study._specification import Specification


@dataclass(frozen=True, eq=False)
class Book:
    """A portfolio under the spreads' names, and the issuers that are given to default."""

    portfolio: Portfolio
    defaults: list[str]


@dataclass(frozen=True, eq=False)
class Prepared:
    """`every` is `events` with the issuers whose history is too short for the published network.

    `links` is the sovereign of each issuer that has spreads together with it. No estimator is
    fitted yet, and `published` is one of them if the published network was chosen.
    """

    book: Book
    names: Panel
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
    given, spellings = linked_book(spec.portfolio, names, spec.alias, spec.sovereign_from)
    if not isinstance(spreads, Events):
        # Without its sovereign, none of the issuers under it could be given a gamma.
        settings = replace(settings, keep=[*as_list(settings.keep), *given.sources])
    events = events_of(spreads, settings)
    options = estimator_options(events, spec.network_settings)
    published = NetworkEstimator(**options, **spec.query_options, seed=spec.seed)
    chosen = _chosen(spec.estimators, published)
    regimes = [name for name, estimator in chosen.items() if isinstance(estimator, RegimeNetwork)]
    every = with_every_issuer(events) if regimes else events
    portfolio, links = match_portfolio(given, every, proxied=spec.unquoted == "peers")
    book = Book(portfolio, named_defaults(spec.defaults, portfolio, names, spellings))
    prepared = Prepared(book, names, events, every, links, chosen, published)
    _warn_of_regimes(regimes, links.drop(prepared.sample(published)[1].index), spec)
    _explain_no_links(portfolio, links)
    return prepared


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
                f"only {list_names(regimes)} has a gamma for {list_names(extra.index, 200)}. The "
                "other estimators lack their quotes, and give them the portfolio's own gamma or "
                "no contagion"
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
    warn(DataWarning(f"no contagion is estimated, because {why}"))
