"""Pictures of a panel and its drawups."""

import math

import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bncredit._core.checks import counted
from bncredit._core.plotting import COLOURS, GREY, new_figure, plain, short

_MOST_CHARTS = 60
_PALE = "#e3e3e3"


def plot_spreads(quotes: pd.DataFrame, drawups: pd.DataFrame | None = None) -> Figure:
    """A small chart for each issuer, on its own scale. Days without a quote are shaded."""
    names = list(quotes.columns[:_MOST_CHARTS])
    columns = 1 if len(names) <= 4 else 2 if len(names) <= 8 else 3 if len(names) <= 24 else 4
    rows = math.ceil(len(names) / columns)
    height = 0.8 + rows * (3.2 if rows == 1 else 1.7 if columns == 1 else 1.25)
    figure, axes = new_figure(9 if columns == 1 else 12, height, rows, columns, squeeze=False)
    days = mdates.date2num(quotes.index)
    size = 4.0 if len(days) < 400 * 3 / columns else 2.8 if columns == 1 else 1.9
    for n, (ax, name) in enumerate(zip(axes.flat, names, strict=False)):
        series = quotes[name].to_numpy()
        ax.plot(days, series, color="#7fb2d6" if drawups is not None else COLOURS[0], lw=0.8)
        title = short(name, 30)
        if drawups is not None:
            marked = quotes.index.isin(drawups.index[drawups[name] == 1])
            ax.plot(days[marked], series[marked], "^", color="#8c2d04", ms=size, mew=0)
            title += f"  ({marked.sum():,})"
        gaps = np.ma.clump_masked(np.ma.masked_invalid(series))
        spans = [(days[g.start], days[min(g.stop, len(days) - 1)] - days[g.start]) for g in gaps]
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=_PALE, lw=0)
        # A fixed height spares Matplotlib a costly search for each title's place.
        ax.set_title(title, loc="left", fontsize=9, pad=2, y=1)
        ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        _date_axis(ax, days, 8 if columns == 1 else 5)
        ax.tick_params(labelsize=8, labelbottom=n >= len(names) - columns)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    figure.supylabel("Spread (bp)", fontsize=10)
    more = quotes.shape[1] - len(names)
    figure.supxlabel(
        "Date" + (f" ({counted(more, 'more issuer')} not shown)" if more else ""), fontsize=10
    )
    keys: list = []
    if drawups is not None:
        label = "start of a drawup (number in brackets)"
        keys.append(Line2D([], [], marker="^", ls="", color="#8c2d04", label=label))
    if quotes[names].isna().any(axis=None):
        keys.append(Patch(color=_PALE, label="no usable quote"))
    if keys:
        figure.legend(handles=keys, loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_drawups(drawups: pd.DataFrame) -> Figure:
    """A row for each issuer with a tick at each drawup."""
    codes = np.nan_to_num(drawups.to_numpy() + 1).astype(int)
    return _timeline(codes, drawups, {"no quote": _PALE, "no drawup": "white", "drawup": "black"})


def plot_coverage(quotes: pd.DataFrame, stale: np.ndarray) -> Figure:
    """A row for each issuer that shows where it is quoted, stale or not positive."""
    values = quotes.to_numpy()
    codes = (~np.isnan(values)).astype(int)
    codes[stale] = 2
    codes[values <= 0] = 3
    colours = {"no quote": "white", "quoted": "#c6dbef", "stale": COLOURS[1], "not positive": "k"}
    return _timeline(codes, quotes, colours)


def _timeline(codes: np.ndarray, frame: pd.DataFrame, colours: dict[str, str]) -> Figure:
    count = frame.shape[1]
    figure, ax = new_figure(10, 1.4 + 0.19 * min(max(count, 5), 80))
    dated = isinstance(frame.index, pd.DatetimeIndex) and frame.index.is_monotonic_increasing
    days = mdates.date2num(frame.index) if dated else np.arange(len(frame))
    ax.pcolorfast(
        np.append(days, days[-1] + 1),
        np.arange(count + 1) - 0.5,
        codes.T,
        cmap=ListedColormap(list(colours.values())),
        vmin=-0.5,
        vmax=len(colours) - 0.5,
    )
    ax.set_ylim(count - 0.5, -0.5)
    if count <= 80:
        ax.set_yticks(range(count), [plain(name[:30]) for name in frame.columns], fontsize=8)
        ax.hlines(np.arange(1, count) - 0.5, days[0], days[-1] + 1, color="white", lw=1.5)
    if dated:
        _date_axis(ax, days, 10)
    ax.set(xlabel="Date" if dated else "Row", ylabel="Issuer")
    keys = [Patch(fc=colour, ec=GREY, lw=0.5, label=label) for label, colour in colours.items()]
    figure.legend(handles=keys, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    return figure


def _date_axis(ax: Axes, days: np.ndarray, most: int) -> None:
    locator = mdates.AutoDateLocator(minticks=2, maxticks=most + 1)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=False))
    ax.set_xlim(days[0], max(days[-1], days[0] + 1))
