"""The cells of an experiment, and the cell that each is compared with."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from bncredit._checks import check_count
from bncredit._limits import check_product
from bncredit._warn import collect_warnings, warn
from bncredit.bayesnet._data import encode
from bncredit.bayesnet._search import make_search
from bncredit.errors import AdjustmentWarning, InputError
from bncredit.study._learn import MIN_DAYS

T = TypeVar("T")

AXES = ("score", "search", "window", "lag")
_NO_SCORE = ("pc", "chow-liu")


class Cell(NamedTuple):
    """One network to learn. `rows` are positions among the days that all issuers share."""

    number: int
    score: str
    search: str
    window: int
    lag: int
    rows: range
    reference: int | None


def axis(name: str, given: T | Iterable[T] | None, default: T) -> list[T]:
    """An axis's values, once each, in the order given."""
    if given is None:
        return [default]
    several: Any = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (values := list(dict.fromkeys(several))):
        raise InputError(f"{name} must hold at least one value; got none")
    return values


def methods(
    scores: list[str], searches: list[str], states: pd.DataFrame, options: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """The (score, search) pairs to run, all checked before the first is run."""
    with collect_warnings(forward=False):
        data = encode(states)
    for score in scores:
        make_search(data, score=score, **options)
    for search in searches:
        make_search(data, search=search, **options)
    pairs, refused = [], []
    for score, search in product(scores, searches):
        try:
            make_search(data, score=score, search=search, **options)
        except InputError as error:
            refused.append(error)
        else:
            pairs.append(("" if search in _NO_SCORE else score, search))
    if not pairs:
        raise refused[0]
    for reason in refused:
        warn(AdjustmentWarning(f"left out of the grid, because {reason}"))
    return list(dict.fromkeys(pairs))


def periods(days: int, rolling: int | None, step: int | None) -> list[range]:
    """Runs of `rolling` days that start `step` apart, and one more that ends on the last day."""
    if rolling is None:
        if step is not None:
            raise InputError("step needs rolling, the number of days in each period")
        return [range(days)]
    rolling = check_count("rolling", rolling, MIN_DAYS)
    if rolling > days:
        raise InputError(
            f"too few days: rolling must be at most the {days:,} on which every issuer has a "
            f"quote; got {rolling:,}"
        )
    step = rolling // 2 if step is None else check_count("step", step)
    starts = [*range(0, days - rolling, step), days - rolling]
    return [range(start, start + rolling) for start in starts]


def make_cells(
    pairs: list[tuple[str, str]], drawups: list[tuple[int, int]], spans: list[range]
) -> list[Cell]:
    """Each setting in each period, numbered from 1.

    A cell differs from its reference in setting or in period, never both: the first setting is
    compared with its previous period, and the others with the first setting in the same period.
    """
    check_product("experiment cells", settings=len(pairs) * len(drawups), periods=len(spans))
    cells: list[Cell] = []
    for setting, (method, drawup) in enumerate(product(pairs, drawups)):
        for period, rows in enumerate(spans):
            reference = period + 1 if setting else period or None
            cells.append(Cell(len(cells) + 1, *method, *drawup, rows, reference))
    return cells
