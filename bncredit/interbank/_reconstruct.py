"""Bilateral exposures from each bank's total claims on, and liabilities to, other banks.

Both methods take totals that balance and that a zero diagonal can meet, and return a
lender x borrower matrix.
"""

import numpy as np
from numpy.typing import NDArray

from bncredit.errors import ConvergenceError

# Amounts below this share of the whole market are rounding error.
TOLERANCE = 1e-12
MOST_SWEEPS = 200_000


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
