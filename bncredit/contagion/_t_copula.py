"""A Student-t copula of spread rises, which says who follows a shock of any rarity."""

from collections.abc import Mapping
from functools import cache, lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize_scalar
from scipy.special import expit, gammaln, ndtr, ndtri, stdtr, stdtrit
from scipy.stats import qmc

from bncredit._core.checks import check_count, check_number, counted, list_names, resolve_names
from bncredit._core.warnings import warn
from bncredit.contagion._frequency import known_share
from bncredit.contagion._protocol import Estimator
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events

LEAST_SHARED = 60
_LEAST_DOF, _MOST_DOF = 2.0, 1000.0
_MOST_PAIRS = 200
_MOST_CORRELATION = 0.9999
_RAREST = 1e-15
_POINTS = 1024
_TABLE_END, _TABLE_DENSITY = 16, 1000


class TCopula(Estimator):
    """The chance that an issuer's rise is in its tail, given that the sources' rises are.

    Unlike normal factors, a t copula lets extremes coincide however rare they are. Each pair's
    correlation comes from the ranks of the rises on the days that it shares, and the market's one
    number of degrees of freedom from the pairs' likelihood. By default the tails are as frequent
    as the events: a drawup for a source, and a drawup within the lag for the others. With the
    copula C and tail probabilities p, one source s gives::

        gamma_j = C(p_j, p_s; correlation_js, dof) / p_s.

    Parameters
    ----------
    horizon
        The days over which a rise is measured. The default is lag + 1.
    dof
        Degrees of freedom to use in place of the fitted ones.
    default_probability
        One rarity for all, or a PD for each issuer, to size the tails instead. An issuer without
        one is asked at the rarest source's. It can change after `fit`.

    Attributes
    ----------
    dof_
        From 2 to 1,000, which is as good as Gaussian.
    correlation_
        Issuer x issuer.
    tail_dependence_
        Issuer x issuer: the limit of gamma as both tails get equally and ever more rare.

    Notes
    -----
    A pair's correlation is matched to that of its rises' normal scores. A pair with too few days
    gets the market's mean correlation, and a warning. The degrees of freedom maximise the summed
    likelihood of up to 200 pairs. No integration is random: one source holds a relative error of
    1e-6 for tails down to 1e-8, and two to four sources, on 1,024 fixed points, hold 2% down to 3
    bp.

    Examples
    --------
    >>> import bncredit
    >>> copula = TCopula(default_probability=0.01).fit(bncredit.find_drawups("data/spreads.csv"))
    >>> round(float(copula.predict("Ruritania").median()), 2)
    0.09
    """

    _query_parameters = ("default_probability",)
    _reads_returns = True

    def __init__(
        self,
        *,
        horizon: int | None = None,
        dof: float | None = None,
        default_probability: float | Mapping[str, float] | pd.Series | None = None,
    ) -> None:
        self.horizon = horizon
        self.dof = dof
        self.default_probability = default_probability

    def _fit(self, events: Events) -> None:
        self._given_tails()
        moves = rises(events, events.lag + 1 if self.horizon is None else self.horizon)
        scores = ndtri(moves.rank() / (moves.count() + 1)).to_numpy().T
        measured = _shared_correlation(scores)
        unknown = np.isnan(measured)
        pairs = _some_pairs(~unknown, np.argsort(self._issuers))
        if not len(pairs[0]):
            raise InputError(
                f"too few days: a t copula needs two issuers whose spreads both move, with at "
                f"least {LEAST_SHARED} rises on the same days; got at most {moves.count().max()}"
            )
        if self.dof is None:
            self.dof_ = _fit_dof(scores, pairs, measured[pairs])
        else:
            self.dof_ = check_number("dof", self.dof, _LEAST_DOF, _MOST_DOF)
        apart = ~np.eye(len(measured), dtype=bool)
        self._unknown = unknown & apart
        measured[unknown] = measured[apart & ~unknown].mean()
        rho = np.where(apart, _copula_correlation(measured, *_score_table(self.dof_), self.dof_), 1)
        self.correlation_ = pd.DataFrame(rho, self.issuers_, self.issuers_)
        self._event_tails = [
            known_share(table.to_numpy(float)) for table in (events.drawups, events.follows)
        ]

    @property
    def tail_dependence_(self) -> pd.DataFrame:
        rho, dof = self.correlation_, self.dof_ + 1
        return 2 * stdtr(dof, -np.sqrt(dof * (1 - rho) / (1 + rho)))

    def _given_tails(self) -> NDArray | None:
        """Each issuer's `default_probability`, NaN where it has none."""
        given, issuers = self.default_probability, self._issuers
        if given is None:
            return None
        if not isinstance(given, Mapping | pd.Series):
            rarity = check_number("default_probability", given, 0, 1, strict=True)
            return np.full(len(issuers), rarity)
        tails = np.full(len(issuers), np.nan)
        for name, value in given.items():
            position = issuers.index(resolve_names(str(name), issuers, "issuer")[0])
            tails[position] = check_number("default_probability", value, 0, 1)
        return tails

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        rho, given = self.correlation_.to_numpy(), self._given_tails()
        whole = _positive_definite(rho) if max(map(len, cases)) > 1 else rho
        self._warn_of_unknown(sorted({source for case in cases for source in case}))
        rows = []
        for sources in cases:
            source_tails, tails = self._event_tails if given is None else (given, given)
            if lacking := [self._issuers[k] for k in sources if np.isnan(source_tails[k])]:
                raise InputError(f"default_probability lacks the source {list_names(lacking)}")
            tails = np.where(np.isnan(tails), source_tails[sources].min(), tails)
            if len(sources) == 1:
                rows.append(given_one(source_tails[sources[0]], tails, rho[sources[0]], self.dof_))
            else:
                rows.append(_given_several(sources, source_tails[sources], tails, whole, self.dof_))
        return np.array(rows)

    def _warn_of_unknown(self, sources: list[int]) -> None:
        names = self._issuers
        pairs = [
            f"{names[source]} and {names[issuer]}"
            for source in sources
            for issuer in np.flatnonzero(self._unknown[source])
            if issuer > source or issuer not in sources
        ]
        if pairs:
            warn(
                DataWarning(
                    f"the t copula gives the market's mean correlation to "
                    f"{counted(len(pairs), 'pair')} with fewer than {LEAST_SHARED} shared days, or "
                    f"no move on them: {list_names(pairs, 5)}"
                )
            )


def rises(events: Events, horizon: int) -> pd.DataFrame:
    """Date x issuer: the log change over the next `horizon` rows, NaN across a gap or a seam."""
    horizon = check_count("horizon", horizon)
    if events.returns is None:
        raise InputError("a t copula needs spreads, but these events have none")
    daily = np.where(events.consecutive[:, None], events.returns.to_numpy(float), np.nan)
    padded = np.vstack([daily, np.full((horizon, daily.shape[1]), np.nan)])
    total = sum(padded[step : step + len(daily)] for step in range(1, horizon + 1))
    # Rounding lets a quote that comes back to where it was tie with one that never moved.
    return pd.DataFrame(np.round(total, 12), events.returns.index, events.returns.columns)


def given_one(source_tail: float, tails: ArrayLike, rho: ArrayLike, dof: float) -> NDArray:
    """P(an issuer is in its tail | the source is in its own), with relative accuracy.

    Integrates the distribution function's derivative in the correlation from -1, as Plackett's
    identity does for the normal. Every term is positive, so nothing cancels.
    """
    source, others = _bounded(source_tail), _bounded(tails)
    a, b = stdtrit(dof, source), stdtrit(dof, others)[..., None]
    # The tanh-sinh rule, over the angle at which the correlation is -cos(2 * angle)
    steps = np.linspace(-3, 3, 241)
    nodes = expit(np.pi * np.sinh(steps))
    weights = np.pi * np.cosh(steps) * nodes * nodes[::-1] * (steps[1] - steps[0])
    end = np.arccos(-np.asarray(rho, float)) / 2
    angle = np.maximum(end[..., None] * nodes, 1e-100)
    form = ((a + b) / np.sin(angle)) ** 2 + ((a - b) / np.cos(angle)) ** 2
    integral = np.exp(-dof / 2 * np.log1p(form / (4 * dof))) @ weights * end / np.pi
    return (
        np.minimum(np.maximum(source + others - 1, 0) + integral, np.minimum(source, others))
        / source
    )


def _given_several(
    sources: list[int], source_tails: NDArray, tails: NDArray, rho: NDArray, dof: float
) -> NDArray:
    """Place each source within its tail given those before it, which leaves a t distribution with
    one more degree of freedom (Genz's separation of variables), on a fixed set of points."""
    order = np.lexsort((np.array(sources), source_tails))
    chosen, edges = np.array(sources)[order], stdtrit(dof, _bounded(source_tails[order]))
    lower = np.linalg.cholesky(rho[np.ix_(chosen, chosen)])
    points, weights = _rule(len(chosen))
    placed, squares = np.zeros_like(points), np.full(len(points), dof)
    for k, edge in enumerate(edges):
        scale = np.sqrt(squares / (dof + k))
        inside = stdtr(dof + k, (edge - placed @ lower[k]) / (lower[k, k] * scale))
        placed[:, k] = scale * stdtrit(dof + k, np.maximum(points[:, k] * inside, 1e-100))
        squares = squares + placed[:, k] ** 2
        weights = weights * inside
        weights /= weights.sum()
    loadings, left = np.linalg.solve(lower, rho[chosen]), dof + len(chosen)
    noise = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 1e-12))
    gaps = (stdtrit(dof, _bounded(tails)) - placed @ loadings) / noise
    return weights @ _student_cdf(left, gaps / np.sqrt(squares / left)[:, None])


def _student_cdf(dof: float, values: NDArray) -> NDArray:
    """The t distribution function, to about 1e-5 of itself, from a table. The exact one is most of
    the work in a wide market. Its log is nearly straight in asinh(x) in both tails."""
    logs = _student_logs(dof)
    place = (np.clip(np.arcsinh(values), -_TABLE_END, _TABLE_END) + _TABLE_END) * _TABLE_DENSITY
    below = place.astype(int)
    return np.exp(logs[below] + (place - below) * np.diff(logs)[below])


@lru_cache(8)
def _student_logs(dof: float) -> NDArray:
    grid = np.arange(2 * _TABLE_END * _TABLE_DENSITY + 2) / _TABLE_DENSITY - _TABLE_END
    return np.log(np.maximum(stdtr(dof, np.sinh(grid)), 1e-300))


@cache
def _rule(dimensions: int) -> tuple[NDArray, NDArray]:
    """Sobol points and their weights, crowded toward the far end of the first source's tail,
    where an issuer that is much safer than the sources defaults."""
    points = qmc.Sobol(dimensions, scramble=False).random(_POINTS) + 0.5 / _POINTS
    weights = points[:, 0] ** 2
    points[:, 0] **= 3
    return points, weights


def _bounded(tails: ArrayLike) -> NDArray:
    return np.clip(np.asarray(tails, float), _RAREST, 1 - _RAREST)


def _positive_definite(rho: NDArray) -> NDArray:
    """Correlations from different days need not fit together. Those that do stay as they are."""
    values, vectors = np.linalg.eigh(rho)
    if values[0] > 1e-6:
        return rho
    mended = (vectors * np.maximum(values, 1e-2)) @ vectors.T
    mended /= np.sqrt(np.outer(mended.diagonal(), mended.diagonal()))
    if (moved := np.abs(mended - rho).max()) > 0.05:
        warn(
            ReliabilityWarning(
                "the pairs' correlations do not fit together, so for several sources the t copula "
                f"moves them by up to {moved:.2f}"
            )
        )
    return mended


def _shared_correlation(scores: NDArray) -> NDArray:
    """Of each two rows on the days that they share. NaN if those are too few, or one is flat."""
    held, values = (~np.isnan(scores)).astype(float), np.nan_to_num(scores)
    days = held @ held.T
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values @ held.T / days
        variance = values**2 @ held.T / days - mean**2
        rho = (values @ values.T / days - mean * mean.T) / np.sqrt(variance * variance.T)
    return np.where((days >= LEAST_SHARED) & (np.minimum(variance, variance.T) > 1e-9), rho, np.nan)


def _some_pairs(known: NDArray, order: NDArray) -> tuple[NDArray, NDArray]:
    """The known pairs, evenly thinned in a wide market: one parameter needs no more."""
    first, second = np.nonzero(np.triu(known[np.ix_(order, order)], 1))
    kept = np.linspace(0, len(first) - 1, min(len(first), _MOST_PAIRS)).round().astype(int)
    return order[first[kept]], order[second[kept]]


def _fit_dof(scores: NDArray, pairs: tuple[NDArray, NDArray], measured: NDArray) -> float:
    """Maximise the sum of the pairs' log-likelihoods, over 1 / dof."""
    used, sides = np.unique(np.ravel(pairs), return_inverse=True)
    (first, second), held = sides.reshape(2, -1), ~np.isnan(scores[used])
    shared = held[first] & held[second]
    days = shared.sum(axis=1)
    # Ranks repeat from issuer to issuer, so few quantiles are needed.
    levels, where = np.unique(np.nan_to_num(scores[used]), return_inverse=True)
    where = where.reshape(held.shape)
    members = np.eye(len(used), dtype=np.float32)
    partners = (members[first] + members[second]).T @ shared.astype(np.float32)
    uses = np.bincount(where.ravel(), partners.ravel(), len(levels))
    batches = [slice(start, start + 16) for start in range(0, len(days), 16)]

    def loss(inverse: float) -> float:
        dof = 1 / inverse
        normal, student = _score_table(dof)
        quantiles = np.interp(levels, normal, student) / np.sqrt(dof)
        # Single precision and batches keep to the cache. The rounding is far below sampling error.
        rho = _copula_correlation(measured, normal, student, dof).astype(np.float32)[:, None]
        rows = quantiles.astype(np.float32)[where]
        constant = gammaln(dof / 2 + 1) + gammaln(dof / 2) - 2 * gammaln((dof + 1) / 2)
        joint = days @ (constant - np.log1p(-(rho[:, 0].astype(float) ** 2)) / 2)
        for part in batches:
            x, y, r = rows[first[part]], rows[second[part]], rho[part]
            form = ((x - r * y) ** 2 / (1 - r * r) + y * y) * shared[part]
            joint -= (dof / 2 + 1) * np.log1p(form).sum(dtype=float)
        return -joint - (dof + 1) / 2 * (uses @ np.log1p(quantiles**2))

    bounds = (1 / _MOST_DOF, 1 / _LEAST_DOF)
    return float(1 / minimize_scalar(loss, bounds=bounds, options={"xatol": 5e-4}).x)


def _score_table(dof: float) -> tuple[NDArray, NDArray]:
    """Normal scores, and the t scores of the same probabilities."""
    normal = np.linspace(-6, 0, 301)
    student = stdtrit(dof, ndtr(normal))
    return np.append(normal, -normal[-2::-1]), np.append(student, -student[-2::-1])


def _copula_correlation(
    measured: NDArray, normal: NDArray, student: NDArray, dof: float
) -> NDArray:
    """The t copula's correlation under which normal scores have the `measured` one.

    A t pair is a radius times the cosines of two angles, which differ by arccos(correlation).
    """
    nodes, weights = _laguerre()
    angles = np.arange(128) * np.pi / 64
    radii = np.sqrt(dof * np.expm1(2 * nodes / dof))
    scores = np.interp(radii[:, None] * np.cos(angles), student, normal)
    products = np.fft.irfft(weights @ np.abs(np.fft.rfft(scores)) ** 2)[64::-1]
    rho = np.interp(measured, products / products[-1], np.cos(angles[64::-1]))
    return np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)


@cache
def _laguerre() -> tuple[NDArray, NDArray]:
    return np.polynomial.laguerre.laggauss(24)
