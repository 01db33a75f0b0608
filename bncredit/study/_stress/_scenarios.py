"""Stress scenarios on a learned network, with a portfolio's losses under them."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bncredit._checks import list_names
from bncredit._seeds import Seed, stream
from bncredit._warn import collect_warnings, warn
from bncredit.bayesnet._evidence import States
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS
from bncredit.contagion._stress._answers import draw_losses, group_counts, issuer_probabilities
from bncredit.contagion._stress._model import EVENT, EVIDENCE, CreditModel, Model, Names
from bncredit.contagion._stress._reach import unmoved
from bncredit.contagion._stress._scenario import (
    BASELINE,
    STATES,
    Scenario,
    make_scenario,
    read_scenarios,
)
from bncredit.errors import InputError
from bncredit.losses import risk_table
from bncredit.losses._measures import check_levels
from bncredit.study._stress._inputs import (
    FORCED,
    FORCED_IN_MARKET,
    REGIME_ADVICE,
    PortfolioLike,
    default_losses,
)
from bncredit.study._stress._result import ScenarioResults, StressResult
from bncredit.tables._load import Source

# Lower than capital's levels: beyond 99% of a scenario, nearly every issuer has jumped.
LEVELS = (0.5, 0.9, 0.99)
_TAIL_POINTS = 201


def stress(
    model: Model,
    sources: Names = (),
    *,
    calm: Names = (),
    force_default: Names = (),
    force_calm: Names = (),
    group: Names | None = None,
    at_least: int | None = None,
    portfolio: PortfolioLike | None = None,
    levels: Iterable[float] = LEVELS,
    evidence: States = EVIDENCE,
    event: States = EVENT,
    inference: str = "exact",
    draws: int = DRAWS,
    max_cells: int = MAX_CELLS,
    seed: Seed = 0,
) -> StressResult:
    """Who follows when `sources` default?

    The network knows spread jumps, not defaults. Its probabilities are of a jump within days,
    and losses that count each jump as a default are far above real default losses.

    Args:
        model: A network, or a model, BIF, XMLBIF or NET file. Issuers go by their names in it or
            by the vendor's labels that `learn` saved.
        sources: Issuers seen to default.
        calm: Issuers seen to be in none of the `evidence` and `event` states.
        force_default, force_calm: Interventions, which move an issuer's descendants and tell
            nothing about its parents. They take the arcs as causal, which learning does not show.
        group, at_least: A joint question: do at least so many of these issuers follow? Given one,
            the other is all of them, or every issuer that the scenario leaves open.
        portfolio: Also draw the loss, from the network's joint distribution. Its issuers that
            the model lacks are left out, with a warning.
        levels: Of the loss's VaR and ES.
        evidence: The state or states that a defaulted issuer is given.
        event: The states in which an issuer counts as following.
        inference: exact, logic or likelihood, as for `BayesianNetwork.query`.
        draws: For sampled answers and for losses.
        max_cells: If exact inference needs larger tables, the answer is sampled, with a warning.
    """
    credit = CreditModel(model, evidence, event, inference, draws, max_cells, seed)
    names = dict(zip(STATES, (sources, calm, force_default, force_calm), strict=True))
    scenario = make_scenario(credit, names)
    return next(_run(credit, [scenario], group, at_least, portfolio, levels))


def stress_scenarios(
    model: Model,
    definitions: Source,
    *,
    group: Names | None = None,
    at_least: int | None = None,
    portfolio: PortfolioLike | None = None,
    levels: Iterable[float] = LEVELS,
    evidence: States = EVIDENCE,
    event: States = EVENT,
    inference: str = "exact",
    draws: int = DRAWS,
    max_cells: int = MAX_CELLS,
    seed: Seed = 0,
) -> ScenarioResults:
    """`stress` for each of a table's named scenarios, with the same options.

    Args:
        definitions: A file or DataFrame with a row for each `scenario` and `issuer`, and a `state`
            of default (also if blank or absent), calm, force-default or force-calm.
    """
    credit = CreditModel(model, evidence, event, inference, draws, max_cells, seed)
    scenarios = read_scenarios(definitions, credit)
    results = {
        result.name: result
        for result in _run(credit, scenarios, group, at_least, portfolio, levels)
    }
    notes = dict.fromkeys(note for result in results.values() for note in result.notes)
    return ScenarioResults(results, tuple(notes))


def _run(
    model: CreditModel,
    scenarios: list[Scenario],
    group: Names | None,
    at_least: int | None,
    portfolio: PortfolioLike | None,
    levels: Iterable[float],
) -> Iterator[StressResult]:
    levels = check_levels(levels)
    group = None if group is None else model.resolve(group)
    losses, notes = default_losses(model, portfolio)
    baseline = model.baseline()
    usual = None if losses is None else _loss_tables(model, Scenario(BASELINE, {}), losses, levels)
    for scenario in scenarios:
        joint = row = risk = tails = None
        members: list[str] = []
        try:
            answer = issuer_probabilities(model, scenario, baseline)
            if group is not None or at_least is not None:
                joint, members, count = group_counts(model, scenario, group, at_least)
                row = joint.loc[count]
            if losses is not None and usual is not None:
                pairs = zip(usual, _loss_tables(model, scenario, losses, levels), strict=True)
                risk, tails = (pd.concat(pair, ignore_index=True) for pair in pairs)
        except InputError as error:
            raise InputError(f"scenario {scenario.name!r}: {error}") from None
        yield StressResult(
            name=scenario.name,
            **answer._asdict(),
            group=tuple(members),
            joint=joint,
            answer=row,
            risk=risk,
            tails=tails,
            notes=(*_unmoved_note(model, scenario), *notes, *_forced_notes(model, scenario)),
            _network=model.network,
            _scenario=scenario,
        )


def _unmoved_note(model: CreditModel, scenario: Scenario) -> list[str]:
    apart = unmoved(model.network.dag, scenario.states, scenario.forced)
    if not (names := [name for name in apart if name in model.issuers]):
        return []
    note = (
        f"The network has no open path from scenario {scenario.name!r} to {list_names(names, 12)}, "
        "so they stay at baseline. Weak links get no arc, so that is no proof of safety."
    )
    if unmoved(model.network.dag, scenario.states) and "drawups" in model.network.metadata:
        note += f" {REGIME_ADVICE}"
    return [note]


def _forced_notes(model: CreditModel, scenario: Scenario) -> list[str]:
    return [FORCED, *[FORCED_IN_MARKET] * bool(model.network.hidden)] if scenario.forced else []


def _loss_tables(
    model: CreditModel, scenario: Scenario, losses: pd.Series, levels: tuple[float, ...]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The risk measures, and the chance of exceeding each of a grid of losses."""
    # One stream for all scenarios, so that none depends on its place in the file.
    total, weights = draw_losses(model, scenario, losses, stream(model.options["seed"], 1))
    with collect_warnings(forward=False) as found:
        risk = risk_table(total, levels, weights=weights)
    for warning in found:  # what the loss engine calls scenarios are draws here
        warn(type(warning)(str(warning).replace("scenarios", "draws")))
    grid = np.linspace(losses.clip(upper=0).sum(), losses.clip(lower=0).sum(), _TAIL_POINTS)
    bins = np.searchsorted(grid + 1e-12 * np.ptp(grid), total)
    mass = np.bincount(bins, weights, minlength=len(grid) + 1)
    tails = pd.DataFrame({"loss": grid, "probability": mass[::-1].cumsum()[-2::-1] / mass.sum()})
    for table in (risk, tails):
        table.insert(0, "scenario", scenario.name)
    return risk, tails
