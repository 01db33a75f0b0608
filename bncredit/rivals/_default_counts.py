"""Default histories, as counts or firm by firm, and giving a portfolio what was fitted to them."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from bncredit._core.checks import check_number, list_names, name_key
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.losses.internal import (
    PdAgainstRatingWarning,
    PortfolioLike,
    letter_grade,
    read_positions,
)
from bncredit.tables import read_table
from bncredit.tables.internal import WrongTable, aliases_of, read_header

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
ALL = "all"
CELL = ["year", "sector", "rating", "infecting"]
MIN_YEARS = 3
INFECTOR_SHARE = 0.2
_ALIASES = {
    "year": ("period", "cohort"),
    "rating": ("grade", "segment"),
    "sector": ("industry",),
    "infecting": ("infector", "role"),
    "obligors": ("firms", "issuers", "number of obligors", "number of issuers", "number of firms"),
    "defaults": ("defaulted", "number of defaults"),
}
_FIRM_ALIASES = {
    **{name: _ALIASES[name] for name in ("year", "rating", "sector", "infecting")},
    "issuer": ("firm", "firm id", "firm name", *aliases_of("issuer")["issuer"], "id"),
    "default": ("defaulted", "default flag", "default indicator", "defaults"),
    "size": ("exposure", "ead", "face amount", "face value", "notional", "debt", "assets"),
}
_ANSWERS = {
    **dict.fromkeys(["1", "1.0", "1.00", "yes", "y", "true"], True),
    **dict.fromkeys(["0", "0.0", "0.00", "no", "n", "false"], False),
}
_FLAGS = {
    **_ANSWERS,
    **dict.fromkeys(["infector", "infecting"], True),
    **dict.fromkeys(["infected", ""], False),
}
SCENARIOS = 200_000
_MOST_OBLIGORS = 1_000_000


def read_counts(source: Source) -> pd.DataFrame:
    """One row for each year, sector, rating and role that has obligors, in order of year.

    An absent `sector` or `rating` column becomes "all", and an absent `infecting` False. Firm
    histories are counted without regard to size.
    """
    table = read_history(source)
    return count_firms(table.drop(columns="size", errors="ignore")) if "issuer" in table else table


def read_history(source: Source) -> pd.DataFrame:
    """Counts as `read_counts` gives them, or a row for each `year` and `issuer`."""
    numbers = ("year", "obligors", "defaults")
    try:
        table = read_table(
            source,
            required=numbers,
            optional=("rating", "sector", "infecting"),
            aliases=_ALIASES,
            numbers=numbers,
            what="default counts",
        )
    except WrongTable as error:
        try:
            return _read_firms(source)
        except WrongTable as other:
            reasons = dict.fromkeys([str(error), str(other)])
            raise WrongTable(". Nor does it hold firm histories: ".join(reasons)) from None
    for column in numbers[1:]:
        if multiple := read_header(table.attrs["headers"][column]).multiple:
            table[column] = (table[column] * multiple).round(6)
    _tidy(table, numbers)
    within = table["defaults"] <= table["obligors"]
    _require(within, table, "defaults must be at most obligors", ["defaults", "obligors"])
    table["infecting"] = read_flags(table["infecting"]) if "infecting" in table else False

    repeated = table.index[table.duplicated(CELL)]
    if len(repeated):
        warn(
            DataWarning(
                f"rows {list_names(repeated)} of the default counts repeat an earlier row's year, "
                "sector, rating and role, and were added to it"
            )
        )
    return _summed(table)


def count_firms(firms: pd.DataFrame, share: float | None = None) -> pd.DataFrame:
    """Firm histories as counts. The largest `share` of each year's sectors infects.

    Without a share the `infecting` column decides, else the usual share, else nobody infects.
    """
    if share is not None and "size" not in firms:
        raise InputError("choosing infectors by size needs a size column in the firm histories")
    infecting = firms.get("infecting", False)
    if share is not None or ("size" in firms and "infecting" not in firms):
        # Names break ties, because the order of the rows may follow who defaulted.
        rows = firms.sort_values("issuer", kind="stable")
        infecting, tied = largest(rows["size"], [rows["year"], rows["sector"]], share)
        if tied.any():
            cells = rows.loc[tied, ["year", "sector"]].drop_duplicates().sort_values("year")
            places = (f"{sector} in {year}" for year, sector in cells.to_numpy())
            warn(
                DataWarning(
                    f"equal sizes compete to be infectors in sector {list_names(places, 5)}; the "
                    "first by name were taken. Add an infecting column to choose"
                )
            )
    defaults = firms["default"].astype("int64")
    return _summed(firms.assign(infecting=infecting, obligors=1, defaults=defaults))


def largest(
    sizes: pd.Series, groups: list[pd.Series], share: float | None
) -> tuple[pd.Series, pd.Series]:
    """Who is in each group's largest `share`, and who of those is in only as the earlier row."""
    if share is None:
        share = INFECTOR_SHARE
    check_number("infector_share", share, 0, 1, strict=True)
    grouped = sizes.groupby(groups)
    wanted = np.maximum(np.floor(share * grouped.transform("size") + 1e-9), 1)
    chosen = grouped.rank(method="first", ascending=False) <= wanted
    return chosen, chosen & (grouped.rank(method="max", ascending=False) > wanted)


def read_flags(column: pd.Series) -> pd.Series:
    """Who infects, from yes/no, 1/0, true/false or infecting/infected. A blank is no."""
    flags = column.map(lambda cell: _FLAGS.get("" if pd.isna(cell) else name_key(cell)))
    if flags.isna().any():
        found = list_names(repr(str(cell)) for cell in column[flags.isna()].unique())
        raise InputError(f"infecting must be yes or no (or 1 or 0); got {found}")
    return flags.astype(bool)


def rating_totals(counts: pd.DataFrame) -> pd.DataFrame:
    """Each rating's obligor-years and defaults, provided that they admit a PD inside (0, 1)."""
    totals = counts.groupby("rating", sort=False)[["obligors", "defaults"]].sum()
    for fault, bad in (
        ("no defaults", totals["defaults"] == 0),
        ("no survivors", totals["defaults"] == totals["obligors"]),
    ):
        if bad.any():
            raise InputError(
                f"a PD cannot be estimated for rating {list_names(totals.index[bad])}, which has "
                f"{fault} in any year. Give those rows a neighbouring rating, or remove them"
            )
    return totals


def infector_rates(counts: pd.DataFrame) -> pd.Series:
    """For each infected row, its sector's default rate among infectors that year; else 0."""
    infecting = counts[["obligors", "defaults"]].mul(counts["infecting"], axis=0)
    sums = infecting.groupby([counts["year"], counts["sector"]]).transform("sum")
    without = counts.loc[sums["obligors"] == 0, "sector"].unique()
    if len(without) and counts["infecting"].any():
        warn(
            DataWarning(
                f"sector {list_names(without)} has years without infectors; its firms are taken "
                "to feel no contagion then"
            )
        )
    return (sums["defaults"] / sums["obligors"].clip(lower=1)).where(~counts["infecting"], 0.0)


def rated_portfolio(
    portfolio: PortfolioLike | None, counts: pd.DataFrame, pds: pd.Series, betas: pd.Series
) -> Portfolio:
    """`portfolio` with each rating's `pd` and `beta`; without one, the last year's obligors."""
    if portfolio is None:
        rows = _last_cohort(counts)
    elif isinstance(portfolio, Portfolio):
        rows = portfolio.positions.copy()
    else:
        rows = read_positions(portfolio)
    rows["rating"] = _fitted_ratings(rows, pds.index)
    replaced = [name for name in ("pd", "beta") if name in rows and rows[name].notna().any()]
    if replaced:
        warn(
            DataWarning(
                f"the portfolio's own {' and '.join(replaced)} gave way to what was fitted for "
                "each rating"
            )
        )
    rows = rows.assign(pd=rows["rating"].map(pds), beta=rows["rating"].map(betas))
    with collect_warnings(forward=False) as doubts:
        book = read_portfolio(rows)
    for doubt in doubts:
        if not isinstance(doubt, PdAgainstRatingWarning):  # These ratings mean what was fitted.
            warn(doubt)
    return book


def _read_firms(source: Source) -> pd.DataFrame:
    table = read_table(
        source,
        required=("year", "issuer", "default"),
        optional=("rating", "sector", "size", "infecting"),
        aliases=_FIRM_ALIASES,
        numbers=("year", "size"),
        what="firm histories",
    )
    _tidy(table, ["year"])
    table["issuer"] = _labels(table, "issuer")
    answers = table["default"].map(lambda cell: _ANSWERS.get(name_key(cell)))
    _require(answers.notna(), table, "default must be yes or no (or 1 or 0)", ["default"])
    table["default"] = answers.astype(bool)
    if "size" in table:
        sound = table["size"].between(0, np.inf, inclusive="left")
        _require(sound, table, "size must be a number of at least 0", ["size"])
    if "infecting" in table:
        table["infecting"] = read_flags(table["infecting"])
    rule = "each issuer must have one row a year, so add up its bonds or loans"
    _require(~table.duplicated(["year", "issuer"]), table, rule, ["issuer", "year"])

    first = table["year"].where(table["default"]).groupby(table["issuer"]).transform("min")
    if len(back := table.loc[table["year"] > first, "issuer"].unique()):
        warn(
            DataWarning(
                f"rows after the year of a default count as a firm at risk again, for "
                f"{list_names(back, 5)}. Remove them if the firm was still in default"
            )
        )
    return table[[name for name in _FIRM_ALIASES if name in table]]


def _tidy(table: pd.DataFrame, whole_numbers: Sequence[str]) -> None:
    for column in whole_numbers:
        values = table[column]
        whole = (values >= 0) & (values < 2**53) & (values == np.floor(values))
        _require(whole, table, f"{column} must be a whole number of at least 0", [column])
        table[column] = values.astype("int64")
    for column in ("rating", "sector"):
        given = column in table and table[column].notna().any()
        table[column] = _labels(table, column) if given else ALL


def _summed(table: pd.DataFrame) -> pd.DataFrame:
    counts = table.groupby(CELL, sort=False, as_index=False)[["obligors", "defaults"]].sum()
    counts = counts[counts["obligors"] > 0].sort_values("year", kind="stable", ignore_index=True)
    years = counts["year"].nunique()
    if years < MIN_YEARS:
        raise InputError(f"default counts must cover at least {MIN_YEARS} years; got {years}")
    return counts


def _labels(table: pd.DataFrame, column: str) -> pd.Series:
    """The column as text, each label in the first of its spellings."""
    _require(table[column].notna(), table, f"{column} must be given in every row", [column])
    text = table[column].map(str)
    return text.groupby(text.map(name_key)).transform("first")


def _require(good: pd.Series, table: pd.DataFrame, rule: str, columns: list[str]) -> None:
    def show(cell: float | str) -> str:
        if isinstance(cell, str):
            return repr(cell)
        return "a blank" if pd.isna(cell) else f"{cell:.15g}"

    if not good.all():
        rows = table.loc[~good, columns].itertuples()
        found = (f"{' of '.join(map(show, cells))} in row {row}" for row, *cells in rows)
        raise InputError(f"{rule}; got {list_names(found, 5)}")


def _last_cohort(counts: pd.DataFrame) -> pd.DataFrame:
    """Each obligor loses 1, so that a loss is a number of defaults."""
    last = counts[counts["year"] == counts["year"].max()]
    if last["obligors"].sum() > _MOST_OBLIGORS:
        raise InputError(
            f"at most {_MOST_OBLIGORS:,} obligors can be simulated; the last year has "
            f"{last['obligors'].sum():,}. Give a portfolio"
        )
    rows = last.loc[last.index.repeat(last["obligors"]), ["sector", "rating", "infecting"]]
    names = [f"obligor {number}" for number in np.arange(len(rows)) + 1]
    return rows.reset_index(drop=True).assign(issuer=names, exposure=1.0, lgd=1.0)


def _fitted_ratings(rows: pd.DataFrame, fitted: pd.Index) -> pd.Series:
    """Each row's rating as the fit spells it. BBB- and Baa3 match a fitted BBB."""
    if list(fitted) == [ALL]:
        return pd.Series(ALL, rows.index)
    given = rows.reindex(columns=["rating"])["rating"]
    given = given.groupby(rows["issuer"].map(name_key)).transform("first")
    exact = {name_key(rating): rating for rating in fitted}
    grades = pd.Series(fitted, [_grade(rating) for rating in fitted])
    by_grade = grades[~grades.index.duplicated(keep=False)].to_dict()
    known = {
        rating: exact.get(name_key(rating), by_grade.get(_grade(rating)))
        for rating in given.dropna().unique()
    }
    found = given.map(known)
    if found.isna().any():
        unmatched = zip(rows["issuer"][found.isna()], given[found.isna()], strict=True)
        listed = (f"{'a blank' if pd.isna(own) else own} for {name}" for name, own in unmatched)
        raise InputError(
            f"each issuer's rating must be one of the fitted {list_names(fitted)}; got "
            f"{list_names(listed, 5)}"
        )
    return found


def _grade(rating: str) -> str:
    try:
        return letter_grade(rating)
    except InputError:
        return name_key(rating)
