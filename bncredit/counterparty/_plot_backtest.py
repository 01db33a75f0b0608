"""Plots of a backtest."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bncredit._checks import counted
from bncredit._plotting import COLOURS, GREY, MARKERS, new_figure, series_style

# They darken in order, so that the bands also read in grey.
BANDS = {"green": "#e3f4e1", "yellow": "#f3dc72", "red": "#e08a7c"}
TITLES = {
    "anderson-darling": "Anderson-Darling",
    "cramer-von-mises": "Cramér-von Mises",
    "kolmogorov-smirnov": "Kolmogorov-Smirnov",
}


def plot_bands(scores: pd.DataFrame) -> Figure:
    """Distances as multiples of the yellow threshold, which puts all horizons on one scale."""
    figure, axes = new_figure(11, 4.2, 1, len(TITLES))
    models, horizons = list(scores["model"].unique()), list(scores["horizon"].unique())
    width = 0.9 / len(models)
    for ax, (metric, title) in zip(axes, TITLES.items(), strict=True):
        rows = scores[scores["metric"] == metric]
        distance, red = rows["distance"] / rows["yellow"], rows["red"] / rows["yellow"]
        top = 1.12 * np.nanmax([*distance, *red, 1.3])
        red = red.fillna(top)
        for position, model in enumerate(models):
            own = rows["model"] == model
            x = np.arange(len(horizons)) + (position + 0.5) * width - 0.45
            edges = [0, 1, red[own], top]
            for colour, low, high in zip(BANDS.values(), edges, edges[1:], strict=False):
                ax.bar(x, high - low, width, bottom=low, color=colour)
            marker, colour = MARKERS[position % len(MARKERS)], COLOURS[position % len(COLOURS)]
            ax.plot(x, distance[own], marker, color=colour, markeredgecolor="black", label=model)
        ax.set_xticks(range(len(horizons)), horizons)
        ax.set(title=title, xlabel="Horizon", ylim=(0, top))
    axes[0].set_ylabel("Distance / start of yellow")
    handles = axes[0].get_legend_handles_labels()[0]
    handles += [Patch(facecolor=colour, label=band) for band, colour in BANDS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_transforms(transforms: pd.DataFrame) -> Figure:
    horizons = transforms.groupby("horizon", sort=False)
    width = max(2.8 * len(horizons), 6)
    figure, grid = new_figure(width, 3.6, 1, len(horizons), sharey=True, squeeze=False)
    for ax, (horizon, rows) in zip(grid[0], horizons, strict=True):
        ax.axhline(0, color=GREY, linewidth=0.8)
        for position, (model, values) in enumerate(rows.groupby("model", sort=False)["transform"]):
            ordered = np.sort(values)
            gap = (np.arange(len(ordered)) + 0.5) / len(ordered) - ordered
            ax.plot(ordered, gap, label=model, **series_style(position))
        ax.set(
            title=f"{horizon}: {counted(len(ordered), 'forecast')}", xlabel="Transform", xlim=(0, 1)
        )
    grid[0, 0].set_ylabel("Empirical less uniform distribution")
    handles = grid[0, 0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
    return figure
