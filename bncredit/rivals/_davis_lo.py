"""Davis and Lo's infectious defaults: the exact distribution and its fit to yearly counts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, gammaln, log_expit, logit, xlog1py
from scipy.stats import binom

from bncredit._core.checks import check_count, check_number, list_names
from bncredit._core.warnings import warn
from bncredit.errors import ConvergenceError, ReliabilityWarning
from bncredit.losses import simulate
from bncredit.losses.internal import PortfolioLike
from bncredit.rivals._comparison import MechanismComparison
from bncredit.rivals._default_counts import (
    SCENARIOS,
    Source,
    rated_portfolio,
    rating_totals,
    read_counts,
)
from bncredit.rivals._likelihood import NEGLIGIBLE, Derivatives, Problem, ratio_test
from bncredit.rivals._sector_contagion import DavisLo
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Bounds on logit(pd) and on the log of the infection's hazard, -log(1 - infection).
_LOW, _HIGH = np.array([-30.0, -30.0]), np.array([30.0, 2.5])


def davis_lo_distribution(obligors: int, direct_pd: float, infection: float) -> pd.Series:
    """The exact probability of each number of defaults in Davis and Lo's model.

    The mean default rate is 1 - (1 - direct_pd) (1 - direct_pd x infection)^(obligors - 1).

    Parameters
    ----------
    obligors
        The size of the pool.
    direct_pd
        The probability that an obligor defaults directly, independently of the others.
    infection
        The probability that a direct default infects any one other obligor.

    Returns
    -------
    pandas.Series
        By number of defaults, from 0 to `obligors`.

    Examples
    --------
    >>> from bncredit.rivals import davis_lo_distribution
    >>> davis_lo_distribution(2, 0.1, 0.5).round(4).tolist()
    [0.81, 0.09, 0.1]
    """
    n = check_count("obligors", obligors, kind="Davis-Lo obligors")
    p, q = check_number("direct_pd", direct_pd, 0, 1), check_number("infection", infection, 0, 1)
    counts = np.arange(n + 1)
    direct, total = np.exp(binom.logpmf(counts, n, p)), np.zeros(n + 1)
    for i in np.flatnonzero(direct):
        caught = -np.expm1(xlog1py(i, -q))
        total[i:] += direct[i] * np.exp(binom.logpmf(counts[: n - i + 1], n - i, caught))
    return pd.Series(total, pd.Index(counts, name="defaults"), name="probability")


@dataclass(frozen=True, repr=False, eq=False)
class DavisLoFit(Saved):
    """What `fit_davis_lo` returns.

    Attributes
    ----------
    parameters
        `parameter` (pd, infection), `rating`, `estimate`, `std_error`, the profile-likelihood
        interval `lower` to `upper`, and for the infection the `p_value` of a true value of 0. The
        standard error is NaN for an infection estimated at 0.
    tests
        Each rating's likelihood-ratio test: `hypothesis`, `statistic`, `degrees`, `p_value`.
    log_likelihood
        Summed over ratings. Comparable with that of `fit_defaults` on counts that have one row for
        each year and rating.
    counts
        The counts as read.

    Examples
    --------
    >>> from bncredit.rivals import fit_davis_lo
    >>> fit = fit_davis_lo("data/default-counts.csv")
    >>> fit.infections.round(4).to_dict()
    {'A': 0.0199, 'B': 0.0626}
    """

    parameters: pd.DataFrame
    tests: pd.DataFrame
    log_likelihood: float
    counts: pd.DataFrame

    _kind = "fit-defaults"

    @property
    def pds(self) -> pd.Series:
        """Each rating's probability of a direct default."""
        return self._estimates("pd")

    @property
    def infections(self) -> pd.Series:
        """Each rating's probability that one direct default infects one other obligor."""
        return self._estimates("infection")

    def simulate(
        self, portfolio: PortfolioLike | None = None, *, scenarios: int = SCENARIOS, **options: Any
    ) -> MechanismComparison:
        """Losses from direct defaults alone (`standard`) and with infection within each `rating`.

        The default portfolio is the last year's obligors, each with a loss of 1. `options` are
        for `bncredit.losses.simulate`, such as `levels` and `seed`.
        """
        book = rated_portfolio(portfolio, self.counts, self.pds, 0 * self.pds)
        pools = _pools(self.counts).groupby("rating")["obligors"]
        sizes = book.issuers["rating"].value_counts(sort=False)
        unlike = (sizes < pools.min()[sizes.index] / 2) | (sizes > 2 * pools.max()[sizes.index])
        if unlike.any():
            warn(
                ReliabilityWarning(
                    f"the portfolio's number of issuers rated {list_names(sizes.index[unlike])} is "
                    "far from that in the counts. Davis-Lo default rates depend on the size of "
                    "the pool, so the fit does not carry over"
                )
            )
        mechanisms = {"davis-lo": DavisLo(self.infections, within="rating")}
        return MechanismComparison(simulate(book, None, mechanisms, scenarios=scenarios, **options))

    def summary(self) -> pd.DataFrame:
        """The parameters."""
        return self.parameters

    def plot(self) -> "Figure":
        """Each rating's yearly default rate, with the fitted mean for that year's pool size."""
        from bncredit.rivals._plots import plot_rates

        pools = _pools(self.counts)
        p, q = pools["rating"].map(self.pds), pools["rating"].map(self.infections)
        rate = 1 - (1 - p) * (1 - p * q) ** (pools["obligors"] - 1)
        return plot_rates(pools.assign(fitted=rate * pools["obligors"]), "Davis-Lo mean")

    def _estimates(self, parameter: str) -> pd.Series:
        rows = self.parameters[self.parameters["parameter"] == parameter]
        return rows.set_index("rating")["estimate"].rename(parameter)

    def _files(self) -> dict[str, Any]:
        return {"parameters.csv": self.parameters, "tests.csv": self.tests, "fit.png": self.plot()}


def fit_davis_lo(counts: Source, *, confidence: float = 0.95) -> DavisLoFit:
    """Maximum-likelihood direct PD and infection probability, with each rating as a closed pool.

    Parameters
    ----------
    counts
        As for `fit_defaults`. Sectors and roles are added up.
    confidence
        The level of the intervals.

    Returns
    -------
    DavisLoFit
        The estimates, with intervals and tests.

    Notes
    -----
    Obligors default directly and independently with probability p. Each direct default infects each
    other obligor with probability q, and infected obligors infect nobody. The likelihood is the
    exact one of `davis_lo_distribution`.

    References
    ----------
    Davis and Lo (2001), Infectious defaults, Quantitative Finance 1, 382-387.

    Examples
    --------
    >>> from bncredit.rivals import fit_davis_lo
    >>> fit_davis_lo("data/default-counts.csv").pds.round(3).to_dict()
    {'A': 0.006, 'B': 0.003}
    """
    check_number("confidence", confidence, 0, 1, strict=True)
    table = read_counts(counts)
    rating_totals(table)
    rows, tests, total = [], [], 0.0
    for rating, pool in _pools(table).groupby("rating", sort=False):
        n, d = pool["obligors"].to_numpy(), pool["defaults"].to_numpy()
        value, test, direct, infection = _fit_pool(str(rating), n, d, confidence)
        rows += [("pd", rating, *direct, np.nan), ("infection", rating, *infection, test[1])]
        tests.append((f"no infection in {rating}", test[0], 1, test[1]))
        total += value
    columns = ["parameter", "rating", "estimate", "std_error", "lower", "upper", "p_value"]
    fit = DavisLoFit(
        pd.DataFrame(rows[::2] + rows[1::2], columns=columns),
        pd.DataFrame(tests, columns=["hypothesis", "statistic", "degrees", "p_value"]),
        total,
        table,
    )
    if not fit.infections.all():
        warn(
            ReliabilityWarning(
                f"the infection of rating {list_names(fit.pds.index[fit.infections == 0])} is "
                "estimated at 0, its bound, where a standard error has no meaning and is left "
                "blank. Read its upper limit instead"
            )
        )
    return fit


def _fit_pool(rating: str, n: NDArray, d: NDArray, confidence: float) -> tuple:
    """The log-likelihood, the test, and each parameter's estimate, standard error and limits."""
    problem = Problem(_PoolLikelihood.of(n, d), _LOW, _HIGH)
    rate = d.sum() / n.sum()
    plain = problem.holding(1, _LOW[1]).maximise(np.array([logit(rate), 0.0]))
    # Few direct defaults that each infect many can rival many that infect few: try the range.
    starts = [
        np.array([logit(rate / (1 + caught)), np.log(caught / n.mean())])
        for caught in np.geomspace(0.05, max(2 * d.max(), 2), 10)
    ]
    best = max((problem.maximise(start) for start in starts), key=lambda found: found.value)
    if best.value < plain.value + NEGLIGIBLE:
        best = plain
    if problem.holding(1, _HIGH[1]).maximise(best.point).value > best.value - 1e-3:
        raise ConvergenceError(
            f"the fit of rating {rating} did not converge: its counts are as likely if every "
            "default infects everybody. Add years or obligors"
        )
    errors = best.std_errors()
    strides = np.fmin(errors, 0.5)
    p = expit([best.point[0], *problem.interval(best, 0, confidence, strides[0])])
    logs = np.array([best.point[1], *problem.interval(best, 1, confidence, strides[1])])
    q = np.select([logs <= _LOW[1], logs >= _HIGH[1]], [0, 1], -np.expm1(-np.exp(logs)))
    return (
        best.value,
        ratio_test(best.value - plain.value, boundary=True),
        (p[0], errors[0] * p[0] * (1 - p[0]), *p[1:]),
        (q[0], errors[1] * np.exp(logs[0]) * (1 - q[0]), *q[1:]),
    )


@dataclass(frozen=True)
class _PoolLikelihood:
    """One entry for each year and each number of its defaults that may have been direct."""

    year: NDArray
    direct: NDArray
    infected: NDArray
    survivors: NDArray
    orderings: NDArray

    @classmethod
    def of(cls, n: NDArray, d: NDArray) -> "_PoolLikelihood":
        splits = [np.arange(min(count, 1), count + 1) for count in d]
        year = np.repeat(np.arange(len(d)), [len(split) for split in splits])
        direct = np.concatenate(splits)
        parts = direct, d[year] - direct, (n - d)[year]
        return cls(year, *parts, gammaln(n[year] + 1) - sum(gammaln(part + 1) for part in parts))

    def __call__(self, point: NDArray) -> Derivatives:
        p, others = expit(point[0]), self.infected + self.survivors
        hazard = np.maximum(self.direct * np.exp(point[1]), 1e-300)
        caught = -np.expm1(-hazard)
        logs = self.orderings + self.direct * log_expit(point[0]) + others * log_expit(-point[0])
        logs += self.infected * np.log(caught) - self.survivors * hazard
        top = np.maximum.reduceat(logs, np.flatnonzero(np.diff(self.year, prepend=-1)))
        weight = np.exp(logs - top[self.year])
        sums = np.bincount(self.year, weight)
        weight /= sums[self.year]

        ratio = hazard * np.exp(-hazard) / caught
        scores = np.stack(
            [self.direct * (1 - p) - others * p, self.infected * ratio - self.survivors * hazard]
        )
        bends = [
            -(self.direct + others) * p * (1 - p),
            self.infected * ratio * (1 - hazard - ratio) - self.survivors * hazard,
        ]
        means = np.stack([np.bincount(self.year, weight * score) for score in scores])
        centred = scores - means[:, self.year]
        hessian = (centred * weight) @ centred.T + np.diag(np.stack(bends) @ weight)
        return float((top + np.log(sums)).sum()), means.sum(axis=1), hessian


def _pools(counts: pd.DataFrame) -> pd.DataFrame:
    groups = counts.groupby(["year", "rating"], sort=False, as_index=False)
    return groups[["obligors", "defaults"]].sum()
