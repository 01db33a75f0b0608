"""A synthetic CDS market whose drawups come from a planted contagion network."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_number, list_names, resolve_names
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit.errors import InputError

_TRUTH_DAYS = 1_000_000
_LEAST_MATCHES = 100
_INDEX_SPREAD = 90.0
_SOVEREIGNS = ("Ruritania", "Freedonia", "Elbonia", "Syldavia", "Borduria", "Graustark")
_REGIONS = ("North", "South", "East", "West")
_COMPANIES = (
    ("Brillig Bank", "Financial"),
    ("Boojum Bank", "Financial"),
    ("Snark Oil", "Energy"),
    ("Vorpal Steel", "Industrial"),
    ("Mimsy Foods", "Consumer"),
    ("Tove Savings", "Financial"),
    ("Slithy Gas", "Energy"),
    ("Gimble Motors", "Industrial"),
    ("Tumtum Stores", "Consumer"),
    ("Borogove Bank", "Financial"),
    ("Whiffle Power", "Energy"),
    ("Tulgey Timber", "Industrial"),
    ("Jubjub Air", "Consumer"),
    ("Uffish Life", "Financial"),
    ("Manxome Coal", "Energy"),
    ("Galumph Rail", "Industrial"),
    ("Frabjous Hotels", "Consumer"),
)
Arc = tuple[int, int, float]
_RATE = 0.09
_INDEX_RATE = 0.025
_DELAYS = (0.8, 0.15, 0.05)
WINDOW = 10
_TICK = 0.01
_VOLATILITY = 0.02
_REVERSION = 0.004
_CATCH_UP = 0.12


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticMarket(Result):
    """Synthetic inputs for every step from spreads to losses, and the truth behind them.

    Attributes
    ----------
    spreads
        Date x issuer, in basis points.
    portfolio
        One row an issuer: issuer, exposure, lgd, pd, sovereign, region, sector.
    market
        The spread of a market index, in basis points.
    factors
        Date x index: daily returns of an equity index for each region and sector.
    arcs
        The planted links: from, to, and the probability that a drawup is passed on.
    drawups
        Date x issuer, 1 or 0. `find_drawups` at its defaults finds exactly these.
    beta
        Each issuer's systematic share of variance, before jumps are added.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_market
    >>> market = synthetic_market(issuers=5, days=300)
    >>> market.arcs[["from", "to"]].iloc[0].tolist()
    ['Ruritania', 'Brillig Bank']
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

    Parameters
    ----------
    issuers
        How many, the sovereigns included.
    days
        Weekdays of quotes.
    sovereigns
        The companies are shared among these. The first can infect the others.
    links
        False plants no arcs, so that issuers' drawups are independent.
    market_shock
        The chance that a drawup of the market index gives an issuer one too: a common cause that is
        no link.

    Returns
    -------
    SyntheticMarket
        The inputs of a run, and the truth behind them.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_market
    >>> market = synthetic_market(issuers=5, days=300)
    >>> market.spreads.shape, market.portfolio["issuer"].iloc[0]
    ((300, 5), 'Ruritania')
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


def _links() -> pd.DataFrame:
    """Invented links among the example book's firms, with a loop among its banks."""
    rows = [
        ("Tove Savings", "Brillig Bank", 0.5),
        ("Brillig Bank", "Boojum Bank", 0.6),
        ("Brillig Bank", "Borogove Bank", 0.55),
        ("Boojum Bank", "Borogove Bank", 0.45),
        ("Boojum Bank", "Tulgey Timber", 0.5),
        ("Snark Oil", "Slithy Gas", 0.7),
    ]
    return pd.DataFrame(rows, columns=["source", "issuer", "gamma"])


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "spreads.csv": lambda: synthetic_market().spreads,
    "portfolio.csv": lambda: synthetic_market().portfolio,
    "portfolio-gamma.csv": _portfolio_with_gamma,
    "links.csv": _links,
    "market.csv": lambda: synthetic_market().market.to_frame(),
    "factors.csv": lambda: synthetic_market().factors,
}


def invent_issuers(count: int, sovereigns: int, rng: np.random.Generator) -> pd.DataFrame:
    """A portfolio table, sovereigns first, with each issuer's beta and typical spread."""
    states = [_numbered(_SOVEREIGNS[k % len(_SOVEREIGNS)], k, 6) for k in range(sovereigns)]
    rows = [(name, None, _REGIONS[k % 4], "Government") for k, name in enumerate(states)]
    for k in range(count - sovereigns):
        name, sector = _COMPANIES[k % len(_COMPANIES)]
        home = k % sovereigns
        # A lone country has two regions, so that a region is not simply the whole market.
        region = _REGIONS[home % 4 if sovereigns > 1 else k // 3 % 2]
        rows.append((_numbered(name, k, len(_COMPANIES)), states[home], region, sector))  # type: ignore[arg-type]
    table = pd.DataFrame(rows, columns=["issuer", "sovereign", "region", "sector"])

    state = np.arange(count) < sovereigns
    # No company is safer than its sovereign, so every gamma is feasible in the loss model.
    default = np.where(state, 0.004, 0.005 * 4 ** rng.random(count)).round(4)
    table.insert(1, "exposure", np.where(state, 40, rng.integers(6, 25, count)) * 50_000)
    table.insert(2, "lgd", np.where(state, 0.5, rng.choice([0.45, 0.6, 0.75], count)))
    table.insert(3, "pd", default)
    return table.assign(beta=rng.uniform(0.3, 0.5, count).round(2), spread=50 + 12_000 * default)


def _numbered(name: str, position: int, cycle: int) -> str:
    return name if position < cycle else f"{name} {position // cycle + 1}"


def plant_arcs(table: pd.DataFrame, rng: np.random.Generator) -> list[Arc]:
    """(parent, child, chance) by row number, parents first.

    A sovereign infects its first two banks and the first company of every other sector. Those
    infect the rest of their sector, and every fourth of the rest also depends on a bank.
    """
    row = {name: k for k, name in enumerate(table["issuer"])}
    leaders: dict[tuple[str, str], list[int]] = {}
    arcs: list[Arc] = []
    for child, (sovereign, sector) in enumerate(table[["sovereign", "sector"]].to_numpy()):
        if pd.isna(sovereign):
            arcs += [(0, child, 0.35)] if child else []
            continue
        ahead = leaders.setdefault((sovereign, sector), [])
        banks = leaders.get((sovereign, "Financial"), [])
        if len(ahead) < (2 if sector == "Financial" else 1):
            arcs.append((row[sovereign], child, round(rng.uniform(0.5, 0.8), 2)))
            ahead.append(child)
        elif child % 4 == 0 and banks and sector != "Financial":
            arcs += [(ahead[0], child, 0.45), (banks[0], child, 0.45)]
        else:
            arcs.append((ahead[child % len(ahead)], child, round(rng.uniform(0.45, 0.75), 2)))
    return arcs


@dataclass(frozen=True)
class EventProcess:
    """Drawups that arise on their own or are passed down `arcs`, at one rate for all issuers."""

    issuers: int
    arcs: list[Arc]
    market_shock: float

    def draw(self, days: int, rng: np.random.Generator) -> NDArray[np.uint8]:
        """A row of packed bits for each issuer, and a last one for the market index."""
        causes: list[list[tuple[int, float]]] = [[] for _ in range(self.issuers)]
        for parent, child, chance in self.arcs:
            causes[child].append((parent, chance))
        bits = np.zeros((self.issuers + 1, (days + 7) // 8), np.uint8)
        bits[-1] = _spaced(rng.random(days) < _INDEX_RATE)
        for child, parents in enumerate(causes):
            hit = rng.random(days) < _RATE * (1 - sum(chance for _, chance in parents))
            for parent, chance in [*parents, (-1, self.market_shock)]:
                passed = np.flatnonzero(np.unpackbits(bits[parent]).view(bool))
                passed = passed[rng.random(len(passed)) < chance]
                passed += rng.choice(len(_DELAYS), len(passed), p=_DELAYS)
                hit[passed[passed < days]] = True
            bits[child] = _spaced(hit)
        return bits


def _spaced(hit: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """The day after a drawup is a rise, so it cannot be the local minimum of another."""
    return np.packbits(hit & ~np.append(False, hit[:-1]))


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


def _scenarios() -> pd.DataFrame:
    issuers = synthetic_market().portfolio.groupby("sector")["issuer"].agg(list)
    sovereign, banks = issuers["Government"], issuers["Financial"]
    parts = [
        ("Sovereign", sovereign, "default"),
        ("Three banks", banks[:3], "default"),
        ("Four energy firms", issuers["Energy"][:4], "default"),
        ("Banks alone", banks[:3], "default"),
        ("Banks alone", sovereign, "calm"),
        ("Bank rescued", sovereign, "default"),
        ("Bank rescued", banks[:1], "force-calm"),
    ]
    rows = [(name, issuer, state) for name, members, state in parts for issuer in members]
    return pd.DataFrame(rows, columns=["scenario", "issuer", "state"])


def _forbidden_arcs() -> pd.DataFrame:
    return pd.DataFrame({"from": ["any"], "to": [synthetic_market().spreads.columns[0]]})


EXAMPLES |= {
    "scenarios.csv": _scenarios,
    "forbidden-arcs.csv": _forbidden_arcs,
}
