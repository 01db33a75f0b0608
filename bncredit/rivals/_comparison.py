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
