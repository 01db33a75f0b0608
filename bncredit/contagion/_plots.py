"""Figures of estimators and of their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bncredit._core.checks import resolve_names
from bncredit._core.display import format_level
from bncredit._core.graph_drawing import draw_graph
from bncredit._core.plotting import COLOURS, GREY, new_figure, plain

_MOST_ROWS = 80


def plot_spanning_tree(
    issuers: Sequence[str], tree: pd.DataFrame, gamma: pd.Series | None, sources: list[str]
) -> Figure:
    def style(weight: float) -> dict[str, Any]:
        return {"linewidth": 0.5 + 3 * weight**2, "color": GREY}

    arcs = {(start, end): style(weight) for start, end, weight in tree.itertuples(index=False)}
    extremes = (tree["weight"].min(), tree["weight"].max()) if arcs else ()
    return draw_graph(
        list(issuers),
        arcs,
        values=None if gamma is None else gamma.to_dict(),
        value_label="CountryRank",
        sources=sources,
        legend={f"weight {weight:.2f}": style(weight) for weight in extremes},
        title="Strongest spanning tree of the drawup network",
    )


def plot_placebo(
    table: pd.DataFrame, refits: pd.DataFrame, estimator: str, source: str | None
) -> Figure:
    figure, ax, rows = _issuer_rows(table, source, estimator)
    null = refits[list(zip(rows["source"], rows["issuer"], strict=True))]
    y, (low, high) = rows.index, np.nanquantile(null, [0.05, 0.95], axis=0)
    ax.hlines(y, low, high, color="0.8", linewidth=6, label="no links, 5% to 95%")
    ax.plot(rows["baseline"], y, "|", color=GREY, markersize=9, label="baseline")
    clear = rows["p_value"] <= 0.05
    for chosen, face, label in ((clear, COLOURS[0], "p ≤ 0.05"), (~clear, "white", "p > 0.05")):
        if chosen.any():
            x = rows["gamma"][chosen]
            ax.plot(x, x.index, "o", color=COLOURS[0], mfc=face, label=f"gamma, {label}")
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def plot_intervals(
    table: pd.DataFrame, confidence: float, estimator: str, source: str | None
) -> Figure:
    figure, ax, rows = _issuer_rows(table, source, estimator)
    label = f"{format_level(confidence)} interval"
    ax.hlines(rows.index, rows["lower"], rows["upper"], color=COLOURS[0], label=label)
    ax.plot(rows["gamma"], rows.index, "o", color=COLOURS[0], label="gamma")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _issuer_rows(
    table: pd.DataFrame, source: str | None, estimator: str
) -> tuple[Figure, Any, pd.DataFrame]:
    """Axes with a row for each of one source's followers, the largest gamma on top."""
    known = table["source"].unique()
    source = known[0] if source is None else resolve_names(source, known, "source")[0]
    every = table[table["source"] == source].sort_values("gamma", kind="stable")
    rows = every.tail(_MOST_ROWS).reset_index(drop=True)
    figure, ax = new_figure(7.5, 1.6 + 0.21 * len(rows))
    ax.set_yticks(rows.index, [plain(name) for name in rows["issuer"]])
    part = f" (largest {len(rows)} of {len(every)})" if len(rows) < len(every) else ""
    ax.set(xlim=(0, 1.02), ylim=(-0.8, len(rows) - 0.2), xlabel=f"Probability of following{part}")
    ax.set_title(plain(f"{estimator}, given {source}"), wrap=True)
    ax.grid(axis="x", color="0.9")
    return figure, ax, rows
