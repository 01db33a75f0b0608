"""Finding the dates, the headers and the body of a sheet of time series."""

import re
from dataclasses import dataclass, replace

import numpy as np

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._date_columns import (
    DATE_HEADER,
    HEADER_ROWS,
    calendar_columns,
    date_columns,
    read_dates,
)
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._words import BLANK, DATE, NUMBER, TEXT, header_key

_COUNTER = re.compile(r"|unnamed\d*|index|level0|id|no|nr|n|row|rowid|obs|x")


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
        if counts[NUMBER] >= counts[DATE:].sum():
            return NUMBER
        # A name that starts late may have a vendor's word in most of its cells.
        distinct = self.grid.words.kind[np.unique(self.grid.codes[self.rows, column])]
        return NUMBER if (distinct == NUMBER).sum() > 2 >= (distinct > NUMBER).sum() else TEXT


def find_dated(grid: Grid, what: str) -> Dated:
    """Lay out a sheet whose dates run down one or more columns, or along a row."""
    is_date = grid.kinds == DATE
    if is_date.sum(axis=1).max() > max(is_date.sum(axis=0).max(), 2) and _dates_across(grid):
        grid = grid.transposed()
    marks = date_columns(grid)
    if _most(marks) <= 2 and not grid.turned:
        turned = grid.transposed()
        across = date_columns(turned)
        if _most(across) > (2 if marks else 0):
            grid, marks = turned, across
        elif not marks:
            grid = turned
    if grid.turned and marks:
        grid, marks = _without_titles(grid, marks)
    if not marks:
        cells = list_names((repr(cell[:30]) for cell in grid.row(0)[1:3] if cell), 2)
        raise WrongTable(
            f"{grid.name} must have a column of dates, such as 2015-08-14, to be the {what}; "
            f"found {cells}"
        )
    head, rows = _head_and_body(grid, marks)
    grid = _align_header(grid, head, rows, list(marks))
    keys = [header_key(cell) for cell in grid.row(head[-1])] if head else [""] * grid.codes.shape[1]

    parts = calendar_columns(grid, keys, rows)
    days = read_dates(grid, keys, rows, list(marks), parts)
    kept = list(days)
    used = (grid.kinds != BLANK)[np.append(head[-1:], rows).astype(int)].any(axis=0)
    others = [
        column
        for column in np.flatnonzero(used).tolist()
        if not (column in marks or column in parts)
        and not _counts_rows(grid, keys[column], rows, column, kept[0])
    ]
    # Each security's dates stand before its quotes, unless the sheet ends with dates.
    before = not others or others[-1] > kept[-1] or others[0] > kept[0]
    blocks = np.clip(np.searchsorted(kept, others) - before, 0, len(kept) - 1)
    return Dated(grid, head, rows, days, {c: kept[b] for c, b in zip(others, blocks, strict=True)})


def _most(marks: dict[int, np.ndarray]) -> int:
    return max((int(mark.sum()) for mark in marks.values()), default=0)


def _without_titles(grid: Grid, marks: dict[int, np.ndarray]) -> tuple[Grid, dict[int, np.ndarray]]:
    """Blank what were the titles and footnotes of a sheet that has been turned."""
    dates = max(marks, key=lambda column: marks[column].sum())
    filled = grid.kinds != BLANK
    notes = filled.sum(axis=0) <= 1
    notes[:dates] |= filled[marks[dates], :dates].mean(axis=0) < 0.5
    notes[dates] = False
    marks = {column: mark for column, mark in marks.items() if not notes[column]}
    return replace(grid, codes=np.where(notes, 0, grid.codes)), marks


def _head_and_body(grid: Grid, marks: dict[int, np.ndarray]) -> tuple[list[int], np.ndarray]:
    dated = np.logical_or.reduce(list(marks.values()))
    kinds = np.delete(grid.kinds, list(marks), axis=1)
    has_numbers, is_text = (kinds == NUMBER).any(axis=1), kinds == TEXT
    if not (dated & has_numbers).any():
        raise WrongTable(f"{grid.name} has dates but no numbers beside them")

    # A title may hold a date, and even a number, but a header follows it.
    wordy = ~dated & ~has_numbers & is_text.any(axis=1)
    start = int((dated & has_numbers).argmax())
    for row in np.flatnonzero(wordy[:HEADER_ROWS]).tolist():
        if row > start and dated[:row].sum() <= 2 < dated[row:].sum():
            start = row + int(dated[row:].argmax())
    # A dated row without numbers is the header only if its words have no header above them.
    headed = is_text[:start][~dated[:start]].any(axis=0)
    while start and dated[start - 1] and headed[is_text[start - 1]].all():
        start -= 1
    filled = (grid.kinds != BLANK).any(axis=1)
    head = np.flatnonzero(filled[:start] & ~(dated[:start] & ~is_text[:start].any(axis=1)))
    top = head[-HEADER_ROWS:].tolist()
    rows = start + np.flatnonzero(dated[start:])
    # Fractions just below a header are a row of data that lacks its date, and no header.
    while len(top) > 1 and is_text[top[-2]].any() and _is_data(grid, top[-1], rows[0], list(marks)):
        top.pop()
    _check_undated(grid, top, rows, list(marks), filled & ~dated, has_numbers, wordy)
    return top, rows


def _is_data(grid: Grid, row: int, first: int, dates: list[int]) -> bool:
    values = np.fmin(grid.words.point[grid.codes[row]], grid.words.comma[grid.codes[row]])
    alike = (grid.kinds[row] == NUMBER) | (grid.kinds[first] != NUMBER)
    return bool(np.delete(alike, dates).all() and (values % 1 > 0).mean() > 0.25)


def _align_header(grid: Grid, head: list[int], rows: np.ndarray, dates: list[int]) -> Grid:
    """Check that the rows of a text file are as long as its header."""
    if grid.lengths is None:
        return grid
    lengths = grid.lengths[rows]
    if len(rows) > 2 and rows[-1] == len(grid.codes) - 1 and lengths[-1] < lengths[:-1].min():
        warn(DataWarning(f"{grid.where(rows[-1])} is short: the file may have been cut off"))
    if not head or len(dates) > 1:
        return grid
    named = np.flatnonzero((grid.kinds[head] != BLANK).any(axis=0))[-1] + 1
    over = (lengths > grid.lengths[head].max()) & (grid.kinds[rows, named:] != BLANK).any(axis=1)
    corner = header_key(grid.cell(head[-1], 0))
    if not over.any() or named == 1 and not DATE_HEADER.fullmatch(corner):
        return grid
    one_more = (lengths == grid.lengths[head[-1]] + 1).all()
    if not (one_more and dates == [0] and corner) or DATE_HEADER.fullmatch(corner):
        raise grid.too_long(rows[over.argmax()])
    warn(DataWarning(f"{grid.name}: the header is a cell short, and was taken to skip the dates"))
    codes = grid.codes.copy()
    codes[head[-1]] = np.roll(codes[head[-1]], 1)
    return replace(grid, codes=codes)


def _dates_across(grid: Grid) -> bool:
    """Whether a row's dates stand side by side, unlike those of a date column per ticker."""
    is_date = grid.kinds == DATE
    return np.median(np.diff(np.flatnonzero(is_date[is_date.sum(axis=1).argmax()]))) == 1


def _check_undated(
    grid: Grid,
    head: list[int],
    rows: np.ndarray,
    columns: list[int],
    undated: np.ndarray,
    has_numbers: np.ndarray,
    wordy: np.ndarray,
) -> None:
    """Rows without a date may be notes or repeated headers, but not lost quotes."""
    skipped = []
    for row in np.flatnonzero(undated).tolist():
        label = next(filter(None, (grid.cell(row, column) for column in columns)), "")
        inside, below = rows[0] < row < rows[-1], row > (head[-1] if head else -1)
        if row > rows[0] and any((grid.codes[row] == grid.codes[top]).all() for top in head):
            continue
        # Another title over the same header is another issuer's table.
        again = inside and len(head) > 1 and (grid.codes[row + 1] == grid.codes[head[-1]]).all()
        if has_numbers[row]:
            broken = re.fullmatch(r"\W*\d+\W+\w+\W+\d+.{0,10}|#+", label)
            lost = inside or (below and not label and row < rows[0])
            if broken or (lost and not re.match(r"(?i)#|total|average|mean|page", label)):
                raise InputError(
                    f"{grid.where(row)}: {f'{label[:60]!r} is not a' if label else 'there is no'} "
                    "date; correct it or delete the row"
                )
            if below:
                skipped.append(f"row {grid.lines[row]} ({label[:30]!r})")
        elif (again and not re.search(r"(?i)\bpage\b", " ".join(grid.row(row)))) or (
            inside and wordy[row] and DATE_HEADER.fullmatch(header_key(label))
        ):
            raise InputError(
                f"{grid.where(row)} starts a second table; put each table in its own file or sheet"
            )
    if skipped:
        warn(DataWarning(f"{grid.name}: skipped for want of a date: {list_names(skipped, 5)}"))


def _counts_rows(grid: Grid, key: str, rows: np.ndarray, column: int, first: int) -> bool:
    """Whether a column is the row numbers that pandas, R or a database wrote."""
    if column > first + 1 and column < grid.codes.shape[1] - 1:
        return False
    values = grid.words.point[grid.codes[rows, column]]
    if not (values == np.round(values)).all():
        return False
    if column < first and re.fullmatch(r"|unnamed\d*|index|level0", key):
        return True
    counting = len(values) > 2 and (np.abs(np.diff(values)) == 1).all()
    return bool(counting and values.min() <= 1 and (column < first or _COUNTER.fullmatch(key)))
