"""The cells' outcomes as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit.bayesnet import compare_structures
from bncredit.study._experiment._cell import Outcome
from bncredit.study._experiment._grid import AXES, Cell

KEYS = ["cell", *AXES, "start", "end"]
_COUNTS = ["reference", "shd", "added", "removed"]
_CHANGES = ["gamma_change", "gamma_percent", "countryrank_percent", "epsilon_percent"]


def cell_table(
    cells: Sequence[Cell],
    outcomes: Mapping[int, Outcome],
    quotes: pd.DataFrame,
    days: pd.Index,
    sources: list[str],
) -> pd.DataFrame:
    """A row for each cell. `quotes` has all days, and `days` those that the issuers share."""
    asked = quotes.columns.isin(sources)[:, None] & ~np.eye(quotes.shape[1], dtype=bool)
    quotes = quotes[sources]
    epsilons = {window: _epsilons(quotes, window) for window in {cell.window for cell in cells}}
    rows = []
    for cell in cells:
        own, dates = outcomes[cell.number], days[cell.rows.start : cell.rows.stop]
        row: dict[str, Any] = {"cell": cell.number, **{name: getattr(cell, name) for name in AXES}}
        row |= {"start": dates[0], "end": dates[-1], "days": len(dates)}
        row |= {"drawups": own.drawups.sum(), "arcs": len(own.dag.arcs), "adjusted": own.adjusted}
        row["score_value"] = own.score_value
        known = asked & ~np.isnan(own.pairs["gamma"])
        for name in ("gamma", "baseline", "countryrank"):
            row[name] = _mean(own.pairs[name][known])
        if cell.reference is not None:
            row |= {"reference": cell.reference, **_changes(own, outcomes[cell.reference], asked)}
            moved = epsilons[cell.window] - epsilons[cells[cell.reference - 1].window]
            shares = moved.loc[dates].abs().mean() / quotes.loc[dates].mean()
            row["epsilon_percent"] = 100 * shares.mean()
        rows.append(row)
    table = pd.DataFrame(rows, columns=list(dict.fromkeys([*rows[0], *_COUNTS, *_CHANGES])))
    return table.astype(dict.fromkeys(_COUNTS, "Int64") | dict.fromkeys(_CHANGES, float))


def pair_table(cells: pd.DataFrame, outcomes: Mapping[int, Outcome]) -> pd.DataFrame:
    """A row for each cell and ordered pair of issuers."""
    ordered = [outcomes[number] for number in cells["cell"]]
    names = np.array(ordered[0].dag.nodes, dtype=object)
    others = np.nonzero(~np.eye(len(names), dtype=bool))
    columns = {
        name: np.tile(names[positions], len(cells))
        for name, positions in zip(("source", "issuer"), others, strict=True)
    }
    for name in ordered[0].pairs:
        columns[name] = np.concatenate([outcome.pairs[name][others] for outcome in ordered])
    keys = cells.loc[cells.index.repeat(len(others[0])), KEYS]
    return keys.reset_index(drop=True).assign(**columns)


def _changes(own: Outcome, reference: Outcome, asked: NDArray[np.bool_]) -> dict[str, Any]:
    difference = compare_structures(own.dag, reference.dag)
    status = difference.edges["status"]
    row = {
        "shd": difference.shd,
        "added": (status == "extra").sum(),
        "removed": (status == "missing").sum(),
        "gamma_change": _mean(np.abs(own.pairs["gamma"] - reference.pairs["gamma"])[asked]),
    }
    for name in ("gamma", "countryrank"):
        new, old = own.pairs[name][asked], reference.pairs[name][asked]
        row[f"{name}_percent"] = 100 * _mean(np.abs(new - old)[old > 0] / old[old > 0])
    return row


def _epsilons(quotes: pd.DataFrame, window: int) -> pd.DataFrame:
    """The standard deviation that a rise must exceed, at each local minimum."""
    moves = quotes.diff()
    fell = moves.where(moves != 0).ffill() < 0
    return quotes.rolling(window + 1).std().where(fell & (moves.shift(-1) > 0))


def _mean(values: NDArray) -> float:
    """Of the values that are known; NaN if none is."""
    return float(pd.Series(values).mean())
