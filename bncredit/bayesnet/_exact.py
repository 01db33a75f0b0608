"""Exact inference by passing messages up and down a tree of buckets.

Every table has one axis for each node of its bucket's scope and one last axis. That runs over
sets of evidence, or over how many nodes are in an event; it has length 1 until either matters.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit.bayesnet._elimination import Plan
from bncredit.bayesnet._model import Masks, Model

_TINY = np.finfo(float).tiny
_FACTORS_BETWEEN_RESCALING = 8


class _Collected(NamedTuple):
    tables: dict[int, NDArray]  # each bucket's product
    sums: dict[int, NDArray]  # the same, summed over its node
    whole: NDArray  # the product of the roots' messages
    log_scale: NDArray  # what was divided out to avoid underflow


def marginals(model: Model, plan: Plan, allowed: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    """Each node's probabilities, shaped as `allowed` (sets, nodes, states), and log P(evidence)."""
    sets = len(allowed)
    up = _collect(model, plan, model.masks_of(np.ascontiguousarray(allowed.transpose(1, 2, 0))))
    result = np.zeros((*allowed.shape[1:], sets))
    scopes = {bucket.scope[0]: bucket.scope for bucket in plan.buckets}
    beliefs = up.tables
    for node, scope in reversed(scopes.items()):
        outside = np.ones(1)
        if len(scope) > 1:
            others = [axis for axis, other in enumerate(scopes[scope[1]]) if other not in scope]
            outside = _sum_axes(beliefs[scope[1]], others)
        belief = beliefs[node] = beliefs[node] * (outside / np.maximum(up.sums[node], _TINY))
        result[node, : len(belief)] = belief.reshape(len(belief), -1, belief.shape[-1]).sum(axis=1)
    return result.transpose(2, 0, 1), np.broadcast_to(_log_total(up), sets)


def log_probability(model: Model, plan: Plan, masks: Masks) -> float:
    """The log probability that every masked node is in an allowed state."""
    return float(_log_total(_collect(model, plan, _columns(masks)))[0])


def count_distribution(model: Model, plan: Plan, evidence: Masks, event: Masks) -> NDArray:
    """P(exactly k of the event's nodes are in their states), or zeros if evidence is impossible.

    The last axis holds the coefficients of a polynomial whose power is the count.
    """
    factors = _columns(evidence)
    for node, inside in event.items():
        factors[node] = np.column_stack([~inside, inside]) * factors.get(node, True)
    whole = _collect(model, plan, factors, _convolve, by_column=False).whole
    return whole / max(whole.sum(), _TINY)


def posterior_model(model: Model, plan: Plan, evidence: Masks) -> tuple[Model, float]:
    """A network whose joint distribution is the one given the evidence, and log P(evidence)."""
    up = _collect(model, plan, _columns(evidence))
    parents, tables = list(model.parents), list(model.tables)
    for scope, _ in plan.buckets:
        node = scope[0]
        conditional = up.tables[node] / np.maximum(up.sums[node], _TINY)
        parents[node], tables[node] = scope[1:], np.moveaxis(conditional[..., 0], 0, -1)
    order = [*reversed(up.tables), *(node for node in model.order if node not in up.tables)]
    posterior = Model(tuple(parents), tuple(tables), order)
    return posterior, float(_log_total(up)[0])


def _collect(
    model: Model,
    plan: Plan,
    factors: Mapping[int, NDArray],
    multiply: Callable[[NDArray, NDArray], NDArray] = np.multiply,
    by_column: bool = True,
) -> _Collected:
    """Sum out every node in turn. `factors[node]` has shape (states, last axis)."""
    arity = model.arity
    inbox: dict[int, list[tuple[tuple[int, ...], NDArray]]] = {}
    tables, sums = {}, {}
    whole, log_scale = np.ones(1), np.zeros(1)

    def rescale(table: NDArray) -> NDArray:
        nonlocal log_scale
        columns = table.shape[-1] if by_column else 1
        scale = np.maximum(table.reshape(-1, columns).sum(axis=0), _TINY)
        log_scale = log_scale + np.log(scale)
        return table / scale

    for scope, families in plan.buckets:
        node = scope[0]
        parts = [_family_table(model, family, scope) for family in families]
        parts += inbox.pop(node, [])
        if node in factors:
            parts.append(((node,), factors[node]))
        parts.sort(key=lambda part: (part[1].shape[-1], part[1].size))
        product = None
        for number, (members, table) in enumerate(parts, 1):
            table = table.reshape([arity[m] if m in members else 1 for m in scope] + [-1])
            product = table if product is None else multiply(product, table)
            if number % _FACTORS_BETWEEN_RESCALING == 0:
                product = rescale(product)
        assert product is not None
        tables[node], sums[node] = product, product.sum(axis=0)
        message = rescale(sums[node])
        if len(scope) > 1:
            inbox.setdefault(scope[1], []).append((scope[1:], message))
        else:
            whole = multiply(whole, message)
    return _Collected(tables, sums, whole, log_scale)


def _family_table(model: Model, node: int, scope: tuple[int, ...]) -> tuple[tuple, NDArray]:
    """A node's family, and its table with the axes in the order of `scope`."""
    family = (*model.parents[node], node)
    axes = [family.index(member) for member in scope if member in family]
    return family, np.ascontiguousarray(model.tables[node].transpose(axes))[..., None]


def _sum_axes(table: NDArray, axes: list[int]) -> NDArray:
    # One at a time from the outermost, so that NumPy adds long contiguous runs.
    for removed, axis in enumerate(axes):
        table = table.sum(axis=axis - removed)
    return table


def _convolve(one: NDArray, other: NDArray) -> NDArray:
    if one.shape[-1] < other.shape[-1]:
        one, other = other, one
    shape = np.broadcast_shapes(one.shape[:-1], other.shape[:-1])
    product = np.zeros((*shape, one.shape[-1] + other.shape[-1] - 1))
    for power in range(other.shape[-1]):
        product[..., power : power + one.shape[-1]] += one * other[..., power, None]
    return product


def _columns(masks: Masks) -> dict[int, NDArray]:
    return {node: mask[:, None] for node, mask in masks.items()}


def _log_total(up: _Collected) -> NDArray:
    with np.errstate(divide="ignore"):
        return np.log(up.whole) + up.log_scale
