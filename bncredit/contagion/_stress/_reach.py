"""Whom a scenario cannot move, by the graph alone."""

from collections.abc import Collection

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from bncredit.bayesnet import Dag


def unmoved(dag: Dag, named: Collection[str], forced: Collection[str] = ()) -> list[str]:
    """The nodes that share no ancestor with those `named`, once the `forced` lose their parents."""
    lines = _lineages(dag, forced)
    reached = lines[[node in named for node in dag.nodes]].any(axis=0)
    return [node for node, line in zip(dag.nodes, lines, strict=True) if not line[reached].any()]


def unlinked_pairs(dag: Dag) -> int:
    """How many pairs of nodes are independent whatever the tables hold."""
    lines = _lineages(dag).astype(np.float32)
    return int((lines @ lines.T == 0).sum()) // 2


def _lineages(dag: Dag, cut: Collection[str] = ()) -> NDArray[np.bool_]:
    """Node x node: itself and its ancestors."""
    position = {node: number for number, node in enumerate(dag.nodes)}
    lines = np.eye(len(position), dtype=bool)
    for node in nx.topological_sort(dag.to_networkx()):
        for parent in () if node in cut else dag.parents(node):
            lines[position[node]] |= lines[position[parent]]
    return lines
