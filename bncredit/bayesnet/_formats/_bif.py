"""BIF 0.15, and Microsoft's DSC, which is nearly the same language.

    BIF:  network NAME { property TEXT; }
          variable NAME { type discrete [ 2 ] { STATE, STATE }; property TEXT; }
          probability ( NAME | NAME, NAME ) { (STATE, STATE) ROW; default ROW; table ROWS; }
    DSC:  belief network NAME
          node NAME { type : discrete [ 2 ] = { STATE, STATE }; KEY : TEXT; }
          probability ( NAME | NAME, NAME ) { (POSITION, POSITION) : ROW; default : ROW; ROW; }

No word is reserved: where it stands decides whether it is a keyword or a name.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import counted, list_names
from bncredit.bayesnet._data import MOST_NODES, MOST_TABLE_CELLS
from bncredit.bayesnet._formats._reading import (
    HIDDEN,
    STRING,
    Draft,
    Family,
    Scanner,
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

_COMMENT = r"//[^\n]*+|/\*.*?(?:\*/|\Z)"
# Free text, in which // is part of an address and a quote may stand alone.
_PROPERTY = re.compile(r'(?:"[^"\n]*+"|[^;])*+')
_PHRASES = re.compile(rf'(?:{STRING}|[^,"])++', re.DOTALL)
_WORDS = re.compile(rf'{STRING}|[^\s,"]++', re.DOTALL)
# The same, with the comma of an interval such as (100,500] kept inside its item.
_INTERVAL = r'[\[(\]][^\[\]()",]++,[^\[\]()",]++[\[)\]]'
_INTERVAL_PHRASES = re.compile(rf'(?:{_INTERVAL}|{STRING}|[^,"])++', re.DOTALL)
_INTERVAL_WORDS = re.compile(rf'{STRING}|(?:{_INTERVAL}|[^\s,"])++', re.DOTALL)
_OTHER_NODES = ("decision", "utility", "continuous")

# What is between a probability's brackets, and each entry's kind, labels and numbers.
_Block = tuple[str, list[tuple[str, str, str]]]


def bif_lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    states = {family.name: family.states for family in families}
    lines = ["network bncredit {", "}"]
    for name, labels in states.items():
        kind = f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};"
        marks = [f'  property {HIDDEN} = "true";'] if name in hidden else []
        lines += [f"variable {name} {{", kind, *marks, "}"]
    return lines + _probability_lines(families, states, "table", "({})")


def dsc_lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    lines = ['belief network "bncredit"']
    for name, labels, _, _ in families:
        quoted = ", ".join(f'"{label}"' for label in labels)
        kind = f"  type : discrete [ {len(labels)} ] = {{ {quoted} }};"
        marks = [f'  {HIDDEN} : "true";'] if name in hidden else []
        lines += [f"node {name} {{", kind, *marks, "}"]
    positions = {family.name: _positions(family.states) for family in families}
    return lines + _probability_lines(families, positions, "", "({}) :")


def _probability_lines(
    families: list[Family], labels: Mapping[str, Sequence[str]], root: str, entry: str
) -> list[str]:
    lines = []
    for name, _, parents, table in families:
        given = f" | {', '.join(parents)}" if parents else ""
        lines.append(f"probability ( {name}{given} ) {{")
        for key, row in zip(product(*(labels[p] for p in parents)), table, strict=True):
            start = entry.format(", ".join(key)) if parents else root
            lines.append(f"  {start} {spelt(row, ', ')};")
        lines.append("}")
    return lines


def parse_bif(text: str) -> Draft:
    scan, draft, blocks = Scanner(text, "BIF", _COMMENT), Draft(), []
    while scan.peek():
        scan.count_statement()
        if kind := scan.accept(*_OTHER_NODES):
            scan.accept("variable")
            raise not_chance(scan.name(), kind)
        keyword = scan.expect("network", "variable", "probability")
        if keyword == "network":
            scan.until("{")
            while scan.expect("property", "}") != "}":
                _property(scan)
        elif keyword == "variable":
            _variable(scan, draft)
        else:
            blocks.append(_probability(scan, draft))
            check_most(len(blocks), MOST_NODES, "tables")
        scan.accept(";")
    _define(draft, blocks, draft.states)
    return draft


def parse_dsc(text: str) -> Draft:
    scan, draft, blocks = Scanner(text, "DSC", _COMMENT), Draft(), []
    scan.accept("belief")
    scan.expect("network")
    scan.name()
    while scan.peek():
        scan.count_statement()
        if kind := scan.accept(*_OTHER_NODES):
            scan.accept("node")
            raise not_chance(scan.name(), kind)
        if scan.accept("properties") or scan.peek() == "{":
            scan.expect("{")
            scan.skip_block()
        elif scan.expect("node", "probability") == "node":
            _variable(scan, draft)
        else:
            blocks.append(_probability(scan, draft))
            check_most(len(blocks), MOST_NODES, "tables")
        scan.accept(";")
    _define(draft, blocks, {name: _positions(states) for name, states in draft.states.items()})
    return draft


def _variable(scan: Scanner, draft: Draft) -> None:
    if not (name := unquote(scan.until("{"))):
        raise InputError("a node has no name")
    states: list[str] = []
    hidden = False
    while not scan.accept("}"):
        if not states and scan.accept("type"):
            states = _states(scan, name)
        elif scan.kind == "DSC":
            scan.count_statement()
            hidden |= marks_hidden(scan.until(";"))
        else:
            scan.expect("property", "}")
            text = _property(scan)
            hidden |= marks_hidden(text)
            if kind := re.fullmatch(r"\W*(?:type|kind)\W+(decision|utility)\W*", text.lower()):
                raise not_chance(name, kind[1])
    draft.declare(name, states, hidden)


def _states(scan: Scanner, name: str) -> list[str]:
    scan.accept(":", "=", "is")
    if kind := scan.accept(*_OTHER_NODES):
        raise not_chance(name, kind)
    scan.expect("discrete")
    scan.expect("[")
    if not re.fullmatch(r"[0-9]{1,9}", scan.peek()):
        raise scan.unexpected("the number of states")
    count = int(scan.take())
    scan.expect("]")
    scan.accept("=")
    scan.expect("{")
    states = _items(scan.until("}"), count)
    scan.accept(";")
    if len(states) != count:
        raise InputError(
            f"{name} is declared with {counted(count, 'state')}, but lists {list_names(states)}"
        )
    return states


def _property(scan: Scanner) -> str:
    scan.count_statement()
    match = _PROPERTY.match(scan.text, scan.at)
    assert match
    scan.at = match.end()
    scan.expect(";")
    return match[0]


def _probability(scan: Scanner, draft: Draft) -> _Block:
    scan.expect("(")
    family, closed, rest = scan.until("{").rpartition(")")
    if rest or not closed:
        scan.at -= 1
        raise scan.unexpected("')'")
    # Millions of rows take long to read, so refuse them by the nodes that are known so far.
    members = [unquote(phrase.strip()) for phrase in _phrases(family)] or [""]
    cells = math.prod(len(draft.states.get(member, "?")) for member in members)
    check_table(members[0], cells)
    entries: list[tuple[str, str, str]] = []
    while (kind := scan.accept("}", "(", "table", "default", "property", "function")) != "}":
        if kind == "property":
            _property(scan)
        elif kind == "function":
            raise not_chance(family.partition("|")[0].strip(), "noisy-max or other function")
        else:
            # A state may hold brackets, as an interval does, and a number cannot.
            labels, _, row = scan.until(";").rpartition(")")
            entries.append((kind or "row", labels, row.strip().removeprefix(":").removeprefix("=")))
            check_most(len(entries), MOST_TABLE_CELLS, "rows", f"the table of {members[0]}")
    return family, entries


def _define(draft: Draft, blocks: list[_Block], labels: dict[str, list[str]]) -> None:
    positions = {n: {label: i for i, label in enumerate(known)} for n, known in labels.items()}
    # Some files change a name's case where they refer to it. That is safe if only one node fits.
    folded = Counter(name.lower() for name in labels)
    known = {name.lower(): name for name in labels if folded[name.lower()] == 1}
    families = []
    for family, _ in blocks:
        members: list[str] = []
        for phrase in _phrases(family):
            whole = unquote(phrase.strip())
            members += (
                [whole] if whole.lower() in folded else map(unquote, find_items(_WORDS, phrase))
            )
        if not members:
            raise InputError("a probability names no node")
        name, *parents = (known.get(member.lower(), member) for member in members)
        families.append((name, parents))
    draft.check_shapes(families)
    for (name, parents), (_, entries) in zip(families, blocks, strict=True):
        shape = draft.shape(name, parents)
        draft.define(name, parents, _table(name, parents, shape, entries, positions))


def _phrases(family: str) -> list[str]:
    return find_items(_PHRASES, re.sub(rf"({STRING})|\|", lambda match: match[1] or ",", family))


def _table(
    name: str,
    parents: list[str],
    shape: tuple[int, int],
    entries: list[tuple[str, str, str]],
    positions: dict[str, dict[str, int]],
) -> NDArray:
    """A row's own entry comes before `table`, and that before `default`."""
    given: dict[int | str, NDArray] = {}
    for kind, labels, text in entries:
        key: int | str = kind
        if kind != "table" and kind != "default":
            key = _row(name, parents, _items(labels, len(parents)), positions)
        elif labels:
            raise InputError(f"the table of {name} must hold probabilities; got {labels[:40]!r}")
        what = f"the row ({labels}) of {name}" if kind == "(" else f"the {kind} of {name}"
        if key in given:
            raise InputError(f"{what} is given twice")
        given[key] = numbers(name, text)
        check_size(what, len(given[key]), shape[1] * (shape[0] if kind == "table" else 1))
    table, default = given.pop("table", None), given.pop("default", None)
    if table is not None:
        table = table.reshape(shape[::-1]).T  # here the node's own state changes slowest
    elif default is not None:
        table = np.tile(default, (shape[0], 1))
    elif len(given) == shape[0]:
        table = np.empty(shape)
    else:
        first = next(row for row in range(shape[0]) if row not in given)
        missing = next(islice(product(*(positions[p] for p in parents)), first, None), ())
        raise InputError(f"the table of {name} has no row for ({', '.join(missing)})")
    for row, values in given.items():
        table[int(row)] = values
    return table


def _row(
    name: str, parents: list[str], labels: list[str], positions: dict[str, dict[str, int]]
) -> int:
    if len(labels) != len(parents):
        raise InputError(
            f"each row of {name} must name a state of each parent ({list_names(parents)}); "
            f"got {list_names(labels)}"
        )
    row = 0
    for parent, label in zip(parents, labels, strict=True):
        if label not in positions[parent]:
            raise InputError(
                f"in the table of {name}, a state of {parent} must be one of "
                f"{list_names(positions[parent])}; got {label[:40]!r}"
            )
        row = row * len(positions[parent]) + positions[parent][label]
    return row


def _items(text: str, count: int) -> list[str]:
    """Commas are optional. Where they alone give `count` items, an item may hold spaces."""
    for pattern in (_PHRASES, _INTERVAL_PHRASES, _WORDS, _INTERVAL_WORDS):
        items = [item.strip() for item in find_items(pattern, text) if not item.isspace()]
        if len(items) == count:
            break
    return [unquote(item) for item in items]


def _positions(states: Sequence[str]) -> list[str]:
    return [str(position) for position in range(len(states))]
