"""Plots of graphs and of answers."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bncredit._core.checks import check_number, counted, resolve_names
from bncredit._core.graph_drawing import draw_graph
from bncredit._core.plotting import COLOURS, GREY, SEQUENTIAL, draw_heatmap, new_figure, plain

_MOST_NAMED_BARS = 120
_MOST_NAMED_STATES = 20


def plot_edges(
    nodes: Sequence[str],
    edges: pd.DataFrame,
    values: "Mapping[str, float] | pd.Series | None",
    sources: str | Collection[str],
    value_label: str,
    title: str,
) -> Figure:
    """A graph whose arcs are thicker the stronger they are."""
    strengths = edges.reindex(columns=["strength"])["strength"]
    arcs = {
        (parent, child): {} if np.isnan(strength) else _strength_style(strength)
        for parent, child, strength in zip(edges["from"], edges["to"], strengths, strict=True)
    }
    legend = None
    if strengths.notna().any():
        legend = {f"In {share:.0%} of replicates": _strength_style(share) for share in (1, 0.5)}
    colours = None
    if values is not None:
        colours = {
            resolve_names(str(name), nodes, "name")[0]: check_number(
                f"the value of {name}", _rounded(value), 0, 1
            )
            for name, value in values.items()
            if not pd.isna(value)
        }
    return draw_graph(
        nodes,
        arcs,
        values=colours,
        value_label=value_label,
        sources=resolve_names(sources, nodes, "name"),
        legend=legend,
        title=title,
    )


def plot_difference(
    nodes: Sequence[str], edges: pd.DataFrame, labels: tuple[str, str], distance: int
) -> Figure:
    """Two structures as one graph, with a style for each kind of difference."""
    kinds: dict[str, tuple[str, dict[str, Any]]] = {
        "same": ("In both", {"color": GREY, "linewidth": 0.9}),
        "redirected": (
            "In both, directed differently",
            {"color": COLOURS[2], "linestyle": ":", "linewidth": 1.8},
        ),
        "extra": (f"Only in {labels[0]}", {"color": COLOURS[0], "linewidth": 2.4}),
        "missing": (
            f"Only in {labels[1]}",
            {"color": COLOURS[1], "linestyle": "--", "linewidth": 1.8},
        ),
    }
    arcs = {
        (parent, child): {**kinds[status][1], "arrow": bool(directed)}
        for parent, child, directed, status in edges.to_numpy().tolist()
    }
    title = f"Structural Hamming distance {distance}"
    return draw_graph(nodes, arcs, legend=dict(kinds.values()), title=title)


def plot_strengths(pairs: pd.DataFrame, threshold: float, replicates: int) -> Figure:
    """Each pair's strength, strongest first. A gap at the threshold means a clear-cut graph."""
    figure, ax = new_figure(7, 4)
    strengths = np.sort(pairs["strength"].to_numpy(float))[::-1]
    rank, kept = np.arange(1, len(strengths) + 1), strengths >= threshold - 1e-12
    ax.plot(rank[kept], strengths[kept], "o", color=COLOURS[0], markersize=4, label="Kept")
    ax.plot(rank[~kept], strengths[~kept], "x", color=GREY, markersize=4, label="Too weak")
    ax.axhline(threshold, color=COLOURS[1], linestyle="--", label=f"Threshold {threshold:.3g}")
    ax.set(xlabel="Pairs, strongest first", ylim=(-0.02, 1.02))
    ax.set_ylabel(f"Share that join the pair, of {counted(replicates, 'replicate')}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def plot_distributions(probabilities: pd.DataFrame) -> Figure:
    """A stacked bar for each node."""
    nodes, states = probabilities.shape
    figure, ax = new_figure(7, 1.3 + 0.2 * min(nodes, _MOST_NAMED_BARS))
    left = np.zeros(nodes)
    shades = colormaps[SEQUENTIAL](np.linspace(0.12, 0.85, states))
    for (state, column), shade in zip(probabilities.fillna(0).items(), shades, strict=True):
        ax.barh(np.arange(nodes), column, left=left, color=shade, label=plain(state))
        left = left + column.to_numpy()
    named = probabilities.index if nodes <= _MOST_NAMED_BARS else []
    ax.set_yticks(np.arange(len(named)), [plain(node) for node in named])
    ax.set(xlabel="Probability", xlim=(0, 1), ylim=(nodes - 0.5, -0.5))
    if states <= _MOST_NAMED_STATES:
        figure.legend(title="State", loc="outside right upper", frameon=False)
    return figure


def plot_pairwise(probabilities: pd.DataFrame) -> Figure:
    """The all-pairs matrix, without the diagonal, which would take up the colour scale."""
    side = float(np.clip(3 + 0.16 * max(probabilities.shape), 5, 14))
    figure, ax = new_figure(side + 1.2, side)
    diagonal = probabilities.index.to_numpy()[:, None] == probabilities.columns.to_numpy()
    draw_heatmap(ax, probabilities.mask(diagonal), "Conditional probability")
    ax.set(xlabel="Node asked about", ylabel="Node given")
    return figure


def plot_counts(counts: pd.DataFrame) -> Figure:
    """The chance of exactly, and of at least, each count."""
    figure, ax = new_figure(7, 4)
    ax.bar(counts.index, counts["probability"], color=COLOURS[5], label="Exactly so many")
    ax.plot(counts["at_least"], "o-", color=COLOURS[6], markersize=4, label="At least so many")
    ax.set(xlabel="Nodes in their given states", ylabel="Probability", ylim=(0, 1.03))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def _rounded(value: object) -> object:
    """A sum of probabilities may pass 1 by rounding alone."""
    return round(value, 9) if isinstance(value, float) else value


def _strength_style(strength: float) -> dict[str, float]:
    return {"linewidth": 0.4 + 1.8 * strength**2}
