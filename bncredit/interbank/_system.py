"""Banks and the exposures among them, as given or as reconstructed.

A reconstruction starts from each bank's total claims on, and liabilities to, other banks. Both
methods take totals that balance and that a zero diagonal can meet, and return a lender x borrower
matrix.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_count, check_number, resolve_names
from bncredit._core.display import Result, format_value
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, ConvergenceError, InputError, ReliabilityWarning
from bncredit.interbank._read import TOTALS, read_banks, read_exposures, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RECONSTRUCTIONS = ("sparse", "maximum-entropy")
BALANCES = ("shrink", "grow", "error")
_ROUNDING = 1e-9
# Amounts below this share of the whole market are rounding error.
TOLERANCE = 1e-12
MOST_SWEEPS = 200_000


@dataclass(frozen=True, repr=False, eq=False)
class BankingSystem(Result):
    """Balance sheets with one or more exposure networks. Make one with `read_banking_system`.

    Attributes
    ----------
    banks
        For each bank `assets`, `capital`, `interbank_assets` and `interbank_liabilities` (as
        stated, NaN if not), the yearly `pd` and `lgd`.
    networks
        Lender x borrower matrices, in the money of `banks`.
    method
        Where they came from: "given", "sparse" or "maximum-entropy".

    Notes
    -----
    For networks from another method, make ``BankingSystem(system.banks, networks, "given")`` from
    DataFrames in the order of the banks. Only their labels are checked.

    Examples
    --------
    >>> from bncredit.interbank import read_banking_system
    >>> system = read_banking_system("data/interbank-banks.csv", networks=2)
    >>> system.method, len(system.networks), system.maximum_entropy().method
    ('sparse', 2, 'maximum-entropy')
    """

    banks: pd.DataFrame
    networks: tuple[pd.DataFrame, ...]
    method: str

    def __post_init__(self) -> None:
        names = self.banks.index
        fits = [m.index.equals(names) and m.columns.equals(names) for m in self.networks]
        if not (fits and all(fits)):
            raise InputError(
                "networks must be one or more matrices labelled as the banks, in order"
            )

    @property
    def leverage(self) -> float:
        """The largest eigenvalue of exposure x LGD / lender's capital, averaged over the networks.

        Above 1, DebtRank amplifies any shock until a bank fails.
        """
        matrices = default_losses(self) / self.banks["capital"].to_numpy()
        return float(np.abs(np.linalg.eigvals(matrices)).max(axis=1).mean())

    def summary(self) -> pd.DataFrame:
        """The banks, with what each has `lent` and `borrowed` inside the network."""
        matrix = self.networks[0]
        return self.banks.assign(lent=matrix.sum(axis=1), borrowed=matrix.sum(axis=0))

    def maximum_entropy(self) -> BankingSystem:
        """The same banks and totals, with the loans spread as evenly as they can be."""
        matrix = self.networks[0].to_numpy()
        even = maximum_entropy_network(matrix.sum(axis=1), matrix.sum(axis=0))
        return BankingSystem(self.banks, (_labelled(even, self.banks),), "maximum-entropy")

    def plot(self) -> Figure:
        """The exposures as a heat map; for an ensemble, its first beside maximum entropy."""
        from bncredit.interbank._plots import plot_networks

        shown = {f"Exposures: {self.method}": self.networks[0]}
        if self.method == "sparse":
            shown = {f"Sparse network 1 of {len(self.networks)}": self.networks[0]}
            if even := even_counterpart(self):
                shown["Maximum entropy"] = even.networks[0]
        return plot_networks(shown, self.banks)


def read_banking_system(
    banks: Any,
    exposures: Any = None,
    *,
    direction: str | None = None,
    default_pd: float | None = None,
    default_lgd: float | None = None,
    reconstruction: str = "sparse",
    networks: int = 10,
    attraction: float = 1.0,
    loan_share: float = 0.1,
    balance: str = "shrink",
    seed: Seed = 0,
) -> BankingSystem:
    """Read balance sheets and an exposure matrix, or reconstruct the matrix from their totals.

    Parameters
    ----------
    banks
        A path or DataFrame with `bank`, `assets` and `capital`, and optionally `pd` or `rating`,
        `lgd`, `interbank_assets` and `interbank_liabilities`.
    exposures
        A path or DataFrame: a square matrix labelled by bank.
    direction
        Needed with `exposures`. "rows-lend" if a row lists that bank's claims, or "rows-owe" if it
        lists its debts.
    default_pd, default_lgd
        For banks without their own. Otherwise these get 0.001 and 0.6, with a warning.
    reconstruction
        "sparse" draws `networks` networks, in which each loan is `loan_share` of the borrower's
        liabilities and lenders are chosen in proportion to their remaining claims to the power
        `attraction`. "maximum-entropy" gives one dense network.
    balance
        For claims and liabilities with different sums. "shrink" scales the larger side down, so
        that its excess is with banks outside the table; "grow" scales the smaller side up; "error"
        refuses.

    Returns
    -------
    BankingSystem
        The balance sheets with the given network, or with the reconstructed ones.

    Notes
    -----
    Columns may have their usual names: name, institution or id; total assets; equity, own funds or
    CET1; claims on banks or loans to banks; liabilities to banks or deposits from banks. Banks 1.00
    and 1 are the same. Capital is above 0 and below assets, and ratings map as in a portfolio.

    A matrix is used as it is. If the bank table has totals too, a warning says when they fit the
    opposite direction far better, or when the matrix sums to less than half or more than twice
    their size.

    In a sparse network, banks borrow in rising order of their interbank liabilities, and a loan is
    at most what either side has left. If a borrower is left with only itself as lender, loans
    between other banks are passed through it. The paper gives no loan share: 0.1 is our choice, and
    a larger one gives fewer, larger exposures. The maximum-entropy network is as even as a zero
    diagonal allows.

    Banks outside the table never default. It is an error if, after balancing, one bank lends more
    than all the others borrow, since no network has such totals.

    References
    ----------
    Petrone and Latora (2018), A dynamic approach merging network theory and credit risk techniques
    to assess systemic risk in financial networks, Scientific Reports 8, 5561.

    Examples
    --------
    >>> from bncredit.interbank import read_banking_system
    >>> banks, claims = "data/interbank-banks.csv", "data/interbank-exposures.csv"
    >>> system = read_banking_system(banks, claims, direction="rows-lend")
    >>> system.method, float(system.networks[0].loc["Bank 01", "Bank 02"])
    ('given', 4697.0)
    """
    check_choice("reconstruction", reconstruction, RECONSTRUCTIONS)
    check_choice("balance", balance, BALANCES)
    count, root = check_count("networks", networks), root_seed(seed)
    attraction = check_number("attraction", attraction, 0, 100)
    loan_share = check_number("loan_share", loan_share, 0.001, 1)
    if exposures is None and direction is not None:
        raise InputError("direction describes an exposure matrix, but none is given")
    table = read_banks(banks, {"pd": default_pd, "lgd": default_lgd})

    if exposures is not None:
        system = BankingSystem(table, (read_exposures(exposures, table, direction),), "given")
    else:
        totals = _balanced_totals(table, balance)
        if reconstruction == "sparse":
            check_product(networks=count, pairs_of_banks=len(table) ** 2)
            draw = partial(_draw_network, *totals, attraction, loan_share, root)
            matrices = list(map_tasks(draw, range(count), "Networks"))
        else:
            matrices = [maximum_entropy_network(*totals)]
        system = BankingSystem(table, tuple(_labelled(m, table) for m in matrices), reconstruction)
    lent = system.networks[0].sum(axis=1)
    rule = "a bank's claims on other banks must not exceed its assets (check units and direction)"
    require(lent, lent <= table["assets"] * (1 + _ROUNDING), rule)
    return system


def even_counterpart(system: BankingSystem) -> BankingSystem | None:
    """The maximum-entropy system for a comparison, which is no reason to stop if it fails."""
    try:
        return system.maximum_entropy()
    except ConvergenceError as error:
        warn(ReliabilityWarning(f"left out the comparison, as {error}"))
        return None


def check_system(system: object) -> BankingSystem:
    if not isinstance(system, BankingSystem):
        raise InputError(f"system must come from read_banking_system; got {type(system).__name__}")
    return system


def default_losses(system: BankingSystem) -> NDArray[np.float64]:
    """Network x borrower x lender: what the lender loses when the borrower defaults."""
    lgd = system.banks["lgd"].to_numpy()
    return np.ascontiguousarray([(matrix.to_numpy() * lgd).T for matrix in system.networks])


def per_bank(system: BankingSystem, values: Any, name: str) -> NDArray[np.float64]:
    """One number for all banks, or a mapping in which banks left out get 0, as an array."""
    names = system.banks.index
    if not isinstance(values, Mapping | pd.Series):
        return np.full(len(names), check_number(name, values))
    array = np.zeros(len(names))
    for bank, value in values.items():
        (known,) = resolve_names(str(bank), names, "bank")
        array[names.get_loc(known)] = check_number(f"{name} of {known}", value)
    return array


def _draw_network(
    claims: NDArray, debts: NDArray, attraction: float, loan_share: float, root: int, number: int
) -> NDArray[np.float64]:
    # The leading 1 keeps these streams apart from the PD model's under the same seed.
    return sparse_network(claims, debts, attraction, loan_share, stream(root, 1, number))


def _labelled(matrix: NDArray, banks: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(matrix, banks.index.rename("lender"), banks.index.rename("borrower"))


def _balanced_totals(banks: pd.DataFrame, balance: str) -> tuple[NDArray, NDArray]:
    for column in TOTALS:
        rule = f"without an exposure matrix, every bank needs {column}"
        require(banks[column], banks[column].notna(), rule)
    sums = banks[TOTALS].sum()
    stated = " and ".join(f"{name} sum to {format_value(value)}" for name, value in sums.items())
    if sums.min() == 0:
        raise InputError(f"there is no network to reconstruct: {stated}")
    target = sums.max() if balance == "grow" else sums.min()
    if (gap := sums.max() - sums.min()) > _ROUNDING * target:
        if balance == "error":
            raise InputError(f"{stated}. Make them equal, or set balance to shrink or grow")
        side = sums.idxmin() if balance == "grow" else sums.idxmax()
        meaning = (
            "unreported loans among these banks"
            if balance == "grow"
            else ("positions with banks outside the table, which pass on no losses")
        )
        warn(
            AdjustmentWarning(
                f"{stated}. Every bank's {side} are scaled by {target / sums[side]:.4g}: the "
                f"difference of {format_value(gap)} is taken as {meaning}"
            )
        )
    claims, debts = (banks[TOTALS] * target / sums).to_numpy().T
    hub = np.argmax(claims + debts)
    if claims[hub] + debts[hub] > target * (1 + _ROUNDING):
        raise InputError(
            f"no network has these totals: {banks.index[hub]} lends {format_value(claims[hub])}, "
            f"but the other banks borrow only {format_value(target - debts[hub])}. Count only its "
            "positions with banks in the table, or give the exposure matrix"
        )
    return claims, debts


def sparse_network(
    claims: NDArray,
    liabilities: NDArray,
    attraction: float,
    loan_share: float,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """One draw of Petrone and Latora's matching, in which the smallest borrowers choose first.

    Each loan is `loan_share` of the borrower's liabilities, or what either side has left. Its
    lender is drawn in proportion to remaining claims to the power `attraction`.
    """
    dust = TOLERANCE * claims.sum()
    matrix, unlent = np.zeros((len(claims), len(claims))), claims.astype(float)
    for borrower in np.argsort(liabilities, kind="stable"):
        need, loan = liabilities[borrower], loan_share * liabilities[borrower]
        while need > dust:
            lenders = np.flatnonzero(unlent > dust)
            lenders = lenders[lenders != borrower]
            if not len(lenders):
                unlent[borrower] -= _reroute(matrix, borrower, need, dust, rng)
                break
            logs = attraction * np.log(unlent[lenders])
            weights = np.exp(logs - logs.max()).cumsum()
            lender = lenders[np.searchsorted(weights, rng.random() * weights[-1])]
            amount = min(loan, need, unlent[lender])
            matrix[lender, borrower] += amount
            unlent[lender] -= amount
            need -= amount
    return matrix


def _reroute(
    matrix: NDArray, bank: int, need: float, dust: float, rng: np.random.Generator
) -> float:
    """Pass others' loans through a bank that could only borrow from itself. Returns the sum."""
    loans = np.argwhere(matrix > 0)
    moved = 0.0
    for lender, borrower in rng.permutation(loans[(loans != bank).all(axis=1)]):
        if need - moved <= dust:
            break
        amount = min(matrix[lender, borrower], need - moved)
        matrix[lender, borrower] -= amount
        matrix[lender, bank] += amount
        matrix[bank, borrower] += amount
        moved += amount
    return moved


def maximum_entropy_network(claims: NDArray, liabilities: NDArray) -> NDArray[np.float64]:
    """The most even matrix with these sums and a zero diagonal, by proportional fitting."""
    total = claims.sum()
    hub = np.argmax(claims + liabilities)
    if claims[hub] + liabilities[hub] >= total * (1 - 1e-9):
        # Every loan involves one bank. Fitting would only creep toward this, the one solution.
        matrix = np.zeros((len(claims), len(claims)))
        matrix[hub], matrix[:, hub] = liabilities, claims
        matrix[hub, hub] = 0
        return matrix
    columns = liabilities / total
    for _ in range(MOST_SWEEPS):
        rows = claims / (columns.sum() - columns)
        columns = liabilities / (rows.sum() - rows)
        if np.abs(rows * (columns.sum() - columns) - claims).max() <= 100 * TOLERANCE * total:
            matrix = np.outer(rows, columns)
            np.fill_diagonal(matrix, 0)
            return matrix
    raise ConvergenceError(
        "the maximum-entropy exposures did not converge, because one bank is party to almost "
        "every loan. Use the sparse reconstruction, or give the exposure matrix"
    )
