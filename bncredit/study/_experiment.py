"""`experiment`: a network for each cell of a grid of settings and periods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import (
    as_list,
    check_count,
    counted,
    list_names,
    resolve_names,
    rolling_spans,
)
from bncredit._core.display import format_value
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits, check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import (
    FamilyScore,
)
from bncredit.bayesnet.internal import replicates_for, resolve_score
from bncredit.contagion.internal import (
    LEAST_BLOCKS,
    change_tests,
    check_sources,
)
from bncredit.errors import (
    AdjustmentWarning,
    DataWarning,
    InputError,
    ReliabilityWarning,
)
from bncredit.scenarios.internal import Names
from bncredit.settings import DrawupSettings, NetworkSettings, QuerySettings
from bncredit.spreads import Events, find_drawups, read_spreads
from bncredit.spreads.internal import Spreads
from bncredit.study._experiment_cells import (
    Cell,
    Outcome,
    Plan,
    Rule,
    axis,
    cell_table,
    make_cells,
    methods,
    no_change_band,
    pair_table,
)
from bncredit.study._experiment_result import AXES, SIZES, Experiment
from bncredit.study._learn import (
    FEW_DRAWUPS,
    MIN_DAYS,
    estimator_options,
    events_of,
)

_PERMUTATIONS, _BAND_SHUFFLES = 199, 39


@fields_as_keywords(
    network_settings=NetworkSettings, drawup_settings=DrawupSettings, query_settings=QuerySettings
)
def experiment(
    spreads: Spreads | Events,
    *,
    scores: str | FamilyScore | Iterable[str | FamilyScore] | None = None,
    searches: str | Iterable[str] | None = None,
    windows: int | Iterable[int] | None = None,
    lags: int | Iterable[int] | None = None,
    multiples: float | Iterable[float] | None = None,
    min_sizes: float | Iterable[float] | None = None,
    rolling: int | None = None,
    step: int | None = None,
    breaks: str | date | Iterable[str | date] | None = None,
    permutations: int | None = None,
    folds: int | None = None,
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
    workers of `bncredit.workers`, all from the same seed, so a cell on all days is the network that
    `learn` gives.

    Cleaning and drawups use the whole history, so all cells have the same issuers, and a period's
    last days know the days just after it: this is no backtest. pc and chow-liu use no score, and
    run once whatever the scores. Cells of ges with bds or k2 are left out, with a warning.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or `Events`. Of the drawup's axes, those take only `lags`.
    scores, searches, windows, lags
        Values of `learn`'s score, search, window and lag. The first of each makes the setting that
        the others are compared with. With exact among the searches, each cell also gets its
        `shortfall` from the highest score of all.
    multiples, min_sizes
        Values of the drawup's `multiple` and `min_size`, as further axes. A single value leaves the
        default grid in place.
    rolling
        Repeat the grid on periods of this many of the days that all issuers share.
    step
        Days between the periods' starts; by default half a period. The last ends on the last day.
    breaks
        Dates as YYYY-MM-DD, each the first day of a period. The first setting is tested for a
        change at each, on the two periods that meet there: see `Experiment.change`. Each period
        needs 15 x (lag + 1) days, and at least 30. Without `rolling`, the grid is repeated on these
        periods.
    permutations
        Of blocks of days, for the tests at the breaks; by default 199. Up to 39 also give the
        rolling periods their `no_change` band, which 0 turns off, and which a slow search gets only
        if this is given. The blocks are chosen from the data, and are no shorter than `block`.
    folds
        Give each cell its `held_out_likelihood`, by cross-validation in so many folds.
    sources
        The summary and the plots average over the default of each of these, taken alone. By
        default, of every issuer. The result's `table` always has every pair.
    network_settings, drawup_settings, query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.
    seed
        Of the resamples, any sampled query, and the permutations.

    References
    ----------
    Forbes and Rigobon (2002), No contagion, only interdependence: measuring stock market
    comovements, Journal of Finance 57(5).

    Westfall and Young (1993), Resampling-based multiple testing, Wiley.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.experiment("data/spreads.csv", windows=[10, 20], replicates=0)
    >>> result.cells["window"].tolist()
    [10, 20]
    """
    changed = network_settings._changed() | drawup_settings._changed()
    if single := [name for name in AXES if name in changed]:
        raise InputError(f"give {single[0]} as one of scores, searches, windows and lags")
    axes: dict[str, Any] = {
        "window": windows,
        "lag": lags,
        "multiple": multiples,
        "min_size": min_sizes,
    }
    if twice := [name for name in SIZES if name in changed and axes[name] is not None]:
        raise InputError(f"give {twice[0]} or {twice[0]}s; got both")
    axes |= {name: as_list(axes[name]) for name in SIZES if axes[name] is not None}
    sizes_vary = any(len(axes[name] or ()) > 1 for name in SIZES)
    if not sizes_vary and all(
        x is None for x in (scores, searches, windows, lags, rolling, breaks)
    ):
        scores, axes["window"] = (
            ("bic", "bds"),
            None if isinstance(spreads, Events) else (10, 15, 20),
        )
    root, events = root_seed(seed), {}
    with collect_warnings(forward=True):
        for rule, whole in _events_by_rule(spreads, axes, drawup_settings).items():
            settings = estimator_options(whole, network_settings)
            # Drawups are found on all days, so a period's first days have a full window.
            events[rule] = shared = replace(whole.take(whole.complete), panel=None, returns=None)
    names = _sources(sources, whole)
    check_limits(vars(query_settings))
    check_count("replicates", settings["replicates"], 0)
    scoring, searches = _scores(scores), axis("searches", searches, "hill-climb")
    pairs = methods(
        scoring, searches, shared.states(settings["lag_encoding"]), settings["search_options"]
    )
    days, rows = shared.drawups.index, range(len(shared))
    what = "days on which every issuer has a quote"
    spans = rolling_spans(len(days), rolling, step, least=MIN_DAYS, steps=2, what=what)
    cuts = _break_rows(breaks, days, next(iter(events)).lag)
    shuffles = _permutations(permutations, len(cuts), bool(spans))
    periods = [rows[span] for span in spans] or [
        rows[a:b] for a, b in pairwise([0, *cuts, len(rows)])
    ]
    cells = make_cells(pairs, list(events), periods)
    check_product("searches", cells=len(cells), replicates=settings["replicates"])
    settings |= {"seed": root, "replicates": network_settings.replicates}
    _warn_of_averaging(cells, network_settings.replicates)
    folds = None if folds is None else check_count("folds", folds, 2)
    plan = Plan(events, settings, query_settings, scoring, "exact" in searches, folds)

    # A long cell spreads its replicates over the workers instead, which gives the same result.
    short = [cell for cell in cells if not plan.is_long(cell)]
    numbers = [cell.number for cell in short]
    done = dict(zip(numbers, map_tasks(plan.run, short, "Experiment"), strict=True))
    outcomes = {cell.number: done.get(cell.number) or plan.run(cell) for cell in cells}
    _warn_of_cells(outcomes, whole.issuers, len(periods) > 1)
    quotes = None if isinstance(spreads, Events) or whole.panel is None else whole.panel.quotes
    summary = cell_table(cells, outcomes, quotes, days, names)
    if plan.measured:
        summary = summary.assign(**_shortfalls(cells, outcomes, next(iter(scoring))))
    for name in SIZES:
        summary[name] = np.array([getattr(cell.rule, name) for cell in cells], float)
    if folds:
        summary["held_out_likelihood"] = [outcome.likelihood for outcome in outcomes.values()]
    dags = {number: outcome.dag for number, outcome in outcomes.items()}
    result = Experiment(pair_table(summary, outcomes), summary, dags, tuple(names))

    first = cells[0]
    if len(spans) > 1 and shuffles and (permutations or not plan.is_slow(first)):
        band = no_change_band(plan, cells[: len(spans)], names, min(shuffles, _BAND_SHUFFLES))
        result = replace(result, no_change=band)
    if cuts:
        block = settings["block"]
        change = change_tests(events[first.rule], cuts, plan.networks(first), shuffles, block, root)
        tables = {"gamma_changes": change.gammas, "link_changes": change.links}
        blocks = dict(zip(days[cuts], change.blocks, strict=True))
        result = replace(result, change=change.tests, breaks=blocks, **tables)
    return result


def _events_by_rule(
    spreads: Spreads | Events, axes: Mapping[str, Any], settings: DrawupSettings
) -> dict[Rule, Events]:
    if isinstance(spreads, Events):
        given = events_of(spreads, settings)
        if fixed := [f"{name}s" for name in axes if name != "lag" and axes[name] is not None]:
            raise InputError(f"{list_names(fixed)} cannot apply to events already found")
        every = []
        for lag in axis("lags", axes["lag"], given.lag):
            relagged = Events.from_drawups(given.drawups.astype(float), lag)
            follows = given.follows if lag == given.lag else relagged.follows
            every.append(replace(given, follows=follows, lag=relagged.lag))
    else:
        panel = read_spreads(spreads)
        values = [axis(f"{name}s", axes[name], getattr(settings, name)) for name in axes]
        every = [
            find_drawups(panel, drawup_settings=settings, **dict(zip(axes, rule, strict=True)))
            for rule in product(*values)
        ]
    return {
        Rule(events.settings.get("window"), events.lag, *map(events.settings.get, SIZES)): events
        for events in every
    }


def _break_rows(breaks: Any, days: pd.Index, lag: int) -> list[int]:
    """Each break's first row, in order. Events without dates take labels of their index."""
    if breaks is None:
        return []
    if not days.is_monotonic_increasing:
        raise InputError("`breaks` need events whose days are in order")
    labels: list[Any] = axis("breaks", breaks, None)
    try:
        if isinstance(days, pd.DatetimeIndex):
            labels = [pd.Timestamp(date.fromisoformat(str(day)[:10]), tz=days.tz) for day in labels]
        elif not all(isinstance(label, type(days.tolist()[0]) | np.integer) for label in labels):
            raise TypeError
    except (TypeError, ValueError):
        kind = "a date as YYYY-MM-DD" if isinstance(days, pd.DatetimeIndex) else "a day's label"
        raise InputError(f"a break must be {kind}; got {list_names(labels)}") from None
    labels = sorted(set(labels))
    cuts, least = days.searchsorted(labels).tolist(), max(MIN_DAYS, LEAST_BLOCKS * 5 * (lag + 1))
    for number, length in enumerate(np.diff([0, *cuts, len(days)])):
        if length < least:
            side, label = ("before", labels[0]) if number == 0 else ("after", labels[number - 1])
            raise InputError(
                f"too few days: the period {side} the break at {format_value(label)} has "
                f"{counted(length, 'day')} on which every issuer has a quote, and needs {least}. "
                f"Those days run from {format_value(days[0])} to {format_value(days[-1])}"
            )
    return cuts


def _permutations(given: int | None, breaks: int, rolling: bool) -> int:
    least = 20 * max(breaks, 1) - 1  # with fewer, no corrected p-value could reach 0.05
    if given is None:
        return max(_PERMUTATIONS, least)
    if not (breaks or rolling):
        raise InputError("`permutations` needs a break to test, or `rolling` periods")
    return check_count("permutations", given, least if breaks or given else 0)


def _sources(given: Names | None, events: Events) -> list[str]:
    if given is None:
        return events.issuers
    names = [str(name) for name in as_list(given)]
    known = {} if events.panel is None else events.panel.match(names)
    names = resolve_names([known.get(name, name) for name in names], events.issuers, "issuer")
    return check_sources(names, events.issuers, events.drawups[events.complete].sum().to_numpy())


def _scores(given: Any) -> dict[str, Any]:
    """Each score under its name in the tables."""
    named: dict[str, Any] = {}
    for score in ["bic"] if given is None else as_list(given):
        name, _ = resolve_score(score)
        if named.setdefault(name, score) != score:
            raise InputError(f"two scores are both named {name}; give each its own __repr__")
    return {name: named[name] for name in axis("scores", named, "bic")}


def _shortfalls(cells: list[Cell], outcomes: Mapping[int, Outcome], first: str) -> dict[str, Any]:
    """Searches that use no score are measured by the `first`."""
    keys = [(cell.score or first, cell.rule, cell.rows) for cell in cells]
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


def _warn_of_cells(outcomes: Mapping[int, Outcome], issuers: list[str], periods: bool) -> None:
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
    if periods:  # over all days, `estimator_options` has said so
        few = f"fewer than {FEW_DRAWUPS} drawups, so rough arcs and gammas; lengthen the periods"
        troubles.append(((counts > 0) & (counts < FEW_DRAWUPS), ReliabilityWarning, few))
    for mask, kind, text in troubles:
        if mask.any():
            where = cells(np.compress(mask.any(axis=1), order))
            warn(kind(f"{where}: {text}: {list_names(np.compress(mask.any(axis=0), issuers))}"))
