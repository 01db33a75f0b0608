"""Joining a portfolio to the spreads: its names, its countries, and its links' gammas."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bncredit._core.checks import as_list, list_names, name_key, resolve_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.losses.internal import PortfolioLike, portfolio_of, read_positions, rename_rows
from bncredit.scenarios.internal import name_panel
from bncredit.spreads import Events, Panel, read_spreads
from bncredit.spreads.internal import Spreads
from bncredit.study._countries import by_country, country_key, is_code, plain_words
from bncredit.study._sovereigns import country_column, link_sovereigns
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO, Source

Alias: TypeAlias = Source | Mapping[str, str] | None
_ALIAS_HEADERS = {
    "issuer": ("book", "book name", "obligor", "borrower", "counterparty", "name"),
    "quoted_as": ("alias", "vendor", "vendor name", "vendor label", "cds name", "ticker"),
}
_CANDIDATES = ("candidate", "candidate_2", "candidate_3")
_LEAST_SIMILARITY = 0.6
_SAME_COUNTRY = 0.95
_MOST_LISTED = 20
_LETTERS, _SPACE = 128, ord(" ")
_LEGAL_FORMS = "ab ag as asa bv co corp gmbh group inc kg llc ltd nv oyj plc sa se spa the"


def link_portfolio(
    portfolio: PortfolioLike,
    spreads: Spreads | Events | BayesianNetwork,
    *,
    alias: Alias = None,
    sovereign_from: str | None = None,
    **options: Any,
) -> Portfolio:
    """Give a book the spreads' names and its sovereign links, for any job that takes a portfolio.

    Parameters
    ----------
    portfolio
        A file, a DataFrame or a `Portfolio`.
    spreads
        Or a network, for its names.
    alias
        A table of `issuer` and `quoted_as`, or a dict. Rows with a blank `quoted_as` are skipped.
    sovereign_from
        A column of country names or ISO codes. An issuer whose `sovereign` is blank is linked to
        its country's, which needs a row of its own for its PD. The result's `countries` shows
        which issuer stands for each, and on what evidence. In order, that is: an alias of the
        country; a name that spells the country out, unless its sector or its own country says
        otherwise; a code, in a row that is plainly the state's; or being the country's only quoted
        issuer whose sector is central government. A bare code among the spreads may be a ticker,
        so it counts only where most of their other names are codes too.
    options
        For `read_portfolio`, such as `default_lgd`.

    Examples
    --------
    >>> from bncredit.study import link_portfolio
    >>> book = link_portfolio("data/book.csv", "data/book-spreads.csv", sovereign_from="country")
    >>> book.sources
    ['REPUBLIC OF RURITANIA', 'KINGDOM OF FREEDONIA', 'REPUBLIC OF ELBONIA']
    """
    panel = name_source(spreads)
    book = linked_book(portfolio, panel, alias, sovereign_from, **options)[0]
    return book.rename(panel.match(book.issuers.index))


def name_source(spreads: Spreads | Events | BayesianNetwork) -> Panel:
    """A panel with the names that a book may be matched to, those left out by cleaning too."""
    if isinstance(spreads, BayesianNetwork):
        return name_panel(spreads)
    if isinstance(spreads, Events):
        spreads = spreads.panel or Panel(spreads.drawups)
    panel = spreads if isinstance(spreads, Panel) else read_spreads(spreads)
    return panel._whole or panel._every or panel


def linked_book(
    portfolio: PortfolioLike,
    panel: Panel,
    alias: Alias,
    column: str | None,
    uses: Iterable[str | None] = (),
    **options: Any,
) -> tuple[Portfolio, dict[str, str]]:
    """The portfolio, and by `name_key` what each replaced name and each country now stands for.
    `uses` and `options` are those of `read_portfolio`."""
    if alias is None and column is None:
        book = read_portfolio(portfolio, uses=uses, **options)
        return book, _spellings(book)
    rows, table = read_positions(portfolio, **options), None
    countries = None if column is None else country_column(rows, column)
    if countries is not None and countries.name == "sovereign":
        rows["sovereign"] = None
    names = _aliases(alias, rows, countries, panel)
    rename_rows(rows, names)
    if countries is not None:
        table = link_sovereigns(rows, countries, names, panel)
        linked = table.dropna(subset="sovereign")
        names |= dict(zip(linked["country"].map(name_key), linked["sovereign"], strict=True))
    # What is doubtful in a `Portfolio` was said when it was read.
    with collect_warnings(forward=not isinstance(portfolio, Portfolio)):
        book = portfolio_of(rows, [*as_list(uses), column])
    if countries is None:
        return replace(book, countries=getattr(portfolio, "countries", None)), names | _spellings(
            book
        )
    if countries.name not in PORTFOLIO:
        for frame in (book.issuers, book.positions):  # after the columns that every book has
            frame.insert(frame.shape[1] - 2, countries.name, frame.pop(countries.name))
    # A company whose ticker is DE keeps that name.
    return replace(book, countries=table), names | _spellings(book)


def _spellings(book: Portfolio) -> dict[str, str]:
    rows = book.positions
    pairs = rows.assign(key=rows.get("book_name", rows["issuer"]).map(name_key))[["key", "issuer"]]
    pairs = pairs.drop_duplicates().drop_duplicates("key", keep=False)
    return dict(zip(pairs["key"], pairs["issuer"], strict=True))


def match_portfolio(
    portfolio: PortfolioLike, events: Events, *, proxied: bool = False
) -> tuple[Portfolio, pd.Series]:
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
                f"no usable spreads for {_listed(plain, unused, _MOST_LISTED)}: kept in the "
                "simulation, without a gamma of its own"
                + (", so it borrows one in the proxied models" if proxied else "")
            )
        )
    if len(orphans := links[~usable].index.difference([*absent, *own], sort=False)):
        pairs = (f"{name} (under {links[name]})" for name in orphans)
        warn(
            DataWarning(
                f"no contagion for {list_names(pairs, _MOST_LISTED)}: its sovereign has no spreads"
            )
        )
    if len(own):
        warn(
            DataWarning(
                f"the portfolio's own gamma is used for {list_names(own, 200)}, since the issuer "
                "or its sovereign has no usable spreads"
            )
        )
    return book, links[usable]


def named_defaults(
    defaults: str | Iterable[str] | None,
    book: Portfolio,
    panel: Panel,
    spellings: Mapping[str, str],
) -> list[str]:
    """The issuers of a matched book that are meant, by any name that `linked_book` knows."""
    given = [] if defaults is None else as_list(defaults)
    names = [spellings.get(name_key(name), name) for name in given]
    found = panel.match(names)
    if unheld := [name for name in found if found[name] not in book.issuers.index]:
        raise InputError(
            f"{list_names(unheld)} has spreads but is not in the portfolio, so its default cannot "
            "be simulated. Add a row for it with exposure 0, an lgd and its pd or rating"
        )
    names = [found.get(name, name) for name in names]
    return resolve_names(names, book.issuers.index, "issuer to default")


def linked_gammas(book: Portfolio, links: pd.Series, table: pd.DataFrame) -> pd.Series:
    """Each issuer's gamma under its own sovereign, from a table of source, issuer and gamma.
    The portfolio's own gammas stand in where there are no spreads to estimate one from."""
    own = table[table["source"] == table["issuer"].map(links)].set_index("issuer")["gamma"]
    return pd.Series(dict(_own_gammas(book)) | dict(own), dtype=float)


def _own_gammas(book: Portfolio) -> pd.Series:
    linked = book.issuers[book.issuers["sovereign"].notna()]
    return linked.reindex(columns=["gamma"])["gamma"].dropna()


def unmatched_names(book: Portfolio, panel: Panel) -> pd.DataFrame:
    """The issuers that the spreads lack, with the nearest names that no issuer has taken.

    The likeliest matches come first. Filling in `quoted_as` makes it an alias table.
    """
    found = panel.match(book.issuers.index)
    taken = set(found.values())
    free = [name for name in panel.issuers if name not in taken]
    nearest, places = _NearestNames(free), {name: at for at, name in enumerate(free)}
    states, rows = by_country(name for name in free if not is_code(name)), []
    for name, exposure in book.issuers["exposure"].drop(list(found)).items():
        namesakes = states.get("" if is_code(name) else country_key(name), ())
        scores = nearest.scores(name, len(_CANDIDATES) + len(namesakes))
        scores |= dict.fromkeys(namesakes, _SAME_COUNTRY)
        near = sorted(scores, key=lambda other: (-scores[other], places[other]))
        best = round(scores[near[0]], 2) if near else float("nan")
        row = {"issuer": name, "exposure": exposure, "similarity": best}
        rows.append(row | dict(zip(_CANDIDATES, near, strict=False)))
    columns = ["issuer", "quoted_as", *_CANDIDATES, "similarity", "exposure"]
    table = pd.DataFrame(rows, columns=columns)
    return table.sort_values(["similarity", "exposure"], ascending=False, ignore_index=True)


class _NearestNames:
    """Finds the most similar of some names. The letters that two names share bound their
    similarity, so that few pairs need comparing."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        texts = [plain_words(name, _LEGAL_FORMS) for name in names]
        self.matchers = [difflib.SequenceMatcher(b=text) for text in texts]
        self.counts = np.array([_letter_counts(text) for text in texts]).reshape(-1, _LETTERS)
        self.lengths = self.counts.sum(axis=1)

    def scores(self, name: str, most: int) -> dict[str, float]:
        """The similarity of at least the `most` nearest names, of those that are near at all."""
        words = plain_words(name, _LEGAL_FORMS)
        counts = _letter_counts(words)
        shared = np.minimum(self.counts, counts).sum(axis=1)
        bounds = 2 * shared / np.maximum(self.lengths + len(words), 1)
        # An abridged name has all its letters in the other.
        letters = np.minimum(self.lengths - self.counts[:, _SPACE], len(words) - counts[_SPACE])
        bounds[shared >= letters] = 1.0
        scores: dict[str, float] = {}
        least = _LEAST_SIMILARITY
        for at in np.argsort(-bounds, kind="stable").tolist():
            if bounds[at] < least:
                break
            if (score := _similarity(words, self.matchers[at])) >= least:
                scores[self.names[at]] = score
                least = sorted(scores.values())[-most] if len(scores) >= most else least
        return scores


def _letter_counts(text: str) -> np.ndarray:
    return np.bincount([ord(letter) % _LETTERS for letter in text], minlength=_LETTERS)


def _similarity(words: str, matcher: difflib.SequenceMatcher[str]) -> float:
    """From 0 to 1. A ticker is often a name's initials, or the first letters of it or a word."""
    other: str = matcher.b  # type: ignore[attr-defined]
    short, long = sorted((words.replace(" ", ""), other.replace(" ", "")), key=len)
    initials = {"".join(word[0] for word in text.split()) for text in (words, other)}
    abridged = (len(short) > 2 and long.startswith(short)) or (len(short) > 1 and short in initials)
    matcher.set_seq1(words)
    ratio = matcher.ratio() if matcher.quick_ratio() >= _LEAST_SIMILARITY else 0.0
    if len(short) > 3 and any(
        word.startswith(short) for word in max(words, other, key=len).split()
    ):
        ratio = max(ratio, _LEAST_SIMILARITY)
    return max(ratio, (0.7 + 0.3 * len(short) / len(long)) if abridged else 0.0)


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


def quoted_names(alias: Source) -> dict[str, str]:
    """By `name_key`, the name under which each issuer of the alias table is quoted."""
    table = _alias_table(alias)
    return dict(zip(table["issuer"].map(name_key), table["quoted_as"], strict=True))


def _alias_table(alias: Source | Mapping[str, str]) -> pd.DataFrame:
    if isinstance(alias, Mapping):
        alias = pd.DataFrame(list(alias.items()), columns=["issuer", "quoted_as"])
    columns = ["issuer", "quoted_as"]
    table = read_table(alias, required=columns, aliases=_ALIAS_HEADERS, what="alias table")
    return table.dropna(subset=columns)


def _aliases(
    alias: Alias, rows: pd.DataFrame, countries: pd.Series | None, panel: Panel
) -> dict[str, str]:
    """By `name_key`, the spreads' name for each aliased issuer or country of the book."""
    if alias is None:
        return {}
    table = _alias_table(alias)
    if table.empty:
        warn(DataWarning("no row of the alias table has both issuer and quoted_as filled in"))
    keys, issuers = table["issuer"].map(name_key), set(rows["issuer"].dropna().map(name_key))
    held = keys.isin(issuers | set(() if countries is None else countries.dropna().map(name_key)))
    if not held.all():
        strangers = _listed(pd.Index(table["issuer"][~held]), list(rows["issuer"].dropna()), 5)
        warn(DataWarning(f"not in the portfolio, so its alias is not used: {strangers}"))
    table, keys = table[held], keys[held]
    quoted = table["quoted_as"].map(panel.match(table["quoted_as"]))
    if len(lost := table[quoted.isna()]):
        raise InputError(
            f"the alias of {list_names(lost['issuer'], 5)} names nothing in the spreads: "
            f"{_listed(pd.Index(lost['quoted_as']), panel.issuers, 5)}. Correct quoted_as, or "
            "leave it blank; `bncredit inspect` lists the names"
        )
    if len(twice := table[quoted.groupby(keys).transform("nunique") > 1]):
        pairs = list_names(twice["issuer"] + " as " + twice["quoted_as"])
        raise InputError(f"an issuer must have one alias; got {pairs}")
    names = dict(zip(keys, quoted, strict=True))
    # A name that already matches takes the same spelling, in case an alias points to it too.
    own = panel.match(rows["issuer"].dropna().unique())
    names = {name_key(name): to for name, to in own.items() if to in names.values()} | names
    book = rows["issuer"].dropna()
    book = book[~book.map(name_key).duplicated()]
    for name, group in book.groupby(book.map(name_key).map(names), sort=False):
        if len(group) > 1:
            warn(DataWarning(f"{list_names(group)} are all {name}, so they default together"))
    return names
