"""The format of the UAI inference competitions, in which nodes and states are numbers.

    BAYES  NODES  STATES ...  TABLES  (SIZE PARENT ... NODE) ...  (SIZE PROBABILITY ...) ...

In a table the last of its scope changes fastest. pyAgrum and pgmpy each have another order.
"""

import re
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from bncredit.bayesnet._data import MOST_NODES, MOST_STATES
from bncredit.bayesnet._formats._reading import (
    HIDDEN,
    Draft,
    Family,
    check_most,
    check_size,
    check_table,
    numbers,
    spelt,
    warn_if_misread,
    warn_of_order,
)
from bncredit.errors import InputError


def lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    warn_if_misread(families, "UAI", "pyAgrum and pgmpy")
    arities = " ".join(str(len(family.states)) for family in families)
    lines = ["BAYES", str(len(families)), arities, str(len(families))]
    lines += [" ".join([str(len(f.parents) + 1), *f.parents, f.name]) for f in families]
    for family in families:
        lines += ["", str(family.table.size), *(f"  {spelt(row)}" for row in family.table)]
    return [*lines, *(f"# {HIDDEN} {name}" for name in hidden)]


def parse(text: str) -> Draft:
    words = (match[1] for match in re.finditer(r"#[^\n]*+|([^\s#]++)", text) if match[1])
    kind = next(words, "").upper()
    if kind == "MARKOV":
        raise InputError("it is a Markov network, which has no arcs. Only BAYES files are read")
    if kind != "BAYES":
        raise InputError(f"it is damaged, or is not UAI: it starts with {kind[:40]!r}, not BAYES")
    count = _whole(words, "the number of nodes", 1, 10**18)
    check_most(count, MOST_NODES, "nodes")
    arities = [_whole(words, "a number of states", 1, MOST_STATES) for _ in range(count)]
    scopes: list[list[int]] = []
    for _ in range(_whole(words, "the number of tables", count, count)):
        size = _whole(words, "the size of a scope", 1, count)
        check_table(f"table {len(scopes) + 1}", 0, size - 1)
        scopes.append([_whole(words, "a node", 0, count - 1) for _ in range(size)])
    if sum(arities) > len(text):
        raise InputError("it is cut short: it has more states than probabilities")
    draft, hidden = Draft(), set(re.findall(rf"#\s*{HIDDEN}\s+(\d+)", text))
    for node, arity in enumerate(arities):
        draft.declare(str(node), [str(state) for state in range(arity)], str(node) in hidden)
    draft.check_shapes((str(scope[-1]), [*map(str, scope[:-1])]) for scope in scopes)
    tables = []
    for scope in scopes:
        *parents, name = map(str, scope)
        rows, columns = draft.shape(name, parents)
        size = _whole(words, f"the size of the table of {name}", rows * columns, rows * columns)
        values = numbers(name, " ".join(islice(words, size)))
        check_size(f"the table of {name}", len(values), size)
        tables.append(values.reshape(rows, columns))
    if extra := next(words, ""):
        raise InputError(f"it is damaged: {extra[:40]!r} follows the last table")
    for scope, table in zip(*_as_specified(text, scopes, tables), strict=True):
        draft.define(str(scope[-1]), [str(parent) for parent in scope[:-1]], table)
    return draft


def _as_specified(
    text: str, scopes: list[list[int]], tables: list[NDArray]
) -> tuple[list[list[int]], list[NDArray]]:
    """Undo the orders of pgmpy and pyAgrum, in both of which the first parent changes fastest."""
    turned = [table.reshape(table.shape[::-1]).T for table in tables]
    # pyAgrum puts three spaces and a comment, the node's name, after each scope.
    named = len(re.findall(r"(?m)^[0-9]++(?: [0-9]++)++   # ", text)) == len(scopes)
    if not _sum_to_one(tables) and _sum_to_one(turned):
        tool, sign, tables = "pgmpy", "only so do its rows sum to 1", turned
    elif named and any(len(scope) > 2 for scope in scopes):
        tool, sign = "pyAgrum", "it has that tool's comments"
    else:
        return scopes, tables
    warn_of_order("UAI", tool, sign)
    return [[*scope[-2::-1], scope[-1]] for scope in scopes], tables


def _sum_to_one(tables: list[NDArray]) -> bool:
    return all(np.allclose(table.sum(axis=1), 1, rtol=0, atol=1e-3) for table in tables)


def _whole(words: Iterator[str], what: str, least: int, most: int) -> int:
    if not (word := next(words, "")):
        raise InputError(f"it is cut short: it ends before {what}")
    if not re.fullmatch(r"[0-9]{1,18}", word) or not least <= int(word) <= most:
        wanted = f"{least:,}" if least == most else f"from {least:,} to {most:,}"
        raise InputError(f"it is damaged: {what} must be {wanted}; got {word[:40]!r}")
    return int(word)
