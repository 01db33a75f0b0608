"""The waterfall chart of an explanation."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bncredit._core.display import format_value
from bncredit._core.plotting import COLOURS, GREY, money_axis, new_figure


def plot_waterfall(bars: pd.DataFrame, title: str) -> Figure:
    """`bars` has a `start`, a `value` and a `std_error`. The first and the last are the runs."""
    figure, ax = new_figure(9, 4.5)
    places, ends = np.arange(len(bars)), (bars["start"] + bars["value"]).to_numpy()
    colours = [GREY, *np.where(bars["value"][1:-1] > 0, COLOURS[1], COLOURS[0]), GREY]
    margins = 1.96 * bars["std_error"].to_numpy()
    ax.bar(places, bars["value"], 0.65, bars["start"], color=colours)
    ax.errorbar(places, ends, margins, fmt="none", color="black", linewidth=1)
    ax.hlines(ends[:-1], places[:-1] - 0.325, places[1:] + 0.325, GREY, linewidth=0.7)
    tops = np.maximum(ends + margins, bars["start"].where(places % (len(bars) - 1) > 0, -np.inf))
    for place, value, top in zip(places, bars["value"], tops, strict=True):
        text = "+" * bool(value > 0 and 0 < place < len(bars) - 1) + format_value(value)
        ax.annotate(text, (place, top), (0, 3), textcoords="offset points", ha="center", size=8)
    low, high = (ends - margins).min(), tops.max()
    room = (high - low) or abs(high) or 1.0
    cut = low > room
    ax.set_ylim(low - room / 2 if cut else min(0, low - room / 10), max(high + room / 5, 0))
    ax.set_xticks(places, bars.index)
    money_axis(ax.yaxis)
    ax.set_ylabel(title + " (the axis does not start at 0)" * bool(cut))
    ax.set_title(f"Why {title} moved, with 95% intervals")
    return figure
