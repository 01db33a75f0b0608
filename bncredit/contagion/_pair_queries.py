"""P(issuer follows | one source defaults), for many pairs, without Python in the loop.

A run asks this of some 800 refitted networks. The general queries of `bayesnet` give the same
answers, and serve all other questions. Every node here has three states. A hidden parent of all is
a last axis of the tables: given its state, the rest is an ordinary sparse network.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import inner_kernel, lean_kernel, random_bits
from bncredit._core.vectors import (
    LANES,
    aligned,
    count_lanes,
    lane_sum,
    load,
    maximum,
    negative_bits,
    repeat,
    store,
)
from bncredit.bayesnet.internal import BATCH_ALLOWANCE, MAX_CELLS
from bncredit.contagion._mixtures import WIDTH

_MOST_PARENTS = 8  # to sample, since each word of draws goes through all their configurations
_LARGEST_CLIQUE = 14
_WORDS = 32  # of LANES draws each, made together
_POOL = 2**16


class Families(NamedTuple):
    """A network whose node j has the rows of `tables` from `first[j]` on."""

    members: NDArray  # node x (itself, its parents, then -1), from the fastest-changing state
    base: int  # the rows that a table keeps for each member's states: 3, or 4 with a spare one
    first: NDArray
    tables: NDArray  # row x hidden state, padded to whole vectors
    shares: NDArray  # hidden state

    @property
    def can_be_sampled(self) -> bool:
        return self.members.shape[1] <= _MOST_PARENTS + 1


class _Tree(NamedTuple):
    """A junction tree with a clique for each node: the node, which changes fastest, and those
    neighbours that are eliminated after it."""

    cliques: NDArray  # node x members, then -1
    order: NDArray  # of elimination
    place: NDArray  # each node's in that order
    above: NDArray  # the next clique toward the root, or -1
    start: NDArray  # of each clique's cells
    size: NDArray


def exact_gammas(
    network: Families, sources: NDArray, wanted: NDArray, evidence: NDArray, event: NDArray
) -> NDArray | None:
    """Source x node, where `wanted`; NaN if the evidence is impossible. None if the network is too
    dense. `evidence` and `event` mark states.

    References
    ----------
    Lauritzen and Spiegelhalter (1988), Local computations with probabilities on graphical
    structures and their application to expert systems, Journal of the Royal Statistical Society B
    50(2).
    """
    nodes = len(network.members)
    tree, cells = _junction_tree(network, wanted, max(int((network.shares > 0).sum()), WIDTH))
    if cells < 0:
        return None
    joint, largest = np.zeros((len(sources), nodes + 1)), int(tree.size.max())
    work, index = aligned((3 * cells + largest, WIDTH)), np.empty(nodes + largest, np.int64)
    _propagate(network, tree, sources, wanted, evidence, event, work, index, cells, joint)
    return _conditional(joint)


def is_too_dense(network: Families, wanted: NDArray) -> bool:
    """Whether the general queries, which do not pad the hidden state, would sample too."""
    return _junction_tree(network, wanted, int((network.shares > 0).sum()))[1] < 0


def _junction_tree(network: Families, wanted: NDArray, depth: int) -> tuple[_Tree, int]:
    """The tree and its cells, which are -1 if with `depth` numbers in each they are too many."""
    nodes = len(network.members)
    tree = _Tree(np.empty((nodes, _LARGEST_CLIQUE + 1), np.int64), *np.full((5, nodes), -1))
    room = MAX_CELLS / depth / max(np.count_nonzero(wanted) / nodes / BATCH_ALLOWANCE, 1)
    return tree, _triangulate(network.members, room, tree, np.zeros((nodes, nodes), bool))


def sampled_gammas(
    network: Families,
    sources: NDArray,
    wanted: NDArray,
    evidence: NDArray,
    event: NDArray,
    draws: int,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray]:
    """`exact_gammas` by logic sampling, stratified by the hidden state, and the probability of each
    case's evidence. Here a case is a row of `sources`, which all default.

    References
    ----------
    Henrion (1988), Propagating uncertainty in Bayesian networks by probabilistic logic sampling,
    Machine Intelligence and Pattern Recognition 5.
    """
    nodes = len(network.members)
    depth, last = np.zeros(nodes + 1, int), None
    while last is None or (depth != last).any():
        last, depth = depth, np.append(depth[network.members[:, 1:]].max(axis=1, initial=0) + 1, 0)
    # Uniform numbers are runs of one shuffled grid, since making them would take most of the time.
    pool = np.resize((rng.permutation(_POOL) + 0.5) / _POOL, _POOL + LANES).astype(np.float32)
    # A last node is always in the event, and so counts the draws that meet the evidence.
    asked = np.zeros((len(sources), nodes // LANES + 1, LANES), bool)
    flat = asked.reshape(len(sources), -1)
    flat[:, :nodes], flat[:, nodes] = wanted, True
    events = np.zeros((asked.shape[1], _WORDS, LANES), np.uint64)
    events[-1, :, nodes % LANES] = ~np.uint64(0)
    joint, seed = np.zeros(flat.shape), int(rng.integers(2**63))
    states, masks = (
        np.empty((nodes, 3, _WORDS), np.uint64),
        np.empty(3**_MOST_PARENTS, np.uint64),
    )
    rows, counts = np.empty(len(masks), np.int64), np.empty(LANES, np.uint32)
    work = states, events, np.arange(_WORDS), masks, rows, counts
    order, words = np.argsort(depth[:-1], kind="stable"), np.ceil(network.shares * draws / LANES)
    question = sources, np.logical_or.reduce(asked, axis=2), evidence, event
    _sample(network, order, words.astype(np.int64), pool, seed, question, work, joint)
    return _conditional(joint[:, : nodes + 1]), joint[:, nodes] / LANES


def _conditional(joint: NDArray) -> NDArray:
    """The last column is the probability of the evidence."""
    return joint[:, :-1] / np.where(joint[:, -1:] > 0, joint[:, -1:], np.nan)


@lean_kernel
def _triangulate(members: NDArray, room: float, tree: _Tree, linked: NDArray) -> int:
    """Eliminate the nodes by least fill-in. Returns the cells, or -1 if they exceed `room`."""
    cliques, order, place, above, start, size = tree
    nodes, cells, cost = len(members), 0, above  # -1 marks a cost that is out of date
    for j in range(nodes):
        for a in members[j]:
            for b in members[j]:
                linked[a, b] |= (a >= 0) & (b >= 0) & (a != b)
    for turn in range(nodes):
        best = -1
        for node in range(nodes):
            if place[node] >= 0:
                continue
            if cost[node] < 0:
                clique, width, fill = cliques[node], 1, 0
                clique[0] = node
                for other in range(nodes):
                    if linked[node, other] and width <= _LARGEST_CLIQUE:
                        for k in range(1, width):
                            fill += not linked[other, clique[k]]
                        clique[width], width = other, width + 1
                clique[min(width, _LARGEST_CLIQUE)] = -1
                cost[node] = width + 16 * (fill if width <= _LARGEST_CLIQUE else 1000)
            best = node if best < 0 or cost[node] < cost[best] else best
        width = cost[best] % 16
        order[turn], place[best], start[best], size[best] = best, turn, cells, 1
        for a in cliques[best, :width]:
            size[best] *= 3
            for b in cliques[best, :width]:
                linked[a, b] = (a != b) & (a != best) & (b != best)
            for other in range(nodes if cost[best] >= 16 else 0):
                cost[other] = -1 if linked[a, other] else cost[other]
            cost[a] = cost[a] if a == best else -1
        cells += size[best]
        if cells > room or width > _LARGEST_CLIQUE:
            return -1
    for node in range(nodes):
        above[node] = -1
        for other in cliques[node, 1:]:
            if other < 0:
                break
            if above[node] < 0 or place[other] < place[above[node]]:
                above[node] = other
    return cells


@inner_kernel
def _locate(clique: NDArray, members: NDArray, base: int, rows: NDArray) -> None:
    """For each cell of a clique, its row in a table over some of the clique's `members`."""
    rows[0], size = 0, 1
    for node in clique:
        if node < 0:
            break
        step, stride = 0, 1
        for member in members:
            if member < 0:
                break
            step, stride = stride if member == node else step, stride * base
        for cell in range(2 * size):
            rows[size + cell] = rows[cell] + step
        size *= 3


@lean_kernel
def _propagate(
    network: Families,
    tree: _Tree,
    sources: NDArray,
    wanted: NDArray,
    evidence: NDArray,
    event: NDArray,
    work: NDArray,
    index: NDArray,
    cells: int,
    joint: NDArray,
) -> None:
    """Add P(source in evidence, node in event) to `joint`, and P(evidence) to its last column.

    `work` holds three tables for each clique: P(its node | its other members), its marginal, and
    its marginal jointly with the evidence. A message follows them.
    """
    members, base, first, tables, shares = network
    cliques, order, place, above, start, size = tree
    nodes, zero = len(members), repeat(0.0, WIDTH)
    three = base - base + 3  # not a literal, for which Numba would compile the callee again
    marks, rows, message = index[:nodes], index[nodes:], work[3 * cells :]
    for k in range(0, len(shares), WIDTH):
        for cell in range(cells):
            store(work, cell * WIDTH, zero + 1.0)
        for node in range(nodes):
            home = node
            for member in members[node]:
                home = member if member >= 0 and place[member] < place[home] else home
            _locate(cliques[home], members[node], base, rows)
            for cell in range(size[home]):
                at, row = (start[home] + cell) * WIDTH, (first[node] + rows[cell]) * len(shares)
                store(work, at, load(work, at, WIDTH) * load(tables, row + k, WIDTH))
        for node in order:
            for rest in range(size[node] // 3):
                at, total = (start[node] + 3 * rest) * WIDTH, zero
                for cell in range(at, at + 3 * WIDTH, WIDTH):
                    total = total + load(work, cell, WIDTH)
                store(message, rest * WIDTH, total)
                scale = 1.0 / maximum(total, zero + 1e-300)
                for cell in range(at, at + 3 * WIDTH, WIDTH):
                    store(work, cell, load(work, cell, WIDTH) * scale)
            if above[node] >= 0:
                _locate(cliques[above[node]], cliques[node, 1:], three, rows)
                for cell in range(size[above[node]]):
                    at = (start[above[node]] + cell) * WIDTH
                    store(
                        work, at, load(work, at, WIDTH) * load(message, rows[cell] * WIDTH, WIDTH)
                    )

        # Case -1 finds the marginals. In the others, the evidence goes up from the source's clique
        # only as far as it must, and then down to the nodes that are wanted.
        for case in range(-1, len(sources)):
            beliefs, mass = work[(cells if case < 0 else 2 * cells) :], load(shares, k, WIDTH)
            for node in range(nodes):
                marks[node] = case < 0  # 1 on the way down, and 2 on the way up
            if case >= 0:
                node = top = sources[case]
                while node >= 0:
                    marks[node], node = 2, above[node]
                for target in range(nodes):
                    node = target if wanted[case, target] else -1
                    while node >= 0 and not marks[node]:
                        marks[node], node = 1, above[node]
                    if node >= 0 and marks[node] == 2 and place[node] > place[top]:
                        top = node
                node = sources[case]
                for cell in range(size[node]):
                    store(beliefs, (start[node] + cell) * WIDTH, zero + 1.0 * evidence[cell % 3])
                while True:
                    mass = zero
                    for rest in range(size[node] // 3):
                        at, total = (start[node] + 3 * rest) * WIDTH, zero
                        for cell in range(at, at + 3 * WIDTH, WIDTH):
                            likelihood = load(beliefs, cell, WIDTH)
                            total = total + likelihood * load(work, cell, WIDTH)
                            belief = likelihood * load(work, cells * WIDTH + cell, WIDTH)
                            store(beliefs, cell, belief)
                            mass = mass + belief
                        store(message, rest * WIDTH, total)
                    if node == top:
                        break
                    _locate(cliques[above[node]], cliques[node, 1:], three, rows)
                    node = above[node]
                    for cell in range(size[node]):
                        likelihood = load(message, rows[cell] * WIDTH, WIDTH)
                        store(beliefs, (start[node] + cell) * WIDTH, likelihood)
                joint[case, nodes] += lane_sum(mass)
            for turn in range(nodes - 1, -1, -1):
                node = order[turn]
                if marks[node] == 1:
                    for rest in range(size[node] // 3):
                        store(message, rest * WIDTH, mass if above[node] < 0 else zero)
                    if above[node] >= 0:
                        _locate(cliques[above[node]], cliques[node, 1:], three, rows)
                        for cell in range(size[above[node]]):
                            at = rows[cell] * WIDTH
                            belief = load(beliefs, (start[above[node]] + cell) * WIDTH, WIDTH)
                            store(message, at, load(message, at, WIDTH) + belief)
                    for cell in range(size[node]):
                        at, belief = (
                            (start[node] + cell) * WIDTH,
                            load(message, cell // 3 * WIDTH, WIDTH),
                        )
                        store(beliefs, at, belief * load(work, at, WIDTH))
                if case >= 0 and wanted[case, node]:
                    total = zero
                    for state in range(3):
                        for cell in range(state, size[node] if event[state] else 0, 3):
                            total = total + load(beliefs, (start[node] + cell) * WIDTH, WIDTH)
                    joint[case, node] += lane_sum(total)


@lean_kernel
def _sample(
    network: Families,
    order: NDArray,
    words: NDArray,
    pool: NDArray,
    seed: int,
    question: tuple[NDArray, NDArray, NDArray, NDArray],
    work: tuple[NDArray, ...],
    joint: NDArray,
) -> None:
    """As `_propagate`, from `words[k]` words of draws in hidden state k, one draw in each bit."""
    members, base, first, tables, shares = network
    sources, asked, evidence, event = question
    states, events, positions, masks, rows, counts = work
    nothing, drawn = np.uint64(0), 0
    for k in range(len(shares)):
        for done in range(0, words[k], _WORDS):
            size = min(_WORDS, words[k] - done)
            for node in order:
                for word in range(size):
                    # For each configuration of the parents, its row and the draws that are in it
                    masks[0], rows[0], count, stride = ~nothing, first[node], 1, base
                    for parent in members[node, 1:]:
                        if parent < 0:
                            break
                        for state in range(2, -1, -1):
                            for c in range(count):
                                masks[state * count + c] = masks[c] & states[parent, state, word]
                                rows[state * count + c] = rows[c] + state * stride
                        count, stride = 3 * count, stride * base
                    drawn += 1
                    offset = np.int64(random_bits(seed, drawn) % np.uint64(_POOL))
                    uniform, calm, today = load(pool, offset, LANES), nothing, nothing
                    for c in range(count):
                        if count > 9 and not masks[c]:  # among fewer, asking costs more
                            continue
                        low = negative_bits(uniform - tables[rows[c], k])
                        not_high = negative_bits(uniform - (1 - tables[rows[c] + 2, k]))
                        calm |= masks[c] & np.uint64(low)
                        today |= masks[c] & ~np.uint64(not_high | low)
                    states[node, 0, word], states[node, 2, word] = calm, today
                    states[node, 1, word] = ~(calm | today)
                    inside = nothing
                    for state in range(3):
                        inside |= states[node, state, word] if event[state] else nothing
                    events[node // LANES, word, node % LANES] = inside
            for case in range(len(sources)):
                for word in range(size):
                    masks[word] = ~nothing
                    for source in sources[case]:
                        met = nothing
                        for state in range(3):
                            met |= states[source, state, word] if evidence[state] else nothing
                        masks[word] &= met
                for block in range(len(events)):
                    if asked[case, block]:
                        count_lanes(events, block * _WORDS, positions, masks, 0, size, counts, 0)
                        weight, part = shares[k] / words[k], joint[case, block * LANES :]
                        for lane in range(LANES):
                            part[lane] += weight * counts[lane]
