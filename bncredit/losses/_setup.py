"""All of a run but its models, so that other models can be put on the same scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from bncredit.errors import InputError
from bncredit.losses._draws import Proposal
from bncredit.losses._engine import Simulation
from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule
from bncredit.losses._migration import with_migration
from bncredit.losses._shock import shocked_rule
from bncredit.losses._valuation import RatedBook


@dataclass(frozen=True)
class Setup:
    """`base` has no rules, and no proposal. `shocks` are the new PDs by issuer.

    Once the run is planned, `rules` are its own after any shock, and `tilted` is its proposal
    before dilution, if it has importance sampling.
    """

    base: Simulation
    rated: RatedBook | None
    concentration: float | None
    shocks: dict[str, float]
    rules: dict[str, DefaultRule] | None = None
    tilted: Proposal | None = None

    def calibrated(self, name: str, mechanism: ContagionMechanism) -> DefaultRule:
        rule = mechanism.calibrate(self.base.sampler.model)
        if not callable(rule):
            raise InputError(
                f"calibrate of {name!r} must return a function of a block; got {rule!r}"
            )
        return rule

    def shocked(
        self, rules: Mapping[str, DefaultRule]
    ) -> tuple[dict[str, DefaultRule], dict[str, NDArray]]:
        """The rules after the shock, and the PDs under each, which are none without a shock."""
        after, pds = dict(rules), {}
        for name, rule in rules.items() if self.shocks else ():
            after[name], pds[name] = shocked_rule(name, rule, self.shocks)
        return after, pds

    def plan(self, rules: dict[str, DefaultRule], preserves_pd: Mapping[str, bool]) -> Simulation:
        """The plan for these rules, before any named defaults or importance sampling."""
        plan = replace(self.base, rules=rules)
        if self.rated is None:
            return plan
        return with_migration(plan, self.rated, preserves_pd, self.concentration)
