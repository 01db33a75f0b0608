"""`experiment`: a network for each cell of a grid of settings and periods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted, list_names, resolve_names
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
from bncredit.study._learn import FEW_DRAWUPS, MIN_DAYS, estimator_options
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
AXES = ("score", "search", "window", "lag")
_NO_SCORE = ("pc", "chow-liu")
# Replicates x days x issuers squared, at which a bootstrap takes a few seconds on one core.
_LONG = 1e10
_SHOWN = ["arcs", "gamma", "countryrank", "reference", "shd", "gamma_change"]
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
    cells = make_cells(pairs, list(events), periods(len(days), rolling, step))
    check_product("searches", cells=len(cells), replicates=settings["replicates"])
    settings |= {"seed": root, "replicates": network_settings.replicates}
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
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    known = {} if events.panel is None else events.panel.match(names)
    names = resolve_names([known.get(name, name) for name in names], events.issuers, "issuer")
    return check_sources(names, events.issuers, events.drawups[events.complete].sum().to_numpy())


def _scores(given: Any) -> dict[str, Any]:
    """Each score under its name in the tables."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    found: dict[str, Any] = {}
    for score in ["bic"] if given is None else several:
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
    several: Any = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (values := list(dict.fromkeys(several))):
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


def periods(days: int, rolling: int | None, step: int | None) -> list[range]:
    """Runs of `rolling` days that start `step` apart, and one more that ends on the last day."""
    if rolling is None:
        if step is not None:
            raise InputError("step needs rolling, the number of days in each period")
        return [range(days)]
    rolling = check_count("rolling", rolling, MIN_DAYS)
    if rolling > days:
        raise InputError(
            f"too few days: rolling must be at most the {days:,} on which every issuer has a "
            f"quote; got {rolling:,}"
        )
    step = rolling // 2 if step is None else check_count("step", step)
    starts = [*range(0, days - rolling, step), days - rolling]
    return [range(start, start + rolling) for start in starts]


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
        return difference.plot(labels=(labels[cell - 1], labels[reference - 1]))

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
