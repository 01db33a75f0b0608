"""Time series of any kind: index returns, exchange rates, PD histories."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bncredit._core import limits
from bncredit._core.checks import check_choice, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._cells import (
    BLANK,
    NO_DAY,
    NUMBER,
    TEXT,
    Grid,
    header_key,
    iso,
    read_numbers,
    unit_scale,
)
from bncredit.tables._dates import DATE_HEADER, Dated, as_index, find_dated
from bncredit.tables._headers import header_scale
from bncredit.tables._load import Source, load, one_sheet
from bncredit.tables._options import Options, Sheets, make_options
from bncredit.tables._workbooks import refuse_errors, warn_of_errors

DUPLICATES = ("error", "first", "last", "mean")
_LEVELS = ("returns?|ret", "mid", "close|closingprice", "(px)?last|price|rate|value|level")


def read_series(
    source: Source,
    *,
    what: str = "series",
    duplicates: str = "error",
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read dated columns of numbers.

    1.5% is 0.015 and a blank is NaN. Columns of text, and dates without any number, are left out.

    Parameters
    ----------
    source
        A file, DataFrame or Series. The layout may be wide, transposed, a date column per series,
        or long (date, name, value).
    what
        What messages call it.
    duplicates
        Which of two different values for a day to take: "first", "last" or "mean".
    sheet, decimal, encoding, date_order
        As for `reading`.

    Returns
    -------
    pandas.DataFrame
        Floats on an ascending index named "date".

    Examples
    --------
    >>> from bncredit.tables import read_series
    >>> read_series("data/market.csv").loc["2015-01-05"].to_dict()
    {'Market index': 90.0}
    """
    check_choice("duplicates", duplicates, DUPLICATES)
    options = make_options(sheet, decimal, encoding, date_order)
    return read_chosen(source, what, list, options, duplicates)


def read_chosen(
    source: Source,
    what: str,
    choose: Callable[[list[str]], list[str]],
    options: Options | None = None,
    duplicates: str = "error",
    fields: Sequence[str] = _LEVELS,
) -> pd.DataFrame:
    """The series whose names `choose` picks. Clashes among the others do not matter.

    `fields` has patterns for the header of a long table's values, best first.
    """

    def read(grid: Grid) -> pd.DataFrame:
        remedy = "delete one of the rows"
        parts = _parts(find_dated(grid, what), fields)
        series = {}
        for name in choose(list(parts)):
            first, *copies = parts[name]
            if not all(np.array_equal(first, copy, equal_nan=True) for copy in copies):
                raise InputError(
                    f"{grid.name} has two columns named {name!r}; rename or delete one"
                )
            series[name] = one_a_day(*first, duplicates, f"{grid.name}: {name}", remedy)
        table = join_series(list(series), list(series.values()), grid.name)
        if len(series) == len(parts):
            return table
        # A day that only the others have is a gap in the chosen series.
        held = [days[np.isfinite(values)] for own in parts.values() for days, values in own]
        return table.reindex(as_index(np.setdiff1d(np.concatenate(held), [NO_DAY])))

    return one_sheet(load(source, what, options or Options()), what, read)


def _parts(dated: Dated, fields: Sequence[str]) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """The days and values of each column that bears a name."""
    grid = dated.grid
    kinds = {column: dated.kind(column) for column in dated.columns}
    columns = [column for column, kind in kinds.items() if kind == NUMBER]
    texts = [column for column, kind in kinds.items() if kind == TEXT]
    if not columns:
        raise InputError(f"{grid.name} has no column of numbers beside its dates")
    names = _names(dated, columns)
    first_days = dated.days[dated.columns[columns[0]]]
    long = bool(texts) and len(np.unique(first_days)) < 0.75 * len(first_days)
    if long and len(columns) > 1 and (best := _value_column(grid, names, fields)) is not None:
        columns, names = [columns[best]], [names[best]]
    warn_of_errors(grid, dated.rows, columns, names)
    values, scales = read_numbers(grid, dated.rows, columns, names)
    units = [grid.cell(dated.head[-1], column) if dated.head else "" for column in columns]
    stated = [max(header_scale(n), unit_scale(u)) for n, u in zip(names, units, strict=True)]
    values /= np.where(scales == 1, stated, scales)
    days = [dated.days[dated.columns[column]] for column in columns]

    if long and len(columns) == 1:
        refuse_errors(grid, dated.rows, {texts[0]: "a name"})
        at, codes = pd.factorize(grid.codes[dated.rows, texts[0]])
        first: dict[str, str] = {}
        spelt = [first.setdefault(name_key(name), name) for name in grid.words.take(codes)]
        keys = np.array(spelt, dtype=object)[at]
        groups = pd.Series(keys).groupby(keys, sort=False).indices
        return {str(key): [(days[0][at], values[at, 0])] for key, at in groups.items()}
    if unused := [column for column, kind in kinds.items() if kind != NUMBER]:
        headers = [grid.cell(dated.head[-1], column) for column in unused] if dated.head else []
        if any(headers):
            listed = list_names(filter(None, headers))
            warn(DataWarning(f"{grid.name}: left out for holding no numbers: {listed}"))
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for n, name in enumerate(names):
        parts.setdefault(name, []).append((days[n], values[:, n]))
    return parts


def _value_column(grid: Grid, names: list[str], fields: Sequence[str]) -> int | None:
    """Which of a long table's columns of numbers holds its values, if one header says so."""
    for field in fields:
        found = [n for n, name in enumerate(names) if re.fullmatch(field, header_key(name))]
        if len(found) == 1:
            others = list_names(name for n, name in enumerate(names) if n != found[0])
            warn(DataWarning(f"{grid.name}: read the column {names[found[0]]}, not {others}"))
            return found[0]
    return None


def _names(dated: Dated, columns: list[int]) -> list[str]:
    """The header row that tells the columns apart best; a row labelled Name or Date wins a tie."""
    grid, first = dated.grid, min(dated.days)
    best, names = (0, False, False), [""] * len(columns)
    for row in dated.head:
        cells = grid.row(row)
        blocks = len(dated.days) > 1
        found = [cells[c] or (cells[dated.columns[c]] if blocks else "") for c in columns]
        stub = header_key(cells[first])
        score = (len(set(found) - {""}), stub == "name", bool(DATE_HEADER.fullmatch(stub)))
        if score >= best and (grid.kinds[row] != BLANK).sum() > (0 if score[0] else 1):
            best, names = score, found
    stem = Path(grid.source).stem
    return [
        name or (stem if len(columns) == 1 else f"column {column + 1}")
        for name, column in zip(names, columns, strict=True)
    ]


def one_a_day(
    days: np.ndarray, values: np.ndarray, duplicates: str, name: str, remedy: str
) -> tuple[np.ndarray, np.ndarray]:
    """Sort a series, without its blanks and repeats. "first" and "last" go by the file's order."""
    held = ~np.isnan(values)
    if (days[held] == NO_DAY).any():
        lost = values[held & (days == NO_DAY)][0]
        raise InputError(f"{name} has the value {lost:g} without a date; add it or delete the cell")
    days, values = days[held], values[held]
    if (np.diff(days) > 0).all():
        return days, values
    order = np.argsort(days, kind="stable")
    days, values = days[order], values[order]
    distinct, starts, counts = np.unique(days, return_index=True, return_counts=True)
    clash = (np.diff(days) == 0) & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)
    if duplicates == "error" and clash.any():
        at = int(clash.argmax())
        raise InputError(
            f"{name} has two different values for {iso(days[at])}, {values[at]:.10g} and "
            f"{values[at + 1]:.10g}; {remedy}"
        )
    if duplicates == "mean":
        return distinct, np.add.reduceat(values, starts) / counts
    return distinct, values[starts + counts - 1 if duplicates == "last" else starts]


def join_series(
    names: Sequence[str], series: Sequence[tuple[np.ndarray, np.ndarray]], where: str
) -> pd.DataFrame:
    """Join sorted series on the days that any of them has."""
    limits.check_size(where, len(names), limits.ISSUERS, "names")
    known = set(names)
    if dotted := [name for name in names if name.endswith(".") and name[:-1] in known]:
        warn(
            DataWarning(
                f"{where}: {list_names(map(repr, dotted))} also occurs without the full stop, and "
                "was read as another name. Use one spelling if they are the same"
            )
        )
    first = min((days[0] for days, _ in series if len(days)), default=0)
    last = max((days[-1] for days, _ in series if len(days)), default=0)
    present = np.zeros(last - first + 1, bool)
    for days, _ in series:
        present[days - first] = True
    size = int(present.sum())
    limits.check_size(where, size, limits.DAYS, "days")
    limits.check_size(where, size * len(names), limits.CELLS, "cells")
    position = np.cumsum(present) - 1
    table = np.full((len(names), size), np.nan)
    for column, (days, values) in zip(table, series, strict=True):
        column[position[days - first]] = values
    index = as_index(np.flatnonzero(present) + first)
    return pd.DataFrame(table.T, index=index, columns=list(names), copy=False)
