"""Paired simulation: one figure of risk for many books and models, on common random numbers.

The main engine never draws an issuer's noise, so its scenarios change with any PD or any row. Here
each issuer's noise is drawn from a stream keyed by its name, and every model reads the same values.
Importance sampling only moves the means of normal variables, so one weight serves all models.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._core.checks import list_names, name_key
from bncredit._core.limits import check_product
from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks, stop_if_cancelled
from bncredit._core.warnings import collect_warnings
from bncredit.errors import InputError
from bncredit.losses._cascade import Cascade
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._events import Event
from bncredit.losses._measures import Distribution
from bncredit.losses._mechanisms import CascadeRule, source_groups
from bncredit.losses._merton import MertonModel
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._severity import Positions, Severity, severity_of
from bncredit.losses._shock import shocked_rule

SECTIONS = 40
_MOST_BLOCK, _BLOCK_CELLS = 2048, 1 << 22
_PILOT, _ROUNDS = 4096, 3
_UNTILTED, _MILD, _MILD_SHARE = 0.1, 0.6, 0.3
_BODY = 0.3  # what a scenario outside the tail is worth to the tuning: it measures the total weight
_MOST_LARGE = 24
_WINDOW = 0.25  # of the tail's probability, on either side of VaR


class DefaultModel(NamedTuple):
    """Who defaults. `links` has `source`, `issuer`, `gamma` and `priority`."""

    pds: NDArray[np.float64]
    loadings: NDArray[np.float64]
    links: pd.DataFrame
    dof: float | None
    defaults: list[str]
    shock_pd: Mapping[str, float]


class Exposures(NamedTuple):
    """What a default costs. `positions` has `issuer`, `exposure`, `lgd`, `lgd_std`, and the name
    of any seller or guarantor as `provider`. Every book lists the same rows, if only at size 0."""

    positions: pd.DataFrame
    lgd_concentration: float | None


class PairedRisk(NamedTuple):
    """For each step: the figure, the same in each of `SECTIONS` independent parts of the
    scenarios, and its Euler contribution from each issuer."""

    values: NDArray[np.float64]
    sections: NDArray[np.float64]
    contributions: NDArray[np.float64]


def paired_risk(
    names: pd.Index,
    models: Sequence[DefaultModel],
    books: Sequence[Exposures],
    steps: Sequence[tuple[int, int]],
    *,
    measure: str,
    level: float,
    scenarios: int,
    root: int,
) -> PairedRisk:
    """The mean, VaR or ES of each step, which is a place in `models` and one in `books`."""
    check_product(scenarios=scenarios, steps=len(steps) + len(models))
    rules = list(map_tasks(partial(_calibrated, names), models, "Calibrating the steps"))
    severities = [_severity(names, book) for book in books]
    sizes = np.array([_default_losses(names, book) for book in books])
    large = _large_issuers(rules, sizes)
    plan = _Plan(rules, severities, steps, large, _first_guess(rules, sizes, large, level), root)
    plan = _tuned(plan, measure, level)

    tasks, at_model = chunks(scenarios, plan.block_size), [model for model, _ in steps]
    losses, weights = np.empty((len(steps), scenarios)), np.empty((len(models), scenarios))
    blocks = map_tasks(partial(plan.losses, 0), tasks, "Simulating the steps")
    for task, (_, *block) in zip(tasks, blocks, strict=True):
        losses[:, task.start : task.stop], weights[:, task.start : task.stop] = block
    for row in weights:
        row[:] = special.softmax(row)
    values, sections = np.empty(len(steps)), np.empty((len(steps), SECTIONS))
    for step, model in enumerate(at_model):
        stop_if_cancelled()
        sample = Distribution.of(losses[step], weights[model])
        values[step], sections[step] = _figure(losses[step], weights[model], sample, measure, level)
        # In place, since this is the large array.
        losses[step] = _euler_weights(losses[step], weights[model], sample, measure, level)
    shares = [(task, losses[:, task.start : task.stop]) for task in tasks]
    contributions = sum(map_tasks(plan.contributions, shares, "Allocating to issuers"))
    return PairedRisk(values, sections, np.asarray(contributions))


@dataclass(frozen=True)
class _Rule:
    """A calibrated model. Given defaults, `pinned` leaves some issuers to the `event`."""

    cascade: CascadeRule
    named: NDArray[np.int64]
    event: Event | None
    pinned: CascadeRule

    @cached_property
    def groups(self) -> list[tuple[NDArray, NDArray, NDArray]]:
        """Sources first: a set of sources, their followers, and followers x sources of shifts."""
        rule, active = self.pinned, self.pinned.shifts > 0
        sources, issuers, shifts = rule.sources[active], rule.issuers[active], rule.shifts[active]
        groups = source_groups(rule.model, sources, issuers)
        return [(sources[links[0]], issuers[links[:, 0]], shifts[links]) for links in groups]

    def defaults(self, latent: NDArray, common: NDArray, key: int) -> tuple[Defaults, NDArray]:
        """From issuers x scenarios of latent values. Also the log probability of the event."""
        calm, logs = self.pinned.calm[:, None], np.zeros(len(common))
        defaulted = latent < calm
        if self.event is not None:
            logs, states = self.event.sample(common, key)
            defaulted[self.event.issuers] = states.T
        for sources, followers, shifts in self.groups:
            hit = np.flatnonzero(defaulted[sources].any(axis=0))
            cells = followers[:, None] * len(common) + hit
            raised = calm[followers] + np.einsum(
                "fi,is->fs", shifts, 1.0 * defaulted[sources][:, hit]
            )
            np.put(defaulted, cells, latent.take(cells) < raised)
        cells = np.flatnonzero(defaulted.T).astype(np.uint32)
        rows = cells // len(latent)
        return Defaults(rows, cells - rows * len(latent)), logs


class _Mixture(NamedTuple):
    """Normal laws of unit variance. Part 0 is the true one, which bounds the weights.

    The variables are the normal score of the copula's scale, the factors, and the noise of the
    large issuers. `free` says which means of each part the tuning may move.
    """

    shares: NDArray[np.float64]
    means: NDArray[np.float64]
    free: NDArray[np.bool_]

    def log_ratios(self, normals: NDArray) -> NDArray[np.float64]:
        """Parts x scenarios: share x the part's density / the true one."""
        offsets = np.log(self.shares) - (self.means**2).sum(axis=1) / 2
        return np.einsum("pk,ks->ps", self.means, normals) + offsets[:, None]


@dataclass(frozen=True)
class _Plan:
    """All that fixes the scenarios. Round 0 is the simulation, and later ones are pilots."""

    rules: Sequence[_Rule]
    severities: Sequence[Severity]
    steps: Sequence[tuple[int, int]]
    large: NDArray[np.int64]
    mixture: _Mixture
    root: int

    @cached_property
    def name_keys(self) -> list[int]:
        texts = (name_key(name).encode() for name in self.rules[0].cascade.model.names)
        return [int.from_bytes(hashlib.sha256(text).digest()[:8]) for text in texts]

    @property
    def block_size(self) -> int:
        return int(np.clip(2 ** int(np.log2(_BLOCK_CELLS / len(self.name_keys))), 512, _MOST_BLOCK))

    def losses(self, round_: int, task: range) -> tuple[NDArray, NDArray, NDArray]:
        """The tilted normals, each step's losses, and each model's log weights."""
        normals, noise, keys = self._draw(round_, task)
        losses = np.zeros((len(self.steps), len(task)))
        logs = np.empty((len(self.rules), len(task)))
        for step, defaults, amounts, event_logs in self._outcomes(normals, noise, keys):
            starts = defaults.rows.searchsorted(np.arange(len(task) + 1, dtype=np.uint32))
            hit = np.flatnonzero(np.diff(starts))
            losses[step, hit] = np.add.reduceat(amounts, starts[hit])
            logs[self.steps[step][0]] = event_logs
        return normals, losses, logs - special.logsumexp(self.mixture.log_ratios(normals), axis=0)

    def contributions(self, block: tuple[range, NDArray]) -> NDArray[np.float64]:
        """Steps x issuers: the losses of a block, drawn again, under each step's weights."""
        task, weights = block
        sums = np.zeros((len(self.steps), len(self.name_keys)))
        rows = np.arange(len(task) + 1, dtype=np.uint32)
        for step, defaults, amounts, _ in self._outcomes(*self._draw(0, task)):
            weighted = amounts * weights[step].repeat(np.diff(defaults.rows.searchsorted(rows)))
            sums[step] = np.bincount(defaults.issuers, weighted, sums.shape[1])
        return sums

    def _draw(self, round_: int, task: range) -> tuple[NDArray, NDArray, NDArray]:
        rng, (shares, means, _) = stream(self.root, round_, task.start), self.mixture
        keys = rng.integers(2**64, size=4, dtype=np.uint64)
        normals = means[rng.choice(len(shares), len(task), p=shares)].T.copy()
        shared = len(normals) - len(self.large)
        normals[:shared] += rng.standard_normal((shared, len(task)))
        noise = np.empty((len(self.name_keys), len(task)))
        for key, row in zip(self.name_keys, noise, strict=True):
            stream(self.root, round_, task.start, key).standard_normal(out=row)
        normals[shared:] += noise[self.large]
        noise[self.large] = normals[shared:]
        return normals, noise, keys

    def _outcomes(
        self, normals: NDArray, noise: NDArray, keys: NDArray
    ) -> Iterator[tuple[int, Defaults, NDArray, NDArray]]:
        """Each step with its defaults, their losses, and the log probability of its event."""
        models = [rule.cascade.model for rule in self.rules]
        laws = [(model.dof or 0, model.loadings.tobytes()) for model in models]
        last, common = None, normals[: len(normals) - len(self.large)].T.copy()
        for at in sorted(range(len(laws)), key=laws.__getitem__):
            stop_if_cancelled()
            if laws[at] != last:
                last, model = laws[at], models[at]
                common[:, 0] = _scale(normals[0], model.dof)
                latent = np.einsum("ik,ks->is", model.loadings, normals[1 : common.shape[1]])
                latent += model.noise_scale[:, None] * noise
                latent /= common[:, 0].copy()
            defaults, logs = self.rules[at].defaults(latent, common, keys[3])
            draw = Draw(common, np.ones(len(common)), defaults, keys)
            for step, (rule, book) in enumerate(self.steps):
                if rule == at:
                    yield step, defaults, self.severities[book].amounts(draw, defaults), logs


def _scale(scores: NDArray, dof: float | None) -> NDArray[np.float64] | float:
    """The copula's sqrt(chi-squared / dof) at the quantiles of normal scores, for any dof alike."""
    if dof is None:
        return 1.0
    quantiles = special.ndtr(np.minimum(scores, 8))
    return np.sqrt(2 * special.gammaincinv(dof / 2, quantiles) / dof + 1e-300)


def _calibrated(names: pd.Index, given: DefaultModel) -> _Rule:
    issuers = pd.DataFrame({"pd": given.pds, "sovereign": np.nan}, names)
    model = MertonModel(Portfolio(issuers, issuers), given.loadings, given.dof)
    with collect_warnings(forward=False):  # each run has named the gammas that it adjusted
        rule = Cascade(given.links).calibrate(model)
        if given.shock_pd:
            rule = shocked_rule("cascade", rule, given.shock_pd)[0]
    named = names.get_indexer(given.defaults)
    if safe := [name for name in names[named[given.pds[named] == 0]] if name not in given.shock_pd]:
        raise InputError(
            f"one run is given the default of {list_names(safe)}, whose pd in the other is 0, so "
            "a step between them has probability 0. Give a pd above 0, however small"
        )
    event, pinned = rule.given_defaults(named) if len(named) else (None, rule)
    assert isinstance(pinned, CascadeRule)
    return _Rule(rule, named, event, pinned)


def _severity(names: pd.Index, book: Exposures) -> Severity:
    portfolio = Portfolio(pd.DataFrame(index=names), book.positions)
    providers = names.get_indexer(book.positions["provider"].astype(object))
    positions = replace(Positions.of(portfolio, book.lgd_concentration), providers=providers)
    severity = severity_of(portfolio, positions, book.lgd_concentration)
    if not len(severity.claims):
        return severity
    # A claim's place keys its random LGD. As the issuer's place, it is the same in every book.
    leads = np.where(severity.leads < 0, -1, np.arange(len(names)))
    return replace(severity, leads=leads, claims=severity.claims[severity.leads])


def _default_losses(names: pd.Index, book: Exposures) -> NDArray:
    rows = book.positions
    return np.bincount(
        names.get_indexer(rows["issuer"]), rows["exposure"] * rows["lgd"], len(names)
    )


def _large_issuers(rules: Sequence[_Rule], sizes: NDArray) -> NDArray[np.int64]:
    """Those whose default is rare, and puts a real share of some book at stake."""
    shares = np.maximum(sizes, 0) / (np.abs(sizes).sum(axis=1, keepdims=True) + 1e-300)
    at_stake = np.max([rule.cascade.at_stake(shares.max(axis=0)) for rule in rules], axis=0)
    pds = np.max([rule.cascade.model.pds for rule in rules], axis=0)
    ranked = np.argsort(-at_stake * np.sqrt(pds), kind="stable")
    return ranked[((at_stake > 0.005) & (pds > 0) & (pds < 0.2))[ranked]][:_MOST_LARGE]


def _first_guess(rules: Sequence[_Rule], sizes: NDArray, large: NDArray, level: float) -> _Mixture:
    """Parts that move the factors to where losses grow, and parts that sink one large issuer."""
    ends = [rules[0].cascade.model, rules[-1].cascade.model]
    pds = np.maximum(ends[0].pds, ends[1].pds)
    loadings = max((model.loadings for model in ends), key=np.linalg.norm)
    noise, probits = np.sqrt(1 - (loadings**2).sum(axis=1)), np.clip(special.ndtri(pds), -8, 8)
    directions = []
    for size in sizes[[0, -1]]:
        pull = (size * np.exp(-(probits**2) / 2))[:, None] * -loadings
        directions.append(pull.sum(axis=0))
        if (size < 0).any():
            # A hedged book can lose when its longs fall, or on either side of its main imbalances.
            axes = np.linalg.svd(pull, full_matrices=False)[2][:2]
            directions += [pull[size > 0].sum(axis=0), *axes, *-axes]
    depth = 0.8 * max(special.ndtri(level), 1)
    shifts = [depth * towards / (np.linalg.norm(towards) + 1e-300) for towards in directions]
    factors = np.vstack([shifts, loadings[large] * probits[large, None]])
    sunk = np.vstack([np.zeros((len(shifts), len(large))), np.diag((noise * probits)[large])])
    parts = []
    for named in dict.fromkeys(tuple(rule.named) for rule in rules):
        # The factors' mean if the named issuers lay at their thresholds. It narrows them too.
        rows = loadings[list(named)]
        covariance = rows @ rows.T + np.diag(noise[list(named)] ** 2)
        centre = rows.T @ np.linalg.solve(covariance, probits[list(named)])
        parts.append(np.hstack([centre + factors / (1 + bool(named)), sunk]))
        parts += [np.append(centre, 0 * large)] * bool(named)
    means = np.vstack(parts)
    heavy = any(model.dof is not None for model in ends)
    means = np.vstack([np.zeros(1 + means.shape[1]), np.insert(means, 0, -1.0 * heavy, axis=1)])
    free = means != 0
    free[1:, 1 : 1 + loadings.shape[1]] = True
    one_issuer = free[:, 1 + loadings.shape[1] :].any(axis=1)
    shares = np.where(one_issuer, 1 / max(one_issuer.sum(), 1), 1 / (~one_issuer).sum())
    return _Mixture(_defensive(shares), means, free)


def _tuned(plan: _Plan, measure: str, level: float) -> _Plan:
    """Cross-entropy steps toward the tails of all the steps, on pilots that are not reused."""
    for round_ in range(1, 1 + _ROUNDS):
        tasks = chunks(_PILOT, plan.block_size)
        blocks = map_tasks(partial(plan.losses, round_), tasks, "Tuning importance sampling")
        normals, losses, logs = map(np.hstack, zip(*blocks, strict=True))
        squares = np.zeros(_PILOT)
        for loss, (model, _) in zip(losses, plan.steps, strict=True):
            weights = special.softmax(logs[model])
            sample = Distribution.of(loss, weights)
            # On a lumpy distribution nothing may lie beyond VaR: then aim at VaR itself.
            var = sample.values[min(sample.position(level), max(len(sample.values) - 2, 0))]
            excess = np.abs(loss) if measure == "mean" else np.maximum(loss - var, 0)
            excess = np.sign(excess) if measure == "var" else excess
            squares += (weights * (excess / ((weights * excess).sum() + 1e-300) + _BODY)) ** 2
        _, means, free = plan.mixture
        credit = special.softmax(plan.mixture.log_ratios(normals), axis=0) * np.sqrt(squares)
        mass = credit.sum(axis=1) + 1e-100
        # A part that few scenarios speak for stays near where it was.
        evidence = mass**2 / ((credit**2).sum(axis=1) + 1e-100)
        trust = evidence / (evidence + 2 * free.sum(axis=1) + 1)
        fitted = np.einsum("ps,ks->pk", credit, normals) / mass[:, None]
        means = means + free * trust[:, None] * (fitted - means)
        shares = _defensive(mass / mass.sum() + 0.1 / len(mass))
        plan = replace(plan, mixture=_Mixture(shares, means, free))
    # A milder copy of each part guards against a large loss with a large weight.
    shares = np.concatenate([(1 - _MILD_SHARE) * shares, _MILD_SHARE * shares[1:]])
    means, free = np.vstack([means, _MILD * means[1:]]), np.vstack([free, free[1:]])
    return replace(plan, mixture=_Mixture(_defensive(shares), means, free))


def _defensive(shares: NDArray) -> NDArray[np.float64]:
    return np.append(_UNTILTED, (1 - _UNTILTED) * shares[1:] / shares[1:].sum())


def _figure(
    losses: NDArray, weights: NDArray, sample: Distribution, measure: str, level: float
) -> tuple[float, list[float]]:
    """The figure, and each section's. Theirs of ES take VaR from the whole sample, since its error
    has no first-order effect, and a small section would exaggerate it."""
    var = float(sample.values[sample.position(level)])
    terms = var + np.maximum(losses - var, 0) / (1 - level) if measure == "es" else losses
    parts = [np.array_split(row, SECTIONS) for row in (terms, weights)]
    if measure == "var":
        return var, [part.values[part.position(level)] for part in map(Distribution.of, *parts)]
    sections = [np.average(part, weights=sizes) for part, sizes in zip(*parts, strict=True)]
    return sample.es(level)[0] if measure == "es" else sample.mean()[0], sections


def _euler_weights(
    losses: NDArray, weights: NDArray, sample: Distribution, measure: str, level: float
) -> NDArray[np.float64]:
    """Weights of the scenarios under which the loss adds up to the figure."""
    if measure == "mean":
        return weights
    tail, at = 1 - level, sample.position(level)
    var = sample.values[at]
    if measure == "es":
        share = (tail - sample.exceedance[at]) / sample.weights[at]
        return weights * ((losses > var) + share * (losses == var)) / tail
    low, high = (sample.values[sample.position(level + side * _WINDOW * tail)] for side in (-1, 1))
    near = weights * ((losses >= low) & (losses <= high))
    total = (near * losses).sum()
    return near * var / total if total else 0 * near
