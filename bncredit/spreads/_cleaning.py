"""The one policy that turns quotes as read into the sample that the models use."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bncredit._core.checks import (
    as_list,
    check_count,
    check_number,
    counted,
    list_names,
    unknown_name,
)
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.settings import CleaningSettings
from bncredit.spreads import _quality
from bncredit.spreads._labels import MARKET_INDEX
from bncredit.spreads._panel import Panel
from bncredit.spreads._read import Spreads, read_index, read_spreads

_DEFAULTS = {"max_gap": _quality.MAX_GAP, "max_stale": _quality.MAX_STALE, "spike": _quality.SPIKE}
_RECOVERY = 0.4
_COLUMNS = ["issuer", "reason", "start", "end", "days"]
Record = tuple[str, str, pd.Timestamp, pd.Timestamp, int]
Market: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame | Panel | None
_MESSAGES = {
    "non-positive": "zero or negative quotes, as after a default, count as missing",
    "stale": "quotes unchanged for more than {max_stale} count as missing (`max_stale`)",
    "spike": "one-day spikes, by a factor of {spike:g} or more, were removed (`spike`)",
    "filled": "gaps of up to {max_gap} were filled with the last quote (`max_gap`)",
    "gap": "longer gaps stay missing",
}
_CAUSES = {
    "late start": "starts late",
    "early end": "ends early",
    "stale": "frozen",
    "non-positive": "not positive",
    "gap": "gaps",
    "spike": "spikes",
}
# A name that moves on fewer days than this cannot show its share of drawups.
_THIN = 0.25


class CommonDaysWarning(DataWarning):
    """The issuers share only some of their days."""


@fields_as_keywords(cleaning_settings=CleaningSettings)
def clean_spreads(
    spreads: Spreads,
    *,
    cleaning_settings: CleaningSettings = CleaningSettings(),
    **keywords: Any,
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

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel.
    cleaning_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Returns
    -------
    Panel
        The usable quotes, with the `policy` and what it `left_out`.

    Notes
    -----
    Up to 5 weekdays on which nobody is quoted are holidays, and are not counted. Step 6 drops the
    issuers that cost most days first, takes back any that still fit, and leaves at least two. It is
    greedy, so a slightly larger set may exist.

    These get a warning and stay as they are: an issuer on a scale unlike its peers', since drawups
    do not depend on scale; one whose quote changes on under a quarter of its days; one that seems
    dated a day out; and dates that are not daily, where windows and lags count rows. If all dates
    run from Sunday to Thursday, or from Tuesday to Saturday, that is the working week.

    Examples
    --------
    >>> from bncredit.spreads import clean_spreads, read_spreads
    >>> quotes = read_spreads("data/spreads.csv").quotes.copy()
    >>> quotes.loc["2015-01-07", "Ruritania"] *= 10
    >>> clean_spreads(quotes).left_out[["issuer", "reason", "days"]].to_numpy().tolist()
    [['Ruritania', 'spike', 1]]
    """
    policy: dict[str, Any] = {
        "max_gap": check_count("max_gap", cleaning_settings.max_gap, 0),
        "max_stale": check_count("max_stale", cleaning_settings.max_stale, 1),
        "spike": check_number("spike", cleaning_settings.spike, 1, strict=True)
        if cleaning_settings.spike != 0
        else 0.0,
        "min_coverage": check_number("min_coverage", cleaning_settings.min_coverage, 0, 1),
    }
    panel, index = split_market(read_spreads(spreads), cleaning_settings.market)
    if panel.policy is None:
        if index is None:
            warn_of_indices(panel)
        panel = _clean(panel, as_list(cleaning_settings.keep), policy)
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
    _quality.warn_of_misdated(panel.quotes)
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
        raise InputError("every quote is dated on a weekend; check the dates and `date_order`")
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


def choose_issuers(usable: np.ndarray, kept: np.ndarray, coverage: float) -> np.ndarray:
    """Which issuers to keep so that their common days are `coverage` of a typical issuer's.

    `usable` is day x issuer. Issuers marked `kept` always stay, and only their days count. The
    search is greedy: it drops whoever stands most in the way, then takes back any that fit.
    """
    usable = usable[usable[:, kept].all(axis=1)]
    counts = usable.sum(axis=0)
    chosen = kept | (counts > 0)
    if chosen.sum() <= 2:
        return chosen
    # Names that are hardly ever quoted must not set the standard, however many they are.
    target = coverage * np.median(counts[counts >= 0.1 * counts.max()])
    absent = ~usable
    weights = absent.astype(np.float32)
    missing = absent[:, chosen].sum(axis=1)
    while (missing == 0).sum() < target and chosen.sum() > 2:
        # Days that few issuers lack are the cheapest to win back.
        blame = np.einsum("d,di->i", (1 / np.maximum(missing, 1)).astype(np.float32), weights)
        candidates = np.flatnonzero(chosen & ~kept)
        order = np.argsort(-blame[candidates], kind="stable")
        worst = candidates[order[: max(1, len(candidates) // 100)]]
        chosen[worst] = False
        missing -= absent[:, worst].sum(axis=1)

    common = missing == 0
    for issuer in np.argsort(-usable[common].sum(axis=0), kind="stable"):
        if not chosen[issuer] and (common & usable[:, issuer]).sum() >= max(target, 1):
            chosen[issuer] = True
            common &= usable[:, issuer]
    return chosen


def split_market(panel: Panel, market: Market) -> tuple[Panel, Panel | None]:
    """The panel without the index, and the index as a panel of one name."""
    if market is None:
        return panel, None
    index = _find(panel._whole or panel, market)
    name = index.issuers[0]
    found = panel.match([name, index.labels.get(name, name)]).values()
    # A Series may carry the name of the issuer that it was computed from.
    twins = [
        twin for twin in found if not isinstance(market, pd.Series) or _same(panel, twin, index)
    ]
    if not twins:
        return panel, index
    if len(panel.issuers) == 1:
        raise InputError(f"the market index {name} is the only name in the spreads; add issuers")
    return panel._with(panel.quotes.drop(columns=twins[0]).dropna(how="all")), index


def _find(panel: Panel, market: Market) -> Panel:
    if isinstance(market, str | os.PathLike) and not os.path.isfile(market):
        name = os.fspath(market)
        if panel.match([name]):
            return panel.select(name)
        if Path(name).suffix[1:].isalpha() or os.sep in name:
            raise InputError(f"the market file {name} does not exist")
        # "itraxx" is enough, where only one name holds it.
        partial = [issuer for issuer in panel.issuers if name.casefold() in issuer.casefold()]
        if len(partial) == 1 and MARKET_INDEX.search(name):
            return panel.select(partial)
        error = unknown_name(name, panel.issuers, "market")
        raise InputError(f"market must be a file or a name in the spreads: {error}")
    assert market is not None
    index = market if isinstance(market, Panel) else read_index(market)
    if len(index.issuers) > 1:
        raise InputError(
            f"market must hold one series; got {list_names(index.issuers, 5)}. Give that file "
            "among the spreads, and the name of the index as `market`"
        )
    return index


def _same(panel: Panel, name: str, index: Panel) -> bool:
    both = pd.concat([panel.quotes[name], index.quotes.iloc[:, 0]], axis=1, join="inner").dropna()
    return bool((both.iloc[:, 0] == both.iloc[:, 1]).mean() > 0.9)


def warn_of_indices(panel: Panel) -> None:
    """An index that lies among the issuers is rarely meant as one."""
    if names := [name for name in panel.issuers if MARKET_INDEX.search(name)]:
        warn(
            DataWarning(
                f"{list_names(names)} looks like a market index but is treated as an issuer; "
                f'`market="{names[0]}"` makes it the market filter'
            )
        )


def warn_of_repairs(found: pd.DataFrame, policy: dict[str, Any]) -> None:
    """One warning for each rule that touched a quote."""
    for reason, message in _MESSAGES.items():
        groups = found[found.reason == reason].groupby("issuer", sort=False)
        totals = groups.agg(days=("days", "sum"), start=("start", "min"), end=("end", "max"))
        totals = totals.sort_values("days", ascending=False, kind="stable")
        names = [
            f"{name} ({_days(days)}{'' if reason == 'filled' else ', ' + _span(start, end)})"
            for name, days, start, end in totals.itertuples()
        ]
        if names:
            spans = {name: _days(policy[name]) for name in ("max_gap", "max_stale")}
            warn(DataWarning(f"{message.format(**policy | spans)}: {list_names(names, 12)}"))


def warn_of_issuers(found: pd.DataFrame, quotes: pd.DataFrame, chosen: np.ndarray) -> None:
    """Name the issuers that were left out, and why."""
    if chosen.all():
        return
    causes = _causes(found)
    names = [
        f"{name} ({causes.get(name, 'gaps')}, {count:,} usable)"
        for name, count in quotes.count()[~chosen].items()
    ]
    warn(
        DataWarning(
            f"left out {len(names):,} of {counted(len(chosen), 'issuer')}, because too few of the "
            f"{counted(len(quotes), 'day')} would remain with them: {list_names(names, 60)}. To "
            "include them use `keep`, `start` and `end`, or a lower `min_coverage`. The "
            "regime network of `run` and `learn` keeps all that have a usable quote"
        )
    )


def warn_of_sample(found: pd.DataFrame | None, quotes: pd.DataFrame) -> None:
    """Say how many days all issuers share, who lacks the others, and who hardly moves."""
    dates = quotes.index[quotes.notna().all(axis=1)]
    if len(dates) < len(quotes):
        causes = {} if found is None else _causes(found)
        lacking = (len(quotes) - quotes.count()).sort_values(ascending=False, kind="stable")
        names = [f"{n} ({causes.get(n, 'gaps')}, {_days(d)})" for n, d in lacking.items() if d]
        period = f", {_span(dates[0], dates[-1])}" if len(dates) else ""
        warn(
            CommonDaysWarning(
                f"all {counted(quotes.shape[1], 'issuer')} have a usable quote on {len(dates):,} "
                f"of {counted(len(quotes), 'day')}{period}; the published network learns from "
                f"those alone. Missing on the others: {list_names(names, 12)}"
            )
        )
    steps = quotes.diff()
    moves = (steps.abs() > 0).sum() / steps.count()
    if thin := [f"{name} ({share:.0%})" for name, share in moves[moves < _THIN].items()]:
        warn(
            DataWarning(
                "these issuers' quotes change on few days, so they look calmer than they may be: "
                + list_names(thin, 12)
            )
        )


def no_common_days(quotes: pd.DataFrame) -> InputError:
    """The error for issuers that are never quoted together."""
    spans = [
        f"{name} ({_span(held[0], held[-1]) if len(held := series.dropna().index) else 'none'})"
        for name, series in quotes.items()
    ]
    return InputError(
        f"there is no day on which these all have a usable quote: {list_names(spans, 8)}. "
        "Choose others with `issuers` or raise `min_coverage`; bncredit inspect shows what is wrong"
    )


def _causes(found: pd.DataFrame) -> dict[str, str]:
    """For each issuer, the reasons that account for a fifth or more of its lost days."""
    lost = found[found.reason.isin(_CAUSES)].groupby(["issuer", "reason"]).days.sum()
    main = lost[lost >= 0.2 * lost.groupby("issuer").transform("sum")]
    words: dict[str, list[str]] = {}
    for name, reason in main.sort_values(ascending=False, kind="stable").index:
        words.setdefault(name, []).append(_CAUSES[reason])
    return {name: " and ".join(reasons) for name, reasons in words.items()}


def _span(start: pd.Timestamp, end: pd.Timestamp) -> str:
    return f"{start:%Y-%m-%d}" + ("" if start == end else f" to {end:%Y-%m-%d}")


def _days(count: int) -> str:
    return counted(count, "day")
