"""Nothing of a test fold reaches training."""

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.errors import InputError
from tests.contagion.plain import Constant

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.DataWarning")
DAYS = pd.bdate_range("2020-01-06", periods=300)
FIRST, STOP = 100, 200


def training(spreads, **options):
    """The events that an estimator is given for each of three folds."""
    seen = []

    class Spy(Constant):
        def fit(self, events):
            seen.append(events)
            super().fit(events)

    with bncredit.workers(1):
        result = bncredit.compare(spreads, Spy, folds=3, sizes=1, **options)
    return [events for events in seen if len(events.drawups) < len(DAYS)], result.folds


def same(one, other):
    tables = ("drawups", "follows", "returns")
    return all(getattr(one, name).equals(getattr(other, name)) for name in tables)


def quotes(seed):
    """Random walks. A creeps up into the middle fold, and B stands still after it."""
    steps = np.random.default_rng(seed).normal(0, 0.02, (len(DAYS), 5))
    steps[FIRST - 22, 0], steps[FIRST - 21 : FIRST, 0] = -0.02, 1e-5
    steps[STOP + 1 : STOP + 22, 1], steps[STOP + 22, 1] = 0, 0.05
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), DAYS, list("ABCDE"))


def rewritten(spreads, seed, direction):
    """Other quotes in the middle fold: all above, or all below, those around it."""
    other = spreads.copy()
    noise = np.exp(np.random.default_rng(seed).normal(0, 0.02, (STOP - FIRST, 5)))
    ends = spreads.iloc[[FIRST - 1, STOP]]
    other.iloc[FIRST:STOP] = (
        noise * (1.2 * ends.max() if direction > 0 else ends.min() / 1.2).values
    )
    return other


@pytest.mark.parametrize("options", [{}, {"window": 5, "lag": 6}, {"market": "A"}, {"market": "B"}])
@pytest.mark.parametrize("seed", range(2))
def test_rewriting_a_test_folds_quotes_changes_nothing_in_its_training(seed, options):
    high, low = (training(rewritten(quotes(seed), 7 + d, d), **options)[0] for d in (1, -1))
    assert same(high[1], low[1]) and high[1].panel is None
    assert not same(high[0], low[0])


def test_a_fixed_gap_would_let_a_long_rise_and_a_flat_run_through():
    high, low = (training(rewritten(quotes(0), 7, d), gap=14)[0][1] for d in (1, -1))
    differs = high.drawups != low.drawups
    assert list(differs.index[differs["A"]]) == [DAYS[FIRST - 22]]
    assert list(differs.index[differs["B"]]) == [DAYS[STOP + 21]]


def test_folds_are_contiguous_with_their_gaps():
    seen, folds = training(quotes(0), gap=5)
    assert folds["start"].tolist() == list(DAYS[::100]) and (folds["test_days"] == 100).all()
    assert list(seen[1].drawups.index) == [*DAYS[: FIRST - 5], *DAYS[STOP + 5 :]]
    assert folds["train_days"].tolist() == [195, 190, 195]


def test_walking_forward_trains_only_on_the_past():
    seen, folds = training(quotes(0), walk_forward=True, gap=5)
    assert folds["start"].tolist() == list(DAYS[75::75])
    assert [list(events.drawups.index) for events in seen] == [
        list(DAYS[:n]) for n in (70, 145, 220)
    ]


def test_a_gap_shorter_than_the_lag_is_refused():
    with pytest.raises(InputError, match="gap must be a whole number of at least 3"):
        training(quotes(0), gap=2)
