"""Estimates by logic sampling and likelihood weighting, with their standard errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from bncredit._parallel import chunks, map_tasks
from bncredit.bayesnet._forward import Sampler, add_weights, count_accepted, draw, make_sampler
from bncredit.bayesnet._model import Masks, Model

_NODE_DRAWS_PER_TASK = 2**21
_ROUNDING = 1e-12


class Estimates(NamedTuple):
    """Answers for several sets of evidence. Arrays are (sets, nodes, states) or (sets,).

    `squares` holds each state's sum of squared normalised weights. `unseen` is the share that one
    more draw could take, at the greatest weight possible. Both are 0 for an exact answer.
    """

    probabilities: NDArray[np.float64]
    squares: NDArray[np.float64]
    log_evidence: NDArray[np.float64]
    unseen: NDArray[np.float64]

    @classmethod
    def exact(cls, probabilities: NDArray, log_evidence: NDArray) -> "Estimates":
        return cls(
            probabilities, np.zeros(probabilities.shape), log_evidence, np.zeros(len(log_evidence))
        )


def standard_error(
    probability: NDArray, squares: NDArray, all_squares: NDArray, unseen: NDArray
) -> NDArray:
    """The error of a weighted share, which with equal weights is sqrt(p (1 - p) / n).

    That is 0 if all draws agree, which shows no certainty. `unseen` then stands in for it.
    """
    variance = squares * (1 - probability) ** 2 + (all_squares - squares) * probability**2
    unanimous = np.minimum(probability, 1 - probability) < _ROUNDING
    return np.sqrt(np.maximum(variance, unanimous * unseen**2))


def possible_states(model: Model, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`allowed`, of shape (..., nodes, states), less the states that a node's table never gives."""
    possible = allowed.copy()
    for node, table in enumerate(model.tables):
        possible[..., node, : table.shape[-1]] &= table.reshape(-1, table.shape[-1]).any(axis=0)
    return possible


def possible_counts(model: Model, evidence: Masks, event: Masks) -> NDArray[np.bool_]:
    """Which counts of the event's nodes are left once the nodes with no choice are counted."""
    possible = _possible_given(model, evidence)
    least = sum(not (possible[node] & ~inside).any() for node, inside in event.items())
    most = sum((possible[node] & inside).any() for node, inside in event.items())
    counts = np.arange(len(event) + 1)
    return (least <= counts) & (counts <= most)


def unseen_share(model: Model, evidence: Masks, log_total: float) -> float:
    """The most that one more draw could take from weighted draws whose sum has this logarithm."""
    possible = _possible_given(model, evidence)
    # Findings that hang on the same open parents are at their likeliest together or not at all.
    groups: dict[tuple[int, ...], NDArray] = {}
    for node, mask in evidence.items():
        parents = sorted(model.parents[node])
        weights = (model.tables[node] @ mask).transpose(np.argsort(model.parents[node]))
        weights = weights[np.ix_(*(possible[parent] for parent in parents))].ravel()
        key = tuple(parent for parent in parents if possible[parent].sum() > 1)
        with np.errstate(divide="ignore"):
            groups[key] = groups.get(key, 0) + np.log(weights)
    return float(expit(sum(logs.max() for logs in groups.values()) - log_total))


def effective_draws(squares: NDArray) -> NDArray:
    """For each set, how many equally weighted draws are worth as much. Infinite if exact."""
    with np.errstate(divide="ignore"):
        return 1 / squares[:, 0].sum(axis=-1)


def logic_marginals(model: Model, allowed: NDArray[np.bool_], draws: int, seed: int) -> Estimates:
    """Draw without evidence once, and for each set keep the draws that meet it."""
    real = model.open_sets(1)[0]  # one node with many states must not widen all the others
    count = partial(_logic_task, make_sampler(model, {}), seed, allowed[:, real])
    counts = np.zeros(allowed.shape)
    parts = map_tasks(count, _tasks(model, draws), "Sampling")
    counts[:, real] = sum(part.astype(float) for part in parts)
    accepted = counts[:, 0].sum(axis=1)
    divisor = np.maximum(accepted, 1)[:, None, None]
    with np.errstate(divide="ignore"):
        log_evidence = np.log(accepted / draws)
    return Estimates(counts / divisor, counts / divisor**2, log_evidence, 1 / (accepted + 1))


def weighted_marginals(
    model: Model, evidence: Masks, draws: int, seed: int, event: Masks | None = None
) -> Estimates:
    """Likelihood weighting for one set. With `event`, the one node is how many of it occur."""
    return _tally(model, evidence, {}, event, draws, seed)


def logic_counts(model: Model, evidence: Masks, draws: int, seed: int, event: Masks) -> Estimates:
    """Logic sampling of how many of the event's nodes are in their states."""
    return _tally(model, {}, evidence, event, draws, seed)


def weighted_draws(
    model: Model, evidence: Masks, draws: int, seed: int
) -> tuple[NDArray[np.int16], NDArray]:
    """Codes of shape (nodes, draws) that keep to the evidence, and their log weights."""
    codes, log_weights = np.empty((len(model.tables), draws), dtype=np.int16), np.empty(draws)
    tasks = _tasks(model, draws)
    parts = map_tasks(partial(draw, make_sampler(model, evidence), seed), tasks, "Sampling")
    for part, task in zip(parts, tasks, strict=True):
        codes[:, task.start : task.stop], log_weights[task.start : task.stop] = part
    return codes, log_weights


def _possible_given(model: Model, evidence: Masks) -> list[NDArray[np.bool_]]:
    possible = possible_states(model, model.open_sets(1)[0])
    own = (possible[node, :states] for node, states in enumerate(model.arity))
    return [mask & evidence.get(node, True) for node, mask in enumerate(own)]


def _tasks(model: Model, draws: int) -> list[range]:
    return chunks(draws, max(_NODE_DRAWS_PER_TASK // len(model.tables) // 1024, 8) * 1024)


def _logic_task(sampler: Sampler, seed: int, allowed: NDArray[np.bool_], draws: range) -> NDArray:
    return count_accepted(draw(sampler, seed, draws)[0], sampler.arity, allowed)


def _tally(
    model: Model, weigh: Masks, accept: Masks, event: Masks | None, draws: int, seed: int
) -> Estimates:
    task = partial(_tally_task, make_sampler(model, weigh), seed, accept, event)
    parts = list(map_tasks(task, _tasks(model, draws), "Sampling"))
    top = max(scale for _, scale in parts)
    if top == -np.inf:
        empty = parts[0][0][None, :, :, 0]
        return Estimates(empty, empty, np.array([top]), np.ones(1))
    powers = np.array([1, 2])
    sums = np.sum([part * np.exp((scale - top) * powers) for part, scale in parts], axis=0)[None]
    total = sums[0, 0, :, 0].sum()
    log_evidence = np.log([total / draws]) + top
    unseen = np.array([unseen_share(model, weigh, np.log(total) + top)])
    return Estimates(sums[..., 0] / total, sums[..., 1] / total**2, log_evidence, unseen)


def _tally_task(
    sampler: Sampler, seed: int, accept: Masks, event: Masks | None, draws: range
) -> tuple[NDArray, float]:
    """Sums of weights and of their squares, relative to the largest weight, and its log."""
    codes, log_weights = draw(sampler, seed, draws)
    for node, mask in accept.items():
        log_weights[~mask[codes[node]]] = -np.inf
    states = int(sampler.arity.max())
    if event is not None:
        counts = np.zeros((1, len(draws)), dtype=np.int16)
        for node, mask in event.items():
            counts += mask[codes[node]]
        codes, states = counts, len(event) + 1
    sums, top = np.zeros((len(codes), states, 2)), float(log_weights.max())
    if top > -np.inf:
        add_weights(codes, np.exp(log_weights - top), sums)
    return sums, top
