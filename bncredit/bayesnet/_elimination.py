"""Planning exact inference: an elimination order, and the size of its tables before any is made."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from bncredit.bayesnet._model import Model


class Bucket(NamedTuple):
    """The table in which one node is summed out. The result goes to the bucket of `scope[1]`."""

    scope: tuple[int, ...]  # the node, then its remaining neighbours, in elimination order
    families: tuple[int, ...]  # the nodes whose conditional tables are multiplied in here


class Plan(NamedTuple):
    """The buckets in elimination order, and the cells of all their tables."""

    buckets: tuple[Bucket, ...]
    cells: int


def plan_elimination(model: Model, nodes: tuple[int, ...], max_cells: float) -> Plan | None:
    """A plan for `nodes`, which include their ancestors, or None if it needs over `max_cells`."""
    return _plan(model.parents, model.arity, nodes, max_cells)


@lru_cache(maxsize=256)
def _plan(
    parents: tuple[tuple[int, ...], ...],
    arity: tuple[int, ...],
    nodes: tuple[int, ...],
    max_cells: float,
) -> Plan | None:
    # Sets of nodes are the bits of an integer.
    links = dict.fromkeys(nodes, 0)
    for node in nodes:
        family = sum(1 << member for member in (*parents[node], node))
        for member in _members(family):
            links[member] |= family & ~(1 << member)

    def cost(node: int) -> tuple[int, int]:
        """The links that summing the node out would add, then the size of its table."""
        around = list(_members(links[node]))
        fill = sum((links[node] & ~links[other]).bit_count() - 1 for other in around)
        # A node with one state counts as two, which keeps a table's axes within NumPy's limit.
        return fill, math.prod(max(arity[member], 2) for member in (node, *around))

    costs = {node: cost(node) for node in nodes}
    neighbours, cells = {}, 0
    while costs:
        node = min(costs, key=costs.__getitem__)
        fill, size = costs.pop(node)
        cells += size
        if cells > max_cells:
            return None
        stale = around = links.pop(node)
        neighbours[node] = list(_members(around))
        for other in neighbours[node]:
            links[other] = (links[other] | around) & ~(1 << other | 1 << node)
            stale |= links[other] if fill else 0
        for other in _members(stale):
            if around >> other & 1 or (links[other] & around).bit_count() > 1:
                costs[other] = cost(other)

    place = {node: position for position, node in enumerate(neighbours)}.__getitem__
    families: dict[int, list[int]] = {node: [] for node in neighbours}
    for node in nodes:
        families[min((*parents[node], node), key=place)].append(node)
    buckets = (
        Bucket((node, *sorted(around, key=place)), tuple(families[node]))
        for node, around in neighbours.items()
    )
    return Plan(tuple(buckets), cells)


def _members(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest
