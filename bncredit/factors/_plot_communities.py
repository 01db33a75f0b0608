"""Plots of the spectrum, the ordered correlations and the communities' make-up."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bncredit._checks import counted
from bncredit._plotting import COLOURS, DIVERGING, GREY, draw_heatmap, new_figure, plain
from bncredit.factors._market import LABELS

if TYPE_CHECKING:
    from bncredit.factors._communities import Communities

_HATCHES = ("", "//", "..", "\\\\", "xx")
_MOST_GROUPS = 12
_MOST_NAMES = 70


def plot_spectrum(result: "Communities") -> Figure:
    figure, (left, right) = new_figure(11, 4.4, columns=2)
    spectrum, top = result.spectrum, result.splits.iloc[0]
    _draw_density(left, spectrum, top)
    leading = spectrum.head(max(20, int(top["group_modes"]) + 10)).query("eigenvalue > 1e-6")
    for part, marker, colour in (
        ("market", "D", COLOURS[1]),
        ("group", "s", COLOURS[2]),
        ("noise", "o", COLOURS[0]),
    ):
        values = leading["eigenvalue"][leading["part"] == part]
        label = f"{part.capitalize()} ({(spectrum['part'] == part).sum()})"
        right.plot(values, marker, color=colour, markersize=5, label=label)
    right.plot(leading["shuffled"], "--", color=GREY, linewidth=1, label="Shuffled returns")
    right.axhline(top["mp_upper"], color="black", linewidth=1, label="Marchenko-Pastur bound")
    if top["noise_bound"] != top["mp_upper"]:
        right.axhline(top["noise_bound"], color="black", linestyle=":", label="Noise bound used")
    right.set(title="The largest eigenvalues", xlabel="Rank", ylabel="Eigenvalue", yscale="log")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    right.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    right.yaxis.set_minor_formatter(NullFormatter())
    right.legend(frameon=False, fontsize=8)
    return figure


def _draw_density(ax: Axes, spectrum: pd.DataFrame, top: pd.Series) -> None:
    lower, upper = top["mp_lower"], top["mp_upper"]
    reach = 1.4 * max(upper, top["noise_bound"])
    # Eigenvalues that are zero because there are more issuers than periods have no density.
    edges = np.linspace(1e-6, reach, int(np.clip(3 * len(spectrum) ** 0.5, 20, 80)))
    observed, shuffled = (
        np.histogram(spectrum[column], edges)[0] / len(spectrum) / (edges[1] - edges[0])
        for column in ("eigenvalue", "shuffled")
    )
    ax.stairs(observed, edges, fill=True, color=COLOURS[0], alpha=0.45, label="Observed")
    ax.stairs(shuffled, edges, color=COLOURS[1], linestyle="--", label="Shuffled returns")
    x = np.linspace(max(lower, reach / 200), upper, 300)
    law = np.sqrt((upper - x) * (x - lower)) / (2 * np.pi * x) * top["periods"] / top["issuers"]
    ax.plot(x, law, color="black", linewidth=1.2, label="Marchenko-Pastur law")
    beyond = int((spectrum["eigenvalue"] > reach).sum())
    title = f"Eigenvalue density ({beyond} beyond this range)"
    ax.set(title=title, xlabel="Eigenvalue", ylabel="Density", xlim=(0, reach))
    ax.legend(frameon=False, fontsize=8)


def plot_parts(result: "Communities") -> Figure:
    size = len(result.membership)
    height = float(np.clip(0.2 * size + 2, 8, None)) if size <= _MOST_NAMES else 8.5
    figure, axes = new_figure(1.15 * height + 1, height, rows=2, columns=2)
    levels = list(result.membership.filter(like="community"))
    ordered = result.membership.sort_values(
        [*levels, "affinity"], ascending=[True] * len(levels) + [False]
    )
    parts = {
        "Correlation": result.correlation,
        "Market part": result.market_part,
        "Group part" if result.count else "Group part: no communities": result.group_part,
        "Noise part": result.noise_part,
    }
    for ax, (title, part) in zip(axes.flat, parts.items(), strict=True):
        table = part.loc[ordered.index, ordered.index].mask(np.eye(len(part), dtype=bool))
        reach = max(float(table.abs().max(axis=None)), 0.01)
        draw_heatmap(ax, table, "Correlation", -reach, reach, DIVERGING)
        ax.set(xticks=[], yticks=[])
        if size <= _MOST_NAMES and ax in axes[:, 0]:
            names = [plain(name) for name in ordered.index]
            ax.set_yticks(range(size), names, fontsize=8 if size <= 25 else 6)
        ax.set_title(title, pad=16)
        ax.set_xlabel("Issuers, by community" if result.count else "Issuers")
        if result.count:
            _outline(ax, ordered)
    return figure


def _outline(ax: Axes, ordered: pd.DataFrame) -> None:
    """Box each community and name it above; box each subcommunity more lightly."""
    for level, width in (("community", 1.3), ("subcommunity", 0.5)):
        if level not in ordered:
            continue
        start = -0.5
        for name, size in ordered.groupby(level, sort=False).size().items():
            end = start + size
            corners = [start, end, end, start, start], [start, start, end, end, start]
            ax.plot(*corners, color="black", linewidth=width, scalex=False, scaley=False)
            if level == "community":
                ax.text(start + size / 2, -0.5, name, ha="center", va="bottom", fontsize=9)
            start = end


def plot_composition(result: "Communities") -> Figure:
    table = result.membership
    if not result.count:
        figure, ax = new_figure(6, 2)
        ax.text(0.5, 0.5, "No communities stand out from the noise", ha="center", va="center")
        ax.set_axis_off()
        return figure
    labels = [label for label in reversed(LABELS) if label in table]
    levels = [level for level in ("community", "subcommunity") if level in table]
    rows = pd.concat([table[level].value_counts() for level in levels])
    rows = rows[~rows.index.duplicated()].sort_index()
    width, height = 7 * max(len(labels), 1), max(3.5, 1.2 + 0.28 * len(rows))
    figure, axes = new_figure(width, height, columns=max(len(labels), 1), squeeze=False)
    if not labels:
        axes[0, 0].barh(np.arange(len(rows)), rows, color=COLOURS[0])
        axes[0, 0].set(title="Sizes (no sector or region was given)", xlabel="Issuers")
    for ax, label in zip(axes.flat, labels, strict=False):
        counts = pd.concat([result.composition(label, within=level) for level in levels])
        _draw_shares(ax, counts[~counts.index.duplicated()].loc[rows.index])
        ax.set(title=f"Make-up by {label}", xlabel="Share of issuers (%)", xlim=(0, 100))
    for ax in axes.flat:
        ax.set_yticks(np.arange(len(rows)), [f"{name} ({size})" for name, size in rows.items()])
        for tick, name in zip(ax.get_yticklabels(), rows.index, strict=True):
            tick.set_fontweight("bold" if name.isalpha() else "normal")
        ax.set(ylabel="Community (issuers)", ylim=(len(rows) - 0.4, -0.6))
    return figure


def _draw_shares(ax: Axes, counts: pd.DataFrame) -> None:
    counts = counts[counts.sum().sort_values(ascending=False, kind="stable").index]
    if counts.shape[1] > _MOST_GROUPS:
        rest = counts.iloc[:, _MOST_GROUPS - 1 :]
        counts = counts.drop(columns=rest.columns)
        counts[counted(rest.shape[1], "other")] = rest.sum(axis=1)
    shares = 100 * counts.div(counts.sum(axis=1), axis=0)
    starts = shares.cumsum(axis=1) - shares
    for position, name in enumerate(shares):
        ax.barh(
            np.arange(len(shares)),
            shares[name],
            left=starts[name],
            color=colormaps["Set3"](position),
            hatch=_HATCHES[position % len(_HATCHES)],
            edgecolor=GREY,
            linewidth=0.4,
            label=plain(name),
        )
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
