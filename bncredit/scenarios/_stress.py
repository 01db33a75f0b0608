"""Stress scenarios: who follows when given issuers default, and what a portfolio then loses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted, list_names, name_key
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, stream
from bncredit._core.tasks import chunks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import BayesianNetwork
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
    Noted,
    PortfolioLike,
    default_losses,
    unmoved,
)
from bncredit.settings import QuerySettings
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO, Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Lower than capital's levels: beyond 99% of a scenario, nearly every issuer has jumped.
LEVELS = (0.5, 0.9, 0.99)
_TAIL_POINTS = 201
STATES = ("default", "calm", "force-default", "force-calm")
BASELINE = "baseline"
_SYNONYMS = {"defaulted": "default", "defaults": "default", "stressed": "default"}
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


@dataclass(frozen=True)
class Scenario:
    """A name, and one of `STATES` for each issuer that the scenario fixes."""

    name: str
    states: Mapping[str, str]

    def having(self, *states: str) -> list[str]:
        return [issuer for issuer, state in self.states.items() if state in states]

    @property
    def sources(self) -> list[str]:
        return self.having("default", "force-default")

    @property
    def forced(self) -> list[str]:
        return self.having("force-default", "force-calm")

    def observed(self) -> Scenario:
        """The same states, all merely seen."""
        states = {issuer: state.removeprefix("force-") for issuer, state in self.states.items()}
        return Scenario(self.name, states)

    def conditions(self, model: CreditModel) -> dict[str, Any]:
        """The `evidence` and `do` of a network query."""
        return {
            key: model.states(model.evidence, self.having(f"{prefix}default"))
            | model.states(model.calm, self.having(f"{prefix}calm"))
            for key, prefix in (("evidence", ""), ("do", "force-"))
        }

    def describe(self, most: int = 6) -> str:
        """Such as "default: A, B; calm: C"."""
        groups = ((state, self.having(state)) for state in STATES)
        return "; ".join(f"{state}: {list_names(names, most)}" for state, names in groups if names)


def make_scenario(model: CreditModel, names: Mapping[str, Names], name: str = "") -> Scenario:
    """Check the issuers given for each of `STATES` against the model and each other."""
    states: dict[str, str] = {}
    for state, given in names.items():
        for issuer in model.resolve(given):
            if states.setdefault(issuer, state) != state:
                raise InputError(
                    f"the scenario is impossible: {issuer} is both {states[issuer]} and {state}"
                )
    if not states:
        raise InputError("a scenario must name at least one defaulted or calm issuer; got none")
    scenario = Scenario(name, states)
    model.check_sources(scenario.sources)
    return scenario if name else Scenario(scenario.describe(), states)


def read_scenarios(source: Source, model: CreditModel) -> list[Scenario]:
    """Scenarios from a table of `scenario`, `issuer` and, unless all default, `state`."""
    table = read_table(
        source,
        required=("scenario", "issuer"),
        optional=("state",),
        aliases={
            "scenario": ("scenario name", "case"),
            "issuer": PORTFOLIO["issuer"],
            "state": ("status", "role"),
        },
        what="scenario table",
    )
    where = table.attrs.get("source", "the scenario table")
    if "state" not in table:
        table = _without_states(table, where)
    titles: dict[str, str] = {}
    groups: dict[str, dict[str, list[str]]] = {}
    for row, name, issuer, state in table[["scenario", "issuer", "state"]].itertuples():
        if pd.isna(name) or pd.isna(issuer):
            raise InputError(f"{where}, row {row}: every row must name a scenario and an issuer")
        if name_key(name) == BASELINE:
            raise InputError(f"{where}, row {row}: {name!r} is kept for no scenario; rename it")
        word = "default" if pd.isna(state) else "-".join(state.lower().replace("_", " ").split())
        word = _SYNONYMS.get(word, word)
        if word not in STATES:
            raise InputError(
                f"{where}, row {row}: state must be one of {list_names(STATES)}; got {state!r}"
            )
        title = titles.setdefault(name_key(name), name)
        groups.setdefault(title, {}).setdefault(word, []).append(issuer)
    return list(_checked(groups, model, where))


def _without_states(table: pd.DataFrame, where: str) -> pd.DataFrame:
    # Under a header that we do not know, a calm issuer would be taken as defaulted.
    for header, column in table.drop(columns=["scenario", "issuer"]).items():
        if column.map(name_key).isin(STATES).any():
            raise InputError(f"{where}: column {header!r} holds states; rename it to state")
    return table.assign(state="default")


def _checked(
    groups: Mapping[str, Mapping[str, Names]], model: CreditModel, where: str
) -> Iterable[Scenario]:
    for name, names in groups.items():
        try:
            yield make_scenario(model, names, name)
        except InputError as error:
            raise InputError(f"{where}, scenario {name!r}: {error}") from None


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


@dataclass(frozen=True, repr=False, eq=False)
class StressResult(Noted):
    """One scenario. An issuer "follows" if it is in one of the `event` states.

    Attributes
    ----------
    name
        The scenario's name, or a description of it.
    table
        A row for each issuer, in the model's order: its `probability` of following, the `baseline`
        when nothing is known, the Monte Carlo `std_error` (0 if exact) and the `state` that the
        scenario gives it. If a state is forced, also `observed`: the probability had it merely been
        seen, or NaN if it cannot be.
    evidence_probability
        The share of days on which the model expects to see the scenario.
    inference
        What gave the probabilities: exact, logic or likelihood.
    effective_draws
        The draws accepted, or what weighted draws are worth. Infinite if exact.
    group
        The issuers of the joint question, if one was asked.
    joint
        For each count, the `probability` that `at_least` so many of the group follow, its
        `baseline` and `std_error`, and the probability of `exactly` so many.
    answer
        The row of `joint` that was asked for.
    risk
        With a portfolio: `scenario` (the name, or baseline), `measure` (mean, var, es), `level`,
        `value`, `std_error` and the 95% Monte Carlo interval `lower` to `upper`.
    tails
        With a portfolio: `scenario`, `loss`, and the `probability` of a larger loss.
    notes
        The caveats that belong with these figures.
    likeliest, likeliest_probability
        If asked for: the likeliest set of followers, which a column of `table` also marks, and the
        probability that just these follow, of the issuers that the scenario leaves open.

    Examples
    --------
    >>> import bncredit
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = bncredit.stress(network, "Ruritania")
    >>> round(result.evidence_probability, 2)
    0.08
    """

    name: str
    table: pd.DataFrame
    evidence_probability: float
    inference: str
    effective_draws: float
    group: tuple[str, ...]
    joint: pd.DataFrame | None
    answer: pd.Series | None
    risk: pd.DataFrame | None
    tails: pd.DataFrame | None
    notes: tuple[str, ...]
    likeliest: tuple[str, ...] | None = field(default=None, kw_only=True)
    likeliest_probability: float | None = field(default=None, kw_only=True)
    _network: BayesianNetwork = field(kw_only=True)
    _scenario: Scenario = field(kw_only=True)

    def summary(self) -> pd.DataFrame:
        """`table` with the most likely first, and without `std_error` if it is exact."""
        table = self.table.drop(columns=["std_error"] if self.inference == "exact" else [])
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def plot(self) -> Figure:
        """The network coloured by probability, with the defaulted issuers dark."""
        states = self._scenario.describe()
        return self._network.plot(
            values=self.table.set_index("issuer")["probability"],
            sources=self._scenario.sources,
            value_label="Probability of a spread jump",
            title=states if self.name == states else f"{self.name} ({states})",
        )

    def plot_probabilities(self) -> Figure:
        """Each issuer's probability beside its baseline."""
        from bncredit.scenarios._plots import plot_probabilities

        return plot_probabilities(self.summary(), self.name)

    def plot_joint(self) -> Figure:
        """The chance that at least so many of the group follow."""
        from bncredit.scenarios._plots import plot_joint

        return plot_joint(_present(self.joint, "group or at_least"), self.name)

    def plot_losses(self) -> Figure:
        """The loss distribution beside the baseline's."""
        from bncredit.scenarios._plots import plot_losses

        return plot_losses(_present(self.tails, "a portfolio"))

    def _files(self) -> dict[str, Any]:
        plots = {"network.png": self.plot(), "probabilities.png": self.plot_probabilities()}
        if self.joint is not None:
            plots["joint.png"] = self.plot_joint()
        return _scenario_files(self) | plots


@dataclass(frozen=True, repr=False, eq=False)
class ScenarioResults(Noted):
    """Several named scenarios.

    Attributes
    ----------
    results
        Each name's `StressResult`, in the order of the table that defined them.
    notes
        The caveats that belong with these figures.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import stress_scenarios
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = stress_scenarios(network, "data/scenarios.csv")
    >>> result.probabilities.columns[0]
    'baseline'
    """

    results: Mapping[str, StressResult]
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """Every `StressResult.table`, under a first column `scenario`."""
        return self._stacked("table")

    @property
    def joint(self) -> pd.DataFrame | None:
        """Every `StressResult.joint`, under a first column `scenario`."""
        return None if self._first.joint is None else self._stacked("joint")

    @property
    def risk(self) -> pd.DataFrame | None:
        """Every `StressResult.risk`, with the baseline once."""
        return self._with_baseline("risk")

    @property
    def tails(self) -> pd.DataFrame | None:
        """Every `StressResult.tails`, with the baseline once."""
        return self._with_baseline("tails")

    @property
    def probabilities(self) -> pd.DataFrame:
        """Issuer x scenario, after the baseline."""
        columns = {BASELINE: self._first.table["baseline"]}
        columns |= {name: result.table["probability"] for name, result in self.results.items()}
        return pd.DataFrame(columns).set_index(self._first.table["issuer"])

    def summary(self) -> pd.DataFrame:
        """Each scenario's likelihood, the other issuers' mean probability, and its mean loss."""
        rows = []
        for name, result in self.results.items():
            others = result.table[result.table["state"] == ""].set_index("issuer")["probability"]
            row = {
                "scenario": name,
                "evidence_probability": result.evidence_probability,
                "mean_probability": others.mean(),
                "hardest_hit": others.idxmax() if len(others) else "",
                "inference": result.inference,
            }
            if result.answer is not None:
                row["joint_probability"] = result.answer["probability"]
            if result.likeliest is not None:
                row["likeliest_followers"] = len(result.likeliest)
                row["likeliest_probability"] = result.likeliest_probability
            if result.risk is not None:
                means = result.risk[result.risk["measure"] == "mean"].set_index("scenario")
                row["expected_loss"] = means.loc[name, "value"]
            rows.append(row)
        return pd.DataFrame(rows)

    def plot(self) -> Figure:
        """Every issuer under every scenario, as a heat map."""
        from bncredit.scenarios._plots import plot_scenarios

        return plot_scenarios(self.probabilities)

    def plot_losses(self) -> Figure:
        """The scenarios' loss distributions beside the baseline's."""
        from bncredit.scenarios._plots import plot_losses

        return plot_losses(_present(self.tails, "a portfolio"))

    @property
    def _first(self) -> StressResult:
        return next(iter(self.results.values()))

    def _stacked(self, part: str) -> pd.DataFrame:
        tables = {name: getattr(result, part) for name, result in self.results.items()}
        return pd.concat(tables, names=["scenario"]).reset_index(0).reset_index(drop=True)

    def _with_baseline(self, part: str) -> pd.DataFrame | None:
        first, *rest = (getattr(result, part) for result in self.results.values())
        if first is None:
            return None
        own = [table[table["scenario"] != BASELINE] for table in rest]
        return pd.concat([first, *own], ignore_index=True)

    def _files(self) -> dict[str, Any]:
        files = {"summary.csv": self.summary(), "scenarios.png": self.plot()}
        for number, (name, result) in enumerate(self.results.items(), start=1):
            words = re.findall(r"[a-z0-9]+", name.lower()[:40])
            files["-".join(["network", str(number), *words]) + ".png"] = result.plot()
        return _scenario_files(self) | files


def _present(table: pd.DataFrame | None, needs: str) -> pd.DataFrame:
    if table is None:
        raise InputError(f"this plot needs a stress that was given {needs}")
    return table


def _scenario_files(result: StressResult | ScenarioResults) -> dict[str, Any]:
    files: dict[str, Any] = {"stress.csv": result.table}
    if result.joint is not None:
        files["joint.csv"] = result.joint
    if result.risk is not None:
        files |= {"risk.csv": result.risk, "tails.csv": result.tails}
        files["losses.png"] = result.plot_losses()
    return files
