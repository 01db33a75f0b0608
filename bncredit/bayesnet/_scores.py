"""The network scores, each as a table of values for the counts of a family.

Every score of a node with r states and q parent configurations has the form

    sum over cells of f(count) - sum over configurations of g(count) - penalty (r - 1) q

and the kernel looks f and g up in a table.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from bncredit._checks import check_choice, check_number
from bncredit.bayesnet._kernels import inner_kernel

# How the Dirichlet prior is spread over a family's cells.
NO_PRIOR, ONE_EACH, OVER_ALL, OVER_SEEN = range(4)

# For each score, its prior and its penalty for one free parameter given the number of rows.
SCORES: dict[str, tuple[int, Callable[[int], float]]] = {
    "bic": (NO_PRIOR, lambda rows: math.log(rows) / 2),
    "bds": (OVER_SEEN, lambda rows: 0.0),
    "bdeu": (OVER_ALL, lambda rows: 0.0),
    "k2": (ONE_EACH, lambda rows: 0.0),
    "aic": (NO_PRIOR, lambda rows: 1.0),
    "log-likelihood": (NO_PRIOR, lambda rows: 0.0),
}

_TABLE_ROWS = 256
_TABLE_ENTRIES = 4_000_000


class Score(NamedTuple):
    """A score for the kernel. `table[key, count]` is f or g. With a prior, row 0 is zero."""

    prior: int
    prior_size: float
    penalty: float
    table: NDArray[np.float64]


def make_score(name: str, rows: int, prior_size: float) -> Score:
    """The named score for data of so many rows."""
    prior, penalty = SCORES[check_choice("score", name, SCORES)]
    prior_size = check_number("prior_size", prior_size, 1e-6, 1e6)
    # Rounded up, so that folds and windows of about the same length share a table.
    length = rows // 200 * 200 + 200
    return Score(prior, prior_size, penalty(rows), _table(prior, prior_size, length))


@inner_kernel
def table_keys(prior: int, states: int, possible: float, seen: int) -> tuple[float, float]:
    """The table's rows for f and g, given the numbers of parent configurations."""
    if prior == NO_PRIOR:
        return 0.0, 0.0
    if prior == ONE_EACH:
        return 1.0, float(states)
    spread = possible if prior == OVER_ALL else float(seen)
    return spread * states, spread


@inner_kernel
def prior_count(prior: int, prior_size: float, key: float) -> float:
    """The imaginary count that a row of the table stands for."""
    return key if prior == ONE_EACH else prior_size / key


@lru_cache(maxsize=4)
def _table(prior: int, prior_size: float, length: int) -> NDArray[np.float64]:
    counts = np.arange(length, dtype=float)
    if prior == NO_PRIOR:
        return xlogy(counts, counts)[None]
    keys = np.arange(1.0, max(2, min(_TABLE_ROWS, _TABLE_ENTRIES // length)))
    imaginary = keys if prior == ONE_EACH else prior_size / keys
    table = np.zeros((len(keys) + 1, length))
    # log Gamma(a + n) - log Gamma(a) is the sum of log(a + i) for i below n.
    np.cumsum(np.log(imaginary[:, None] + counts[:-1]), axis=1, out=table[1:, 1:])
    return table
