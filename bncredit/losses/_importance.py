"""Importance sampling: a defensive mixture, tuned to a run's models by the cross-entropy method.

Scenarios come from q = sum of share(k) q(k), and have the weight p / q. Part 0 is the model p
itself, which bounds the weights. The others shift the factors' mean, shrink the t copula's scale,
or force one issuer's default. Pilot scenarios, which are not reused, fit the shares and shifts.

References
----------
Glasserman, P. and Li, J. (2005). Importance sampling for portfolio credit risk. Management Science
51(11), 1643-1656.

Hesterberg, T. (1995). Weighted average importance sampling and defensive mixture distributions.
Technometrics 37(2), 185-194.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit.losses._draws import Proposal
from bncredit.losses._engine import Simulation
from bncredit.losses._measures import Distribution

_UNTILTED, _BODY = 0.1, 0.3
_MILD, _MILD_SHARE = 0.6, 0.4
_MOST_FORCED = 24
_LEAST_SHARE = 0.01
_ROUNDS = 3
_PILOT = 8192


def with_importance_sampling(plan: Simulation, levels: tuple[float, ...]) -> Simulation:
    """The plan with a proposal fitted to the tails of all its models, by cross-entropy."""
    proposal, body = _first_guess(plan, levels), plan.sampler.proposal
    if body is not None:
        proposal = _centred(proposal, body)
    for attempt in range(_ROUNDS):
        tasks = chunks(_PILOT, min(plan.block_size, _PILOT // 4))
        work = partial(_pilot, _using(plan, proposal), attempt)
        blocks = map_tasks(work, tasks, "Tuning importance sampling")
        common, ratios, losses, model_weights = map(np.concatenate, zip(*blocks, strict=True))
        weights = 1 / ratios.sum(axis=1)
        if plan.given is None:
            target = weights * _relevance(losses, weights, levels)
        else:
            pairs = zip(losses.T, model_weights.T, strict=True)
            target = np.linalg.norm(
                [w * _relevance(x[:, None], w, levels) for x, w in pairs], axis=0
            )
        if target.any():
            proposal = _refitted(
                proposal, common, ratios * (weights * target / target.sum())[:, None]
            )
    proposal = _widened(proposal)
    return _using(plan, proposal if body is None else _joined(body, proposal))


def _centred(guess: Proposal, body: Proposal) -> Proposal:
    """A guess at the tail, moved to where the named defaults put the factors, which they narrow."""
    tilted = np.arange(len(guess.shares)) > 0
    shifts = guess.shifts / 2 + tilted[:, None] * (body.shares @ body.shifts)
    squeezes = guess.squeezes * np.where(tilted, body.shares @ body.squeezes, 1)
    return replace(guess, shifts=shifts, squeezes=squeezes)


def _joined(body: Proposal, tail: Proposal) -> Proposal:
    """Given defaults, `body` takes the place of the model itself, which hardly ever has them."""
    shares = (1 - _BODY) * tail.shares[1:] / tail.shares[1:].sum()
    return replace(
        body,
        shares=np.concatenate([_BODY * body.shares, shares]),
        shifts=np.concatenate([body.shifts, tail.shifts[1:]]),
        squeezes=np.concatenate([body.squeezes, tail.squeezes[1:]]),
        forced=np.concatenate([body.forced, tail.forced[1:]]),
    )


def _widened(fitted: Proposal) -> Proposal:
    """Drop the parts that the fit has no use for, and add a milder copy of each of the others.

    Cross-entropy aims at the typical large loss. The variance comes from the rare large loss in a
    mild scenario, which would otherwise carry a large weight.
    """
    kept = 1 + np.flatnonzero(fitted.shares[1:] >= _LEAST_SHARE)
    parts, counts = np.concatenate([[0], kept, kept]), [1, len(kept), len(kept)]
    strength = np.repeat([0, 1, _MILD], counts)
    shares = fitted.shares[parts] * np.repeat([1, 1 - _MILD_SHARE, _MILD_SHARE], counts)
    return replace(
        fitted,
        shares=_normalised(shares),
        shifts=fitted.shifts[parts] * strength[:, None],
        squeezes=fitted.squeezes[parts] ** strength,
        forced=fitted.forced[parts],
    )


def _using(plan: Simulation, proposal: Proposal) -> Simulation:
    return replace(plan, sampler=replace(plan.sampler, proposal=proposal))


def _first_guess(plan: Simulation, levels: tuple[float, ...]) -> Proposal:
    """Parts that shift the factors to where losses grow, and parts that default a large issuer."""
    model = plan.sampler.model
    size = model.portfolio.issuers["default_loss"].to_numpy(float)
    normal = np.clip(ndtri(model.pds), -8, 8)
    pull = (size * np.exp(-(normal**2) / 2))[:, None] * -model.loadings
    directions = [pull.sum(axis=0)]
    if (size < 0).any():
        # A hedged book can lose when its longs fall, or on either side of its main imbalances.
        axes = np.linalg.svd(pull, full_matrices=False)[2][:2]
        directions += [pull[size > 0].sum(axis=0), *axes, *-axes]
    directions = [d / np.linalg.norm(d) for d in directions if np.linalg.norm(d) > 0]
    directions = directions or [np.zeros(model.loadings.shape[1])]
    depths = 0.8 * np.maximum(ndtri([levels[0], levels[-1]]), 0)
    shifts = [0 * directions[0], *(depth * d for d in directions for depth in depths)]

    at_stake = np.maximum(size, 0)
    for depth in range(model.depths.max(), 0, -1) if len(plan.rules) > 1 else ():
        layer = model.depths == depth
        np.add.at(at_stake, model.sources[layer], at_stake[layer])
    for rule in plan.rules.values():
        if hasattr(rule, "at_stake"):
            at_stake = np.maximum(at_stake, rule.at_stake(np.maximum(size, 0)))
    # Issuers whose default is rare enough to need help and puts a real share of the book at stake
    wanted = (at_stake > 0.005 * np.abs(size).sum()) & (model.pds > 0) & (model.pds < 0.2)
    if plan.given is not None:
        wanted &= ~model.names.isin(plan.given.names)
    ranked = np.argsort(-at_stake * np.sqrt(model.pds), kind="stable")
    sources = ranked[wanted[ranked]][:_MOST_FORCED]
    forced = np.concatenate([np.full(len(shifts), -1), sources])
    shifts += list(model.loadings[sources] * (normal[sources, None] - 0.3))

    shares = np.where(forced < 0, 1 / (len(forced) - len(sources) - 1), 1 / max(len(sources), 1))
    squeezes = np.full(
        len(forced), 1 if model.dof is None else np.sqrt(model.dof / (model.dof + 6))
    )
    squeezes[0] = 1
    return Proposal(
        _normalised(shares), np.array(shifts), squeezes, forced, plan.sampler.slopes, model.dof
    )


def _pilot(plan: Simulation, attempt: int, task: range) -> tuple[NDArray, ...]:
    draw = plan.sampler.draw(stream(plan.root, 1, attempt, task.start), len(task))
    losses, weights = [], []
    for _, model_draw, defaults in plan.outcomes(draw):
        losses.append(np.bincount(*plan.losses(model_draw, defaults), len(task)))
        weights.append(model_draw.weights)
    assert plan.sampler.proposal is not None
    ratios = plan.sampler.proposal.ratios(draw.common, draw.defaults)
    return draw.common, ratios, np.column_stack(losses), np.column_stack(weights)


def _relevance(losses: NDArray, weights: NDArray, levels: tuple[float, ...]) -> NDArray:
    """The ideal density ratio for the sum of the relative variances of all the ES figures."""
    squares = np.zeros(len(weights))
    for column in losses.T:
        sample = Distribution.of(column, weights)
        for level in levels:
            # On a lumpy distribution nothing may lie beyond VaR: then aim at VaR itself.
            at = min(sample.position(level), max(len(sample.values) - 2, 0))
            excess = np.maximum(column - sample.values[at], 0)
            if excess.any():
                squares += (excess / (weights * excess).sum()) ** 2
    return np.sqrt(squares)


def _refitted(old: Proposal, common: NDArray, credit: NDArray) -> Proposal:
    """One EM step. A part that few scenarios speak for stays near where it was."""
    mass = credit.sum(axis=0) + 1e-100
    evidence = mass**2 / ((credit**2).sum(axis=0) + 1e-100)
    trust = evidence / (evidence + 2 * common.shape[1])
    trust[0] = 0
    means = np.einsum("sc,sk->ck", credit, common[:, 1:]) / mass[:, None]
    squeezes = old.squeezes
    if old.dof is not None:
        fitted = np.sqrt(np.einsum("sc,s->c", credit, common[:, 0] ** 2) / mass)
        squeezes = squeezes + trust * (fitted - squeezes)
    return replace(
        old,
        shares=_normalised(mass + 0.05 / len(mass)),
        shifts=old.shifts + trust[:, None] * (means - old.shifts),
        squeezes=squeezes,
    )


def _normalised(shares: NDArray) -> NDArray:
    return np.concatenate([[_UNTILTED], (1 - _UNTILTED) * shares[1:] / shares[1:].sum()])
