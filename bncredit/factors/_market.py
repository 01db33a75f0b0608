"""A market's spreads joined to their issuers' labels, and its returns over calendar periods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import clean_spreads
from bncredit.tables import read_table
from bncredit.tables.internal import aliases_of, warn_of_country

LABELS = ("region", "sector")
FREQUENCIES = ("daily", "two-daily", "weekly", "fortnightly", "monthly")
# Returns that the typical issuer needs for any fit, and that each issuer needs for its own.
LEAST_PERIODS = 24
LEAST_OWN_PERIODS = 12
# The oldest value that may stand for a date: a long weekend and a holiday.
STALEST = pd.Timedelta(days=5)


@dataclass(frozen=True)
class Market:
    """What every fit starts from.

    Attributes
    ----------
    levels
        Date x issuer, minus the log spread, so that a rise is good news as it is for asset values.
    groups
        `region`, `sector` and `beta` for each issuer in either input; NaN if not given.
    listed
        The issuers of the user's groups, or all if there were none.
    """

    levels: pd.DataFrame
    groups: pd.DataFrame
    listed: pd.Index

    def has(self, label: str) -> bool:
        return bool(self.groups[label].notna().any())


def load_market(spreads: Any, groups: pd.DataFrame | None) -> Market:
    """Clean the spreads and name their issuers as `groups`, from `read_groups`, does."""
    panel = clean_spreads(spreads, min_coverage=0)
    levels = -np.log(panel.quotes.where(panel.quotes > 0))
    return join_groups(levels, groups, {} if groups is None else panel.match(list(groups.index)))


def join_groups(
    levels: pd.DataFrame, groups: pd.DataFrame | None, matches: dict[str, str]
) -> Market:
    """`matches` maps names in `groups` to columns of `levels`."""
    if groups is None:
        groups = pd.DataFrame(np.nan, levels.columns, [*LABELS, "beta"])
    elif not matches:
        raise InputError(
            f"none of the issuers {list_names(groups.index, 5)} has usable spreads; "
            f"the spreads are for {list_names(levels.columns, 5)}"
        )
    columns = pd.Series(matches, dtype=object)
    if columns.duplicated().any():
        twice = list_names(columns.index[columns.duplicated(keep=False)])
        raise InputError(f"{twice} name the same spreads; use one spelling for each issuer")
    levels = levels.rename(columns={column: name for name, column in matches.items()})
    everyone = levels.columns.union(groups.index, sort=False).rename("issuer")
    return Market(levels, groups.reindex(everyone), groups.index.rename("issuer"))


def read_groups(source: Any) -> pd.DataFrame | None:
    """One row for each issuer with `region`, `sector` and `beta`, NaN where not given."""
    if source is None:
        return None
    if isinstance(getattr(source, "issuers", None), pd.DataFrame):
        source = source.issuers
    if isinstance(source, pd.DataFrame) and _names_in_index(source):
        source = source.rename_axis("issuer").reset_index()
    table = read_table(
        source,
        required=("issuer",),
        optional=(*LABELS, "beta"),
        aliases=aliases_of("issuer", *LABELS, "beta"),
        numbers=("beta",),
        what="groups",
    )
    if "region" not in table or table["region"].isna().all():
        for header in table:
            warn_of_country(header, ["region"])
    table = table.reindex(columns=["issuer", *LABELS, "beta"])
    for column in ("issuer", *LABELS):
        table[column] = _one_spelling(table[column])
    blank = table.index[table["issuer"].isna()]
    if len(blank):
        raise InputError(f"groups must name an issuer in each row; not so in {list_names(blank)}")
    by_issuer = table.groupby("issuer", sort=False)
    for column, counts in by_issuer.nunique().items():
        if (counts > 1).any():
            names = list_names(counts.index[counts > 1])
            raise InputError(f"{column} must be the same in every row of an issuer; see {names}")
    return by_issuer.first().astype({"beta": float})


def _names_in_index(frame: pd.DataFrame) -> bool:
    headers = {name_key(column) for column in frame.columns}
    named = frame.index.name != "issuer" and headers & {"obligor", "obligorname", "issuername"}
    return not (named or "issuer" in headers or pd.api.types.is_numeric_dtype(frame.index))


def _one_spelling(texts: pd.Series) -> pd.Series:
    """Texts that differ only in case or spacing take the first one's spelling."""
    spellings: dict[str, str] = {}
    stripped = ["" if pd.isna(text) else str(text).strip() for text in texts]
    chosen = [spellings.setdefault(name_key(text), text) or None for text in stripped]
    return pd.Series(chosen, texts.index, dtype=object)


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
