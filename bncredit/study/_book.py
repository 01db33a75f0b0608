"""Joining a portfolio to the spreads, and its links to estimated gammas."""

import difflib

import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.losses.internal import PortfolioLike
from bncredit.spreads import Events, Panel


def match_portfolio(portfolio: PortfolioLike, events: Events) -> tuple[Portfolio, pd.Series]:
    """The portfolio under the spreads' names, and by issuer each sovereign link that has spreads
    at both ends. A warning names every issuer that is left without an estimated gamma."""
    book, panel = read_portfolio(portfolio), events.panel or Panel(events.drawups)
    book = book.rename(panel.match(book.issuers.index))
    names, quoted = book.issuers.index, events.issuers
    absent = names[~names.isin(quoted)]
    if len(absent) == len(names):
        raise InputError(
            f"no issuer of the portfolio has usable spreads. It has {_listed(absent, quoted, 5)}; "
            f"the spreads have {list_names(quoted, 60)}. Use those names, or the labels that "
            "`bncredit inspect` shows"
        )
    links = book.issuers["sovereign"].dropna()
    usable = links.isin(quoted) & links.index.isin(quoted)
    own = _own_gammas(book).index.intersection(links.index[~usable])
    if len(plain := absent.difference(own, sort=False)):
        unused = [name for name in quoted if name not in names]
        warn(
            DataWarning(
                f"no usable spreads for {_listed(plain, unused, 200)}: kept in the simulation, "
                "without contagion"
            )
        )
    if len(orphans := links[~usable].index.difference([*absent, *own], sort=False)):
        pairs = (f"{name} (under {links[name]})" for name in orphans)
        warn(
            DataWarning(f"no contagion for {list_names(pairs, 200)}: its sovereign has no spreads")
        )
    if len(own):
        warn(
            DataWarning(
                f"the portfolio's own gamma is used for {list_names(own, 200)}, since the issuer "
                "or its sovereign has no usable spreads"
            )
        )
    return book, links[usable]


def linked_gammas(book: Portfolio, links: pd.Series, table: pd.DataFrame) -> pd.Series:
    """Each issuer's gamma under its own sovereign, from a table of source, issuer and gamma.
    The portfolio's own gammas stand in where there are no spreads to estimate one from."""
    own = table[table["source"] == table["issuer"].map(links)].set_index("issuer")["gamma"]
    return pd.Series(dict(_own_gammas(book)) | dict(own), dtype=float)


def _own_gammas(book: Portfolio) -> pd.Series:
    linked = book.issuers[book.issuers["sovereign"].notna()]
    return linked.reindex(columns=["gamma"])["gamma"].dropna()


def _listed(names: pd.Index, candidates: list[str], most: int) -> str:
    """Names, each with the one in the spreads that it may be a misspelling of."""
    by_key = {name_key(name): name for name in candidates}
    texts = list(names)
    for position, name in enumerate(names[:most]):
        key = name_key(name)
        within = [other for other in by_key if len(key) > 3 and key in other]
        if near := difflib.get_close_matches(key, by_key, n=1, cutoff=0.75) or within:
            texts[position] = f"{name} (did you mean {by_key[near[0]]!r}?)"
    return list_names(texts, most)
