"""What `experiment` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit.bayesnet import Dag, compare_structures
from bncredit.errors import InputError
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXES = ("score", "search", "window", "lag")
_SHOWN = ["arcs", "gamma", "countryrank", "reference", "shd", "gamma_change"]


@dataclass(frozen=True, repr=False, eq=False)
class Experiment(Saved):
    """A network for each cell of a grid. Both tables start with the columns `cell` (a number from
    1), `score`, `search`, `window`, `lag`, `start` and `end`.

    Attributes
    ----------
    table
        A row for each cell, `source` and other `issuer`: whether an `arc` runs that way; the pair's
        bootstrap `strength`, also below the threshold; the share of that in this `direction`; the
        network's `gamma`, with its `std_error` (0 if exact) and the issuer's `baseline`; and
        `countryrank` on the same days. A source without drawups has NaN.
    cells
        A row for each cell: its `days`, `drawups` and `arcs`; the arcs that averaging `adjusted`;
        the graph's `score_value`; and the mean `gamma`, `baseline` and `countryrank` given
        `sources`. Against the cell `reference`: `shd` between equivalence classes, pairs `added`
        and `removed`, the mean absolute `gamma_change`, and mean absolute changes in per cent,
        `gamma_percent`, `countryrank_percent` and, of the drawup threshold over the source's mean
        spread, `epsilon_percent`. If a search is exact, also the `optimum` score, and the
        `shortfall` from it of one search on all the cell's days, without averaging.
    dags
        Each cell's graph, by number.
    sources
        The issuers whose defaults, each alone, the means are taken over.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.experiment("data/spreads.csv", windows=[10, 20], replicates=0)
    >>> len(result.dags)
    2
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    dags: Mapping[int, Dag]
    sources: tuple[str, ...]

    _kind = "experiment"

    @property
    def gammas(self) -> pd.DataFrame:
        """Issuer x cell: the mean gamma given `sources`, highest first, and its `range`."""
        asked = self.table[self.table["source"].isin(self.sources)]
        wide = asked.groupby(["issuer", "cell"], sort=False)["gamma"].mean().unstack()
        wide = wide[self.cells["cell"]].set_axis(self._labels(), axis="columns")
        order = wide.mean(axis=1).round(12).sort_values(ascending=False, kind="stable").index
        return wide.loc[order].assign(range=wide.max(axis=1) - wide.min(axis=1))

    def summary(self) -> pd.DataFrame:
        """The main columns of `cells`, with only the settings that vary."""
        varying = self._varying()
        dates = ["start", "end"] if self._rolling else []
        percents = ["gamma_percent", "countryrank_percent", "epsilon_percent"]
        short = ["shortfall"] if "shortfall" in self.cells else []
        shown = self.cells[
            ["cell", *varying, *dates, *short, *_SHOWN, *percents[: 3 * ("window" in varying)]]
        ]
        return shown.dropna(axis="columns", how="all")

    def plot(self) -> Figure:
        """Each cell's arcs, distance from its reference, and mean gamma."""
        from bncredit.study._plots import plot_cells, plot_periods

        draw = plot_periods if self._rolling else plot_cells
        return draw(self.cells.assign(setting=self._settings()), self._given())

    def plot_edges(self) -> Figure:
        """Each joined pair's strength and direction in each cell, those that move most first."""
        from bncredit.study._plots import plot_edges

        return plot_edges(self.table, self._labels())

    def plot_gammas(self) -> Figure:
        """Each issuer's gamma in each cell."""
        from bncredit.study._plots import plot_cell_gammas

        return plot_cell_gammas(self.gammas, self._given())

    def plot_difference(self, cell: int | None = None) -> Figure:
        """A cell's graph drawn over its reference's. By default the one that differs most."""
        compared = self.cells.set_index("cell").dropna(subset="reference")
        if cell is None and len(compared):
            cell = int(compared["shd"].idxmax())
        if cell is None or cell not in compared.index:
            raise InputError(
                f"cell must be one that has a reference ({list_names(compared.index)}); got {cell}"
            )
        reference, labels = int(compared.at[cell, "reference"]), self._labels()
        difference = compare_structures(self.dags[cell], self.dags[reference])
        return difference.plot(labels=(f"“{labels[cell - 1]}”", f"“{labels[reference - 1]}”"))

    @property
    def _rolling(self) -> bool:
        return self.cells["start"].nunique() > 1

    def _varying(self) -> list[str]:
        # A search without a score has a blank there, which alone is no variation.
        values = {name: set(self.cells[name]) - {""} for name in AXES}
        return [name for name in AXES if len(values[name]) > 1]

    def _settings(self) -> list[str]:
        """Each cell's values on the axes that vary, such as "bds, window 15"."""
        varying = self._varying() or ([] if self._rolling else ["score", "search"])
        return [
            ", ".join(
                str(cell[name]) if name in ("score", "search") else f"{name} {cell[name]}"
                for name in varying
                if cell[name] != ""
            )
            for cell in self.cells.to_dict("records")
        ]

    def _labels(self) -> list[str]:
        if not self._rolling:
            return self._settings()
        ends = zip(self._settings(), self.cells["end"], strict=True)
        return [f"{setting}, to {end:%Y-%m-%d}".removeprefix(", ") for setting, end in ends]

    def _given(self) -> str:
        if len(self.sources) == 1:
            return f"given {self.sources[0]}"
        return f"averaged over {counted(len(self.sources), 'source')}"

    def _files(self) -> dict[str, Any]:
        files = {
            "experiment.csv": self.table,
            "cells.csv": self.cells,
            "gammas.csv": self.gammas,
            "cells.png": self.plot(),
            "edges.png": self.plot_edges(),
            "gammas.png": self.plot_gammas(),
        }
        return files | ({"difference.png": self.plot_difference()} if len(self.dags) > 1 else {})
