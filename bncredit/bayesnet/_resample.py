"""Bootstrap samples of rows, singly or in blocks."""

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted
from bncredit._core.kernels import lean_kernel, random_unit
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit.errors import InputError

# A replicate's random numbers start here for the column order, clear of those for its rows.
_ORDER = 2**40


def resample_rows(rows: int, seed: Seed = 0, block: int | None = None) -> NDArray[np.int64]:
    """Positions of a bootstrap sample, of shape (rows,).

    With `block`, runs of that many consecutive rows are drawn, wrapping round at the end so that
    every row is equally likely (the circular block bootstrap).

    Examples
    --------
    >>> from bncredit.bayesnet import resample_rows
    >>> resample_rows(6, seed=1, block=3).tolist()
    [3, 4, 5, 1, 2, 3]
    """
    drawn = np.empty(check_count("rows", rows), dtype=np.int64)
    draw_rows(replicate_seeds(seed, 1)[0], check_block(block, len(drawn)), drawn)
    return drawn


def replicate_seeds(seed: Seed, replicates: int) -> NDArray[np.int64]:
    """One seed for each replicate. Asking for more replicates keeps the earlier ones."""
    return stream(root_seed(seed)).integers(2**63, size=replicates)


def check_block(block: int | None, rows: int) -> int:
    """The block length, which is 1 for the plain bootstrap."""
    length = 1 if block is None else check_count("block", block)
    if length > max(rows // 2, 1):
        raise InputError(f"block must be at most half of the {counted(rows, 'row')}; got {block}")
    return length


@lean_kernel
def draw_rows(seed: int, block: int, drawn: NDArray) -> None:
    """Fill `drawn` with the row positions of one replicate."""
    rows = len(drawn)
    row = left = 0
    for i in range(rows):
        if left == 0:
            row, left = int(random_unit(seed, i) * rows), block
        drawn[i] = row
        row = row + 1 if row + 1 < rows else 0
        left -= 1


@lean_kernel
def draw_order(seed: int, rank: NDArray) -> None:
    """Fill `rank` with each column's place in one replicate's shuffled order."""
    for i in range(len(rank)):
        other = int(random_unit(seed, _ORDER + i) * (i + 1))
        rank[i] = rank[other]
        rank[other] = i
