"""How far to trust a gamma: refits without links (a placebo) and on resampled days (intervals)."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from bncredit._core.checks import check_count, check_number, counted, list_names, resolve_names
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks, stop_if_cancelled, workers
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._codes import LATER, MISSING, TODAY, canonical_order, codes_of
from bncredit.contagion._networks import NetworkEstimator
from bncredit.contagion._protocol import (
    ContagionEstimator,
    Estimator,
    block_for_means,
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
Sources: TypeAlias = str | Iterable[str] | pd.DataFrame | None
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
            chosen = table["source"] == resolve_names(sources, table["source"], "source")[0]
        else:
            chosen = table["source"] == table["issuer"].map(dict(sources))
        return table[chosen].set_index("issuer")["excess"]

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
    sources: Sources = None,
    *,
    jointly: bool = False,
    refits: int = 199,
    refit_settings: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> PlaceboResult:
    """Shift each issuer's events circularly by its own random offset, and refit.

    A shift keeps each issuer's rate and clustering, and removes all co-movement. So a small
    p-value shows dependence, whether from contagion or from a common cause. Over the refits::

        baseline = the mean of their gammas
        p_value  = (1 + those whose gamma is at least the real one) / (1 + refits)
        excess   = max(gamma - baseline, 0) / (1 - baseline)

    More refits leave the earlier ones as they were.

    Parameters
    ----------
    estimator
        A name, "module:Class" or an object, which is not changed.
    events
        As `find_drawups` returns them.
    sources
        Each is a separate case, and all share the refits. The default is every issuer that has a
        drawup. A table of `source` and `issuer` asks for those pairs alone.
    jointly
        Take `sources` as one case, in which they all default.
    refits
        How many times the events are shifted.
    refit_settings
        Parameters of the estimator to change in the refits. By default the costly built-in ones
        average over fewer inner replicates, and `latent-regime` keeps the settings that it chose;
        `{}` changes nothing.
    seed
        For the offsets.

    Returns
    -------
    PlaceboResult
        Each gamma with its baseline, p-value and excess.

    Notes
    -----
    For estimators with a hidden state, the days before the first full window stay in place, since
    their shared calm would pass for co-movement. A refitted network averages 15 replicates (5 above
    30 issuers), and so keeps a few more chance edges. Where it is dense, its gammas are sampled.

    Examples
    --------
    >>> from bncredit.contagion import placebo
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> result = placebo("pairwise", events, "Ruritania", refits=19)
    >>> result.table[["issuer", "gamma", "baseline", "p_value"]].round(2).iloc[0].to_dict()
    {'issuer': 'Brillig Bank', 'gamma': 0.76, 'baseline': 0.27, 'p_value': 0.05}
    """
    check_events(events)
    root, codes = root_seed(seed), codes_of(events)
    # No issuer has a drawup until the first window is full. A hidden state takes those days for
    # co-movement, so for it they stay where they are.
    hidden_state = getattr(make_estimator(estimator), "_hidden_state", False)
    start = int((codes == TODAY).any(axis=0).argmax()) if hidden_state else 0
    refitted = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=Shifts(start, np.argsort(canonical_order(codes, events.issuers))),
        root=root_seed(stream(root, 1)),
        label="Placebo refits",
    )
    gamma, null = refitted.gamma.to_numpy(), refitted.gammas.to_numpy()
    baseline = np.nanmean(null, axis=0)
    table = refitted.gamma.reset_index().assign(
        baseline=baseline,
        p_value=(1 + (null >= gamma - _TIE).sum(axis=0)) / (1 + (~np.isnan(null)).sum(axis=0)),
        excess=excess_over(gamma, baseline),
    )
    settings = {"refits": len(null), "refit_settings": refitted.refit_settings, "seed": root}
    return PlaceboResult(
        refitted.name, table, refitted.gammas, refitted.edges, refitted.refit_edges, settings
    )


def excess_over(gamma: NDArray, baseline: NDArray) -> NDArray:
    """(gamma - baseline) / (1 - baseline), floored at 0. It is 0 where the baseline is 1."""
    return np.maximum(gamma - baseline, 0) / np.maximum(1 - baseline, _TIE)


class Shifts(NamedTuple):
    """Circular shifts of the days from `start` on. Issuer j takes offset number `place[j]`."""

    start: int
    place: NDArray

    def of_events(self, events: Events, rng: np.random.Generator) -> Events:
        return events._shift(self._offsets(len(events.drawups), rng), self.start)

    def of_codes(self, codes: NDArray, rng: np.random.Generator) -> tuple[NDArray, None]:
        shifted, offsets = codes.copy(), self._offsets(codes.shape[1], rng).tolist()
        gaps = (codes.max(axis=1) == MISSING).tolist()
        for history, offset, gap in zip(shifted[:, self.start :], offsets, gaps, strict=True):
            days = history != MISSING if gap else slice(None)
            quoted = history[days].tobytes()  # NumPy would hand the GIL to and fro
            cut = -offset % max(len(quoted), 1)
            history[days] = np.frombuffer(quoted[cut:] + quoted[:cut], np.uint8)
        return shifted, None

    def _offsets(self, days: int, rng: np.random.Generator) -> NDArray:
        return rng.integers(days, size=len(self.place))[self.place]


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
    sources: Sources = None,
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
    estimator, events, sources, jointly, refits, refit_settings, seed
        As for `placebo`.
    confidence
        Of each interval on its own.
    block
        Consecutive days drawn together. By default it is chosen from how long the market's
        co-movement persists, and is at least 5 x (lag + 1). `settings["block"]` gives it.

    Returns
    -------
    GammaIntervals
        Each gamma with its standard error and interval.

    References
    ----------
    Politis and White (2004), Automatic block-length selection for the dependent bootstrap,
    Econometric Reviews 23(1).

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
    if block is None:
        block = block_for_means(_influence(codes_of(events)), events.lag)
    block, root = check_count("block", block), root_seed(seed)
    refitted = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=Resamples(block),
        root=root_seed(stream(root, 2)),
        label="Interval refits",
        warm=True,
    )
    gamma, sample, tail = (
        refitted.gamma.to_numpy(),
        refitted.gammas.to_numpy(),
        (1 - confidence) / 2,
    )
    if (len(sample) + 1) * tail < 1 - 1e-9:
        warn(
            ReliabilityWarning(
                f"{counted(len(sample), 'refit is', 'refits are')} too few for {confidence:.4g} "
                "confidence, so the intervals are too narrow. Use at least "
                f"{np.ceil(1 / tail - 1 - 1e-9):.0f}"
            )
        )
    quantile = np.nanquantile if np.isnan(sample).any() else np.quantile  # which is far faster
    lower, upper = quantile(sample, [tail, 1 - tail], axis=0, method="weibull")
    table = refitted.gamma.reset_index().assign(
        std_error=np.nanstd(sample, axis=0),
        lower=np.minimum(lower, gamma),
        upper=np.maximum(upper, gamma),
    )
    settings = {
        "refits": len(sample),
        "block": block,
        "refit_settings": refitted.refit_settings,
        "seed": root,
    }
    return GammaIntervals(refitted.name, table, refitted.gammas, confidence, settings)


def _influence(codes: NDArray) -> NDArray:
    """Day x source: the day's pull on the share of others that follow the source's drawups."""
    leads, others = codes == TODAY, (codes != MISSING).sum(axis=0) - 1
    hits, trials = leads * (leads.sum(axis=0) + (codes == LATER).sum(axis=0) - 1), leads * others
    share = hits.sum(axis=1) / np.maximum(trials.sum(axis=1), 1)
    return (hits - trials * share[:, None]).T


class Resamples(NamedTuple):
    """Block-bootstrap samples of the days."""

    block: int

    def of_events(self, events: Events, rng: np.random.Generator) -> Events:
        return events.take(resample_rows(len(events.drawups), rng, self.block))

    def of_codes(self, codes: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        return codes, resample_rows(codes.shape[1], rng, self.block)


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
    sources: Sources,
    *,
    jointly: bool,
    refits: int,
    refit_settings: Mapping[str, Any] | None,
    alter: Shifts | Resamples,
    root: int,
    label: str,
    warm: bool = False,
) -> Refits:
    """Fit once on `events`, then `refits` times on altered ones.

    With `warm`, the altered events are so like the real ones that refits may start from that fit.
    """
    refits = check_count("refits", refits, minimum=2)
    issuers, given = list(events.issuers), make_estimator(estimator)
    cases, wanted = _questions(events, sources, jointly)
    check_product(refits=refits, pairs=int(wanted.sum()))
    fitted = fitted_copy(given, events)
    gamma = gamma_rows(fitted, cases, issuers)[wanted]
    template, settings = refit_template(given, fitted, refit_settings)
    if warm and isinstance(fitted, Estimator):
        fitted._warm(template)  # type: ignore[arg-type]

    refitter = _Refitter(template, events, cases, wanted, alter, root)
    start = time.perf_counter()
    with workers(1):
        done = refitter(range(1))
    slow = time.perf_counter() - start > _QUICK_SECONDS
    compiled = getattr(fitted, "_hidden_state", False) or isinstance(fitted, NetworkEstimator)
    name = estimator_name(estimator)
    rest = [range(task.start + 1, task.stop + 1) for task in chunks(refits - 1, _TASK)]
    for part in map_tasks(refitter, rest, f"{label} of {name}", threads=slow or compiled):
        done += part
    gammas = np.array([refit.gammas for refit in done])
    _report_failures(name, [refit.error for refit in done if refit.error], gammas)

    labels = [[" + ".join(case) for case in cases], issuers]
    pairs = pd.MultiIndex.from_product(labels, names=["source", "issuer"])[wanted.ravel()]
    numbers, edges = pd.RangeIndex(refits, name="refit"), _edge_count(fitted)
    counts = pd.Series([refit.edges for refit in done], numbers, float, name="edges")
    return Refits(
        name=name,
        gamma=pd.Series(gamma, pairs, name="gamma"),
        gammas=pd.DataFrame(gammas, numbers, pairs, copy=False),
        edges=edges,
        refit_edges=None if edges is None else counts,
        refit_settings=settings,
    )


def _questions(events: Events, sources: Sources, jointly: bool) -> tuple[list[list[str]], NDArray]:
    """The sets of sources, and for each the issuers that are asked about."""
    issuers, drawups = events.issuers, drawup_counts(events)
    if isinstance(sources, pd.DataFrame):
        if jointly or not {"source", "issuer"} <= set(sources.columns):
            raise InputError(
                "a table of sources must have columns source and issuer, and cannot be taken "
                f"jointly; got {list_names(sources.columns)}"
            )
        leaders, followers = (
            _positions(sources[column].astype(str).tolist(), issuers)
            for column in ("source", "issuer")
        )
        if same := [issuers[j] for j in leaders[leaders == followers]]:
            raise InputError(f"an issuer cannot follow itself; got {list_names(same)}")
        rows, distinct = pd.factorize(leaders)
        names = check_sources([issuers[j] for j in distinct], issuers, drawups)
        wanted = np.zeros((len(names), len(issuers)), bool)
        wanted[rows, followers] = True
        return [[name] for name in names], wanted
    if sources is None:
        sources = [name for name, count in zip(issuers, drawups, strict=True) if count]
    names = check_sources(sources, issuers, drawups)
    cases = [names] if jointly else [[name] for name in names]
    if len(cases[0]) == len(issuers):
        raise InputError("sources must leave at least one issuer to follow them; got all")
    return cases, np.array([[issuer not in case for issuer in issuers] for case in cases])


def _positions(names: list[str], issuers: list[str]) -> NDArray:
    position = {name: j for j, name in enumerate(issuers)}
    for name in sorted(set(names) - set(issuers), key=str):
        position[name] = position[resolve_names([name], issuers, "issuer")[0]]
    return np.array([position[name] for name in names], int)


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


class _Refit(NamedTuple):
    gammas: NDArray  # of the pairs wanted; NaN where the refit failed
    edges: int | None
    error: InputError | None


class _Refitter:
    """Makes the refits with given numbers.

    A built-in estimator with `_refits_on_codes` is spared the tables, which would cost more than
    its fit. It has `_fit_codes(codes, rows)`, which learns from those days of issuer x day codes or
    from all, and `_pair_gammas(sources, wanted)`.
    """

    def __init__(
        self,
        template: Any,
        events: Events,
        cases: list[list[str]],
        wanted: NDArray,
        alter: Shifts | Resamples,
        root: int,
    ) -> None:
        self.template, self.cases, self.wanted = template, cases, wanted
        self.alter, self.root, self.issuers = alter, root, events.issuers
        position = {name: j for j, name in enumerate(self.issuers)}
        self.sources = np.array([[position[name] for name in case] for case in cases])
        self.codes, self.events = codes_of(events), None
        built_in = type(template).__module__.startswith("bncredit.")  # a subclass may read more
        if built_in and getattr(template, "_refits_on_codes", False) and len(cases[0]) == 1:
            template.issuers_, template._issuers = pd.Index(self.issuers), self.issuers
        elif built_in and not getattr(template, "_reads_returns", True):
            self.events = replace(events, returns=None)
        else:
            self.events = events

    def __call__(self, numbers: range) -> list[_Refit]:
        with collect_warnings(forward=False):
            return [self._refit(stream(self.root, number)) for number in numbers]

    def _refit(self, rng: np.random.Generator) -> _Refit:
        stop_if_cancelled()
        if self.events is None:
            codes, rows = self.alter.of_codes(self.codes, rng)
            drawups = codes[self.sources] == TODAY
            usable = (drawups if rows is None else drawups.take(rows, axis=2)).any(axis=2)[:, 0]
        else:
            events = self.alter.of_events(self.events, rng)
            usable = drawup_counts(events)[self.sources].all(axis=1)
        gammas, edges = np.full(self.wanted.shape, np.nan), None
        error = None if usable.all() else InputError("a source had no drawups in the sample")
        try:
            if self.events is not None:
                fitted = fitted_copy(self.template, events)
                cases = [self.cases[k] for k in np.flatnonzero(usable)]
                gammas[usable] = gamma_rows(fitted, cases, self.issuers)
            else:
                fitted = draft = copy.copy(self.template)
                draft._fit_codes(codes, rows)
                if usable.any():
                    answers = draft._pair_gammas(self.sources[usable, 0], self.wanted[usable])
                    gammas[usable] = np.minimum(answers, 1)
            edges = _edge_count(fitted)
        except InputError as failure:
            error = failure
        return _Refit(gammas[self.wanted], edges, error)


def _edge_count(fitted: ContagionEstimator) -> int | None:
    return fitted._edge_count() if isinstance(fitted, Estimator) else None


def _report_failures(name: str, errors: list[InputError], gammas: NDArray) -> None:
    if not errors:
        return
    text = f"{name}: {len(errors)} of {counted(len(gammas), 'refit')} failed in whole or part"
    if (~np.isnan(gammas)).sum(axis=0).min() < max(len(gammas) // 4, 1):
        raise InputError(f"{text}, too many to go on. The first: {errors[0]}") from errors[0]
    warn(ReliabilityWarning(f"{text}, and are left out. The first: {errors[0]}"))
