"""Plots of a rate model, its backtest, and exposure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bncredit._core.checks import counted
from bncredit._core.display import format_level
from bncredit._core.plotting import (
    COLOURS,
    GREY,
    MARKERS,
    money_axis,
    new_figure,
    plain,
    series_style,
)

MOST_PROFILES = 9
RATE_LABEL = "Domestic units per foreign unit"
# They darken in order, so that the bands also read in grey.
BANDS = {"green": "#e3f4e1", "yellow": "#f3dc72", "red": "#e08a7c"}
TITLES = {
    "anderson-darling": "Anderson-Darling",
    "cramer-von-mises": "Cramér-von Mises",
    "kolmogorov-smirnov": "Kolmogorov-Smirnov",
}


def plot_regimes(
    rates: pd.Series, regimes: pd.DataFrame, volatility: pd.Series, name: str
) -> Figure:
    switching = len(volatility) > 1
    heights = [3, 2, 2] if switching else [3, 2]
    figure, axes = new_figure(8, sum(heights), len(heights), sharex=True, height_ratios=heights)
    axes[0].plot(rates, color=COLOURS[0], linewidth=1)
    axes[0].set(title=plain(f"{rates.name} under {name}"), ylabel=RATE_LABEL)
    axes[1].plot(100 * np.log(rates).diff(), color=COLOURS[0], linewidth=0.5)
    axes[1].set_ylabel("Daily log-return (%)")
    if switching:
        labels = [f"State {state}: volatility {value:.1%}" for state, value in volatility.items()]
        shades = [str(shade) for shade in np.linspace(0.88, 0.25, len(labels))]
        axes[2].stackplot(regimes.index, regimes.T, labels=labels, colors=shades)
        axes[2].set(ylabel="State probability", ylim=(0, 1))
        figure.legend(loc="outside lower center", ncols=min(len(labels), 3), frameon=False)
    _date_axis(axes[-1], "Date")
    return figure


def plot_path(path: pd.DataFrame, volatility: pd.Series, name: str) -> Figure:
    figure, ax = new_figure(8, 4.2)
    shades = [str(shade) for shade in np.linspace(1, 0.5, max(len(volatility), 3))]
    runs = path.index[path["state"].diff() != 0]
    for start, end in zip(runs, [*runs[1:], path.index[-1]], strict=True):
        ax.axvspan(start, end, color=shades[path.at[start, "state"] - 1], linewidth=0, zorder=0)
    ax.plot(path["rate"], color=COLOURS[0], linewidth=1)
    ax.set(title=plain(f"{name}: the likeliest path of states"), ylabel=RATE_LABEL)
    ax.margins(x=0)
    _date_axis(ax, "Date")
    handles = [
        Patch(facecolor=shade, edgecolor=GREY, label=f"State {state}: volatility {value:.1%}")
        for shade, (state, value) in zip(shades, volatility.items(), strict=False)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_windows(windows: pd.DataFrame) -> Figure:
    figure, ax = new_figure(8, 3.8)
    start, end, highest = windows.loc[windows["volatility"].idxmax()]
    ax.plot(windows["end"], 100 * windows["volatility"], color=COLOURS[0])
    ax.plot([end], [100 * highest], "o", color=COLOURS[1])
    title = f"The most volatile window: {start:%Y-%m-%d} to {end:%Y-%m-%d}"
    ax.set(title=title, ylabel="Yearly volatility (%)", ylim=(0, 110 * highest))
    _date_axis(ax, "End of the window")
    return figure


def plot_criteria(criteria: pd.DataFrame) -> Figure:
    """Less each window's best, since the level moves far more than the models differ."""
    figure, axes = new_figure(8, 6, 2, sharex=True)
    for ax, name in zip(axes, ("aic", "bic"), strict=True):
        excess = criteria[name] - criteria.groupby("end")[name].transform("min")
        for position, (states, own) in enumerate(criteria.groupby("states")):
            style = {**series_style(position), "marker": MARKERS[position % len(MARKERS)]}
            ax.plot(own["end"], excess[own.index], ms=3, label=counted(states, "state"), **style)
        ax.set_yscale("symlog", linthresh=10)
        ax.set(
            ylabel=f"{name.upper()} above the window's lowest",
            ylim=(-1, 1.5 * max(excess.max(), 10)),
        )
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_title("The number of states over rolling windows: 0 is the one chosen")
    _date_axis(axes[1], "End of the window")
    handles = axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_strikes(table: pd.DataFrame, spot: float) -> Figure:
    several = table["model"].nunique() > 1
    figure, grid = new_figure(8, 6 if several else 4, 1 + several, sharex=True, squeeze=False)
    axes = grid[:, 0]
    for position, (model, own) in enumerate(table.groupby("model", sort=False)):
        style = {**series_style(position), "marker": MARKERS[position % len(MARKERS)], "ms": 4}
        axes[0].plot(own["strike"], own["ead"].where(own["ead"] > 0), label=model, **style)
        if several:
            axes[1].plot(own["strike"], 100 * own["impact"], **style)
            axes[1].set_ylabel("EAD above GBM's (%)")
    for ax in axes:
        ax.axvline(spot, color=GREY, linewidth=0.8)
    title = "Bought one-year options: puts left of the spot, calls right"
    axes[0].set(title=title, ylabel="EAD per foreign unit", yscale="log")
    axes[-1].set_xlabel("Strike")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_cones(
    cones: Sequence[tuple[str, pd.DataFrame]],
    today: pd.Timestamp | None,
    realised: pd.Series | None,
) -> Figure:
    """The cones and the `realised` quotes are indexed by years after `today`."""
    figure, ax = new_figure()
    for position, (name, cone) in enumerate(cones):
        lines = ax.plot(cone, linewidth=1.3, **series_style(position))
        lines[0].set_label(name)
    first = cones[0][1]
    end = first.index[-1]
    for label in first:
        point = (end, first[label].iloc[-1])
        ax.annotate(label, point, (4, 0), textcoords="offset points", va="center", fontsize=9)
    if realised is not None:
        years = realised.index
        inside = (years >= 0) & (years <= end)
        ax.plot(years[inside], realised[inside], color="black", linewidth=0.8, label="realised")
    since = "ahead" if today is None else f"after {today:%Y-%m-%d}"
    ax.set(title="Percentiles of the rate", xlabel=f"Years {since}", ylabel=RATE_LABEL)
    ax.set_xlim(0, 1.07 * end)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def plot_profiles(profiles: pd.DataFrame, measures: pd.DataFrame, level: float) -> Figure:
    """A panel for each of the netting sets with the largest EAD under the first model."""
    leading = measures[measures["model"] == measures["model"].iloc[0]]
    shown = leading.nlargest(MOST_PROFILES, "ead")
    columns = min(len(shown), 3) if len(shown) != 4 else 2
    rows = -(-len(shown) // columns)
    figure, grid = new_figure(max(3.6 * columns, 7), 2.7 * rows + 1.2, rows, columns, squeeze=False)
    curves = {
        "ee": ("EE", {"linestyle": "-"}),
        "effective_ee": ("effective EE", {"linestyle": "--", "drawstyle": "steps-pre"}),
        "pfe": (f"{format_level(level)} PFE", {"linestyle": ":"}),
    }
    for ax, (issuer, netting_set) in zip(
        grid.flat, shown[["issuer", "netting_set"]].to_numpy(), strict=False
    ):
        own = profiles[(profiles["issuer"] == issuer) & (profiles["netting_set"] == netting_set)]
        for position, (model, profile) in enumerate(own.groupby("model", sort=False)):
            for column, (label, style) in curves.items():
                ax.plot(
                    profile["years"],
                    profile[column],
                    color=COLOURS[position % len(COLOURS)],
                    linewidth=2.0 if position == 0 else 1.0,
                    label=plain(f"{model}: {label}"),
                    **style,
                )
        ax.set_title(plain(f"{issuer} {netting_set}".strip()), fontsize=10)
        ax.set(xlabel="Years ahead", ylim=(0, None))
        money_axis(ax.yaxis)
    for ax in grid[:, 0]:
        ax.set_ylabel("Exposure")
    for ax in grid.flat[len(shown) :]:
        ax.remove()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=max(len(labels) // 3, 1), frameon=False
    )
    rest = f": the largest {len(shown)} of {len(leading)}" if len(leading) > len(shown) else ""
    figure.suptitle(f"Exposure by netting set{rest}")
    return figure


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


def _date_axis(ax: Axes, label: str) -> None:
    locator = AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.set_xlabel(label)
