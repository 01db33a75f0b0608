"""Further figures on a result's book, factors, options and seed, for a fraction of a full run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings
from bncredit.losses._cascade import Cascade
from bncredit.losses._conditional import conditioned, conditioned_like, named_issuers
from bncredit.losses._engine import STANDARD, run
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import Distribution
from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule, NoContagion
from bncredit.losses._result import LossResult
from bncredit.losses._setup import Setup
from bncredit.losses._simulate import risk_frame


@dataclass(frozen=True, eq=False)
class Variants:
    """Models on shared scenarios. `risk` is as in `LossResult`, with `standard` first."""

    risk: pd.DataFrame
    _samples: dict[str, Distribution]
    _losses: dict[str, tuple[NDArray, NDArray]]  # and the weights, by scenario

    def es_difference(self, model: str, base: str, level: float) -> tuple[float, float]:
        """The ES of `model` less that of `base`, and its paired standard error.

        An error in VaR has no first-order effect on ES, so only the losses beyond VaR are noisy.
        """
        influences = []
        for name in (model, base):
            (losses, weights), sample = self._losses[name], self._samples[name]
            excess = np.maximum(losses - sample.var(level)[0], 0)
            influences.append(
                weights * (excess - (weights * excess).sum() / sample.total) / sample.total
            )
        rise = self._samples[model].es(level)[0] - self._samples[base].es(level)[0]
        return rise, float(np.sqrt(((influences[0] - influences[1]) ** 2).sum()) / (1 - level))


def simulate_variants(
    result: LossResult, mechanisms: Mapping[str, ContagionMechanism], scenarios: int
) -> Variants:
    """The standard model and `mechanisms`, without warnings, on fully tilted scenarios.

    The proposal is the one tuned to the result's own models, so they should resemble these.
    """
    setup, levels = result._setup, tuple(result.settings["levels"])
    chosen = {STANDARD: NoContagion(), **mechanisms}
    with collect_warnings(forward=False):
        work = partial(_calibrated, setup)
        large = len(result.links) > 2000  # on a small book, calibration mostly holds the GIL
        calibrated = map_tasks(work, list(chosen.items()), "Calibrating", threads=large)
        rules, _ = setup.shocked(dict(zip(chosen, calibrated, strict=True)))
        plan = setup.plan(rules, {name: m.preserves_pd for name, m in chosen.items()})
        if result._plan.given is not None:
            plan = conditioned_like(plan, result._plan.given)
        proposal = setup.tilted or with_importance_sampling(result._plan, levels).sampler.proposal
        plan = replace(plan, sampler=replace(plan.sampler, proposal=proposal), scenarios=scenarios)
        totals = run(plan, levels[0], keep_losses=True)
        samples = {name: total.parts[0] for name, total in totals.items()}
        risk = risk_frame(samples, levels)
    kept = {n: (np.concatenate(t.losses), np.concatenate(t.weights)) for n, t in totals.items()}
    return Variants(risk, samples, kept)


def _calibrated(setup: Setup, named: tuple[str, ContagionMechanism]) -> DefaultRule:
    if type(mechanism := named[1]) is Cascade:
        return mechanism._calibrate(setup.base.sampler.model, coarse=True)
    return setup.calibrated(*named)


def mean_losses_given(result: LossResult, issuers: Iterable[str], scenarios: int) -> pd.DataFrame:
    """By `issuer` and `model`: the `mean` loss given that one default, and its `std_error`.

    It is what `simulate` gives without importance sampling, whatever the result's `defaults`.
    """
    setup, rows = result._setup, []
    assert setup.rules is not None
    with collect_warnings(forward=False):
        plan = replace(setup.plan(setup.rules, result.preserves_pd), scenarios=scenarios)
        for issuer in issuers:
            given = conditioned(plan, named_issuers(plan.sampler.model, [issuer]))
            for name, total in run(given, 0.0, keep_losses=False).items():
                rows.append((issuer, name, *total.parts[0].mean()))
    return pd.DataFrame(rows, columns=["issuer", "model", "mean", "std_error"])
