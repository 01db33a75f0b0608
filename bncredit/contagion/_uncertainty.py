"""How far to trust a gamma: refits without links (a placebo) and on resampled days (intervals)."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._core.checks import check_count, check_number, counted, resolve_names
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks, workers
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._protocol import (
    ContagionEstimator,
    Estimator,
    block_length,
    check_events,
    check_sources,
    drawup_counts,
)
from bncredit.contagion._registry import (
    EstimatorLike,
    estimator_name,
    fitted_copy,
    gamma_rows,
    make_estimator,
)
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIE = 1e-9
Alteration = Callable[[Events, np.random.Generator], Events]
_TASK = 5
# A refit quicker than this is mostly Python, where threads only get in each other's way.
_QUICK_SECONDS = 0.04


@dataclass(frozen=True, repr=False, eq=False)
class PlaceboResult(Result):
    """Each gamma beside what the same estimator gives on events with the links removed.

    Attributes
    ----------
    estimator
        Its name.
    table
        `source`, `issuer`, `gamma`, `baseline` (the mean over refits), `p_value` (one-sided, for
        one pair, at least 1 / (refits + 1)) and `excess`.
    refits
        Refit x (source, issuer): the gammas without links. NaN marks a failed refit.
    edges
        The fitted network's number of edges, or None if the estimator selects none.
    chance_edges
        That number in each refit, or None.
    settings
        The options used, with those changed for the refits.

    Examples
    --------
    >>> from bncredit.contagion import placebo
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> result = placebo("pairwise", events, "Ruritania", refits=19)
    >>> round(float(result.excess("Ruritania")["Brillig Bank"]), 2)
    0.67
    """

    estimator: str
    table: pd.DataFrame
    refits: pd.DataFrame
    edges: int | None
    chance_edges: pd.Series | None
    settings: dict[str, Any]

    def excess(self, sources: str | Mapping[str, str] | pd.Series) -> pd.Series:
        """The excess by issuer, as `TwoThreshold` takes it.

        `sources` is one source, or each issuer's own, such as a portfolio's `sovereign` column.
        An issuer whose pair is not in the table is left out.
        """
        table = self.table
        if isinstance(sources, str):
            own = table["source"] == resolve_names(sources, table["source"], "source")[0]
        else:
            own = table["source"] == table["issuer"].map(dict(sources))
        return table[own].set_index("issuer")["excess"]

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table

    def plot(self, source: str | None = None) -> Figure:
        """One source's gammas against the band that chance gives. The default is the first."""
        from bncredit.contagion._plots import plot_placebo

        return plot_placebo(self.table, self.refits, self.estimator, source)


def placebo(
    estimator: EstimatorLike,
    events: Events,
    sources: str | Iterable[str] | None = None,
    *,
    jointly: bool = False,
    refits: int = 199,
    refit_settings: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> PlaceboResult:
    """Shift each issuer's events circularly by its own random offset, and refit.

    A shift keeps each issuer's rate and clustering, and removes all co-movement. So a small
    p-value shows dependence, whether from contagion or from a common cause.

    Parameters
    ----------
    estimator
        A name, "module:Class" or an object, which is not changed.
    sources
        Each is a separate case, and all share the refits. The default is every issuer that has a
        drawup.
    jointly
        Take `sources` as one case, in which they all default.
    refit_settings
        Parameters of the estimator to change in the refits. By default the costly built-in ones
        average over fewer inner replicates, and `latent-regime` keeps the settings that it chose;
        `{}` changes nothing.

    Returns
    -------
    PlaceboResult
        Each gamma with its baseline, p-value and excess.

    Examples
    --------
    >>> from bncredit.contagion import placebo
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> result = placebo("pairwise", events, "Ruritania", refits=19)
    >>> result.table[["issuer", "gamma", "baseline", "p_value"]].round(2).iloc[0].to_dict()
    {'issuer': 'Brillig Bank', 'gamma': 0.76, 'baseline': 0.27, 'p_value': 0.05}
    """
    root = root_seed(seed)
    found = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=partial(_shifted, getattr(make_estimator(estimator), "_hidden_state", False)),
        root=root_seed(stream(root, 1)),
        label="Placebo refits",
    )
    gamma, null = found.gamma.to_numpy(), found.gammas.to_numpy()
    baseline = np.nanmean(null, axis=0)
    table = found.gamma.reset_index().assign(
        baseline=baseline,
        p_value=(1 + (null >= gamma - _TIE).sum(axis=0)) / (1 + (~np.isnan(null)).sum(axis=0)),
        excess=excess_over(gamma, baseline),
    )
    settings = {"refits": len(null), "refit_settings": found.refit_settings, "seed": root}
    return PlaceboResult(found.name, table, found.gammas, found.edges, found.refit_edges, settings)


def excess_over(gamma: NDArray, baseline: NDArray) -> NDArray:
    """(gamma - baseline) / (1 - baseline), floored at 0. It is 0 where the baseline is 1."""
    return np.maximum(gamma - baseline, 0) / np.maximum(1 - baseline, _TIE)


def _shifted(hold_start: bool, events: Events, rng: np.random.Generator) -> Events:
    """No issuer has a drawup until the first window is full. A hidden state takes those days for
    co-movement, so with `hold_start` they stay where they are."""
    days, issuers = events.drawups.shape
    start = int((events.drawups.to_numpy() == 1).any(axis=1).argmax()) if hold_start else 0
    return events._shift(rng.integers(days, size=issuers), start)


@dataclass(frozen=True, repr=False, eq=False)
class GammaIntervals(Result):
    """Sampling uncertainty. It does not include the bias of a model that is too simple.

    Attributes
    ----------
    estimator
        Its name.
    table
        `source`, `issuer`, `gamma`, `std_error`, `lower` and `upper`.
    refits
        Refit x (source, issuer): each resample's gammas. NaN marks a failed refit.
    confidence
        Of each interval on its own.
    settings
        The options used, with those changed for the refits.

    Examples
    --------
    >>> from bncredit.contagion import gamma_intervals
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> result = gamma_intervals("pairwise", events, "Ruritania", refits=39)
    >>> result.confidence, result.refits.shape
    (0.95, (39, 17))
    """

    estimator: str
    table: pd.DataFrame
    refits: pd.DataFrame
    confidence: float
    settings: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table

    def plot(self, source: str | None = None) -> Figure:
        """One source's gammas with their intervals. The default is the first."""
        from bncredit.contagion._plots import plot_intervals

        return plot_intervals(self.table, self.confidence, self.estimator, source)


def gamma_intervals(
    estimator: EstimatorLike,
    events: Events,
    sources: str | Iterable[str] | None = None,
    *,
    jointly: bool = False,
    confidence: float = 0.95,
    refits: int = 199,
    block: int | None = None,
    refit_settings: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> GammaIntervals:
    """Percentile intervals from refits, structure included, on block-bootstrap samples of days.

    An interval that would miss the estimate itself is widened to reach it.

    Parameters
    ----------
    estimator, sources, jointly, refit_settings
        As for `placebo`.
    block
        Consecutive days drawn together. The default is 5 x (lag + 1), so 20.

    Returns
    -------
    GammaIntervals
        Each gamma with its standard error and interval.

    Examples
    --------
    >>> from bncredit.contagion import gamma_intervals
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> result = gamma_intervals("pairwise", events, "Ruritania", refits=39)
    >>> result.table[["issuer", "lower", "gamma", "upper"]].round(2).iloc[0].to_dict()
    {'issuer': 'Brillig Bank', 'lower': 0.6, 'gamma': 0.76, 'upper': 0.86}
    """
    check_events(events)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    block, root = block_length(block, len(events.drawups), events.lag), root_seed(seed)
    found = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=partial(_resampled, block),
        root=root_seed(stream(root, 2)),
        label="Interval refits",
        warm=True,
    )
    gamma, sample, tail = found.gamma.to_numpy(), found.gammas.to_numpy(), (1 - confidence) / 2
    if (len(sample) + 1) * tail < 1 - 1e-9:
        warn(
            ReliabilityWarning(
                f"{counted(len(sample), 'refit is', 'refits are')} too few for {confidence:.4g} "
                "confidence, so the intervals are too narrow. Use at least "
                f"{np.ceil(1 / tail - 1 - 1e-9):.0f}"
            )
        )
    lower, upper = np.nanquantile(sample, [tail, 1 - tail], axis=0, method="weibull")
    table = found.gamma.reset_index().assign(
        std_error=np.nanstd(sample, axis=0),
        lower=np.minimum(lower, gamma),
        upper=np.maximum(upper, gamma),
    )
    settings = {
        "refits": len(sample),
        "block": block,
        "refit_settings": found.refit_settings,
        "seed": root,
    }
    return GammaIntervals(found.name, table, found.gammas, confidence, settings)


def _resampled(block: int, events: Events, rng: np.random.Generator) -> Events:
    return events.take(resample_rows(len(events.drawups), rng, block))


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

    built_in = type(template).__module__.startswith("bncredit.")  # a user's subclass may read more
    if built_in and not getattr(template, "_reads_returns", True):
        events = replace(events, returns=None)
    work = partial(_refit_some, template, events, cases, alter, root)
    start = time.perf_counter()
    with workers(1):
        done = work(range(1))
    slow = time.perf_counter() - start > _QUICK_SECONDS or getattr(fitted, "_hidden_state", False)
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
