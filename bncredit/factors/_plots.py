"""Plots of factor models, of communities, and of how those change from sample to sample."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from bncredit._core.checks import counted
from bncredit._core.plotting import (
    COLOURS,
    DIVERGING,
    GREY,
    draw_heatmap,
    new_figure,
    plain,
    series_style,
)

_HATCHES = ("", "//", "..", "\\\\", "xx")
_MOST_GROUPS = 12
_MOST_NAMES = 70
_MOST_TICKS = 22


def plot_model(
    loadings: pd.DataFrame, covariance: pd.DataFrame, correlation: pd.DataFrame
) -> Figure:
    height = float(np.clip(2.5 + 0.13 * len(loadings), 4.5, 9))
    figure, (left, right) = new_figure(2 * height + 1, height, columns=2, width_ratios=(2, 3))
    scaled = loadings * np.sqrt(np.diag(covariance))
    reach = max(1.0, float(scaled.abs().max(axis=None)))
    draw_heatmap(left, scaled, "Loading per standard deviation", -reach, reach, DIVERGING)
    left.set(title="Factor loadings", xlabel="Factor", ylabel="Issuer")
    draw_heatmap(right, correlation, "Correlation", -1, 1, DIVERGING)
    right.set(title="Implied asset correlations", xlabel="Issuer")
    return figure


def plot_comparison(fit: pd.DataFrame, r_squared: pd.DataFrame, errors: pd.DataFrame) -> Figure:
    figure, (left, right) = new_figure(11, 4.4, columns=2)
    models = list(fit.index)
    shares = [r_squared[model].dropna() for model in models]
    rows = np.arange(len(models))
    left.boxplot(shares, positions=rows, whis=(0, 100), medianprops={"color": GREY})
    for column, marker, colour, label in (
        ("r_squared_mean", "o", COLOURS[0], "Mean"),
        ("r_squared_others", "X", COLOURS[1], "Mean, issuer left out of its factors"),
    ):
        left.plot(rows, fit[column], marker, color=colour, label=label)
    left.set_xticks(rows, models, rotation=25, ha="right")
    left.set(title="Variance explained, by issuer", ylabel="R-squared", ylim=(0, 1.1))
    left.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")

    if len(errors):
        reach = max(float(np.quantile(errors.abs(), 0.999)), 0.01)
        edges = np.linspace(-reach, reach, int(np.clip(len(errors) ** 0.5, 10, 60)))
        for position, model in enumerate(models):
            share = np.histogram(errors[model], edges)[0] / len(errors)
            middles = (edges[1:] + edges[:-1]) / 2
            # The dashes repeat after five lines, so the width tells the sixth from the first.
            style = series_style(position) | {"linewidth": 1.2 + 0.25 * position}
            right.plot(middles, 100 * share, label=model, **style)
        right.legend(frameon=False, fontsize=8)
    right.axvline(0, color=GREY, linewidth=0.7)
    right.set(
        title="Errors against empirical correlations",
        xlabel="Implied less empirical correlation",
        ylabel="Pairs of issuers (%)",
    )
    return figure


def plot_spectrum(spectrum: pd.DataFrame, top: pd.Series) -> Figure:
    """`top` is the whole market's row of the splits."""
    figure, (left, right) = new_figure(11, 4.4, columns=2)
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


def plot_parts(membership: pd.DataFrame, parts: dict[str, pd.DataFrame]) -> Figure:
    """`parts` are four issuer x issuer tables, by title."""
    size, found = len(membership), membership["community"].notna().any()
    height = float(np.clip(0.2 * size + 2, 8, None)) if size <= _MOST_NAMES else 8.5
    figure, axes = new_figure(1.15 * height + 1, height, rows=2, columns=2)
    levels = list(membership.filter(like="community"))
    ordered = membership.sort_values(
        [*levels, "affinity"], ascending=[True] * len(levels) + [False]
    )
    for ax, (title, part) in zip(axes.flat, parts.items(), strict=True):
        table = part.loc[ordered.index, ordered.index].mask(np.eye(len(part), dtype=bool))
        reach = max(float(table.abs().max(axis=None)), 0.01)
        draw_heatmap(ax, table, "Correlation", -reach, reach, DIVERGING)
        ax.set(xticks=[], yticks=[])
        if size <= _MOST_NAMES and ax in axes[:, 0]:
            names = [plain(name) for name in ordered.index]
            ax.set_yticks(range(size), names, fontsize=8 if size <= 25 else 6)
        ax.set_title(title, pad=16)
        ax.set_xlabel("Issuers, by community" if found else "Issuers")
        if found:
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


def plot_composition(table: pd.DataFrame, labels: dict[str, pd.DataFrame]) -> Figure:
    """`table` is the membership. `labels` has the (sub)community x group counts of each label."""
    if table["community"].isna().all():
        figure, ax = new_figure(6, 2)
        ax.text(0.5, 0.5, "No communities stand out from the noise", ha="center", va="center")
        ax.set_axis_off()
        return figure
    levels = [level for level in ("community", "subcommunity") if level in table]
    rows = pd.concat([table[level].value_counts() for level in levels])
    rows = rows[~rows.index.duplicated()].sort_index()
    width, height = 7 * max(len(labels), 1), max(3.5, 1.2 + 0.28 * len(rows))
    figure, axes = new_figure(width, height, columns=max(len(labels), 1), squeeze=False)
    if not labels:
        axes[0, 0].barh(np.arange(len(rows)), rows, color=COLOURS[0])
        axes[0, 0].set(title="Sizes (no sector or region was given)", xlabel="Issuers")
    for ax, (label, counts) in zip(axes.flat, labels.items(), strict=False):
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


def plot_stability(
    samples: pd.DataFrame, variation: pd.DataFrame, co_occurrence: pd.DataFrame
) -> Figure:
    figure, (left, middle, right) = new_figure(16, 5.6, columns=3, width_ratios=(3, 4, 5))
    axis, x = str(samples.index.name).capitalize(), np.arange(len(samples))
    left.plot(x, samples["variation"], "o-", color=COLOURS[0], label="From the full sample")
    first = f"From {samples.index[0]}"
    left.plot(x, samples["variation_from_first"], "s--", color=COLOURS[1], label=first)
    empty = x[samples["communities"] == 0]
    if len(empty):
        left.plot(empty, np.full(len(empty), -0.04), "x", color="black", label="No communities")
    step = -(-len(x) // _MOST_TICKS)
    left.set_xticks(x[::step], samples.index[::step], rotation=90)
    left.set_yticks(np.linspace(0, 1, 6))
    left.set(title="Drift", xlabel=axis, ylabel="Variation of information", ylim=(-0.08, 1.22))
    left.legend(frameon=False, fontsize=8, loc="upper left")

    draw_heatmap(middle, variation, "Variation of information", 0, 1)
    middle.set(title="Distance between partitions", xlabel=axis)
    draw_heatmap(right, _clustered(co_occurrence), "Share of samples together", 0, 1)
    title = "Co-occurrence" if len(empty) < len(x) else "Co-occurrence: no sample has communities"
    right.set(title=title, xlabel="Issuers, by average linkage")
    return figure


def _clustered(share: pd.DataFrame) -> pd.DataFrame:
    distances = squareform(1 - share.fillna(0).to_numpy(), checks=False)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
    return share.iloc[order, order]
