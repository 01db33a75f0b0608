"""Contiguous folds of days, with nothing of a test fold left in training."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bncredit._checks import check_count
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
        if gap is None and events.returns is not None:
            train[_reaching(events.returns.to_numpy(float), test[0], test[-1], events.lag)] = False
        made.append(Fold(rows[train], test))
    least = min((len(fold.train) for fold in made), default=0)
    if least < _LEAST_DAYS or folds + walk_forward > len(rows):
        raise InputError(
            f"too few days: {len(rows):,} do not give {folds} folds with a gap of {width} and at "
            f"least {_LEAST_DAYS} days to train on. Use a longer period or other folds"
        )
    return made


def _reaching(returns: NDArray, first: int, last: int, lag: int) -> NDArray[np.int64]:
    """Days whose state depends on the quotes from `first` to `last`, however far away they are.

    A minimum's amplitude is open until its rise ends, and a run of equal quotes is a minimum
    or not by the quote before it. No gap of fixed length covers either.
    """
    ends = []
    for changes in returns.T:
        breaks = np.flatnonzero(~(changes[:first] >= 0))
        start = breaks[-1] + 1 if len(breaks) else 0
        ends += list(start + np.flatnonzero(changes[start:first] > 0)[:1] - 1)
        ends += list(last + 1 + np.flatnonzero(changes[last + 2 :] != 0)[:1])
    days = (np.array(ends, dtype=np.int64)[:, None] - np.arange(lag + 1)).ravel()
    return days[days >= 0]
