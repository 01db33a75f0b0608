"""Every measure of a banking system in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.seeds import Seed, root_seed
from bncredit.errors import InputError
from bncredit.interbank._cascades import single_defaults
from bncredit.interbank._pd_model import LEVELS, PDBeta, PDModel, default_correlations, pd_updates
from bncredit.interbank._system import BankingSystem, even_counterpart, read_banking_system
from bncredit.losses import risk_table
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class InterbankResult(Saved):
    """A banking system's losses, and what each bank adds to them.

    Attributes
    ----------
    system
        The banks and their networks.
    losses
        Scenario x model discounted losses, all on the same random numbers.
    risk
        `model`, `measure`, `level`, `value`, `std_error`, `lower` and `upper`. The models are
        `standard` (PDs never move), `contagion` and, beside a sparse ensemble, `maximum-entropy`.
    ensemble
        The same for each network of a sparse ensemble alone; otherwise empty.
    ranking
        For each bank its `pd`, its `probability` of default within the horizon with contagion,
        `pd_rank`, `std_error` and `default_cost`, and what its default alone does to the others:
        `furfine_defaults`, `furfine_loss` and `debt_rank`.
    pd_beta
        The extra mean loss for each 1% rise in all PDs.

    Notes
    -----
    `save` writes these tables, and plots of the tails, the ranking, PDImpact, the network and each
    of the last three:

    - ranking.csv, risk.csv and ensemble.csv: the attributes of those names.
    - pd-impact.csv (`percent`, `pd_impact`, `std_error`), for rises of 10, 25, 50 and 100% in all
      PDs, and pd-beta.csv (`value`, `std_error`).
    - loans.csv: `network`, `lender`, `borrower` and `exposure`.
    - bank-summary.csv: the balance sheets as used, with the sums `lent` and `borrowed`.
    - pd-updates.csv, rank-against-size.csv (only with PDRank) and default-correlations.csv: Petrone
      and Latora's figures 2 and 9, and their equation 19. A correlation is blank for a PD of 0 or
      1.

    Examples
    --------
    >>> from bncredit.interbank import analyse_interbank
    >>> result = analyse_interbank("data/interbank-banks.csv", scenarios=2000, rank=False)
    >>> result.risk.query("measure == 'mean'").set_index("model")["value"].round(-3).to_dict()
    {'standard': 12000.0, 'contagion': 17000.0, 'maximum-entropy': 15000.0}
    """

    system: BankingSystem
    losses: pd.DataFrame
    risk: pd.DataFrame
    ensemble: pd.DataFrame
    ranking: pd.DataFrame
    pd_beta: PDBeta
    _correlation: float | NDArray = 0.5

    _kind = "interbank"

    @property
    def pd_updates(self) -> pd.DataFrame:
        """By `bank` and `impact`, the share of its capital lost: its `merton` and `linear` PD.

        `volatility` is that of its assets, which the Merton update takes from its starting PD.
        """
        return pd_updates(self.system.banks)

    @property
    def default_correlations(self) -> pd.DataFrame:
        """Bank x bank: the correlation of first-year defaults that the asset correlations imply."""
        return default_correlations(self.system.banks["pd"], self._correlation)

    @property
    def rank_against_size(self) -> pd.DataFrame:
        """Each bank's `assets_x_pd` beside its `pd_rank` and `std_error`.

        `fitted` is the least-squares line, and `residual` the part of PDRank that it leaves.
        """
        if "pd_rank" not in self.ranking:
            raise InputError("this result has no PDRank; run it with rank=True")
        table = self.ranking[["pd_rank", "std_error"]].copy()
        table.insert(0, "assets_x_pd", self.system.banks["assets"] * self.system.banks["pd"])
        size, rank = table["assets_x_pd"], table["pd_rank"]
        slope = size.cov(rank) / size.var() if np.ptp(size) > 1e-9 * size.max() else 0.0
        fitted = rank.mean() + slope * (size - size.mean())
        return table.assign(fitted=fitted, residual=rank - fitted)

    def summary(self) -> pd.DataFrame:
        """The risk measures side by side, with their range over an ensemble's networks."""
        parts = {
            name: rows.reset_index(drop=True)
            for name, rows in self.risk.groupby("model", sort=False)
        }
        table = parts["contagion"][["measure", "level"]].assign(
            standard=parts["standard"]["value"],
            contagion=parts["contagion"]["value"],
            std_error=parts["contagion"]["std_error"],
        )
        if len(self.ensemble):
            values = self.ensemble["value"].to_numpy().reshape(-1, len(table))
            table = table.assign(
                lowest_network=values.min(axis=0), highest_network=values.max(axis=0)
            )
        if "maximum-entropy" in parts:
            table["maximum_entropy"] = parts["maximum-entropy"]["value"]
        return table

    def plot(self) -> "Figure":
        """The tail of the loss, with and without contagion."""
        from bncredit.interbank._plots import plot_tails

        return plot_tails(self.losses)

    def plot_ranking(self) -> "Figure":
        """PDRank beside the Furfine and DebtRank losses."""
        from bncredit.interbank._plots import plot_ranking

        return plot_ranking(self.ranking)

    def plot_impact(self) -> "Figure":
        """PDImpact against the rise in all PDs, and the line whose slope is PDBeta."""
        from bncredit.interbank._plots import plot_impact

        return plot_impact(self.pd_beta.impacts, self.pd_beta.value)

    def plot_updates(self) -> "Figure":
        """PD against capital lost, for the banks of lowest, middle and highest asset volatility."""
        from bncredit.interbank._plots import plot_updates

        return plot_updates(self.pd_updates)

    def plot_default_correlations(self) -> "Figure":
        """The default correlations as a heat map."""
        from bncredit.interbank._plots import plot_default_correlations

        return plot_default_correlations(self.default_correlations)

    def plot_rank_against_size(self) -> "Figure":
        """PDRank against assets x PD, with the banks furthest from the line named."""
        from bncredit.interbank._plots import plot_rank_against_size

        return plot_rank_against_size(self.rank_against_size)

    def _files(self) -> dict[str, Any]:
        loans = {n + 1: matrix.stack() for n, matrix in enumerate(self.system.networks)}
        exposures = pd.concat(loans, names=["network"]).rename("exposure")
        files = {
            "ranking.csv": self.ranking,
            "risk.csv": self.risk,
            "ensemble.csv": self.ensemble,
            "pd-impact.csv": self.pd_beta.impacts,
            "pd-beta.csv": pd.DataFrame(
                {"value": [self.pd_beta.value], "std_error": [self.pd_beta.std_error]}
            ),
            "bank-summary.csv": self.system.summary(),
            "loans.csv": exposures[exposures > 0].reset_index(),
            "tails.png": self.plot(),
            "ranking.png": self.plot_ranking(),
            "pd-impact.png": self.plot_impact(),
            "network.png": self.system.plot(),
            "pd-updates.csv": self.pd_updates,
            "pd-updates.png": self.plot_updates(),
            "default-correlations.csv": self.default_correlations,
            "default-correlations.png": self.plot_default_correlations(),
        }
        if "pd_rank" in self.ranking:
            files["rank-against-size.csv"] = self.rank_against_size
            files["rank-against-size.png"] = self.plot_rank_against_size()
        return files


def analyse_interbank(
    system: Any,
    *,
    years: int = 7,
    correlation: Any = 0.5,
    update: str = "merton",
    discount_rate: float = 0.0,
    scenarios: int = 100_000,
    levels: Sequence[float] = LEVELS,
    rank: bool = True,
    seed: Seed = 0,
) -> InterbankResult:
    """Run the PD model and both cascades.

    Parameters
    ----------
    system
        A `BankingSystem`, or a bank table for `read_banking_system` to reconstruct with its
        defaults.
    years, correlation, update, discount_rate, scenarios
        As for `PDModel`.
    levels
        Confidence levels of VaR and ES.
    rank
        False leaves out PDRank, whose time grows with the square of the banks or more.

    Returns
    -------
    InterbankResult
        The system's losses, and a ranking of its banks.

    Examples
    --------
    >>> from bncredit.interbank import analyse_interbank
    >>> result = analyse_interbank("data/interbank-banks.csv", scenarios=2000, rank=False)
    >>> result.ranking["probability"].nlargest(2).round(2).to_dict()
    {'Bank 12': 0.02, 'Bank 06': 0.02}
    """
    root = root_seed(seed)
    if not isinstance(system, BankingSystem):
        system = read_banking_system(system, seed=root)
    build = partial(
        PDModel,
        years=years,
        correlation=correlation,
        update=update,
        discount_rate=discount_rate,
        scenarios=scenarios,
        seed=root,
    )
    model = build(system)
    losses = model.losses(each_network=system.method == "sparse")
    members = losses.columns[2:]
    if system.method == "sparse" and (even := even_counterpart(system)):
        losses["maximum-entropy"] = build(even).losses()["contagion"]
    tables = {name: risk_table(losses[name], levels) for name in losses}
    risk = pd.concat(tables, names=["model", None]).reset_index("model")
    alone = risk["model"].isin(members)

    ranking = system.banks[["pd"]].assign(probability=model.default_probabilities().iloc[:, -1])
    if rank:
        ranking = ranking.join(model.pd_rank())
    ranking = ranking.join(single_defaults(system))
    order = ["pd_rank"] if rank else ["furfine_loss", "debt_rank"]
    return InterbankResult(
        system,
        losses,
        risk[~alone].reset_index(drop=True),
        risk[alone].reset_index(drop=True),
        ranking.sort_values(order, ascending=False, kind="stable"),
        model.pd_beta(),
        model._correlation,
    )
