"""Modified epsilon-drawups, and the filter that removes those of the whole market."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import check_count, check_number, counted, list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._clean import clean_spreads
from bncredit.spreads._events import Events
from bncredit.spreads._market import Market
from bncredit.spreads._notes import warn_of_repairs, warn_of_sample
from bncredit.spreads._panel import Panel
from bncredit.spreads._quality import runs
from bncredit.spreads._read import Spreads


def find_drawups(
    spreads: Spreads,
    *,
    window: int = 10,
    lag: int = 3,
    multiple: float = 1,
    min_size: float = 0,
    market: Market = None,
    keep: str | Iterable[str] = (),
    **policy: Any,
) -> Events:
    """Find the days on which each issuer's spread starts an unusually large rise.

    A drawup is a local minimum whose rise, to the next local maximum, is more than `multiple`
    times the standard deviation of that day's and the previous `window` quotes, and at least
    `min_size` basis points. `lag` is the number of days in which another issuer may follow.

    `market` is an index: a file, a Series or a name in the panel. Its drawup on day t removes the
    issuers' drawups on t to t + lag. The spreads first go through `clean_spreads` with `market`,
    `keep` and `policy`, unless they already have.

    Reference: Anagnostou, Sourabh and Kandhai (2018), Incorporating contagion in portfolio credit
    risk models using network theory, Complexity.
    """
    window, lag = check_count("window", window, 1), check_count("lag", lag, 0)
    multiple = check_number("multiple", multiple, 0)
    min_size = check_number("min_size", min_size, 0)
    panel = clean_spreads(spreads, market=market, keep=keep, **policy)
    quotes = panel.quotes
    if len(quotes) < window + 2:
        raise InputError(
            f"too few days: a window of {window} needs at least {counted(window + 2, 'day')} of "
            f"spreads; got {len(quotes)}. Give a longer history or a shorter --window"
        )

    warn_of_sample(panel.left_out, quotes)
    return _events(panel, window, lag, multiple, min_size, panel.issuers)


def with_every_issuer(events: Events) -> Events:
    """`events` with the issuers that were left out only to give the others more common days.

    Events that were changed after `find_drawups` stay as they are.
    """
    panel = events.panel
    if panel is None or panel._every is None or panel.policy is None:
        return events
    if events.issuers != panel.issuers or not events.drawups.index.equals(panel.quotes.index):
        return events
    every = replace(panel._every, market=panel.market)
    added, found = [name for name in every.issuers if name not in panel.issuers], every.left_out
    if found is not None:
        warn_of_repairs(found[found.issuer.isin(added)], dict(panel.policy))
    rule = [events.settings[name] for name in ("window", "lag", "multiple", "min_size")]
    return _events(every, rule[0], rule[1], rule[2], rule[3], added)


def _events(
    panel: Panel, window: int, lag: int, multiple: float, min_size: float, new: list[str]
) -> Events:
    """`new` are the issuers that no warning has dealt with yet."""
    quotes = panel.quotes

    def mark(series: np.ndarray) -> np.ndarray:
        return _mark(series, window, multiple, min_size)

    drawups = np.array([mark(series) for series in quotes.to_numpy().T]).T
    settings = {"window": window, "lag": lag, "multiple": multiple, "min_size": min_size}
    if panel.market is not None:
        index = mark(panel.market.reindex(quotes.index).to_numpy())
        wide = np.convolve(index == 1, np.ones(min(lag, len(index)) + 1))[: len(index)] > 0
        removed = wide[:, None] & (drawups == 1)
        drawups[removed] = 0
        filtered = {"market": str(panel.market.name), "market_removed": int(removed.sum())}
    else:
        filtered = {"market": None}
    frame = pd.DataFrame(drawups, index=quotes.index, columns=quotes.columns)
    if calm := [name for name in new if not frame[name].sum()]:
        warn(
            DataWarning(
                f"no drawups for {list_names(calm)}, so nothing can be learnt about "
                "contagion to or from them"
            )
        )
    return replace(
        Events.from_drawups(frame, lag),
        returns=np.log(quotes).diff(),
        panel=panel,
        settings={**settings, **filtered, **(panel.policy or {})},
    )


def _mark(series: np.ndarray, window: int, multiple: float, min_size: float) -> np.ndarray:
    """1, 0 or NaN for each day. Neither a window nor a rise reaches across a gap."""
    marks = np.where(np.isnan(series), np.nan, 0.0)
    for start, stop in zip(*runs(~np.isnan(series)), strict=True):
        quotes = series[start:stop]
        # A run of equal quotes is one point, dated on its last day.
        days = np.flatnonzero(np.append(np.diff(quotes) != 0, True))
        lows, highs = runs(np.diff(quotes[days]) > 0)
        full = (lows > 0) & (days[lows] >= window)
        lows, highs = days[lows[full]], days[highs[full]]
        deviation = quotes[lows[:, None] - np.arange(window, -1, -1)].std(axis=1, ddof=1)
        rise = quotes[highs] - quotes[lows]
        marks[start + lows[(rise > multiple * deviation) & (rise >= min_size - 1e-9)]] = 1
    return marks
