"""Columns of cells as numbers, once the decimal mark is known."""

import re
from collections.abc import Sequence

import numpy as np

from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._grid import Grid
from bncredit.tables._words import MISSING, NUMBER

UNIT = re.compile(
    r"(?i)[(\[]?(in )?(%|pct|per ?cent|bps?|basis points|fraction|decimal|years?|text|[-–]|"
    r"(eur|usd|gbp|chf|jpy|[€$£¥])( ?(k|m|mn|mio|bn|'?000s?))?)[)\]]?"
)
_NAMES = {".": "point", ",": "comma"}


def header_scale(header: str) -> int:
    """100 if a header says per cent, 10,000 if it says basis points, else 1."""
    if re.search(r"(?i)(?<![a-z])(bps?|basis ?points?)[)\]]?$", header) and len(header) > 3:
        return 10_000
    return 100 if re.search(r"(?i)(%|(?<![a-z])(pct|per ?cent)) ?[)\]]?$|^%", header) else 1


def unit_scale(cell: str) -> int:
    """Like `header_scale`, for a cell in a row of units."""
    return header_scale(f"({cell})") if UNIT.fullmatch(cell) else 1


def read_numbers(
    grid: Grid,
    rows: np.ndarray,
    columns: Sequence[int],
    names: Sequence[str],
    *,
    largest: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers as written (rows x columns), and the divisor that each one's % or bp implies.

    Blanks and missing-value words give NaN. A typical value above `largest` is implausible,
    which can settle whether 123,456 has three decimals.
    """
    words = grid.words
    codes = grid.codes[np.ix_(rows, np.array(columns, int))]
    kinds = words.kind[codes]
    _refuse(grid, rows, codes, names, kinds > NUMBER, "is not a number")
    points = words.needs_point[codes].sum(axis=0)
    commas = words.needs_comma[codes].sum(axis=0)
    values = words.point[codes]
    use_comma = commas > points
    silent = np.flatnonzero(points + commas == 0)
    doubtful = (values[:, silent] != words.comma[codes[:, silent]]) & (kinds[:, silent] == NUMBER)
    if doubtful.any():
        if bool(points.any()) != bool(commas.any()):
            mark = "," if commas.any() else "."
        else:
            row = rows[np.argwhere(doubtful)[0, 0]]
            mark = _settle(grid, rows, row, codes[:, silent][doubtful], largest)
        use_comma[silent] = mark == ","
    values[:, use_comma] = words.comma[codes[:, use_comma]]
    clash = np.isnan(values) & (kinds > MISSING)
    _refuse(grid, rows, codes, names, clash, "has another decimal mark than the rest of its column")
    return values, words.scale[codes]


def _refuse(
    grid: Grid, rows: np.ndarray, codes: np.ndarray, names: Sequence[str], bad: np.ndarray, why: str
) -> None:
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        raise InputError(
            f"{grid.where(rows[row])}: {names[column]} {grid.words[codes[row, column]][:60]!r} "
            f"{why}; correct the cell or leave it blank"
        )


def _settle(grid: Grid, rows: np.ndarray, row: int, doubtful: np.ndarray, largest: float) -> str:
    """The decimal mark of cells such as 1,234 in columns that do not show it."""
    words = grid.words
    if grid.options.decimal:
        return grid.options.decimal
    body = grid.codes[rows]
    points, commas = words.needs_point[body].any(), words.needs_comma[body].any()
    if points != commas:
        return "," if commas else "."
    as_point, as_comma = np.abs(words.point[doubtful]), np.abs(words.comma[doubtful])
    example = words[doubtful[0]]
    written = "," if "," in example else "."
    if np.median(np.maximum(as_point, as_comma)) > largest:
        return written
    if written == "." and grid.separator == ",":
        return "."
    if written == "," and grid.separator == "," and (as_point % 10 == 0).all():
        warn(
            DataWarning(
                f"{grid.name}: {example!r} was read as {as_point[0]:.0f}; "
                "if the comma is a decimal mark, set --decimal comma"
            )
        )
        return "."
    other = "." if written == "," else ","
    small, large = sorted((as_point[0], as_comma[0]))
    raise InputError(
        f"{grid.where(row)}: {example!r} may be {small:g} or {large:.0f}, and no other cell tells. "
        f"Set --decimal {_NAMES[written]} for the first or --decimal {_NAMES[other]} for the second"
    )
