"""Which columns of a sheet hold its dates."""

import re

import numpy as np
import pandas as pd

from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._calendar import NO_DAY, numbers_as_days
from bncredit.tables._dates import read_days
from bncredit.tables._grid import Grid
from bncredit.tables._words import DATE, NUMBER, TEXT, header_key

HEADER_ROWS = 40
DATE_HEADER = re.compile(
    r"(trade|quote|business|pricing|price|obs|observation|value|valuation|close|cob|asof|ref"
    r"|data|report|snapshot|calendar|market|exchange)?"
    r"(dates?|day|time|datetime|timestamp)(gmt|utc|time|yyyymmdd)?"
    r"|datum|data|fecha|dato|tarih|tag|jour|dia|dt|stichtag|asof|month|year|period|timeperiod|дата|日期|日付"
)
_OTHER_DATE = re.compile(r"matur|expir|effective|settle|updat|creat|load|roll|next|accru|enddate")
# Columns that spell out a part of the date, with the range of their values.
_PARTS = {
    "year": (r"year|yyyy|jahr|annee|ano|anno", 1800, 2200),
    "month": (r"month|monat|mois|mes|mese", 1, 12),
    "day": (r"day|tag|jour|dia|giorno", 1, 31),
    "other": (r"quarter|week|weekday|dayofweek|dow", 0, 53),
}


def date_columns(grid: Grid) -> dict[int, np.ndarray]:
    """For each column of dates, which of its rows hold one."""
    kinds = grid.kinds
    dates, numbers = (kinds == DATE).sum(axis=0), (kinds == NUMBER).sum(axis=0)
    texts = (kinds == TEXT).sum(axis=0)
    written = (dates > numbers) & ((dates > texts) | (texts < HEADER_ROWS))
    # The date of an export, alone in a title row, does not make a column.
    written &= dates > (2 if dates.max() > 10 else 0)
    marks = {int(column): kinds[:, column] == DATE for column in np.flatnonzero(written)}
    top = grid.codes[:HEADER_ROWS]
    headers = np.unique(top[kinds[:HEADER_ROWS] == TEXT])
    named = [bool(DATE_HEADER.fullmatch(header_key(word))) for word in grid.words.take(headers)]
    titled = np.isin(top, headers[named]).sum(axis=0) > 0
    few = dates[written].max(initial=0) <= 2
    for column in np.flatnonzero(numbers).tolist():
        if column in marks or titled[column] or few:
            trusted = column in marks or bool(titled[column] and few)
            found = _numbered_days(grid, column, trusted, bool(titled[column]))
            if found is not None:
                marks[column] = found | (kinds[:, column] == DATE)
    if few and any(mark.sum() > 2 for mark in marks.values()):
        marks = {column: mark for column, mark in marks.items() if mark.sum() > 2}
    return dict(sorted(marks.items()))


def _numbered_days(grid: Grid, column: int, trusted: bool, titled: bool) -> np.ndarray | None:
    """The rows in which a column's numbers are dates, if they are: serials, yyyymmdd or years."""
    rows = np.flatnonzero(grid.kinds[:, column] == NUMBER)
    codes, positions = np.unique(grid.codes[rows, column], return_inverse=True)
    values = np.fmax(grid.words.point[codes], np.where(titled, grid.words.comma[codes], np.nan))
    if not np.nan_to_num(values).max() >= (1800 if trusted else 10_000):
        return None
    readings = numbers_as_days(values)
    days = readings[positions, (readings != NO_DAY).sum(axis=0).argmax()]
    valid = days != NO_DAY
    if valid.mean() < 0.7:
        return None
    # Eight digits that always spell a date are one, however a long table orders or repeats them.
    spelt = valid.all() and len(values) > 12 and ((values > 1e6) & (values < 32e6)).all()
    if not (trusted or spelt):
        # Without a header to go by, quotes of 40,000 differ from dates in that they wander.
        steps = np.diff(days[valid])
        one_way = max((steps >= 0).mean(), (steps <= 0).mean()) if len(steps) > 1 else 0
        if one_way < 0.99 or np.median(np.abs(steps)) > 31 or (steps != 0).mean() < 0.5:
            return None
    found = np.zeros(len(grid.codes), bool)
    found[rows[valid]] = True
    return found


def calendar_columns(grid: Grid, keys: list[str], rows: np.ndarray) -> dict[int, str]:
    """The columns that hold a year, a month, a day of the month or the like."""
    found = {}
    for part, (pattern, low, high) in _PARTS.items():
        for column in [c for c, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            values = grid.words.point[grid.codes[rows, column]]
            if ((values >= low) & (values <= high) & (values % 1 == 0)).all():
                found[column] = part
    return found


def read_dates(
    grid: Grid, keys: list[str], rows: np.ndarray, candidates: list[int], parts: dict[int, str]
) -> dict[int, np.ndarray]:
    """The days in the sheet's one column of dates, or in that of each security."""
    by_part = {part: column for column, part in parts.items() if part != "other"}
    if set(candidates) <= set(parts) and {"year", "month"} <= set(by_part):
        numbers = {part: grid.words.point[grid.codes[rows, c]] for part, c in by_part.items()}
        dates = pd.to_datetime(pd.DataFrame({"day": 1, **numbers}), errors="coerce")
        if dates.isna().any():
            raise InputError(f"{grid.where(rows[dates.isna().argmax()])}: there is no such date")
        return {by_part["year"]: dates.to_numpy().astype("datetime64[D]").astype(int)}

    usual = [c for c in candidates if not (_OTHER_DATE.search(keys[c]) or c in parts)] or candidates
    codes = {c: grid.codes[rows, c][grid.kinds[rows, c] >= NUMBER] for c in usual}
    distinct = {column: len(pd.unique(cells)) for column, cells in codes.items()}
    kept = [column for column in usual if distinct[column] > 0.75 * len(codes[column])]
    if len(kept) < 2 or 1 in np.diff(kept):
        titled = {column: bool(DATE_HEADER.fullmatch(keys[column])) for column in usual}
        kept = [max(usual, key=lambda c: (distinct[c] > 1, titled[c], distinct[c]))]
        rivals = [
            c for c in usual if c != kept[0] and distinct[c] > 1 and titled[c] >= titled[kept[0]]
        ]
        if rivals:
            warn(
                DataWarning(
                    f"{grid.name} has several columns of dates; column {kept[0] + 1} "
                    f"({keys[kept[0]]}) was taken. Delete it to take another"
                )
            )
    return dict(zip(kept, read_days(grid, rows, kept).T, strict=True))
