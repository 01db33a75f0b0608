"""The event that named issuers default: its probability given the factors, and a draw given it.

Given the factors, defaults form a Bayesian network, and only the named issuers' ancestors bear on
the event. If none of them has two sources, message passing on the forest is exact. Otherwise a
discrete particle filter sums the ancestors out. It keeps every joint state while they are few, and
thins them without bias when they are not.

References
----------
Fearnhead, P. and Clifford, P. (2003). On-line inference for hidden Markov models via particle
filters. Journal of the Royal Statistical Society B 65(4), 887-899.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from bncredit._core.checks import list_names
from bncredit._core.kernels import kernel
from bncredit._core.seeds import stream
from bncredit._core.vectors import lowest_bit
from bncredit.errors import InputError
from bncredit.losses._kernels import CDF, FAST, INNER, cell, look_up, uniform
from bncredit.losses._merton import MertonModel

_BITS = 62  # of the integer that holds a joint state
_EVENT_PARTICLES = 16

# For each issuer that has sources, each source with its shift
Parents = Mapping[int, Sequence[tuple[int, float]]]


class Event(Protocol):
    """Named defaults under one rule. Equal events share their weights and draws."""

    @property
    def issuers(self) -> list[int]:
        """The named issuers and their ancestors."""

    def log_probability(self, common: NDArray) -> NDArray:
        """In each scenario, the log of the event's probability or of an unbiased estimate."""

    def sample(self, common: NDArray, key: Any) -> tuple[NDArray, NDArray]:
        """That logarithm, and scenarios x `issuers`: their defaults, drawn given the event."""


class Node(NamedTuple):
    """An issuer of a `Forest`. `source` is its source's place there, or -1."""

    issuer: int
    named: bool
    source: int
    calm: float
    stressed: float


@dataclass(frozen=True)
class Forest:
    """An event in which no issuer has two sources. Sources come first among the `nodes`."""

    model: MertonModel
    nodes: tuple[Node, ...]

    @property
    def issuers(self) -> list[int]:
        return [node.issuer for node in self.nodes]

    def log_probability(self, common: NDArray) -> NDArray:
        return self._upward(common)[0]

    def sample(self, common: NDArray, key: Any) -> tuple[NDArray, NDArray]:
        logs, chances = self._upward(common)
        states = np.ones((len(logs), len(self.nodes)), dtype=bool)
        for at, node in enumerate(self.nodes):
            if not node.named:
                calm, stressed = chances[at]
                chance = np.where(states[:, node.source], stressed, calm)
                # Keyed by issuer, so that models share their random numbers here too.
                states[:, at] = stream(int(key), node.issuer).random(len(logs)) < chance
        return logs, states

    def _upward(self, common: NDArray) -> tuple[NDArray, dict[int, list[NDArray]]]:
        """The log probability of the event in each scenario, and each unnamed issuer's chance of
        default given the event, if its source survives and if it defaults.
        """
        model, nodes = self.model, self.nodes
        # The log probability of the named below each issuer, if it survives and if it defaults
        below = np.zeros((len(nodes), 2, len(common)))
        total, chances = np.zeros(len(common)), {}
        for at, node in reversed(list(enumerate(nodes))):
            systematic = np.einsum("sk,k->s", common[:, 1:], model.loadings[node.issuer])
            states = [0] if node.source < 0 else [1] if nodes[node.source].named else [0, 1]
            posterior = []
            for state in states:
                threshold = node.stressed if state else node.calm
                probit = (threshold * common[:, 0] - systematic) / model.noise_scale[node.issuer]
                either = falls = log_ndtr(probit) + below[at, 1]
                if not node.named:
                    either = np.logaddexp(falls, log_ndtr(-probit) + below[at, 0])
                    posterior.append(np.exp(falls - np.where(np.isfinite(either), either, 0)))
                if node.source < 0:
                    total += either
                else:
                    below[node.source, state] += either
            chances[at] = posterior[:1] + posterior[-1:]
        return total, chances


def ancestors(parents: Parents, issuers: Iterable[int]) -> list[int]:
    """The issuers and all above them, sources first. Depth first, so few are needed at a time."""
    order: dict[int, None] = {}
    stack = [(issuer, False) for issuer in issuers][::-1]
    while stack:
        issuer, ready = stack.pop()
        if ready:
            order[issuer] = None
        elif issuer not in order:
            stack.append((issuer, True))
            stack += [(source, False) for source, _ in parents.get(issuer, ())][::-1]
    return list(order)


class Steps(NamedTuple):
    """The filter's plan, with a step for each issuer.

    A joint state has a bit for each issuer that is still needed, the first to be dropped lowest.
    Step i adds shifts[k] to calm[i] if bits[k] is set, for k from starts[i] to starts[i + 1]. Then
    it drops the lowest dropped[i] bits, and inserts the issuer's at places[i]. A named issuer has
    the place -1: it defaults, and its shifts are part of its followers' `calm`. rarity[i] has
    1 / PD for each bit after the step.
    """

    calm: NDArray[np.float64]
    starts: NDArray[np.int64]
    bits: NDArray[np.int64]
    shifts: NDArray[np.float64]
    dropped: NDArray[np.int64]
    places: NDArray[np.int64]
    rarity: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Some issuers, sources first and with all their ancestors, for the particle filter.

    The `named` among them default. The joint state of the `kept` is not summed out.
    """

    model: MertonModel
    calm: NDArray[np.float64]
    parents: Parents
    issuers: list[int]
    named: Collection[int] = ()
    kept: Sequence[int] = ()

    def log_probability(self, common: NDArray) -> NDArray:
        return self.sample(common, np.uint64(0))[0]

    def sample(self, common: NDArray, key: Any) -> tuple[NDArray, NDArray]:
        key = stream(int(key), 0, 0).integers(2**64, dtype=np.uint64)
        logs, drawn, *_ = self._filtered(key, common, _EVENT_PARTICLES)
        return logs, drawn

    def joint_states(self, common: NDArray, particles: int) -> tuple[NDArray, ...]:
        """Triples of a row of `common`, a state of the `kept` as bits, and its probability."""
        return self._filtered(np.uint64(0), common, particles)[2:]

    def _filtered(self, key: Any, common: NDArray, particles: int) -> tuple[NDArray, ...]:
        noise = self.model.noise_scale[self.issuers]
        systematic = np.einsum("sk,ik->si", common[:, 1:], self.model.loadings[self.issuers])
        scale, probits = common[:, 0].copy(), np.ascontiguousarray(-systematic / noise)
        return _filter(key, scale, probits, *self._steps, particles, bool(self.kept), CDF)

    @cached_property
    def _steps(self) -> Steps:
        parents = [self.parents.get(issuer, ()) for issuer in self.issuers]
        last_use = {source: step for step, links in enumerate(parents) for source, _ in links}
        last_use |= {issuer: len(parents) + at for at, issuer in enumerate(self.kept)}
        live: list[int] = []
        rarity = np.zeros((len(parents), _BITS))
        calm, starts, bits, shifts, dropped, places = [], [0], [], [], [], []
        for step, (issuer, links) in enumerate(zip(self.issuers, parents, strict=True)):
            noise = self.model.noise_scale[issuer]
            calm.append((self.calm[issuer] + sum(s for i, s in links if i in self.named)) / noise)
            bits += [live.index(i) for i, _ in links if i not in self.named]
            shifts += [s / noise for i, s in links if i not in self.named]
            starts.append(len(bits))
            dropped.append(sum(last_use[i] == step for i in live))
            live = live[dropped[-1] :]
            if issuer not in self.named:
                live = sorted([*live, issuer], key=last_use.__getitem__)
            places.append(-1 if issuer in self.named else live.index(issuer))
            if len(live) > _BITS:
                raise InputError(
                    f"the links into and above {list_names(self.model.names[live], 5)} tie more "
                    f"than {_BITS} issuers together at once. Leave out the weakest links"
                )
            rarity[step, : len(live)] = 1 / self.model.pds[live]
        columns = calm, starts, bits, shifts, dropped, places
        kinds = float, np.int64, np.int64, float, np.int64, np.int64
        return Steps._make([*map(np.array, columns, kinds), rarity])


@kernel(fastmath=FAST, **INNER)
def _merge(keys: NDArray, masses: NDArray, count: Any, states: NDArray, weights: NDArray) -> Any:
    """Merge two ascending lists, the even and the odd entries, and add up equal states."""
    even, odd, used = 0, 1, 0
    for _ in range(2 * count):
        if odd >= 2 * count or (even < 2 * count and keys[even] <= keys[odd]):
            at, even = even, even + 2
        else:
            at, odd = odd, odd + 2
        if used > 0 and states[used - 1] == keys[at]:
            weights[used - 1] += masses[at]
        else:
            states[used], weights[used] = keys[at], masses[at]
            used += 1
    return used


@kernel(fastmath=FAST, **INNER)
def _thin(
    states: NDArray, weights: NDArray, count: Any, most: int, rarity: NDArray, u: float
) -> Any:
    """Systematic resampling of the less important states, to at most `most` in all.

    Importance is weight x the `rarity` of the state's defaults, so that each issuer's default
    keeps its share of the states. The first state always stays. The end of `weights` is scratch.
    """
    importance = weights[2 * most :]
    for at in range(1, count):
        bits, rare = states[at], 0.0
        while bits:
            rare, bits = rare + rarity[lowest_bit(bits)], bits & (bits - 1)
        importance[at] = weights[at] * rare
    unit = 0.0
    for _ in range(3):  # each round fills more of the room that the certain states leave
        certain, rest = 0, 1e-300
        for at in range(1, count):
            sure = importance[at] * unit >= 1
            certain, rest = certain + sure, rest + importance[at] * (not sure)
        unit = max(unit, (most - 2 - certain) / rest)
    used = 1
    for at in range(1, count):
        chance = min(importance[at] * unit, 1.0)
        u += chance
        if u >= 1:
            states[used], weights[used] = states[at], weights[at] / chance
            u, used = u - 1, used + 1
    return used


@kernel(fastmath=FAST)
def _filter(
    key: Any,
    scale: NDArray,
    probits: NDArray,
    calm: NDArray,
    starts: NDArray,
    bits: NDArray,
    shifts: NDArray,
    dropped: NDArray,
    places: NDArray,
    rarity: NDArray,
    most: int,
    joint: bool,
    cdf: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Run `Steps` in each scenario on at most `most` states. `probits` are the factors' parts.

    Returns the log probability of the named defaults and a draw given them, or with `joint` the
    scenario, bits and weight of each final state.
    """
    scenarios, steps = probits.shape
    logs, drawn = np.empty(scenarios), np.empty((scenarios, steps), np.bool_)
    room, used = scenarios * most * joint, 0
    rows, finals, shares = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    # State r of a step has two children: 2r if the issuer survives, and 2r + 1 if it defaults.
    states, counts = np.empty((steps + 1, 2 * most), np.int64), np.empty(steps, np.int64)
    keys, masses = np.empty((steps, 2 * most), np.int64), np.empty((steps, 2 * most))
    weights = np.empty(4 * most)
    for s in range(scenarios):
        states[0, 0], weights[0], count, logs[s] = 0, 1.0, np.int64(1), 0.0
        for i in range(steps):
            counts[i], place = count, places[i]
            for r in range(count):
                state, threshold = states[i, r], calm[i]
                for k in range(starts[i], starts[i + 1]):
                    threshold += shifts[k] * ((state >> bits[k]) & 1)
                probit, state = threshold * scale[s] + probits[s, i], state >> dropped[i]
                tail = look_up(cdf, -abs(probit))
                p, q = (tail, 1 - tail) if probit < 0 else (1 - tail, tail)
                bit = 0 if place < 0 else 1 << place
                if bit:
                    state += state & -bit  # moves the bits from `place` up by one
                keys[i, 2 * r], masses[i, 2 * r] = state, weights[r] * q * (bit > 0)
                keys[i, 2 * r + 1], masses[i, 2 * r + 1] = state | bit, weights[r] * p
            count = _merge(keys[i], masses[i], count, states[i + 1], weights)
            if count > most:
                u = uniform(key, cell(s, 2 * i))
                count = _thin(states[i + 1], weights, count, most, rarity[i], u)
            if place < 0:
                total = 0.0
                for r in range(count):
                    total += weights[r]
                for r in range(count):
                    weights[r] /= total
                logs[s] += math.log(total)
        if joint:
            for r in range(count):
                rows[used], finals[used], shares[used] = s, states[steps, r], weights[r]
                used += 1
            continue
        r = 0
        for i in range(steps - 1, -1, -1):  # backward sampling
            state, total, child = states[i + 1, r], 0.0, 0
            for at in range(2 * counts[i]):
                total += masses[i, at] * (keys[i, at] == state)
            total *= uniform(key, cell(s, 2 * i + 1))
            for at in range(2 * counts[i]):
                if keys[i, at] == state and total >= 0 and masses[i, at] > 0:
                    total, child = total - masses[i, at], at
            r, drawn[s, i] = child // 2, child % 2 == 1
    return logs, drawn, rows[:used], finals[:used], shares[:used]
