"""Hugin's NET language.

    net { KEY = VALUE; }
    node NAME { states = ( "STATE" "STATE" ); KEY = VALUE; }
    potential ( NAME | NAME NAME ) { data = ( ( ROW ) ( ROW ) ); KEY = VALUE; }

or the same nodes and potentials inside `class NAME { KEY = VALUE; ... }`. A row holds weights,
such as counts, which need not sum to 1.
"""

import math
import re
from collections.abc import Collection
from itertools import pairwise

from bncredit.bayesnet._data import MOST_NODES
from bncredit.bayesnet._formats._reading import (
    HIDDEN,
    MOST_DEPTH,
    STRING,
    Draft,
    Family,
    Scanner,
    check_depth,
    check_most,
    check_size,
    check_table,
    find_items,
    marks_hidden,
    not_chance,
    numbers,
    spelt,
    unquote,
)
from bncredit.errors import InputError

_ITEMS = re.compile(rf'{STRING}|[^\s(),"]++', re.DOTALL)
_OPENING = re.compile(rf"(?:\s*+\(){{0,{MOST_DEPTH + 1}}}")
_NO_BRACKETS = str.maketrans("()", "  ")
_OTHER_NODES = ("decision", "utility", "function", "continuous", "instance", "temporal")

_Potential = tuple[str, list[str], dict[str, str]]


def lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    arity = {family.name: len(family.states) for family in families}
    lines = ["net", "{", "}"]
    for name, labels, _, _ in families:
        quoted = " ".join(f'"{label}"' for label in labels)
        marks = [f'  {HIDDEN} = "true";'] if name in hidden else []
        lines += [f"node {name}", "{", f"  states = ( {quoted} );", *marks, "}"]
    for name, _, parents, table in families:
        rows = [f"({spelt(row)})" for row in table]
        for size in (arity[parent] for parent in reversed(parents)):
            rows = [f"({''.join(rows[i : i + size])})" for i in range(0, len(rows), size)]
        given = f" | {' '.join(parents)}" if parents else ""
        lines += [f"potential ( {name}{given} )", "{", f"  data = {rows[0]};", "}"]
    return lines


def parse(text: str) -> Draft:
    scan, draft = Scanner(text, "NET", r"%[^\n]*+"), Draft(weights=True)
    potentials: list[_Potential] = []
    if scan.accept("class"):
        scan.name()
        scan.expect("{")
        while not scan.accept("}"):
            _element(scan, draft, potentials, in_class=True)
        if scan.accept("class"):
            raise InputError("it holds several classes. Save them from Hugin as one flat network")
        if scan.peek():
            raise scan.unexpected("the end of the file")
    while scan.peek():
        _element(scan, draft, potentials, in_class=False)
    draft.check_shapes((name, parents) for name, parents, _ in potentials)
    for name, parents, fields in potentials:
        if "data" not in fields:
            why = ", only expressions: save it with its tables" if "model_data" in fields else ""
            raise InputError(f"the potential of {name} has no data{why}")
        columns = draft.shape(name, parents)[1]
        draft.define(name, parents, numbers(name, fields["data"].translate(_NO_BRACKETS)))
        # No sum betrays rows of the wrong length, so their brackets must.
        for row in re.findall(r"\(([^()]*+)\)", fields["data"]):
            if (size := len(row.replace(",", " ").split())) % columns:
                check_size(f"each row of {name}", size, columns)
    return draft


def _element(scan: Scanner, draft: Draft, potentials: list[_Potential], in_class: bool) -> None:
    scan.count_statement()
    scan.accept("discrete")
    if kind := scan.accept(*_OTHER_NODES):
        scan.accept("node")
        raise not_chance(scan.name(), kind)
    keyword = scan.accept("net", "node", "potential")
    if keyword == "net":
        _fields(scan)
    elif keyword == "node":
        name, fields = scan.name(), _fields(scan)
        draft.declare(name, _states(fields), marks_hidden(f"{HIDDEN} {fields.get(HIDDEN)}"))
    elif keyword == "potential":
        scan.expect("(")
        name, parents = scan.name(), []
        if scan.expect("|", ")") == "|":
            while not scan.accept(")"):
                parents.append(scan.name())
                scan.accept(",")
                check_table(name, 0, len(parents))
        check_table(name, math.prod(len(draft.states.get(node, "?")) for node in (name, *parents)))
        potentials.append((name, parents, _fields(scan)))
        check_most(len(potentials), MOST_NODES, "tables")
    elif in_class:
        _field(scan)
    else:
        raise scan.unexpected("'net', 'node' or 'potential'")
    scan.accept(";")


def _fields(scan: Scanner) -> dict[str, str]:
    scan.expect("{")
    fields = {}
    while not scan.accept("}"):
        start = scan.at
        key, value = _field(scan)
        if key in fields and key in ("states", "data"):
            scan.at = start
            raise scan.unexpected("'}', as it was given before")
        fields[key] = value
    return fields


def _field(scan: Scanner) -> tuple[str, str]:
    key = scan.name().lower()
    scan.expect("=")
    scan.count_statement()
    if opening := _OPENING.match(scan.text, scan.at):
        check_depth(opening[0].count("("))
    # The last field of a block may do without its semicolon.
    value = scan.before("{};")
    if scan.peek() != "}":
        scan.expect(";")
    return key, value


def _states(fields: dict[str, str]) -> list[str]:
    """Hugin leaves the labels of numbered, interval and Boolean nodes empty."""
    labels, values = (
        [unquote(item) for item in find_items(_ITEMS, fields.get(key, ""))]
        for key in ("states", "state_values")
    )
    if any(labels):
        return labels
    subtype = fields.get("subtype", "").lower()
    if subtype == "interval":
        values = [f"{low} - {high}" for low, high in pairwise(values)]
    elif subtype == "boolean":
        values = ["false", "true"]
    return values or [str(position) for position in range(len(labels))]
