"""A synthetic transition matrix, rating curves and bond book."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bncredit._core.seeds import stream
from bncredit.datasets._market import EXAMPLES as MARKET_EXAMPLES

_GRADES = pd.Index(["AAA", "AA", "A", "BBB", "BB", "B", "CCC"], name="rating")
_PDS = np.array([0.0001, 0.0003, 0.0007, 0.002, 0.01, 0.045, 0.25])
_SPREADS = np.array([0.002, 0.003, 0.005, 0.011, 0.026, 0.048, 0.12])


def _transitions() -> pd.DataFrame:
    """Each further grade is a sixth as likely. Good ratings drift down, and poor ones up."""
    grades = np.arange(len(_GRADES))
    steps = grades - grades[:, None]
    first = np.where(steps > 0, 0.075 - 0.0075 * grades[:, None], 0.004 * grades[:, None] ** 1.8)
    moves = np.where(steps == 0, 0, first / 6.0 ** (np.abs(steps) - 1)).round(4)
    np.fill_diagonal(moves, (1 - _PDS - moves.sum(axis=1)).round(4))
    return pd.DataFrame(moves, _GRADES, _GRADES.tolist()).assign(D=_PDS)


def _curves() -> pd.DataFrame:
    """A rising riskless curve, and spreads that widen with tenor except near default."""
    tenors = np.array([1, 2, 3, 5, 7, 10])
    slopes = np.linspace(0.2, -0.1, len(_GRADES))[:, None]
    rates = 0.025 + 0.004 * np.log(tenors) + _SPREADS[:, None] * tenors**slopes
    return pd.DataFrame(rates.round(4), _GRADES, tenors.astype(str))


def _bonds() -> pd.DataFrame:
    """The issuers of the example market, rated and priced near par, and two hedges."""
    book, rng = MARKET_EXAMPLES["portfolio-gamma.csv"](), stream(0)
    rating = np.where(book["pd"] < 0.007, "BBB", np.where(book["pd"] < 0.017, "BB", "B"))
    coupon = (
        _curves()["3"][rating].to_numpy() * 800 + rng.integers(-3, 4, len(book))
    ).round() / 800
    bonds = book.drop(columns="pd")
    terms = {"maturity": rng.integers(4, 21, len(book)) / 2, "coupon": coupon, "rating": rating}
    for name, values in terms.items():
        bonds.insert(3, name, values)
    hedges = bonds.iloc[[0, 2]].assign(exposure=[-500_000, -400_000], maturity=[3.0, 0.5])
    return pd.concat([bonds, hedges], ignore_index=True)


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "transitions.csv": _transitions,
    "curves.csv": _curves,
    "bonds.csv": _bonds,
}
