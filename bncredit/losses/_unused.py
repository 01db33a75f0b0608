"""Columns of a portfolio that no job is to use, although they would change its losses."""

from __future__ import annotations

import difflib
import re

import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables.internal import (
    PORTFOLIO,
    UnusedColumnWarning,
    is_term,
    read_header,
    warn_of_country,
)

# Words that betray one of our columns under a header that we do not know.
_HINTS = {
    "pd": r"\b(pd|edf)\b|prob\w* (of )?def|default (prob|rate|freq)",
    "beta": r"\b(beta|rho|r2|corr\w*)\b",
    "sovereign": "sovereign",
    "gamma": "gamma",
}
_UNITS = "(loan|obligor|borrower|name|account|contract|exposure|position|credit|issuer)s?"
_COUNT = (
    rf"(pool )?((number|num|no|nr|nb|n|count|anzahl) ?(of )?)?{_UNITS}( ?(count|number))?"
    r"( (in|per) .*)?|(number|count) (of|in) .*|(anzahl|nombre) .*|no|nr"
    r"|number|num|n|count|cnt|anzahl|nombre|multiplicity|pool (size|count)|granularity"
)
# Columns that would change the loss on default, were they applied.
_ADJUSTMENT = (
    r"\b(quantity|qty|units|ccf|conversion factor|undrawn|collateral|guarant\w+|hedged?"
    r"|(fx|exchange) rate|multiplier|mta|minimum transfer|threshold|haircut)\b"
)
_SHORT = r"(?i)short|s|sell|sold"
# Columns that name another issuer, and the option that would use each.
_PARTIES = {
    "parent_from": r"\b(parent|holding company|mutter\w*|konzern\w*)\b|^(obligor|borrower) group",
    "guarantor_from": r"\b(guarantors?|guaranteed by|garant(in|e|iegeber)?|bürge)\b",
    "seller_from": r"\b(seller|protection (provider|from)|(hedge|cds|swap) counterparty)\b",
}
_NO_EXPIRY = (
    "every position lasts the whole year. Only the default risk charge and migration "
    "(`transitions`) let them expire"
)


_TIME_LEFT = (
    re.compile(
        r"(residual |remaining |effective |final |time to )?(maturity|expiry|expiration)( date)?"
    ),
    re.compile(
        r"ttm|(remaining|residual) (term|tenor|life)|(time|term) (left|remaining)|restlaufzeit"
        r"|(end|termination|redemption|mat|maturity) (date|dt)"
        r"|(legal|contractual) (final )?maturity"
        r"|(end)?falligkeit|echeance|vencimiento|scadenza|term to maturity"
    ),
)


def _maturity_columns(rows: pd.DataFrame) -> list[str]:
    """The headers that speak of when positions end, of columns that are not blank."""
    return [column for column in rows if is_term(column) and rows[column].notna().any()]


def time_left_column(rows: pd.DataFrame, name: str) -> str | None:
    """The column of the time that positions have left. A warning names any other that speaks of
    their end, such as Term, which may count from the start. `name` is the book's."""
    columns = _maturity_columns(rows)
    fits = ([c for c in columns if kind.fullmatch(read_header(c).name)] for kind in _TIME_LEFT)
    chosen = next(filter(None, fits), [])
    if len(chosen) > 1:
        raise InputError(f"{name} must have one column of maturities; got {list_names(chosen)}")
    remedy = "rename it maturity if it is the time that a position has left"
    for column in columns:
        if column not in chosen:
            why = f"{chosen[0]!r} gives the maturities" if chosen else remedy
            warn(DataWarning(f"in {name}, column {column!r} is not used; {why}"))
    return chosen[0] if chosen else None


def warn_of_unused(rows: pd.DataFrame, uses: list[str]) -> None:
    """Name each column that matters, other than ours and those in `uses`. There, "maturity"
    stands for a column of maturities under any header."""
    used, maturities = set(map(name_key, uses)), _maturity_columns(rows)
    absent = [name for name in PORTFOLIO if name not in rows and len(name) > 3]
    places = [name for name in ("sovereign", "region") if name not in rows]
    for column in rows.columns.difference([*PORTFOLIO, "book_name"], sort=False):
        key = name_key(column)
        words = " ".join(re.findall(r"[^\W\d_]+2?", re.sub("([a-z])([A-Z])", r"\1 \2", column)))
        words = words.lower()
        if key in ("currency", "ccy") and rows[column].nunique() > 1:
            warn(
                DataWarning(
                    f"exposures are added up as they stand, although {column!r} has "
                    f"{list_names(rows[column].dropna().unique())}. They must be in one currency"
                )
            )
        short = rows[column].astype(str).str.fullmatch(_SHORT, na=False) & (rows["exposure"] > 0)
        if short.any() and re.search("short|side|direction|position|sell", key):
            names = list_names(rows["issuer"][short])
            _unused(column, f", so {names} counts as long. A short needs a negative exposure")
        if key in used:
            continue
        if column in maturities and "maturity" not in used:
            _unused(column, f", so {_NO_EXPIRY}")
        within = [n for n, hint in _HINTS.items() if n not in rows and re.search(hint, words)]
        parties = [option for option, hint in _PARTIES.items() if re.search(hint, words)]
        if near := difflib.get_close_matches(key, absent, n=1, cutoff=0.85) or within:
            _unused(column, f"; rename it if it is the {near[0]}")
        elif parties and rows[column].notna().any():
            _unused(column, f" unless `{parties[0]}` names it, as an option of `run`")
        else:
            _warn_of_amounts(rows[column], words)
        hint = f". `bncredit run --sovereign-from {column}` finds the states from names or codes"
        warn_of_country(column, places if "sovereign" in places else [], hint)


def _warn_of_amounts(values: pd.Series, words: str) -> None:
    """Name a column that would multiply or adjust the exposures."""
    if values.dtype != float or not (values.fillna(0) != 0).any():
        return
    numbering = len(values) > 2 and (values.diff().iloc[1:] == 1).all()
    if re.fullmatch(_COUNT, words) and (values > 1).any() and not numbering:
        _unused(
            str(values.name),
            ", so each row is one obligor with the exposure as written. If it counts the loans of "
            "a pool, give each loan a row and a name",
        )
    elif re.search(_ADJUSTMENT, words) and (values != 1).any():
        _unused(str(values.name), ": exposure and lgd must already allow for it")


def _unused(column: str, consequence: str) -> None:
    warn(UnusedColumnWarning(f"column {column!r} is not used{consequence}", column))
