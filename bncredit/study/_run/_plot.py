"""Estimators side by side, issuer by issuer."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bncredit._display import format_level
from bncredit._plotting import COLOURS, GREY, MARKERS, new_figure, plain

_MOST_ROWS = 60
_LONGEST = 28


def plot_gammas(table: pd.DataFrame, confidence: float, models: list[str]) -> Figure:
    """A row for each pair of source and issuer in `table`, and a marker for each estimator.

    An estimator has the colour of its place among `models`, as in the plot of loss tails.
    """
    estimators = list(table["estimator"].unique())
    lead = table[table["estimator"] == estimators[0]]
    shown = lead.nlargest(_MOST_ROWS, "gamma")
    order = {source: position for position, source in enumerate(lead["source"].unique())}
    shown = shown.sort_values("source", key=lambda names: names.map(order), kind="stable")
    pairs = pd.MultiIndex.from_frame(shown[["source", "issuer"]])
    figure, ax = new_figure(8.5, 1.7 + len(pairs) * (0.1 + 0.085 * len(estimators)))

    keys, y = [], np.arange(len(pairs))
    for position, name in enumerate(estimators):
        rows = table[table["estimator"] == name].set_index(["source", "issuer"]).reindex(pairs)
        at = y + 0.7 * ((position + 0.5) / len(estimators) - 0.5)
        colour, marker = (
            COLOURS[models.index(name) % len(COLOURS)],
            MARKERS[position % len(MARKERS)],
        )
        ax.hlines(at, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        ax.plot(rows["baseline"], at, "x", color=colour, markersize=4.5)
        keys += ax.plot(rows["gamma"], at, marker, color=colour, markersize=5, label=plain(name))
    if table["lower"].notna().any():
        keys.append(Line2D([], [], color=GREY, label=f"{format_level(confidence)} interval"))
        keys.append(Line2D([], [], color=GREY, marker="x", ls="", label="no-link baseline"))
    for row in y[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)

    several = len(order) > 1
    labels = [_short(issuer) + f" given {_short(source)}" * several for source, issuer in pairs]
    ax.set_yticks(y, [plain(label) for label in labels])
    part = f" (largest {len(pairs)} of {len(lead):,})" if len(pairs) < len(lead) else ""
    source = "its sovereign" if several else _short(pairs[0][0])
    ax.set(xlim=(0, 1.02), ylim=(len(pairs) - 0.5, -0.5))
    ax.set_xlabel(plain(f"Gamma: the probability of following {source}{part}"))
    ax.tick_params(axis="x", labeltop=len(pairs) > 25)
    ax.grid(axis="x", color="0.85")
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def plot_split(table: pd.DataFrame) -> Figure:
    """A bar for each pair: its gamma's three parts, one after another."""
    shown = table.nlargest(_MOST_ROWS, "gamma").sort_values("source", kind="stable")
    figure, ax = new_figure(8.5, 1.4 + 0.22 * len(shown))
    y, left = np.arange(len(shown)), np.zeros(len(shown))
    parts = {"baseline": "0.75", "market": COLOURS[0], "direct": COLOURS[1]}
    names = ("Baseline: any day", "The common market", "Direct links")
    for (part, colour), name in zip(parts.items(), names, strict=True):
        ax.barh(y, shown[part], 0.7, left, color=colour, label=name)
        left = left + shown[part].to_numpy()
    pairs = zip(shown["source"], shown["issuer"], strict=True)
    ax.set_yticks(
        y, [plain(f"{_short(issuer)} given {_short(source)}") for source, issuer in pairs]
    )
    part_shown = f" (largest {len(shown)} of {len(table):,})" if len(shown) < len(table) else ""
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel=f"Gamma{part_shown}")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…"
