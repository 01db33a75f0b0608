"""Synthetic yearly default counts, and a rated portfolio to go with them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bncredit._checks import check_count, check_number
from bncredit._seeds import Seed, root_seed, stream

_SECTORS = {"X": 1, "Y": 2, "Z": 5}
_PDS, _CORRELATIONS = {"A": 0.05, "B": 0.10}, {"A": 0.20, "B": 0.10}


def synthetic_default_counts(
    years: int = 20, *, obligors: int = 8000, contagion_factor: float = 2.0, seed: Seed = 0
) -> pd.DataFrame:
    """Synthetic counts from Rösch and Winterfeldt's simulation study, as `fit_defaults` takes them.

    Sectors X, Y and Z hold 1, 2 and 5 eighths of the obligors, and a fifth of each is infecting.
    Half are rated A (PD 5%, correlation 0.2) and half B (10%, 0.1). Cells are rounded down.
    """
    years, obligors = check_count("years", years), check_count("obligors", obligors, 80)
    contagion_factor = check_number("contagion_factor", contagion_factor)
    rng = stream(root_seed(seed))
    # The axes are year, sector, rating and role.
    sizes = np.array(list(_SECTORS.values()))[:, None, None] * np.array([1, 4]) * obligors // 80
    sizes = np.broadcast_to(sizes, (years, len(_SECTORS), len(_PDS), 2))
    rho = np.array(list(_CORRELATIONS.values()))
    distance = ndtri(list(_PDS.values())) - np.sqrt(rho) * rng.standard_normal((years, 1, 1))
    first = rng.binomial(sizes[..., 0], ndtr(distance / np.sqrt(1 - rho)))
    rate = first.sum(axis=2, keepdims=True) / sizes[..., 0].sum(axis=2, keepdims=True)
    shifted = distance + contagion_factor * rate
    second = rng.binomial(sizes[..., 1], ndtr(shifted / np.sqrt(1 - rho)))
    cells = pd.MultiIndex.from_product(
        [2001 + np.arange(years), list(_SECTORS), list(_PDS), ["yes", "no"]],
        names=["year", "sector", "rating", "infecting"],
    )
    defaults = np.stack([first, second], axis=-1)
    return cells.to_frame(index=False).assign(obligors=sizes.ravel(), defaults=defaults.ravel())


def _rated_portfolio(issuers: int = 120) -> pd.DataFrame:
    rng = stream(0)
    return pd.DataFrame(
        {
            "issuer": [f"Firm {number:03}" for number in range(1, issuers + 1)],
            "exposure": rng.lognormal(np.log(500_000), 0.8, issuers).round(-2).astype(int),
            "lgd": rng.choice([0.35, 0.45, 0.6], issuers),
            "rating": rng.choice(list(_PDS), issuers),
            "sector": rng.choice(list(_SECTORS), issuers, p=[0.2, 0.3, 0.5]),
        }
    )


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "default-counts.csv": lambda: synthetic_default_counts(obligors=1600),
    "portfolio-rated.csv": _rated_portfolio,
}
