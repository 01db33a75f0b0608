"""Learning and questioning the network of one cell."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._warn import collect_warnings
from bncredit.bayesnet import (
    BootstrapResult,
    Dag,
    bootstrap_structure,
    fit_network,
    learn_structure,
    score_structure,
)
from bncredit.contagion import CountryRank
from bncredit.contagion._stress._model import CreditModel
from bncredit.errors import AdjustmentWarning, BncreditWarning, InputError
from bncredit.spreads import Events
from bncredit.study._experiment._grid import Cell

# Replicates x days x issuers squared, at which a bootstrap takes a few seconds on one core.
_LONG = 1e10


class Outcome(NamedTuple):
    """What one cell gives. `pairs` holds source x issuer arrays, under their columns' names."""

    dag: Dag
    pairs: dict[str, NDArray]
    drawups: NDArray[np.int64]
    score_value: float
    adjusted: int
    warnings: list[BncreditWarning]


@dataclass(frozen=True)
class Plan:
    """What all cells share.

    Attributes:
        events: By window and lag, on the days that all issuers share.
        network: The parameters of a `NetworkEstimator`.
        asking: The keywords of a `CreditModel`.
    """

    events: Mapping[tuple[int, int], Events]
    network: Mapping[str, Any]
    asking: Mapping[str, Any]

    def is_long(self, cell: Cell) -> bool:
        """Whether the cell is too long for one task, which Ctrl-C would have to wait for."""
        replicates, options = self.network["replicates"], self.network["search_options"]
        if cell.search not in ("hill-climb", "tabu"):
            return replicates > 0
        issuers = len(self.events[cell.window, cell.lag].issuers)
        return replicates * len(cell.rows) * issuers**2 * (1 + options.get("restarts", 0)) > _LONG

    def run(self, cell: Cell) -> Outcome:
        try:
            with collect_warnings(forward=False) as found:
                outcome = self._run(cell)
        except InputError as error:
            raise InputError(f"cell {cell.number}: {error}") from None
        # Turned and dropped arcs are counted instead, so that a grid warns of them once.
        return outcome._replace(warnings=[w for w in found if not isinstance(w, AdjustmentWarning)])

    def _run(self, cell: Cell) -> Outcome:
        events = self.events[cell.window, cell.lag].take(slice(cell.rows.start, cell.rows.stop))
        states, settings = events.states(self.network["lag_encoding"]), self.network
        prior = {"prior_size": settings["search_options"].get("prior_size", 1.0)}
        found = self._structure(states, cell)
        network = fit_network(states, found, cpt=settings["cpt"], **prior)
        model, names = CreditModel(network, **self.asking), events.issuers
        gamma, error, _ = model.ask_sets(np.arange(len(names))[:, None])

        drawups = events.drawups.sum().to_numpy(np.int64)
        ranks, ranker = np.full(gamma.shape, np.nan), CountryRank().fit(events)
        for source in np.flatnonzero(drawups):
            ranks[source] = ranker.predict(names[source])
        gamma[drawups == 0] = error[drawups == 0] = np.nan
        pairs = _arc_matrices(found, pd.Index(names)) | {
            "gamma": gamma,
            "std_error": error,
            "baseline": np.tile(model.baseline(), (len(names), 1)),
            "countryrank": ranks,
        }
        value = np.nan
        if cell.score:
            value = score_structure(states, network.dag, score=cell.score, **prior)
        adjusted = 0
        if isinstance(found, BootstrapResult):
            adjusted = int(found.pairs["status"].isin(["turned", "dropped"]).sum())
        return Outcome(network.dag, pairs, drawups, value, adjusted, [])

    def _structure(self, states: pd.DataFrame, cell: Cell) -> Dag | BootstrapResult:
        """As `learn` finds it, but with the strengths of the pairs that were too weak to keep."""
        options: dict[str, Any] = {"score": cell.score or "bic", "search": cell.search}
        options |= {"seed": self.network["seed"], **self.network["search_options"]}
        if self.network["replicates"] == 0:
            return learn_structure(states, **options)
        resampling = {name: self.network[name] for name in ("replicates", "block", "threshold")}
        return bootstrap_structure(states, **resampling, **options)


def _arc_matrices(found: Dag | BootstrapResult, names: pd.Index) -> dict[str, NDArray]:
    def ends(table: pd.DataFrame) -> tuple[NDArray, NDArray]:
        return names.get_indexer(table["from"]), names.get_indexer(table["to"])

    arc = np.zeros((len(names),) * 2, dtype=bool)
    arc[ends(found.summary())] = True
    strength, direction = np.full((2, *arc.shape), np.nan)
    if isinstance(found, BootstrapResult):
        one, other = ends(found.pairs)
        strength[:] = 0
        strength[one, other] = strength[other, one] = found.pairs["strength"]
        direction[one, other] = found.pairs["direction"]
        direction[other, one] = 1 - found.pairs["direction"]
    return {"arc": arc, "strength": strength, "direction": direction}
