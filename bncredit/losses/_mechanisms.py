"""The protocol of a contagion mechanism, and the rule that the fast kernel runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw, Sampler, ScenarioBlock
from bncredit.losses._kernels import CDF
from bncredit.losses._merton import MertonModel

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
        False where it always returns `block.defaults`. Only those issuers can be named.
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
        return standard_rule


def standard_rule(block: ScenarioBlock) -> NDArray[np.bool_]:
    return block.defaults


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """Default below `stressed` if the issuer's source has defaulted, and else below `calm`.

    `calm` is at most `stressed` and the sampler's threshold. Only `linked` issuers follow a source.
    """

    model: MertonModel
    calm: NDArray[np.float64]
    stressed: NDArray[np.float64]
    linked: NDArray[np.bool_]
    calibration: pd.DataFrame | None = None

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        defaults = block.latent < self.calm
        for depth in range(1, self.model.depths.max() + 1):
            own = np.flatnonzero(self.linked & (self.model.depths == depth))
            infected = defaults[:, self.model.sources[own]]
            thresholds = np.where(infected, self.stressed[own], self.calm[own])
            defaults[:, own] = block.latent[:, own] < thresholds
        return defaults

    def sparse(self, sampler: Sampler, draw: Draw) -> Defaults:
        """The same defaults, looking only at those without contagion and at their followers."""
        shared = draw.keys[0], draw.common, sampler.slopes, *draw.defaults
        return Defaults(*_kernels.move_thresholds(*shared, *self._arrays))

    @cached_property
    def _arrays(self) -> tuple[NDArray, ...]:
        sources = np.where(self.linked, self.model.sources, -1)
        followers = np.argsort(sources, kind="stable").astype(np.uint32)
        starts = np.searchsorted(sources[followers], np.arange(len(sources) + 1))
        calm, stressed = self.calm / self.model.noise_scale, self.stressed / self.model.noise_scale
        return calm, stressed, starts, followers, CDF
