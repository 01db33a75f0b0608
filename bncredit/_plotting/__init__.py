"""What the plots of every package share. Importing it loads Matplotlib, so import it on use."""

from bncredit._plotting._graph import draw_graph
from bncredit._plotting._style import (
    COLOURS,
    DIVERGING,
    GREY,
    LINES,
    MARKERS,
    SEQUENTIAL,
    draw_heatmap,
    money_axis,
    new_figure,
    plain,
    series_style,
)

__all__ = [
    "COLOURS",
    "DIVERGING",
    "GREY",
    "LINES",
    "MARKERS",
    "SEQUENTIAL",
    "draw_graph",
    "draw_heatmap",
    "money_axis",
    "new_figure",
    "plain",
    "series_style",
]
