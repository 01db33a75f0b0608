"""`experiment`: a network for each cell of a grid of settings and periods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_count, list_names, resolve_names, rolling_spans
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits, check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import (
    BootstrapResult,
    Dag,
    FamilyScore,
    bootstrap_structure,
    compare_structures,
    fit_network,
    learn_structure,
    score_structure,
)
from bncredit.bayesnet.internal import encode, make_search, replicates_for, resolve_score
from bncredit.contagion import CountryRank
from bncredit.contagion.internal import check_sources
from bncredit.errors import (
    AdjustmentWarning,
    BncreditWarning,
    DataWarning,
    InputError,
    ReliabilityWarning,
)
from bncredit.scenarios.internal import CreditModel, Names
from bncredit.settings import DrawupSettings, NetworkSettings, QuerySettings
from bncredit.spreads import Events, find_drawups, read_spreads
from bncredit.spreads.internal import Spreads
from bncredit.study._experiment_result import AXES, Experiment
from bncredit.study._learn import FEW_DRAWUPS, MIN_DAYS, estimator_options

T = TypeVar("T")
_NO_SCORE = ("pc", "chow-liu")
# Replicates x days x issuers squared, at which a bootstrap takes a few seconds on one core.
_LONG = 1e10
KEYS = ["cell", *AXES, "start", "end"]
_COUNTS = ["reference", "shd", "added", "removed"]
_CHANGES = ["gamma_change", "gamma_percent", "countryrank_percent", "epsilon_percent"]


@fields_as_keywords(
    network_settings=NetworkSettings, drawup_settings=DrawupSettings, query_settings=QuerySettings
)
def experiment(
    spreads: Spreads,
    *,
    scores: str | FamilyScore | Iterable[str | FamilyScore] | None = None,
    searches: str | Iterable[str] | None = None,
    windows: int | Iterable[int] | None = None,
    lags: int | Iterable[int] | None = None,
    rolling: int | None = None,
    step: int | None = None,
    sources: Names | None = None,
    network_settings: NetworkSettings = NetworkSettings(),
    drawup_settings: DrawupSettings = DrawupSettings(),
    query_settings: QuerySettings = QuerySettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> Experiment:
    """Learn a network for each combination of settings, and see how arcs and gammas move.

    An axis that is not given has `learn`'s default. With none given, the grid is the published
    robustness checks: scores bic and bds by windows of 10, 15 and 20 days. Cells run on the
    workers of `bncredit.workers`, all from the same seed.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes.
    scores, searches, windows, lags
        Values of `learn`'s score, search, window and lag. The first of each makes the setting that
        the others are compared with. With exact among the searches, each cell also gets its
        `shortfall` from the highest score of all.
    rolling
        Repeat the grid on periods of this many of the days that all issuers share.
    step
        Days between the periods' starts; by default half a period.
    sources
        The summary and the plots average over the default of each of these, taken alone. By
        default, of every issuer. The result's `table` always has every pair.
    network_settings, drawup_settings, query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.experiment("data/spreads.csv", windows=[10, 20], replicates=0)
    >>> result.cells["window"].tolist()
    [10, 20]
    """
    if isinstance(spreads, Events):
        raise InputError("an experiment finds its own drawups, so it needs spreads; got events")
    changed = network_settings._changed() | drawup_settings._changed()
    if single := [name for name in AXES if name in changed]:
        raise InputError(f"give {single[0]} as one of scores, searches, windows and lags")
    if all(given is None for given in (scores, searches, windows, lags, rolling)):
        scores, windows = ("bic", "bds"), (10, 15, 20)
    root, panel = root_seed(seed), read_spreads(spreads)
    events = {}
    with collect_warnings(forward=True):
        for window, lag in product(axis("windows", windows, 10), axis("lags", lags, 3)):
            found = find_drawups(panel, drawup_settings=drawup_settings, window=window, lag=lag)
            settings = estimator_options(found, network_settings)
            # Drawups are found on all days, so a period's first days have a full window.
            shared = replace(found.take(found.complete), panel=None, returns=None)
            events[int(window), int(lag)] = shared
    assert found.panel is not None
    names = _sources(sources, found)
    check_limits(vars(query_settings))
    check_count("replicates", settings["replicates"], 0)
    scoring, searches = _scores(scores), axis("searches", searches, "hill-climb")
    pairs = methods(
        scoring, searches, shared.states(settings["lag_encoding"]), settings["search_options"]
    )
    days = shared.drawups.index
    what = "days on which every issuer has a quote"
    spans = rolling_spans(len(days), rolling, step, least=MIN_DAYS, steps=2, what=what)
    rows = range(len(days))
    cells = make_cells(pairs, list(events), [rows[span] for span in spans] or [rows])
    check_product("searches", cells=len(cells), replicates=settings["replicates"])
    settings |= {"seed": root, "replicates": network_settings.replicates}
    _warn_of_averaging(cells, network_settings.replicates)
    plan = _Shared(events, settings, query_settings, scoring, "exact" in searches)

    # A long cell spreads its replicates over the workers instead, which gives the same result.
    short = [cell for cell in cells if not plan.is_long(cell)]
    numbers = [cell.number for cell in short]
    done = dict(zip(numbers, map_tasks(plan.run, short, "Experiment"), strict=True))
    outcomes = {cell.number: done.get(cell.number) or plan.run(cell) for cell in cells}
    _warn_of_cells(outcomes, found.issuers, rolling is not None)
    summary = cell_table(cells, outcomes, found.panel.quotes, days, names)
    if plan.measured:
        summary = summary.assign(**_shortfalls(cells, outcomes, next(iter(scoring))))
    dags = {number: outcome.dag for number, outcome in outcomes.items()}
    return Experiment(pair_table(summary, outcomes), summary, dags, tuple(names))


def _sources(given: Names | None, events: Events) -> list[str]:
    if given is None:
        return events.issuers
    names = [str(name) for name in as_list(given)]
    known = {} if events.panel is None else events.panel.match(names)
    names = resolve_names([known.get(name, name) for name in names], events.issuers, "issuer")
    return check_sources(names, events.issuers, events.drawups[events.complete].sum().to_numpy())


def _scores(given: Any) -> dict[str, Any]:
    """Each score under its name in the tables."""
    found: dict[str, Any] = {}
    for score in ["bic"] if given is None else as_list(given):
        name, _ = resolve_score(score)
        if found.setdefault(name, score) != score:
            raise InputError(f"two scores are both named {name}; give each its own __repr__")
    return {name: found[name] for name in axis("scores", found, "bic")}


def _shortfalls(cells: list[Cell], outcomes: Mapping[int, Outcome], first: str) -> dict[str, Any]:
    """Searches that use no score are measured by the `first`."""
    keys = [(cell.score or first, cell.window, cell.lag, cell.rows) for cell in cells]
    reached = np.array([outcomes[cell.number].reached for cell in cells])
    best = {key: x for key, x, c in zip(keys, reached, cells, strict=True) if c.search == "exact"}
    optimum = np.array([best[key] for key in keys])
    # Equivalent graphs differ by rounding.
    return {"optimum": optimum, "shortfall": (optimum - reached).round(6) + 0.0}


def _warn_of_averaging(cells: list[Cell], replicates: int | None) -> None:
    if len({bool(replicates_for(cell.search, replicates)) for cell in cells}) > 1:
        warn(
            ReliabilityWarning(
                "exact search gives one graph and the others an average over resamples, so their "
                "arcs and gammas differ mostly by the averaging. Set `replicates` to 0 to compare "
                "the searches alone"
            )
        )


def _warn_of_cells(outcomes: Mapping[int, Outcome], issuers: list[str], rolling: bool) -> None:
    """Each kind of trouble once, with the cells that have it."""

    def cells(numbers: Iterable[int]) -> str:
        listed = list(numbers)
        return f"in cell{'s' * (len(listed) > 1)} {list_names(listed, 12)}"

    grouped: dict[tuple[Any, str], list[int]] = {}
    for number, outcome in outcomes.items():
        for warning in outcome.warnings:
            grouped.setdefault((type(warning), str(warning)), []).append(number)
    for (kind, message), numbers in grouped.items():
        warn(kind(f"{cells(numbers)}: {message}"))
    if adjusted := [number for number, outcome in outcomes.items() if outcome.adjusted]:
        warn(
            AdjustmentWarning(
                f"{cells(adjusted)}: some arcs were turned or dropped, since their majority "
                "direction would close a cycle or break a limit. The column adjusted counts them"
            )
        )
    counts, order = np.array([outcome.drawups for outcome in outcomes.values()]), list(outcomes)
    troubles: list[tuple[Any, Any, str]] = [
        (counts == 0, DataWarning, "no drawups, so no gammas as a source")
    ]
    if rolling:  # over all days, `estimator_options` has said so
        few = f"fewer than {FEW_DRAWUPS} drawups, so rough arcs and gammas; lengthen rolling"
        troubles.append(((counts > 0) & (counts < FEW_DRAWUPS), ReliabilityWarning, few))
    for mask, kind, text in troubles:
        if mask.any():
            where = cells(np.compress(mask.any(axis=1), order))
            warn(kind(f"{where}: {text}: {list_names(np.compress(mask.any(axis=0), issuers))}"))


class Cell(NamedTuple):
    """One network to learn. `rows` are positions among the days that all issuers share."""

    number: int
    score: str
    search: str
    window: int
    lag: int
    rows: range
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


def make_cells(
    pairs: list[tuple[str, str]], drawups: list[tuple[int, int]], spans: list[range]
) -> list[Cell]:
    """Each setting in each period, numbered from 1.

    A cell differs from its reference in setting or in period, never both: the first setting is
    compared with its previous period, and the others with the first setting in the same period.
    """
    check_product("experiment cells", settings=len(pairs) * len(drawups), periods=len(spans))
    cells: list[Cell] = []
    for setting, (method, drawup) in enumerate(product(pairs, drawups)):
        for period, rows in enumerate(spans):
            reference = period + 1 if setting else period or None
            cells.append(Cell(len(cells) + 1, *method, *drawup, rows, reference))
    return cells


class Outcome(NamedTuple):
    """What one cell gives. `pairs` holds source x issuer arrays, under their columns' names."""

    dag: Dag
    pairs: dict[str, NDArray]
    drawups: NDArray[np.int64]
    score_value: float
    reached: float  # the score of one search on all the rows
    adjusted: int
    warnings: list[BncreditWarning]


@dataclass(frozen=True)
class _Shared:
    """What all cells share.

    Attributes
    ----------
    events
        By window and lag, on the days that all issuers share.
    network
        The parameters of a `NetworkEstimator`, but with `replicates` as the user gave them.
    scores
        By name.
    measured
        Whether there is an optimum to measure each search against.
    """

    events: Mapping[tuple[int, int], Events]
    network: Mapping[str, Any]
    query: QuerySettings
    scores: Mapping[str, Any]
    measured: bool

    def is_long(self, cell: Cell) -> bool:
        """Whether the cell is too long for one task, which Ctrl-C would have to wait for."""
        replicates = replicates_for(cell.search, self.network["replicates"])
        options = self.network["search_options"]
        if cell.search not in ("hill-climb", "tabu") or resolve_score(self._score(cell))[1]:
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
        replicates = replicates_for(cell.search, settings["replicates"])
        found = self._structure(states, cell, replicates)
        network = fit_network(states, found, cpt=settings["cpt"], **prior)
        model, names = CreditModel(network, self.query, self.network["seed"]), events.issuers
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
        value = reached = np.nan
        if cell.score:
            value = score_structure(states, network.dag, score=self._score(cell), **prior)
        if self.measured:
            single = self._structure(states, cell, 0) if replicates else found
            reached = score_structure(states, single, score=self._score(cell), **prior)
        adjusted = 0
        if isinstance(found, BootstrapResult):
            adjusted = int(found.pairs["status"].isin(["turned", "dropped"]).sum())
        return Outcome(network.dag, pairs, drawups, value, reached, adjusted, [])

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
