"""What the cleaning policy tells the user. `found` has the columns of `Panel.left_out`."""

from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import counted, list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError

_MESSAGES = {
    "non-positive": "zero or negative quotes, as after a default, count as missing",
    "stale": "quotes unchanged for more than {max_stale} count as missing (--max-stale)",
    "spike": "one-day spikes, by a factor of {spike:g} or more, were removed (--spike)",
    "filled": "gaps of up to {max_gap} were filled with the last quote (--max-gap)",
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
COMMON_DAYS = "the published network learns from those alone"
# A name that moves on fewer days than this cannot show its share of drawups.
_THIN = 0.25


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
            "include them use --keep NAME, --start and --end, or a lower --min-coverage. The "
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
            DataWarning(
                f"all {counted(quotes.shape[1], 'issuer')} have a usable quote on {len(dates):,} "
                f"of {counted(len(quotes), 'day')}{period}; {COMMON_DAYS}. "
                f"Missing on the others: {list_names(names, 12)}"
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
        "Choose others with --issuer or raise --min-coverage; bncredit inspect shows what is wrong"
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
