"""Columns of maturities, whose cells may mix numbers, periods such as 6m, dates and words."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit.errors import InputError
from bncredit.tables._cells import DATE, MISSING, NUMBER, Grid, iso, read_numbers
from bncredit.tables._dates import read_days
from bncredit.tables._headers import DAYS_IN_YEAR, IN_A_YEAR, PERIOD_OF, read_header
from bncredit.tables._options import Options, options_for
from bncredit.tables._workbooks import read_frame

_TERM = re.compile(
    r"matur|expir|tenor|laufzeit|fallig|echeance|vencimiento|scadenza|\b(ttm|wal|mat)\b"
    r"|^((remaining|residual|original|loan|contract) )?(term|life)( remaining| left)?$"
    r"|\b(end|termination|redemption|due) (date|dt)$|^end$|^time (left|remaining)$|^remaining$"
)
_PERIOD = re.compile(r"(-?\d*[.,]?\d+) ?-?([^\W\d_]+)\.? ?")
_ENDLESS = ("perp", "perpetual", "undated", "open", "open-ended", "evergreen")
_LEAST_SERIAL = 10_000


def is_term(header: str) -> bool:
    """Whether a header speaks of when something ends."""
    return bool(_TERM.search(read_header(header).name))


def settle_terms(grid: Grid, rows: np.ndarray, column: int, text: np.ndarray) -> None:
    """Rewrite the numbers and dates among `text` so that each has one reading, while the file's
    options and other columns can still tell. What stays open is refused by `read_years`."""
    kinds = grid.kinds[rows, column]
    with suppress(InputError):
        values = read_numbers(grid, rows[kinds == NUMBER], [column], [""], context=rows)[0][:, 0]
        written = (f"{value:.15g}" for value in values)
        text[kinds == NUMBER] = [re.sub(r"\.\d{3}$", r"\g<0>0", number) for number in written]
    if (kinds == DATE).any():
        with suppress(InputError):
            text[kinds == DATE] = [iso(day) for day in _days(grid, rows[kinds == DATE], column)]


def read_years(
    cells: pd.Series, header: str, today: pd.Timestamp | None, rule: str
) -> pd.DataFrame:
    """For each cell its `years` from `today`, NaN if blank and infinite if perpetual, and how it
    was `written`: "number" (in the header's unit, or else years), "period", "date" or "".

    The index of `cells` is their row numbers, for messages. Any other cell is an error that
    states the `rule`, as is a date without `today`.
    """
    heading = read_header(header)
    frame = pd.DataFrame({"term": cells.to_numpy(object)})
    grid = read_frame(frame, f"column {header!r}", options_for(None, Options()))
    grid, rows = replace(grid, lines=np.array([0, *cells.index])), np.arange(1, len(cells) + 1)
    kinds, years = grid.kinds[rows, 0], np.full(len(cells), np.nan)
    numbers, dated = kinds == NUMBER, kinds == DATE
    years[numbers] = read_numbers(grid, rows[numbers], [0], [header])[0][:, 0]
    if not heading.period:
        dated |= years >= _LEAST_SERIAL  # a spreadsheet's serial, or yyyymmdd
    years /= IN_A_YEAR[heading.period or "years"]
    if dated.any() and today is not None:
        days = _days(grid, rows[dated], 0)
        years[dated] = (days - (today - pd.Timestamp(0)).days) / DAYS_IN_YEAR
    worded = (kinds > NUMBER) & ~dated
    years[worded] = [_period_years(word) for word in grid.words.take(grid.codes[rows[worded], 0])]
    if (bad := (np.isnan(years) & (kinds > MISSING)) | (dated & (today is None))).any():
        listed = list_names((f"{cell} in row {row}" for row, cell in cells[bad].items()), 5)
        raise InputError(f"{rule}; got {listed}")
    written = np.select(
        [dated, numbers, worded & np.isfinite(years)], ["date", "number", "period"], ""
    )
    return pd.DataFrame({"years": years, "written": written}, cells.index)


def _days(grid: Grid, rows: np.ndarray, column: int) -> np.ndarray:
    return read_days(grid, rows, [column], series=False)[:, 0]


def _period_years(text: str) -> float:
    """Of "90d", "1.5 years" or "1y 6m"; NaN for anything else."""
    text = text.lower()
    if text.rstrip(".") in _ENDLESS:
        return np.inf
    parts = _PERIOD.findall(text[:40])
    if not parts or _PERIOD.sub("", text[:40]) or any(unit not in PERIOD_OF for _, unit in parts):
        return np.nan
    years = 0.0
    for count, unit in parts:
        grouped = "days" in PERIOD_OF[unit] and re.fullmatch(r"[1-9]\d?[.,]\d{3}", count)
        years += float(re.sub("[.,]", "" if grouped else ".", count)) / IN_A_YEAR[PERIOD_OF[unit]]
    return years
