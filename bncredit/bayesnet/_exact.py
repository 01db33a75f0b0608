"""Exact inference: plan an elimination order, then pass messages up and down its tree of buckets.

Every table has one axis for each node of its bucket's scope and one last axis. That runs over
sets of evidence, or over how many nodes are in an event; it has length 1 until either matters.

No rescaling makes plain numbers safe: some findings can make a state 1e-400 times as likely as
another, and later ones bring it back. So a pass that underflows is done again in logarithms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bncredit.bayesnet._model import Masks, Model

T = TypeVar("T")
_FACTORS_BETWEEN_RESCALING = 8


class Bucket(NamedTuple):
    """The table in which one node is summed out. The result goes to the bucket of `scope[1]`."""

    scope: tuple[int, ...]  # the node, then its remaining neighbours, in elimination order
    families: tuple[int, ...]  # the nodes whose conditional tables are multiplied in here


class Elimination(NamedTuple):
    """The buckets in elimination order, and the cells of all their tables."""

    buckets: tuple[Bucket, ...]
    cells: int


def plan_elimination(
    model: Model, nodes: tuple[int, ...], max_cells: float, last: frozenset[int] = frozenset()
) -> Elimination | None:
    """A plan for `nodes`, which include their ancestors, or None if it needs over `max_cells`.

    The nodes in `last` are eliminated after all others.
    """
    return _plan(model.parents, model.arity, nodes, max_cells, last)


def elimination_order(parents: tuple[tuple[int, ...], ...], arity: tuple[int, ...]) -> list[int]:
    """All nodes, in the order of a plan of any size."""
    plan = _plan(parents, arity, tuple(range(len(arity))), math.inf)
    assert plan is not None
    return [bucket.scope[0] for bucket in plan.buckets]


def marginals(
    model: Model, plan: Elimination, allowed: NDArray[np.bool_]
) -> tuple[NDArray, NDArray]:
    """Each node's probabilities, shaped as `allowed` (sets, nodes, states), and log P(evidence)."""
    masks = model.masks_of(np.ascontiguousarray(allowed.transpose(1, 2, 0)))
    scopes = {bucket.scope[0]: bucket.scope for bucket in plan.buckets}

    def solve(arithmetic: _Arithmetic) -> tuple[NDArray, NDArray]:
        up = _collect(arithmetic, model, plan, masks)
        result, beliefs = np.zeros((*allowed.shape[1:], len(allowed))), up.tables
        root = np.full(1, arithmetic.one)
        for node, scope in reversed(scopes.items()):
            outside = root
            if len(scope) > 1:
                others = [axis for axis, other in enumerate(scopes[scope[1]]) if other not in scope]
                outside = _sum_axes(arithmetic, beliefs[scope[1]], others)
            beliefs[node] = arithmetic.multiply(
                beliefs[node], arithmetic.divide(outside, up.sums[node])
            )
            marginal = _sum_axes(arithmetic, beliefs[node], list(range(1, len(scope))))
            result[node, : len(marginal)] = arithmetic.decode(marginal)
        return result.transpose(2, 0, 1), np.broadcast_to(up.log_total, len(allowed))

    return _without_underflow(solve)


def log_probability(model: Model, plan: Elimination, masks: Masks) -> float:
    """The log probability that every masked node is in an allowed state."""
    up = _without_underflow(partial(_collect, model=model, plan=plan, factors=_columns(masks)))
    return float(up.log_total[0])


def count_distribution(model: Model, plan: Elimination, evidence: Masks, event: Masks) -> NDArray:
    """P(exactly k of the event's nodes are in their states), or zeros if evidence is impossible.

    The last axis holds the coefficients of a polynomial whose power is the count.
    """
    factors = _columns(evidence)
    for node, inside in event.items():
        factors[node] = np.column_stack([~inside, inside]) * factors.get(node, True)

    def solve(arithmetic: _Arithmetic) -> NDArray:
        whole = _collect(arithmetic, model, plan, factors, counting=True).whole
        return arithmetic.decode(
            arithmetic.divide(whole, arithmetic.divisor(arithmetic.add.reduce(whole)))
        )

    return _without_underflow(solve)


def posterior_model(model: Model, plan: Elimination, evidence: Masks) -> tuple[Model, float]:
    """A network whose joint distribution is the one given the evidence, and log P(evidence)."""

    def solve(arithmetic: _Arithmetic) -> tuple[Model, float]:
        up = _collect(arithmetic, model, plan, _columns(evidence))
        parents, tables = list(model.parents), list(model.tables)
        for scope, _ in plan.buckets:
            node = scope[0]
            conditional = arithmetic.decode(arithmetic.divide(up.tables[node], up.sums[node]))
            parents[node], tables[node] = scope[1:], np.moveaxis(conditional[..., 0], 0, -1)
        order = [*reversed(up.tables), *(node for node in model.order if node not in up.tables)]
        return Model(tuple(parents), tuple(tables), order), float(up.log_total[0])

    return _without_underflow(solve)


def likeliest_states(
    model: Model, plan: Elimination, evidence: Masks, chosen: Collection[int]
) -> tuple[dict[int, int], float]:
    """The likeliest states of `chosen`, which the plan leaves to last, and their probability given
    the evidence: NaN if that is impossible. One pass carries both the maxima and the sums."""
    arity = model.arity

    def solve(arithmetic: _Arithmetic) -> tuple[dict[int, int], float]:
        inbox: dict[int, list[tuple[tuple[int, ...], NDArray, NDArray]]] = {}
        tables, highest, whole = {}, np.float64(arithmetic.one), np.float64(arithmetic.one)
        for scope, families in plan.buckets:
            node, parts = scope[0], inbox.pop(scope[0], [])
            for child in families:
                family = (*model.parents[child], child)
                axes = [family.index(member) for member in scope if member in family]
                table = arithmetic.encode(model.tables[child]).transpose(axes)
                parts.append((family, table, table))
            if node in evidence:
                table = arithmetic.encode(evidence[node].astype(float))
                parts.append(((node,), table, table))
            best = total = None
            for members, top, every in parts:
                shape = [arity[member] if member in members else 1 for member in scope]
                same, part = top is every and best is total, every.reshape(shape)
                total = part if total is None else arithmetic.multiply(total, part)
                if same:
                    best = total
                else:
                    part = top.reshape(shape)
                    best = part if best is None else arithmetic.multiply(best, part)
            assert best is not None and total is not None
            top = every = arithmetic.add.reduce(total)
            if node in chosen:
                tables[node], top = best, np.maximum.reduce(best)
            if len(scope) > 1:
                inbox.setdefault(scope[1], []).append((scope[1:], top, every))
            else:
                highest, whole = (
                    arithmetic.multiply(highest, top),
                    arithmetic.multiply(whole, every),
                )
        states: dict[int, int] = {}
        for scope, _ in reversed(plan.buckets[-len(chosen) :]):
            column = tables[scope[0]].T[tuple(states[later] for later in scope[:0:-1])]
            states[scope[0]] = int(column.argmax())
        if whole == arithmetic.zero:
            return states, math.nan
        return states, min(float(arithmetic.decode(arithmetic.divide(highest, whole))), 1.0)

    return _without_underflow(solve)


def log_bounds(
    model: Model, plan: Elimination, masks: Masks, chosen: Mapping[int, NDArray | None]
) -> NDArray[np.float64]:
    """For each set of masks (states, sets), no choice of one group of states for each node in
    `chosen` has a higher log probability. With none to choose, it is that of the masks."""
    return _without_underflow(
        lambda arithmetic: _collect(arithmetic, model, plan, masks, chosen=chosen).log_total
    )


class _Arithmetic(NamedTuple):
    """A way to hold probabilities, and the operations on them."""

    encode: Callable[[NDArray], NDArray]
    decode: Callable[[NDArray], NDArray]
    log: Callable[[NDArray], NDArray]
    add: np.ufunc
    multiply: np.ufunc
    divide: np.ufunc
    zero: float
    one: float

    def divisor(self, total: NDArray) -> NDArray:
        """A total by which its parts can be divided. Where it is 0, so are they."""
        empty = total == self.zero
        return np.where(empty, self.one, total) if np.count_nonzero(empty) else total

    def convolve(self, one: NDArray, other: NDArray) -> NDArray:
        """The product of polynomials whose coefficients run along the last axis."""
        if one.shape[-1] < other.shape[-1]:
            one, other = other, one
        shape = np.broadcast_shapes(one.shape[:-1], other.shape[:-1])
        product = np.full((*shape, one.shape[-1] + other.shape[-1] - 1), self.zero)
        for power in range(other.shape[-1]):
            terms = product[..., power : power + one.shape[-1]]
            self.add(terms, self.multiply(one, other[..., power, None]), out=terms)
        return product


_PLAIN = _Arithmetic(np.asarray, np.asarray, np.log, np.add, np.multiply, np.divide, 0.0, 1.0)
_LOGS = _Arithmetic(np.log, np.exp, np.asarray, np.logaddexp, np.add, np.subtract, -np.inf, 0.0)


class _Collected(NamedTuple):
    tables: dict[int, NDArray]  # each bucket's product
    sums: dict[int, NDArray]  # the same, summed over its node, as a divisor
    whole: NDArray  # the product of the roots' messages
    log_total: NDArray  # its logarithm, with all that was divided out on the way


def _without_underflow(solve: Callable[[_Arithmetic], T]) -> T:
    try:
        with np.errstate(under="raise", over="raise", divide="ignore"):
            return solve(_PLAIN)
    except FloatingPointError:
        with np.errstate(under="ignore", divide="ignore"):
            return solve(_LOGS)


def _collect(
    arithmetic: _Arithmetic,
    model: Model,
    plan: Elimination,
    factors: Mapping[int, NDArray],
    counting: bool = False,
    chosen: Mapping[int, NDArray | None] | None = None,
) -> _Collected:
    """Sum out every node in turn. `factors[node]` has shape (states, last axis).

    A node in `chosen` takes its likeliest state instead or, given a mask, the likelier side of it.
    """
    arity = model.arity
    multiply: Callable[[NDArray, NDArray], NDArray] = (
        arithmetic.convolve if counting else arithmetic.multiply
    )
    inbox: dict[int, list[tuple[tuple[int, ...], NDArray]]] = {}
    tables, sums = {}, {}
    whole, log_scale = np.full(1, arithmetic.one), np.zeros(1)

    def rescale(table: NDArray) -> NDArray:
        nonlocal log_scale
        scale = arithmetic.divisor(
            arithmetic.add.reduce(table.reshape(-1, 1 if counting else table.shape[-1]))
        )
        log_scale = log_scale + arithmetic.log(scale)
        return arithmetic.divide(table, scale)

    for scope, families in plan.buckets:
        node = scope[0]
        parts = [_family_table(arithmetic, model, family, scope) for family in families]
        parts += inbox.pop(node, [])
        if node in factors:
            parts.append(((node,), arithmetic.encode(factors[node].astype(float))))
        parts.sort(key=lambda part: (part[1].shape[-1], part[1].size))
        product = None
        for number, (members, table) in enumerate(parts, 1):
            table = table.reshape([arity[m] if m in members else 1 for m in scope] + [-1])
            product = table if product is None else multiply(product, table)
            if number % _FACTORS_BETWEEN_RESCALING == 0:
                product = rescale(product)
        assert product is not None
        if chosen is None or node not in chosen:
            total = arithmetic.add.reduce(product)
        elif (inside := chosen[node]) is None:
            total = np.maximum.reduce(product)
        else:
            total = np.maximum(
                *(arithmetic.add.reduce(product[side]) for side in (inside, ~inside))
            )
        tables[node], sums[node] = product, arithmetic.divisor(total)
        if len(scope) > 1:
            inbox.setdefault(scope[1], []).append((scope[1:], rescale(total)))
        else:
            whole = multiply(whole, rescale(total))
    return _Collected(tables, sums, whole, arithmetic.log(whole) + log_scale)


def _family_table(
    arithmetic: _Arithmetic, model: Model, node: int, scope: tuple[int, ...]
) -> tuple[tuple, NDArray]:
    """A node's family, and its table with the axes in the order of `scope`."""
    family = (*model.parents[node], node)
    axes = [family.index(member) for member in scope if member in family]
    return family, arithmetic.encode(np.ascontiguousarray(model.tables[node].transpose(axes)))[
        ..., None
    ]


def _sum_axes(arithmetic: _Arithmetic, table: NDArray, axes: list[int]) -> NDArray:
    # One at a time from the outermost, so that NumPy adds long contiguous runs.
    for removed, axis in enumerate(axes):
        table = arithmetic.add.reduce(table, axis=axis - removed)
    return table


def _columns(masks: Masks) -> dict[int, NDArray]:
    return {node: mask[:, None] for node, mask in masks.items()}


@lru_cache(maxsize=256)
def _plan(
    parents: tuple[tuple[int, ...], ...],
    arity: tuple[int, ...],
    nodes: tuple[int, ...],
    max_cells: float,
    last: frozenset[int] = frozenset(),
) -> Elimination | None:
    # Sets of nodes are the bits of an integer.
    links = dict.fromkeys(nodes, 0)
    for node in nodes:
        family = sum(1 << member for member in (*parents[node], node))
        for member in _members(family):
            links[member] |= family & ~(1 << member)

    # A node with one state counts as two, which keeps a table's axes within NumPy's limit.
    lengths = [max(states, 2) for states in arity]

    def cost(node: int) -> tuple[bool, int, int]:
        """Whether it must wait, the links that summing it out would add, and its table's size."""
        around, fill, size = links[node], 0, lengths[node]
        for other in _members(around):
            fill += (around & ~links[other]).bit_count() - 1
            size *= lengths[other]
        return node in last, fill, size

    costs = {node: cost(node) for node in nodes}
    neighbours, cells = {}, 0
    while costs:
        node = min(costs, key=costs.__getitem__)
        _, fill, size = costs.pop(node)
        cells += size
        if cells > max_cells:
            return None
        stale = around = links.pop(node)
        neighbours[node] = _members(around)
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
    return Elimination(tuple(buckets), cells)


@lru_cache(maxsize=4096)
def _members(bits: int) -> tuple[int, ...]:
    members = []
    while bits:
        lowest = bits & -bits
        members.append(lowest.bit_length() - 1)
        bits ^= lowest
    return tuple(members)
