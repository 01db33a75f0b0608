"""The results of one stress scenario and of several."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from bncredit.bayesnet import BayesianNetwork
from bncredit.contagion._stress._scenario import BASELINE, Scenario
from bncredit.errors import InputError
from bncredit.study._stress._inputs import Noted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class StressResult(Noted):
    """One scenario. An issuer "follows" if it is in one of the `event` states.

    Attributes:
        name: The scenario's name, or a description of it.
        table: A row for each issuer, in the model's order: its `probability` of following, the
            `baseline` when nothing is known, the Monte Carlo `std_error` (0 if exact) and the
            `state` that the scenario gives it. If a state is forced, also `observed`: the
            probability had it merely been seen, or NaN if it cannot be.
        evidence_probability: The share of days on which the model expects to see the scenario.
        inference: What gave the probabilities: exact, logic or likelihood.
        effective_draws: The draws accepted, or what weighted draws are worth. Infinite if exact.
        group: The issuers of the joint question, if one was asked.
        joint: For each count, the `probability` that `at_least` so many of the group follow, its
            `baseline` and `std_error`, and the probability of `exactly` so many.
        answer: The row of `joint` that was asked for.
        risk: With a portfolio: `scenario` (the name, or baseline), `measure` (mean, var, es),
            `level`, `value`, `std_error` and the 95% Monte Carlo interval `lower` to `upper`.
        tails: With a portfolio: `scenario`, `loss`, and the `probability` of a larger loss.
        notes: The caveats that belong with these figures.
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
    _network: BayesianNetwork = field(kw_only=True)
    _scenario: Scenario = field(kw_only=True)

    def summary(self) -> pd.DataFrame:
        """`table` with the most likely first, and without `std_error` if it is exact."""
        table = self.table.drop(columns=["std_error"] if self.inference == "exact" else [])
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def plot(self) -> "Figure":
        """The network coloured by probability, with the defaulted issuers dark."""
        states = self._scenario.describe()
        return self._network.plot(
            values=self.table.set_index("issuer")["probability"],
            sources=self._scenario.sources,
            value_label="Probability of a spread jump",
            title=states if self.name == states else f"{self.name} ({states})",
        )

    def plot_probabilities(self) -> "Figure":
        """Each issuer's probability beside its baseline."""
        from bncredit.study._stress._plot import plot_probabilities

        return plot_probabilities(self.summary(), self.name)

    def plot_joint(self) -> "Figure":
        """The chance that at least so many of the group follow."""
        from bncredit.study._stress._plot import plot_joint

        return plot_joint(_present(self.joint, "group or at_least"), self.name)

    def plot_losses(self) -> "Figure":
        """The loss distribution beside the baseline's."""
        from bncredit.study._stress._plot import plot_losses

        return plot_losses(_present(self.tails, "a portfolio"))


@dataclass(frozen=True, repr=False, eq=False)
class ScenarioResults(Noted):
    """Several named scenarios.

    Attributes:
        results: Each name's `StressResult`, in the order of the table that defined them.
        notes: The caveats that belong with these figures.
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
            if result.risk is not None:
                means = result.risk[result.risk["measure"] == "mean"].set_index("scenario")
                row["expected_loss"] = means.loc[name, "value"]
            rows.append(row)
        return pd.DataFrame(rows)

    def plot(self) -> "Figure":
        """Every issuer under every scenario, as a heat map."""
        from bncredit.study._stress._plot import plot_scenarios

        return plot_scenarios(self.probabilities)

    def plot_losses(self) -> "Figure":
        """The scenarios' loss distributions beside the baseline's."""
        from bncredit.study._stress._plot import plot_losses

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


def _present(table: pd.DataFrame | None, needs: str) -> pd.DataFrame:
    if table is None:
        raise InputError(f"this plot needs a stress that was given {needs}")
    return table
