"""The two cascades without time or chance: Furfine's dominoes and generalised DebtRank."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_number, resolve_names
from bncredit._core.display import Result
from bncredit.errors import ConvergenceError
from bncredit.interbank._system import BankingSystem, check_system, default_losses, per_bank

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Shock: TypeAlias = str | Iterable[str] | float | Mapping[str, float] | pd.Series

MOST_ROUNDS = 100_000
TOLERANCE = 1e-14


@dataclass(frozen=True, repr=False, eq=False)
class Cascade(Result):
    """Where a cascade ends. With several networks, each figure is their mean.

    Attributes
    ----------
    banks
        Each bank's `shock` and final `distress`, as shares of its capital, `defaulted` (1 or 0 on
        one network) and `loss`.
    name
        "Furfine" or "DebtRank".

    Examples
    --------
    >>> from bncredit.interbank import furfine_cascade, read_banking_system
    >>> system = read_banking_system("data/interbank-banks.csv", reconstruction="maximum-entropy")
    >>> furfine_cascade(system, "Bank 01").banks["distress"].nlargest(3).round(2).to_dict()
    {'Bank 01': 1.0, 'Bank 02': 0.62, 'Bank 04': 0.6}
    """

    banks: pd.DataFrame
    name: str

    @property
    def loss(self) -> float:
        """The system's loss, with that of the shocked banks."""
        return float(self.banks["loss"].sum())

    def summary(self) -> pd.DataFrame:
        return self.banks.sort_values("loss", ascending=False, kind="stable")

    def plot(self) -> "Figure":
        """Each bank's distress, split into the shock and what the network added."""
        from bncredit.interbank._plots import plot_cascade

        return plot_cascade(self.banks, self.name)


def furfine_cascade(system: BankingSystem, shock: Shock) -> Cascade:
    """Pass on losses only from banks that default, until no more do.

    A bank defaults once its losses exceed its capital.

    Parameters
    ----------
    system
        From `read_banking_system`.
    shock
        The banks that default, or the share of capital lost: one number for all banks, or a mapping
        from bank to share. A share of 1 is a default.

    Returns
    -------
    Cascade
        Its loss is assets x LGD of the banks in default.

    Examples
    --------
    >>> from bncredit.interbank import furfine_cascade, read_banking_system
    >>> system = read_banking_system("data/interbank-banks.csv", reconstruction="maximum-entropy")
    >>> cascade = furfine_cascade(system, "Bank 01")
    >>> int(cascade.banks["defaulted"].sum()), round(cascade.loss)
    (1, 291025)
    """
    return _cascade(system, shock, _furfine, "Furfine")


def debt_rank(system: BankingSystem, shock: Shock) -> Cascade:
    """Write each claim down in step with the borrower's loss of capital, until that settles.

    This is the generalised DebtRank of Bardoscia and others, as given by Petrone and Latora (2018),
    equations 13 and 14.

    Parameters
    ----------
    system, shock
        As for `furfine_cascade`.

    Returns
    -------
    Cascade
        Its loss is the capital lost.

    Examples
    --------
    >>> from bncredit.interbank import debt_rank, read_banking_system
    >>> system = read_banking_system("data/interbank-banks.csv", reconstruction="maximum-entropy")
    >>> round(debt_rank(system, 0.01).loss)
    92837
    """
    return _cascade(system, shock, _debt_rank, "DebtRank")


def single_defaults(system: BankingSystem) -> pd.DataFrame:
    """What each bank's default alone does to the other banks, under both cascades."""
    own = np.eye(len(system.banks))
    _, defaulted, furfine = _run(system, own, _furfine)
    *_, capital_lost = _run(system, own, _debt_rank)
    columns = {"furfine_defaults": defaulted, "furfine_loss": furfine, "debt_rank": capital_lost}
    return pd.DataFrame(
        {name: (values * (1 - own)).sum(axis=1) for name, values in columns.items()},
        index=system.banks.index,
    )


def _cascade(system: BankingSystem, shock: Shock, rule: Callable, name: str) -> Cascade:
    check_system(system)
    if not isinstance(shock, Mapping | pd.Series | Real) and isinstance(shock, Iterable):
        shock = dict.fromkeys(resolve_names(shock, system.banks.index, "bank"), 1.0)
    shares = np.array([check_number("shock", s, 0, 1) for s in per_bank(system, shock, "shock")])
    distress, defaulted, loss = _run(system, shares[None], rule)[:, 0]
    columns = {"shock": shares, "distress": distress, "defaulted": defaulted, "loss": loss}
    return Cascade(pd.DataFrame(columns, index=system.banks.index), name)


def _run(system: BankingSystem, shocks: NDArray, rule: Callable) -> NDArray[np.float64]:
    """Distress, default and loss, each case x bank, averaged over the networks."""
    return np.mean([rule(system.banks, hits, shocks) for hits in default_losses(system)], axis=0)


def _furfine(banks: pd.DataFrame, hits: NDArray, shocks: NDArray) -> tuple[NDArray, ...]:
    capital, defaulted = banks["capital"].to_numpy(), shocks >= 1
    while True:
        lost = shocks * capital + defaulted @ hits
        after = defaulted | (lost > capital)
        if (after == defaulted).all():
            loss = defaulted * (banks["assets"] * banks["lgd"]).to_numpy()
            return np.minimum(lost / capital, 1), defaulted, loss
        defaulted = after


def _debt_rank(banks: pd.DataFrame, hits: NDArray, shocks: NDArray) -> tuple[NDArray, ...]:
    capital = banks["capital"].to_numpy()
    leverage, distress, change = hits / capital, shocks, shocks
    for _ in range(MOST_ROUNDS):
        after = np.minimum(distress + change @ leverage, 1)
        distress, change = after, after - distress
        # Relative, because an unstable network amplifies a shock however small it is.
        if (change <= TOLERANCE * distress).all():
            return distress, distress >= 1, distress * capital
    raise ConvergenceError(
        f"DebtRank did not settle in {MOST_ROUNDS:,} rounds, because the largest eigenvalue of "
        "the leverage matrix is almost exactly 1. Use a larger shock"
    )
