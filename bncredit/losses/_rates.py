"""Simulated default rates, alone and given the default of each issuer's source."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit.losses._distribution import Distribution
from bncredit.losses._merton import MertonModel


def default_rates(
    model: MertonModel, sums: Mapping[str, NDArray], sample: Distribution
) -> pd.DataFrame:
    """A row for each model and issuer, from the sums of the `tally` kernel."""
    rates = np.stack(list(sums.values()))
    probability, error = _share(rates[..., 0], rates[..., 1], sample.total, sample.squares.sum())
    source = rates[:, model.sources]
    given = np.where((model.sources >= 0) & (source[..., 0] > 0), source[..., 0], np.nan)
    conditional, conditional_error = _share(rates[..., 2], rates[..., 3], given, source[..., 1])
    return pd.DataFrame(
        {
            "model": np.repeat(list(sums), len(model.names)),
            "issuer": np.tile(model.names, len(sums)),
            "source": np.tile(model.portfolio.issuers["sovereign"], len(sums)),
            "pd": np.tile(model.pds, len(sums)),
            "probability": probability.ravel(),
            "std_error": error.ravel(),
            "conditional": conditional.ravel(),
            "conditional_std_error": conditional_error.ravel(),
        }
    )


def _share(
    part: NDArray, part_squares: NDArray, whole: NDArray | float, whole_squares: NDArray
) -> tuple[NDArray, NDArray]:
    """A weighted proportion and its standard error."""
    share = part / whole
    spread = part_squares * (1 - 2 * share) + whole_squares * share**2
    return share, np.sqrt(np.maximum(spread, 0)) / whole
