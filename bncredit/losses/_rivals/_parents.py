"""Who is whose parent in the structural model: from a table or from a learned network."""

from os import PathLike

import pandas as pd

from bncredit._checks import list_names, name_key, resolve_names
from bncredit._warn import warn
from bncredit.bayesnet import BayesianNetwork, load_network
from bncredit.bayesnet._files import names_a_network
from bncredit.errors import DataWarning, InputError
from bncredit.losses._rivals._counts import Source
from bncredit.spreads import Panel
from bncredit.tables import read_table
from bncredit.tables._records import PORTFOLIO

_ALIASES = {
    "issuer": ("child", "to", *PORTFOLIO["issuer"]),
    "parent": ("from", "sovereign", "source", *PORTFOLIO["sovereign"]),
}
_PAIR = ["issuer", "parent"]


def read_weights(source: Source) -> pd.DataFrame:
    """Rows of `issuer`, `parent` and `weight`. An issuer's weights sum to at most 1."""
    links = _read_links(source, "weight", required=True)
    bad = links[~links["weight"].between(0, 1)]
    if len(bad):
        found = list_names(f"{weight} in row {row}" for row, weight in bad["weight"].items())
        raise InputError(f"weight must be between 0 and 1; got {found}")
    twice = links.index[links[_PAIR].map(name_key).duplicated()]
    if len(twice):
        raise InputError(f"the weights must list each pair once; see row {list_names(twice)}")
    totals = links["weight"].groupby(links["issuer"].map(name_key)).transform("sum")
    if (over := totals > 1 + 1e-9).any():
        names = list_names(links["issuer"][over].unique())
        raise InputError(f"an issuer's weights must sum to at most 1; not so for {names}")
    return links


def read_parents(parents: Source | BayesianNetwork) -> pd.DataFrame:
    """Rows of `issuer` and `parent`. Learned arcs, and they alone, have a `strength` column."""
    if isinstance(parents, str | PathLike) and names_a_network(parents):
        parents = load_network(parents)
    if not isinstance(parents, BayesianNetwork):
        return _read_links(parents, "strength", required=False)
    edges = parents.edges.rename(columns={"from": "parent", "to": "issuer"})
    return edges.reindex(columns=[*_PAIR, "strength"])


def candidate_parents(links: pd.DataFrame, history: Panel, sources: list[str]) -> pd.DataFrame:
    """The links that form two levels, under the history's names.

    A learned arc's direction is weak evidence, so with `sources` it counts either way.
    """
    learned = "strength" in links
    if learned:
        links = links.sort_values("strength", ascending=False, kind="stable")
    links = _with_history(links[_PAIR], history)
    if sources:
        known = history.match(sources)
        chosen = resolve_names([known.get(s, s) for s in sources], history.issuers, "source")
        if learned:
            links = pd.concat([links, links.set_axis(_PAIR[::-1], axis=1)], ignore_index=True)
        links = links[links["parent"].isin(chosen) & ~links["issuer"].isin(chosen)]
        idle = [name for name in chosen if name not in links["parent"].to_numpy()]
        if idle and len(links):
            warn(DataWarning(f"no link leads from source {list_names(idle)} to a non-source"))
    elif learned:
        links = _strongest_in_two_levels(links)
    if links.empty:
        which = " from a source to another issuer" if sources else ""
        raise InputError(f"parents must have a link{which} with a PD history; got none")
    check_two_levels(links)
    return links.drop_duplicates(ignore_index=True)


def check_two_levels(links: pd.DataFrame) -> None:
    both = links["parent"][links["parent"].isin(links["issuer"])].unique()
    if len(both):
        raise InputError(
            f"in the structural model a parent cannot have parents, as {list_names(both)} would. "
            "Remove the links above or below"
        )


def _read_links(source: Source, number: str, required: bool) -> pd.DataFrame:
    """Rows with a blank parent say nothing, so that a portfolio can serve as the table."""
    table = read_table(
        source,
        required=[*_PAIR, number] if required else _PAIR,
        aliases=_ALIASES,
        numbers=[number],
        what="table of weights" if required else "table of parents",
    )
    table = table[table["parent"].notna()]
    blank = table.index[table["issuer"].isna()]
    if len(blank):
        raise InputError(f"a parent must have an issuer; got a blank in row {list_names(blank)}")
    return table.filter([*_PAIR, number])


def _with_history(links: pd.DataFrame, history: Panel) -> pd.DataFrame:
    names = pd.unique(links.to_numpy().ravel())
    known = history.match(names)
    if absent := [name for name in names if name not in known]:
        warn(DataWarning(f"no PD history for {list_names(absent)}, so their links are left out"))
    return links.map(known.get).dropna()


def _strongest_in_two_levels(links: pd.DataFrame) -> pd.DataFrame:
    children, parents, kept = set(), set(), []
    for child, parent in links.itertuples(index=False):
        kept.append(child not in parents and parent not in children)
        if kept[-1]:
            children.add(child)
            parents.add(parent)
    keep = pd.Series(kept, links.index, dtype=bool)
    if not keep.all():
        arcs = (f"{parent} -> {child}" for child, parent in links[~keep].itertuples(index=False))
        warn(
            DataWarning(
                f"a parent cannot have parents, so arcs were taken strongest first and these left "
                f"out: {list_names(arcs)}. Name the sources to choose the parents yourself"
            )
        )
    return links[keep]
