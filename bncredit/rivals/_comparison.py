"""One portfolio's loss tails under every contagion mechanism that applies to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import resolve_names
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import ContagionMechanism, LossResult, TwoThreshold, read_portfolio, simulate
from bncredit.losses.internal import STANDARD, PortfolioLike
from bncredit.rivals._default_counts import Source
from bncredit.rivals._sector_contagion import DavisLo, RoeschWinterfeldt
from bncredit.rivals._structural import Structural
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class MechanismComparison(Saved):
    """Loss tails side by side, on common random numbers, in the units of the exposures.

    Attributes
    ----------
    simulation
        The run itself. Its `risk` has the Monte Carlo errors.
    skipped
        For each built-in mechanism that did not apply, what it needs.

    Examples
    --------
    >>> from bncredit.rivals import compare_mechanisms
    >>> comparison = compare_mechanisms("data/portfolio-gamma.csv", infection=0.1, scenarios=20_000)
    >>> dict(comparison.preserves_mean)
    {'standard': True, 'two-threshold': True, 'davis-lo': False}
    >>> sorted(comparison.skipped)
    ['roesch-winterfeldt', 'structural']
    """

    simulation: LossResult
    skipped: dict[str, str] = field(default_factory=dict)

    _kind = "simulate"

    @property
    def preserves_mean(self) -> dict[str, bool]:
        """Whether each model keeps every PD, and so the mean loss, by construction."""
        return dict(self.simulation.preserves_pd)

    @property
    def tails(self) -> pd.DataFrame:
        """By `model` and `level`: `preserves_mean`, `mean`, `std`, `var`, `es` and `cvar`.

        `cvar` is E[loss | loss >= VaR], which unlike `es` takes the whole mass at VaR.
        `relative_var` and `relative_cvar` are those less the mean.
        """
        table = self.simulation.capital[["model", "level", "mean", "std", "var", "es"]].copy()
        table.insert(2, "preserves_mean", table["model"].map(self.preserves_mean))
        reached = [
            min(self.simulation.tail(model)[lambda tail, var=var: tail.index < var], default=1.0)
            for model, var in zip(table["model"], table["var"], strict=True)
        ]
        table["cvar"] = table["var"] + (table["es"] - table["var"]) * (1 - table["level"]) / reached
        table["relative_var"] = table["var"] - table["mean"]
        table["relative_cvar"] = table["cvar"] - table["mean"]
        return table

    def summary(self) -> pd.DataFrame:
        """Each model at the level nearest 99.9%, and why any other was left out."""
        table = self.tails
        distance = np.abs(np.log((1 - table["level"]) / 0.001))
        table = table[distance == distance.min()].reset_index(drop=True)
        if not self.skipped:
            return table
        notes = [(name, f"not run: {need}") for name, need in self.skipped.items()]
        table = table.drop(columns=["cvar", "relative_var", "relative_cvar"])
        return pd.concat([table, pd.DataFrame(notes, columns=["model", "note"])], ignore_index=True)

    def plot(self) -> "Figure":
        """Each model's probability of exceeding a loss, on a logarithmic scale."""
        return self.simulation.plot()

    def plot_ratios(self, reference: str = STANDARD) -> "Figure":
        """Each model's mean and VaR as multiples of those of the `reference` model."""
        from bncredit.rivals._plots import plot_ratios

        return plot_ratios(self.tails, resolve_names(reference, self.preserves_mean, "model")[0])

    def _files(self) -> dict[str, Any]:
        tables = {"risk.csv": self.simulation.risk, "tail-risk.csv": self.tails}
        return {**tables, "tails.png": self.plot()}


@dataclass(frozen=True, repr=False, eq=False)
class ContagionBounds(Saved):
    """Losses at a fitted contagion factor and at its upper bounds, on common random numbers.

    Attributes
    ----------
    simulation
        The run itself. Its `plot()` draws the tails.
    factors
        The contagion factor of each model: `estimate`, `upper 95%` and so on.

    Examples
    --------
    >>> from bncredit.rivals import fit_defaults
    >>> fit = fit_defaults("data/default-counts.csv")
    >>> bounds = fit.simulate_bounds("data/portfolio-rated.csv", scenarios=5000, levels=[0.99])
    >>> {model: round(factor, 1) for model, factor in bounds.factors.items()}
    {'estimate': 1.7, 'upper 95%': 2.0, 'upper 99.9%': 2.2}
    """

    simulation: LossResult
    factors: dict[str, float]

    _kind = "fit-defaults"

    @property
    def risk(self) -> pd.DataFrame:
        """By `model`, `contagion_factor`, `measure` and `level`: `value`, `std_error`, `change`.

        The measures are those of `MechanismComparison.tails`; mean, var and es have an error.
        `change` is the relative rise over the estimate's value.
        """
        tails = MechanismComparison(self.simulation).tails.drop(columns="preserves_mean")
        table = tails[tails["model"] != STANDARD].melt(["model", "level"], var_name="measure")
        table["level"] = table["level"].mask(table["measure"].isin(["mean", "std"]))
        keys = ["model", "measure", "level"]
        table = table.drop_duplicates(keys)[[*keys, "value"]]
        table = table.merge(self.simulation.risk[[*keys, "std_error"]], "left", keys)
        table.insert(1, "contagion_factor", table["model"].map(self.factors))
        base = table.groupby(keys[1:], dropna=False)["value"].transform("first")
        table["change"] = (table["value"] - base) / base.abs().where(base != 0)
        return table.sort_values("contagion_factor", kind="stable", ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Each model at the level nearest 99.9%."""
        table = MechanismComparison(self.simulation).summary().drop(columns="preserves_mean")
        table.insert(1, "contagion_factor", table["model"].map(self.factors))
        return table[table["model"] != STANDARD].reset_index(drop=True)

    def plot(self) -> "Figure":
        """The mean, VaR and CVaR against the contagion factor, and how much each rises."""
        from bncredit.rivals._plots import plot_bounds

        return plot_bounds(self.summary())

    def _files(self) -> dict[str, Any]:
        return {"upper-bounds.csv": self.risk, "upper-bounds.png": self.plot()}


def compare_mechanisms(
    portfolio: PortfolioLike,
    factor_model: FactorModel | None = None,
    mechanisms: Mapping[str, ContagionMechanism] | None = None,
    *,
    weights: Source | float | None = None,
    contagion_factor: float | None = None,
    infector_share: float | None = None,
    infection: float | None = None,
    **options: Any,
) -> MechanismComparison:
    """Simulate the standard model and every mechanism whose inputs are at hand.

    `two-threshold` applies if the portfolio has sovereigns and gammas. No other mechanism's
    strength can be read from a portfolio, so each applies once its parameter is given.

    Parameters
    ----------
    portfolio, factor_model
        As for `simulate`.
    mechanisms
        Further mechanisms by name, such as your own. One with a built-in name takes that one's
        place.
    weights
        For `structural`; see `Structural`.
    contagion_factor
        For `roesch-winterfeldt`, with `infector_share`; see `RoeschWinterfeldt`.
    infection
        For `davis-lo`, within sectors; see `DavisLo`.
    options
        For `simulate`: `scenarios`, `levels`, `seed`, `importance_sampling` and so on.

    Returns
    -------
    MechanismComparison
        The models' tails side by side, and what the skipped mechanisms need.

    Examples
    --------
    >>> from bncredit.rivals import compare_mechanisms
    >>> comparison = compare_mechanisms("data/portfolio-gamma.csv", infection=0.1, scenarios=20_000)
    >>> run = comparison.simulation
    >>> {model: round(run.value(model, "var", 0.999)) for model in run.models}
    {'standard': 3637500, 'two-threshold': 8102500, 'davis-lo': 4800000}
    """
    if not isinstance(mechanisms, Mapping | None):
        raise InputError(f"mechanisms must be a dict of mechanisms by name; got {mechanisms!r}")
    if infector_share is not None and contagion_factor is None:
        raise InputError("infector_share has no effect without contagion_factor; give both")
    book = read_portfolio(portfolio)
    chosen: dict[str, ContagionMechanism] = {}
    if book.issuers.reindex(columns=["sovereign", "gamma"]).notna().all(axis=1).any():
        chosen["two-threshold"] = TwoThreshold()
    if weights is not None:
        chosen["structural"] = Structural(weights)
    if contagion_factor is not None:
        shifting = RoeschWinterfeldt(contagion_factor, infector_share=infector_share)
        chosen["roesch-winterfeldt"] = shifting
    if infection is not None:
        chosen["davis-lo"] = DavisLo(infection)
    chosen.update(mechanisms or {})
    needs = {
        "two-threshold": "needs sovereign and gamma columns",
        "structural": "needs weights",
        "roesch-winterfeldt": "needs contagion_factor",
        "davis-lo": "needs infection",
    }
    return MechanismComparison(
        simulate(book, factor_model, chosen, **options),
        {name: need for name, need in needs.items() if name not in chosen},
    )
