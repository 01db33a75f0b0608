"""Where a graph's boxes and arcs go: no box over another, and arcs around them."""

from __future__ import annotations

import math
from functools import lru_cache

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

_CELLS_PER_NODE = 1.9
_BENDS = sorted(np.arange(-12, 13) / 20, key=abs)
# What a crossing, and an arc through a third box, cost in cell widths of arc.
_CROSSING, _HIDDEN = 1.5, 4.0
_MOST_UNTANGLED_ARCS = 160
_MANY_NODES = 150
_NEAR_CELLS = 19
_STEPS = np.linspace(0, 1, 61)[:, None]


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
    steps = shortest_path(linked, method="D", unweighted=True)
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
