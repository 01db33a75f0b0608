import statistics

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.spreads import Events, find_drawups
from tests.spreads.exports import said, text


def frame(**quotes):
    days = pd.bdate_range("2020-01-06", periods=len(next(iter(quotes.values()))))
    return pd.DataFrame(quotes, days, dtype=float)


def walks(seed, days=200, names="ABCD", decimals=0):
    steps = np.random.default_rng(seed).normal(0, 1.2, (len(names), days))
    return frame(**dict(zip(names, (150 + steps.cumsum(axis=1)).round(decimals), strict=True)))


def marked(events, name):
    return np.flatnonzero(events.drawups[name] == 1).tolist()


def plain_drawups(quotes, window, multiple, min_size):
    """The rule as it is worded, one day at a time."""
    found = []
    for t in range(window, len(quotes) - 1):
        earlier = [quote for quote in quotes[:t] if quote != quotes[t]]
        if earlier and earlier[-1] > quotes[t] < quotes[t + 1]:
            top = t
            while top + 1 < len(quotes) and quotes[top + 1] >= quotes[top]:
                top += 1
            rise = quotes[top] - quotes[t]
            if rise > multiple * statistics.stdev(quotes[t - window : t + 1]) and rise >= min_size:
                found.append(t)
    return found


@pytest.mark.parametrize(("window", "multiple", "min_size"), [(10, 1, 0), (5, 1.7, 0), (20, 0, 3)])
@pytest.mark.parametrize("decimals", [0, 2])
def test_against_the_plain_rule(window, multiple, min_size, decimals):
    quotes = walks(window, decimals=decimals)
    events = find_drawups(quotes, window=window, multiple=multiple, min_size=min_size)
    for name, series in quotes.items():
        assert marked(events, name) == plain_drawups(series.tolist(), window, multiple, min_size)
    assert events.drawups.sum().min() > 3


def test_flat_runs_the_last_quote_and_a_tie():
    # The minimum is dated on its last day, and neither a flat day nor the end stops its rise.
    quotes = frame(
        A=[103, 102, 101, 100, 100, 100.1, 100.1, 101], B=[*[104] * 4, 102, 100, 102, 99]
    )
    events, warnings = said(find_drawups, quotes, window=2)
    assert marked(events, "A") == [4]
    assert marked(events, "B") == []  # A rise of 2 only equals the deviation of 104, 102, 100.
    assert "no drawups for B" in warnings


def test_the_three_states():
    drawups = pd.DataFrame(0.0, range(9), ["A", "B"])
    drawups.loc[[1, 7], "A"] = drawups.loc[4, "B"] = 1
    drawups.loc[8, "B"] = np.nan
    events = Events.from_drawups(drawups)
    states = events.states().astype(float).fillna(-1)
    assert states.A.tolist() == [0, 1, 0, 0, 0.5, 0, 0, 1, 0]
    assert states.B.tolist() == [0, 0.5, 0, 0, 1, 0, 0, 0, -1]
    assert events.states("own").B.tolist()[:6] == ["0", "0.5", "0.5", "0.5", "1", "0"]
    assert events.complete.tolist() == [True] * 8 + [False]
    resampled = events.take([4, 4, 0]).states().A
    assert resampled.tolist() == ["0.5", "0.5", "0"]
    assert list(resampled.cat.categories) == ["0", "0.5", "1"]


def test_a_shift_moves_events_but_not_gaps():
    events = Events.from_drawups(pd.DataFrame({"A": [1, 0, np.nan, 0], "B": [0, 0, 0, 1]}))
    np.testing.assert_array_equal(events.shift([2, 1]).drawups.T, [[0, 0, np.nan, 1], [1, 0, 0, 0]])


def test_a_change_of_recovery_is_no_drawup():
    quotes = walks(1, names="A", decimals=2).A
    recovery = np.where(np.arange(len(quotes)) % 40 < 20, 0.4, 0.25)
    table = pd.DataFrame({"Spread": quotes * (1 - recovery) / 0.6, "Recovery": recovery})
    events = find_drawups(table.assign(Issuer="A"))
    np.testing.assert_allclose(events.panel.quotes.A, quotes)
    assert marked(events, "A") == marked(find_drawups(quotes), "A")


def test_the_market_filter_by_name_series_or_file(tmp_path):
    quotes = walks(2).rename(columns={"D": "iTraxx Main"})
    unfiltered, warnings = said(find_drawups, quotes)
    assert '`market="iTraxx Main"`' in warnings
    removed = {day + lag for day in marked(unfiltered, "iTraxx Main") for lag in range(4)}
    index = quotes["iTraxx Main"]
    path = text(tmp_path / "index.csv", [["Date", "Close"], *index.items()])
    for spreads, market in [(quotes, "itraxx"), (quotes, index), (quotes[["A", "B", "C"]], path)]:
        events = find_drawups(spreads, market=market)
        assert events.issuers == ["A", "B", "C"]
        for name in events.issuers:
            assert marked(events, name) == sorted(set(marked(unfiltered, name)) - removed)
        assert events.settings["market_removed"] > 10


def test_no_rise_or_window_reaches_across_a_gap():
    quotes = walks(3)
    quotes.iloc[80:90, 0] = np.nan
    quotes.iloc[90:, 0] += 50
    events = said(find_drawups, quotes)[0]
    before, after = (
        plain_drawups(part.tolist(), 10, 1, 0) for part in (quotes.A[:80], quotes.A[90:])
    )
    assert marked(events, "A") == before + [day + 90 for day in after]
    assert events.states().A[80:90].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 300}, "too few days"),
        ({"window": 0}, "window must be"),
        ({"multiple": -1}, "multiple must be"),
        ({"market": "nowhere.csv"}, "does not exist"),
        ({"market": "Q"}, "market must be a file or a name"),
        ({"market": walks(1)}, "one series"),
        ({"market": walks(1).A.shift(900, freq="B").rename("I")}, "no usable quote on the days"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        find_drawups(walks(0), **options)


def test_plots_take_any_name():
    quotes = walks(4, days=40).set_axis(["$x^$", "_b", "<i>", "D"], axis=1)
    events = said(find_drawups, quotes)[0]
    for result in (events, events.panel, Events.from_drawups(events.drawups)):
        result.plot().canvas.draw()
    line = events.plot("d").axes[0].lines[1]
    np.testing.assert_array_equal(line.get_ydata(), quotes.D.iloc[marked(events, "D")])
