"""A market's spreads or prices with their issuers' labels, and its returns by calendar period."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, counted, list_names, name_key
from bncredit._core.display import Result
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Panel, clean_spreads
from bncredit.spreads.internal import (
    closing_columns,
    folder_files,
    market_series,
    series_name,
    warn_of_misdated,
)
from bncredit.tables import read_table
from bncredit.tables.internal import aliases_of, one_spelling, read_chosen, warn_of_country

LABELS = ("region", "sector")
FREQUENCIES = ("daily", "two-daily", "weekly", "fortnightly", "monthly")
# Returns that the typical issuer needs for any fit, and that each issuer needs for its own.
LEAST_PERIODS = 24
LEAST_OWN_PERIODS = 12
# The oldest value that may stand for a date: a long weekend and a holiday.
STALEST = pd.Timedelta(days=5)
_SPLIT = 1.8  # a day's price ratio that a two-for-one split reaches
_LONGEST_FLAT = 30
_ADJUSTED = r"adj(?:usted)?[\W_]*(?:close|price)"
_BARE_FIELD = re.compile(rf"(?i){_ADJUSTED}|close|closing price|price|last|last price|px_last")


@dataclass(frozen=True, repr=False, eq=False)
class Prices(Result):
    """Share prices from `read_prices`, which factor models take in place of spreads.

    Attributes
    ----------
    quotes
        Date x issuer, each in its own currency, with NaN where there is no price.

    Examples
    --------
    >>> from bncredit.factors import read_prices
    >>> read_prices("data/community-prices.csv").quotes.shape
    (261, 42)
    """

    quotes: pd.DataFrame

    def match(self, names: Iterable[str]) -> dict[str, str]:
        """The column of each of `names` that fits exactly one, in any case or punctuation."""
        return Panel(self.quotes).match(names)

    def summary(self) -> pd.DataFrame:
        """For each issuer: its first and last date, its number of prices and their median."""
        return Panel(self.quotes).summary().rename(columns={"median_bp": "median"})


def read_prices(
    source: Any, *, issuers: str | Iterable[str] | None = None, start: Any = None, end: Any = None
) -> Prices:
    """Read share prices, without the units and cleaning of spreads.

    They must already allow for splits. A price stands for up to five more days, to bridge one
    exchange's holiday. Nothing is removed: jumps and frozen prices get a warning.

    Parameters
    ----------
    source
        A file, folder or DataFrame, or a list of them: dates and a column for each issuer, a long
        table, or a file named after each issuer. An adjusted close is preferred to a close.
    issuers, start, end
        Keep only these issuers and days.

    Returns
    -------
    Prices
        For `fit_factor_model`, `compare_factor_models`, `find_communities` and
        `study.default_risk_charge`.

    Notes
    -----
    A jump is a move by a factor above 1.8, which may be a split. A frozen price repeats over 30
    times.

    Examples
    --------
    >>> from bncredit.factors import fit_factor_model, read_prices
    >>> model = fit_factor_model(read_prices("data/community-prices.csv"))
    >>> round(float(model.beta.mean()), 1)
    0.4
    """
    parts = [_price_table(each) for each in _price_sources(source)]
    table = pd.concat(parts, axis=1, sort=True).dropna(how="all")
    if (twice := table.columns.map(name_key).duplicated()).any():
        raise InputError(
            f"an issuer must have one price; got several for {list_names(table.columns[twice])}"
        )
    table = Panel(table).select(issuers, start=start, end=end).quotes
    for name, column in table.items():
        if len(bad := column[(column <= 0) | np.isinf(column)]):
            raise InputError(
                f"prices must be above 0; got {bad.iloc[0]:g} for {name} on "
                f"{bad.index[0]:%Y-%m-%d}. Give prices, not returns, and leave a gap blank"
            )
    _warn_of_odd_prices(table)
    warn_of_misdated(table)
    quotes = values_on(table, table.index).where(table.bfill().notna())
    if filled := int((quotes.count() - table.count()).sum()):
        gaps = counted(filled, "missing price")
        age = counted(STALEST.days, "day")
        warn(DataWarning(f"filled {gaps} with the last one, at most {age} old"))
    return Prices(quotes)


def _price_sources(source: Any) -> list[Any]:
    found: list[Any] = []
    for each in source if isinstance(source, list | tuple) else [source]:
        if isinstance(each, str | Path) and Path(each).is_dir():
            found += folder_files(Path(each))
        else:
            found.append(each.quotes if isinstance(each, Prices) else each)
    if not found:
        raise InputError("prices must name at least one file or folder; got none")
    return found


def _price_table(source: Any) -> pd.DataFrame:
    def choose(names: list[str]) -> list[str]:
        adjusted = [name for name in names if re.search(f"(?i){_ADJUSTED}", name)]
        if adjusted and (others := [name for name in names if name not in adjusted]):
            warn(DataWarning(f"read the columns {list_names(adjusted)}, not {list_names(others)}"))
        return adjusted or closing_columns(names)

    def issuer(header: str) -> str:
        if _BARE_FIELD.fullmatch(header) and isinstance(source, str | Path):
            return Path(source).stem
        return series_name(re.sub(rf"(?i)[\W_]*{_ADJUSTED}[\W_]*", "", header) or header)

    fields = ("adj(usted)?(close|price)", "close|closingprice", "(last)?price|last|pxlast")
    return read_chosen(source, "prices", choose, fields=fields).rename(columns=issuer)


def _warn_of_odd_prices(table: pd.DataFrame) -> None:
    jumps, frozen = [], []
    for name, column in table.items():
        moves = np.log(column.dropna()).diff().abs()
        if moves.max() > np.log(_SPLIT):
            jumps.append(f"{name} ({moves.idxmax():%Y-%m-%d})")
        if (moves != 0).cumsum().value_counts().max() > _LONGEST_FLAT:
            frozen.append(name)
    for names, doubt in (
        (
            jumps,
            f"the price moves by a factor above {_SPLIT} at once. Adjust it if that is a split",
        ),
        (frozen, f"the price repeats over {_LONGEST_FLAT} times. Blank it if it was not traded"),
        (market_series(table), "read as an issuer. Leave it out if it is a rate or an index"),
    ):
        if names:
            warn(DataWarning(f"{list_names(names)}: {doubt}"))


@dataclass(frozen=True)
class Market:
    """What every fit starts from.

    Attributes
    ----------
    levels
        Date x issuer, the log price or minus the log spread, so that a rise is good news.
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


def market_quotes(source: Any) -> Panel | Prices:
    """Prices as they are, and anything else as cleaned spreads."""
    return source if isinstance(source, Prices) else clean_spreads(source, min_coverage=0)


def load_market(spreads: Any, groups: pd.DataFrame | None) -> Market:
    """Clean the spreads and name their issuers as `groups`, from `read_groups`, does."""
    panel = market_quotes(spreads)
    levels = np.log(panel.quotes.where(panel.quotes > 0))
    levels = levels if isinstance(panel, Prices) else -levels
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
    # The countries of a book that has been read and has its sovereigns have served their turn.
    linked = "book_name" in table and table.reindex(columns=["sovereign"]).notna().any(axis=None)
    if not linked and ("region" not in table or table["region"].isna().all()):
        for header in table:
            warn_of_country(header, ["region"])
    table = table.reindex(columns=["issuer", *LABELS, "beta"])
    for column in ("issuer", *LABELS):
        table[column] = one_spelling(table[column], labels=column in LABELS)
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


def values_on(levels: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """Each column's latest value on each date, unless it is more than a few days old."""
    return levels.apply(
        lambda column: column.dropna().reindex(dates, method="ffill", tolerance=STALEST)
    )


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
