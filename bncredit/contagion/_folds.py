"""Cross-validation folds of days, purged so that training never sees a test day's quotes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_flag, counted
from bncredit.contagion._protocol import check_events
from bncredit.errors import InputError
from bncredit.spreads import Events

LEAST_TRAINING_DAYS = 30


class Fold(NamedTuple):
    """Row positions."""

    train: NDArray[np.int64]
    test: NDArray[np.int64]


@dataclass(frozen=True)
class PurgedFolds:
    """The folds of `compare`, as a splitter for scikit-learn's `cv`.

    Test periods are contiguous. A drawup looks back over its window and forward to the top of its
    rise, and a follower looks `lag` days on, so the days beside a test period are not trained on.

    Parameters
    ----------
    folds
        The number of test periods.
    gap
        Days left out on each side of a test period, at least the lag. The default is window + lag
        + 1, and any day further out whose state depends on the period's quotes: the start of a rise
        that runs into it, or the end of a flat run that leaves it, of an issuer or the market
        index. A number leaves out exactly so many days, and can let such a day through.
    walk_forward
        Cut the days into `folds` + 1 periods, and train only on earlier ones.

    Examples
    --------
    >>> import bncredit
    >>> from sklearn.model_selection import GridSearchCV
    >>> from bncredit.contagion import NetworkEstimator, PurgedFolds
    >>> grid = {"lag_encoding": ["published", "own"]}
    >>> search = GridSearchCV(NetworkEstimator(replicates=0), grid, cv=PurgedFolds(3))
    >>> search.fit(bncredit.find_drawups("data/spreads.csv")).best_params_
    {'lag_encoding': 'own'}
    """

    folds: int = 5
    gap: int | None = None
    walk_forward: bool = False

    def split(self, events: Events, y: None = None, groups: None = None) -> Iterator[Fold]:
        """Each fold's training rows and test rows, by position. `y` and `groups` are not used."""
        check_events(events)
        return iter(make_folds(events, self.folds, self.gap, self.walk_forward))

    def get_n_splits(
        self, events: Events | None = None, y: None = None, groups: None = None
    ) -> int:
        """The number of folds."""
        return self.folds


def default_gap(events: Events) -> int:
    """A drawup looks back over its window. A market filter and a follower look `lag` days on."""
    return int(events.settings.get("window", 0)) + events.lag + 1


def make_folds(events: Events, folds: int, gap: int | None, walk_forward: bool) -> list[Fold]:
    """With `gap` None, also purge the training days whose label reaches across the gap."""
    walk_forward = check_flag("walk_forward", walk_forward)
    folds = check_count("folds", folds, minimum=1 if walk_forward else 2)
    width = default_gap(events) if gap is None else check_count("gap", gap, minimum=events.lag)
    rows, splits = np.arange(len(events.drawups)), []
    for test in np.array_split(rows, min(folds + walk_forward, len(rows)))[walk_forward:]:
        train = (rows < test[0] - width) | ((rows > test[-1] + width) & (not walk_forward))
        if gap is None:
            train &= ~np.isin(rows, _leaking_days(events, test[0], test[-1]))
        splits.append(Fold(rows[train], test))
    least = min((len(fold.train) for fold in splits), default=0)
    if least < LEAST_TRAINING_DAYS or folds + walk_forward > len(rows):
        raise InputError(
            f"too few days: {len(rows):,} do not give {counted(folds, 'fold')} with a gap of "
            f"{width} and at least {LEAST_TRAINING_DAYS} days to train on. Use a longer period or "
            "other folds"
        )
    return splits


def _leaking_days(events: Events, first: int, last: int) -> list[int]:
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
