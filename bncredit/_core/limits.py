"""How large a count or an input may be. docs/commands.md states the counts; a test compares.

Each limit lies well above real use, and below what would run for days or exhaust memory.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping

from bncredit.errors import InputError

_NAMES_BY_LIMIT = {
    32: ("states", "models"),
    100: ("depth", "upgrade", "upgrades", "interbank years"),
    250: ("lag", "horizon", "order"),
    1_000: ("factors", "jobs", "starts", "latent states"),
    10_000: (
        *("banks", "children", "issuers", "parentless", "sovereigns", "subcommunities"),
        *("folds", "months", "networks", "sets", "shuffles", "stress_months", "window", "years"),
        *("perturb", "restarts", "tabu", "reverse", "size", "sizes"),
    ),
    100_000: ("paths", "refits", "permutations", "Davis-Lo obligors", "experiment cells"),
    1_000_000: ("at_least", "block", "days", "gap", "replicates", "rolling", "step"),
    10_000_000: ("max_sets", "searches"),
    250_000_000: ("rows", "stored values"),
    1_000_000_000: (
        *("draws", "max_cells", "scenarios"),
        # Mere bounds, for which a huge value is a way to say "none".
        *("max_gap", "max_stale", "max_parents", "min_group", "top", "any other count"),
    ),
}
LIMITS = {name: limit for limit, names in _NAMES_BY_LIMIT.items() for name in names}
FILE_BYTES = 2_000_000_000
UNPACKED_BYTES = 2_000_000_000
CELLS = 200_000_000
COLUMNS = 100_000
ISSUERS = 20_000
DAYS = 50_000


def check_limit(name: str, count: float, kind: str | None = None) -> None:
    """Refuse a count above the limit of its `kind`, which is its name unless given."""
    limit = LIMITS.get(kind or name, LIMITS["any other count"])
    if count > limit and name != "seed":  # a seed names a stream, and counts nothing
        raise InputError(f"{name} must be at most {limit:,}; got {_size(count)}")


def check_limits(options: Mapping[str, object]) -> None:
    """Refuse at once the counts among `options` that a later step of a long job would refuse."""
    for name, given in options.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            if name in LIMITS and isinstance(value, numbers.Real):
                check_limit(name, value)  # type: ignore[arg-type]


def check_product(kind: str = "stored values", /, **counts: int) -> None:
    """Refuse counts that each keep to their own limit, but together are too much."""
    if math.prod(map(int, counts.values())) > LIMITS[kind]:
        names = " times ".join(name.replace("_", " ") for name in counts)
        values = " times ".join(map(_size, counts.values()))
        raise InputError(f"{names} must be at most {LIMITS[kind]:,}; got {values}")


def _size(count: float) -> str:
    return f"{count:,.0f}" if count < 1e16 else "more than 1e16"


def check_size(where: str, size: int, limit: int, unit: str) -> None:
    """Refuse an input beyond one of the limits."""
    if size > limit:
        raise InputError(
            f"{where} is too large: {size:,} {unit}, and the limit is {limit:,}. "
            "Export fewer names, days or columns"
        )
