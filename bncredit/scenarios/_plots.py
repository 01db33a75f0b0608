"""Plots of stress scenarios, the all-pairs matrix and reverse stress."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bncredit._core.checks import counted
from bncredit._core.plotting import (
    COLOURS,
    GREY,
    draw_heatmap,
    money_axis,
    new_figure,
    plain,
    series_style,
    short,
)

_JUMP = "Probability of a spread jump"
MOST_ROWS = 60
_MOST_LINES = 10


def plot_probabilities(table: pd.DataFrame, name: str) -> Figure:
    others = table[table["state"] == ""]
    shown = others.head(MOST_ROWS)
    figure, ax, rows = row_figure(shown["issuer"], len(others), name)
    ax.hlines(rows, shown["baseline"], shown["probability"], color=GREY, linewidth=0.7)
    ax.plot(shown["baseline"], rows, "o", color=GREY, mfc="white", label="Baseline")
    errors = 1.96 * shown["std_error"] if "std_error" in shown else None
    ax.errorbar(
        shown["probability"], rows, xerr=errors, fmt="o", color=COLOURS[1], label="Scenario"
    )
    if "observed" in shown:
        label = "If seen, not forced"
        ax.plot(shown["observed"], rows, "x", color=COLOURS[0], ms=9, zorder=3, label=label)
    ax.set(xlabel=_JUMP, xlim=(0, 1))
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_joint(joint: pd.DataFrame, name: str) -> Figure:
    figure, ax = new_figure(7, 4)
    counts = joint["at_least"]
    ax.plot(counts, joint["probability"], "o-", color=COLOURS[1], ms=4, label="Scenario")
    ax.plot(counts, joint["baseline"], "o--", color=GREY, mfc="white", ms=4, label="Baseline")
    ax.set(ylabel="Probability", ylim=(0, 1.03), title=_title(name))
    ax.set_xlabel(
        f"At least this many of the {counted(len(joint) - 1, 'issuer')} have a spread jump"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_losses(tails: pd.DataFrame) -> Figure:
    curves = dict(list(tails.groupby("scenario", sort=False)))
    usual = curves.pop(next(iter(curves)))  # the baseline comes first
    figure, ax = new_figure(8, 4.6 + 0.1 * min(len(curves), _MOST_LINES))
    ax.fill_between(usual["loss"], usual["probability"], color=GREY, alpha=0.25, label="Baseline")
    for position, (name, curve) in enumerate(curves.items()):
        style = {**series_style(position), "label": short(name, 80 if len(curves) == 1 else 40)}
        if position >= _MOST_LINES:
            label = f"{len(curves) - position} more" if position == _MOST_LINES else None
            style = {"color": GREY, "linewidth": 0.5, "zorder": 1, "label": label}
        ax.plot(curve["loss"], curve["probability"], **style)
    ax.set(ylabel="Probability of a larger loss", ylim=(0, 1.02), title="Loss under stress")
    ax.set_xlabel("Loss if every spread jump were a default")
    money_axis(ax.xaxis)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_scenarios(probabilities: pd.DataFrame) -> Figure:
    order = probabilities.mean(axis=1).sort_values(ascending=False, kind="stable").index
    table = probabilities.loc[order].T
    width, height = 4 + 0.22 * len(order), 2.6 + 0.3 * len(table)
    figure, ax = new_figure(np.clip(width, 7, 16), min(height, 14))
    draw_heatmap(ax, table, "Probability", 0, 1)
    ax.set(xlabel="Issuer", ylabel="Scenario", title=_JUMP)
    return figure


def plot_matrix(probabilities: pd.DataFrame, order: list[str]) -> Figure:
    table = probabilities.loc[order, [*order, *probabilities.columns.difference(order)]]
    side = float(np.clip(3.5 + 0.16 * table.shape[1], 5, 14))
    figure, ax = new_figure(side + 1.2, side)
    draw_heatmap(ax, table.mask(np.eye(*table.shape) == 1), _JUMP)
    ax.set(xlabel="Issuer that follows", ylabel="Issuer that defaults, largest impact first")
    ax.set_title("Every issuer given every other")
    return figure


def plot_ranking(ranking: pd.DataFrame) -> Figure:
    shown = ranking.head(MOST_ROWS)
    figure, ax, rows = row_figure(shown["issuer"], len(ranking), "Systemic importance")
    ax.barh(rows, shown["impact"], 0.7, color=COLOURS[5], label="Impact on the others")
    ax.plot(shown["vulnerability"], rows, "D", color="black", ms=4, label="Vulnerability to them")
    ax.set_xlabel("Mean rise in the probability of a spread jump, above baseline")
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_reverse(table: pd.DataFrame, search: pd.DataFrame, baseline: float) -> Figure:
    shown = table[table["rank"] <= max(MOST_ROWS // len(search), 1)]
    heights = shown.groupby("size").size() + 1
    figure, axes = new_figure(
        9.5,
        1.3 + 0.25 * heights.sum() + 0.3 * len(heights),
        len(heights),
        sharex=True,
        squeeze=False,
        height_ratios=heights.tolist(),
    )
    for ax, found in zip(axes[:, 0], search.itertuples(), strict=True):
        sets = shown[shown["size"] == found.size]
        rows = np.arange(len(sets))
        ax.barh(rows, sets["expected_loss"], 0.75, color=COLOURS[5], label="Expected loss")
        ax.barh(rows, sets["direct_loss"], 0.35, color="black", label="Of which on the sources")
        ax.axvline(baseline, color=COLOURS[1], linestyle="--", label="Baseline")
        ax.set_yticks(rows, [short(names, 64) for names in sets["sources"]])
        ax.set_ylim(len(rows) - 0.4, -0.6)
        tried = "all" if found.exhaustive else f"only {found.searched:,} of"
        ax.set_title(f"Worst sets of {found.size} ({tried} {found.possible:,} tried)", size=10)
    ax.set_xlabel("Loss if every spread jump were a default")
    money_axis(ax.xaxis)
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=3)
    return figure


def row_figure(names: Sequence[str], total: int, title: str) -> tuple[Figure, Axes, np.ndarray]:
    """A figure with one labelled row for each name, the first on top."""
    figure, ax = new_figure(7.5, 1.8 + 0.2 * len(names))
    rows = np.arange(len(names))
    ax.set_yticks(rows, [short(name) for name in names])
    ax.set_ylim(len(names) - 0.3, -0.7)
    ax.set_title(_title(title + (f" (first {len(names)} of {total})" * (total > len(names)))))
    ax.grid(axis="x", linewidth=0.4)
    return figure, ax, rows


def _title(text: str) -> str:
    return plain(textwrap.fill(text, 60))
