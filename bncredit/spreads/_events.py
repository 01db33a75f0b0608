"""Drawup events and their encoding as three states."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._checks import check_choice, check_count, counted, resolve_names
from bncredit._display import Result
from bncredit.errors import InputError
from bncredit.spreads._panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATES = ("0", "0.5", "1")
ENCODINGS = ("published", "own")
_STATE_TYPE = pd.CategoricalDtype(list(STATES))


@dataclass(frozen=True, repr=False, eq=False)
class Events(Result):
    """The days on which each issuer had a drawup.

    `drawups` is date x issuer: 1 for a drawup, 0 for none, and NaN where the issuer has no usable
    quote. `follows` is 1 if there is a drawup on that day or in the next `lag`, with the same NaNs.
    `returns` holds the daily log changes of the spreads on the same rows. `panel` is the cleaned
    panel, and `settings` the options that found the events.
    """

    drawups: pd.DataFrame
    follows: pd.DataFrame
    lag: int
    returns: pd.DataFrame | None = None
    panel: Panel | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_drawups(cls, drawups: pd.DataFrame, lag: int = 3) -> "Events":
        """Events of your own: a row for each day in order, and 1, 0 or NaN for each issuer."""
        lag = check_count("lag", lag, 0)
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
        frame = pd.DataFrame(values, index=drawups.index, columns=names)
        return cls(frame, _like(frame, _follows(values, lag)), lag, settings={"lag": lag})

    @property
    def issuers(self) -> list[str]:
        """The issuers, in the order of the columns."""
        return self.drawups.columns.tolist()

    @cached_property
    def complete(self) -> np.ndarray:
        """For each row, whether every issuer has a state. A network learns from these rows."""
        return ~np.isnan(self.drawups.to_numpy()).any(axis=1)

    def states(self, lag_encoding: str = "published") -> pd.DataFrame:
        """The states "0", "0.5" and "1" as Categoricals, date x issuer, NaN without a quote.

        "1" is a drawup that day. "0.5" is none that day but one in the next `lag` days; the
        "published" encoding also needs another issuer to have a drawup that day; "own" does not.
        """
        check_choice("lag_encoding", lag_encoding, ENCODINGS)
        drawups = self.drawups.to_numpy()
        now, soon = drawups == 1, self.follows.to_numpy() == 1
        if lag_encoding == "published":
            soon &= now.any(axis=1, keepdims=True)
        codes = np.where(np.isnan(drawups), -1, np.where(now, 2, soon)).T.astype(np.int8, order="C")
        columns = {
            name: pd.Categorical.from_codes(column, dtype=_STATE_TYPE, validate=False)
            for name, column in zip(self.issuers, codes, strict=True)
        }
        return pd.DataFrame(columns, index=self.drawups.index, copy=False)

    def take(self, rows: Sequence[int] | np.ndarray | slice) -> "Events":
        """Rows by position or mask, repeats allowed. Each keeps the state it had in the whole
        sample, so a fold or a resample has no false lags at its seams."""
        positions = np.arange(len(self.drawups))[rows]
        return replace(
            self,
            drawups=self.drawups.take(positions),
            follows=self.follows.take(positions),
            returns=None if self.returns is None else self.returns.take(positions),
        )

    def select(self, issuers: str | Iterable[str]) -> "Events":
        """The events of some issuers. The published state 0.5 then looks only at these."""
        given = [issuers] if isinstance(issuers, str) else list(issuers)
        known = {} if self.panel is None else self.panel.match(given)
        names = resolve_names([known.get(name, name) for name in given], self.issuers, "issuer")
        return replace(
            self,
            drawups=self.drawups[names],
            follows=self.follows[names],
            returns=None if self.returns is None else self.returns[names],
        )

    def shift(self, offsets: Sequence[int] | np.ndarray) -> "Events":
        """Move each issuer's history circularly by its own number of rows, which breaks the links
        between issuers. Days without a quote stay where they are, so the sample keeps its size."""
        steps = np.asarray(offsets)
        if steps.shape != (len(self.issuers),) or steps.dtype.kind not in "iu":
            raise InputError(
                "offsets must be one whole number for each of "
                f"{counted(len(self.issuers), 'issuer')}; got {offsets}"
            )
        drawups = self.drawups.to_numpy()
        origin = np.arange(drawups.size).reshape(len(steps), -1)
        for cells, held, step in zip(origin, ~np.isnan(drawups.T), steps.tolist(), strict=True):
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

    def plot(self, issuers: str | Iterable[str] | None = None) -> "Figure":
        """Each issuer's spreads with its drawups marked; without spreads, the drawups alone."""
        from bncredit.spreads._plot import plot_drawups, plot_spreads

        drawups = (self if issuers is None else self.select(issuers)).drawups
        if self.panel is None:
            return plot_drawups(drawups)
        return plot_spreads(self.panel.quotes[drawups.columns], drawups)


def _like(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)


def _follows(drawups: np.ndarray, lag: int) -> np.ndarray:
    now = drawups == 1
    soon = now.copy()
    for ahead in range(1, min(lag, len(now)) + 1):
        soon[:-ahead] |= now[ahead:]
    return np.where(np.isnan(drawups), np.nan, soon)
