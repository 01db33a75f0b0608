"""A portfolio: positions, the issuers behind them, and who infects whom."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import list_names
from bncredit._display import Result
from bncredit.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio(Result):
    """A checked portfolio, as `read_portfolio` returns it.

    Attributes:
        issuers: A row for each issuer, in the order of first appearance: net `exposure`, `lgd`
            (averaged by size of position), `default_loss` (the sum of exposure x lgd), `pd`,
            `sovereign`, `region`, `sector`, and any other column of the input. Blank is NaN.
        positions: The input's rows, with one spelling for each issuer and `pd` filled in.
    """

    issuers: pd.DataFrame
    positions: pd.DataFrame

    @property
    def sources(self) -> list[str]:
        """The issuers that another names as its `sovereign`, in the portfolio's order."""
        names = self.issuers.index
        return names[names.isin(self.issuers["sovereign"].dropna())].tolist()

    def rename(self, mapping: Mapping[str, str]) -> "Portfolio":
        """The same portfolio with issuers renamed, also where they stand as a `sovereign`."""
        issuers, positions = self.issuers.rename(index=dict(mapping)), self.positions.copy()
        if issuers.index.has_duplicates:
            clash = list_names(self.issuers.index[issuers.index.duplicated(keep=False)])
            raise InputError(f"{clash} would share a name; spell each issuer one way")
        for table, column in (
            (issuers, "sovereign"),
            (positions, "sovereign"),
            (positions, "issuer"),
        ):
            table[column] = table[column].map(lambda name: mapping.get(name, name)).astype(object)
        return Portfolio(issuers, positions)

    def summary(self) -> pd.DataFrame:
        """The issuers, without columns that are blank throughout."""
        return self.issuers.dropna(axis=1, how="all")


def source_positions(issuers: pd.DataFrame) -> NDArray[np.int64]:
    """For each issuer the position of its `sovereign`, or -1."""
    return issuers.index.get_indexer(issuers["sovereign"].astype(object)).astype(np.int64)


def link_depths(sources: NDArray[np.int64], names: pd.Index) -> NDArray[np.int64]:
    """How many links lie above each issuer. A cycle is an error that lists it."""
    depths = np.where(sources < 0, 0, -1)
    for start in range(len(sources)):
        path: dict[int, None] = {}
        at = start
        while depths[at] < 0:
            if at in path:
                cycle = [*list(path)[list(path).index(at) :], at]
                raise InputError(
                    f"sovereign links must not form a cycle; got {' -> '.join(names[cycle])}. "
                    "Leave one of these issuers' sovereign blank"
                )
            path[at] = None
            at = int(sources[at])
        for step, issuer in enumerate(reversed(path), start=1):
            depths[issuer] = depths[at] + step
    return depths
