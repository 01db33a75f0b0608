"""Currency trades: reading a table of them, and the values of options."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from bncredit._core.checks import check_choice, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.counterparty._rate_model import (
    LONGEST_YEARS,
    RateModel,
    in_years,
    is_period,
)
from bncredit.errors import DataWarning, InputError
from bncredit.spreads.internal import parse_label
from bncredit.tables import read_table
from bncredit.tables.internal import (
    IN_A_YEAR,
    PORTFOLIO,
    UnusedColumnWarning,
    aliases_of,
    amount_factors,
    is_term,
    read_header,
    read_years,
    warn_of_country,
)

# Columns of a portfolio file, which pass from the trades to the output.
_CREDIT_NUMBERS = ("lgd", "recovery", "pd", "beta", "gamma", "lgd_std")
CREDIT = (*_CREDIT_NUMBERS, "rating", "sovereign", "region", "sector")
_ALIASES = {
    **aliases_of(*CREDIT),
    "issuer": ("counterparty", "counterparty name", *PORTFOLIO["issuer"]),
    "type": ("kind", "instrument", "option type", "product"),
    "notional": ("nominal", "amount"),
    "maturity": (
        *("expiry", "tenor", "maturity date", "expiry date", "time to maturity", "ttm", "end date"),
        *("residual maturity", "remaining maturity", "time to expiry", "expiration"),
    ),
    "volatility": ("vol", "implied volatility"),
    "side": ("buy/sell", "long/short", "direction"),
    "netting_set": ("netting agreement",),
    "threshold": ("csa threshold", "collateral threshold", "counterparty threshold"),
    "own_threshold": ("our threshold",),
    "minimum_transfer": ("minimum transfer amount", "mta", "min transfer amount", "min transfer"),
    "margin_period": ("mpor", "margin period of risk", "mpor days", "margin period days"),
}
_TERMS = re.compile(
    r"(?i)(?<![a-z])(quantity|qty|contracts|lots|multiplier|collateral|margin|threshold|csa|barrier"
    r"|parent|guarant|haircut|independent.amount|transfer|(mta|ia|im|vm)(?![a-z])|break"
    r"|knock|position|(buy|bought|long)\W*(or)?\W*(sell|sold|short))"
)
_FAR_STRIKE = 5.0
# A larger bare number is more likely a count of days than of years.
_MOST_BARE_YEARS = 25
_SIDES = {"buy": 1, "bought": 1, "long": 1, "sell": -1, "sold": -1, "short": -1}
_AMOUNTS = ("notional", "threshold", "own_threshold", "minimum_transfer")
_COLLATERAL = (*_AMOUNTS[1:], "margin_period")
_USUAL_MARGIN_DAYS = 10
KINDS = ("call", "put", "forward")


def read_trades(source: Any, model: RateModel, volatility: float) -> pd.DataFrame:
    """The trades, with `maturity` in years and every optional term filled in."""
    trades = read_table(
        source,
        required=("issuer", "type", "notional", "strike", "maturity"),
        optional=("volatility", "netting_set", "side", "currency", *_COLLATERAL, *CREDIT),
        aliases=_ALIASES,
        numbers=(*_AMOUNTS, "strike", "volatility", *_CREDIT_NUMBERS),
        what="trade table",
    )
    if trades.empty:
        raise InputError("the trade table must have at least one trade; got none")
    _warn_of_unused(trades)
    _in_one_unit(trades)
    trades = trades.reindex(columns=trades.columns.union(["volatility", "netting_set"], sort=False))
    _require(trades["issuer"], trades["issuer"].notna(), "issuer must be the counterparty's name")
    for column in ("issuer", "netting_set"):
        names = trades[column].astype(object).fillna("").map(str)
        trades[column] = names.groupby(names.map(name_key)).transform("first")
    kinds = trades["type"].map(name_key)
    _require(trades["type"], kinds.isin(KINDS), f"type must be one of {', '.join(KINDS)}")
    notional, strike = trades["notional"], trades["strike"]
    _require(notional, np.isfinite(notional), "notional must be a number, negative if sold")
    if "side" in trades:
        sign = trades["side"].map(name_key).map(_SIDES)
        _require(trades["side"], sign.notna(), "side must be buy or sell")
        _require(notional, (notional >= 0) | (sign < 0), "a bought notional must not be negative")
        notional = sign * notional.abs()
    _require(strike, np.isfinite(strike) & (strike > 0), "strike must be above 0")
    implied = trades["volatility"].fillna(volatility)
    _require(implied, implied.between(0, 3), "volatility must be from 0 to 3 (15% or 0.15, not 15)")
    today = None if model.rates is None else model.rates.index[-1]
    header = trades.attrs["headers"]["maturity"]
    rule = (
        f"maturity must lie ahead and be a number of years up to {_MOST_BARE_YEARS}, a period "
        "such as 90d or 6m, or with a fitted model a date such as 2031-06-30"
    )
    terms = read_years(trades["maturity"], header, today, rule)
    years, bare = terms["years"], (terms["written"] == "number") & (not read_header(header).period)
    likely = (years > 0) & (years < LONGEST_YEARS) & ~(bare & (years > _MOST_BARE_YEARS))
    _require(trades["maturity"], likely, rule)
    _check_same_rate(trades, model)
    trades = trades.assign(type=kinds, notional=notional, volatility=implied, maturity=years)
    return trades.assign(**_collateral(trades))


def garman_kohlhagen(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    volatility: ArrayLike,
    *,
    kind: str = "call",
    domestic_rate: ArrayLike = 0.0,
    foreign_rate: ArrayLike = 0.0,
) -> NDArray[np.float64]:
    """The value of an option or a forward on one foreign unit.

    Arguments broadcast, and NaN is an error. With no time or no volatility left, an option is worth
    its discounted payoff.

    Reference: Garman and Kohlhagen (1983), as given in Anagnostou's thesis, equation 2.49.

    Parameters
    ----------
    spot, strike
        In domestic units for one foreign unit.
    maturity
        The years left.
    volatility
        Yearly.
    kind
        "call", "put" or "forward".
    domestic_rate, foreign_rate
        Yearly interest, continuously compounded.

    Returns
    -------
    numpy.ndarray
        In domestic units.

    Examples
    --------
    >>> from bncredit.counterparty import garman_kohlhagen
    >>> garman_kohlhagen(1.0, [0.9, 1.0], maturity=1, volatility=0.2).round(4).tolist()
    [0.1359, 0.0797]
    """
    check_choice("kind", kind, KINDS)
    years = _checked("maturity", maturity, 0)
    foreign = _checked("spot", spot, 0) * np.exp(-_checked("foreign_rate", foreign_rate) * years)
    discount = np.exp(-_checked("domestic_rate", domestic_rate) * years)
    domestic = _checked("strike", strike, 0) * discount
    spread = _checked("volatility", volatility, 0) * np.sqrt(years)
    if kind == "forward":
        return foreign - domestic + 0 * spread
    sign = 1.0 if kind == "call" else -1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        upper = np.log(foreign / domestic) / spread + spread / 2
        value = sign * (foreign * ndtr(sign * upper) - domestic * ndtr(sign * (upper - spread)))
    return np.maximum(np.where(np.isfinite(upper), value, sign * (foreign - domestic)), 0)


def _collateral(trades: pd.DataFrame) -> dict[str, pd.Series]:
    """Each netting set's thresholds, infinite where nobody posts, and margin period in years."""
    terms = trades.reindex(columns=list(_COLLATERAL))
    for column in _AMOUNTS[1:]:
        _require(terms[column], ~(terms[column] < 0), f"{column} must be 0 or more")
    cells = terms["margin_period"]
    header = trades.attrs["headers"].get("margin_period", "")
    unit = read_header(header).period or "days"
    unit = "business days" if unit == "days" and "calendar" not in header.lower() else unit
    terms["margin_period"] = cells.map(lambda cell: _margin_years(cell, unit)).astype(float)
    rule = "margin_period must be whole business days or a period such as 2w, up to a year"
    _require(cells, cells.isna() | terms["margin_period"].between(0, 1), rule)
    sets = terms.round({"margin_period": 12}).groupby([trades["issuer"], trades["netting_set"]])
    for column, counts in sets.nunique().items():
        if (counts > 1).any():
            raise InputError(
                f"a netting set must have one {column}; got several for "
                f"{' '.join(counts.idxmax()).strip()}. Make its trades agree, or fill in only one"
            )
    terms = sets.transform("first")
    margined, period = (
        terms[["threshold", "own_threshold"]].notna().any(axis=1),
        terms["margin_period"],
    )
    usual, days = (
        _USUAL_MARGIN_DAYS / IN_A_YEAR["business days"],
        f"{_USUAL_MARGIN_DAYS} business days",
    )
    for rows, doubt in (
        (margined & period.isna(), f"no margin_period is given, so it is {days}"),
        (
            margined & (period < usual - 1e-9),
            f"the margin period is under the usual floor of {days}",
        ),
        (~margined & period.notna(), "a margin period without a threshold gives no collateral"),
        (
            terms["threshold"].isna() & (terms["minimum_transfer"] > 0),
            "a minimum transfer amount is not used without a threshold",
        ),
    ):
        if rows.any():
            warn(DataWarning(f"{list_names(trades['issuer'][rows].unique())}: {doubt}"))
    return {
        # No call is made until the value is above the threshold by the minimum transfer amount.
        "threshold": terms["threshold"].fillna(np.inf) + terms["minimum_transfer"].fillna(0),
        "own_threshold": terms["own_threshold"].fillna(np.inf),
        "margin_period": period.fillna(usual).where(margined, 0.0),
    }


def _margin_years(cell: object, unit: str) -> float:
    text = str(cell).strip()
    if re.fullmatch(r"\d+([.,]0{0,2})?|0+ ?[dwDW]", text):
        return int(re.split(r"\D", text)[0]) / IN_A_YEAR[unit]
    return in_years("margin_period", text) if is_period(text) else np.nan


def _warn_of_unused(trades: pd.DataFrame) -> None:
    """Name the columns that would change the exposure, were they applied."""
    for header in trades.columns.difference(list(trades.attrs["headers"]), sort=False):
        warn_of_country(header, [] if "sovereign" in trades else ["sovereign"])
        if (_TERMS.search(header) or is_term(header)) and trades[header].notna().any():
            message = f"column {header!r} is not used, so the exposure does not allow for it"
            warn(UnusedColumnWarning(message, header))


def _in_one_unit(trades: pd.DataFrame) -> None:
    """Bring the collateral terms to the unit of the notionals, which is that of the results."""
    headers = trades.attrs["headers"]
    for column, factor in amount_factors(trades, _AMOUNTS).items():
        trades[column] *= factor
        if factor != 1:
            warn(
                DataWarning(
                    f"{headers[column]!r} was multiplied by {factor:,.10g}, to be in the unit of "
                    f"{headers['notional']!r}"
                )
            )
    if multiple := read_header(headers["notional"]).multiple:
        warn(
            DataWarning(f"exposures are in units of {multiple:,.0f}, as {headers['notional']!r} is")
        )


def _check_same_rate(trades: pd.DataFrame, model: RateModel) -> None:
    """Look for signs that the trades are not on the modelled rate, or quote it upside down."""
    currencies = trades["currency"].dropna().unique() if "currency" in trades else []
    keys, spot, strike = {name_key(name) for name in currencies}, model.spot, trades["strike"]
    if len(keys) > 1:
        raise InputError(
            "the trades must all be on the one modelled rate; got currencies "
            f"{list_names(currencies)}. Run each currency apart"
        )
    # A rate that is called Close says nothing of its currency.
    if keys and model.rates is not None and not _is_field(str(model.rates.name)):
        key, fitted = keys.pop(), name_key(model.rates.name)
        if key not in fitted and fitted not in key:
            warn(
                DataWarning(
                    f"the trades are in {currencies[0]}, but the rate is {model.rates.name}"
                )
            )
    if len(far := trades.index[~(strike / spot).between(1 / _FAR_STRIKE, _FAR_STRIKE)]):
        warn(
            DataWarning(
                f"the strike in row {list_names(far, 5)} is far from the spot of {spot:.5g}. Both "
                "must be domestic units for one foreign unit: the rates may need inverting"
            )
        )


def _is_field(name: str) -> bool:
    label = parse_label(name)
    return bool(label.field and not (label.name or label.currency))


def credit_terms(trades: pd.DataFrame) -> pd.DataFrame:
    """Each counterparty's portfolio columns, of those that the trades have."""
    columns = [column for column in trades if column in CREDIT]
    groups = trades.groupby("issuer", sort=False)
    for column in columns:
        if (several := groups[column].nunique() > 1).any():
            raise InputError(
                f"a counterparty must have one {column}; got several for {several.idxmax()}. "
                "Make its trades agree, or fill in only one"
            )
    return groups[columns].first()


def _require(values: pd.Series, good: pd.Series, rule: str) -> None:
    if not good.all():
        found = (
            f"{'a blank' if pd.isna(v) else v} in row {row}" for row, v in values[~good].items()
        )
        raise InputError(f"{rule}; got {list_names(found, 5)}")


def _checked(name: str, values: ArrayLike, low: float = -np.inf) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; got {values!r}") from None
    bad = ~(np.isfinite(array) & (array >= low))
    if bad.any():
        rule = "finite" if np.isinf(low) else f"finite and at least {low:g}"
        raise InputError(f"{name} must be {rule}; got {array[bad].flat[0]}")
    return array
