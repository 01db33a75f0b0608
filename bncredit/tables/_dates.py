"""Columns of cells as dates, once the order of day, month and year is known."""

import numpy as np
import pandas as pd

from bncredit._checks import counted
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._calendar import NO_DAY, ORDERS, iso, numbers_as_days
from bncredit.tables._grid import Grid
from bncredit.tables._words import DATE, MISSING, NUMBER

# Days from a spreadsheet's day zero to that of other programs.
_EPOCHS = {"1960, as in SAS and Stata": 21_916, "1970, as in R": 25_569}


def read_days(grid: Grid, rows: np.ndarray, columns: list[int]) -> np.ndarray:
    """Days from 1970-01-01 (rows x columns), NO_DAY where blank. The columns share one order."""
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
    possible = _likely_orders(readings[filled], possible, grid.options.date_order)
    differ = readings[:, possible[0]] != readings[:, possible[-1]]
    if differ.any():
        word = int(differ.argmax())
        first, second = possible[0], possible[-1]
        raise InputError(
            f"{place(word)} may be {iso(readings[word, first])} or {iso(readings[word, second])}, "
            f"and no other date tells. Set --date-order {ORDERS[first]} for the first "
            f"or --date-order {ORDERS[second]} for the second"
        )
    days = readings[:, possible[0]].copy()
    asked = grid.options.date_order
    if asked and ORDERS.index(asked) not in possible:
        warn(
            DataWarning(
                f"{grid.name}: the dates cannot be {asked}, and were read as {ORDERS[possible[0]]}"
            )
        )
    if len(columns) == 1:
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
