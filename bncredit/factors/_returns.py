"""Non-overlapping returns over calendar periods."""

import numpy as np
import pandas as pd

from bncredit._checks import check_choice
from bncredit._warn import warn
from bncredit.errors import InputError, ReliabilityWarning

FREQUENCIES = ("daily", "two-daily", "weekly", "fortnightly", "monthly")
# Returns that the typical issuer needs for any fit, and that each issuer needs for its own.
LEAST_PERIODS = 24
LEAST_OWN_PERIODS = 12
# The oldest value that may stand for a date: a long weekend and a holiday.
STALEST = pd.Timedelta(days=5)


def period_returns(levels: pd.DataFrame, frequency: str) -> pd.DataFrame:
    """Changes in log `levels` from one period's last row to the next's; NaN if either is."""
    check_choice("frequency", frequency, FREQUENCIES)
    if len(levels) < 2:
        return levels.iloc[:0]
    dates = pd.DatetimeIndex(levels.index)
    periods = _periods(dates, frequency)
    last = np.append(periods[1:] != periods[:-1], True)
    ends, periods = dates[last], periods[last]
    changes = levels[last].diff().iloc[1:]
    days = np.diff(ends.to_numpy()) / np.timedelta64(1, "D")
    if not len(days):
        return changes
    usual = np.median(days)
    # A return across a hole in the file would outweigh the rest.
    keep = (np.diff(periods) == 1) & (days <= 2 * usual + STALEST.days)
    if frequency not in ("daily", "two-daily"):
        keep[-1] &= days[-1] >= usual / 2
    return changes[keep].dropna(how="all")


def _periods(dates: pd.DatetimeIndex, frequency: str) -> np.ndarray:
    """Each row's period, numbered consecutively."""
    if frequency == "monthly":
        return (12 * dates.year + dates.month).to_numpy()
    if frequency in ("weekly", "fortnightly"):
        days = (dates - pd.Timestamp("1970-01-05")).days.to_numpy()  # since a Monday
        return days // (7 if frequency == "weekly" else 14)
    rows = np.arange(len(dates))
    return rows if frequency == "daily" else (rows + 1) // 2


def choose_frequency(levels: pd.DataFrame, frequency: str | None) -> str:
    """The frequency asked for, or else the coarsest that leaves the typical issuer enough."""
    counts = {}
    for name in ("monthly", "weekly", "daily") if frequency is None else (frequency,):
        counts[name] = int(period_returns(levels, name).count().median())
        if counts[name] < LEAST_PERIODS:
            continue
        if len(counts) > 1:
            warn(
                ReliabilityWarning(
                    f"the factor model is fitted to {name} returns, because {counts['monthly']} "
                    f"monthly returns are too few ({LEAST_PERIODS} are needed). Short-horizon "
                    "correlations tend to be lower than yearly ones; give a longer history"
                )
            )
        return name
    raise InputError(
        f"too few days for a factor model: it needs {LEAST_PERIODS} returns for the typical "
        f"issuer; got {counts[name]} {name} returns. Give a longer history, a finer frequency, "
        "or a beta for each issuer"
    )


def standardise(returns: pd.DataFrame) -> pd.DataFrame:
    """Columns with mean 0 and variance 1, less those that are too short or never move."""
    deviation = returns.std()
    usable = (returns.count() >= LEAST_OWN_PERIODS) & (deviation > 1e-12)
    return ((returns - returns.mean()) / deviation).loc[:, usable]


def empirical_correlation(returns: pd.DataFrame) -> pd.DataFrame:
    """Pearson correlations on each pair's common periods; NaN where those are too few."""
    return returns.corr(min_periods=LEAST_OWN_PERIODS)
