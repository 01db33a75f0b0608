"""A synthetic CDS market whose drawups come from a planted contagion network."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_count, check_number, list_names, resolve_names
from bncredit._display import Result
from bncredit._limits import check_product
from bncredit._seeds import Seed, root_seed, stream
from bncredit.datasets._market_events import EventProcess, plant_arcs
from bncredit.datasets._market_issuers import invent_issuers
from bncredit.datasets._market_quotes import WINDOW, factor_moves, quote_spreads
from bncredit.errors import InputError

_TRUTH_DAYS = 1_000_000
_LEAST_MATCHES = 100
_INDEX_SPREAD = 90.0


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticMarket(Result):
    """Synthetic inputs for every step from spreads to losses, and the truth behind them.

    Attributes:
        spreads: Date x issuer, in basis points.
        portfolio: One row an issuer: issuer, exposure, lgd, pd, sovereign, region, sector.
        market: The spread of a market index, in basis points.
        factors: Date x index: daily returns of an equity index for each region and sector.
        arcs: The planted links: from, to, and the probability that a drawup is passed on.
        drawups: Date x issuer, 1 or 0. `find_drawups` at its defaults finds exactly these.
        beta: Each issuer's systematic share of variance, before jumps are added.
    """

    spreads: pd.DataFrame
    portfolio: pd.DataFrame
    market: pd.Series
    factors: pd.DataFrame
    arcs: pd.DataFrame
    drawups: pd.DataFrame
    beta: pd.Series
    _process: EventProcess = field(kw_only=True)
    _root: int = field(kw_only=True)

    def true_gamma(self, sources: str | Iterable[str], *, lag: int = 3) -> pd.Series:
        """Each issuer's chance of a drawup within `lag` days of one at all of `sources`.

        Counted on a million further days of the same market, so its standard error is about
        0.002 for one source, and at most 0.02 for three.
        """
        issuers = self.spreads.columns
        names = resolve_names(sources, issuers, "issuer")
        if not names:
            raise InputError("sources must name at least one issuer; got none")
        lag = check_count("lag", lag, minimum=0)
        together = np.bitwise_and.reduce(self._long_run[issuers.get_indexer(names)])
        days = np.flatnonzero(np.unpackbits(together)[: _TRUTH_DAYS - lag])
        if len(days) < _LEAST_MATCHES:
            raise InputError(
                f"{list_names(names)} have drawups together on {len(days)} of {_TRUTH_DAYS:,} "
                "days, too few to count a true gamma on; name fewer sources"
            )
        windows = days + np.arange(lag + 1)[:, None]
        shares = [np.unpackbits(bits)[windows].any(axis=0).mean() for bits in self._long_run]
        return pd.Series(shares, index=issuers, name="gamma")

    def summary(self) -> pd.DataFrame:
        """Each issuer's sector, mean spread, drawups and planted parents."""
        parents = self.arcs.groupby("to")["from"].agg(", ".join)
        return (
            self.portfolio.set_index("issuer")[["sector", "pd"]]
            .assign(mean_spread=self.spreads.mean(), drawups=self.drawups.sum(), parents=parents)
            .fillna({"parents": ""})
        )

    @cached_property
    def _long_run(self) -> NDArray[np.uint8]:
        return self._process.draw(_TRUTH_DAYS, stream(self._root, 4))[:-1]


def synthetic_market(
    issuers: int = 18,
    days: int = 1300,
    *,
    sovereigns: int = 1,
    links: bool = True,
    market_shock: float = 0.0,
    seed: Seed = 0,
) -> SyntheticMarket:
    """Invent a market. The default is the demo: one sovereign and 17 of its companies.

    An issuer has a drawup on about 8% of days: on its own, or up to two days after a parent in
    the planted network. Between drawups, spreads follow region and sector factors.

    Args:
        issuers: How many, the sovereigns included.
        days: Weekdays of quotes.
        sovereigns: The companies are shared among these. The first can infect the others.
        links: False plants no arcs, so that issuers' drawups are independent.
        market_shock: The chance that a drawup of the market index gives an issuer one too: a
            common cause that is no link.
    """
    issuers = check_count("issuers", issuers, minimum=2)
    days = check_count("days", days, minimum=3 * WINDOW)
    check_product(issuers=issuers, days=days)
    sovereigns = check_count("sovereigns", sovereigns)
    if sovereigns > issuers:
        raise InputError(f"sovereigns must be at most issuers ({issuers}); got {sovereigns}")
    market_shock = check_number("market_shock", market_shock, 0, 1)
    root = root_seed(seed)

    table = invent_issuers(issuers, sovereigns, stream(root, 0))
    names = pd.Index(table["issuer"], name="issuer")
    arcs = plant_arcs(table, stream(root, 1)) if links else []
    process = EventProcess(issuers, arcs, market_shock)
    drawups = np.unpackbits(process.draw(days, stream(root, 2)), axis=1, count=days).T.astype(bool)
    # A drawup needs a full window before it and a rise after it.
    drawups[:WINDOW] = drawups[-1] = False

    rng = stream(root, 3)
    moves, factors = factor_moves(table, days, rng)
    quotes = quote_spreads(np.append(table["spread"], _INDEX_SPREAD), moves, drawups, rng)
    dates = pd.bdate_range("2015-01-05", periods=days, name="date")
    return SyntheticMarket(
        spreads=pd.DataFrame(quotes[:, :-1], dates, names),
        portfolio=table.drop(columns=["beta", "spread"]),
        market=pd.Series(quotes[:, -1], dates, name="Market index"),
        factors=factors.set_axis(dates),
        arcs=pd.DataFrame(
            [(names[parent], names[child], chance) for parent, child, chance in arcs],
            columns=["from", "to", "probability"],
        ),
        drawups=pd.DataFrame(drawups[:, :-1].astype(int), dates, names),
        beta=pd.Series(table["beta"].to_numpy(), names, name="beta"),
        _process=process,
        _root=root,
    )


def _portfolio_with_gamma() -> pd.DataFrame:
    market = synthetic_market()
    gamma = market.true_gamma(market.spreads.columns[0]).round(2)
    return market.portfolio.assign(beta=market.beta.to_numpy(), gamma=[np.nan, *gamma.iloc[1:]])


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "spreads.csv": lambda: synthetic_market().spreads,
    "portfolio.csv": lambda: synthetic_market().portfolio,
    "portfolio-gamma.csv": _portfolio_with_gamma,
    "market.csv": lambda: synthetic_market().market.to_frame(),
    "factors.csv": lambda: synthetic_market().factors,
}
