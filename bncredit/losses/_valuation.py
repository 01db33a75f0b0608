"""A rated book: each issuer's transition probabilities, and each position's year-end values.

With notional N, coupon c and T years to maturity, a position whose issuer ends at rating r is worth

    V(r) = N c min(T, 1) + sum over t of cash(t) / (1 + z(r, t))^t,

where t counts years from the year's end and z is the rating's forward zero curve. Coupons are
annual and count back from maturity, and the first accrues from the year's end. In default it is
worth N (1 - LGD). Its loss is V at today's rating less its value.

References
----------
Gupton, Finger and Bhatia (1997), CreditMetrics: Technical Document.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError
from bncredit.losses._expiry import as_of_day, warn_of_expiring_longs, years_left
from bncredit.losses._portfolio import (
    Portfolio,
    PortfolioLike,
    TableLike,
    named_issuers,
    notch,
    read_portfolio,
)
from bncredit.losses._rating_tables import (
    DEFAULT,
    FLAT,
    SCALE,
    nearest_held,
    read_curves,
    read_transitions,
)
from bncredit.tables import read_table
from bncredit.tables.internal import read_header

_COUPONS = ("coupon", "coupon rate", "cpn", "annual coupon", "kupon", "interest rate")
_ROW = "row of the transition matrix"
_HIGHEST_COUPON = 0.3
_GRACE = 0.01  # years by which a curve may fall short: dates do not give whole years


@dataclass(frozen=True, eq=False)
class RatedBook:
    """What migration needs of a book.

    Attributes
    ----------
    portfolio
        With the matrix's PD for each issuer that had none of its own.
    ratings
        By issuer, its row of the matrix. NaN for one that has no rating and needs none.
    probabilities
        Issuers x year-end ratings, and then default.
    years
        Each position's time to maturity.
    unchanged
        Each position's year-end value at today's rating.
    rating_losses
        Positions x year-end ratings: `unchanged` less the value at that rating, or NaN where the
        position cannot end.
    matrix
        The transition matrix.
    as_of
        The day that maturity dates count from, if one was given.
    """

    portfolio: Portfolio
    ratings: pd.Series
    probabilities: pd.DataFrame
    years: NDArray[np.float64]
    unchanged: NDArray[np.float64]
    rating_losses: NDArray[np.float64]
    matrix: pd.DataFrame
    as_of: str | None

    def shock_pds(self, shock_pd: Any) -> Any:
        """`shock_pd` with the matrix's PD in the place of each rating."""
        if not isinstance(shock_pd, Mapping | pd.Series):
            return shock_pd
        shocks, notches = dict(shock_pd), {}
        for name, shock in shocks.items():
            with suppress(InputError):  # a number, or a fault that the shock's reader names
                notches[name] = notch(shock)
        rows = _matched(pd.Series(notches, dtype=object), self.matrix.index, _ROW)
        return shocks | rows.map(self.matrix[DEFAULT]).to_dict()


def rated_book(
    portfolio: PortfolioLike,
    transitions: TableLike | None,
    curves: TableLike | None,
    as_of: str | date | None = None,
    guarantor_from: str | None = None,
) -> RatedBook | None:
    """Match the tables' ratings, and value each position at each rating. None without tables."""
    if transitions is None and curves is None:
        if as_of is not None:
            raise InputError("`as_of` dates maturities, which need `transitions` and `curves`")
        return None
    if transitions is None or curves is None:
        absent = "transitions" if transitions is None else "curves"
        raise InputError(f"migration needs both `transitions` and `curves`; got no `{absent}`")
    book = read_portfolio(portfolio, uses=["maturity", guarantor_from])
    matrix, rates = read_transitions(transitions), read_curves(curves)
    today = as_of_day(date.today() if as_of is None else as_of)
    rows = book.positions
    held = (rows["exposure"] != 0).to_numpy()
    years = years_left("the portfolio", book, today)
    _require(rows, ~held | np.isfinite(years), "a maturity (for a perpetual, its call date)")
    years = np.where(held, years, 1.0)
    coupons = _coupons(rows, held)
    owners = backers = book.issuers.index.get_indexer(rows["issuer"])
    if guarantor_from is not None:
        named = named_issuers(book, guarantor_from, "guarantor_from")
        backers = np.where((named >= 0) & (rows["exposure"] > 0), named, owners)
    notches = _notches(book, book.issuers.index[np.union1d(owners[years > 1], backers[years > 1])])
    ratings = _matched(notches, matrix.index, _ROW)
    book, probabilities = _with_pds(book, ratings, matrix)
    warn_of_expiring_longs("the portfolio", book, years, "Give 1 for one that is rolled over")

    # A guaranteed position has the better of two ratings, today and at the year's end.
    states, ranks = matrix.columns[:-1], pd.Index(SCALE).get_indexer(notches)
    best = np.where(ranks[backers] < ranks[owners], backers, owners)
    stays = ratings.to_numpy(object)[best, None] == states.to_numpy(object)
    # An unchanged rating keeps the issuer's own notch, which the curves may have.
    at = np.where(stays, notches.to_numpy(object)[best, None], states.to_numpy(object))
    reachable = probabilities.to_numpy()[:, :-1] > 0
    needed = (stays | reachable[owners] | reachable[backers]) & (years > 1)[:, None]
    values = np.zeros(needed.shape)
    wanted = pd.Series(at[needed], np.repeat(rows["issuer"], needed.sum(axis=1)), object)
    on_curve = _matched(wanted, rates.index, "curve", of_issuers=False).to_numpy()
    positions, outcomes = np.nonzero(needed)
    for rating in dict.fromkeys(on_curve):
        position, outcome = positions[on_curve == rating], outcomes[on_curve == rating]
        curve = rates.loc[rating].dropna()
        _check_reach(rows.iloc[position], years[position], curve)
        values[position, outcome] = _forward_values(coupons[position], years[position] - 1, curve)
    later = np.where(years > 1, (values * stays).sum(axis=1), 1.0)
    notional = rows["exposure"].to_numpy(float)
    unchanged = notional * (coupons * np.minimum(years, 1) + later)
    losses = notional[:, None] * np.where(needed, later[:, None] - values, np.nan)
    losses[years <= 1] = 0
    _warn_of_crossings(values, needed, states)
    return RatedBook(
        book,
        ratings,
        probabilities,
        years,
        unchanged,
        losses,
        matrix,
        None if as_of is None else f"{today:%Y-%m-%d}",
    )


def _require(rows: pd.DataFrame, good: NDArray, what: str) -> None:
    if not good.all():
        listed = list_names((f"{name} (row {n})" for n, name in rows["issuer"][~good].items()), 5)
        raise InputError(f"under migration a position needs {what}; got none for {listed}")


def _coupons(rows: pd.DataFrame, held: NDArray) -> NDArray[np.float64]:
    headers = {read_header(column).name: column for column in reversed(rows.columns)}
    column = next((headers[name] for name in _COUPONS if name in headers), None)
    cells = pd.Series(np.nan, rows.index) if column is None else rows[column]
    if cells.dtype != float:  # the reader left it as text, so this says which cell is at fault
        table = pd.DataFrame({"issuer": rows["issuer"], column: cells}).reset_index(drop=True)
        cells = read_table(table, numbers=[str(column)], what="portfolio")[column]
    coupons = cells.to_numpy(float)
    _require(rows, ~held | ~np.isnan(coupons), "a coupon (0 if it pays none)")
    if (high := held & (np.abs(coupons) > _HIGHEST_COUPON)).any():
        pairs = zip(coupons[high], rows["issuer"][high], strict=True)
        raise InputError(
            f"a coupon must be a yearly rate of at most {_HIGHEST_COUPON:.0%}; got "
            f"{list_names((f'{coupon:g} for {name}' for coupon, name in pairs), 5)}. Write 4.5% or "
            '0.045, or head the column "coupon (%)"'
        )
    return np.where(held, coupons, 0)


def _notches(book: Portfolio, lasting: pd.Index) -> pd.Series:
    """Each issuer's rating. Only those with a `lasting` position must have one."""
    written = book.positions.reindex(columns=["issuer", "rating"]).dropna().drop_duplicates()
    notches: dict[str, str] = {}
    spelt = cache(notch)
    for row, name, rating in written.itertuples():
        try:
            current = spelt(rating)
        except InputError:
            if name not in lasting:
                continue
            raise InputError(
                f"the transition matrix has no row for the rating {rating!r} of {name} (row "
                f"{row}); under migration a rating must be like BBB- or Baa3"
            ) from None
        if notches.setdefault(name, current) != current:
            raise InputError(
                f"rows of one issuer migrate together and must have one rating; got "
                f"{notches[name]} and {current} for {name}. Give the issuer's own rating"
            )
    if unrated := [name for name in lasting if name not in notches]:
        raise InputError(
            f"under migration an issuer needs a rating; got none for {list_names(unrated)}"
        )
    return pd.Series(notches, dtype=object).reindex(book.issuers.index)


def _matched(notches: pd.Series, held: pd.Index, what: str, of_issuers: bool = True) -> pd.Series:
    """The label that a table has for each of these ratings, which are indexed by issuer."""
    labels = {rating: nearest_held(rating, held) for rating in notches.dropna().unique()}
    if absent := [rating for rating, label in labels.items() if label is None]:
        names = list_names(notches.index[notches.isin(absent)].unique(), 5)
        raise InputError(
            f"there is no {what} for {list_names(absent)}, which {names} "
            f"{'is rated' if of_issuers else 'can end the year at'}; there is one for "
            f"{list_names(held, 25)}"
        )
    if coarser := [f"{label} for {rating}" for rating, label in labels.items() if label != rating]:
        listed = list_names(sorted(coarser), 25)
        warn(DataWarning(f"a notch without a {what} takes that of its letter grade: {listed}"))
    return notches.map(labels).astype(object)


def _with_pds(
    book: Portfolio, ratings: pd.Series, matrix: pd.DataFrame
) -> tuple[Portfolio, pd.DataFrame]:
    """A PD that the book gives wins, and the rest of its row is scaled to make room."""
    table = matrix.reindex(ratings).set_axis(ratings.index)
    typed = book._typed_pds | ratings.isna()
    pds = book.issuers["pd"].where(typed, table[DEFAULT])
    if (differs := (pds - table[DEFAULT]).abs() > 1e-6 * pds).any():
        changes = zip(pds.index[differs], pds[differs], table[DEFAULT][differs], strict=True)
        listed = list_names((f"{name} ({own:.3%}, not {row:.3%})" for name, own, row in changes), 5)
        warn(
            AdjustmentWarning(
                f"the portfolio's pd wins over that of the transition matrix for {listed}, and the "
                "rest of the row is scaled to fit. Leave the pd blank to take the matrix's"
            )
        )
    _warn_of_other_pds(book.issuers["pd"], pds)
    survivors = table.iloc[:, :-1].fillna(0.0)
    # A row of nothing but default, and an issuer without a row, say nothing of survivors.
    survivors.iloc[(survivors.sum(axis=1) == 0).to_numpy(), -1] = 1.0
    table = survivors.mul((1 - pds) / survivors.sum(axis=1), axis=0).assign(**{DEFAULT: pds})
    positions = book.positions.assign(pd=book.positions["issuer"].map(pds))
    filled = positions["pd"].mask(positions["issuer"].map(book._typed_pds))
    issuers = book.issuers.assign(pd=pds)
    return replace(book, issuers=issuers, positions=positions, _filled_pds=filled), table


def _warn_of_other_pds(usual: pd.Series, pds: pd.Series) -> None:
    """Or else the effect of another PD for the same rating would pass for that of migration."""
    moved = (pds - usual).abs()[(pds > 2 * usual) | (usual > 2 * pds)]
    if len(moved):
        names = moved.sort_values(ascending=False, kind="stable").index
        listed = list_names(
            (f"{name} ({pds[name]:.3%}, not {usual[name]:.3%})" for name in names), 5
        )
        warn(
            AdjustmentWarning(
                "the transition matrix gives over twice or under half the PD that the rating has "
                f"without migration to {listed}, so default losses change too. To compare with and "
                "without migration, give each a pd"
            )
        )


def _check_reach(rows: pd.DataFrame, years: NDArray, curve: pd.Series) -> None:
    last = np.inf if curve.index[-1] == FLAT else curve.index[-1]
    if (beyond := years - 1 > last + _GRACE).any():
        late = zip(rows["issuer"][beyond].items(), years[beyond], strict=True)
        listed = dict.fromkeys(f"{term:.4g} years for {name} (row {n})" for (n, name), term in late)
        raise InputError(
            f"a maturity lies beyond the {curve.name} curve, which ends {last:g} years after the "
            f"year's end and so values maturities of up to {last + 1:g}; got "
            f"{list_names(listed, 5)}. Extend the curves"
        )


def _forward_values(coupons: NDArray, terms: NDArray, curve: pd.Series) -> NDArray[np.float64]:
    """The year-end value of a unit of notional that matures `terms` years later."""
    tenors = np.zeros(1) if curve.index[-1] == FLAT else curve.index.to_numpy(float)
    values = np.zeros(len(terms))
    for back in range(int(np.ceil(terms.max()))):
        times = np.maximum(terms - back, 0)
        cash = coupons * np.minimum(times, 1) + (back == 0)
        values += cash / (1 + np.interp(times, tenors, curve.to_numpy(float))) ** times
    return values


def _warn_of_crossings(values: NDArray, needed: NDArray, states: pd.Index) -> None:
    least_above = np.minimum.accumulate(np.where(needed, values, np.inf), axis=1)
    if (gains := (needed & (values > least_above + 1e-12)).any(axis=0)).any():
        warn(
            DataWarning(
                f"the curves cross: some positions are worth more at {list_names(states[gains])} "
                "than at a better rating, so a downgrade can be a gain"
            )
        )
