"""A scenario: who defaults and who stays calm, given by name or read from a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit.errors import InputError
from bncredit.scenarios._model import CreditModel, Names
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO, Source

STATES = ("default", "calm", "force-default", "force-calm")
BASELINE = "baseline"
_SYNONYMS = {"defaulted": "default", "defaults": "default", "stressed": "default"}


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
