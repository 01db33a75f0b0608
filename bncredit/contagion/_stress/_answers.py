"""What one scenario does to each issuer, to a group, and to a sum of losses."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_count, counted
from bncredit._parallel import chunks
from bncredit._warn import warn
from bncredit.contagion._stress._model import CreditModel, Names
from bncredit.contagion._stress._scenario import Scenario
from bncredit.errors import InputError, ReliabilityWarning

FEW_DAYS = 5
# Stands in for FEW_DAYS where a model does not say how many days it was learned on.
_RARE = 0.001
# Draws times issuers held in memory.
_VALUES_AT_ONCE = 50_000_000


class Answer(NamedTuple):
    table: pd.DataFrame
    evidence_probability: float
    inference: str
    effective_draws: float


def issuer_probabilities(model: CreditModel, scenario: Scenario, baseline: pd.Series) -> Answer:
    """Each issuer's probability, in the model's order, and how often the scenario is seen."""
    answer = model.network.query(**scenario.conditions(model), **model.options)
    values = answer.of(model.event_states).set_axis(model.issuers)
    values.loc[scenario.sources] = (1.0, 0.0)
    table = pd.DataFrame(
        {
            "probability": values["probability"],
            "baseline": baseline,
            "std_error": values["std_error"],
            "state": [scenario.states.get(issuer, "") for issuer in model.issuers],
        }
    )
    likelihood = answer.evidence_probability
    if scenario.forced:
        # What can be forced may be impossible to see, which a batch reports as NaN.
        evidence = scenario.observed().conditions(model)["evidence"]
        seen = model.network.query_many([evidence], **model.options)
        likelihood = float(seen.evidence_probability[0])
        table["observed"] = seen.of(model.event_states)[0][0, model.nodes]
        table.loc[scenario.sources, "observed"] = 1.0 if likelihood else np.nan
    if is_rare(model, likelihood):
        seen_on = (
            f", or {likelihood * model.days:.2g} of {counted(model.days, 'day')}"
            if model.days
            else ""
        )
        warn(
            ReliabilityWarning(
                f"scenario {scenario.name!r} has probability {likelihood:.2g} in the model"
                f"{seen_on}, so its answers come from the network's structure and prior rather "
                "than from days like it"
            )
        )
    return Answer(table.reset_index(), likelihood, answer.inference, answer.effective_draws)


def is_rare(model: CreditModel, probability: float) -> bool:
    return probability < (FEW_DAYS / model.days if model.days else _RARE)


def group_counts(
    model: CreditModel, scenario: Scenario, group: Names | None, at_least: int | None
) -> tuple[pd.DataFrame, list[str], int]:
    """How many of the group follow; the group; and the count asked about, by default all."""
    others = [issuer for issuer in model.issuers if issuer not in scenario.states]
    names = others if group is None else model.resolve(group)
    if not names:
        raise InputError("group must name at least one issuer; got none")
    count = len(names) if at_least is None else check_count("at_least", at_least)
    if count > len(names):
        raise InputError(f"at_least must be at most the group's size, {len(names)}; got {count}")
    event = model.states(model.event, names)
    sources = model.states(model.evidence, [name for name in scenario.sources if name in names])
    given = model.network.joint(event | sources, **scenario.conditions(model), **model.options)
    usual = model.network.joint(event, **model.options)
    table = pd.DataFrame(
        {
            "probability": given.counts["at_least"],
            "baseline": usual.counts["at_least"],
            "std_error": given.counts["at_least_std_error"],
            "exactly": given.counts["probability"],
        }
    )
    return table.rename_axis("at_least").reset_index(), names, count


def draw_losses(
    model: CreditModel, scenario: Scenario, losses: pd.Series, seed: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """Sums of `losses` over the issuers that default together, and the draws' weights if any."""
    draws, conditions = int(model.options["draws"]), scenario.conditions(model)
    total, weights = np.zeros(draws), np.zeros(draws)
    for part in chunks(draws, max(_VALUES_AT_ONCE // len(model.network.nodes), 1)):
        rows = slice(part.start, part.stop)
        codes, shares = model.network._sample_codes(
            len(part), **conditions, seed=seed, max_cells=model.options["max_cells"]
        )
        if shares is not None:
            weights[rows] = shares * len(part)
        for position, (issuer, loss) in enumerate(losses.items()):
            if issuer in scenario.sources:
                total[rows] += loss
            elif loss:
                total[rows] += (loss * model.event[position])[codes[:, model.nodes[position]]]
    return total, weights if weights.any() else None
