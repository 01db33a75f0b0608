"""Giving a portfolio the PDs and correlations that were fitted to default counts."""

import numpy as np
import pandas as pd

from bncredit._checks import list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._ratings import letter_grade
from bncredit.losses._read import PortfolioLike, read_portfolio, read_positions
from bncredit.losses._rivals._counts import ALL

SCENARIOS = 200_000
_MOST_OBLIGORS = 1_000_000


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
