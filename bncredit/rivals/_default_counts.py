"""Yearly counts of obligors and defaults, and giving a portfolio what was fitted to them."""

from __future__ import annotations

from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.losses.internal import PortfolioLike, letter_grade, read_positions
from bncredit.tables import read_table

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
ALL = "all"
CELL = ["year", "sector", "rating", "infecting"]
MIN_YEARS = 3
_ALIASES = {
    "year": ("period", "cohort"),
    "rating": ("grade", "segment"),
    "sector": ("industry",),
    "infecting": ("infector", "role"),
    "obligors": ("firms", "issuers", "number of obligors", "number of issuers", "number of firms"),
    "defaults": ("defaulted", "number of defaults"),
}
_FLAGS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "infector", "infecting"], True),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "infected", ""], False),
}
SCENARIOS = 200_000
_MOST_OBLIGORS = 1_000_000


def read_counts(source: Source) -> pd.DataFrame:
    """One row for each year, sector, rating and role that has obligors, in order of year.

    An absent `sector` or `rating` column becomes "all", and an absent `infecting` False.
    """
    numbers = ("year", "obligors", "defaults")
    table = read_table(
        source,
        required=numbers,
        optional=("rating", "sector", "infecting"),
        aliases=_ALIASES,
        numbers=numbers,
        what="default counts",
    )
    for column in numbers:
        values = table[column]
        whole = (values >= 0) & (values < 2**53) & (values == np.floor(values))
        _require(whole, table, f"{column} must be a whole number of at least 0", [column])
        table[column] = values.astype("int64")
    within = table["defaults"] <= table["obligors"]
    _require(within, table, "defaults must be at most obligors", ["defaults", "obligors"])
    for column in ("rating", "sector"):
        given = column in table and table[column].notna().any()
        table[column] = _labels(table, column) if given else ALL
    table["infecting"] = read_flags(table["infecting"]) if "infecting" in table else False

    repeated = table.index[table.duplicated(CELL)]
    if len(repeated):
        warn(
            DataWarning(
                f"rows {list_names(repeated)} of the default counts repeat an earlier row's year, "
                "sector, rating and role, and were added to it"
            )
        )
    counts = table.groupby(CELL, sort=False, as_index=False)[["obligors", "defaults"]].sum()
    counts = counts[counts["obligors"] > 0].sort_values("year", kind="stable", ignore_index=True)
    years = counts["year"].nunique()
    if years < MIN_YEARS:
        raise InputError(f"default counts must cover at least {MIN_YEARS} years; got {years}")
    return counts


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


def _labels(table: pd.DataFrame, column: str) -> pd.Series:
    """The column as text, each label in the first of its spellings."""
    _require(table[column].notna(), table, f"{column} must be given in every row", [column])
    text = table[column].map(str)
    return text.groupby(text.map(name_key)).transform("first")


def _require(good: pd.Series, table: pd.DataFrame, rule: str, columns: list[str]) -> None:
    def show(cell: float) -> str:
        return "a blank" if pd.isna(cell) else f"{cell:.15g}"

    if not good.all():
        rows = table.loc[~good, columns].itertuples()
        found = (f"{' of '.join(map(show, cells))} in row {row}" for row, *cells in rows)
        raise InputError(f"{rule}; got {list_names(found, 5)}")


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
    return read_portfolio(rows.assign(pd=rows["rating"].map(pds), beta=rows["rating"].map(betas)))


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
