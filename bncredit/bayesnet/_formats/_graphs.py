"""A graph as GraphML or DOT."""

from collections.abc import Sequence

import pandas as pd


def to_graphml(nodes: Sequence[str], edges: pd.DataFrame) -> str:
    """GraphML, with the further columns of `edges` as attributes."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    for edge in edges.to_dict("records"):
        graph.add_edge(edge.pop("from"), edge.pop("to"), **edge)
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *nx.generate_graphml(graph), ""])


def to_dot(nodes: Sequence[str], edges: pd.DataFrame) -> str:
    """Graphviz's DOT, with the further columns of `edges` as attributes."""
    lines = [f"  {_quote(node)};" for node in nodes]
    for edge in edges.to_dict("records"):
        arc = f"{_quote(edge.pop('from'))} -> {_quote(edge.pop('to'))}"
        attributes = ", ".join(f'{key}="{value:g}"' for key, value in edge.items())
        lines.append(f"  {arc} [{attributes}];" if attributes else f"  {arc};")
    return "\n".join(["digraph network {", *lines, "}", ""])


def _quote(name: str) -> str:
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'
