"""Plots of a run, a comparison, an experiment, a default risk charge and rare shocks."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bncredit._core.checks import counted
from bncredit._core.display import format_level, format_value
from bncredit._core.plotting import (
    COLOURS,
    DIVERGING,
    GREY,
    MARKERS,
    SEQUENTIAL,
    draw_heatmap,
    money_axis,
    new_figure,
    plain,
    series_style,
    short,
)
from bncredit.scenarios.internal import MOST_ROWS, row_figure

_short = partial(short, width=28)
_FEW = 30
_FAR_BEHIND = -30  # per cent
_MOST_NAMED = 100
_BASELINE = "Network's baseline"
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")


def plot_gammas(table: pd.DataFrame, confidence: float, models: list[str]) -> Figure:
    """A row for each pair of source and issuer in `table`, and a marker for each estimator.

    An estimator has the colour of its place among `models`, as in the plot of loss tails.
    """
    estimators = list(table["estimator"].unique())
    lead = table[table["estimator"] == estimators[0]]
    shown = lead.nlargest(MOST_ROWS, "gamma")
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
    ax.set_yticks(y, labels)
    part = f" (largest {len(pairs)} of {len(lead):,})" if len(pairs) < len(lead) else ""
    source = "its sovereign" if several else _short(pairs[0][0])
    ax.set(xlim=(0, 1.02), ylim=(len(pairs) - 0.5, -0.5))
    ax.set_xlabel(f"Gamma: the probability of following {source}{part}")
    ax.tick_params(axis="x", labeltop=len(pairs) > 25)
    ax.grid(axis="x", color="0.85")
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def plot_split(table: pd.DataFrame) -> Figure:
    """A bar for each pair: its gamma's three parts, one after another."""
    shown = table.nlargest(MOST_ROWS, "gamma").sort_values("source", kind="stable")
    figure, ax = new_figure(8.5, 1.4 + 0.22 * len(shown))
    y, left = np.arange(len(shown)), np.zeros(len(shown))
    parts = {"baseline": "0.75", "market": COLOURS[0], "direct": COLOURS[1]}
    names = ("Baseline: any day", "The common market", "Direct links")
    for (part, colour), name in zip(parts.items(), names, strict=True):
        ax.barh(y, shown[part], 0.7, left, color=colour, label=name)
        left = left + shown[part].to_numpy()
    pairs = zip(shown["source"], shown["issuer"], strict=True)
    ax.set_yticks(y, [f"{_short(issuer)} given {_short(source)}" for source, issuer in pairs])
    part_shown = f" (largest {len(shown)} of {len(table):,})" if len(shown) < len(table) else ""
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel=f"Gamma{part_shown}")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_differences(
    table: pd.DataFrame, scores: pd.DataFrame, level: float, reference: str, measure: str
) -> Figure:
    """The last of `scores` is the constant forecast. The confidence set is by Brier score."""
    constant, kept = scores["estimator"].iloc[-1], scores[scores["in_mcs"]]
    table = table[(table["reference"] == reference) & (table["measure"] == measure)]
    panels = dict(list(table.groupby("sources")))
    order = table.groupby("estimator")["difference"].mean().sort_values(ascending=False).index
    figure, axes = new_figure(
        max(2 + 3.3 * len(panels), 7),
        2 + 0.3 * len(order),
        1,
        len(panels),
        sharey=True,
        squeeze=False,
    )
    for ax, (size, rows) in zip(axes[0], panels.items(), strict=True):
        rows, y = rows.set_index("estimator").loc[order], np.arange(len(order))
        ax.axvline(0, color=GREY, linewidth=1)
        ax.hlines(y, rows["lower"], rows["upper"], color=COLOURS[0])
        in_set = order.isin(kept.loc[kept["sources"] == size, "estimator"]) | (measure != "brier")
        for chosen, face in ((in_set, COLOURS[0]), (~in_set, "white")):
            ax.plot(rows["difference"][chosen], y[chosen], "o", color=COLOURS[0], mfc=face)
        if constant in order:
            ax.axvline(rows.at[constant, "difference"], color=COLOURS[1], linewidth=1, ls="--")
        ax.set_yticks(y, [plain(name) for name in order])
        ax.set_title(_sources(size), fontsize=10)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(color="0.92")
    name = "Brier score" if measure == "brier" else "Log loss"
    confidence = format_level(level)
    label = f"{name} less that of {reference}, with {confidence} intervals (left is better)"
    figure.supxlabel(plain(label), fontsize=10, wrap=True)
    keys = [Line2D([], [], color=COLOURS[1], ls="--", label="constant forecast")] * (
        constant in order
    )
    if measure == "brier":
        faces = {f"in the {confidence} model confidence set": COLOURS[0], "outside it": "white"}
        style: dict[str, Any] = {"color": COLOURS[0], "marker": "o", "ls": ""}
        keys += [Line2D([], [], mfc=face, label=text, **style) for text, face in faces.items()]
    if keys:
        figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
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


def plot_rolling(table: pd.DataFrame, title: str = "") -> Figure:
    """A panel for each estimator, on one scale, but for those that would flatten the rest."""
    names, sizes = table["estimator"].unique(), list(table["sources"].unique())
    rows = -(-len(names) // 4)
    columns = -(-len(names) // rows)
    figure, axes = new_figure(
        max(0.6 + 2.8 * columns, 7), 1.6 + 1.8 * rows, rows, columns, squeeze=False
    )
    table = table.assign(gain=100 * table["skill"])
    worst = table.groupby("estimator")["gain"].transform("min")
    near = table[worst > _FAR_BEHIND]
    low, high = min(0, near["gain"].min()), max(1, near["gain"].max())
    dots: dict[str, Any] = {"marker": ".", "markersize": 3}
    styles = [series_style(k) | dots for k in range(len(sizes))]
    for ax, name in zip(axes.flat, names, strict=False):
        ax.axhline(0, color=GREY, linewidth=0.8)
        for size, line in table[table["estimator"] == name].groupby("sources"):
            ax.plot(line["end"], line["gain"], **styles[sizes.index(size)])
        if shared := name in near["estimator"].to_numpy():
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        ax.set_title(plain(name) + " (own scale)" * (not shared and len(near) > 0), fontsize=10)
        ax.grid(color="0.92")
        if table["end"].dtype.kind == "M":
            ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=2, maxticks=6))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    for ax in axes.flat[len(names) :]:
        ax.set_visible(False)
    handles = [Line2D([], [], label=_sources(n), **s) for n, s in zip(sizes, styles, strict=True)]
    figure.legend(
        handles=handles, title=plain(title), loc="outside upper center", ncols=4, frameon=False
    )
    figure.supxlabel("Last day of the window", fontsize=10)
    figure.supylabel("Brier score: % below the base rate's", fontsize=10)
    return figure


def plot_league(scores: pd.DataFrame, order: list[str], confidence: float) -> Figure:
    """Estimator x market, a panel for each number of sources, shaded by `skill`."""
    panels = dict(list(scores.groupby("sources")))
    widths = [rows["market"].nunique() for rows in panels.values()]
    figure, axes = new_figure(
        max(2 + 0.3 * len(panels) + 0.55 * sum(widths), 7),
        2.4 + 0.28 * len(order),
        1,
        len(panels),
        sharey=True,
        squeeze=False,
        width_ratios=widths,
    )
    for ax, (size, rows) in zip(axes[0], panels.items(), strict=True):
        markets = rows["market"].unique()
        gains, best = (
            rows.pivot(index="estimator", columns="market", values=column)
            .reindex(index=order, columns=markets)
            .to_numpy(float)
            for column in ("skill", "in_mcs")
        )
        top = max(np.nanmax(gains), 0.01)
        ax.imshow(-gains, cmap=DIVERGING, vmin=-1.3 * top, vmax=1.3 * top, aspect="auto")
        for (row, column), gain in np.ndenumerate(gains):
            if not np.isnan(gain):
                text = f"{100 * gain:z.1f}" + "*" * int(best[row, column])
                style = {"color": "w" if abs(gain) > 0.75 * top else "k", "size": 8}
                ax.text(column, row, text, ha="center", va="center", **style)
        labels = [_short(name) for name in markets]
        ax.set_xticks(range(len(markets)), labels, rotation=40, ha="right", rotation_mode="anchor")
        ax.set_yticks(range(len(order)), [plain(name) for name in order])
        ax.set_title(_sources(size), fontsize=10)
    level = format_level(confidence)
    label = f"Brier score: % below the base rate's. * In the {level} model confidence set"
    figure.supxlabel(label, fontsize=10)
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
    names = {"mean": "Mean", "var": "VaR", "es": "ES"}
    labels = [
        f"{names[measure]} {format_level(level)}".strip() + f": {format_value(amount)}"
        for measure, level, amount in table[["measure", "level", "value"]].itertuples(index=False)
    ]
    ax.set_yticks(y, labels)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="Per cent above or below the value")
    ax.set_title(plain(f"{table['model'].iloc[0]}: {format_level(confidence)} ranges"))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _sources(size: Any) -> str:
    return counted(size, "source")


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


def plot_periods(
    cells: pd.DataFrame, given: str, no_change: pd.DataFrame | None, breaks: list[Any]
) -> Figure:
    """A line for each setting, over the periods' last days, with the first setting's band."""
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
        if no_change is not None:
            band = no_change.query("measure == @column and issuer == ''").merge(cells, on="cell")
            text = f"No change, 95% band{': ' + first if others else ''}" * (column == "arcs")
            shade = {"color": series_style(0)["color"], "alpha": 0.18, "label": text}
            if len(band) > 1:
                ax.fill_between(band["end"], band["lower"], band["upper"], linewidth=0, **shade)
            else:
                ax.vlines(band["end"], band["lower"], band["upper"], linewidth=12, **shade)
        for number, day in enumerate(breaks):
            text = "Break" * (column == "arcs" and not number)
            ax.axvline(day, color="k", linewidth=0.8, linestyle=":", label=text)
        ax.set_title(plain(title), size=9, wrap=True)
        ax.grid(linewidth=0.4)
        if column in ("arcs", "shd"):
            ax.set_ylim(0, 1.08 * max(ax.get_ylim()[1], 1))
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        else:
            ax.set(ylim=(0, 1), xlabel="Last day of the period")
            if cells["end"].dtype.kind == "M":
                ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    # The baseline is the network's alone, and moves with the window and the lag.
    for number, (_, rows) in enumerate(settings):
        colour, label = series_style(number)["color"], "" if number else _BASELINE
        ends, usual = rows["end"], rows["baseline"]
        axes[1, 0].fill_between(ends, usual, color=GREY, alpha=0.25 / len(settings), label=label)
        axes[1, 0].plot(ends, usual, color=colour, linewidth=0.6)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_edges(table: pd.DataFrame, labels: list[str], note: str) -> Figure:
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
    names = [f"{short(first, 22)} – {short(second, 22)}" for first, second in shown]
    ax.set_yticks(np.arange(len(shown)), names, size=8)
    every = -(-len(labels) // _MOST_NAMED)
    ax.set_xticks(np.arange(len(labels))[::every], labels[::every], rotation=90, size=8)
    some = f"{len(shown)} of " if len(shown) < len(pairs) else ""
    title = f"{some}{counted(len(pairs), 'joined pair')}, those that move most first"
    figure.suptitle(f"{title}\n{note}".strip(), wrap=True, **({"size": 10} if note else {}))
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_cell_gammas(gammas: pd.DataFrame, given: str, outside: pd.DataFrame | None) -> Figure:
    """Dots for a few cells, and a heat map for more. Of many issuers, those that move most.

    `outside` is issuer x cell: whether the gamma lies outside its no-change band.
    """
    widest = gammas["range"].nlargest(MOST_ROWS).index
    table = gammas[gammas.index.isin(widest)].drop(columns="range")
    title = f"Gamma, {given}"
    if len(table) < len(gammas):
        title += f": the {len(table)} of {counted(len(gammas), 'issuer')} that move most"
    marked = np.nonzero(np.zeros(table.shape) if outside is None else outside.loc[table.index])
    cross: dict[str, Any] = {"marker": "x", "ls": "", "ms": 4, "color": "k"}
    cross["label"] = "Outside the 95% no-change band, as one in 20 is by chance"
    if table.shape[1] > len(COLOURS):
        width = float(np.clip(4.5 + 0.25 * table.shape[1], 7, 18))
        figure, ax = new_figure(width, 3.2 + 0.21 * len(table))
        draw_heatmap(ax, table, "Gamma")
        figure.suptitle(plain(title), wrap=True)
        if outside is not None:
            ax.plot(
                marked[1], marked[0], **cross | {"marker": "X", "ms": 6, "mec": "w", "mew": 0.5}
            )
            figure.legend(frameon=False, loc="outside lower center")
        return figure
    figure, ax, rows = row_figure(table.index, len(table), title)
    ax.hlines(rows, table.min(axis=1), table.max(axis=1), color=GREY, linewidth=0.7)
    for (label, values), colour, marker in zip(table.items(), COLOURS, MARKERS, strict=False):
        ax.plot(values, rows, marker, color=colour, mfc="none", ms=6, label=label)
    if outside is not None:
        cross["label"] = "Outside the 95% no-change band"
        ax.plot(table.to_numpy()[marked], np.asarray(rows)[marked[0]], **cross)
    ax.set_xlabel("Probability of following")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_quantiles(risk: pd.DataFrame, books: list[str], kinds: list[str]) -> Figure:
    columns = min(len(books), 2)
    rows = -(-len(books) // columns)
    figure, axes = new_figure(2 + 4.8 * columns, 3.8 * rows, rows, columns, squeeze=False)
    quantiles = risk[risk["measure"] == "var"]
    width = 0.8 / len(kinds)
    for ax, (book, table) in zip(axes.flat, quantiles.groupby("book", sort=False), strict=False):
        for position, (model, part) in enumerate(table.groupby("model", sort=False)):
            ax.bar(
                np.arange(len(part)) - 0.4 + (position + 0.5) * width,
                part["value"],
                width,
                yerr=np.maximum([part["value"] - part["lower"], part["upper"] - part["value"]], 0),
                color=COLOURS[position],
                hatch=_HATCHES[position],
                edgecolor="white",
                error_kw={"linewidth": 1, "capsize": 2},
                label=model,
            )
        levels = table["level"].unique()
        ax.set_xticks(np.arange(len(levels)), [format_level(level) for level in levels])
        ax.set(title=plain(book), xlabel="Level", ylabel="VaR, with its 95% interval")
        money_axis(ax.yaxis)
    for ax in axes.flat[len(books) :]:
        ax.remove()
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False, title="Factor model")
    return figure


def plot_stressed_charge(
    windows: pd.DataFrame, charge: pd.DataFrame, stressed: pd.DataFrame
) -> Figure:
    heights = [2, 2, 1 + 0.25 * len(charge)]
    figure, axes = new_figure(8, sum(heights) + 0.6, 3, height_ratios=heights)
    start, end = stressed["start"].iloc[0], stressed["end"].iloc[0]
    labels = {
        "volatility": "Market volatility /\nwhole history's",
        "correlation": "Mean correlation",
    }
    for ax, (column, label) in zip(axes, labels.items(), strict=False):
        ax.plot(windows["end"], windows[column], ".-", color=COLOURS[0])
        ax.axvline(end, color=COLOURS[1], linestyle="--")
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set(xlabel="End of the window", ylabel=label)
    axes[0].set_title(f"The most stressed window: {start:%Y-%m-%d} to {end:%Y-%m-%d}")
    ax, places = axes[2], np.arange(len(charge))
    for n, (label, part) in enumerate({"whole history": charge, "stressed": stressed}.items()):
        bars = np.maximum([part["value"] - part["lower"], part["upper"] - part["value"]], 0)
        style = {"fmt": MARKERS[n], "color": COLOURS[n], "label": label}
        ax.errorbar(part["value"], places + 0.3 * (n - 0.5), xerr=bars, **style)
    ax.set_yticks(places, [plain(f"{b}, {m}") for b, m in charge[["book", "model"]].to_numpy()])
    ax.set(xlabel="Charge, with its 95% interval", ylim=(len(charge) - 0.4, -0.6))
    ax.update_datalim([(0, 0)])
    ax.autoscale_view(scaley=False)
    money_axis(ax.xaxis)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_extremes(
    table: pd.DataFrame, curves: pd.DataFrame, source: str, dof: float, settings: dict[str, Any]
) -> Figure:
    """A chart for each of the first issuers of `curves`, which is the fit by rarity x issuer."""
    names = curves.columns[:24]
    columns = min(len(names), 6 if len(names) > 12 else 4)
    rows = -(-len(names) // columns)
    size = max(1.9 * columns + 0.6, 7.5), 1.7 * rows + 1.6
    figure, axes = new_figure(*size, rows, columns, sharey=True, squeeze=False)
    observed = f"observed, with its {format_level(settings['confidence'])} interval"
    fit, rarities = f"t copula, {dof:.1f} degrees of freedom", settings["rarities"]
    ticks = [10.0**-k for k in range(1, 13) if curves.index[-1] <= 10.0**-k <= curves.index[0]]
    ticks = ticks[:: -(-len(ticks) // 3)] if len(ticks) > 1 else [rarities[0], rarities[-1]]
    for ax, name in zip(axes.flat, names, strict=False):
        part = table[table["issuer"] == name].dropna(subset="observed")
        ax.plot(curves.index, curves[name], color=COLOURS[1], label=fit)
        ax.plot(curves.index, curves.index, ":", color=GREY, label="if unrelated")
        bars = [part["observed"] - part["lower"], part["upper"] - part["observed"]]
        ax.errorbar(part["rarity"], part["observed"], bars, fmt="o", ms=4, label=observed)
        ax.set(xscale="log", xlim=(curves.index[0], curves.index[-1]), ylim=(0, 1))
        ax.set_xticks(ticks, [format_level(tick) for tick in ticks])
        ax.minorticks_off()
        ax.set_title(short(name), fontsize=9)
        ax.grid(axis="y", color="0.9")
    for ax in axes.flat[len(names) :]:
        ax.set_visible(False)
    part = f" (closest {len(names)} of {curves.shape[1]})" if len(names) < curves.shape[1] else ""
    title = f"Who follows {source}'s {settings['horizon']}-day rises, as they get rarer{part}"
    figure.suptitle(plain(title), wrap=True)
    figure.supylabel("Probability of an equally rare rise", fontsize=10)
    keys = axes.flat[0].get_legend_handles_labels()
    across = "Across: the share of days with so large a rise"
    figure.legend(*keys, loc="outside lower center", ncols=3, frameon=False, title=across)
    return figure
