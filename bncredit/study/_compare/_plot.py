"""Figures of a comparison of estimators."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtri

from bncredit._checks import counted
from bncredit._display import format_level, format_value
from bncredit._plotting import (
    COLOURS,
    DIVERGING,
    GREY,
    MARKERS,
    draw_heatmap,
    new_figure,
    plain,
    series_style,
)
from bncredit.study._compare._result import Comparison

_FEW = 30


def plot_differences(result: Comparison, reference: str, measure: str) -> Figure:
    table = result.differences
    table = table[(table["reference"] == reference) & (table["measure"] == measure)]
    panels = dict(list(table.groupby("sources")))
    order = table.groupby("estimator")["difference"].mean().sort_values(ascending=False).index
    figure, axes = new_figure(
        2 + 3.3 * len(panels), 1.7 + 0.3 * len(order), 1, len(panels), sharey=True, squeeze=False
    )
    for ax, (size, rows) in zip(axes[0], panels.items(), strict=True):
        rows, y = rows.set_index("estimator").loc[order], np.arange(len(order))
        ax.axvline(0, color=GREY, linewidth=1)
        ax.hlines(y, rows["lower"], rows["upper"], color=COLOURS[0])
        ax.plot(rows["difference"], y, "o", color=COLOURS[0])
        ax.set_yticks(y, [plain(name) for name in order])
        ax.set_title(_sources(size), fontsize=10)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(color="0.92")
    name = "Brier score" if measure == "brier" else "Log loss"
    confidence = format_level(result.settings["confidence"])
    label = f"{name} less that of {reference}, with {confidence} intervals (left is better)"
    figure.supxlabel(plain(label), fontsize=10, wrap=True)
    return figure


def plot_reliability(table: pd.DataFrame) -> Figure:
    names, sizes = table["estimator"].unique(), list(table["sources"].unique())
    rows = -(-len(names) // 5)
    columns = -(-len(names) // rows)
    figure, axes = new_figure(
        max(0.6 + 2.1 * columns, 6), 1 + 2.2 * rows, rows, columns, sharey=True, squeeze=False
    )
    styles = [
        {"marker": MARKERS[k % len(MARKERS)], "markersize": 4, **series_style(k)}
        for k in range(len(sizes))
    ]
    for ax, name in zip(axes.flat, names, strict=False):
        ax.plot([0, 1], [0, 1], color="0.75", linewidth=1)
        for size, bins in table[table["estimator"] == name].groupby("sources"):
            style, few = styles[sizes.index(size)], bins["predictions"] < _FEW
            points = bins[["probability", "frequency"]]
            style = style | {"clip_on": False, "in_layout": False}
            ax.plot(*points[~few].to_numpy().T, **style)
            ax.plot(*points[few].to_numpy().T, **style | {"linestyle": ""}, mfc="w")
        ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.set_title(plain(name), fontsize=10)
    for ax in axes.flat[len(names) :]:
        ax.set_visible(False)
    handles = [Line2D([], [], label=_sources(n), **s) for n, s in zip(sizes, styles, strict=True)]
    handles.append(Line2D([], [], c=GREY, marker="o", mfc="w", ls="", label=f"under {_FEW} cases"))
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.supxlabel("Forecast probability", fontsize=10)
    figure.supylabel("Observed frequency", fontsize=10)
    return figure


def plot_agreement(table: pd.DataFrame) -> Figure:
    figure, ax = new_figure(3.2 + 0.48 * len(table), 2 + 0.42 * len(table))
    draw_heatmap(ax, table, "Rank correlation of gammas", -1, 1, DIVERGING)
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        text, colour = "-" if np.isnan(value) else f"{value:.2f}", "w" if abs(value) > 0.6 else "k"
        ax.text(column, row, text, color=colour, ha="center", va="center", fontsize=8)
    return figure


def plot_risk_range(table: pd.DataFrame, confidence: float) -> Figure:
    figure, ax = new_figure(7.5, 1.7 + 0.32 * len(table))
    y, value = np.arange(len(table)), table["value"]
    percent = 100 / value.abs().where(value != 0)
    noise = ndtri((1 + confidence) / 2) * table["std_error"] * percent
    ax.hlines(y, -noise, noise, color="0.85", linewidth=9, label="Monte Carlo error")
    low, high = ((table[end] - value) * percent for end in ("lower", "upper"))
    ax.hlines(y, low, high, color=COLOURS[0], linewidth=2.5, label="gammas estimated again")
    ax.axvline(0, color=GREY, linewidth=1)
    labels = [
        f"{'VaR' if measure == 'var' else 'ES'} {format_level(level)}: {format_value(amount)}"
        for measure, level, amount in table[["measure", "level", "value"]].itertuples(index=False)
    ]
    ax.set_yticks(y, labels)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="Per cent above or below the value")
    ax.set_title(plain(f"{table['model'].iloc[0]}: {format_level(confidence)} ranges"))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _sources(size: Any) -> str:
    return counted(size, "source")
