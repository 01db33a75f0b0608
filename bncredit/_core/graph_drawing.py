"""Drawing a directed graph with every name readable, no box over another, and arcs around them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import networkx as nx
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
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from bncredit._core.plotting import GREY, SEQUENTIAL, new_figure, plain

_POINTS = 9
_WRAP = 14
_SOURCE = "#1b1b1b"
_SHAPE = "round,pad=0,rounding_size=0.06"
_GAP = np.array([0.36, 0.32])
_CELLS_PER_NODE = 1.9
_BENDS = sorted(np.arange(-12, 13) / 20, key=abs)
# What a crossing, and an arc through a third box, cost in cell widths of arc.
_CROSSING, _HIDDEN = 1.5, 4.0
_MOST_UNTANGLED_ARCS = 160
_MANY_NODES = 150
_NEAR_CELLS = 19
_STEPS = np.linspace(0, 1, 61)[:, None]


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


def place_nodes(count: int, pairs: list[tuple[int, int]], cell: NDArray) -> NDArray:
    """Centres, shape (count, 2), in distinct cells of a brick pattern with cells of that size."""
    return _place(count, tuple(sorted(pairs)), tuple(cell)).copy()


@lru_cache(maxsize=8)  # one network is often drawn for many scenarios
def _place(count: int, pairs: tuple[tuple[int, int], ...], size: tuple[float, ...]) -> NDArray:
    linked, cell = np.zeros((count, count)), np.array(size)
    for a, b in pairs:
        linked[a, b] = linked[b, a] = 1
    joined = linked.any(axis=0)
    columns = max(2, round(math.sqrt(_CELLS_PER_NODE * count * 1.1 * cell[1] / cell[0])))
    centres = np.zeros((count, 2))
    # Nodes without arcs stand in rows underneath, where they do not squeeze the others.
    row, column = np.divmod(np.arange((~joined).sum()), columns)
    centres[~joined] = np.column_stack([column, -1 - row]) * cell
    if joined.any():
        linked = linked[np.ix_(joined, joined)]
        rows = math.ceil(_CELLS_PER_NODE * len(linked) / columns)
        row, column = np.divmod(np.arange(rows * columns), columns)
        cells = np.column_stack([column + 0.5 * (row % 2), row]) * cell
        wish = _spread_out(linked) * cells.max(axis=0)
        place = linear_sum_assignment(cdist(wish, cells, "sqeuclidean"))[1]
        place = _shorten_arcs(place, linked, cdist(cells, cells) ** 1.5)
        if linked.sum() <= 2 * _MOST_UNTANGLED_ARCS:
            place = _untangle(place, linked, cells / cell)
        centres[joined] = cells[place] - cells[place].min(axis=0)
    return centres


def route_arc(centres: NDArray, half: NDArray, a: int, b: int, twin: bool) -> NDArray:
    """Points of the gentlest curve from box `a` to box `b` that misses the others.

    `half` is each box's half width and height. An arc with a `twin` going back bends to its
    own side only, so that the two stay apart.
    """
    start, end = centres[a], centres[b]
    across = np.array([end[1] - start[1], start[0] - end[0]])
    near = (np.abs(centres - (start + end) / 2) < half + 0.7 * np.hypot(*across)).all(axis=1)
    near[[a, b]] = False
    others, reach = centres[near], half[near] + 0.05
    best, fewest = centres[[a, b]], math.inf
    bends = _BENDS if len(others) <= _MANY_NODES else _BENDS[:3]  # no way through anyhow
    for bend in (bend for bend in bends if bend > 0 or not twin):
        points = np.array([start, (start + end) / 2 + bend * across, end])
        inside = (np.abs(_blend(points, _STEPS, _STEPS)[:, None] - others) < reach).all(axis=2)
        if inside.sum() < fewest:
            best, fewest = points, inside.sum()
        if fewest == 0:
            break
    return best


def trim_arc(points: NDArray, tail: NDArray, head: NDArray) -> NDArray:
    """The part of a curve that lies outside its two boxes, whose half sizes are given."""
    t = np.linspace(0, 1, 1001)
    curve = _blend(points, t[:, None], t[:, None])
    first = t[(np.abs(curve - points[0]) < tail).all(axis=1).argmin()]
    last = t[::-1][(np.abs(curve[::-1] - points[2]) < head).all(axis=1).argmin()]
    return _blend(points, np.array([[first], [first], [last]]), np.array([[first], [last], [last]]))


def _blend(points: NDArray, s: NDArray, t: NDArray) -> NDArray:
    """A quadratic Bézier curve's point if s is t, or else the control point of its part between."""
    return (1 - s) * (1 - t) * points[0] + (s + t - 2 * s * t) * points[1] + s * t * points[2]


def _spread_out(linked: NDArray) -> NDArray:
    """Kamada and Kawai's layout, on the unit square, with loose parts kept near the rest."""
    count = len(linked)
    if count < 3:
        return np.linspace(0, 1, count)[:, None] * np.ones(2)
    steps = shortest_path(linked, unweighted=True)
    steps[np.isinf(steps)] = 0.6 * steps[np.isfinite(steps)].max() + 1
    if count <= _MANY_NODES:
        distance = {node: dict(enumerate(row)) for node, row in enumerate(steps)}
        layout = nx.kamada_kawai_layout(nx.empty_graph(count), dist=distance)
        points = np.array([layout[node] for node in range(count)])
    else:  # classical scaling is rougher, and far quicker
        centred = steps**2 - (steps**2).mean(axis=0)
        points = eigh(centred - centred.mean(axis=1, keepdims=True), subset_by_index=(0, 1))[1]
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    # Ranks thin out the crowded middle.
    return (scaled + points.argsort(axis=0).argsort(axis=0) / (count - 1)) / 2


def _shorten_arcs(place: NDArray, linked: NDArray, length: NDArray) -> NDArray:
    """Swap pairs of nodes while that shortens the arcs. The occupied cells stay the same."""
    tails, heads = np.nonzero(linked)
    for _ in range(10):
        before = place.copy()
        for node in range(len(place)):
            away = length[place[node], place]
            now = np.bincount(tails, length[place[tails], place[heads]])
            after = length[np.ix_(place[heads[tails == node]], place)].sum(axis=0)
            after += np.bincount(tails, away[heads])
            gain = now[node] + now - after - 2 * linked[node] * away
            other = int(gain.argmax())
            if gain[other] > 1e-9:
                place[[node, other]] = place[[other, node]]
        if (before == place).all():
            break
    return place


def _untangle(place: NDArray, linked: NDArray, cells: NDArray) -> NDArray:
    """Move each node to the nearby cell, free or by a swap, that leaves the least clutter."""
    tails, heads = np.nonzero(np.triu(linked))
    # A cell's nearest is itself, so staying put wins a tie.
    near = cdist(cells, cells).argsort(axis=1, kind="stable")[:, :_NEAR_CELLS]
    for _ in range(6):
        before = place
        for node in range(len(place)):
            targets = near[place[node]]
            layouts = np.where(place == targets[:, None], place[node], place)
            layouts[:, node] = targets
            place = layouts[_clutter(cells[layouts], tails, heads).round(6).argmin()]
        if (before == place).all():
            break
    return place


def _clutter(points: NDArray, tails: NDArray, heads: NDArray) -> NDArray:
    """The cost of each layout in `points`, shape (layouts, nodes, 2), where a cell is 1 by 1."""
    step = points[:, heads] - points[:, tails]
    squared = (step**2).sum(axis=2)
    # (layout, arc, node): how far the node is along the arc, and to its side.
    along, side = (
        way @ points.transpose(0, 2, 1) - (way * points[:, tails]).sum(axis=2, keepdims=True)
        for way in (step, step[..., ::-1] * (-1, 1))
    )
    hidden = (along > 0) & (along < squared[..., None])
    hidden &= np.abs(side) < 0.37 * np.abs(step).sum(axis=2, keepdims=True)
    signs = np.sign(side).astype(np.int8)
    straddles = signs[..., tails] * signs[..., heads] < 0
    crossings = (straddles & straddles.transpose(0, 2, 1)).sum(axis=(1, 2)) / 2
    return np.sqrt(squared).sum(axis=1) + _CROSSING * crossings + _HIDDEN * hidden.sum(axis=(1, 2))
