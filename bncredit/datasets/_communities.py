"""A synthetic CDS market with communities nested in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from bncredit._core.checks import check_count, check_number
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit.errors import InputError

_REGIONS = ("North", "South", "East", "West")
_SECTORS = ("Financial", "Energy", "Industrial", "Consumer", "Utilities")
_RATINGS = {"AA": (45.0, 0.1), "A": (70.0, 0.3), "BBB": (120.0, 0.45), "BB": (280.0, 0.15)}
_DAILY_VOLATILITY = 0.02
_LABEL_NOISE = 0.25


@dataclass(frozen=True, repr=False, eq=False)
class CommunityMarket(Result):
    """Synthetic spreads and the communities planted in them.

    Attributes
    ----------
    spreads
        Date x issuer, in basis points.
    groups
        By issuer: `region`, `sector`, `rating`, and the planted `community` and `subcommunity`,
        numbered from 1.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_communities
    >>> synthetic_communities().groups["community"].value_counts().sort_index().to_dict()
    {1: 14, 2: 14, 3: 14}
    """

    spreads: pd.DataFrame
    groups: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The size of each planted subcommunity."""
        return self.groups.groupby(["community", "subcommunity"]).size().to_frame("issuers")


def synthetic_communities(
    issuers: int = 42,
    days: int = 1304,
    *,
    subcommunities: Sequence[int] = (2, 2, 2),
    market: float = 0.25,
    community: float = 0.15,
    subcommunity: float = 0.15,
    tails: float | None = 5.0,
    seed: Seed = 0,
) -> CommunityMarket:
    """Log spreads that are random walks with a market, a community and a subcommunity factor.

    Regions follow communities and sectors subcommunities, but a quarter of each are drawn at
    random, so that the labels explain only part of the structure.

    Parameters
    ----------
    issuers, days
        The size of the panel.
    subcommunities
        How many each community has. All are about the same size.
    market, community, subcommunity
        The typical share of variance that each factor explains. An issuer's three shares are scaled
        together by between 0.8 and 1.2.
    tails
        Degrees of freedom of the Student t shocks, or None for normal ones.

    Returns
    -------
    CommunityMarket
        The spreads, and the planted groups.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_communities
    >>> market = synthetic_communities(issuers=24, days=300, subcommunities=(1, 2))
    >>> market.spreads.shape, market.groups["community"].nunique()
    ((300, 24), 2)
    """
    counts = [check_count("subcommunities", count) for count in subcommunities]
    leaves = check_count("the number of subcommunities", sum(counts))
    issuers, days = check_count("issuers", issuers, leaves), check_count("days", days, 2)
    check_product(issuers=issuers, days=days)
    named = {"market": market, "community": community, "subcommunity": subcommunity}
    shares = np.array([check_number(name, share, 0, 1) for name, share in named.items()])
    if shares.sum() > 0.8:
        raise InputError(f"the three shares must sum to at most 0.8; got {shares.sum():g}")
    if tails is not None:
        tails = check_number("tails", tails, 2, strict=True)
    rng = stream(root_seed(seed))

    def shocks(columns: int) -> np.ndarray:
        if tails is None:
            return rng.standard_normal((days, columns))
        return rng.standard_t(tails, (days, columns)) * np.sqrt(1 - 2 / tails)

    leaf = rng.permutation(np.arange(issuers) % leaves)
    parent = np.repeat(np.arange(len(counts)), counts)[leaf]
    own = np.outer(shares, rng.uniform(0.8, 1.2, issuers))
    returns = np.sqrt(1 - own.sum(axis=0)) * shocks(issuers)
    for share, member in zip(own, (np.zeros_like(leaf), parent, leaf), strict=True):
        returns += np.sqrt(share) * shocks(member.max() + 1)[:, member]

    def labels(names: Sequence[str], planted: np.ndarray) -> np.ndarray:
        chosen = np.where(rng.random(issuers) < _LABEL_NOISE, rng.permutation(planted), planted)
        return np.array(names)[chosen % len(names)]

    starts, odds = np.array(list(_RATINGS.values())).T
    rating = rng.choice(len(odds), issuers, p=odds)
    names = [f"Name {number + 1:0{len(str(issuers))}}" for number in range(issuers)]
    groups = {
        "region": labels(_REGIONS, parent),
        "sector": labels(_SECTORS, leaf),
        "rating": np.array(list(_RATINGS))[rating],
        "community": parent + 1,
        "subcommunity": leaf + 1,
    }
    walk = _DAILY_VOLATILITY * returns.cumsum(axis=0)
    # Centring keeps a long walk within the range of real spreads, and leaves returns alone.
    spreads = starts[rating] * np.exp(walk - walk.mean(axis=0))
    dates = pd.bdate_range("2015-01-01", periods=days, name="date")
    return CommunityMarket(
        pd.DataFrame(spreads, dates, names), pd.DataFrame(groups, pd.Index(names, name="issuer"))
    )


@cache
def _example() -> CommunityMarket:
    return synthetic_communities()


def _book(*, short: bool) -> pd.DataFrame:
    """Long in every issuer, or long in the North against as much short in the South."""
    groups = _example().groups
    book = groups.assign(exposure=50_000 * stream(0, 1).integers(5, 41, len(groups)), lgd=0.6)
    if short:
        north, south = (book[book["region"] == region] for region in _REGIONS[:2])
        longs = north.head(len(south))
        shorts = south.head(len(longs)).assign(exposure=-longs["exposure"].to_numpy())
        book = pd.concat([longs, shorts])
    return book[["exposure", "lgd", "rating"]]


def _weekly_prices() -> pd.DataFrame:
    """Shares that fall by half a per cent for each per cent that their spread rises."""
    spreads = _example().spreads.iloc[1::5]
    return (50 * (spreads.iloc[0] / spreads) ** 0.5).round(2)


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "community-spreads.csv": lambda: _example().spreads.round(2),
    "community-prices.csv": _weekly_prices,
    "community-groups.csv": lambda: _example().groups[["region", "sector"]],
    "drc-long.csv": lambda: _book(short=False),
    "drc-long-short.csv": lambda: _book(short=True),
}
