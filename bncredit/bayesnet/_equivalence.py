"""From a graph to its equivalence class and back. Matrices are indexed [child, parent]."""

import heapq
from collections.abc import Iterable

from numpy.typing import NDArray

from bncredit._core.kernels import lean_kernel

COMPELLED, REVERSIBLE = 1, 2


@lean_kernel
def mark_reversible(arcs: NDArray, order: NDArray, waiting: NDArray) -> None:
    """Turn to REVERSIBLE each 1 whose arc points the other way in some equivalent graph.

    This is Chickering's (1995) labelling. `order` and `waiting` are scratch, one for each node.
    """
    nodes, ready = len(arcs), 0
    for node in range(nodes):
        waiting[node] = 0
        for parent in range(nodes):
            waiting[node] += arcs[node, parent]
        if waiting[node] == 0:
            order[ready] = node
            ready += 1
    for position in range(nodes):
        last = order[position]
        for child in range(nodes):
            if arcs[child, last] == 0:
                continue
            waiting[child] -= 1
            if waiting[child] > 0:
                continue
            order[ready] = child
            ready += 1
            # `last` is the child's latest parent, and its own arcs are already marked.
            compelled = False
            for node in range(nodes):
                compelled |= (arcs[last, node] == COMPELLED) & (arcs[child, node] == 0)
                compelled |= (arcs[last, node] == 0) & (arcs[child, node] != 0) & (node != last)
            if not compelled:
                for node in range(nodes):
                    if arcs[child, node] != 0 and arcs[last, node] != COMPELLED:
                        arcs[child, node] = REVERSIBLE


def extension_order(
    nodes: int, directed: Iterable[tuple[int, int]], undirected: Iterable[tuple[int, int]]
) -> list[int]:
    """Each node's place in an order that directs a partly directed graph without new colliders.

    Dor and Tarsi's (1992) method takes sinks off one by one, here the latest column first.
    Where no such order exists, the node with the fewest children and new colliders goes next.
    """
    children: list[set[int]] = [set() for _ in range(nodes)]
    loose: list[set[int]] = [set() for _ in range(nodes)]
    adjacent: list[set[int]] = [set() for _ in range(nodes)]
    for links, pairs in ((children, directed), (loose, undirected)):
        for one, other in pairs:
            links[one].add(other)
            adjacent[one].add(other)
            adjacent[other].add(one)
            if links is loose:
                loose[other].add(one)

    def cost(node: int) -> tuple[int, int, int]:
        colliders = sum(len(adjacent[node] - adjacent[other]) - 1 for other in loose[node])
        return len(children[node]), colliders, -node

    costs = {node: cost(node) for node in range(nodes)}
    place, queue = [0] * nodes, sorted(costs.values())
    while costs:
        least = heapq.heappop(queue)
        if costs.get(sink := -least[2]) != least:  # it has changed since it was queued
            continue
        del costs[sink]
        place[sink] = len(costs)
        for other in adjacent[sink]:
            for links in (children, loose, adjacent):
                links[other].discard(sink)
        for other in adjacent[sink]:
            costs[other] = cost(other)
            heapq.heappush(queue, costs[other])
    return place
