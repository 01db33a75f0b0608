"""Scenarios given that named issuers default, by weights that are exact for each model.

Each rule declares its `Event`: the probability, given the factors, that all the named default,
which multiplies the scenario's weight, and a draw of their ancestors given that. Everybody else
keeps the noise that the block drew. So every scenario counts, however rare the event, and the
factors need only be drawn near where the event puts them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from bncredit._core.checks import list_names, resolve_names
from bncredit._core.seeds import stream
from bncredit.errors import InputError
from bncredit.losses._draws import Proposal, Sampler, ScenarioBlock
from bncredit.losses._engine import Simulation
from bncredit.losses._events import Event
from bncredit.losses._given import Given
from bncredit.losses._mechanisms import DefaultRule, StandardRule
from bncredit.losses._merton import MertonModel

_PILOT, _MOST_ROUNDS = 4096, 40
_UNTILTED, _MILD_SHARE, _MILD = 0.02, 0.13, 0.7
_LEAST_PROBABILITY = 1e-100
_CHECKED_CELLS = 1 << 19


def named_issuers(model: MertonModel, defaults: str | Iterable[str] | None) -> list[str]:
    """The portfolio's spelling of `defaults`, each of which must be able to default."""
    if defaults is None:
        return []
    if not isinstance(defaults, Iterable) or isinstance(defaults, Mapping):
        raise InputError(f"defaults must be a list of issuers' names; got {defaults!r}")
    names = resolve_names(defaults, model.names.tolist(), "issuer to default")
    if safe := [name for name in names if model.pds[model.names.get_loc(name)] == 0]:
        raise InputError(
            f"the scenario has probability 0, since the pd of {list_names(safe)} is 0. "
            "Give a pd above 0, however small"
        )
    return names


def conditioned(plan: Simulation, names: list[str]) -> Simulation:
    """The plan given that these default, with factors drawn to suit every model's event."""
    sampler, (events, pinned) = plan.sampler, _events(plan, names)
    fits = {event: _fit(sampler, event, plan.root) for event in dict.fromkeys(events.values())}
    if min(fit.log_probability for fit in fits.values()) < math.log(_LEAST_PROBABILITY):
        raise InputError(
            f"the scenario has a probability below {_LEAST_PROBABILITY:g}, which is as good as 0: "
            f"the model all but rules out that {list_names(names)} default. Name fewer issuers"
        )
    if sampler.factor_draws is None:
        sampler = replace(sampler, proposal=_mixture(sampler, list(fits.values())))
    given = Given(names, events, {event: fit.log_probability for event, fit in fits.items()})
    for name, rule in plan.rules.items():
        if not hasattr(rule, "given_defaults"):
            _check_untouched(name, rule, sampler, given, plan.root)
    return replace(plan, sampler=sampler, rules=pinned, given=given)


def conditioned_like(plan: Simulation, other: Given) -> Simulation:
    """The plan given the same defaults as `other`, for a caller who brings the proposal."""
    events, pinned = _events(plan, other.names)
    scales = dict.fromkeys(events.values(), max(other.log_scales.values()))
    return replace(plan, rules=pinned, given=Given(other.names, events, scales))


def _events(plan: Simulation, names: list[str]) -> tuple[dict[str, Event], dict[str, DefaultRule]]:
    """Each model's event, and its rule that takes the event's defaults from the block."""
    model, events, pinned = plan.sampler.model, {}, dict(plan.rules)
    named = model.names.get_indexer(names)
    for name, rule in plan.rules.items():
        if hasattr(rule, "given_defaults"):
            events[name], pinned[name] = rule.given_defaults(named)
        else:
            _check_uninfectable(name, rule, model, named)
            events[name] = StandardRule(model).given_defaults(named)[0]
    return events, pinned


class _Fit(NamedTuple):
    """The mean of the factors and the root mean square of R given an event."""

    shift: NDArray
    squeeze: float
    log_probability: float


def _fit(sampler: Sampler, event: Event, root: int) -> _Fit:
    """Cross-entropy steps from the model's own law, each as long as the pilot can support."""
    model = sampler.model
    loadings = model.loadings[event.issuers]
    span = np.linalg.pinv(loadings) @ loadings  # the event says nothing of other directions
    shift, squeeze, settled = np.zeros(len(span)), 1.0, 0
    for attempt in range(_MOST_ROUNDS):
        common = sampler.common(stream(root, 2, attempt), _PILOT)
        logs = np.zeros(_PILOT)
        if model.dof is not None:
            logs += model.dof * (math.log(squeeze) + common[:, 0] ** 2 * (1 - squeeze**2) / 2)
        logs -= common[:, 1:] @ shift + shift @ shift / 2
        common[:, 0] *= squeeze
        common[:, 1:] += shift
        logs += event.log_probability(common)
        log_probability = float(logsumexp(logs)) - math.log(_PILOT)
        if sampler.factor_draws is not None or not np.isfinite(log_probability):
            break
        for halvings in range(60):
            weights = np.exp((logs - logs.max()) / 2**halvings)
            weights /= weights.sum()
            if (weights**2).sum() < 50 / _PILOT:
                break
        shift = span @ (weights @ common[:, 1:])
        squeeze = 1.0 if model.dof is None else math.sqrt(weights @ common[:, 0] ** 2)
        settled += halvings == 0
        if settled == 3:
            break
    return _Fit(shift, squeeze, log_probability)


def _mixture(sampler: Sampler, fits: list[_Fit]) -> Proposal:
    """The model itself, each fit, and a milder copy of each that guards against large weights."""
    counts = [1, len(fits), len(fits)]
    strength = np.repeat([0, 1, _MILD], counts)
    shares = np.array([_UNTILTED, 1 - _UNTILTED - _MILD_SHARE, _MILD_SHARE]) / counts
    parts = [fits[0], *fits, *fits]
    return Proposal(
        shares=np.repeat(shares, counts),
        shifts=np.array([fit.shift for fit in parts]) * strength[:, None],
        squeezes=np.array([fit.squeeze for fit in parts]) ** strength,
        forced=np.full(len(parts), -1),
        slopes=sampler.slopes,
        dof=sampler.model.dof,
    )


def _check_uninfectable(name: str, rule: DefaultRule, model: MertonModel, named: NDArray) -> None:
    """Any mechanism has the standard model's event if it leaves the named issuers alone."""
    infectable = getattr(rule, "infectable", None)
    if infectable is None:
        raise InputError(
            f"model {name!r} cannot be conditioned on defaults: its rule has no `infectable` "
            "attribute to say whose defaults it changes, so the scenarios have no exact weight"
        )
    infectable = np.asarray(infectable)
    if infectable.shape != model.pds.shape or infectable.dtype != bool:
        raise InputError(
            f"`infectable` of model {name!r} must be a boolean for each issuer, "
            f"{len(model.pds)} in all; got {infectable.dtype} of shape {infectable.shape}"
        )
    if infectable[named].any():
        raise InputError(
            f"model {name!r} cannot be conditioned on the default of "
            f"{list_names(model.names[named[infectable[named]]])}, which its contagion can cause: "
            "the scenarios have no exact weight. Name issuers that it cannot infect, or leave "
            "this model out"
        )


def _check_untouched(
    name: str, rule: DefaultRule, sampler: Sampler, given: Given, root: int
) -> None:
    """Try a rule's claim on a pilot, with the named issuers left to chance and then defaulted."""
    rows = range(min(_PILOT, max(_CHECKED_CELLS // len(sampler.slopes), 1)))
    free = sampler.draw(stream(root, 3), len(rows))
    named = sampler.model.names.get_indexer(given.names)
    # A forced default's latent value is inexact in scenarios too unlikely to count.
    for draw, least in ((free, 0), (given.draws(sampler.model, free)[name], 1e-6)):
        block = ScenarioBlock(sampler, draw, rows)
        returned = np.asarray(rule(block))
        if returned.shape != block.defaults.shape:
            return  # the engine says what is wrong with it
        changed = (returned != block.defaults)[draw.weights > least][:, named]
        if changed.any():
            raise InputError(
                f"model {name!r} changes the default of "
                f"{list_names(sampler.model.names[named[changed.any(axis=0)]])}, although its "
                "`infectable` attribute says that it does not"
            )
