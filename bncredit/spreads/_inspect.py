"""What is wrong with a panel, before anything is done about it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit.spreads import _quality
from bncredit.spreads._panel import Panel
from bncredit.spreads._read import Spreads, read_spreads
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Runs too short for the policy to remove are still worth seeing.
_STALE = 10


@dataclass(frozen=True, repr=False, eq=False)
class Inspection(Saved):
    """The state of a panel as it was read.

    Attributes
    ----------
    issuers
        A row for each issuer.
    findings
        A row for each problem: `issuer`, `finding`, `start`, `end`, `days` and `detail`. The issuer
        is blank for those of the whole panel.

    Examples
    --------
    >>> from bncredit.spreads import inspect_spreads
    >>> report = inspect_spreads("data/spreads.csv")
    >>> report.frequency, report.weekend_rows, len(report.issuers)
    ('daily', 0, 18)
    """

    panel: Panel
    issuers: pd.DataFrame
    findings: pd.DataFrame
    frequency: str
    weekend_rows: int

    _kind = "inspect"

    def summary(self) -> pd.DataFrame:
        """Each issuer's coverage, gaps, stale runs, non-positive quotes, spikes and scale."""
        return self.issuers

    def plot(self) -> "Figure":
        """A timeline for each issuer that shows where it is quoted, stale or not positive."""
        from bncredit.spreads._plots import plot_coverage

        quotes = _quality.trading_days(self.panel.quotes, 0)
        stale = [_quality.stale(series, _STALE) for series in quotes.to_numpy().T]
        return plot_coverage(quotes, np.column_stack(stale))

    def _files(self) -> dict[str, Any]:
        return {
            "spreads.csv": self.panel.quotes,
            "issuers.csv": self.issuers.assign(label=list(self.panel.labels.values())),
            "findings.csv": self.findings,
            "coverage.png": self.plot(),
        }


def inspect_spreads(spreads: Spreads) -> Inspection:
    """Report each issuer's coverage and faults, and the panel's weekend rows and frequency.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel.

    Returns
    -------
    Inspection
        In its `issuers`, `coverage` is the share of the panel's trading days with a quote.
        `gap_days` lie between an issuer's first and last quote. `stale_days` repeat the quote
        before, in runs of more than 10. `spikes` are twice, or half, both neighbouring days' quotes
        and 5 bp or more from them. `odd_scale` is a median outside 5 to 5,000 bp, and 30 times or
        more from its peers'. The finding "dates" names an issuer that has Sundays for Fridays or
        Saturdays for Mondays, or that moves with the others' next or last day instead.

    Examples
    --------
    >>> from bncredit.spreads import inspect_spreads, read_spreads
    >>> quotes = read_spreads("data/spreads.csv").quotes.copy()
    >>> quotes.loc["2015-02", "Ruritania"] = None
    >>> inspect_spreads(quotes).findings[["issuer", "finding", "days"]].to_numpy().tolist()
    [['Ruritania', 'gap', 20]]
    """
    panel = read_spreads(spreads)
    dates = panel.quotes.index
    frequency = _quality.frequency(dates)
    weekend = _quality.weekend(dates)
    findings = []
    if frequency != "daily":
        detail = f"the dates are {frequency}, not daily"
        findings.append(("", "frequency", dates[0], dates[-1], len(dates), detail))
    if len(weekend):
        detail = "rows dated on a weekend"
        findings.append(("", "weekend", weekend[0], weekend[-1], len(weekend), detail))

    quotes = _quality.trading_days(panel.quotes, 0) if len(weekend) < len(dates) else panel.quotes
    doubts = {"scale": _quality.odd_scales(quotes), "dates": _quality.misdated(panel.quotes)}
    table = panel.summary()
    errors = _error_findings(panel)
    rows = []
    for name, series in zip(panel.issuers, quotes.to_numpy().T, strict=True):
        masks = {
            "gap": _quality.gaps(series),
            "stale": _quality.stale(series, _STALE),
            "non-positive": series <= 0,
            "spike": _quality.spikes(series, _quality.SPIKE),
        }
        longest = {}
        for finding, mask in masks.items():
            starts, stops = _quality.runs(mask)
            longest[finding] = int((stops - starts).max(initial=0))
            if longest[finding] > (_quality.MAX_GAP if finding == "gap" else 0):
                worst = int((stops - starts).argmax())
                detail = _detail(finding, series, quotes.index, starts[worst], stops[worst])
                first, last = quotes.index[[starts[0], stops[-1] - 1]]
                findings.append((name, finding, first, last, int(mask.sum()), detail))
        if name in errors:
            findings.append(errors[name])
        for finding, details in doubts.items():
            if name in details:
                start, end, count = table.loc[name, ["start", "end", "quotes"]]
                findings.append((name, finding, start, end, count, details[name]))
        rows.append(
            {
                "coverage": float(np.mean(~np.isnan(series))),
                "gap_days": int(masks["gap"].sum()),
                "longest_gap": longest["gap"],
                "stale_days": int(masks["stale"].sum()),
                "longest_stale": longest["stale"],
                "non_positive": int(masks["non-positive"].sum()),
                "spikes": int(masks["spike"].sum()),
                "odd_scale": name in doubts["scale"],
            }
        )
    return Inspection(
        panel,
        table.join(pd.DataFrame(rows, index=table.index)),
        pd.DataFrame(findings, columns=["issuer", "finding", "start", "end", "days", "detail"]),
        frequency,
        len(weekend),
    )


def _error_findings(panel: Panel) -> dict[str, tuple]:
    """A finding for each issuer with quotes that are missing because their cells hold errors."""
    if (cells := panel._errors) is None:
        return {}
    if panel._whole is not None:
        # A narrowed period leaves out the errors beyond it.
        dates, whole = (
            panel.quotes.index,
            panel._whole.quotes[panel.issuers].dropna(how="all").index,
        )
        cells = cells[(cells["date"] >= dates[0]) | (dates[0] == whole[0])]
        cells = cells[(cells["date"] <= dates[-1]) | (dates[-1] == whole[-1])]
    findings = {}
    for name, own in cells.groupby("issuer"):
        counts = (f"{error} ({count:,})" for error, count in own["error"].value_counts().items())
        detail = f"spreadsheet errors, read as missing: {list_names(counts, 5)}"
        days = own["date"]
        findings[str(name)] = (name, "error cell", days.min(), days.max(), days.nunique(), detail)
    return findings


def _detail(finding: str, series: np.ndarray, dates: pd.Index, start: int, stop: int) -> str:
    since = f"{counted(stop - start, 'day')} from {dates[start]:%Y-%m-%d}"
    if finding == "gap":
        return f"no quote for {since}"
    if finding == "stale":
        return f"frozen at {series[start]:,.6g} bp for {since}"
    if finding == "spike":
        return f"{series[start]:,.6g} bp on {dates[start]:%Y-%m-%d}, and back the next day"
    ended = not (series[stop:] > 0).any()
    return f"zero or negative for {since}" + (", as after a default" if ended else "")
