"""Drawups: finding them in spreads, and encoding them as three states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import (
    as_list,
    check_choice,
    check_count,
    check_number,
    counted,
    list_names,
    resolve_names,
)
from bncredit._core.display import format_value
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.settings import DrawupSettings
from bncredit.spreads._cleaning import clean_spreads, warn_of_repairs, warn_of_sample
from bncredit.spreads._panel import Panel
from bncredit.spreads._quality import runs
from bncredit.spreads._read import Spreads
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATES = ("0", "0.5", "1")
ENCODINGS = ("published", "own")
_UNLIKELY = 1e-3
_STATE_TYPE = pd.CategoricalDtype(list(STATES))


@fields_as_keywords(drawup_settings=DrawupSettings)
def find_drawups(
    spreads: Spreads,
    *,
    drawup_settings: DrawupSettings = DrawupSettings(),
    **keywords: Any,
) -> Events:
    """Find the days on which each issuer's spread starts an unusually large rise.

    A drawup is a local minimum whose rise, to the next local maximum, is more than `multiple`
    times the standard deviation of that day's and the previous `window` quotes, and at least
    `min_size` basis points. `lag` is the number of days in which another issuer may follow.

    `market` is an index: a file, a Series or a name in the panel. Its drawup on day t removes the
    issuers' drawups on t to t + lag. The spreads first go through `clean_spreads`, unless they
    already have.

    A run of equal quotes is one point, dated on its last day. A flat day does not end a rise; the
    last quote does. A day without a full window has no drawup, yet counts as observed, and neither
    a window nor a rise reaches across missing days. Days on which the index has no quote filter
    nothing, and are counted in a warning. Days are rows, so weekends and holidays do not count.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel.
    drawup_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Returns
    -------
    Events
        The drawups, by date and issuer.

    References
    ----------
    Anagnostou, Sourabh and Kandhai (2018), Incorporating contagion in portfolio credit risk models
    using network theory, Complexity.

    Examples
    --------
    >>> from bncredit.spreads import find_drawups
    >>> events = find_drawups("data/spreads.csv")
    >>> len(events.drawups), int(events.drawups["Ruritania"].sum())
    (1300, 103)
    """
    window, lag = (
        check_count("window", drawup_settings.window, 1),
        check_count("lag", drawup_settings.lag, 0),
    )
    multiple = check_number("multiple", drawup_settings.multiple, 0)
    min_size = check_number("min_size", drawup_settings.min_size, 0)
    panel = clean_spreads(spreads, cleaning_settings=drawup_settings)
    quotes = panel.quotes
    if len(quotes) < window + 2:
        raise InputError(
            f"too few days: a window of {window} needs at least {counted(window + 2, 'day')} of "
            f"spreads; got {len(quotes)}. Give a longer history or a shorter `window`"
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
    if "multiple" not in events.settings:  # a user's own rule, which cannot be applied here
        return events
    if events.issuers != panel.issuers or not events.drawups.index.equals(panel.quotes.index):
        return events
    every = replace(panel._every, market=panel.market)
    added, repairs = [name for name in every.issuers if name not in panel.issuers], every.left_out
    if repairs is not None:
        warn_of_repairs(repairs[repairs.issuer.isin(added)], dict(panel.policy))
    rule = [events.settings[name] for name in ("window", "lag", "multiple", "min_size")]
    return _events(every, rule[0], rule[1], rule[2], rule[3], added)


@dataclass(frozen=True, repr=False, eq=False)
class Events(Saved):
    """The days on which each issuer had a drawup.

    `events[rows]` gives some of the days: by a slice of positions or of dates, or as `take` does.
    So scikit-learn's cross-validation can split it.

    Attributes
    ----------
    drawups
        Date x issuer: 1 for a drawup, 0 for none, and NaN where the issuer has no usable quote.
    follows
        1 if there is a drawup on that day or in the next `lag`, with the same NaNs.
    returns
        The daily log changes of the spreads, on the same rows.
    panel
        The cleaned panel.
    settings
        The options that found the events.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.spreads import Events
    >>> events = Events.from_drawups(pd.DataFrame({"A": [1, 0, 0, 0], "B": [0, 0, 1, 0]}), lag=1)
    >>> events.follows["B"].tolist()
    [0.0, 1.0, 1.0, 0.0]
    """

    drawups: pd.DataFrame
    follows: pd.DataFrame
    lag: int
    returns: pd.DataFrame | None = None
    panel: Panel | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    _rows: np.ndarray | None = None  # after `take`, each row's position in the whole sample

    _kind = "drawups"

    @classmethod
    def from_drawups(
        cls,
        drawups: pd.DataFrame,
        lag: int = 3,
        *,
        returns: pd.DataFrame | None = None,
        spreads: Spreads | None = None,
        window: int = 0,
    ) -> Events:
        """Events by a rule of your own, which every job takes in the place of spreads.

        Parameters
        ----------
        drawups
            A row for each day in order, and 1, 0 or NaN for each issuer.
        lag
            Days in which another issuer may follow.
        returns
            The daily log changes of the spreads, with these days and issuers, for the estimators
            that read them. A calm day without a quote then becomes NaN. So does False on a day
            without a return, since a comparison such as `returns > 0.05` is False there.
        spreads
            In the place of `returns`: whatever `find_drawups` takes. They are cleaned, and give the
            returns and the `panel`, from which a run calibrates its factors.
        window
            Days that the rule looks back or ahead. Folds leave so many more out beside their tests.
        """
        lag, window = check_count("lag", lag, 0), check_count("window", window, 0)
        if not isinstance(drawups, pd.DataFrame):
            raise InputError(f"drawups must be a DataFrame; got {type(drawups).__name__}")
        names = [str(name) for name in drawups.columns]
        if len(set(names)) < len(names) or drawups.empty:
            raise InputError("drawups must have rows, and one column for each issuer")
        valid = (drawups.isin([0, 1]) | drawups.isna()).to_numpy()
        if not valid.all():
            row, column = np.argwhere(~valid)[0]
            raise InputError(
                f"drawups must be 1, 0 or NaN; got {drawups.iat[row, column]} for {names[column]}"
            )
        values = drawups.to_numpy(float, na_value=np.nan)
        frame, panel = pd.DataFrame(values, index=drawups.index, columns=names), None
        boolean = np.array([dtype.kind == "b" for dtype in drawups.dtypes])
        if spreads is not None:
            if returns is not None:
                raise InputError("give returns or spreads, which have their own; got both")
            panel = clean_spreads(spreads)
            returns = np.log(panel.quotes).diff()
        if returns is None:
            _warn_of_hidden_gaps(frame.loc[:, boolean & ~np.isnan(values).any(axis=0)])
        else:
            returns = _aligned(returns, frame, "returns" if panel is None else "cleaned spreads")
            no_return = np.isnan(returns.to_numpy())
            no_quote = no_return & np.vstack([no_return[1:], no_return[-1:]])
            values = np.where(
                np.where(boolean, no_return, no_quote) & (values == 0), np.nan, values
            )
            frame = _like(frame, values)
        settings = {"lag": lag} | ({"window": window} if window else {})
        return cls(frame, _like(frame, _follows(values, lag)), lag, returns, panel, settings)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of days and of issuers."""
        return self.drawups.shape

    def __len__(self) -> int:
        return len(self.drawups)

    __iter__ = None  # or Python would take `__getitem__` for a way to walk through the days

    def __getitem__(self, rows: Any) -> Events:
        if isinstance(rows, tuple) and rows[1:] == (Ellipsis,):  # as scikit-learn asks
            rows = rows[0]
        if isinstance(rows, slice):
            if any(isinstance(end, str | date) for end in (rows.start, rows.stop)):
                rows = self.drawups.index.slice_indexer(rows.start, rows.stop, rows.step)
        elif np.ndim(rows) != 1 or np.asarray(rows).dtype.kind not in "biu":
            raise InputError(
                f"events[...] takes a slice, positions or a mask of days; got {rows!r:.40}. For "
                "issuers, use select"
            )
        return self.take(rows)

    @property
    def issuers(self) -> list[str]:
        """The issuers, in the order of the columns."""
        return self.drawups.columns.tolist()

    @cached_property
    def complete(self) -> np.ndarray:
        """For each row, whether every issuer has a state. A network learns from these rows."""
        return ~np.isnan(self.drawups.to_numpy()).any(axis=1)

    @property
    def consecutive(self) -> np.ndarray:
        """For each row, whether the row above is the day before. It is not at a seam of `take`."""
        return np.diff(self._whole_rows(), prepend=-2) == 1

    def _whole_rows(self) -> np.ndarray:
        if self._rows is None or len(self._rows) != len(self.drawups):
            return np.arange(len(self.drawups))
        return self._rows

    def states(self, lag_encoding: str = "published") -> pd.DataFrame:
        """The states "0", "0.5" and "1" as Categoricals, date x issuer, NaN without a quote.

        "1" is a drawup that day. "0.5" is none that day but one in the next `lag` days; the
        "published" encoding also needs another issuer to have a drawup that day; "own" does not.
        """
        codes = self._codes(lag_encoding)
        columns = {
            name: pd.Categorical.from_codes(column, dtype=_STATE_TYPE, validate=False)
            for name, column in zip(self.issuers, codes, strict=True)
        }
        return pd.DataFrame(columns, index=self.drawups.index, copy=False)

    def _codes(self, lag_encoding: str) -> np.ndarray:
        """Issuer x date: each state's position, or -1."""
        check_choice("lag_encoding", lag_encoding, ENCODINGS)
        drawups = self.drawups.to_numpy()
        now, soon = drawups == 1, self.follows.to_numpy() == 1
        if lag_encoding == "published":
            soon &= now.any(axis=1, keepdims=True)
        return np.where(np.isnan(drawups), -1, np.where(now, 2, soon)).T.astype(np.int8, order="C")

    def take(self, rows: Sequence[int] | np.ndarray | slice) -> Events:
        """Rows by position or mask, repeats allowed. Each keeps the state it had in the whole
        sample, so a fold or a resample has no false lags at its seams."""
        positions = np.arange(len(self.drawups))[rows]
        return replace(
            self,
            drawups=self.drawups.take(positions),
            follows=self.follows.take(positions),
            returns=None if self.returns is None else self.returns.take(positions),
            _rows=self._whole_rows()[positions],
        )

    def select(self, issuers: str | Iterable[str]) -> Events:
        """The events of some issuers. The published state 0.5 then looks only at these."""
        given = as_list(issuers)
        known = {} if self.panel is None else self.panel.match(given)
        names = resolve_names([known.get(name, name) for name in given], self.issuers, "issuer")
        return replace(
            self,
            drawups=self.drawups[names],
            follows=self.follows[names],
            returns=None if self.returns is None else self.returns[names],
        )

    def shift(self, offsets: Sequence[int] | np.ndarray) -> Events:
        """Move each issuer's history circularly by its own number of rows, which breaks the links
        between issuers. Days without a quote stay where they are, so the sample keeps its size."""
        steps = np.asarray(offsets)
        if steps.shape != (len(self.issuers),) or steps.dtype.kind not in "iu":
            raise InputError(
                "offsets must be one whole number for each of "
                f"{counted(len(self.issuers), 'issuer')}; got {offsets}"
            )
        return self._shift(steps, 0)

    def _shift(self, steps: np.ndarray, start: int) -> Events:
        """`shift`, of the rows from `start` on."""
        drawups = self.drawups.to_numpy()
        origin = np.arange(drawups.size).reshape(len(steps), -1)
        for cells, held, step in zip(
            origin[:, start:], ~np.isnan(drawups[start:].T), steps.tolist(), strict=True
        ):
            quoted = cells[held]
            cut = -step % max(len(quoted), 1)
            cells[held] = np.concatenate([quoted[cut:], quoted[:cut]])

        def moved(frame: pd.DataFrame) -> pd.DataFrame:
            return _like(frame, frame.to_numpy().T.ravel()[origin].T)

        return replace(
            self,
            drawups=moved(self.drawups),
            follows=moved(self.follows),
            returns=None if self.returns is None else moved(self.returns),
            panel=None,
        )

    def summary(self) -> pd.DataFrame:
        """For each issuer: days with a state, drawups, their share of days, and days in 0.5."""
        return pd.DataFrame(
            {
                "days": self.drawups.count(),
                "drawups": self.drawups.sum().astype(int),
                "share": self.drawups.mean(),
                "lagged": (self.states() == "0.5").sum(),
            }
        ).rename_axis("issuer")

    def plot(self, issuers: str | Iterable[str] | None = None) -> Figure:
        """Each issuer's spreads with its drawups marked; without spreads, the drawups alone."""
        from bncredit.spreads._plots import plot_drawups, plot_spreads

        drawups = (self if issuers is None else self.select(issuers)).drawups
        if self.panel is None:
            return plot_drawups(drawups)
        return plot_spreads(self.panel.quotes[drawups.columns], drawups)

    def _files(self, lag_encoding: str = "published") -> dict[str, Any]:
        states = self.states(lag_encoding)
        summary = self.summary().assign(lagged=(states == "0.5").sum())
        files = {"states.csv": states, "issuers.csv": summary}
        if self.panel is not None and self.panel.left_out is not None:
            files |= {"spreads.csv": self.panel.quotes, "left-out.csv": self.panel.left_out}
        return {**files, "drawups.png": self.plot()}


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


def _aligned(returns: pd.DataFrame, drawups: pd.DataFrame, what: str) -> pd.DataFrame:
    """The returns of the drawups' days and issuers, in their order."""
    if not isinstance(returns, pd.DataFrame):
        raise InputError(f"returns must be a DataFrame; got {type(returns).__name__}")
    returns = returns.rename(columns=str)
    if not (returns.index.is_unique and returns.columns.is_unique):
        raise InputError("returns must have each day and each issuer once")
    for wanted, held in ((drawups.columns, returns.columns), (drawups.index, returns.index)):
        if len(lacking := wanted[~wanted.isin(held)]):
            raise InputError(f"the {what} lack {list_names(map(format_value, lacking), 5)}")
    returns = returns.loc[drawups.index, drawups.columns]
    numeric = all(dtype.kind in "iuf" for dtype in returns.dtypes)
    if not numeric or np.isinf(values := returns.to_numpy(float, na_value=np.nan)).any():
        raise InputError("returns must be finite numbers, or NaN without a quote")
    return _like(drawups, values)


def _warn_of_hidden_gaps(drawups: pd.DataFrame) -> None:
    """True and False cannot mark a missing quote, which then shows as an unlikely calm."""
    suspects = []
    for name, column in drawups.items():
        starts, stops = runs(column.to_numpy() == 0)
        longest, count = max(stops - starts, default=0), column.sum()
        # The chance of so long a gap between as many events on random days
        if (count + 1) * (1 - longest / len(column)) ** count < _UNLIKELY and count:
            suspects.append(name)
    if suspects:
        warn(
            DataWarning(
                f"{list_names(suspects)}: a long run of False counts as calm days. If quotes are "
                "missing there, give from_drawups the returns too, or mark those days NaN"
            )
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


def _like(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)


def _follows(drawups: np.ndarray, lag: int) -> np.ndarray:
    now = drawups == 1
    soon = now.copy()
    for ahead in range(1, min(lag, len(now)) + 1):
        soon[:-ahead] |= now[ahead:]
    return np.where(np.isnan(drawups), np.nan, soon)
