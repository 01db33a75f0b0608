"""Tables of required, forbidden and starting arcs, in the names of the spreads."""

from collections.abc import Iterable
from os import PathLike
from typing import TypeAlias

import pandas as pd

from bncredit._checks import list_names, name_key, unknown_name
from bncredit._warn import warn
from bncredit.bayesnet import BayesianNetwork, Dag, load_network
from bncredit.bayesnet._files import names_a_network
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import Panel
from bncredit.tables import read_table

Arc: TypeAlias = tuple[str, str]
Arcs: TypeAlias = str | PathLike[str] | pd.DataFrame | Dag | BayesianNetwork | Iterable[Arc] | None

KINDS = ("required", "forbidden", "start_arcs")
# What the word "any" becomes. Users cannot write *, which the table reader takes for a blank.
_ANY = "*"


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
