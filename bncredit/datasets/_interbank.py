"""A synthetic banking system."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bncredit._core.checks import check_count
from bncredit._core.seeds import Seed, root_seed, stream


def synthetic_banks(banks: int = 12, *, seed: Seed = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Synthetic balance sheets, and the lender x borrower matrix behind their interbank totals.

    Banks are in falling order of size. Large ones lend to nearly all, and small ones mostly to the
    large. The smaller a bank, the higher its PD tends to be.

    Parameters
    ----------
    banks
        How many.

    Returns
    -------
    tuple[pandas.DataFrame, pandas.DataFrame]
        The balance sheets and the matrix, as `read_banking_system` takes them.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_banks
    >>> banks, claims = synthetic_banks(5)
    >>> len(banks), claims.shape
    (5, (5, 5))
    """
    count, rng = check_count("banks", banks, 2), stream(root_seed(seed))
    names = [f"Bank {number:0{len(str(count))}}" for number in range(1, count + 1)]
    assets = np.sort(rng.lognormal(np.log(150_000), 0.9, count))[::-1].round()
    size = assets / assets[0]
    linked = rng.random((count, count)) < np.maximum.outer(size, size)
    linked[:, 0] = linked[0, :] = True
    np.fill_diagonal(linked, False)
    weights = linked * np.sqrt(size) * rng.lognormal(0, 0.5, (count, count))
    lent = assets * rng.uniform(0.06, 0.14, count)
    matrix = weights * (lent / weights.sum(axis=1))[:, None]
    matrix = (matrix * np.minimum(0.3 * assets / matrix.sum(axis=0), 1)).round().astype(int)
    table = pd.DataFrame(
        {
            "bank": names,
            "assets": assets.astype(int),
            "capital": (assets * rng.uniform(0.03, 0.06, count)).astype(int),
            "interbank_assets": matrix.sum(axis=1),
            "interbank_liabilities": matrix.sum(axis=0),
            "pd": (0.0007 / np.sqrt(size) * rng.lognormal(0, 0.5, count)).round(4).clip(0.0003),
            "lgd": 0.6,
        }
    )
    return table, pd.DataFrame(matrix, pd.Index(names, name="lender"), names)


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "interbank-banks.csv": lambda: synthetic_banks()[0],
    "interbank-exposures.csv": lambda: synthetic_banks()[1],
}
