"""Reading the history of one exchange rate."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import counted, list_names, name_key, resolve_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._meaning import fields_by_series, quote_columns
from bncredit.tables._series import read_chosen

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
        currency: The column, if there are several. Of open, high, low and close, the close is
            taken unasked, and of a bid and an ask their mean.
        invert: The quotes are foreign units for one domestic unit, as the ECB's are for the euro.
        start, end: The first and last dates to keep. "2015" or "2015-08" takes in all of it.

    Dates without a quote are left out, with a warning if they are weekdays between two quotes.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame("rate" if source.name is None else str(source.name))
    if _is_tidy(source):
        table = source[_choose(list(source), currency)]
    else:
        table = read_chosen(source, "rate history", lambda names: _choose(names, currency))
    name = table.columns[0] if table.shape[1] == 1 else currency or "mid"
    column = (
        table.mean(axis=1, skipna=False).rename(name).loc[_date("start", start) : _date("end", end)]
    )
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


def _choose(names: list[str], currency: str | None) -> list[str]:
    """The one column that holds the rate, or its bid and ask."""
    if currency is None and len(names) == 1:
        return names
    rates = fields_by_series(names)
    if currency is not None:
        if name_key(currency) in map(name_key, names) or name_key(currency) not in rates:
            return resolve_names(currency, names, "currency")
        fields = rates[name_key(currency)]
    else:
        # Beside one rate's open, high and low, a column that we do not know is no other rate.
        ranged = [fields for fields in rates.values() if "open" in fields or "other" in fields]
        quoted = [fields for fields in rates.values() if set(fields) - {"", "other"}]
        fields = quoted[0] if len(quoted) == 1 and (ranged or len(rates) == 1) else {}
    if not (chosen := quote_columns(fields)):
        raise InputError(f"currency must name one of the columns {list_names(names)}")
    taken = f"the column {chosen[0]}" if len(chosen) == 1 else f"the mean of {' and '.join(chosen)}"
    others = [name for group in fields.values() for name in group] if currency else names
    others = [name for name in others if name not in chosen]
    instead = f", not {list_names(others)}" if others else ""
    warn(DataWarning(f"took {taken} as the rate{instead} (--currency)"))
    return chosen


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
