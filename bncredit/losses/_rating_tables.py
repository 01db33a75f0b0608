"""Transition matrices and rating curves, read as agencies print them and users keep them."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._portfolio import TableLike, letter_grade, notch
from bncredit.tables.internal import (
    BLANK,
    NUMBER,
    Grid,
    WrongTable,
    header_key,
    header_scale,
    is_term,
    load,
    make_options,
    one_sheet,
    read_numbers,
    read_years,
    refuse_errors,
)

DEFAULT, _WITHDRAWN = "D", "NR"
FLAT = "rate"  # the one column of flat curves
_NOTCHED = [
    grade + sign for grade in ("AA", "A", "BBB", "BB", "B", "CCC") for sign in ("+", "", "-")
]
SCALE = ("AAA", *_NOTCHED, "CC", "C")
_WORDS = {
    DEFAULT: r"[sr]?d|def|default(s|ed)?|pd|sdd|dsd|ddefault|defaultd|ausfall|defaut",
    _WITHDRAWN: r"nr|wr|wd|withdrawn|withdrawals?|(not|un|non)rated|ratingwithdrawn",
}
_TOTAL = re.compile(r"(row)?(totals?|sum|summe|check)")
_MOST_LINES = 2000  # rows and columns that are searched for ratings
# How far a row's sum may be from 1: by rounding alone, and at all.
_ROUNDING, _TOLERANCE = 0.00051, 0.00301
_HIGHEST_RATE, _HIGHEST_MEDIAN_RATE = 1.0, 0.3


def read_transitions(source: TableLike, **options: Any) -> pd.DataFrame:
    """Read a one-year rating transition matrix.

    Rows are today's ratings and columns those at the year's end, on S&P's, Fitch's or Moody's
    scale, in any order. Cells are fractions or per cent, and a blank is 0. Titles, totals, a row
    for default and notches that hold nothing are passed over. Withdrawn ratings (NR, WR) are spread
    over the rest of their row in proportion. A row must sum to one within 0.3%, and what rounding
    leaves over goes to the unchanged rating.

    Parameters
    ----------
    source
        A file or a DataFrame.
    options
        `sheet`, `decimal` and `encoding`, as for `bncredit.tables.reading`.

    Returns
    -------
    pandas.DataFrame
        Probabilities, from the best rating to the worst in S&P's spelling. The last column is `D`.

    Examples
    --------
    >>> from bncredit.losses import read_transitions
    >>> read_transitions("data/transitions.csv").loc["BBB", ["BBB", "BB", "D"]].round(4).tolist()
    [0.9008, 0.0525, 0.002]
    """
    what = "transition matrix"
    return one_sheet(load(source, what, make_options(**options)), what, _transitions)


def read_curves(source: TableLike, **options: Any) -> pd.DataFrame:
    """Read each rating's forward zero curve: annually compounded rates from the year's end on.

    The table has ratings down and tenors (1, 2y, 6m) across, or the reverse, or a row for each
    rating and tenor. One number for each rating is a flat curve. Rates are fractions, unless a
    cell, header or title says per cent or basis points. Bare rates above 1 are per cent, with a
    warning.

    Parameters
    ----------
    source
        A file or a DataFrame.
    options
        `sheet`, `decimal` and `encoding`, as for `bncredit.tables.reading`.

    Returns
    -------
    pandas.DataFrame
        Ratings x tenors in years, NaN where there is no rate. Flat curves have one column, `rate`.

    Examples
    --------
    >>> from bncredit.losses import read_curves
    >>> read_curves("data/curves.csv").loc["BBB", [1, 5]].round(4).tolist()
    [0.036, 0.0434]
    """
    what = "table of curves"
    return one_sheet(load(source, what, make_options(**options)), what, _curves)


def nearest_held(rating: str, held: Collection[str]) -> str | None:
    """A notch if a table holds it, else its letter grade if it holds that."""
    return next((name for name in (rating, letter_grade(rating)) if name in held), None)


@lru_cache(maxsize=1024)
def _state(label: str) -> str:
    """The notch, default or withdrawal that a cell names, or "" for anything else."""
    label = re.sub(r"(?i)^(from|to)[ _]+|\s*[(\[](in )?(%|bps?)[)\]]$", "", label[:40])
    for state, words in _WORDS.items():
        if re.fullmatch(words, header_key(label)):
            return state
    try:
        return notch(label)
    except InputError:
        return ""


def _states(grid: Grid) -> NDArray:
    """`_state` of each cell."""
    codes = grid.codes[:_MOST_LINES, :_MOST_LINES]
    distinct, places = np.unique(codes, return_inverse=True)
    labels = zip(grid.words.take(distinct), grid.words.kind[distinct], strict=True)
    states = np.array([_state(label) if kind > NUMBER else "" for label, kind in labels], "U4")
    return states[places].reshape(codes.shape)


def _ratings_in(lines: NDArray) -> NDArray:
    """How many different ratings each line of states holds."""
    return np.array([len(set(line).intersection(SCALE)) for line in lines.tolist()], int)


def _numbers(
    grid: Grid, rows: NDArray, columns: NDArray, headers: list[str], largest: float
) -> tuple[NDArray, NDArray]:
    names = [f"column {header}" if header else "the rate" for header in headers]
    refuse_errors(grid, rows, dict(zip(columns.tolist(), names, strict=True)))
    return read_numbers(grid, rows, columns.tolist(), names, largest=largest)


def _say_left_out(grid: Grid, labels: list[str]) -> None:
    if labels := [repr(label) for label in labels if not _TOTAL.fullmatch(header_key(label))]:
        listed = list_names(dict.fromkeys(labels), 8)
        warn(DataWarning(f"{grid.name}: left out for not being a rating: {listed}"))


def _transitions(grid: Grid) -> pd.DataFrame:
    states = _states(grid)
    numeric = grid.kinds[: len(states), : states.shape[1]] == NUMBER
    named = (states != "").sum(axis=1)
    if named.max(initial=0) < 2 or not _ratings_in(states[named.argmax() + 1 :].T).any():
        raise WrongTable(
            f"{grid.name} must have ratings such as AAA or Baa1 across a header row and down a "
            "column to be the transition matrix"
        )
    top = int(named.argmax())
    below = np.arange(top + 1, len(states))
    side = int(_ratings_in(states[below].T).argmax())
    across = np.where(np.arange(states.shape[1]) == side, "", states[top])
    if DEFAULT not in across:
        raise WrongTable(f"{grid.name} must have a column D or Default to be the transition matrix")
    columns, rated = np.flatnonzero(across != ""), np.isin(states[below, side], SCALE)
    rows, headers = below[rated], grid.row(top)
    unread = below[(states[below, side] == "") & numeric[below][:, columns].any(axis=1)]
    unused = np.flatnonzero((across == "") & numeric[rows].any(axis=0))
    _say_left_out(
        grid,
        [grid.cell(row, side) or f"row {grid.lines[row]}" for row in unread]
        + [headers[column] or f"column {column + 1}" for column in unused],
    )
    values, scales = _numbers(grid, rows, columns, [headers[c] for c in columns], 100)
    table = pd.DataFrame(np.nan_to_num(values / scales), states[rows, side], across[columns])
    for axis in table.axes:
        if len(twice := axis[axis.duplicated() & axis.isin(SCALE)].unique()):
            raise InputError(
                f"{grid.name} has {list_names(twice)} twice; keep only one matrix, for one year"
            )
    table = table.T.groupby(level=0).sum().T[(table != 0).any(axis=1)]
    if table.empty:
        raise WrongTable(f"{grid.name} has no probabilities, so it is no transition matrix")
    return _stochastic(grid.name, table / (100 if table.sum(axis=1).median() > 10 else 1))


def _stochastic(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Rows that sum to exactly one, over the ratings that are in use and default."""
    if (negative := (table < 0).any(axis=1)).any():
        raise InputError(f"{name}: row {list_names(table.index[negative])} has a negative entry")
    sums = table.sum(axis=1)

    def rows_off_by(gap: float) -> str:
        off = sums[(sums - 1).abs() > gap]
        return ", ".join(f"{total:.2%} for {rating}" for rating, total in off.items())

    if off := rows_off_by(_TOLERANCE):
        remedy = "Correct the row, or add any withdrawn ratings as NR"
        remedy = remedy if table[DEFAULT].any() else "If today's ratings run across, transpose it"
        raise InputError(
            f"{name}: each row of a transition matrix must sum to one (100%); got {off}. {remedy}"
        )
    if off := rows_off_by(_ROUNDING):
        warn(DataWarning(f"{name}: rows sum to {off}; the unchanged rating takes the difference"))
    used = [rating for rating in SCALE if rating in table.index or np.any(table.get(rating, 0))]
    if absent := [rating for rating in table.index if rating not in table]:
        raise InputError(f"{name} has a row but no column for {list_names(absent)}")
    if len(used) < 2:
        raise InputError(f"{name} must have at least two ratings; got only {used[0]}")
    withdrawn = table.get(_WITHDRAWN, 0 * sums)
    table = table.loc[[rating for rating in used if rating in table.index], [*used, DEFAULT]]
    if withdrawn.any():
        warn(
            DataWarning(
                f"{name}: withdrawn ratings, up to {withdrawn.max():.1%} of a row, were spread "
                "over the other outcomes in proportion"
            )
        )
        table = table.div(1 - withdrawn[table.index], axis=0)
    for rating, row in table.iterrows():
        table.loc[rating, rating] += 1 - row.sum()
    if (bad := ~(table > -1e-12).all(axis=1)).any():
        raise InputError(f"{name}: row {list_names(table.index[bad])} cannot be made to sum to one")
    return table.clip(lower=0).rename_axis(index="rating")


def _curves(grid: Grid) -> pd.DataFrame:
    states = _states(grid)
    if _ratings_in(states).max(initial=0) > _ratings_in(states.T).max(initial=0):
        grid, states = grid.transposed(), states.T
    side, rows, columns, headers = _curve_layout(grid, states)
    ratings = pd.Index(states[rows, side], name="rating")
    terms = [c for c, header in enumerate(headers) if c != side and _heads_tenors(header)]
    if terms and len(columns := columns[columns != terms[0]]) == 1:
        tenors = _tenors(grid, [grid.cell(row, terms[0]) for row in rows], headers[terms[0]])
        index = pd.MultiIndex.from_arrays([ratings, tenors])
    elif len(columns) == 1:
        index = pd.MultiIndex.from_product([ratings, [FLAT]])
        if re.search(r"\d", headers[columns[0]]):
            warn(DataWarning(f"{grid.name}: the rates at {headers[columns[0]]!r} serve all tenors"))
    else:
        tenors = _tenors(grid, [headers[column] for column in columns], headers[side])
        index = pd.MultiIndex.from_product([ratings, tenors])
    rates = pd.Series(_rates(grid, rows, columns, headers).ravel(), index).dropna()
    if len(twice := rates.index[rates.index.duplicated()].unique(0)):
        raise InputError(
            f"{grid.name} has two rates at one tenor for {list_names(twice)}; keep one"
        )
    table = rates.unstack().sort_index(axis=1)
    if len(gaps := table.index[(table.isna() & table.bfill(axis=1).notna()).any(axis=1)]):
        warn(DataWarning(f"{grid.name}: missing rates are interpolated for {list_names(gaps)}"))
    return table.loc[[rating for rating in SCALE if rating in table.index]].rename_axis("rating")


def _curve_layout(grid: Grid, states: NDArray) -> tuple[int, NDArray, NDArray, list[str]]:
    """The column of ratings, the rows that have one, the columns of numbers, and all headers."""
    wrong = WrongTable(f"{grid.name} must have rates by rating, such as AAA or Baa1, to be curves")
    if not _ratings_in(states.T).any():
        raise wrong
    kinds = grid.kinds[: len(states), : states.shape[1]]
    side = int(_ratings_in(states.T).argmax())
    rows = np.flatnonzero(np.isin(states[:, side], SCALE))
    numeric = (kinds[rows] == NUMBER).any(axis=0)
    # The header is the first of the fullest rows: titles stand above it, and units below.
    widths = (kinds[: rows[0], numeric] != BLANK).sum(axis=1)
    top = int(widths.argmax()) if widths.any() else -1
    headers = grid.row(top)[: len(numeric)] if top >= 0 else [""] * len(numeric)
    if not numeric.any() or (top >= 0 and np.isin(states[top, numeric], SCALE).any()):
        raise wrong
    others = np.setdiff1d(np.flatnonzero((kinds[:, numeric] == NUMBER).any(axis=1)), rows)
    _say_left_out(grid, [grid.cell(r, side) or f"row {grid.lines[r]}" for r in others if r > top])
    if numeric[side + 1 :].any():  # row numbers, as pandas and R write them
        numeric[:side] &= np.array([header != "" for header in headers[:side]], bool)
    return side, rows, np.flatnonzero(numeric), headers


def _heads_tenors(header: str) -> bool:
    return is_term(header) or header_key(header) in ("t", "year", "years", "months", "horizon")


def _tenors(grid: Grid, labels: list[str], header: str) -> NDArray[np.float64]:
    """Years, from 5, 5Y, "Year 5", "60m (%)" or the X5 that R writes."""
    text = pd.Series(labels, dtype=object).str.replace(r"\s*[(\[].*|^[Xx](?=\d)", "", regex=True)
    text = text.str.replace(r"(?i)^(years?|yr|y|months?|m)[ _]?([\d.,]+)$", r"\2\1", regex=True)
    unit = next((u for u in ("months", "days") if u[:-1] in header.lower()), "years")
    try:
        years = read_years(text, f"tenor ({unit})", None, "")["years"].to_numpy(float)
    except InputError:
        years = np.full(len(labels), np.nan)
    if not ((years >= 0) & (years <= 100)).all():
        raise WrongTable(
            f"{grid.name} must have one rate for each rating, or tenors of up to 100 years such as "
            f"1, 2y or 6m; got {list_names(map(repr, dict.fromkeys(labels)), 12)}"
        )
    return years


def _rates(grid: Grid, rows: NDArray, columns: NDArray, headers: list[str]) -> NDArray[np.float64]:
    """Fractions. A cell's own unit comes first, then its header's, then a title's."""
    values, scales = _numbers(grid, rows, columns, [headers[column] for column in columns], 1000)
    # A title may stand above the table or, if that was turned, beside it.
    titles = [*grid.codes[: rows[0]].ravel(), *grid.codes[rows[0], : columns[0]]]
    words = grid.words.take(np.array([c for c in titles if grid.words.kind[c] > NUMBER], int))
    titled = max((header_scale(f"({word.strip('()')})") for word in words), default=1)
    stated = np.array([header_scale(headers[column]) for column in columns])
    stated, bare = np.where(stated == 1, titled, stated), (scales == 1) & ~np.isnan(values)
    highest = np.abs(values[bare]).max(initial=0)
    if bare.any() and highest <= 1 and (stated == 100).any() and not grid.separator:
        raise InputError(
            f"{grid.name} says per cent, but no rate is above 1, so they may be fractions shown as "
            "per cent. Drop the % from the header if so, or else save as CSV"
        )
    if (stated == 1).all() and (highest > 1 or (highest > 0 and (scales == 100).any())):
        stated = np.full(len(columns), 100)
        warn(DataWarning(f"{grid.name}: rates without a unit were read as per cent"))
    rates = values / np.where(bare, stated, scales)
    if np.nanmedian(rates) > _HIGHEST_MEDIAN_RATE or np.nanmax(np.abs(rates)) >= _HIGHEST_RATE:
        raise InputError(
            f"{grid.name} has rates from {np.nanmin(rates):.1%} to {np.nanmax(rates):.1%}. Write "
            'them with their unit, as 4.5% or 450bp, or put it in a header: "rating (bp)"'
        )
    return rates
