"""What `experiment` returns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.display import format_value
from bncredit.bayesnet import Dag, compare_structures
from bncredit.errors import InputError
from bncredit.tables import write_folder
from bncredit.tables.internal import Saved, in_formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXES = ("score", "search", "window", "lag")
SIZES = ("multiple", "min_size")  # further axes, whose columns come last
_SHOWN = ["arcs", "gamma", "countryrank", "reference", "shd", "gamma_change"]


@dataclass(frozen=True, repr=False, eq=False)
class Experiment(Saved):
    """A network for each cell of a grid. Both tables start with the columns `cell` (a number from
    1), `score`, `search`, `window`, `lag`, `start` and `end`. Near their end come the drawup's
    `multiple` and `min_size`.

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
        `shortfall` from it of one search on all the cell's days, without averaging. With `folds`,
        the `held_out_likelihood`: the sum of the folds' log-likelihoods, where higher is better. It
        compares scores and searches only where the drawups and the period are the same.
    dags
        Each cell's graph, by number.
    sources
        The issuers whose defaults, each alone, the means are taken over.
    change
        With breaks: `statistic`, `value` and `p_value`, from permuting blocks of days.

        - `links` is the main test. A pair's excess is (gamma - baseline) / (1 - baseline), counted
          without a model, and z is its change over a standard error. The value is (mean z^4)^(1/4).
          Where the rates of jumps differ too (p <= 0.1), the p-value is the largest of those with
          excess rescaled by powers of the two rates, so a busier market alone does not count.
        - `mean_excess` is the change in the mean excess, with the same allowance.
        - `jump_rate` is the market's rate after over that before. `issuer_jump_rates` also responds
          to a change at a few issuers.
        - For each network, `shd` and the mean absolute `gamma_change` respond to any change, of
          rates too. The published network here averages at most 15 replicates, so its figures can
          differ from those in `cells`.

        With several breaks, these rows give the break with the least p-value, times their number
        (Bonferroni). Each break's own rows follow, as "links at 2010-05-03".
    gamma_changes
        By `break`, `estimator` (pairwise and each network), `source` and `issuer`: `gamma_before`,
        `gamma_after` and their `p_value`; `excess_before`, `excess_after` and `excess_p_value`,
        which allows for the rates. Both are corrected for the numbers of pairs (max-T) and of
        breaks.
    link_changes
        By `break` and `estimator`, each pair `from`, `to` that a network joins on either side: its
        `status` (gained, lost or kept), the mean of its two directions' `excess_before` and
        `excess_after`, and the lesser of their p-values: `p_value` for the excess, which allows for
        the rates, and `gamma_p_value`, which does not.
    breaks
        The first day after each break, and the days in a block of its permutations.
    no_change
        With rolling periods: by `cell` of the first setting and `measure` (arcs, gamma,
        countryrank, shd), the `lower`, `median` and `upper` of a 95% band, from shuffling blocks of
        all the days. A row with an `issuer` is for its value in `gammas`. The band holds for one
        point at a time, and a change in the rate of jumps leaves it too.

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
    change: pd.DataFrame | None = None
    gamma_changes: pd.DataFrame | None = None
    link_changes: pd.DataFrame | None = None
    breaks: Mapping[Any, int] = field(default_factory=dict)
    no_change: pd.DataFrame | None = None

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
        last = [*percents[: 3 * ("window" in varying)], *self.cells.filter(["held_out_likelihood"])]
        shown = self.cells[["cell", *varying, *dates, *short, *_SHOWN, *last]]
        return shown.dropna(axis="columns", how="all")

    def plot(self) -> Figure:
        """Each cell's arcs, distance from its reference, and mean gamma, with a no-change band."""
        from bncredit.study._plots import plot_cells, plot_periods

        cells = self.cells.assign(setting=self._settings())
        if not self._rolling:
            return plot_cells(cells, self._given())
        return plot_periods(cells, self._given(), self.no_change, list(self.breaks))

    def plot_edges(self) -> Figure:
        """Each joined pair's strength and direction in each cell, those that move most first."""
        from bncredit.study._plots import plot_edges

        return plot_edges(self.table, self._labels(), self._distance_note())

    def plot_gammas(self) -> Figure:
        """Each issuer's gamma in each cell, marked where it leaves its no-change band."""
        from bncredit.study._plots import plot_cell_gammas

        gammas, outside = self.gammas, None
        if self.no_change is not None:
            values = gammas.iloc[:, :-1].set_axis(self.cells["cell"], axis="columns")
            band = self.no_change[self.no_change["issuer"] != ""]
            lower, upper = (
                band.pivot(index="issuer", columns="cell", values=end).reindex_like(values)
                for end in ("lower", "upper")
            )
            outside = (values < lower - 1e-12) | (values > upper + 1e-12)
        return plot_cell_gammas(gammas, self._given(), outside)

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

    def save(self, folder: str | os.PathLike[str], *, formats: str | Iterable[str] = ()) -> None:
        """Write CSV tables and PNG plots, and copies in any `formats`: tex, md, pdf or svg."""
        write_folder(folder, in_formats(self._files(), formats), result=self._kind)

    def _distance_note(self) -> str:
        """How the distances from period to period compare with chance, if that is known."""
        if self.no_change is None:
            return ""
        rows = self.no_change[self.no_change["measure"] == "shd"].merge(self.cells, on="cell")
        usual, above = rows.iloc[0], (rows["shd"] > rows["upper"]).sum()
        return (
            f"With no change, a period differs from the one before in {usual['lower']:.0f} to "
            f"{counted(usual['upper'], 'arc')} (95% band). Above the band: {above} of "
            f"{counted(len(rows), 'period')}."
        )

    @property
    def _rolling(self) -> bool:
        return self.cells["start"].nunique() > 1

    def _varying(self) -> list[str]:
        # A search without a score has a blank there, which alone is no variation.
        values = {name: set(self.cells[name].dropna()) - {""} for name in (*AXES, *SIZES)}
        return [name for name in values if len(values[name]) > 1]

    def _settings(self) -> list[str]:
        """Each cell's values on the axes that vary, such as "bds, window 15"."""
        varying = self._varying() or ([] if self._rolling else ["score", "search"])
        return [
            ", ".join(
                str(cell[name]) if name in ("score", "search") else f"{name} {cell[name]:g}"
                for name in varying
                if cell[name] != ""
            )
            for cell in self.cells.to_dict("records")
        ]

    def _labels(self) -> list[str]:
        if not self._rolling:
            return self._settings()
        ends = zip(self._settings(), self.cells["end"], strict=True)
        return [f"{setting}, to {format_value(end)}".removeprefix(", ") for setting, end in ends]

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
        tables = {
            "change.csv": self.change,
            "gamma-changes.csv": self.gamma_changes,
            "link-changes.csv": self.link_changes,
            "no-change.csv": self.no_change,
        }
        files |= {name: table for name, table in tables.items() if table is not None}
        return files | ({"difference.png": self.plot_difference()} if len(self.dags) > 1 else {})
