"""A synthetic loan book as a bank would hold it: mostly unquoted, under its own names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bncredit._core.checks import check_count
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit.datasets._market import synthetic_market
from bncredit.errors import InputError

_STATES = {"Ruritania": "REPUBLIC OF", "Freedonia": "KINGDOM OF", "Elbonia": "REPUBLIC OF"}
_COUNTRIES = {"Ruritania": 0.45, "Freedonia": 0.3, "Elbonia": 0.22, "Syldavia": 0.03}
_TRADES = {"Financial": "Bank", "Energy": "Power", "Industrial": "Works", "Consumer": "Stores"}
_GRADES = {"BBB": (0.003, 0.3), "BB": (0.009, 0.5), "B": (0.035, 0.2)}  # PD and share of names
_SYLLABLES = (
    "Bril Boo Snar Vor Mim Tov Sli Gim Tum Whif Tul Jub Uf Man Gal Frab",
    "a e i o u",
    "lig jum pal sy thy ble gove fle gey xome lumph jous",
)


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticBook(Result):
    """A synthetic book, and a vendor's spreads for a few of its obligors.

    Attributes
    ----------
    portfolio
        obligor, exposure, lgd, pd, rating, sector and country. One country has no sovereign.
    spreads
        Date x the vendor's name, in basis points.
    alias
        issuer and quoted_as, for the obligors whose name the vendor shortens.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_book
    >>> synthetic_book(days=60).summary()["obligors"].sum().item()
    600
    """

    portfolio: pd.DataFrame
    spreads: pd.DataFrame
    alias: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each country's obligors and exposure."""
        groups = self.portfolio.groupby("country", sort=False)["exposure"]
        return groups.agg(obligors="size", exposure="sum")


def synthetic_book(
    obligors: int = 600, quoted: int = 30, days: int = 1300, *, seed: Seed = 0
) -> SyntheticBook:
    """Invent a book whose largest obligors are those of a `synthetic_market`.

    Parameters
    ----------
    obligors
        How many, three sovereigns included.
    quoted
        How many of them have spreads, the sovereigns included.
    days
        Weekdays of quotes.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_book
    >>> book = synthetic_book(days=60)
    >>> book.portfolio.shape, book.spreads.columns[0]
    ((600, 7), 'REPUBLIC OF RURITANIA')
    """
    obligors, quoted = check_count("obligors", obligors), check_count("quoted", quoted, minimum=4)
    stems = ["".join(parts) for parts in product(*map(str.split, _SYLLABLES))]
    if not quoted <= obligors <= len(stems):
        raise InputError(f"obligors must be from quoted ({quoted}) to {len(stems)}; got {obligors}")
    market = synthetic_market(quoted, days, sovereigns=len(_STATES), seed=seed)
    rng, rest = stream(root_seed(seed), 5), obligors - quoted
    pds, shares = np.array(list(_GRADES.values())).T

    large = market.portfolio.assign(
        exposure=market.portfolio["exposure"] * 100,
        country=market.portfolio["sovereign"].fillna(market.portfolio["issuer"]),
    )
    small = pd.DataFrame(
        {
            "exposure": (100 * rng.lognormal(0, 0.8, rest)).round().astype(int) * 100_000,
            "lgd": rng.choice([0.35, 0.45, 0.6], rest),
            "pd": rng.choice(pds, rest, p=shares),
            "sector": rng.choice(list(_TRADES), rest, p=[0.1, 0.15, 0.4, 0.35]),
            "country": rng.choice(list(_COUNTRIES), rest, p=list(_COUNTRIES.values())),
        }
    )
    book = pd.concat([large[small.columns], small], ignore_index=True)
    nearest = np.searchsorted(np.sqrt(pds[1:] * pds[:-1]), book["pd"])
    book.insert(3, "rating", np.array(list(_GRADES))[nearest])
    stem = pd.Series(rng.permutation(stems)[:obligors])
    names = (stem + " " + book["sector"].map(_TRADES).fillna("") + " plc").astype(object)
    names.iloc[: len(_STATES)] = list(_STATES)
    book.insert(0, "obligor", names)

    labels, short = names[:quoted].str.upper(), list(range(len(_STATES), quoted, 3))
    labels.iloc[: len(_STATES)] = [f"{title} {name.upper()}" for name, title in _STATES.items()]
    labels[short] = stem[short].str.upper()
    alias = pd.DataFrame({"issuer": names[short], "quoted_as": labels[short]})
    spreads = market.spreads.set_axis(pd.Index(labels, name="issuer"), axis=1)
    return SyntheticBook(book, spreads, alias.reset_index(drop=True))


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "book.csv": lambda: synthetic_book().portfolio,
    "book-spreads.csv": lambda: synthetic_book().spreads,
    "book-alias.csv": lambda: synthetic_book().alias,
}
