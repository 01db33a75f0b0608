"""Contiguous folds of days, with nothing of a test fold left in training."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bncredit._checks import check_count, counted
from bncredit.errors import InputError
from bncredit.spreads import Events

_LEAST_DAYS = 30


@dataclass(frozen=True)
class Fold:
    """Row positions."""

    train: NDArray[np.int64]
    test: NDArray[np.int64]


def default_gap(events: Events) -> int:
    """A drawup looks back over its window. A market filter and a follower look `lag` days on."""
    return int(events.settings.get("window", 0)) + events.lag + 1


def make_folds(events: Events, folds: int, gap: int | None, walk_forward: bool) -> list[Fold]:
    """With `gap` None, also purge the training days whose label reaches across the gap."""
    folds = check_count("folds", folds, minimum=1 if walk_forward else 2)
    width = default_gap(events) if gap is None else check_count("gap", gap, minimum=events.lag)
    rows, made = np.arange(len(events.drawups)), []
    for test in np.array_split(rows, min(folds + walk_forward, len(rows)))[walk_forward:]:
        train = (rows < test[0] - width) | ((rows > test[-1] + width) & (not walk_forward))
        if gap is None:
            train &= ~np.isin(rows, _reaching(events, test[0], test[-1]))
        made.append(Fold(rows[train], test))
    least = min((len(fold.train) for fold in made), default=0)
    if least < _LEAST_DAYS or folds + walk_forward > len(rows):
        raise InputError(
            f"too few days: {len(rows):,} do not give {counted(folds, 'fold')} with a gap of "
            f"{width} and at least {_LEAST_DAYS} days to train on. Use a longer period or other "
            "folds"
        )
    return made


def _reaching(events: Events, first: int, last: int) -> list[int]:
    """Days whose state depends on the quotes from `first` to `last`, however far away they are."""
    if events.returns is None:
        return []
    lag, days = events.lag, []
    for changes in events.returns.to_numpy(float).T:
        days += [day + step for day in _undecided(changes, first, last) for step in range(-lag, 1)]
    if events.panel is not None and events.panel.market is not None:
        # The index's drawup also removes the issuers' on the days after it.
        index = events.panel.market.reindex(events.drawups.index).diff().to_numpy(float)
        steps = range(-lag, lag + 1)
        days += [day + step for day in _undecided(index, first, last) for step in steps]
    return days


def _undecided(changes: NDArray, first: int, last: int) -> list[int]:
    """The days on either side that are a drawup or not by the quotes from `first` to `last`.

    A minimum's amplitude is open until its rise ends, and a run of equal quotes is a minimum
    or not by the quote before it. No gap of fixed length covers either.
    """
    breaks = np.flatnonzero(~(changes[:first] >= 0))
    start = breaks[-1] + 1 if len(breaks) else 0
    before = start + np.flatnonzero(changes[start:first] > 0)[:1] - 1
    after = last + 1 + np.flatnonzero(changes[last + 2 :] != 0)[:1]
    return [*before.tolist(), *after.tolist()]
