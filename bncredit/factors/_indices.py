"""Factors from a user's file of region and sector indices."""

from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors._calibrate import Design
from bncredit.factors._returns import LEAST_OWN_PERIODS, STALEST, standardise
from bncredit.spreads._meaning import closing_columns, series_name
from bncredit.tables._series import read_chosen

INDEX_VALUES = ("auto", "levels", "returns")
_GLOBAL_NAMES = ("global", "market", "world")


def read_indices(source: Any, values: str) -> pd.DataFrame:
    """Date x index log levels, whether the file holds levels or returns."""
    source = source.to_frame() if isinstance(source, pd.Series) else source
    table = read_chosen(source, "indices", closing_columns)
    if len(set(short := list(map(series_name, table)))) == len(short):
        table = table.set_axis(short, axis=1)
    table = _month_ends(table.dropna(how="all"))
    if table.empty:
        raise InputError("factors must hold at least one column of numbers; got none")
    held = {name: _holds(column.dropna(), values) for name, column in table.items()}
    for what in ("levels", "gross returns"):
        names = [name for name in table if held[name] == what]
        if names and values == "auto":
            warn(
                DataWarning(
                    f"the indices {list_names(names)} look like {what} and were read as such; "
                    "index_values set to levels or returns says what they are"
                )
            )
    # Summing treats simple returns as log returns, so per cent and fractions give the same fit.
    levels = pd.DataFrame(
        {name: table[name] if held[name] == "returns" else np.log(table[name]) for name in table}
    )
    steps = [name for name in table if held[name] != "levels"]
    levels[steps] = levels[steps].cumsum()
    return values_on(levels, levels.index)


def _holds(column: pd.Series, values: str) -> str:
    positive = bool((column > 0).all())
    if values == "levels" and not positive:
        raise InputError(f"index levels must be positive; got {column.min():g} in {column.name}")
    if values == "levels":
        return values
    # A level is close to the one before it; a return is not.
    persistent = column.diff().var() < 0.5 * column.var()
    if positive and not persistent and abs(column.mean() - 1) < 0.1:
        return "gross returns"
    if values == "returns":
        return values
    if persistent and not positive:
        day = column.idxmin()
        raise InputError(
            f"index {column.name} drifts like a level but is {column[day]:g} on {day:%Y-%m-%d}. "
            "Give positive levels, with blanks for gaps, or each period's return"
        )
    return "levels" if positive else "returns"


def _month_ends(table: pd.DataFrame) -> pd.DataFrame:
    """Monthly files often label a month by its first day."""
    if len(table) < 2 or not (table.index.day == 1).all():
        return table
    warn(
        DataWarning(
            "the indices are all dated the first of a month, and were taken to run to its end. "
            "If they are values on the first, date them the day before"
        )
    )
    return table.set_axis(table.index + pd.offsets.MonthEnd(0))


def values_on(levels: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """Each column's latest value on each date, unless it is more than a few days old."""
    return levels.apply(
        lambda column: column.dropna().reindex(dates, method="ffill", tolerance=STALEST)
    )


def shared_dates(indices: pd.DataFrame, levels: pd.DataFrame) -> pd.Index:
    """The dates of the coarser of the two tables, within the span of both."""
    first, last = max(indices.index[0], levels.index[0]), min(indices.index[-1], levels.index[-1])
    if first >= last:
        raise InputError(
            f"the indices ({_span(indices)}) and the spreads ({_span(levels)}) must overlap in time"
        )
    return min((table.loc[first : last + STALEST].index for table in (indices, levels)), key=len)


def _span(table: pd.DataFrame) -> str:
    return f"{table.index[0]:%Y-%m-%d} to {table.index[-1]:%Y-%m-%d}"


def index_factors(returns: pd.DataFrame, labels: pd.DataFrame, listed: pd.Index) -> Design:
    """Give each issuer the indices named after its groups, and any global one."""
    factors = standardise(returns)
    lost = list_names(returns.columns.difference(factors.columns))
    rule = f"{LEAST_OWN_PERIODS} returns that move, on the dates of the spreads"
    if factors.empty:
        raise InputError(f"an index must have {rule}; not so for {lost}")
    if factors.shape[1] < returns.shape[1]:
        warn(DataWarning(f"left out the indices {lost}: an index needs {rule}"))

    by_key = {name_key(name): name for name in factors}
    common = [by_key[key] for key in _GLOBAL_NAMES if key in by_key]
    uses: dict[str, tuple[str, ...]] = {}
    for issuer, groups in zip(labels.index, labels.to_numpy(object), strict=True):
        keys = [name_key(group) for group in groups if pd.notna(group)]
        uses[issuer] = tuple(dict.fromkeys(common + [by_key[key] for key in keys if key in by_key]))
    groups = labels.loc[listed].melt()["value"].dropna().unique()
    unmatched = [group for group in groups if name_key(group) not in by_key]
    homeless = [issuer for issuer in listed if not uses[issuer]]
    notes = []
    if unmatched:
        notes.append(f"no index is named after {list_names(unmatched)}")
    if homeless and factors.shape[1] > 1:
        notes.append(f"{list_names(homeless)} match no index, so each is regressed on them all")
    if notes:
        warn(
            DataWarning(
                f"{'; '.join(notes)}. The indices are {list_names(factors.columns)}: name each "
                "after a region or sector, or call it global"
            )
        )
    return Design(factors, {name: own or tuple(factors.columns) for name, own in uses.items()})
