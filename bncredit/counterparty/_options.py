"""Values of European currency options."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from bncredit._checks import check_choice
from bncredit.errors import InputError

KINDS = ("call", "put", "forward")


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
    """The value of a "call", "put" or "forward" on one foreign unit, in domestic units.

    `spot` and `strike` are in domestic units for one foreign unit, `maturity` is the years left,
    and the rates are yearly and continuously compounded. Arguments broadcast. With no time or no
    volatility left, an option is worth its discounted payoff. NaN is an error.

    Reference: Garman and Kohlhagen (1983), as given in Anagnostou's thesis, equation 2.49.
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
