"""Running a grid of structure experiments."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bncredit._checks import check_count, list_names, resolve_names
from bncredit._limits import check_limits, check_product
from bncredit._parallel import map_tasks
from bncredit._seeds import Seed, root_seed
from bncredit._warn import collect_warnings, warn
from bncredit.bayesnet._evidence import States
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS
from bncredit.contagion._protocol import check_sources
from bncredit.contagion._stress._model import EVENT, EVIDENCE, Names
from bncredit.errors import AdjustmentWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events, find_drawups, read_spreads
from bncredit.spreads._read import Spreads
from bncredit.study._experiment._cell import Outcome, Plan
from bncredit.study._experiment._grid import AXES, axis, make_cells, methods, periods
from bncredit.study._experiment._result import Experiment
from bncredit.study._experiment._tables import cell_table, pair_table
from bncredit.study._learn import FEW_DRAWUPS, learn, network_estimator


def experiment(
    spreads: Spreads,
    *,
    scores: str | Iterable[str] | None = None,
    searches: str | Iterable[str] | None = None,
    windows: int | Iterable[int] | None = None,
    lags: int | Iterable[int] | None = None,
    rolling: int | None = None,
    step: int | None = None,
    sources: Names | None = None,
    evidence: States = EVIDENCE,
    event: States = EVENT,
    inference: str = "exact",
    draws: int = DRAWS,
    max_cells: int = MAX_CELLS,
    seed: Seed = 0,
    **options: Any,
) -> Experiment:
    """Learn a network for each combination of settings, and see how arcs and gammas move.

    An axis that is not given has `learn`'s default. With none given, the grid is the published
    robustness checks: scores bic and bds by windows of 10, 15 and 20 days. Cells run on the
    workers of `bncredit.workers`, all from the same seed.

    Args:
        spreads: Whatever `find_drawups` takes.
        scores, searches, windows, lags: Values of `learn`'s score, search, window and lag. The
            first of each makes the setting that the others are compared with.
        rolling: Repeat the grid on periods of this many of the days that all issuers share.
        step: Days between the periods' starts; by default half a period.
        sources: The summary and the plots average over the default of each of these, taken alone.
            By default, of every issuer. The result's `table` always has every pair.
        options: Any other option of `learn`, such as `replicates` or `market`, for all cells.

    The other arguments are those of `stress`.
    """
    if isinstance(spreads, Events):
        raise InputError("an experiment finds its own drawups, so it needs spreads; got events")
    if single := [name for name in AXES if name in options]:
        raise InputError(f"give {single[0]} as one of scores, searches, windows and lags")
    if all(given is None for given in (scores, searches, windows, lags, rolling)):
        scores, windows = ("bic", "bds"), (10, 15, 20)
    network = {
        name: options.pop(name) for name in inspect.signature(learn).parameters if name in options
    }
    root, panel = root_seed(seed), read_spreads(spreads)
    events = {}
    with collect_warnings(forward=True):
        for window, lag in product(axis("windows", windows, 10), axis("lags", lags, 3)):
            found = find_drawups(panel, window=window, lag=lag, **options)
            estimator = network_estimator(found, seed=root, **network)
            # Drawups are found on all days, so a period's first days have a full window.
            shared = replace(found.take(found.complete), panel=None, returns=None)
            events[int(window), int(lag)] = shared
    assert found.panel is not None
    names = _sources(sources, found)
    settings = estimator.get_params()
    check_limits({"draws": draws, "max_cells": max_cells})
    check_count("replicates", settings["replicates"], 0)
    pairs = methods(
        axis("scores", scores, "bic"),
        axis("searches", searches, "hill-climb"),
        shared.states(settings["lag_encoding"]),
        settings["search_options"],
    )
    days = shared.drawups.index
    cells = make_cells(pairs, list(events), periods(len(days), rolling, step))
    check_product("searches", cells=len(cells), replicates=settings["replicates"])
    asking = {"evidence": evidence, "event": event, "inference": inference, "draws": draws}
    plan = Plan(events, settings, asking | {"max_cells": max_cells, "seed": root})

    # A long cell spreads its replicates over the workers instead, which gives the same result.
    short = [cell for cell in cells if not plan.is_long(cell)]
    numbers = [cell.number for cell in short]
    done = dict(zip(numbers, map_tasks(plan.run, short, "Experiment"), strict=True))
    outcomes = {cell.number: done.get(cell.number) or plan.run(cell) for cell in cells}
    _warn_of_cells(outcomes, found.issuers, rolling is not None)
    summary = cell_table(cells, outcomes, found.panel.quotes, days, names)
    dags = {number: outcome.dag for number, outcome in outcomes.items()}
    return Experiment(pair_table(summary, outcomes), summary, dags, tuple(names))


def _sources(given: Names | None, events: Events) -> list[str]:
    if given is None:
        return events.issuers
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    known = {} if events.panel is None else events.panel.match(names)
    names = resolve_names([known.get(name, name) for name in names], events.issuers, "issuer")
    return check_sources(names, events.issuers, events.drawups[events.complete].sum().to_numpy())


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
    if rolling:  # over all days, `network_estimator` has said so
        few = f"fewer than {FEW_DRAWUPS} drawups, so rough arcs and gammas; lengthen rolling"
        troubles.append(((counts > 0) & (counts < FEW_DRAWUPS), ReliabilityWarning, few))
    for mask, kind, text in troubles:
        if mask.any():
            where = cells(np.compress(mask.any(axis=1), order))
            warn(kind(f"{where}: {text}: {list_names(np.compress(mask.any(axis=0), issuers))}"))
