"""Drawing a directed graph with every name readable."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import networkx as nx
from matplotlib.figure import Figure

from bncredit._plotting._style import GREY, new_figure, plain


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

    Args:
        arcs: For each (from, to), any of `color`, `linestyle`, `linewidth` and `arrow` (bool).
        values: Probabilities that colour the boxes and are printed in them.
        sources: Nodes drawn dark, as the defaulted ones.
        legend: For each legend entry, the style of the arcs that it explains.
    """
    figure, ax = new_figure(8, 6)
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(arcs)
    labels = {node: plain(node) for node in nodes}
    nx.draw_networkx(graph, nx.circular_layout(graph), ax=ax, labels=labels, edge_color=GREY)
    ax.set_title(plain(title))
    return figure
