"""BIF, XMLBIF and NET files that pgmpy, pyAgrum and bnlearn all read.

pgmpy's writers round probabilities and write names that the others refuse, so they are not used.
"""

import re
from collections.abc import Iterable
from itertools import product
from typing import Any
from xml.sax.saxutils import escape

from bncredit.bayesnet._families import Family, families_of, network_from_families, undo_rounding
from bncredit.bayesnet._net_reader import net_families
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.bayesnet._portable import (
    bif_name,
    bif_state,
    net_name,
    net_state,
    rename,
    restore,
    xml_name,
)
from bncredit.errors import InputError


def to_bif(network: BayesianNetwork) -> str:
    """The Bayesian Interchange Format, version 0.15."""
    families, notes = rename(families_of(network), bif_name, bif_state)
    states = {family.name: family.states for family in families}
    lines = ["network bncredit {", "}"]
    for name, labels in states.items():
        kind = f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};"
        lines += [f"variable {name} {{", kind, "}"]
    for name, _, parents, table in families:
        given = f" | {', '.join(parents)}" if parents else ""
        lines.append(f"probability ( {name}{given} ) {{")
        for labels, row in zip(product(*(states[p] for p in parents)), table, strict=True):
            start = f"({', '.join(labels)})" if parents else "table"
            lines.append(f"  {start} {_numbers(row, ', ')};")
        lines.append("}")
    return "\n".join([*lines, *(f"// {line}" for line in notes), ""])


def to_net(network: BayesianNetwork) -> str:
    """Hugin's NET format."""
    families, notes = rename(families_of(network), net_name, net_state)
    arity = {family.name: len(family.states) for family in families}
    lines = ["net", "{", "}"]
    for name, labels, _, _ in families:
        quoted = " ".join(f'"{label}"' for label in labels)
        lines += [f"node {name}", "{", f"  states = ( {quoted} );", "}"]
    for name, _, parents, table in families:
        rows = [f"({_numbers(row, ' ')})" for row in table]
        for size in (arity[parent] for parent in reversed(parents)):
            rows = [f"({''.join(rows[i : i + size])})" for i in range(0, len(rows), size)]
        given = f" | {' '.join(parents)}" if parents else ""
        lines += [f"potential ( {name}{given} )", "{", f"  data = {rows[0]};", "}"]
    return "\n".join([*lines, *(f"% {line}" for line in notes), ""])


def to_xmlbif(network: BayesianNetwork) -> str:
    """XMLBIF, version 0.3, which holds any printable name."""
    families, notes = rename(families_of(network), xml_name, xml_name)
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<BIF VERSION="0.3">', "<NETWORK>"]
    lines.append("<NAME>bncredit</NAME>")
    for name, labels, _, _ in families:
        lines += ['<VARIABLE TYPE="nature">', *_tags("NAME", [name]), *_tags("OUTCOME", labels)]
        lines.append("</VARIABLE>")
    for name, _, parents, table in families:
        lines += ["<DEFINITION>", *_tags("FOR", [name]), *_tags("GIVEN", parents)]
        lines += [*_tags("TABLE", [_numbers(table.ravel(), " ")]), "</DEFINITION>"]
    return "\n".join([*lines, "</NETWORK>", "</BIF>", *(f"<!-- {line} -->" for line in notes), ""])


def from_bif(text: str) -> BayesianNetwork:
    """The network in a BIF file."""
    # pgmpy finds the end of a block only at a brace that ends its line.
    tidy = re.sub(r"\}[ \t]*(?=\n|\Z)", "}\n", text)
    return _network(_read_with_pgmpy("BIF", tidy), text)


def from_net(text: str) -> BayesianNetwork:
    """The network in a NET file."""
    return _network(net_families(text), text)


def from_xmlbif(text: str) -> BayesianNetwork:
    """The network in an XMLBIF file."""
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which XMLBIF has no use for")
    # pgmpy fails on a property that is not key = value, and none is of use here.
    tidy = re.sub(r"<PROPERTY>[^<]*</PROPERTY>", "", text)
    return _network(_read_with_pgmpy("XMLBIF", tidy.lstrip()), text)


def _read_with_pgmpy(kind: str, text: str) -> list[Family]:
    from pgmpy import readwrite

    from bncredit.bayesnet._pgmpy import pgmpy_families

    try:
        model = getattr(readwrite, f"{kind}Reader")(string=text).get_model()
    except Exception as error:  # pgmpy's readers fail in many ways on a damaged file
        raise InputError(f"it is damaged, or is not {kind} ({error!r:.120})") from error
    return pgmpy_families(model)


def _network(families: list[Family], text: str) -> BayesianNetwork:
    if not families:
        raise InputError("it holds no discrete variable, so it is damaged or in another format")
    return network_from_families(undo_rounding(restore(families, text)))


def _numbers(values: Any, separator: str) -> str:
    return separator.join(map(repr, values.tolist()))


def _tags(tag: str, texts: Iterable[str]) -> list[str]:
    return [f"  <{tag}>{escape(text)}</{tag}>" for text in texts]
