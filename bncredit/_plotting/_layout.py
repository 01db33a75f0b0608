"""Placing a graph's boxes so that none overlap, and bending its arcs around them."""

import math

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

_CELLS_PER_NODE = 1.9
_BENDS = (0.0, 0.1, -0.1, 0.2, -0.2, 0.3, -0.3, 0.42, -0.42, 0.55, -0.55)
_STEPS = np.linspace(0, 1, 61)[:, None]


def place_nodes(count: int, pairs: list[tuple[int, int]], cell: NDArray) -> NDArray:
    """Centres, shape (count, 2), in distinct cells of a brick pattern with cells of that size."""
    linked = np.zeros((count, count))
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
        centres[joined] = cells[_shorten_arcs(place, linked, cdist(cells, cells) ** 1.5)]
    return centres


def route_arc(centres: NDArray, half: NDArray, a: int, b: int, twin: bool) -> NDArray:
    """Points of the gentlest curve from box `a` to box `b` that misses the others.

    `half` is each box's half width and height. An arc with a `twin` going back bends to its
    own side only, so that the two stay apart.
    """
    start, end = centres[a], centres[b]
    across = np.array([end[1] - start[1], start[0] - end[0]])
    best, fewest = centres[[a, b]], math.inf
    for bend in (bend for bend in _BENDS if bend > 0 or not twin):
        control = (start + end) / 2 + bend * across
        curve = (1 - _STEPS) ** 2 * start + 2 * _STEPS * (1 - _STEPS) * control + _STEPS**2 * end
        inside = (np.abs(curve[:, None] - centres) < half + 0.05).all(axis=2)
        inside[:, [a, b]] = False
        if inside.sum() < fewest:
            best, fewest = np.array([start, control, end]), inside.sum()
        if fewest == 0:
            break
    return best


def _spread_out(linked: NDArray) -> NDArray:
    """Kamada and Kawai's layout, on the unit square, with loose parts kept near the rest."""
    count = len(linked)
    if count < 3:
        return np.linspace(0, 1, count)[:, None] * np.ones(2)
    steps = shortest_path(linked, unweighted=True)
    steps[np.isinf(steps)] = 0.6 * steps[np.isfinite(steps)].max() + 1
    distance = {node: dict(enumerate(row)) for node, row in enumerate(steps)}
    layout = nx.kamada_kawai_layout(nx.empty_graph(count), dist=distance)
    points = np.array([layout[node] for node in range(count)])
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    # Ranks thin out the crowded middle.
    return (scaled + points.argsort(axis=0).argsort(axis=0) / (count - 1)) / 2


def _shorten_arcs(place: NDArray, linked: NDArray, length: NDArray) -> NDArray:
    """Swap pairs of nodes while that shortens the arcs. The occupied cells stay the same."""
    for _ in range(10):
        before = place.copy()
        for node in range(len(place)):
            between = length[np.ix_(place, place)]
            now = (linked * between).sum(axis=1)
            after = linked[node] @ between + linked @ between[node]
            gain = now[node] + now - after - 2 * linked[node] * between[node]
            other = int(gain.argmax())
            if gain[other] > 1e-9:
                place[[node, other]] = place[[other, node]]
        if (before == place).all():
            break
    return place
