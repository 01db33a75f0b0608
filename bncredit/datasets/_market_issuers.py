"""The invented issuers of the synthetic market."""

import numpy as np
import pandas as pd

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
