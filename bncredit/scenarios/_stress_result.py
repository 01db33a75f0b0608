"""What `stress` and `stress_scenarios` return."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit.bayesnet import BayesianNetwork
from bncredit.errors import InputError
from bncredit.scenarios._model import Noted
from bncredit.scenarios._scenario import BASELINE, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
