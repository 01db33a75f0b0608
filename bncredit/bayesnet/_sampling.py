"""Estimates by logic sampling and likelihood weighting, with their standard errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._parallel import chunks, map_tasks
from bncredit.bayesnet._forward import Sampler, add_weights, count_accepted, draw, make_sampler
from bncredit.bayesnet._model import Masks, Model

_NODE_DRAWS_PER_TASK = 2**21


class Estimates(NamedTuple):
    """Answers for several sets of evidence. Arrays are (sets, nodes, states) or (sets,).

    `squares` holds each state's sum of squared normalised weights, and is 0 for an exact answer.
    """

    probabilities: NDArray[np.float64]
    squares: NDArray[np.float64]
    log_evidence: NDArray[np.float64]


def standard_error(probability: NDArray, squares: NDArray, all_squares: NDArray) -> NDArray:
    """The error of a weighted share, which with equal weights is sqrt(p (1 - p) / n)."""
    variance = squares * (1 - probability) ** 2 + (all_squares - squares) * probability**2
    return np.sqrt(np.maximum(variance, 0))


def effective_draws(squares: NDArray) -> NDArray:
    """For each set, how many equally weighted draws are worth as much. Infinite if exact."""
    with np.errstate(divide="ignore"):
        return 1 / squares[:, 0].sum(axis=-1)


def logic_marginals(model: Model, allowed: NDArray[np.bool_], draws: int, seed: int) -> Estimates:
    """Draw without evidence once, and for each set keep the draws that meet it."""
    count = partial(_logic_task, make_sampler(model, {}), seed, allowed)
    counts = np.zeros(allowed.shape)
    for part in map_tasks(count, _tasks(model, draws), "Sampling"):
        counts += part
    accepted = counts[:, 0].sum(axis=1)
    divisor = np.maximum(accepted, 1)[:, None, None]
    with np.errstate(divide="ignore"):
        return Estimates(counts / divisor, counts / divisor**2, np.log(accepted / draws))


def weighted_marginals(
    model: Model, evidence: Masks, draws: int, seed: int, event: Masks | None = None
) -> Estimates:
    """Likelihood weighting for one set. With `event`, the one node is how many of it occur."""
    return _tally(model, make_sampler(model, evidence), {}, event, draws, seed)


def logic_counts(model: Model, evidence: Masks, draws: int, seed: int, event: Masks) -> Estimates:
    """Logic sampling of how many of the event's nodes are in their states."""
    return _tally(model, make_sampler(model, {}), evidence, event, draws, seed)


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


def _tasks(model: Model, draws: int) -> list[range]:
    return chunks(draws, max(_NODE_DRAWS_PER_TASK // len(model.tables) // 1024, 8) * 1024)


def _logic_task(sampler: Sampler, seed: int, allowed: NDArray[np.bool_], draws: range) -> NDArray:
    return count_accepted(draw(sampler, seed, draws)[0], allowed)


def _tally(
    model: Model, sampler: Sampler, accept: Masks, event: Masks | None, draws: int, seed: int
) -> Estimates:
    task = partial(_tally_task, sampler, seed, accept, event)
    parts = list(map_tasks(task, _tasks(model, draws), "Sampling"))
    top = max(scale for _, scale in parts)
    if top == -np.inf:
        empty = parts[0][0][None, :, :, 0]
        return Estimates(empty, empty, np.array([top]))
    powers = np.array([1, 2])
    sums = np.sum([part * np.exp((scale - top) * powers) for part, scale in parts], axis=0)[None]
    total = sums[0, 0, :, 0].sum()
    return Estimates(sums[..., 0] / total, sums[..., 1] / total**2, np.log([total / draws]) + top)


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
