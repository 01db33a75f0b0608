"""Synthetic default counts and PD histories, with portfolios to go with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bncredit._core.checks import check_count, check_number
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.normal import bivariate_normal_cdf
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit.losses import read_portfolio
from bncredit.losses.internal import merton_model
from bncredit.rivals import Structural

_SECTORS = {"X": 1, "Y": 2, "Z": 5}
_PDS, _CORRELATIONS = {"A": 0.05, "B": 0.10}, {"A": 0.20, "B": 0.10}
_DAYS_A_YEAR = 250


def synthetic_default_counts(
    years: int = 20, *, obligors: int = 8000, contagion_factor: float = 2.0, seed: Seed = 0
) -> pd.DataFrame:
    """Synthetic counts from Rösch and Winterfeldt's simulation study, as `fit_defaults` takes them.

    Sectors X, Y and Z hold 1, 2 and 5 eighths of the obligors, and a fifth of each is infecting.
    Half are rated A (PD 5%, correlation 0.2) and half B (10%, 0.1). Cells are rounded down.

    Parameters
    ----------
    years, obligors
        The length of the history, and the size of each year's cohort.
    contagion_factor
        As for `bncredit.rivals.RoeschWinterfeldt`.

    Returns
    -------
    pandas.DataFrame
        A row for each year, sector, rating and role.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_default_counts
    >>> counts = synthetic_default_counts(years=5)
    >>> counts.groupby("rating")["obligors"].sum().to_dict()
    {'A': 20000, 'B': 20000}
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


def synthetic_firm_histories(
    years: int = 20, *, obligors: int = 200, contagion_factor: float = 2.0, seed: Seed = 0
) -> pd.DataFrame:
    """Synthetic defaults firm by firm, in which the largest fifth of each sector infects.

    Sectors, ratings and parameters are those of `synthetic_default_counts`. Sizes drift from year
    to year, and a new firm takes the place of each that defaults.

    Parameters
    ----------
    years, obligors, contagion_factor
        As for `synthetic_default_counts`.

    Returns
    -------
    pandas.DataFrame
        `year`, `issuer`, `sector`, `rating`, `size` and `default`, as `fit_defaults` takes them.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_firm_histories
    >>> firms = synthetic_firm_histories(years=5)
    >>> firms.groupby("sector").size().to_dict()
    {'X': 125, 'Y': 250, 'Z': 625}
    """
    years, obligors = check_count("years", years), check_count("obligors", obligors, 80)
    check_product(years=years, obligors=obligors)
    contagion_factor = check_number("contagion_factor", contagion_factor)
    rng, rows = stream(root_seed(seed)), []
    sectors = np.repeat(list(_SECTORS), np.array(list(_SECTORS.values())) * obligors // 8)
    count = len(sectors)
    ratings = pd.Series(np.resize(list(_PDS), count))
    threshold, rho = ndtri(ratings.map(_PDS)), ratings.map(_CORRELATIONS)
    numbers, logs = np.arange(count) + 1, rng.normal(7, 1, count)
    for year in 2001 + np.arange(years):
        sizes = pd.Series(np.exp(logs).round(2))
        infecting = sizes.groupby(sectors).rank(ascending=False, pct=True) <= 0.2
        returns = np.sqrt(rho) * rng.normal() + np.sqrt(1 - rho) * rng.normal(size=count)
        rate = (returns < threshold)[infecting].groupby(sectors[infecting]).mean()
        shift = np.where(infecting, 0, contagion_factor * rate[sectors])
        default = (returns - shift < threshold).to_numpy()
        table = {"year": year, "issuer": [f"F{number:04}" for number in numbers]}
        table |= {"sector": sectors, "rating": ratings, "size": sizes}
        rows.append(pd.DataFrame(table).assign(default=default.astype(int)))
        numbers[default] = numbers.max() + 1 + np.arange(default.sum())
        logs = np.where(default, rng.normal(7, 1, count), logs + rng.normal(0, 0.1, count))
    return pd.concat(rows, ignore_index=True)


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticPDHistory(Result):
    """Synthetic data with known structural weights.

    Attributes
    ----------
    history
        Date x issuer one-year PDs.
    weights
        The true `issuer`, `parent` and `weight`.
    portfolio
        Every issuer, with the PD of the first day.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_pd_history
    >>> study = synthetic_pd_history(children=2, parentless=3, days=50)
    >>> study.weights.query("issuer == 'Child 1'").set_index("parent")["weight"].round(2).to_dict()
    {'Parent 1': 0.64, 'Parent 2': 0.1}
    """

    history: pd.DataFrame
    weights: pd.DataFrame
    portfolio: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The true weights."""
        return self.weights


def synthetic_pd_history(
    children: int = 400,
    parentless: int = 400,
    *,
    days: int = 250,
    correlation: float = 0.3,
    seed: Seed = 0,
) -> SyntheticPDHistory:
    """The structural paper's study: every child depends on the same two of the parentless issuers.

    Its weight on the first is uniform on (0, 1), and on the second uniform on what is left.
    Exposures are 100, and PDs start at 0.8% for children and 0.5% for the others.

    Parameters
    ----------
    children, parentless
        How many issuers have parents, and how many have none.
    days
        The length of the history.
    correlation
        The asset correlation without contagion.

    Returns
    -------
    SyntheticPDHistory
        The PDs, and the true weights.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_pd_history
    >>> study = synthetic_pd_history(children=2, parentless=3, days=50)
    >>> study.history.iloc[0].round(4).to_dict()
    {'Parent 1': 0.005, 'Parent 2': 0.005, 'Other 1': 0.005, 'Child 1': 0.008, 'Child 2': 0.008}
    """
    children, parentless = (
        check_count("children", children),
        check_count("parentless", parentless, 2),
    )
    days, rho = check_count("days", days, 2), check_number("correlation", correlation, 0, 0.99)
    check_product(issuers=children + parentless, days=days)
    rng, width = stream(root_seed(seed)), len(str(max(children, parentless)))
    names = ["Parent 1", "Parent 2", *(f"Other {n:0{width}}" for n in range(1, parentless - 1))]
    names += [f"Child {n:0{width}}" for n in range(1, children + 1)]
    pds = np.repeat([0.005, 0.008], [parentless, children])
    portfolio = pd.DataFrame({"issuer": names, "exposure": 100, "lgd": 1.0, "pd": pds})
    on_parents = rng.random((children, 2))
    on_parents[:, 1] *= 1 - on_parents[:, 0]
    pairs = pd.MultiIndex.from_product([names[parentless:], names[:2]], names=["issuer", "parent"])
    weights = pairs.to_frame(index=False).assign(weight=on_parents.ravel())

    start = -ndtri(pds)
    start[parentless:] = _start_values(portfolio.assign(beta=rho), weights)[names[parentless:]]
    steps = np.sqrt(rho) * rng.standard_normal((days, 1))
    steps = steps + np.sqrt(1 - rho) * rng.standard_normal((days, len(names)))
    steps[0] = 0
    values = start + steps.cumsum(axis=0) / np.sqrt(_DAYS_A_YEAR)

    own = 1 - on_parents.sum(axis=1)
    spread = np.sqrt(rho + (1 - rho) * (own**2 + (on_parents**2).sum(axis=1)))
    a = -values[:, parentless:]
    b = (own * a - values[:, :2] @ on_parents.T) / spread
    history = ndtr(-values)
    history[:, parentless:] += ndtr(b) - bivariate_normal_cdf(
        a, b, (rho + (1 - rho) * own) / spread
    )
    dates = pd.bdate_range("2024-01-01", periods=days, name="date")
    return SyntheticPDHistory(pd.DataFrame(history, dates, names), weights, portfolio)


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
    "firm-histories.csv": synthetic_firm_histories,
    "portfolio-rated.csv": _rated_portfolio,
}


def _start_values(portfolio: pd.DataFrame, weights: pd.DataFrame) -> pd.Series:
    model = merton_model(read_portfolio(portfolio))
    return Structural(weights).calibrate(model).calibration["start_value"]


def _example() -> SyntheticPDHistory:
    return synthetic_pd_history(8, 4, days=500)


EXAMPLES |= {
    "pd-history.csv": lambda: _example().history.map(lambda value: float(f"{value:.6g}")),
    "parents.csv": lambda: _example().weights[["issuer", "parent"]],
    "portfolio-structural.csv": lambda: _example().portfolio,
}
