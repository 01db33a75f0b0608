"""An experiment's cells: the network of each, and the tables that set them side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import (
    as_list,
)
from bncredit._core.limits import check_product
from bncredit._core.seeds import stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import (
    BootstrapResult,
    Dag,
    bootstrap_structure,
    compare_structures,
    cross_validated_likelihood,
    fit_network,
    learn_structure,
    score_structure,
)
from bncredit.bayesnet.internal import encode, make_search, replicates_for, resolve_score
from bncredit.contagion import CountryRank, NetworkEstimator, RegimeNetwork
from bncredit.contagion.internal import (
    blocks_of,
    default_gap,
    permutation_block,
)
from bncredit.errors import (
    AdjustmentWarning,
    BncreditWarning,
    InputError,
)
from bncredit.scenarios.internal import CreditModel
from bncredit.settings import QuerySettings
from bncredit.spreads import Events
from bncredit.study._experiment_result import AXES, SIZES
from bncredit.study._learn import (
    PUBLISHED,
    REGIME,
)

T = TypeVar("T")
_NO_SCORE = ("pc", "chow-liu")
# Replicates x days x issuers squared, at which a bootstrap takes a few seconds on one core.
_LONG = 1e10
KEYS = ["cell", *AXES, "start", "end"]
_COUNTS = ["reference", "shd", "added", "removed"]
_CHANGES = ["gamma_change", "gamma_percent", "countryrank_percent", "epsilon_percent"]
# The most replicates of a network that is fitted on every permutation. Odd, so that none ties.
_TEST_REPLICATES = 15


class Rule(NamedTuple):
    """What counts as a drawup. A user's own events may say only their lag."""

    window: int | None
    lag: int
    multiple: float | None
    min_size: float | None


class Cell(NamedTuple):
    """One network to learn. `rows` are positions among the days that all issuers share."""

    number: int
    score: str
    search: str
    rule: Rule
    rows: Any  # a range, or positions in a shuffled order
    reference: int | None


def axis(name: str, given: T | Iterable[T] | None, default: T) -> list[T]:
    """An axis's values, once each, in the order given."""
    if given is None:
        return [default]
    if not (values := list(dict.fromkeys(as_list(given)))):
        raise InputError(f"{name} must hold at least one value; got none")
    return values


def methods(
    scores: Mapping[str, Any], searches: list[str], states: pd.DataFrame, options: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """The (score, search) pairs to run, all checked before the first is run."""
    with collect_warnings(forward=False):
        data = encode(states)
    for score in scores.values():
        make_search(data, score=score, **options)
    for search in searches:
        make_search(data, search=search, **options)
    pairs, refused = [], []
    for score, search in product(scores, searches):
        try:
            make_search(data, score=scores[score], search=search, **options)
        except InputError as error:
            if search == "exact":  # the other cells are measured against it
                raise
            refused.append(error)
        else:
            pairs.append(("" if search in _NO_SCORE else score, search))
    if not pairs:
        raise refused[0]
    for reason in refused:
        warn(AdjustmentWarning(f"left out of the grid, because {reason}"))
    return list(dict.fromkeys(pairs))


def make_cells(pairs: list[tuple[str, str]], rules: list[Rule], spans: list[range]) -> list[Cell]:
    """Each setting in each period, numbered from 1.

    A cell differs from its reference in setting or in period, never both: the first setting is
    compared with its previous period, and the others with the first setting in the same period.
    """
    check_product("experiment cells", settings=len(pairs) * len(rules), periods=len(spans))
    cells: list[Cell] = []
    for setting, (method, rule) in enumerate(product(pairs, rules)):
        for period, rows in enumerate(spans):
            reference = period + 1 if setting else period or None
            cells.append(Cell(len(cells) + 1, *method, rule, rows, reference))
    return cells


class Outcome(NamedTuple):
    """What one cell gives. `pairs` holds source x issuer arrays, under their columns' names."""

    dag: Dag
    pairs: dict[str, NDArray]
    drawups: NDArray[np.int64]
    score_value: float
    reached: float  # the score of one search on all the rows
    adjusted: int
    likelihood: float
    warnings: list[BncreditWarning]


@dataclass(frozen=True)
class Plan:
    """What all cells share.

    Attributes
    ----------
    events
        By the drawup's rule, on the days that all issuers share.
    network
        The parameters of a `NetworkEstimator`, but with `replicates` as the user gave them.
    scores
        By name.
    measured
        Whether there is an optimum to measure each search against.
    folds
        Of the cross-validated likelihood, if that is wanted.
    """

    events: Mapping[Rule, Events]
    network: Mapping[str, Any]
    query: QuerySettings
    scores: Mapping[str, Any]
    measured: bool
    folds: int | None

    def networks(self, cell: Cell) -> dict[str, Any]:
        """The cell's network and the regime network, cheap enough for every permutation."""
        query = {name: getattr(self.query, name) for name in ("evidence", "event")}
        replicates = min(replicates_for(cell.search, self.network["replicates"]), _TEST_REPLICATES)
        method = {"score": self._score(cell), "search": cell.search, "replicates": replicates}
        return {
            PUBLISHED: NetworkEstimator(**{**self.network, **method}, **query),
            REGIME: RegimeNetwork(replicates=0, seed=self.network["seed"], **query),
        }

    def is_slow(self, cell: Cell) -> bool:
        """Whether a hundred such cells would keep the user waiting."""
        compiled = cell.search in ("hill-climb", "tabu") and not resolve_score(self._score(cell))[1]
        return not compiled or self.query.inference != "exact" or self.is_long(cell, _LONG / 10)

    def is_long(self, cell: Cell, work: float | None = None) -> bool:
        """Whether the cell is too long for one task, which Ctrl-C would have to wait for."""
        replicates = replicates_for(cell.search, self.network["replicates"])
        options = self.network["search_options"]
        if cell.search not in ("hill-climb", "tabu") or resolve_score(self._score(cell))[1]:
            return replicates > 0
        issuers, climbs = len(self.events[cell.rule].issuers), 1 + options.get("restarts", 0)
        return replicates * len(cell.rows) * issuers**2 * climbs > (work or _LONG)

    def run(self, cell: Cell) -> Outcome:
        try:
            with collect_warnings(forward=False) as warnings:
                outcome = self._run(cell)
        except InputError as error:
            raise InputError(f"cell {cell.number}: {error}") from error
        # Turned and dropped arcs are counted instead, so that a grid warns of them once.
        return outcome._replace(
            warnings=[w for w in warnings if not isinstance(w, AdjustmentWarning)]
        )

    def _run(self, cell: Cell) -> Outcome:
        events = self.events[cell.rule].take(np.asarray(cell.rows))
        states, settings = events.states(self.network["lag_encoding"]), self.network
        prior = {"prior_size": settings["search_options"].get("prior_size", 1.0)}
        replicates = replicates_for(cell.search, settings["replicates"])
        structure = self._structure(states, cell, replicates)
        network = fit_network(states, structure, cpt=settings["cpt"], **prior)
        model, names = CreditModel(network, self.query, self.network["seed"]), events.issuers
        gamma, error, _ = model.ask_sets(np.arange(len(names))[:, None])

        drawups = events.drawups.sum().to_numpy(np.int64)
        ranks, ranker = np.full(gamma.shape, np.nan), CountryRank().fit(events)
        for source in np.flatnonzero(drawups):
            ranks[source] = ranker.predict(names[source])
        gamma[drawups == 0] = error[drawups == 0] = np.nan
        pairs = _arc_matrices(structure, pd.Index(names)) | {
            "gamma": gamma,
            "std_error": error,
            "baseline": np.tile(model.baseline(), (len(names), 1)),
            "countryrank": ranks,
        }
        value = reached = np.nan
        if cell.score:
            value = score_structure(states, network.dag, score=self._score(cell), **prior)
        if self.measured:
            single = self._structure(states, cell, 0) if replicates else structure
            reached = score_structure(states, single, score=self._score(cell), **prior)
        adjusted = 0
        if isinstance(structure, BootstrapResult):
            adjusted = int(structure.pairs["status"].isin(["turned", "dropped"]).sum())
        likelihood = np.nan
        if self.folds:
            options = {name: settings[name] for name in ("block", "threshold", "cpt", "seed")}
            options |= {"score": self._score(cell), "search": cell.search, "replicates": replicates}
            options |= {"folds": self.folds, "gap": default_gap(events)}
            likelihood = cross_validated_likelihood(
                states, **options, **settings["search_options"]
            ).sum()
        return Outcome(network.dag, pairs, drawups, value, reached, adjusted, likelihood, [])

    def _score(self, cell: Cell) -> Any:
        return self.scores[cell.score or next(iter(self.scores))]

    def _structure(
        self, states: pd.DataFrame, cell: Cell, replicates: int
    ) -> Dag | BootstrapResult:
        """As `learn` finds it, but with the strengths of the pairs that were too weak to keep."""
        options: dict[str, Any] = {"score": self._score(cell), "search": cell.search}
        options |= {"seed": self.network["seed"], **self.network["search_options"]}
        if replicates == 0:
            return learn_structure(states, **options)
        resampling = {name: self.network[name] for name in ("block", "threshold")}
        return bootstrap_structure(states, replicates=replicates, **resampling, **options)


def _arc_matrices(structure: Dag | BootstrapResult, names: pd.Index) -> dict[str, NDArray]:
    def ends(table: pd.DataFrame) -> tuple[NDArray, NDArray]:
        return names.get_indexer(table["from"]), names.get_indexer(table["to"])

    arc = np.zeros((len(names),) * 2, dtype=bool)
    arc[ends(structure.summary())] = True
    strength, direction = np.full((2, *arc.shape), np.nan)
    if isinstance(structure, BootstrapResult):
        tails, heads = ends(structure.pairs)
        strength[:] = 0
        strength[tails, heads] = strength[heads, tails] = structure.pairs["strength"]
        direction[tails, heads] = structure.pairs["direction"]
        direction[heads, tails] = 1 - structure.pairs["direction"]
    return {"arc": arc, "strength": strength, "direction": direction}


def cell_table(
    cells: Sequence[Cell],
    outcomes: Mapping[int, Outcome],
    quotes: pd.DataFrame | None,
    days: pd.Index,
    sources: list[str],
) -> pd.DataFrame:
    """A row for each cell. `quotes` has all days, and `days` those that the issuers share."""
    asked, epsilons = _asked(list(outcomes[1].dag.nodes), sources), {}
    if quotes is not None:
        quotes, windows = quotes[sources], {cell.rule.window for cell in cells}
        epsilons = {window: _epsilons(quotes, window or 0) for window in windows}
    rows = []
    for cell in cells:
        outcome, dates = outcomes[cell.number], days[cell.rows.start : cell.rows.stop]
        row: dict[str, Any] = {"cell": cell.number, "score": cell.score, "search": cell.search}
        row |= {"window": cell.rule.window or np.nan, "lag": cell.rule.lag}
        row |= {"start": dates[0], "end": dates[-1], "days": len(dates)}
        row |= {
            "drawups": outcome.drawups.sum(),
            "arcs": len(outcome.dag.arcs),
            "adjusted": outcome.adjusted,
        }
        row["score_value"] = outcome.score_value
        known = asked & ~np.isnan(outcome.pairs["gamma"])
        for name in ("gamma", "baseline", "countryrank"):
            row[name] = _mean(outcome.pairs[name][known])
        if cell.reference is not None:
            row |= {
                "reference": cell.reference,
                **_changes(outcome, outcomes[cell.reference], asked),
            }
        if cell.reference is not None and quotes is not None:
            moved = epsilons[cell.rule.window] - epsilons[cells[cell.reference - 1].rule.window]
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
    keys = cells.loc[cells.index.repeat(len(others[0])), [*KEYS, *SIZES]].reset_index(drop=True)
    return keys[KEYS].assign(**columns).join(keys[list(SIZES)])


def _asked(issuers: list[str], sources: list[str]) -> NDArray[np.bool_]:
    """Source x issuer: the pairs that means are taken over."""
    return np.isin(issuers, sources)[:, None] & ~np.eye(len(issuers), dtype=bool)


def _levels(outcome: Outcome, asked: NDArray[np.bool_]) -> dict[str, float]:
    means = {name: _mean(outcome.pairs[name][asked]) for name in ("gamma", "countryrank")}
    return {"arcs": len(outcome.dag.arcs), **means}


def _changes(outcome: Outcome, reference: Outcome, asked: NDArray[np.bool_]) -> dict[str, Any]:
    difference = compare_structures(outcome.dag, reference.dag)
    status = difference.edges["status"]
    row = {
        "shd": difference.shd,
        "added": (status == "extra").sum(),
        "removed": (status == "missing").sum(),
        "gamma_change": _mean(np.abs(outcome.pairs["gamma"] - reference.pairs["gamma"])[asked]),
    }
    for name in ("gamma", "countryrank"):
        new, old = outcome.pairs[name][asked], reference.pairs[name][asked]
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


def no_change_band(
    plan: Plan, cells: list[Cell], sources: list[str], shuffles: int
) -> pd.DataFrame:
    """What the first setting's periods give when blocks of all the days come in random order.

    Periods are then alike, so one serves for all, with another for each length of step.
    """
    first, events = cells[0], plan.events[cells[0].rule]
    steps = {b.number: b.rows.start - a.rows.start for a, b in pairwise(cells)}
    starts, length = [0, *sorted(set(steps.values()))], len(first.rows)
    block = permutation_block(
        events, range(length, len(events) - length + 1, length), plan.network["block"]
    )
    blocks, tasks = blocks_of(0, len(events), block), []
    for shuffle in range(shuffles):
        order = stream(plan.network["seed"], shuffle).permutation(len(blocks))
        rows = np.concatenate([blocks[k] for k in order])
        tasks += [first._replace(rows=rows[start : start + length]) for start in starts]
    plan = replace(plan, measured=False, folds=None)
    outcomes = list(map_tasks(plan.run, tasks, "Permuting days"))

    asked = _asked(events.issuers, sources)
    levels = pd.DataFrame([_levels(outcome, asked) for outcome in outcomes])
    gammas = pd.DataFrame(
        [pd.DataFrame(np.where(asked, fit.pairs["gamma"], np.nan)).mean() for fit in outcomes]
    )
    draws = [(cell.number, name, "", levels[name]) for name in levels for cell in cells]
    for number, step in steps.items():
        later = outcomes[starts.index(step) :: len(starts)]
        pairs = zip(later, outcomes[:: len(starts)], strict=True)
        distances = pd.Series([compare_structures(new.dag, old.dag).shd for new, old in pairs])
        draws.append((number, "shd", "", distances))
    draws += [
        (cell.number, "gamma", issuer, gammas[k])
        for cell in cells
        for k, issuer in enumerate(events.issuers)
    ]
    return pd.DataFrame(
        [
            (*keys, *np.nanquantile(values, [0.025, 0.5, 0.975], method="weibull"))
            for *keys, values in draws
            if values.count()
        ],
        columns=["cell", "measure", "issuer", "lower", "median", "upper"],
    )
