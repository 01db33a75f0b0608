"""Finding the dates, the headers and the body of a sheet of time series."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._cells import (
    BLANK,
    DATE,
    MISSING,
    NO_DAY,
    NUMBER,
    ORDERS,
    TEXT,
    Grid,
    WrongTable,
    header_key,
    iso,
    numbers_as_days,
)

_COUNTER = re.compile(r"|unnamed\d*|index|level0|id|no|nr|n|row|rowid|obs|x")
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
# Days from a spreadsheet's day zero to that of other programs.
_EPOCHS = {"1960, as in SAS and Stata": 21_916, "1970, as in R": 25_569}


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


def read_days(grid: Grid, rows: np.ndarray, columns: list[int], series: bool = True) -> np.ndarray:
    """Days from 1970-01-01 (rows x columns), NO_DAY where blank. The columns share one order.
    Only in a `series` does the run of the dates tell which."""
    codes = grid.codes[np.ix_(rows, np.array(columns))]
    positions, distinct = pd.factorize(codes.ravel(order="F"))
    filled = grid.words.kind[distinct] > MISSING
    readings = np.full((len(distinct), 3), NO_DAY)
    written, numbered = (grid.words.kind[distinct] == kind for kind in (DATE, NUMBER))
    readings[written] = np.reshape([grid.words.dates[code] for code in distinct[written]], (-1, 3))
    readings[numbered] = _numbered(grid, distinct[numbered])

    def place(word: int) -> str:
        row = rows[int(np.argmax(positions == word)) % len(rows)]
        return f"{grid.where(row)}: {grid.words[distinct[word]][:60]!r}"

    invalid = (readings == NO_DAY) & filled[:, None]
    if invalid.all(axis=1).any():
        raise InputError(f"{place(int(invalid.all(axis=1).argmax()))} is not a date; correct it")
    possible = [order for order in range(3) if not invalid[:, order].any()]
    if not possible:
        usual = int(invalid.sum(axis=0).argmin())
        raise InputError(
            f"{place(int(invalid[:, usual].argmax()))} is not a date in the order of the others "
            f"({ORDERS[usual]}); write every date the same way"
        )
    evidence = readings[filled] if series else readings[:0]
    possible = _likely_orders(evidence, possible, grid.options.date_order)
    differ = readings[:, possible[0]] != readings[:, possible[-1]]
    if differ.any():
        word = int(differ.argmax())
        first, second = possible[0], possible[-1]
        raise InputError(
            f"{place(word)} may be {iso(readings[word, first])} or {iso(readings[word, second])}, "
            f'and no other date tells. Set `date_order="{ORDERS[first]}"` for the first '
            f'or `date_order="{ORDERS[second]}"` for the second'
        )
    days = readings[:, possible[0]].copy()
    asked = grid.options.date_order
    if asked and ORDERS.index(asked) not in possible:
        warn(
            DataWarning(
                f"{grid.name}: the dates cannot be {asked}, and were read as {ORDERS[possible[0]]}"
            )
        )
    if series and len(columns) == 1:
        days[filled] = _undo_swap(grid, days[filled], invalid[filled].any(axis=1))
    return days[positions].reshape(codes.shape, order="F")


def as_index(days: np.ndarray) -> pd.DatetimeIndex:
    """Days as an index named "date", with NaT for NO_DAY."""
    dates = np.where(days == NO_DAY, np.datetime64("NaT", "D"), days.astype("datetime64[D]"))
    return pd.DatetimeIndex(dates.astype("datetime64[us]"), name="date")


def _numbered(grid: Grid, codes: np.ndarray) -> np.ndarray:
    """The readings of dates that are written as numbers."""
    numbers = np.fmax(grid.words.point[codes], grid.words.comma[codes])
    readings = numbers_as_days(numbers)
    days = readings[:, 0]
    if not len(days) or not ((numbers < 25_569) & (days == numbers // 1 - 25_569)).all():
        return readings

    def on_weekdays(shift: int) -> bool:
        return bool(np.is_busday((days + shift).astype("datetime64[D]")).all())

    fits = [name for name, shift in _EPOCHS.items() if on_weekdays(shift)]
    if len(fits) == 1 and len(days) >= 10 and not on_weekdays(0):
        readings = readings + _EPOCHS[fits[0]]
        how = f"days from {fits[0]}, which puts all on weekdays"
    else:
        how = "a spreadsheet's serials. If SAS, Stata or R wrote them, export them as dates"
    first = f"{numbers[0]:g} is {iso(readings[0, 0])}"
    warn(DataWarning(f"{grid.name}: the dates are numbers ({first}), and were read as {how}"))
    return readings


def _likely_orders(readings: np.ndarray, possible: list[int], asked: str | None) -> list[int]:
    if asked and ORDERS.index(asked) in possible:
        return [ORDERS.index(asked)]
    if len(possible) > 1 and 2 in possible:
        # With two-digit years, a wrong reading jumps by a year from each row to the next.
        steps = [np.abs(np.diff(readings[:, order])).sum() for order in possible]
        possible = [2] if steps[-1] * 3 < min(steps[:-1]) else possible[:-1]
    if len(possible) > 1 and len(readings) > 12:
        # Monthly dates, read the wrong way, are twelve days of January in each year.
        gaps = {order: np.diff(np.unique(readings[:, order])) for order in possible}
        even = [o for o, gap in gaps.items() if len(gap) and gap.max() <= 2.1 * np.median(gap)]
        return even if len(even) == 1 else possible
    return possible


def _undo_swap(grid: Grid, days: np.ndarray, as_text: np.ndarray) -> np.ndarray:
    """Repair a column in which a spreadsheet of another locale swapped days 1 to 12."""
    if as_text.all() or not as_text.any() or _is_sorted(days):
        return days
    dates = as_index(days[~as_text])
    if dates.day.max() > 12:
        return days
    swapped = pd.to_datetime({"year": dates.year, "month": dates.day, "day": dates.month})
    repaired = days.copy()
    repaired[~as_text] = swapped.to_numpy().astype("datetime64[D]").astype(int)
    if not _is_sorted(repaired):
        return days
    warn(
        DataWarning(
            f"{grid.name}: a spreadsheet had swapped day and month in "
            f"{counted((repaired != days).sum(), 'date')}; they were swapped back, which puts all "
            "in order"
        )
    )
    return repaired


def _is_sorted(days: np.ndarray) -> bool:
    steps = np.diff(days)
    return bool((steps >= 0).all() or (steps <= 0).all())
