"""Reading the history of one exchange rate."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import counted, list_names, resolve_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables import read_series

_LONGEST_USUAL_STEP = 3
_LONGEST_HOLIDAY = 12


def read_rates(
    source: Any,
    *,
    currency: str | None = None,
    invert: bool = False,
    start: Any = None,
    end: Any = None,
) -> pd.Series:
    """One currency's daily quotes on ascending dates, in domestic units for one foreign unit.

    Args:
        source: A path or DataFrame with dates and a column for each currency, or a Series.
        currency: The column, if there are several.
        invert: The quotes are foreign units for one domestic unit, as the ECB's are for the euro.
        start, end: The first and last dates to keep. "2015" or "2015-08" takes in all of it.

    Dates without a quote are left out, with a warning if they are weekdays between two quotes.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame("rate" if source.name is None else str(source.name))
    table = source if _is_tidy(source) else read_series(source, what="rate history")
    if currency is None and table.shape[1] > 1:
        raise InputError(f"currency must name one of the columns {list_names(table.columns)}")
    name = table.columns[0] if currency is None else resolve_names(currency, table, "currency")[0]
    column = table[name].loc[_date("start", start) : _date("end", end)]
    quotes = column.dropna()
    if len(quotes) < 2:
        raise InputError(
            f"{name} must have at least 2 quotes in the chosen dates; got {len(quotes)}"
        )
    if len(bad := quotes[~(np.isfinite(quotes) & (quotes > 0))]):
        raise InputError(
            f"rates must be above 0; got {bad.iloc[0]:g} for {name} on {bad.index[0]:%Y-%m-%d}. "
            "Give the rates themselves, not their returns"
        )
    steps = quotes.index.to_series().diff().dt.days
    if not 1 <= steps.median() <= _LONGEST_USUAL_STEP:
        raise InputError(
            f"quotes must be daily; got {steps.median():g} days between those of {name}"
        )

    inside = column[quotes.index[0] : quotes.index[-1]]
    if blanks := (inside.isna() & (inside.index.day_of_week < 5)).sum():
        warn(DataWarning(f"left out {counted(blanks, 'weekday')} on which {name} has no quote"))
    if steps.max() > _LONGEST_HOLIDAY:
        warn(
            DataWarning(
                f"{name} has no quote in the {counted(steps.max(), 'day')} to "
                f"{steps.idxmax():%Y-%m-%d}, and the move over a gap counts as one day's. Use "
                "start or end to avoid it"
            )
        )
    return (1 / quotes if invert else quotes).rename_axis("date")


def describe_span(quotes: pd.Series) -> str:
    return f"from {quotes.index[0]:%Y-%m-%d} to {quotes.index[-1]:%Y-%m-%d}"


def _is_tidy(source: Any) -> bool:
    """Whether it is one column of floats on ascending days, as `read_rates` itself returns."""
    if not (isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex)):
        return False
    dates = source.index
    days = dates.tz is None and dates.is_normalized and dates.is_unique
    one_column = list(source.dtypes) == [float] and isinstance(source.columns[0], str)
    return days and dates.is_monotonic_increasing and one_column


def _date(name: str, value: Any) -> pd.Timestamp | None:
    if value is None:
        return None
    try:
        if re.fullmatch(r"\d{4}(-\d\d)?", str(value)):
            whole = pd.Period(str(value))
            return whole.start_time if name == "start" else whole.end_time.normalize()
        return pd.Timestamp(date.fromisoformat(str(value)[:10]))
    except ValueError:
        raise InputError(f"{name} must be a date such as 2015-12-31; got {value!r}") from None
