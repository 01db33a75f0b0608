"""Default rates against their fit, structural weights, and tails relative to a model's."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bncredit._core.display import format_level
from bncredit._core.plotting import (
    COLOURS,
    GREY,
    MARKERS,
    money_axis,
    new_figure,
    plain,
    series_style,
    short,
)
from bncredit.errors import InputError

_MOST_LINKS = 50


def plot_rates(counts: pd.DataFrame, label: str) -> Figure:
    """A panel for each rating. `counts` has the `fitted` number of defaults."""
    ratings = counts["rating"].unique()
    columns = min(len(ratings), 2 if len(ratings) == 4 else 3)
    rows = -(-len(ratings) // columns)
    width = max(3.3 * columns, 8)
    figure, axes = new_figure(width, max(2.4 * rows + 1, 4), rows, columns, squeeze=False)
    for ax, rating in zip(axes.flat, ratings, strict=False):
        own = counts[counts["rating"] == rating]
        sums = own.groupby("year")[["obligors", "defaults", "fitted"]].sum()
        rates = sums.div(sums["obligors"], axis=0)
        ax.plot(rates["defaults"], "o", color="black", markersize=4, label="observed", zorder=3)
        ax.plot(rates["fitted"], color=COLOURS[0], label=label)
        ax.set_title(plain(f"Rating {rating}"), fontsize=10)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.set_xlabel("Year")
    for ax in axes.flat[len(ratings) :]:
        ax.set_visible(False)
    figure.supylabel("Default rate", fontsize=10)
    figure.suptitle("Yearly default rates")
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_refits(refits: pd.DataFrame) -> Figure:
    titles = {
        "contagion factor": "Contagion factor",
        "pd": "PD",
        "correlation": "Asset correlation",
    }
    ratings = list(refits["rating"].unique())
    figure, axes = new_figure(11, 4, 1, 3)
    for ax, (parameter, title) in zip(axes, titles.items(), strict=True):
        for rating, rows in refits[refits["parameter"] == parameter].groupby("rating", sort=False):
            at, shares = ratings.index(rating), rows["infector_share"]
            style = series_style(at) | {"marker": MARKERS[at % len(MARKERS)]}
            ax.plot(shares, rows["estimate"], label=plain(rating), **style)
            ax.vlines(shares, rows["lower"], rows["upper"], style["color"], alpha=0.5)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(xlabel="Infecting share of each sector", ylabel=title)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    axes[1].yaxis.set_major_formatter(PercentFormatter(1))
    figure.suptitle("Refits over the infecting share, with their intervals")
    entries = axes[1].get_legend_handles_labels()
    figure.legend(*entries, title="Rating", frameon=False, loc="outside right center")
    return figure


def plot_bounds(bounds: pd.DataFrame) -> Figure:
    """`bounds` has a row for each contagion factor, the estimate first."""
    level, factors = format_level(bounds["level"].iloc[0]), bounds["contagion_factor"]
    names = {"mean": "Mean", "var": f"{level} VaR", "cvar": f"{level} CVaR"}
    names |= {"relative_var": "VaR less the mean", "relative_cvar": "CVaR less the mean"}
    figure, (sizes, rises) = new_figure(11, 4.4, 1, 2)
    for at, (column, name) in enumerate(names.items()):
        values, style = bounds[column], series_style(at) | {"marker": MARKERS[at]}
        sizes.plot(factors, values, label=name, **style)
        if values.iloc[0] > 0:
            rises.plot(factors, values / values.iloc[0] - 1, **style)
    pairs = zip(factors, bounds["model"], strict=True)
    labels = [f"{factor:.3g}\n" + model.replace(" ", "\n") for factor, model in pairs]
    for ax, title in ((sizes, "Loss"), (rises, "Rise over the estimate")):
        ax.set_xticks(factors, labels)
        ax.set(xlabel="Contagion factor", ylabel=title)
    money_axis(sizes.yaxis)
    rises.yaxis.set_major_formatter(PercentFormatter(1))
    figure.suptitle("Losses at the upper confidence bounds of the contagion factor")
    figure.legend(frameon=False, loc="outside right center")
    return figure


def plot_weights(weights: pd.DataFrame) -> Figure:
    shown = weights.sort_values("weight", ascending=False, kind="stable").head(_MOST_LINKS)
    figure, ax = new_figure(8, 1.6 + 0.22 * len(shown))
    places = np.arange(len(shown))
    ax.hlines(places, shown["lower"], shown["upper"], color=GREY)
    ax.plot(shown["weight"], places, "o", color=COLOURS[0])
    pairs = zip(shown["issuer"], shown["parent"], strict=True)
    ax.set_yticks(places, [f"{short(child, 24)} on {short(parent, 24)}" for child, parent in pairs])
    ax.set(xlim=(-0.02, 1.02), ylim=(len(shown) - 0.5, -0.5))
    bars = ", with its bootstrap interval" if shown["lower"].notna().any() else ""
    ax.set_xlabel(f"Weight of the issuer on its parent{bars}")
    part = f": the largest {len(shown)} of {len(weights):,}" if len(shown) < len(weights) else ""
    ax.set_title(f"Structural weights{part}")
    ax.grid(axis="x", alpha=0.3)
    return figure


def plot_ratios(tails: pd.DataFrame, reference: str) -> Figure:
    figures = {
        model: np.array([rows["mean"].iloc[0], *rows["var"]])
        for model, rows in tails.groupby("model", sort=False)
    }
    base = figures[reference]
    if not (base > 0).any():
        raise InputError(f"ratios need a positive mean or VaR under {reference}; got none")
    figure, ax = new_figure()
    for position, (model, values) in enumerate(figures.items()):
        style = {**series_style(position), "marker": MARKERS[position % len(MARKERS)]}
        ax.plot(values / np.where(base > 0, base, np.nan), label=plain(model), **style)
    labels = ["Mean", *(f"{format_level(level)} VaR" for level in tails["level"].unique())]
    ax.set_xticks(range(len(labels)), labels)
    ax.set(xlabel="Measure", ylabel=plain(f"Multiple of the {reference} model"))
    ax.set_title("What each mechanism does to the mean and the tail")
    figure.legend(frameon=False, loc="outside right center")
    return figure
