"""Spreads that follow a factor model and have drawups on chosen days only."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

WINDOW = 10
_TICK = 0.01
_VOLATILITY = 0.02
_REVERSION = 0.004
_CATCH_UP = 0.12


def factor_moves(
    table: pd.DataFrame, days: int, rng: np.random.Generator
) -> tuple[NDArray, pd.DataFrame]:
    """Standard normal spread moves (the market index last), and the equity indices' returns."""
    groups = list(dict.fromkeys([*table["region"], *table["sector"]]))
    world = rng.standard_normal((days, 1))
    indices = pd.DataFrame(
        np.sqrt(0.6) * world + np.sqrt(0.4) * rng.standard_normal((days, len(groups))),
        columns=groups,
    )
    # Two unit factors with correlation 0.6 sum to a variance of 3.2.
    common = (indices[table["region"]].to_numpy() + indices[table["sector"]].to_numpy()) / 3.2**0.5
    beta = table["beta"].to_numpy()
    assets = np.sqrt(beta) * common + np.sqrt(1 - beta) * rng.standard_normal(common.shape)
    return -np.hstack([assets, world]), (0.01 * indices).round(5)


def quote_spreads(
    typical: NDArray, moves: NDArray, drawups: NDArray, rng: np.random.Generator
) -> NDArray:
    """Day x issuer quotes that chase the path of `moves`, bent to fit `drawups`.

    A planted day is made a local minimum and followed by a jump above the window's standard
    deviation. Any other rise is held below that deviation.
    """
    quotes = np.empty(moves.shape)
    quotes[0] = np.round(typical, 2)
    path = np.zeros(len(typical))
    falling = np.ones(len(typical), bool)
    ceiling = np.full(len(typical), np.inf)
    for day in range(1, len(moves)):
        last = quotes[day - 1]
        step = _VOLATILITY * moves[day] - _REVERSION * path
        quote = last * np.exp(step + _CATCH_UP * (path - np.log(last / typical)))
        path += step
        if day > WINDOW:
            deviation = quotes[day - 1 - WINDOW : day].std(axis=0, ddof=1)
            ceiling = np.where(falling, last + 0.95 * deviation - _TICK, ceiling)
            ceiling[drawups[day - 1]] = np.inf
            jump = np.maximum(quote, last + 1.05 * deviation + _TICK)
            jump *= 1.01 + rng.exponential(0.02, len(last))
            quote = np.where(drawups[day - 1], jump, quote)
        dip = last * (1 - rng.exponential(0.004, len(last))) - _TICK
        held = np.where(falling, ceiling, dip)
        quote = np.where(quote > ceiling, held, quote)
        quotes[day] = np.round(np.where(drawups[day], np.minimum(quote, dip), quote), 2)
        falling = np.where(quotes[day] == last, falling, quotes[day] < last)
    return quotes
