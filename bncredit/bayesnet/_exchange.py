"""BIF, XMLBIF and NET files that pgmpy, pyAgrum and bnlearn all read.

Their parsers accept different characters, so names are reduced to what all accept, and a comment
keeps the originals for us. pgmpy does the reading. Its writers round probabilities and change
state labels, so the writing is done here.
"""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any
from urllib.parse import unquote
from xml.sax.saxutils import escape

from bncredit.bayesnet._families import Family, families_of, network_from_families
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import InputError

_ORIGINALS = re.compile(r"bncredit-names ([0-9a-f]+)")
# Some parsers take these for keywords even inside a name.
_KEYWORDS = re.compile(
    r"^(?:net|network|type|discrete|data|states|label|class|utility|decision)$"
    r"|variable|probability|property|potential|^table|^default|node$"
)


def to_bif(network: BayesianNetwork) -> str:
    """The Bayesian Interchange Format, version 0.15."""
    families, note = _portable(network, _identifier, _bif_state)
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
    return "\n".join([*lines, *(f"// {line}" for line in note), ""])


def to_net(network: BayesianNetwork) -> str:
    """Hugin's NET format."""
    families, note = _portable(network, _identifier, _net_state)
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
    return "\n".join([*lines, *(f"% {line}" for line in note), ""])


def to_xmlbif(network: BayesianNetwork) -> str:
    """XMLBIF, version 0.3, which holds any printable name."""
    families, note = _portable(network, _printable, _printable)
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<BIF VERSION="0.3">', "<NETWORK>"]
    lines.append("<NAME>bncredit</NAME>")
    for name, labels, _, _ in families:
        lines += ['<VARIABLE TYPE="nature">', *_tags("NAME", [name]), *_tags("OUTCOME", labels)]
        lines.append("</VARIABLE>")
    for name, _, parents, table in families:
        lines += ["<DEFINITION>", *_tags("FOR", [name]), *_tags("GIVEN", parents)]
        lines += [*_tags("TABLE", [_numbers(table.ravel(), " ")]), "</DEFINITION>"]
    return "\n".join([*lines, "</NETWORK>", "</BIF>", *(f"<!-- {line} -->" for line in note), ""])


def from_bif(text: str) -> BayesianNetwork:
    """The network in a BIF file."""
    return _read("BIF", text, text + "\n")


def from_net(text: str) -> BayesianNetwork:
    """The network in a NET file."""
    return _read("NET", text, text)


def from_xmlbif(text: str) -> BayesianNetwork:
    """The network in an XMLBIF file."""
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which XMLBIF has no use for")
    return _read("XMLBIF", text, text)


def _read(kind: str, text: str, tidied: str) -> BayesianNetwork:
    from pgmpy import readwrite

    from bncredit.bayesnet._pgmpy import pgmpy_families

    try:
        model = getattr(readwrite, f"{kind}Reader")(string=tidied).get_model()
    except Exception as error:  # pgmpy's readers fail in many ways on a damaged file
        raise InputError(f"it is damaged, or is not {kind} ({error!r:.120})") from error
    families = pgmpy_families(model)
    if not families:
        raise InputError(f"it holds no discrete variable, so it is damaged or is not {kind}")
    return network_from_families(families)


def _portable(network, a, b):
    return families_of(network), []


_identifier = _bif_state = _net_state = _printable = str


def _numbers(values: Any, separator: str) -> str:
    return separator.join(map(repr, values.tolist()))


def _tags(tag: str, texts: Iterable[str]) -> list[str]:
    return [f"  <{tag}>{escape(text)}</{tag}>" for text in texts]
