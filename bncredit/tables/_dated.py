"""Finding the dates, the headers and the body of a sheet of time series."""

import re
from dataclasses import dataclass

import numpy as np

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._calendar import NO_DAY, number_as_day
from bncredit.tables._dates import read_days
from bncredit.tables._grid import Grid
from bncredit.tables._load import WrongTable
from bncredit.tables._words import BLANK, DATE, NUMBER, TEXT, header_key

DATE_HEADER = re.compile(
    r"(trade|quote|business|pricing|price|obs|observation|value|valuation|close|cob|asof|ref)?"
    r"(dates?|day|time|datetime|timestamp)(gmt|utc|time|yyyymmdd)?"
    r"|datum|data|fecha|dato|tarih|tag|jour|dia|dt|asof|month|year|period|timeperiod|дата|日期|日付"
)
_OTHER_DATE = re.compile(r"matur|expir|effective|settle|updat|creat|load|roll|next|accru|enddate")
_COUNTER = re.compile(r"|unnamed\d*|index|level0|id|no|nr|n|row|rowid|obs|x")
_HEADER_ROWS = 40


@dataclass(frozen=True, eq=False)
class Dated:
    """`days[c]` dates the body `rows` for date column c; `columns` maps each other one to its c."""

    grid: Grid
    head: list[int]
    rows: np.ndarray
    days: dict[int, np.ndarray]
    columns: dict[int, int]

    def kind(self, column: int) -> int:
        """NUMBER or TEXT by the majority of a column's cells, or BLANK if it has neither."""
        counts = np.bincount(self.grid.kinds[self.rows, column], minlength=TEXT + 1)
        if not counts[NUMBER:].any():
            return BLANK
        return NUMBER if counts[NUMBER] >= counts[DATE:].sum() else TEXT


def find_dated(grid: Grid, what: str) -> Dated:
    """Lay out a sheet whose dates run down one or more columns, or along a row."""
    is_date = grid.kinds == DATE
    if is_date.sum(axis=1).max() > max(is_date.sum(axis=0).max(), 2) and _dates_across(grid):
        grid = grid.transposed()
    marks = _date_columns(grid)
    if not marks and not grid.turned:
        grid = grid.transposed()
        marks = _date_columns(grid)
    if not marks:
        raise WrongTable(f"{grid.name} must have a column of dates to be the {what}; found none")
    dated = np.logical_or.reduce(list(marks.values()))
    others = np.setdiff1d(np.arange(grid.codes.shape[1]), list(marks))
    kinds = grid.kinds[:, others]
    has_numbers = (kinds == NUMBER).any(axis=1)
    if not (dated & has_numbers).any():
        raise WrongTable(f"{grid.name} has dates but no numbers beside them")

    # A title may hold a date, and even a number, but a header follows it.
    wordy = ~dated & ~has_numbers & ((kinds == TEXT).sum(axis=1) > 0)
    start = int((dated & has_numbers).argmax())
    for row in np.flatnonzero(wordy[:_HEADER_ROWS]).tolist():
        if row > start and dated[:row].sum() <= 2 < dated[row:].sum():
            start = row + int(dated[row:].argmax())
    while start and dated[start - 1] and not (kinds[start - 1] == TEXT).any():
        start -= 1
    filled = (grid.kinds != BLANK).any(axis=1)
    head = np.flatnonzero(filled[:start] & ~(dated[:start] & ~(kinds[:start] == TEXT).any(axis=1)))
    head = head[-_HEADER_ROWS:].tolist()
    rows = start + np.flatnonzero(dated[start:])
    _check_undated(grid, head, rows, list(marks), filled & ~dated, has_numbers, wordy)

    kept = [c for c in marks if not _OTHER_DATE.search(_key(grid, head[-1:], c))] or list(marks)
    if kept[1:] and kept[1] == kept[0] + 1:
        kept = kept[:1]
    days = dict(zip(kept, read_days(grid, rows, kept).T, strict=True))
    used = (grid.kinds[[*head[-1:], *rows]] != BLANK).any(axis=0)
    columns = {
        column: kept[max(int(np.searchsorted(kept, column)) - 1, 0)]
        for column in others[used[others]].tolist()
        if not _counts_rows(grid, head, rows, column, kept[0])
    }
    return Dated(grid, head, rows, days, columns)


def _key(grid: Grid, rows: list[int], column: int) -> str:
    return header_key("".join(grid.cell(row, column) for row in rows))


def _dates_across(grid: Grid) -> bool:
    """Whether a row's dates stand side by side, unlike those of a date column per ticker."""
    is_date = grid.kinds == DATE
    return np.median(np.diff(np.flatnonzero(is_date[is_date.sum(axis=1).argmax()]))) == 1


def _date_columns(grid: Grid) -> dict[int, np.ndarray]:
    """For each column of dates, which of its rows hold one."""
    kinds = grid.kinds
    dates, numbers = (kinds == DATE).sum(axis=0), (kinds == NUMBER).sum(axis=0)
    texts = (kinds == TEXT).sum(axis=0)
    written = (dates > numbers) & ((dates > texts) | (texts < _HEADER_ROWS))
    # The date of an export, alone in a title row, does not make a column.
    written &= dates > (2 if dates.max() > 10 else 0)
    marks = {int(column): kinds[:, column] == DATE for column in np.flatnonzero(written)}
    top = grid.codes[:_HEADER_ROWS]
    headers = np.unique(top[kinds[:_HEADER_ROWS] == TEXT])
    named = [bool(DATE_HEADER.fullmatch(header_key(word))) for word in grid.words.take(headers)]
    titled = np.isin(top, headers[named]).any(axis=0)
    for column in np.flatnonzero(numbers).tolist():
        if column in marks or titled[column] or not written.any():
            trusted = column in marks or bool(titled[column] and not written.any())
            found = _numbered_days(grid, column, trusted, bool(titled[column]))
            if found is not None:
                marks[column] = found | (kinds[:, column] == DATE)
    return dict(sorted(marks.items()))


def _numbered_days(grid: Grid, column: int, trusted: bool, titled: bool) -> np.ndarray | None:
    """The rows in which a column's numbers are dates, if they are: serials, yyyymmdd or years."""
    rows = np.flatnonzero(grid.kinds[:, column] == NUMBER)
    codes, positions = np.unique(grid.codes[rows, column], return_inverse=True)
    values = np.fmax(grid.words.point[codes], np.where(titled, grid.words.comma[codes], np.nan))
    if not np.nan_to_num(values).max() >= (1800 if trusted else 10_000):
        return None
    days = np.array([number_as_day(value) for value in values])[positions]
    valid = days != NO_DAY
    if valid.mean() < 0.7:
        return None
    if not trusted:
        # Without a header to go by, quotes of 40,000 differ from dates in that they wander.
        steps = np.diff(days[valid])
        one_way = max((steps >= 0).mean(), (steps <= 0).mean()) if len(steps) > 1 else 0
        if one_way < 0.99 or np.median(np.abs(steps)) > 31 or (steps != 0).mean() < 0.5:
            return None
    found = np.zeros(len(grid.codes), bool)
    found[rows[valid]] = True
    return found


def _check_undated(
    grid: Grid,
    head: list[int],
    rows: np.ndarray,
    date_columns: list[int],
    undated: np.ndarray,
    has_numbers: np.ndarray,
    wordy: np.ndarray,
) -> None:
    """Rows without a date may be notes or repeated headers, but not lost quotes."""
    skipped = []
    for row in np.flatnonzero(undated).tolist():
        label = next(filter(None, (grid.cell(row, column) for column in date_columns)), "")
        inside = rows[0] < row < rows[-1]
        if row > rows[0] and any((grid.codes[row] == grid.codes[top]).all() for top in head):
            continue
        if has_numbers[row]:
            broken = re.fullmatch(r"\W*\d+\W+\w+\W+\d+.{0,10}|#+", label)
            if broken or (inside and not re.match(r"(?i)#|total|average|mean|page", label)):
                raise InputError(
                    f"{grid.where(row)}: {f'{label[:60]!r} is not a' if label else 'there is no'} "
                    "date; correct it or delete the row"
                )
            if row > rows[0]:
                skipped.append(f"row {grid.lines[row]} ({label[:30]!r})")
        elif inside and wordy[row] and DATE_HEADER.fullmatch(header_key(label)):
            raise InputError(
                f"{grid.where(row)} starts a second table with other headers; "
                "put each table in its own file or sheet"
            )
    if skipped:
        warn(DataWarning(f"{grid.name}: skipped for want of a date: {list_names(skipped, 5)}"))


def _counts_rows(grid: Grid, head: list[int], rows: np.ndarray, column: int, first: int) -> bool:
    """Whether a column is the row numbers that pandas, R or a database wrote."""
    if column > first + 1 and column < grid.codes.shape[1] - 1:
        return False
    values = grid.words.point[grid.codes[rows, column]]
    if not (values == np.round(values)).all():
        return False
    key = _key(grid, head[-1:], column)
    if column < first and re.fullmatch(r"|unnamed\d*|index|level0", key):
        return True
    counting = len(values) > 2 and (np.abs(np.diff(values)) == 1).all()
    return bool(counting and values.min() <= 1 and (column < first or _COUNTER.fullmatch(key)))
