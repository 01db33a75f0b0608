"""The links of a run's cascade: which there are, which way they point, and their gammas."""

from __future__ import annotations

from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.contagion.internal import excess_over
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio
from bncredit.losses.internal import is_government, named_issuers
from bncredit.spreads import Panel
from bncredit.study._countries import country_key, is_code, is_country
from bncredit.study._run_gammas import PAIR, Estimates, pair_index
from bncredit.study._run_inputs import Book

# Where an issuer's PD cannot pay for all its links, the lower number has first claim.
PRIORITY = {"expert": -1, "parent": -1, "book": 0, "sovereign": 0, "borrowed": 0, "learned": 1}
GIVEN = ("expert", "parent", "book")
_COLUMNS = [*PAIR, "gamma", "kind"]
# An excess cannot be negative, so noise within this many deviations would only ever add capital.
_DEVIATIONS = 3


def given_links(book: Book, names: Panel, parent_from: str | None) -> pd.DataFrame:
    """The user's links: an expert's, then parents', then those with a gamma in the book."""
    issuers, tables = book.portfolio.issuers, []
    if book.links is not None:
        spelt = {name_key(name): name for name in issuers.index}
        ends = {end: book.issuers(book.links[end], names) for end in PAIR}
        expert = pd.DataFrame({end: [spelt.get(name_key(n)) for n in ends[end]] for end in PAIR})
        if len(unknown := book.links[expert.isna().any(axis=1).to_numpy()]):
            strangers = {n: None for end in PAIR for n in ends[end] if name_key(n) not in spelt}
            raise InputError(
                f"`links` has {arrows(unknown)}, but the portfolio has no {list_names(strangers)}. "
                "Correct the name, or add a row with exposure 0, an lgd and its pd or rating"
            )
        if len(twice := expert[expert.duplicated()]):
            raise InputError(f"`links` must give each link once; got {arrows(twice)} again")
        tables.append(expert.assign(gamma=book.links["gamma"].to_numpy(float), kind="expert"))
    if parent_from is not None:
        parents = named_issuers(book.portfolio, parent_from, "parent_from")
        owned = book.portfolio.positions["issuer"].to_numpy(object)[parents >= 0]
        table = pd.DataFrame({"source": issuers.index[parents[parents >= 0]], "issuer": owned})
        # A column of ultimate parents names a group's head as its own.
        table = table[table["source"] != table["issuer"]]
        if table.empty:
            warn(DataWarning(f"`parent_from` links nobody: column {parent_from!r} names no parent"))
        tables.append(table.assign(gamma=1.0, kind="parent"))
    typed = issuers.reindex(columns=["sovereign", "gamma"]).dropna().reset_index()
    tables.append(typed.rename(columns={"sovereign": "source"}).assign(kind="book"))
    links = _stacked(tables).drop_duplicates(PAIR, ignore_index=True)
    _check_acyclic(_stacked([links, sovereign_links(book.portfolio, links)]))
    return links


def cascade_links(book: Portfolio, given: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
    """`source`, `issuer`, `gamma` and `kind`, with the `baseline` of an estimated gamma.

    An estimated gamma is the regime network's excess over chance, (g - b) / (1 - b), where g is
    P(issuer follows | source jumps) and b is the same on histories shifted out of step. It is 0 if
    g - b is within three standard deviations of the gammas of those histories.
    """
    sovereign = sovereign_links(book, given).drop(columns="gamma")
    sovereign = sovereign.merge(excess_gammas(estimates), on=PAIR)
    # Links without an estimate count too, since they may borrow one.
    fixed = _stacked([given, sovereign_links(book, given)])
    learned = _directed(book, fixed, estimates).merge(excess_gammas(estimates), on=PAIR)
    return _stacked([given, sovereign, learned.assign(kind="learned")])


def excess_gammas(estimates: Estimates) -> pd.DataFrame:
    """By pair: the excess `gamma`, its `baseline`, and its interval `lower` to `upper`."""
    pairs = estimates.pairs
    baseline = pairs["baseline"].to_numpy(float)
    ends = ("gamma", "lower", "upper")
    excess = {name: excess_over(pairs[name].to_numpy(float), baseline) for name in ends}
    within = (pairs["gamma"] - pairs["baseline"] < _DEVIATIONS * pairs["scatter"]).to_numpy(bool)
    excess["gamma"][within] = 0
    excess["lower"] = np.minimum(excess["lower"], excess["gamma"])
    return pairs[[*PAIR, "baseline"]].assign(**excess).astype(dict.fromkeys(PAIR, object))


def absent_links(book: Portfolio, estimates: Estimates) -> pd.DataFrame:
    """Learned links from a `source` that the book lacks to an `issuer` that it holds."""
    names, table = book.issuers.index, excess_gammas(estimates)
    table = table[estimates.pairs["learned"].to_numpy(bool)]
    table = table[~table["source"].isin(names) & table["issuer"].isin(names)]
    table = table.sort_values(["gamma", *PAIR], ascending=[False, True, True], ignore_index=True)
    if len(table):
        listed = (f"{a} with {b} ({gamma:.2f})" for a, b, gamma in table[[*PAIR, "gamma"]].values)
        warn(
            DataWarning(
                f"the cascade leaves out {counted(len(table), 'learned link')} to names that the "
                f"book lacks: {list_names(listed, 8)}. To bring one in, add a row for the first "
                "name with exposure 0, an lgd and its pd or rating"
            )
        )
    return table[[*PAIR, "gamma"]]


def sovereigns_of(book: Portfolio) -> list[str]:
    """The book's states, whether or not anybody follows them."""
    issuers = book.issuers
    states = is_government(issuers) | (
        issuers.index.isin(book.sources) & issuers["sovereign"].isna()
    )
    if book.countries is not None:
        states |= issuers.index.isin(book.countries["sovereign"])
    unlabelled = issuers.index[~states & issuers[["sector", "sovereign"]].isna().all(axis=1)]
    countries = [name for name in unlabelled if not is_code(name) and is_country(country_key(name))]
    return issuers.index[states | issuers.index.isin(countries)].tolist()


def arrows(links: pd.DataFrame, most: int = 20) -> str:
    return list_names((f"{a} -> {b}" for a, b in links[PAIR].values), most)


def sovereign_links(book: Portfolio, given: pd.DataFrame) -> pd.DataFrame:
    """Each issuer under its sovereign, unless the user has linked the two."""
    table = book.issuers["sovereign"].dropna().rename("source").reset_index()
    table = table.reindex(columns=_COLUMNS).assign(kind="sovereign")
    return table[~pair_index(table).isin([*pair_index(given), *pair_index(given).swaplevel()])]


def _directed(book: Portfolio, fixed: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
    """The learned links among the book's issuers that are not among the `fixed` links.

    Each points from a sovereign to a firm, else from the lower PD to the higher, else from the
    tighter spread to the wider, else by name. One that would close a cycle with the user's own
    links points the other way.
    """
    pds, states = book.issuers["pd"], set(sovereigns_of(book))
    spreads = estimates.quotes["median"].fillna(0)
    pairs = estimates.pairs[estimates.pairs["learned"].to_numpy(bool)]
    pairs = pairs[pairs["source"].isin(pds.index) & pairs["issuer"].isin(pds.index)]
    rank = {n: (n not in states, pds[n], spreads[n], name_key(n)) for n in pairs["source"]}
    arcs = [(a, b) for a, b in pairs[PAIR].values if rank[a] < rank[b]]
    sources: dict[str, set[str]] = defaultdict(set)
    for source, issuer in pair_index(fixed):
        sources[issuer].add(source)
    directed = []
    for source, issuer in sorted(arcs, key=lambda arc: (rank[arc[0]], rank[arc[1]])):
        if source not in sources[issuer] and issuer not in sources[source]:
            if issuer in _ancestors(source, sources):
                source, issuer = issuer, source
            directed.append((source, issuer))
            sources[issuer].add(source)
    return pd.DataFrame(directed, columns=PAIR, dtype=object)


def _ancestors(name: str, sources: dict[str, set[str]]) -> set[str]:
    ancestors, layer = set[str](), {name}
    while layer := set().union(*(sources[member] for member in layer)) - ancestors:
        ancestors |= layer
    return ancestors


def _check_acyclic(links: pd.DataFrame) -> None:
    kinds, sorter = (
        dict(zip(pair_index(links), links["kind"], strict=True)),
        TopologicalSorter[str](),
    )
    for source, issuer in kinds:
        sorter.add(issuer, source)
    try:
        sorter.prepare()
    except CycleError as error:
        steps = list_names(f"{a} -> {b} ({kinds[a, b]})" for a, b in pairwise(error.args[1]))
        raise InputError(f"links must not form a cycle; got {steps}. Drop or turn one") from None


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)] or [pd.DataFrame()]
    columns = [*_COLUMNS, "baseline", "lower", "upper"]
    table = pd.concat(filled, ignore_index=True).reindex(columns=columns)
    return table.astype(dict.fromkeys([*PAIR, "kind"], object))
