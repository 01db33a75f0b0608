"""Lengths of time written as 10d, 2w, 3m or 1y."""

import re
from dataclasses import dataclass

import pandas as pd

from bncredit._checks import check_number
from bncredit.errors import InputError

DAYS_IN_YEAR = 365.25
LONGEST_YEARS = 100
_YEARS = {"d": 1 / DAYS_IN_YEAR, "w": 7 / DAYS_IN_YEAR, "m": 1 / 12, "y": 1.0}
_PATTERN = re.compile(r"\s*(\d+)\s*([dwmy])\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Period:
    """A whole number of calendar days, weeks, months or years."""

    count: int
    unit: str

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    @property
    def years(self) -> float:
        return self.count * _YEARS[self.unit]

    def after(self, date: pd.Timestamp, times: int = 1) -> pd.Timestamp:
        """The date `times` periods later, or earlier if it is negative."""
        count = self.count * times
        if self.unit in "dw":
            return date + pd.Timedelta(days=count * (7 if self.unit == "w" else 1))
        return date + pd.DateOffset(months=count * (12 if self.unit == "y" else 1))

    def dates(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """`first` and each date a whole number of periods later, up to `last`."""
        most = int((last - first).days / DAYS_IN_YEAR / self.years) + 2
        dates = pd.DatetimeIndex([self.after(first, times) for times in range(most)])
        return dates[dates <= last]


def is_period(text: object) -> bool:
    return isinstance(text, str) and _PATTERN.fullmatch(text) is not None


def read_period(name: str, text: object) -> Period:
    """The period that `text` spells. `name` is the argument, for the message."""
    match = _PATTERN.fullmatch(text) if isinstance(text, str) else None
    period = Period(int(match[1]), match[2].lower()) if match else None
    if period is None or not 0 < period.years <= LONGEST_YEARS:
        raise InputError(
            f"{name} must be a period such as 10d, 2w, 3m or 1y, of at most {LONGEST_YEARS} "
            f"years; got {text!r}"
        )
    return period


def in_years(name: str, time: str | float) -> float:
    """A period, or a number of years, as years."""
    if isinstance(time, str):
        return read_period(name, time).years
    return check_number(name, time, 0, LONGEST_YEARS, strict=True)
