"""The one policy that turns quotes as read into the sample that the models use."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import check_count, check_number, counted, list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import _quality
from bncredit.spreads._market import Market, split_market, warn_of_indices
from bncredit.spreads._notes import no_common_days, warn_of_issuers, warn_of_repairs
from bncredit.spreads._panel import Panel
from bncredit.spreads._read import Spreads, read_spreads
from bncredit.spreads._sample import choose_issuers

MIN_COVERAGE = 0.65
_DEFAULTS = {"max_gap": _quality.MAX_GAP, "max_stale": _quality.MAX_STALE, "spike": _quality.SPIKE}
_RECOVERY = 0.4
_COLUMNS = ["issuer", "reason", "start", "end", "days"]
Record = tuple[str, str, pd.Timestamp, pd.Timestamp, int]


def clean_spreads(
    spreads: Spreads,
    *,
    keep: str | Iterable[str] = (),
    market: Market = None,
    max_gap: int = _quality.MAX_GAP,
    max_stale: int = _quality.MAX_STALE,
    spike: float = _quality.SPIKE,
    min_coverage: float = MIN_COVERAGE,
) -> Panel:
    """Apply the cleaning policy, and warn of everything that it changes or leaves out.

    1. Weekend rows of a daily panel are dropped.
    2. Quotes are missing if they are not positive, or repeat for more than `max_stale` days.
    3. A one-day spike by a factor of `spike` is removed (0 turns that off).
    4. Spreads are normalised to 40% recovery, where the file gives recovery rates.
    5. Gaps of up to `max_gap` days take the last quote. Longer ones stay NaN.
    6. Issuers are left out until the days that all the others share are `min_coverage` of the
       median issuer's usable days; 0 keeps all that have a usable quote. Those in `keep` stay.

    `market` is taken out of the issuers, cleaned alike, and becomes the result's `market`. The
    result's `left_out` lists every stretch of days concerned. A clean panel is not cleaned again.
    """
    policy: dict[str, Any] = {
        "max_gap": check_count("max_gap", max_gap, 0),
        "max_stale": check_count("max_stale", max_stale, 1),
        "spike": check_number("spike", spike, 1, strict=True) if spike != 0 else 0.0,
        "min_coverage": check_number("min_coverage", min_coverage, 0, 1),
    }
    panel, index = split_market(read_spreads(spreads), market)
    if panel.policy is None:
        if index is None:
            warn_of_indices(panel)
        panel = _clean(panel, [keep] if isinstance(keep, str) else list(keep), policy)
    else:
        for name, default in _DEFAULTS.items():
            if policy[name] not in (default, panel.policy[name]):
                raise InputError(
                    f"the panel was already cleaned with {name}={panel.policy[name]:g}; "
                    f"give the spreads as read to use {policy[name]:g}"
                )
    if index is None:
        return panel
    return replace(panel, market=_clean_index(index, panel.quotes.index, panel.policy or policy))


def _clean(panel: Panel, keep: list[str], policy: dict[str, Any]) -> Panel:
    records: list[Record] = []
    quotes = _calendar(panel.quotes, policy["max_gap"], records)
    for name, detail in _quality.odd_scales(quotes).items():
        warn(DataWarning(f"{name}: {detail}. Drawups do not depend on scale; check the file"))
    repaired = _repair_all(quotes, panel.recovery, policy, records)

    usable = repaired.notna().to_numpy()
    known = panel.match(keep)
    if unknown := [name for name in keep if name not in known]:
        warn(DataWarning(f"not among the spreads, so not kept: {list_names(unknown)}"))
    kept = repaired.columns.isin(list(known.values()))
    coverage = policy["min_coverage"]
    if not usable.any():
        raise InputError("no quote is above 0; bncredit inspect shows what was read")
    chosen = kept | usable.any(axis=0)
    if coverage:
        if not usable[:, kept].all(axis=1).any():
            raise no_common_days(repaired.loc[:, kept])
        chosen = choose_issuers(usable, kept, coverage)
        if not usable[:, chosen].all(axis=1).any():
            raise no_common_days(repaired.loc[:, chosen])

    found = pd.DataFrame(records, columns=_COLUMNS)
    dropped = list(repaired.columns[~chosen])
    warn_of_repairs(found[~found.issuer.isin(dropped)], policy)
    warn_of_issuers(found, repaired, chosen)

    def cleaned(columns: np.ndarray) -> Panel:
        whole = (quotes.index[0], quotes.index[-1], len(quotes))
        gone = [(name, "issuer", *whole) for name in repaired.columns[~columns]]
        return replace(
            panel._with(repaired.loc[:, columns]),
            recovery=None,
            policy=policy,
            left_out=pd.DataFrame(records + gone, columns=_COLUMNS),
            _whole=panel._whole or panel,
        )

    every = chosen | usable.any(axis=0)
    return replace(cleaned(chosen), _every=None if (every == chosen).all() else cleaned(every))


def _calendar(quotes: pd.DataFrame, max_gap: int, records: list[Record]) -> pd.DataFrame:
    frequency = _quality.frequency(quotes.index)
    if frequency != "daily":
        warn(
            DataWarning(
                f"the spreads are {frequency}, not daily, so the window, the lag and every other "
                "number of days count rows"
            )
        )
        return quotes
    weekend = _quality.weekend(quotes.index)
    if len(weekend) == len(quotes):
        raise InputError("every quote is dated on a weekend; check the dates and --date-order")
    if len(weekend):
        records += [("", "weekend", day, day, 1) for day in weekend]
        warn(
            DataWarning(
                f"{counted(len(weekend), 'weekend row was', 'weekend rows were')} left out, "
                f"from {weekend[0]:%Y-%m-%d} to {weekend[-1]:%Y-%m-%d}"
            )
        )
    return _quality.trading_days(quotes, max_gap)


def _repair_all(
    quotes: pd.DataFrame, recovery: pd.DataFrame | None, policy: Any, records: list[Record]
) -> pd.DataFrame:
    factors = np.broadcast_to(1.0, quotes.shape)
    if recovery is not None:
        rates = recovery.reindex_like(quotes).ffill().bfill().fillna(_RECOVERY).to_numpy()
        factors = (1 - _RECOVERY) / (1 - rates)
    table = np.empty(quotes.shape[::-1])
    dates = quotes.index.to_numpy()
    for column, (name, series) in enumerate(zip(quotes.columns, quotes.to_numpy().T, strict=True)):
        table[column], marks = _repair(series, factors[:, column], policy)
        for reason, mask in marks.items():
            starts, stops = _quality.runs(mask)
            stretches = zip(dates[starts], dates[stops - 1], (stops - starts).tolist(), strict=True)
            records += [(name, reason, *stretch) for stretch in stretches]
    return pd.DataFrame(table.T, index=quotes.index, columns=quotes.columns, copy=False)


def _repair(
    series: np.ndarray, factor: np.ndarray, policy: Any
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The usable, normalised series, and the days that each rule touched."""
    blank = np.isnan(series)
    marks = {
        "late start": ~np.maximum.accumulate(~blank),
        "early end": ~np.maximum.accumulate(~blank[::-1])[::-1],
        "non-positive": series <= 0,
        "stale": _quality.stale(series, policy["max_stale"]),
        "spike": _quality.spikes(series, policy["spike"]),
    }
    bad = marks["non-positive"] | marks["stale"] | marks["spike"]
    values = np.where(bad, np.nan, series * factor)
    holes = _quality.gaps(values)
    fill = holes & ~_quality.long_runs(holes, policy["max_gap"]) & ~marks["stale"]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
    values[fill] = values[latest[fill]]
    marks["filled"] = fill & blank
    marks["gap"] = _quality.gaps(series) & ~fill
    return values, marks


def _clean_index(index: Panel, dates: pd.DatetimeIndex, policy: Any) -> pd.Series:
    name = index.issuers[0]
    series = _repair_all(index.quotes.reindex(dates), index.recovery, policy, [])[name]
    own = index.quotes.index
    if series.isna().all():
        raise InputError(
            f"the market index {name} runs from {own[0]:%Y-%m-%d} to {own[-1]:%Y-%m-%d} and has no "
            f"usable quote on the days of the spreads, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
        )
    if len(absent := dates[series.isna()]):
        warn(
            DataWarning(
                f"the market index {name} has no usable quote on {len(absent):,} of "
                f"{counted(len(dates), 'day')}, between {absent[0]:%Y-%m-%d} and "
                f"{absent[-1]:%Y-%m-%d}; drawups on those days are not filtered"
            )
        )
    return series
