"""The planted network of the synthetic market, and the drawups that it passes on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Arc = tuple[int, int, float]

_RATE = 0.09
_INDEX_RATE = 0.025
_DELAYS = (0.8, 0.15, 0.05)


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
