"""Fitting GBM or a hidden Markov model to a history of rates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import check_choice, check_count, list_names
from bncredit._seeds import Seed, root_seed
from bncredit._warn import warn
from bncredit.counterparty._estimate import Estimate, count_parameters, estimate
from bncredit.counterparty._model import RateModel, to_model
from bncredit.counterparty._periods import DAYS_IN_YEAR, read_period
from bncredit.counterparty._rates import describe_span, read_rates
from bncredit.errors import ConvergenceError, DataWarning, InputError, ReliabilityWarning

CRITERIA = ("aic", "bic")
STARTS = 5
# A window may open on a weekend or a holiday just before the first quote.
_SLACK = pd.Timedelta(days=7)


def fit_rate_model(
    rates: Any,
    *,
    states: int | Iterable[int] = 1,
    criterion: str = "bic",
    window: str | None = None,
    starts: int = STARTS,
    seed: Seed = 0,
) -> RateModel:
    """Fit GBM (one state) or a Gaussian hidden Markov model by maximum likelihood.

    Args:
        rates: Daily quotes of one rate: a path, DataFrame or Series, as `read_rates` takes.
        states: The number of states, or several numbers for `criterion` to choose among.
            More than one state needs the `hmm` extra.
        criterion: "aic" or "bic".
        window: Use only this last stretch of the quotes, such as "3y". The default is all.
        starts: Random starting points for each number of states. The best fit is kept.

    Raises:
        ConvergenceError: No start converged to distinct states.
    """
    check_choice("criterion", criterion, CRITERIA)
    sizes = sorted({check_count("states", n) for n in _as_list(states)})
    if not sizes:
        raise InputError("states must be a number of states, or several; got none")
    starts, root = check_count("starts", starts), root_seed(seed)
    quotes = read_rates(rates)
    if window is not None:
        quotes = _last_stretch(quotes, window)
    returns = np.diff(np.log(quotes.to_numpy()))

    fits: dict[int, Estimate] = {}
    for size in sizes:
        try:
            fits[size] = estimate(returns, size, starts, root, describe_span(quotes))
        except ConvergenceError:
            if size == sizes[-1] and not fits:
                raise
    if failed := [size for size in sizes if size not in fits]:
        message = f"no start converged with {list_names(failed)} states; chose among the rest"
        warn(ReliabilityWarning(message))

    criteria = _criteria(fits, len(returns))
    best = fits[criteria[criterion].idxmin()]
    labels = pd.RangeIndex(1, best.regimes.size + 1, name="state")
    return to_model(
        best.regimes,
        best.probabilities[-1],
        float(quotes.iloc[-1]),
        len(returns) * DAYS_IN_YEAR / (quotes.index[-1] - quotes.index[0]).days,
        rates=quotes,
        regimes=pd.DataFrame(best.probabilities, quotes.index[1:], labels),
        criteria=criteria,
    )


def _as_list(states: int | Iterable[int]) -> list[Any]:
    return (
        list(states) if isinstance(states, Iterable) and not isinstance(states, str) else [states]
    )


def _last_stretch(quotes: pd.Series, window: str) -> pd.Series:
    opening = read_period("window", window).after(quotes.index[-1], -1)
    if opening < quotes.index[0] - _SLACK:
        warn(
            DataWarning(
                f"the window is {window}, but there are quotes only {describe_span(quotes)}"
            )
        )
    return quotes.iloc[max(quotes.index.searchsorted(opening, side="right") - 1, 0) :]


def _criteria(fits: dict[int, Estimate], count: int) -> pd.DataFrame:
    table = pd.DataFrame(
        [(count_parameters(size), fit.log_likelihood) for size, fit in fits.items()],
        index=pd.Index(list(fits), name="states"),
        columns=["parameters", "log_likelihood"],
    )
    return table.assign(
        aic=2 * table["parameters"] - 2 * table["log_likelihood"],
        bic=np.log(count) * table["parameters"] - 2 * table["log_likelihood"],
    )
