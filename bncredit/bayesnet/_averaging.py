"""From the graphs of many replicates to one."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit.bayesnet._dag import Dag
from bncredit.bayesnet._equivalence import COMPELLED, extension_order
from bncredit.bayesnet._moves import FORBIDDEN, MOST_TABLE_CELLS, REQUIRED
from bncredit.bayesnet._search import Found, Search


class Pairs(NamedTuple):
    """Every pair that some replicate joined. Arrays, since most refits never show a table."""

    parent: NDArray[np.object_]
    child: NDArray[np.object_]
    strength: NDArray[np.float64]
    direction: NDArray[np.float64]
    status: NDArray[np.object_]

    def table(self) -> pd.DataFrame:
        columns = ("from", "to", "strength", "direction", "status")
        return pd.DataFrame(dict(zip(columns, self, strict=True)))

    def edges(self) -> pd.DataFrame:
        present = (self.status == "kept") | (self.status == "turned")
        return Pairs(*(column[present] for column in self)).table().drop(columns="status")

    def changed(self) -> list[tuple[str, str, str]]:
        """From, to and status of the pairs that could not take their majority direction."""
        rows = zip(self.parent, self.child, self.status, strict=True)
        return [row for row in rows if row[2] in ("turned", "dropped")]


def count_halves(found: Found, nodes: int) -> NDArray[np.int64]:
    """Half votes for each [parent, child]: two for a directed arc, one each way for another."""
    directed = found.mark == COMPELLED
    forward = found.parent.astype(np.int64) * nodes + found.child
    both = np.bincount(forward[~directed], minlength=nodes**2).reshape(nodes, nodes)
    return 2 * np.bincount(forward[directed], minlength=nodes**2).reshape(nodes, -1) + both + both.T


def significance_threshold(strengths: NDArray[np.float64]) -> float:
    """The least strength that Scutari and Nagarajan's (2013) rule keeps, from those of all pairs.

    Ideal strengths are 0 for a share t of the pairs and 1 for the rest. The t whose distribution
    function is nearest to the observed one in L1 is the latter's median over [0, 1], which is its
    value at one half. The pairs above the t-quantile are kept: those stronger than one half.
    """
    strong = strengths[strengths > 0.5]
    return float(strong.min()) if len(strong) else 1.0


def average(
    search: Search, halves: NDArray[np.int64], replicates: int, threshold: float
) -> tuple[Dag, Pairs]:
    """Add the pairs that reach `threshold`, strongest first, each in its majority direction.

    Equal strengths go in order of direction, then of columns. Required arcs come before all.
    """
    nodes, limits = search.data.nodes, search.rules.limits
    one, other = np.nonzero(np.triu(halves + halves.T))
    votes = halves[one, other] + halves[other, one]
    flip = halves[other, one] > halves[one, other]
    flip = (flip | (limits[one, other] == REQUIRED)) & (limits[other, one] != REQUIRED)
    parents, children = np.where(flip, other, one), np.where(flip, one, other)
    required = limits[children, parents] == REQUIRED
    strong = votes / (2 * replicates) >= threshold - 1e-12
    tied = strong & ~required & (halves[one, other] == halves[other, one])
    if tied.any():
        # Column order alone would invent colliders that no replicate had.
        pairs = np.column_stack([parents, children])
        place = np.array(
            extension_order(len(nodes), pairs[strong & ~tied].tolist(), pairs[tied].tolist())
        )
        flip = tied & (place[parents] > place[children])
        parents, children = np.where(flip, children, parents), np.where(flip, parents, children)

    order = np.lexsort((other, one, -halves[parents, children], -votes, ~required))
    status = np.full(len(order), "weak", dtype=object)
    graph = _Builder(search)
    for pair in order[strong[order]].tolist():
        parent, child = int(parents[pair]), int(children[pair])
        if graph.add(parent, child):
            status[pair] = "kept"
        elif graph.add(child, parent):
            status[pair] = "kept" if tied[pair] else "turned"
            parents[pair], children[pair] = child, parent
        else:
            status[pair] = "dropped"
    names = np.array(nodes, dtype=object)
    return Dag(nodes, graph.arcs), Pairs(
        parent=names[parents[order]],
        child=names[children[order]],
        strength=(votes / (2 * replicates))[order],
        direction=(halves[parents, children] / votes)[order],
        status=status[order],
    )


class _Builder:
    """A growing graph that stays acyclic and within a search's rules."""

    def __init__(self, search: Search) -> None:
        self.nodes, self.rules = search.data.nodes, search.rules
        self.arity = search.data.arity.tolist()
        self.cells = list(self.arity)
        self.degree = [0] * len(self.nodes)
        self.above = np.eye(len(self.nodes), dtype=bool)
        self.arcs: list[tuple[str, str]] = []

    def add(self, parent: int, child: int) -> bool:
        limit, cells = self.rules.limits[child, parent], self.cells[child] * self.arity[parent]
        full = self.degree[child] >= self.rules.max_parents or cells > MOST_TABLE_CELLS
        if limit != REQUIRED and (limit == FORBIDDEN or full or self.above[parent, child]):
            return False
        self.above[self.above[:, child]] |= self.above[parent]
        self.degree[child] += 1
        self.cells[child] = cells
        self.arcs.append((self.nodes[parent], self.nodes[child]))
        return True
