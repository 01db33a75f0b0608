"""Drawing a directed graph with every name readable."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.ticker import PercentFormatter

from bncredit._core.graph_layout import place_nodes, route_arc, trim_arc
from bncredit._core.plotting import GREY, SEQUENTIAL, new_figure, plain

_POINTS = 9
_WRAP = 14
_SOURCE = "#1b1b1b"
_SHAPE = "round,pad=0,rounding_size=0.06"
_GAP = np.array([0.36, 0.32])


def draw_graph(
    nodes: Sequence[str],
    arcs: Mapping[tuple[str, str], Mapping[str, Any]],
    *,
    values: Mapping[str, float] | None = None,
    value_label: str = "",
    sources: Collection[str] = (),
    legend: Mapping[str, Mapping[str, Any]] | None = None,
    title: str = "",
) -> Figure:
    """Draw named boxes joined by arrows, on a figure sized to fit them.

    Parameters
    ----------
    arcs
        For each (from, to), any of `color`, `linestyle`, `linewidth` and `arrow` (bool).
    values
        Probabilities that colour the boxes and are printed in them.
    sources
        Nodes drawn dark, as the defaulted ones.
    legend
        For each legend entry, the style of the arcs that it explains.
    """
    shown = {} if values is None else {n: values[n] for n in nodes if n in values}
    shown = {n: value for n, value in shown.items() if n not in sources and np.isfinite(value)}
    scale = ScalarMappable(Normalize(0, 1), colormaps[SEQUENTIAL])
    figure, ax = new_figure()
    figure.set_layout_engine("none")

    notes = {node: f"{value:.0%}" for node, value in shown.items()}
    notes |= dict.fromkeys(sources, "source")
    labels = [_label(node, notes.get(node)) for node in nodes]
    texts = [ax.text(0, 0, label, size=_POINTS, ha="center", va="center") for label in labels]
    figure.fit_fonts()  # type: ignore[attr-defined]
    half = np.array([_half_size(text) for text in texts])
    number = {node: position for position, node in enumerate(nodes)}
    pairs = [(number[a], number[b]) for a, b in arcs]
    centres = place_nodes(len(nodes), pairs, 2 * half.max(axis=0) + _GAP)

    for node, text, centre, size in zip(nodes, texts, centres, half, strict=True):
        fill: Any = scale.cmap(float(shown[node])) if node in shown else "#f1f3f4"
        fill = _SOURCE if node in sources else fill
        box = FancyBboxPatch(
            centre - size, 2 * size[0], 2 * size[1], _SHAPE, fc=fill, ec=GREY, lw=0.7, zorder=2
        )
        ax.add_artist(box)
        dark = np.dot(to_rgb(fill), (0.299, 0.587, 0.114)) < 0.5
        text.set(position=centre, color="white" if dark else "black")

    reach = [centres - half, centres + half]
    for (a, b), style in zip(pairs, arcs.values(), strict=True):
        points = route_arc(centres, half, a, b, twin=(nodes[b], nodes[a]) in arcs)
        _draw_arc(ax, trim_arc(points, half[a] - 0.02, half[b]), style)
        reach.append(np.array([0.25, 0.5, 0.25]) @ points)
    extent = np.vstack(reach)
    corners = extent.min(axis=0) - 0.15, extent.max(axis=0) + 0.15
    _frame(figure, ax, corners, title, scale if shown else None, value_label, legend or {})
    return figure


def _label(node: str, note: str | None) -> str:
    lines = [plain(line) for line in textwrap.wrap(str(node), _WRAP)]
    return "\n".join(lines if note is None else [*lines, note])


def _half_size(text: Any) -> tuple[float, float]:
    """Half a label's box, in inches."""
    lines = text.get_text().split("\n")
    font = text.get_fontproperties()
    width = max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in lines)
    return max(width / 144 + 0.07, 0.22), len(lines) * _POINTS * 1.25 / 144 + 0.045


def _line_style(style: Mapping[str, Any]) -> dict[str, Any]:
    return {"color": GREY, "linewidth": 1.1} | {k: v for k, v in style.items() if k != "arrow"}


def _draw_arc(ax: Axes, points: Any, style: Mapping[str, Any]) -> None:
    arrow = FancyArrowPatch(
        path=Path(points, [Path.MOVETO, Path.CURVE3, Path.CURVE3]),
        arrowstyle="-|>" if style.get("arrow", True) else "-",
        mutation_scale=11,
        zorder=1,
        **_line_style(style),
    )
    ax.add_artist(arrow)


def _frame(
    figure: Figure,
    ax: Axes,
    corners: tuple[Any, Any],
    title: str,
    scale: ScalarMappable | None,
    value_label: str,
    legend: Mapping[str, Mapping[str, Any]],
) -> None:
    """Size the figure so that one data unit is one inch, with a title above and keys below."""
    low, high = corners
    inner = high - low
    width = max(inner[0], 6.5)
    heading = [part for line in title.splitlines() for part in textwrap.wrap(line, int(width * 10))]
    keys = 0.3 * -(-len(legend) // 3)
    below, above = keys + (0.65 if scale else 0.05), 0.12 + 0.22 * len(heading)
    height = inner[1] + below + above
    figure.set_size_inches(width, height)
    ax.set_position(
        ((1 - inner[0] / width) / 2, below / height, inner[0] / width, inner[1] / height)
    )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    figure.suptitle("\n".join(map(plain, heading)), y=1 - 0.08 / height, size=11)
    if scale:
        bar = figure.add_axes(
            (0.5 - 1.75 / width, (keys + 0.48) / height, 3.5 / width, 0.1 / height)
        )
        figure.colorbar(scale, bar, orientation="horizontal", format=PercentFormatter(1))
        bar.set_xlabel(plain(value_label), size=9, labelpad=2)
        bar.tick_params(labelsize=8)
    if legend:
        lines = [Line2D([], [], label=plain(k), **_line_style(v)) for k, v in legend.items()]
        figure.legend(handles=lines, loc="lower center", ncols=3, frameon=False, fontsize=9)
