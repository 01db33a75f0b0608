"""Stress scenarios: who follows when given issuers default, and what a portfolio then loses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted, list_names
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, stream
from bncredit._core.tasks import chunks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses import risk_table
from bncredit.losses.internal import check_levels
from bncredit.scenarios._model import (
    FORCED,
    FORCED_IN_MARKET,
    REGIME_ADVICE,
    CreditModel,
    Model,
    Names,
    PortfolioLike,
    default_losses,
    unmoved,
)
from bncredit.scenarios._scenario import BASELINE, STATES, Scenario, make_scenario, read_scenarios
from bncredit.scenarios._stress_result import ScenarioResults, StressResult
from bncredit.settings import QuerySettings
from bncredit.tables.internal import Source

# Lower than capital's levels: beyond 99% of a scenario, nearly every issuer has jumped.
LEVELS = (0.5, 0.9, 0.99)
_TAIL_POINTS = 201
FEW_DAYS = 5
# Stands in for FEW_DAYS where a model does not say how many days it was learned on.
_RARE = 0.001
# Draws times issuers held in memory.
_VALUES_AT_ONCE = 50_000_000


@fields_as_keywords(query_settings=QuerySettings)
def stress(
    model: Model,
    sources: Names = (),
    *,
    calm: Names = (),
    force_default: Names = (),
    force_calm: Names = (),
    group: Names | None = None,
    at_least: int | None = None,
    likeliest: bool = False,
    portfolio: PortfolioLike | None = None,
    levels: Iterable[float] = LEVELS,
    query_settings: QuerySettings = QuerySettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> StressResult:
    """Who follows when `sources` default?

    The network knows spread jumps, not defaults. Its probabilities are of a jump within days,
    and losses that count each jump as a default are far above real default losses.

    Parameters
    ----------
    model
        A network, or a model, BIF, XMLBIF or NET file. Issuers go by their names in it or by the
        vendor's labels that `learn` saved.
    sources
        Issuers seen to default.
    calm
        Issuers seen to be in none of the `evidence` and `event` states.
    force_default, force_calm
        Interventions, which move an issuer's descendants and tell nothing about its parents. They
        take the arcs as causal, which learning does not show.
    group, at_least
        A joint question: do at least so many of these issuers follow? Given one, the other is all
        of them, or every issuer that the scenario leaves open.
    likeliest
        Also find the likeliest set of followers among the issuers that the scenario leaves open.
    portfolio
        Also draw the loss, from the network's joint distribution. Its issuers that the model lacks
        are left out, with a warning.
    levels
        Of the loss's VaR and ES.
    query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.
    seed
        For the losses, and for any answer that is sampled.

    Notes
    -----
    Names match in any case or spacing. These are errors: an unknown issuer, an issuer in two
    states, a scenario of probability 0, and a source that never had a drawup, which only a model
    file records. A scenario that the model expects on fewer than 5 of its days gets a warning, or
    for another tool's file, one on under 0.1% of days.

    The likeliest set sums over each issuer's `event` states and over any hidden state. It is exact
    whatever `inference` says, and warns if its search is cut short. Losses are always sampled, by
    independent and unweighted draws unless those too would exceed `max_cells`.

    Examples
    --------
    >>> import bncredit
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = bncredit.stress(network, "Ruritania")
    >>> round(float(result.table.set_index("issuer").loc["Brillig Bank", "probability"]), 2)
    0.76
    """
    credit = CreditModel(model, query_settings, seed)
    names = dict(zip(STATES, (sources, calm, force_default, force_calm), strict=True))
    scenario = make_scenario(credit, names)
    return next(_run(credit, [scenario], group, at_least, likeliest, portfolio, levels))


@fields_as_keywords(query_settings=QuerySettings)
def stress_scenarios(
    model: Model,
    definitions: Source,
    *,
    group: Names | None = None,
    at_least: int | None = None,
    likeliest: bool = False,
    portfolio: PortfolioLike | None = None,
    levels: Iterable[float] = LEVELS,
    query_settings: QuerySettings = QuerySettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> ScenarioResults:
    """`stress` for each of a table's named scenarios, with the same options.

    Parameters
    ----------
    definitions
        A file or DataFrame with a row for each `scenario` and `issuer`, and a `state` of default
        (also if blank or absent), calm, force-default or force-calm.
    query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import stress_scenarios
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = stress_scenarios(network, "data/scenarios.csv")
    >>> len(result.results)
    5
    """
    credit = CreditModel(model, query_settings, seed)
    scenarios = read_scenarios(definitions, credit)
    results = {
        result.name: result
        for result in _run(credit, scenarios, group, at_least, likeliest, portfolio, levels)
    }
    notes = dict.fromkeys(note for result in results.values() for note in result.notes)
    return ScenarioResults(results, tuple(notes))


def _run(
    model: CreditModel,
    scenarios: list[Scenario],
    group: Names | None,
    at_least: int | None,
    likeliest: bool,
    portfolio: PortfolioLike | None,
    levels: Iterable[float],
) -> Iterator[StressResult]:
    levels = check_levels(levels)
    group = None if group is None else model.resolve(group)
    losses, notes = default_losses(model, portfolio)
    baseline = model.baseline()
    usual = None if losses is None else _loss_tables(model, Scenario(BASELINE, {}), losses, levels)
    for scenario in scenarios:
        joint = row = risk = tails = followers = chance = None
        members: list[str] = []
        try:
            answer = issuer_probabilities(model, scenario, baseline)
            if likeliest:
                followers, chance = likeliest_followers(model, scenario)
                answer.table["likeliest"] = answer.table["issuer"].isin(followers)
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
            likeliest=followers,
            likeliest_probability=chance,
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
    return probability < rare_share(model)


def rare_share(model: CreditModel) -> float:
    """The share of days below which a scenario gets a warning."""
    return FEW_DAYS / model.days if model.days else _RARE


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


def likeliest_followers(model: CreditModel, scenario: Scenario) -> tuple[tuple[str, ...], float]:
    """The open issuers that most probably follow while no other does, and that probability."""
    if not (others := [issuer for issuer in model.issuers if issuer not in scenario.states]):
        return (), 1.0
    answer = model.network.most_probable(
        **scenario.conditions(model),
        over=model.states(model.event, others),
        max_cells=model.options["max_cells"],
    )
    return tuple(issuer for issuer in others if answer.states[issuer]), answer.probability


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
