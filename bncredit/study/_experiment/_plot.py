"""Plots of how arcs and gammas move over an experiment's cells."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bncredit._checks import counted
from bncredit._plotting import (
    COLOURS,
    GREY,
    MARKERS,
    SEQUENTIAL,
    draw_heatmap,
    new_figure,
    plain,
    series_style,
)
from bncredit.study._stress._plot import MOST_ROWS, row_figure, short

_MOST_NAMED = 100
_BASELINE = "Network's baseline"


def plot_cells(cells: pd.DataFrame, given: str) -> Figure:
    """A row for each setting."""
    height = 1.6 + 0.28 * min(len(cells), 400)
    figure, (arcs, moved, gamma) = new_figure(10.5, height, 1, 3, sharey=True)
    rows = np.arange(len(cells))
    arcs.bar_label(arcs.barh(rows, cells["arcs"], 0.6, color=COLOURS[5]), padding=3, size=8)
    distance = cells["shd"].to_numpy(float, na_value=0)
    texts = ["reference", *(f"{value:.0f}" for value in distance[1:])]
    moved.bar_label(moved.barh(rows, distance, 0.6, color=GREY), texts, padding=3, size=8)
    gamma.plot(cells["baseline"], rows, "o", color=GREY, mfc="white", label=_BASELINE)
    gamma.plot(cells["gamma"], rows, "s", color=COLOURS[1], label="Network")
    gamma.plot(cells["countryrank"], rows, "^", color=COLOURS[0], label="CountryRank")
    arcs.set_yticks(rows, cells["setting"])
    arcs.set(xlabel="Arcs", ylim=(len(cells) - 0.4, -0.6))
    moved.set_xlabel("Structural Hamming distance")
    gamma.set(xlabel=f"Mean gamma\n{short(given, 40)}", xlim=(0, 1))
    gamma.grid(axis="x", linewidth=0.4)
    for ax, values in ((arcs, cells["arcs"]), (moved, distance)):
        ax.set_xlim(0, 1.15 * max(values.max(), 1))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.legend(frameon=False, loc="outside upper right", ncols=3)
    return figure


def plot_periods(cells: pd.DataFrame, given: str) -> Figure:
    """A line for each setting, over the periods' last days."""
    settings = list(cells.groupby("setting", sort=False))
    figure, axes = new_figure(10, 6 + 0.08 * len(settings), 2, 2, sharex=True)
    first = settings[0][0]
    others = f",\nthe others from {first}" if len(settings) > 1 else ""
    panels = {
        "arcs": "Arcs",
        "shd": f"Hamming distance{': ' + first if others else ''} from the period before{others}",
        "gamma": f"Network's mean gamma, {given}",
        "countryrank": f"Mean CountryRank, {given}",
    }
    for ax, (column, title) in zip(axes.flat, panels.items(), strict=True):
        for number, (setting, rows) in enumerate(settings):
            style = {**series_style(number), "marker": MARKERS[number % len(MARKERS)], "ms": 4}
            values = rows[column].to_numpy(float, na_value=np.nan)
            ax.plot(rows["end"], values, label=setting if column == "arcs" else "", **style)
        ax.set_title(plain(title), size=9, wrap=True)
        ax.grid(linewidth=0.4)
        if column in ("arcs", "shd"):
            ax.set_ylim(0, 1.08 * max(ax.get_ylim()[1], 1))
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        else:
            ax.set(ylim=(0, 1), xlabel="Last day of the period")
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    # The baseline is the network's alone, and moves with the window and the lag.
    for number, (_, rows) in enumerate(settings):
        colour, label = series_style(number)["color"], "" if number else _BASELINE
        ends, usual = rows["end"], rows["baseline"]
        axes[1, 0].fill_between(ends, usual, color=GREY, alpha=0.25 / len(settings), label=label)
        axes[1, 0].plot(ends, usual, color=colour, linewidth=0.6)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_edges(table: pd.DataFrame, labels: list[str]) -> Figure:
    """Pair x cell: strength as colour, and the arc as an arrowhead."""
    arcs = table.pivot(index=["source", "issuer"], columns="cell", values="arc").astype(bool)
    forward, backward = arcs, arcs.swaplevel().loc[arcs.index].set_axis(arcs.index)
    # Each pair once, the way it points most often.
    lead = forward.sum(axis=1) - backward.sum(axis=1)
    tied = (lead == 0) & forward.any(axis=1) & np.array([a < b for a, b in arcs.index])
    pairs = arcs.index[(lead > 0) | tied]
    if not len(pairs):
        figure, ax = new_figure(6, 1.5)
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No cell has an arc", ha="center", va="center")
        return figure
    bootstrapped = table["strength"].notna().any()
    strength = (forward | backward).loc[pairs].astype(float)
    if bootstrapped:
        strength = table.pivot(index=["source", "issuer"], columns="cell", values="strength")
    moves = strength.loc[pairs].std(axis=1, ddof=0).round(12)
    shown = moves.sort_values(ascending=False, kind="stable").index[:MOST_ROWS]

    width = float(np.clip(5 + 0.3 * len(labels), 7, 18))
    figure, ax = new_figure(width, 1.6 + 0.07 * max(map(len, labels)) + 0.19 * len(shown))
    values = strength.loc[shown].to_numpy()
    image = ax.imshow(values, cmap=colormaps[SEQUENTIAL], vmin=0, vmax=1, aspect="auto")
    if bootstrapped:
        figure.colorbar(image, ax=ax, label="Bootstrap strength", shrink=0.6)
    for present, marker, text in (
        (forward, ">", "Arc from the first to the second"),
        (backward, "<", "Arc the other way"),
    ):
        rows, columns = np.nonzero(present.loc[shown].to_numpy())
        fill = "white" if marker == ">" else "black"
        edge = "black" if marker == ">" else "white"
        ax.plot(columns, rows, marker, mfc=fill, mec=edge, mew=0.6, ms=6.5, label=text)
    names = [f"{short(one, 22)} – {short(other, 22)}" for one, other in shown]
    ax.set_yticks(np.arange(len(shown)), names, size=8)
    every = -(-len(labels) // _MOST_NAMED)
    ax.set_xticks(np.arange(len(labels))[::every], labels[::every], rotation=90, size=8)
    some = f"{len(shown)} of " if len(shown) < len(pairs) else ""
    figure.suptitle(f"{some}{counted(len(pairs), 'joined pair')}, those that move most first")
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_gammas(gammas: pd.DataFrame, given: str) -> Figure:
    """Dots for a few cells, and a heat map for more. Of many issuers, those that move most."""
    widest = gammas["range"].nlargest(MOST_ROWS).index
    table = gammas[gammas.index.isin(widest)].drop(columns="range")
    title = f"Gamma, {given}"
    if len(table) < len(gammas):
        title += f": the {len(table)} of {counted(len(gammas), 'issuer')} that move most"
    if table.shape[1] > len(COLOURS):
        width = float(np.clip(4.5 + 0.25 * table.shape[1], 7, 18))
        figure, ax = new_figure(width, 3.2 + 0.21 * len(table))
        draw_heatmap(ax, table, "Gamma")
        figure.suptitle(plain(title), wrap=True)
        return figure
    figure, ax, rows = row_figure(table.index, len(table), title)
    ax.hlines(rows, table.min(axis=1), table.max(axis=1), color=GREY, linewidth=0.7)
    for (label, values), colour, marker in zip(table.items(), COLOURS, MARKERS, strict=False):
        ax.plot(values, rows, marker, color=colour, mfc="none", ms=6, label=label)
    ax.set_xlabel("Probability of following")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure
