"""Many refits of one estimator on altered events: the engine of placebos and intervals."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._checks import check_count, counted, resolve_names
from bncredit._limits import check_product
from bncredit._parallel import chunks, map_tasks, workers
from bncredit._seeds import stream
from bncredit._warn import collect_warnings, warn
from bncredit.contagion._fitting import fitted_copy, gamma_rows
from bncredit.contagion._protocol import (
    ContagionEstimator,
    Estimator,
    check_events,
    check_sources,
    drawup_counts,
)
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.contagion._registry import EstimatorLike, estimator_name, make_estimator
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

Alteration = Callable[[Events, np.random.Generator], Events]

_TASK = 5
# A refit quicker than this is mostly Python, where threads only get in each other's way.
_QUICK_SECONDS = 0.04


@dataclass(frozen=True)
class Refits:
    """`gamma` is by (source, issuer), and `gammas` has a row of the same for each refit."""

    name: str
    gamma: pd.Series
    gammas: pd.DataFrame
    edges: int | None
    refit_edges: pd.Series | None
    refit_settings: dict[str, Any]


def run_refits(
    estimator: EstimatorLike,
    events: Events,
    sources: str | Iterable[str] | None,
    *,
    jointly: bool,
    refits: int,
    refit_settings: Mapping[str, Any] | None,
    alter: Alteration,
    root: int,
    label: str,
    warm: bool = False,
) -> Refits:
    """Fit once on `events`, then `refits` times on `alter(events, rng)`.

    With `warm`, the altered events are so like the real ones that refits may start from that fit.
    """
    check_events(events)
    refits = check_count("refits", refits, minimum=2)
    issuers, given = list(events.issuers), make_estimator(estimator)
    drawups = drawup_counts(events)
    if sources is None:
        sources = [name for name, count in zip(issuers, drawups, strict=True) if count]
    names = check_sources(sources, issuers, drawups)
    cases = [names] if jointly else [[name] for name in names]
    if len(cases[0]) == len(issuers):
        raise InputError("sources must leave at least one issuer to follow them; got all")
    check_product(refits=refits, sources=len(cases), issuers=len(issuers))
    fitted = fitted_copy(given, events)
    gamma = gamma_rows(fitted, cases, issuers)
    template, settings = refit_template(given, fitted, refit_settings)
    if warm and isinstance(fitted, Estimator):
        fitted._warm(template)  # type: ignore[arg-type]

    work = partial(_refit_some, template, events, cases, alter, root)
    start = time.perf_counter()
    with workers(1):
        done = work(range(1))
    slow = time.perf_counter() - start > _QUICK_SECONDS or isinstance(fitted, RegimeNetwork)
    rest = [range(task.start + 1, task.stop + 1) for task in chunks(refits - 1, _TASK)]
    done += [one for part in map_tasks(work, rest, label, threads=slow) for one in part]
    gammas = np.array([values for values, _, _ in done])
    name = estimator_name(estimator)
    _report_failures(name, [problem for _, _, problem in done if problem], gammas)

    others = np.array([[issuer not in case for issuer in issuers] for case in cases])
    pairs = pd.MultiIndex.from_product(
        [[" + ".join(case) for case in cases], issuers], names=["source", "issuer"]
    )[others.ravel()]
    numbers, edges = pd.RangeIndex(refits, name="refit"), _edge_count(fitted)
    counts = pd.Series([count for _, count, _ in done], numbers, float, name="edges")
    return Refits(
        name=name,
        gamma=pd.Series(gamma[others], pairs, name="gamma"),
        gammas=pd.DataFrame(gammas[:, others], numbers, pairs),
        edges=edges,
        refit_edges=None if edges is None else counts,
        refit_settings=settings,
    )


def refit_template(
    given: ContagionEstimator, fitted: ContagionEstimator, chosen: Mapping[str, Any] | None
) -> tuple[ContagionEstimator, dict[str, Any]]:
    if chosen is None:
        chosen = fitted._refit_settings() if isinstance(fitted, Estimator) else {}
    template = clone(given, safe=False)
    known = [key for key in getattr(template, "__dict__", ()) if not key.endswith("_")]
    for key, value in chosen.items():
        setattr(template, resolve_names(key, known, "refit setting")[0], value)
    return template, dict(chosen)


def _refit_some(
    template: ContagionEstimator,
    events: Events,
    cases: list[list[str]],
    alter: Alteration,
    root: int,
    numbers: range,
) -> list[tuple[NDArray, int | None, str]]:
    issuers, done = list(events.issuers), []
    for number in numbers:
        altered = alter(events, stream(root, number))
        active = dict(zip(issuers, drawup_counts(altered), strict=True))
        usable = [k for k, case in enumerate(cases) if all(active[name] for name in case)]
        gammas, edges = np.full((len(cases), len(issuers)), np.nan), None
        problem = "" if len(usable) == len(cases) else "a source had no drawups in the sample"
        try:
            with collect_warnings(forward=False):
                fitted = fitted_copy(template, altered)
                gammas[usable] = gamma_rows(fitted, [cases[k] for k in usable], issuers)
            edges = _edge_count(fitted)
        except InputError as error:
            problem = str(error)
        done.append((gammas, edges, problem))
    return done


def _edge_count(fitted: ContagionEstimator) -> int | None:
    return fitted._edge_count() if isinstance(fitted, Estimator) else None


def _report_failures(name: str, problems: list[str], gammas: NDArray) -> None:
    if not problems:
        return
    text = f"{name}: {len(problems)} of {counted(len(gammas), 'refit')} failed in whole or part"
    if (~np.isnan(gammas)).sum(axis=0).min() < max(len(gammas) // 4, 1):
        raise InputError(f"{text}, too many to go on. The first: {problems[0]}")
    warn(ReliabilityWarning(f"{text}, and are left out. The first: {problems[0]}"))
