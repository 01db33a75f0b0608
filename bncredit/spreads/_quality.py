"""What can be wrong with a series of quotes. The inspection and the cleaning share these tests."""

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning

WEEK = "Mon Tue Wed Thu Fri"
MAX_GAP = 5
MAX_STALE = 30
SPIKE = 2.0
# A tick from 1 to 3 bp and back is rounding.
_SPIKE_BP = 5.0
_LEAST_DAYS = 100
_IN_STEP = 0.2
_FREQUENCIES = (
    (1.5, "daily"),
    (4.5, "irregular"),
    (10, "weekly"),
    (20, "fortnightly"),
    (45, "monthly"),
    (135, "quarterly"),
)


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of True starts, and the position just after its end."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def long_runs(mask: np.ndarray, longest: int) -> np.ndarray:
    """The part of `mask` that lies in runs of more than `longest`."""
    starts, stops = runs(mask)
    found = np.zeros_like(mask)
    found[mask] = np.repeat(stops - starts > longest, stops - starts)
    return found


def frequency(dates: pd.DatetimeIndex) -> str:
    """One of "daily", "weekly", "monthly" and so on, by the usual step between dates."""
    days = dates.to_numpy().astype("datetime64[D]")
    if len(days) < 2 or np.median(np.busday_count(days[:-1], days[1:])) <= 1:
        return "daily"
    step = np.median(np.diff(days).astype(int))
    return next((name for most, name in _FREQUENCIES[1:] if step <= most), "yearly")


def working_week(dates: pd.DatetimeIndex) -> str:
    """Monday to Friday, unless daily dates plainly start or end a day away from that."""
    counts = np.bincount(dates.day_of_week, minlength=7)
    if counts[1:4].min() >= 3 and frequency(dates) == "daily":
        if counts[6] > 0.5 * counts[2] > 5 * counts[4]:
            return "Sun Mon Tue Wed Thu"
        if counts[5] > 0.5 * counts[2] > 5 * counts[0]:
            return "Tue Wed Thu Fri Sat"
    return WEEK


def weekend(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates of a daily panel that lie outside its working week."""
    if frequency(dates) != "daily":
        return dates[:0]
    return dates[~np.is_busday(dates.to_numpy().astype("datetime64[D]"), working_week(dates))]


def misdated(quotes: pd.DataFrame) -> dict[str, str]:
    """Issuers of a daily panel whose dates seem to be a day out from the others', and the sign."""
    if quotes.shape[1] < 2 or frequency(quotes.index) != "daily":
        return {}
    days = quotes.index.to_numpy().astype("datetime64[D]").astype(int)
    held, weekday = quotes.notna().to_numpy(), quotes.index.day_of_week
    signs: dict[str, str] = {}
    for extra, step, week, side in (
        (6, 5, "Sunday to Thursday", "early"),
        (5, -5, "Tuesday to Saturday", "late"),
    ):
        # In summer time alone, only some weeks are out. Each has a weekend quote and lacks a day.
        rows = np.flatnonzero(weekday == extra)
        other = np.searchsorted(days, days[rows] + step).clip(max=len(days) - 1)
        lacking = ~(held[other] & (days[other] == days[rows] + step)[:, None])
        weeks = (held[rows] & lacking).sum(axis=0)
        out = (weeks >= np.maximum(3, held.sum(axis=0) / 50)) & (
            weeks > 0.7 * held[rows].sum(axis=0)
        )
        for name, count in zip(quotes.columns[out], weeks[out], strict=True):
            span = counted(count, "week")
            detail = f"its dates run from {week} in {span}, unlike others', so they may be"
            signs |= {} if out.all() else {str(name): f"{detail} a day {side}"}
    return signs or _out_of_step(quotes)


def _out_of_step(quotes: pd.DataFrame) -> dict[str, str]:
    """Issuers that move with the others' next or last day, and hardly with the same day."""
    if quotes.shape[1] < 3 or len(quotes) < _LEAST_DAYS:
        return {}
    moves = np.nan_to_num(np.sign(np.diff(quotes.to_numpy(np.float32), axis=0)))
    others = moves.sum(axis=1, keepdims=True) - moves
    norms = np.sqrt((moves**2).sum(axis=0) * (others**2).sum(axis=0)).clip(min=1)
    same = (moves * others).sum(axis=0) / norms
    least = np.maximum(_IN_STEP, 5 / np.sqrt((moves != 0).sum(axis=0).clip(min=1)))
    signs: dict[str, str] = {}
    for side, day, products in (
        ("early", "next day", moves[:-1] * others[1:]),
        ("late", "day before", moves[1:] * others[:-1]),
    ):
        shifted = products.sum(axis=0) / norms
        for at in np.flatnonzero((shifted > least) & (shifted > 2.5 * same)):
            signs[str(quotes.columns[at])] = (
                f"its moves match the others' of the {day} (correlation {shifted[at]:.2f}, against "
                f"{same[at]:.2f} on the same day), so its dates may be a day {side}"
            )
    return signs


def warn_of_misdated(quotes: pd.DataFrame) -> None:
    """Name the issuers that `misdated` finds."""
    signs = misdated(quotes)
    if signs:
        listed = "; ".join(f"{name}: {detail}" for name, detail in list(signs.items())[:3])
        more = f" The same goes for {list_names(list(signs)[3:])}." if len(signs) > 3 else ""
        warn(
            DataWarning(
                f"{listed}.{more} That weakens gammas and correlations. A change of time zone "
                "does it: export the dates in the market's own time, or move them by a day"
            )
        )


def trading_days(quotes: pd.DataFrame, max_gap: int) -> pd.DataFrame:
    """A daily panel on weekdays. A few days without any quote are holidays and get no row; a
    longer break gets empty rows, so that nothing is measured across it."""
    if frequency(quotes.index) != "daily":
        return quotes
    days = pd.date_range(quotes.index[0], quotes.index[-1], name="date", unit=quotes.index.unit)
    days = days[np.is_busday(days.to_numpy().astype("datetime64[D]"), working_week(quotes.index))]
    absent = ~days.isin(quotes.index)
    return quotes.reindex(days[~absent | long_runs(absent, max(max_gap, MAX_GAP))])


def gaps(series: np.ndarray) -> np.ndarray:
    """The days without a quote between the first quote and the last."""
    held = ~np.isnan(series)
    return ~held & np.maximum.accumulate(held) & np.maximum.accumulate(held[::-1])[::-1]


def stale(series: np.ndarray, longest: int) -> np.ndarray:
    """The quotes that repeat the one before, in runs of more than `longest` repeats."""
    held = np.flatnonzero(series > 0)
    found = np.zeros(len(series), bool)
    found[held[1:]] = long_runs(np.diff(series[held]) == 0, longest)
    return found


def spikes(series: np.ndarray, factor: float) -> np.ndarray:
    """The quotes at least `factor` times both neighbours, or that many times below both."""
    held = np.flatnonzero(series > 0)
    before, now, after = series[held[:-2]], series[held[1:-1]], series[held[2:]]
    high, low = np.maximum(before, after), np.minimum(before, after)
    up = (now >= factor * high) & (now - high >= _SPIKE_BP)
    down = (now * factor <= low) & (low - now >= _SPIKE_BP)
    found = np.zeros(len(series), bool)
    if factor:
        found[held[1:-1]] = (up | down) & (high < factor * low)
    return found


def odd_scales(quotes: pd.DataFrame) -> dict[str, str]:
    """Issuers whose level is both far from their peers' and unlikely for a spread in bp."""
    # A vendor repeats a defaulted issuer's last quote for years, which says nothing of its scale.
    levels = quotes.where((quotes > 0) & (quotes != quotes.shift())).median().dropna()
    usual = levels[levels.between(5, 5000)]
    found = {}
    for name, level in levels.drop(usual.index).items():
        ratio = level / usual.median() if len(usual) else np.nan
        if ratio >= 30 or ratio <= 1 / 30:
            power = 10 ** abs(round(np.log10(ratio)))
            found[str(name)] = (
                f"its scale is about {power:,} times too {'large' if ratio > 1 else 'small'}: "
                f"median {_bp(level)} against {_bp(usual.median())} for its peers"
            )
        elif level > 30_000:
            found[str(name)] = f"its scale is too large for a spread: median {_bp(level)}"
    return found


def _bp(level: float) -> str:
    return f"{level:,.0f} bp" if level >= 100 else f"{level:.3g} bp"
