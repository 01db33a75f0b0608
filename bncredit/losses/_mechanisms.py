"""The protocol of a contagion mechanism, and the rules that the sparse kernel runs.

Beyond that protocol, a rule may declare what the engine would otherwise do slowly or not at all:

- `sparse_defaults(sampler, draw)` returns a block's defaults without forming its dense arrays.
- `given_defaults(named)` returns the `Event` that those issuers default, which weights the
  scenarios, and the rule that takes the defaults of that event's issuers from the block.
- `at_stake(losses)` returns what each issuer's default costs with its followers', which guides
  importance sampling.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw, Sampler, ScenarioBlock
from bncredit.losses._events import Ancestry, Event, Forest, Node, Parents, ancestors
from bncredit.losses._kernels import CDF
from bncredit.losses._merton import MertonModel

_CERTAIN = 1e40  # the threshold of a PD of 1

DefaultRule: TypeAlias = Callable[[ScenarioBlock], NDArray[np.bool_]]


@runtime_checkable
class ContagionMechanism(Protocol):
    """Decides who defaults, given the scenarios that all models of a run share.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> class AllFall:
    ...     preserves_pd = False
    ...     def calibrate(self, model):
    ...         return lambda block: block.defaults | block.defaults[:, :1]
    >>> result = simulate("data/portfolio.csv", mechanisms={"all": AllFall()}, scenarios=10_000)
    >>> round(result.value("standard", "var", 0.999)), round(result.value("all", "var", 0.999))
    (2115000, 9377500)
    """

    @property
    def preserves_pd(self) -> bool:
        """Whether each issuer keeps the portfolio's PD. `simulate` checks the claim."""

    def calibrate(self, model: MertonModel) -> DefaultRule:
        """Return a function from a block to its defaults, scenarios x issuers, as booleans.

        It is called from several threads and, for contributions, again on the same block, so it
        keeps no state and draws only from `block.generator()`. If it has a `calibration`
        attribute, a DataFrame indexed by issuer, that table is put on the result. To be
        conditioned on named defaults it needs `infectable`, a boolean for each issuer that is
        False where it always returns `block.defaults`. Only those issuers can be named, and a
        short trial run checks the claim. The function sees dense arrays, and runs at NumPy's speed.
        """


@dataclass(frozen=True)
class NoContagion:
    """The standard model: issuers depend on each other only through the factors.

    Examples
    --------
    >>> from bncredit.losses import NoContagion, simulate
    >>> result = simulate("data/portfolio.csv", None, {"none": NoContagion()}, scenarios=10_000)
    >>> result.value("none", "mean") == result.value("standard", "mean")
    True
    """

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> DefaultRule:
        return StandardRule(model)


@dataclass(frozen=True, eq=False)
class StandardRule:
    """The defaults that the block already has."""

    model: MertonModel

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        return block.defaults

    def sparse_defaults(self, sampler: Sampler, draw: Draw) -> Defaults:
        return draw.defaults

    def given_defaults(self, named: NDArray) -> tuple[Event, DefaultRule]:
        return self.as_cascade().given_defaults(named)[0], self

    def as_cascade(self) -> CascadeRule:
        none = np.zeros(0, np.int64)
        return CascadeRule(self.model, finite(self.model.thresholds), none, none, np.zeros(0))


@dataclass(frozen=True, eq=False)
class CascadeRule:
    """Issuer j defaults if its latent value is below calm[j] plus its defaulted sources' shifts.

    Link k runs from sources[k] to issuers[k], with shifts[k] >= 0. All are finite, in latent units.
    `links` describes them in that order. Only the `shocked` issuers may have a calm threshold
    above the sampler's, and `unshocked` is the rule before their shock.
    """

    model: MertonModel
    calm: NDArray[np.float64]
    sources: NDArray[np.int64]
    issuers: NDArray[np.int64]
    shifts: NDArray[np.float64]
    links: pd.DataFrame | None = None
    shocked: tuple[int, ...] = ()
    unshocked: CascadeRule | None = None

    @cached_property
    def order(self) -> NDArray[np.int64]:
        """All issuers, each after its sources."""
        return np.argsort(self._depths, kind="stable")

    @cached_property
    def parents(self) -> Parents:
        """Each issuer's sources with their shifts, where those are above 0, by name."""
        parents: dict[int, list[tuple[int, float]]] = {}
        active, names = self._active(), self.model.names.to_numpy(object)
        for k in active[np.argsort(names[self.sources[active]], kind="stable")]:
            link = int(self.sources[k]), float(self.shifts[k])
            parents.setdefault(int(self.issuers[k]), []).append(link)
        return parents

    def as_cascade(self) -> CascadeRule:
        """The rule with finite arrays, which every rule of thresholds offers."""
        return self

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        defaults = block.latent < self.calm
        for issuer in self.order[self._depths[self.order] > 0]:
            links = np.flatnonzero(self.issuers == issuer)
            threshold = self.calm[issuer] + defaults[:, self.sources[links]] @ self.shifts[links]
            defaults[:, issuer] = block.latent[:, issuer] < threshold
        return defaults

    def sparse_defaults(self, sampler: Sampler, draw: Draw) -> Defaults:
        """The same defaults, looking only at those without contagion and at their followers."""
        calm = self._arrays[0]
        shared, defaults = (draw.keys[0], draw.common, sampler.slopes), draw.defaults
        for issuer in self.shocked:  # its further defaults can lie in any scenario
            spared = np.ones(len(draw.common), dtype=bool)
            spared[defaults.rows[defaults.issuers == issuer]] = False
            rows = np.flatnonzero(spared).astype(np.uint32)
            same, falls = np.full(len(rows), issuer, np.uint32), np.zeros(len(rows), dtype=bool)
            _kernels.fall_below(*shared, rows, same, calm, CDF, falls)
            at = np.searchsorted(defaults.rows, rows[falls], side="right")
            defaults = Defaults(
                np.insert(defaults.rows, at, rows[falls]), np.insert(defaults.issuers, at, issuer)
            )
        return Defaults(*_kernels.cascade(*shared, *defaults, *self._arrays, CDF))

    def given_defaults(self, named: NDArray) -> tuple[Event, DefaultRule]:
        """The event that the `named` default, and the rule that leaves its issuers to the block."""
        involved = ancestors(self.parents, named.tolist())
        event: Event
        if any(len(self.parents.get(issuer, ())) > 1 for issuer in involved):
            event = Ancestry(self.model, self.calm, self.parents, involved, set(named.tolist()))
        else:
            event = self._forest(involved, named)
        calm = self.calm.copy()
        calm[involved] = np.inf
        kept = ~np.isin(self.issuers, involved)
        links = {name: getattr(self, name)[kept] for name in ("sources", "issuers", "shifts")}
        links["links"] = None if self.links is None else self.links[kept]
        shocked = tuple(issuer for issuer in self.shocked if issuer not in involved)
        return event, replace(self, calm=calm, shocked=shocked, **links)

    def at_stake(self, losses: NDArray) -> NDArray[np.float64]:
        """Each issuer's loss plus its followers', at the gammas, down every path."""
        stakes = losses.copy()
        if self.links is not None:
            gamma = self.links["gamma_used"].to_numpy() * (self.shifts > 0)
            for depth in range(self._depths.max(), 0, -1):
                k = self._depths[self.issuers] == depth
                np.add.at(stakes, self.sources[k], gamma[k] * stakes[self.issuers[k]])
        return np.minimum(stakes, losses.sum())

    def _stressed(self) -> NDArray[np.float64]:
        """For each link, its issuer's threshold when that source alone has defaulted."""
        return self.calm[self.issuers] + self.shifts

    def _forest(self, involved: list[int], named: NDArray) -> Forest:
        # Models with the same event must list it alike, so the book's own order is preferred.
        into = [(i, source) for i in involved for source, _ in self.parents.get(i, ())]
        usual = all(self.model.sources[i] == source for i, source in into)
        depths = self.model.depths if usual else self._depths
        order = sorted(involved, key=lambda issuer: (depths[issuer], issuer))
        places, stressed = np.full(len(self.calm), -1), self.calm.copy()
        places[order] = np.arange(len(order))
        active, above = self._active(), np.full(len(self.calm), -1)
        above[self.issuers[active]] = places[self.sources[active]]
        stressed[self.issuers[active]] = self._stressed()[active]
        nodes = (Node(i, i in named, above[i], self.calm[i], stressed[i]) for i in order)
        return Forest(self.model, tuple(nodes))

    def _active(self) -> NDArray[np.int64]:
        return np.flatnonzero(self.shifts > 0)

    @cached_property
    def _depths(self) -> NDArray[np.int64]:
        return _depths(len(self.calm), self.sources, self.issuers)

    @cached_property
    def _arrays(self) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
        """The kernel's thresholds, in units of each issuer's noise, and the links by source."""
        links = self._active()
        links = links[np.lexsort((self.issuers[links], self.sources[links]))]
        starts = np.searchsorted(self.sources[links], np.arange(len(self.calm) + 1))
        followers, noise = self.issuers[links], self.model.noise_scale
        stressed, shifts = (a[links] / noise[followers] for a in (self._stressed(), self.shifts))
        return self.calm / noise, starts, followers.astype(np.uint32), stressed, shifts


def finite(thresholds: NDArray) -> NDArray[np.float64]:
    """Thresholds with those of a PD of 0 or 1 made finite."""
    return np.clip(thresholds, -_CERTAIN, _CERTAIN)


def far_threshold(model: MertonModel, pds: NDArray) -> NDArray[np.float64]:
    """A latent value exceeds this, or falls below its negative, with a billionth of each PD."""
    return -model.quantile(1e-9 * np.maximum(pds, 1e-30))


def source_groups(model: MertonModel, sources: NDArray, issuers: NDArray) -> list[NDArray]:
    """For each set of sources, after those above it: followers x sources, the links' positions.

    Both are in the order of their names, so that the order of rows cannot matter.
    """
    depths = _depths(len(model.names), sources, issuers)
    ranks = np.argsort(np.argsort(model.names.to_numpy(object)))
    links_into: dict[int, list[int]] = {}
    for k in np.lexsort((ranks[sources], ranks[issuers], depths[issuers])).tolist():
        links_into.setdefault(issuers[k], []).append(k)
    groups: dict[bytes, list[list[int]]] = {}
    for links in links_into.values():
        groups.setdefault(sources[links].tobytes(), []).append(links)
    return [np.array(group) for group in groups.values()]


def _depths(count: int, sources: NDArray, issuers: NDArray) -> NDArray[np.int64]:
    """The longest path of links into each issuer. A cycle raises graphlib's `CycleError`."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for source, issuer in zip(sources.tolist(), issuers.tolist(), strict=True):
        sorter.add(issuer, source)
    sorter.prepare()
    depths, depth = np.zeros(count, np.int64), 0
    while layer := sorter.get_ready():
        depths[list(layer)], depth = depth, depth + 1
        sorter.done(*layer)
    return depths
