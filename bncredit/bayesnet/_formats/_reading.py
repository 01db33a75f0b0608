"""What the formats share: a network as plain families, a scanner of text, and a file's draft."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import warn
from bncredit.bayesnet._data import MOST_NODES, MOST_STATES, MOST_TABLE_CELLS
from bncredit.errors import DataWarning, InputError

HIDDEN = "bncredit_hidden"  # the property that marks a hidden node
# A default row lets a few bytes ask for any number of probabilities.
MOST_CELLS = 100_000_000
MOST_DEPTH = 100  # of tags or brackets
MOST_ITEMS = 1_000_000  # tags, properties or states: whatever is not a probability
MOST_PARENTS = 63  # NumPy's arrays have 64 axes at most
STRING = r'"(?:[^"\\]|\\.)*+"'
_LARGEST = 1e100  # so that no row's sum overflows
# Other tools round what they write. Rows off by more than the first are rescaled with a warning.
_NOTICEABLE, _BEYOND_ROUNDING = 1e-4, 0.011


class TooLarge(InputError):
    """A file is past a limit. Its start alone may show that."""


def check_most(count: int, limit: int, what: str, whose: str = "it") -> None:
    if count > limit:
        raise TooLarge(f"{whose} is past the limit of {limit:,} {what}")


def check_table(name: str, cells: int, parents: int = 0) -> None:
    check_most(cells, MOST_TABLE_CELLS, "probabilities", f"the table of {name}")
    if parents > MOST_PARENTS:
        raise TooLarge(f"{name} has too many parents for one table: the limit is {MOST_PARENTS}")


def check_depth(depth: int) -> None:
    check_most(depth, MOST_DEPTH, "levels of nesting")


def find_items(pattern: re.Pattern[str], text: str) -> list[str]:
    """`findall` for a list of states or nodes."""
    items = [match[0] for match in islice(pattern.finditer(text), MOST_STATES + 2)]
    check_most(len(items) - 1, MOST_STATES, "states or parents in one list")  # 1 for a last bound
    return items


class Family(NamedTuple):
    """One node. Its table has a row for each configuration, the last parent changing fastest."""

    name: str
    states: Sequence[str]
    parents: Sequence[str]
    table: Any


class Contents(NamedTuple):
    """All that a file holds of a network. Only the model file has `edges` and `metadata`."""

    families: Sequence[Family]
    hidden: Sequence[str] = ()
    edges: pd.DataFrame | None = None
    metadata: Mapping[str, Any] | None = None


class Scanner:
    """Reads tokens, or whole stretches of text, passing over comments."""

    def __init__(self, text: str, kind: str, comment: str) -> None:
        self.text, self.kind, self.comment, self.at = text, kind, comment, 0
        self._statements = 0
        word = rf'(?:(?!{comment})[^\s(){{}}\[\];,|=:"])++'
        self._token = re.compile(rf"(?:\s++|{comment})*+({STRING}|{word}|.|)", re.DOTALL)
        self._skipped = re.compile(rf"({STRING})|{comment}", re.DOTALL)

    def count_statement(self) -> None:
        self._statements += 1
        check_most(self._statements, MOST_ITEMS, "statements")

    def peek(self) -> str:
        """The next token, or "" at the end."""
        return self._next()[1]

    def take(self) -> str:
        match = self._next()
        self.at = match.end()
        return match[1]

    def accept(self, *tokens: str) -> str:
        """Take the next token if it is one of these, in whatever case."""
        match = self._next()
        if (token := match[1].lower()) not in tokens:
            return ""
        self.at = match.end()
        return token

    def expect(self, *tokens: str) -> str:
        if token := self.accept(*tokens):
            return token
        raise self.unexpected(" or ".join(map(repr, tokens)))

    def name(self) -> str:
        """A word, or a string without its quotes."""
        if self.peek() in '(){}[];,|=:"':
            raise self.unexpected("a name")
        return unquote(self.take())

    def before(self, stops: str) -> str:
        """The text up to the first of these characters that is outside strings and comments."""
        match = _stretch(stops, self.comment).match(self.text, self.at)
        assert match
        self.at = match.end()
        return self._skipped.sub(lambda part: part[1] or " ", match[0]).strip()

    def until(self, end: str) -> str:
        """The text before a brace or a semicolon, which must be `end` and is taken too."""
        text = self.before("{};")
        self.expect(end)
        return text

    def skip_block(self) -> None:
        """Pass over a block whose opening brace is taken, and the blocks in it."""
        depth = 1
        while depth:
            if self.peek() in ("", '"'):  # the end, or a string that is never closed
                raise self.unexpected("'}'")
            depth += {"{": 1, "}": -1}.get(self.take(), 0)
            check_depth(depth)
            self.count_statement()

    def unexpected(self, wanted: str) -> InputError:
        match = self._next()
        if not match[1]:
            return InputError(f"it is cut short, or is not {self.kind}: it ends before {wanted}")
        line = self.text.count("\n", 0, match.start(1)) + 1
        return InputError(
            f"it is damaged, or is not {self.kind}: line {line} has {match[1][:40]!r} "
            f"in place of {wanted}"
        )

    def _next(self) -> re.Match[str]:
        match = self._token.match(self.text, self.at)
        assert match
        return match


class Draft:
    """Nodes and tables, which a file may give in any order."""

    def __init__(self, *, weights: bool = False) -> None:
        self.weights = weights  # whether the format lets a row have any sum
        self.states: dict[str, list[str]] = {}
        self.hidden: set[str] = set()
        self._tables: dict[str, tuple[Sequence[str], NDArray]] = {}
        self._states = 0

    def declare(self, name: str, states: list[str], hidden: bool = False) -> None:
        if name in self.states:
            raise InputError(f"the node {name} is declared twice")
        if not states:
            raise InputError(f"the node {name} has no states")
        self._states += len(states)
        check_most(len(self.states) + 1, MOST_NODES, "nodes")
        check_most(len(states), MOST_STATES, "states", name)
        check_most(self._states, MOST_ITEMS, "states in all")
        self.states[name] = states
        if hidden:
            self.hidden.add(name)

    def shape(self, name: str, parents: Sequence[str]) -> tuple[int, int]:
        """The rows and columns of a table. Ask only once every node is declared."""
        for member in (name, *parents):
            if member not in self.states:
                raise InputError(f"the table of {name} names {member!r:.60}, which is not a node")
        rows, columns = math.prod(len(self.states[p]) for p in parents), len(self.states[name])
        check_table(name, rows * columns, len(parents))
        return rows, columns

    def check_shapes(self, families: Iterable[tuple[str, Sequence[str]]]) -> None:
        """Refuse tables that are too large, alone or together, before any is made."""
        cells = sum(math.prod(self.shape(name, parents)) for name, parents in families)
        check_most(cells, MOST_CELLS, "probabilities")

    def define(self, name: str, parents: Sequence[str], values: NDArray) -> None:
        """Give a node its table, with its own state changing fastest, then the last parent's."""
        if name in self._tables:
            raise InputError(f"the node {name} has two tables")
        shape = self.shape(name, parents)
        check_size(f"the table of {name}", values.size, math.prod(shape))
        self._tables[name] = parents, values.reshape(shape)

    def families(self) -> list[Family]:
        if not self.states:
            raise InputError("it holds no discrete node, so it is damaged or in another format")
        for name in self.states:
            if name not in self._tables:
                raise InputError(f"it is incomplete or cut short: the node {name} has no table")
        return [Family(name, states, *self._tables[name]) for name, states in self.states.items()]


def numbers(name: str, text: str) -> NDArray[np.float64]:
    """The numbers of a node's table, with spaces or commas between them."""
    words = text.replace(",", " ").split(maxsplit=MOST_TABLE_CELLS)
    check_table(name, len(words))
    values = np.array([_number(word) for word in words])
    if (wrong := ~((values >= 0) & (values < _LARGEST))).any():
        raise InputError(
            f"the table of {name} must hold probabilities; got {words[wrong.argmax()][:40]!r}"
        )
    return values


def check_size(what: str, given: int, wanted: int) -> None:
    if given != wanted:
        raise InputError(f"{what} must have {counted(wanted, 'number')}; got {given:,}")


def not_chance(name: str, kind: str) -> InputError:
    """The refusal of a node that a discrete Bayesian network cannot hold."""
    whole = ", so the file is an influence diagram" if kind in ("decision", "utility") else ""
    article = "an" if kind.startswith(tuple("aeio")) else "a"
    return InputError(
        f"{name} is {article} {kind} node{whole}. Only discrete nodes of chance, each with a "
        "table of probabilities, are read"
    )


def warn_if_misread(families: list[Family], kind: str, tools: str) -> None:
    """Some tools take a table's rows in another order than the format's, and do not notice."""
    if any(len(family.parents) > 1 for family in families):
        warn(
            DataWarning(
                f"the tables are in the order that {kind} specifies, which is misread by {tools}. "
                "To use the network there, write .bif or .net"
            )
        )


def warn_of_order(kind: str, tool: str, sign: str) -> None:
    warn(DataWarning(f"the {kind} file was read in {tool}'s order, not the specified one: {sign}"))


def marks_hidden(text: str) -> bool:
    """Whether a property, as `key = value`, is the one that marks a hidden node."""
    return re.findall(r"\w+", text.lower()) == [HIDDEN, "true"]


def unquote(token: str) -> str:
    if not re.fullmatch(STRING, token, re.DOTALL):
        return token
    return re.sub(r'\\(["\\])', r"\1", token[1:-1])


def spelt(values: NDArray, separator: str = " ") -> str:
    """Numbers in the fewest digits that read back as the same."""
    return separator.join(map(repr, values.ravel().tolist()))


def undo_rounding(families: Sequence[Family], weights: bool = False) -> list[Family]:
    """Rescale the rows that rounding left a little off a sum of 1, or any rows of `weights`."""
    result, rescaled = [], []
    for family in families:
        sums = family.table.sum(axis=1, keepdims=True)
        off = np.abs(sums - 1).max(initial=0)
        if off > 1e-12 and (off <= _BEYOND_ROUNDING or (weights and sums.all())):
            family = family._replace(table=family.table / sums)
            if off > _NOTICEABLE:
                rescaled.append(family.name)
        result.append(family)
    if rescaled:
        warn(DataWarning(f"rows were rescaled to sum to 1 in the tables of {list_names(rescaled)}"))
    return result


def _number(word: str) -> float:
    if "_" not in word:
        with suppress(ValueError):
            return float(word)
    return math.nan


@cache
def _stretch(stops: str, comment: str) -> re.Pattern[str]:
    # An interval may be written [0;1[, whose semicolon ends nothing.
    interval = r"[\[(\]][-+\w.]++;[-+\w.]++[\[)\]]"
    return re.compile(
        rf'(?:[\w\s.,]++|{interval}|{STRING}|{comment}|[^"{re.escape(stops)}])*+', re.DOTALL
    )
