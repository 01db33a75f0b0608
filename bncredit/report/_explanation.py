"""The page that explains a change between two runs."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from markupsafe import Markup

from bncredit._core.display import COLOURS, GREY, format_value
from bncredit.report._charts import _bar, _key, _money_axis, _rows, _span, amount
from bncredit.report._page import _template
from bncredit.report._tables import Table
from bncredit.study import Explanation

_MOST_CHANGES, _MOST_NAMES = 12, 60


def explanation_page(result: Explanation) -> str:
    """An explanation as one HTML page, which needs no other file and runs no script.

    Parameters
    ----------
    result
        From `bncredit.explain`, whose `save` writes this page as explain.html.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).save("old")
    >>> "did not move" in explanation_page(bncredit.explain("old", "old", scenarios=4000))
    True
    """
    causes, changes = result.causes.set_index("cause"), result.changes
    parts = result.issuers.set_index("issuer")
    moved = causes.drop("total").sort_values("value", key=np.abs, ascending=False, kind="stable")
    return _template("explanation.html", {}).render(
        result=result,
        title=result._title,
        folders=[Path(folder).resolve().name for folder in result.folders],
        runs=result.runs.set_index("run").to_dict("index"),
        total=causes.loc["total"],
        moved=moved[moved.index.isin(changes["cause"]) | (moved["value"] != 0)],
        waterfall=_waterfall(result._waterfall()),
        behind={c: _changes(rows, parts[c]) for c, rows in changes.groupby("cause")},
        counts={c: rows.value_counts() for c, rows in changes.groupby("cause")["change"]},
        names={k: changes["issuer"][changes["change"] == k].tolist() for k in ("entered", "left")},
        most_names=_MOST_NAMES,
    )


def _waterfall(bars: pd.DataFrame) -> Markup:
    ends, margins = bars["start"] + bars["value"], 1.96 * bars["std_error"]
    low, high = (ends - margins).min(), (ends + margins).max()
    low, width, ticks = _money_axis(
        low - (high - low) / 2 if low > high - low else min(low, 0), high
    )
    rows = []
    for name, (value, error, start) in bars[["value", "std_error", "start"]].iterrows():
        places = np.array([start, ends[name], *(ends[name] + margins[name] * np.array([-1, 1]))])
        first, last, *span = np.clip((places - low) / width, 0, 1)
        whole = name in ("old", "new")
        colour = GREY if whole else COLOURS[int(value > 0)]
        text = f"{format_value(value)} ± {format_value(error)}"
        label = f"{name}: {'+' * bool(value > 0 and not whole)}{amount(value, error)}"
        rows.append((label, [_bar(first, last, 4, 20, colour, text), _span(span[0], span[1], 14)]))
    keys = [_key(k, _bar(0, 1, 1, 10, COLOURS[n], k)) for n, k in enumerate(("lowers", "raises"))]
    keys.append(
        _key("95% interval" + ". The axis does not start at 0" * bool(low > 0), _span(0, 1, 6))
    )
    return _rows(rows, 28, ticks, keys)


def _changes(changes: pd.DataFrame, parts: pd.Series) -> Table:
    """The first few of one cause. An issuer's part stands once, beside its first change."""
    shown, rows, seen = changes.head(_MOST_CHANGES), [], set()
    for _, change, issuer, source, *values in shown.itertuples(index=False):
        name = " → ".join(end for end in (source, issuer) if pd.notna(end))
        part = amount(parts[issuer]) if pd.notna(issuer) and issuer not in seen else ""
        rows.append((name, change, *(_value(change, value) for value in values), part))
        seen.add(issuer)
    headings = ["Issuer or link", "Change", "Old", "New", "The issuer’s part"]
    numeric = [False, False, True, True, True]
    return Table(headings, numeric, [False] * 5, rows, len(changes) - len(shown))


def _value(change: str, value: float) -> str:
    if np.isnan(value):
        return "" if change == "seller or guarantor" else "none"
    if change in ("pd", "lgd", "lgd_std", "shock_pd"):
        return f"{100 * value:.4g}%"
    return "yes" if change == "given default" else format_value(value)
