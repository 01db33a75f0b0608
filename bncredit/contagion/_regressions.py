"""The regressions behind Granger, CoVaR and Hawkes, each for all pairs of issuers at once."""

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import inner_kernel, lean_kernel
from bncredit._core.tasks import stop_if_cancelled

# Days that a regression must have beyond its number of coefficients
SPARE_DAYS = 20
SINGULAR = 1e-10
_MOST_STEPS = 100
_ENTERING = 12  # causes that one Newton step may bring into a Hawkes rate


def granger_tests(history: NDArray) -> tuple[NDArray, NDArray]:
    """Source x issuer: the F statistic, NaN without a test, and the residual degrees of freedom.

    `history` is day x (0 to lags back) x issuer. Each pair uses the days that it shares.
    """
    days, lags, issuers = history.shape[0], history.shape[1] - 1, history.shape[2]
    as_issuer, as_source = (~np.isnan(part).any(axis=1) for part in (history, history[:, 1:]))
    now, *past = np.nan_to_num(history).transpose(1, 0, 2)
    ones = np.ones((days, issuers))
    # Each variable is an issuer's factor times a source's, so its cross-products are of matrices.
    factors = [(ones, ones), *((x, ones) for x in past), *((ones, x) for x in past), (now, ones)]
    products = np.empty((issuers, issuers, len(factors), len(factors)))
    for a, b in zip(*np.triu_indices(len(factors)), strict=True):
        of_issuer, of_source = (x * y for x, y in zip(factors[a], factors[b], strict=True))
        products[..., a, b] = (of_source * as_source).T @ (of_issuer * as_issuer)
        products[..., b, a] = products[..., a, b]
    freedom = products[..., 0, 0] - 2 * lags - 1
    scale = np.sqrt(np.maximum(products.diagonal(axis1=2, axis2=3), 1e-300))
    products /= scale[..., None] * scale[..., None, :]
    usable = (freedom >= SPARE_DAYS) & (np.linalg.eigvalsh(products)[..., 0] > SINGULAR)
    # The factor's last row splits the sum of squares among the regressors, in their order.
    squares = np.linalg.cholesky(products[usable])[:, -1] ** 2
    statistics = np.full((issuers, issuers), np.nan)
    statistics[usable] = squares[:, lags + 1 : -1].mean(axis=1) / squares[:, -1] * freedom[usable]
    return statistics, freedom


def quantile_slopes(changes: NDArray, level: float, least: int) -> NDArray:
    """Source x issuer: the slope of the issuer's quantile regression on the source.

    `changes` is issuer x day. NaN where fewer than `least` days are shared, or the source is flat.
    """
    changes = np.ascontiguousarray(changes)
    slopes, work = np.full((len(changes),) * 2, np.nan), np.empty((4, changes.shape[1]))
    tail = np.empty(changes.shape[1], np.int64)
    for source, row in enumerate(slopes):
        stop_if_cancelled()
        _fill_slopes(changes, source, level, least, row, work[0], work[1], work[2], work[3], tail)
    return slopes


@lean_kernel
def _fill_slopes(
    changes: NDArray,
    source: int,
    level: float,
    least: int,
    slopes: NDArray,
    x: NDArray,
    y: NDArray,
    residuals: NDArray,
    largest: NDArray,
    tail: NDArray,
) -> None:
    """Given the slope, the best intercept is a quantile of the residuals. That leaves a convex,
    piecewise linear loss in one dimension, whose minimum Kelley's cutting planes find exactly."""
    for issuer in range(len(changes)):
        days, moves, sum_x, sum_y, sum_xx, sum_xy, sum_yy = 0, False, 0.0, 0.0, 0.0, 0.0, 0.0
        for day in range(changes.shape[1]):
            a, b = changes[source, day], changes[issuer, day]
            if a == a and b == b:
                x[days], y[days] = a, b
                days, moves = days + 1, moves or a != x[0]
                sum_x, sum_y = sum_x + a, sum_y + b
                sum_xx, sum_xy, sum_yy = sum_xx + a * a, sum_xy + a * b, sum_yy + b * b
        if issuer == source or days < least or not moves:
            continue
        size = days - int(np.ceil(level * days)) + 1  # of the tail, the quantile included
        for k in range(size):
            tail[k] = k
        slope, step = sum_xy / sum_xx, 0.25 * np.sqrt(sum_yy / sum_xx)
        # The tangents on each side of the minimum, as loss = height + gradient * slope
        left_height = left_gradient = right_height = right_gradient = 0.0
        for _ in range(2 * _MOST_STEPS):
            _find_tail(x, y, days, slope, size, residuals, largest, tail)
            height, gradient = (level - 1) * sum_y, (1 - level) * sum_x
            for k in range(size):
                weight = 1.0 if k else (1 - level) * days - size + 1
                height, gradient = height + weight * y[tail[k]], gradient - weight * x[tail[k]]
            loss = height + gradient * slope
            bracketed = left_gradient < 0 < right_gradient
            if gradient == 0 or (
                bracketed and loss - (left_height + left_gradient * slope) <= 1e-12 * abs(loss)
            ):
                break
            if gradient < 0:
                left_height, left_gradient = height, gradient
            else:
                right_height, right_gradient = height, gradient
            if left_gradient < 0 < right_gradient:
                slope = (left_height - right_height) / (right_gradient - left_gradient)
            else:
                slope, step = slope + (step if gradient < 0 else -step), 2 * step
        slopes[issuer] = slope


@inner_kernel
def _find_tail(
    x: NDArray,
    y: NDArray,
    days: int,
    slope: float,
    size: int,
    residuals: NDArray,
    largest: NDArray,
    tail: NDArray,
) -> None:
    """Make `tail` the days of the `size` largest residuals, with the least of those first.

    It is a heap. The days that it held before bound the new tail, so few others have to enter.
    """
    for day in range(days):
        residuals[day] = y[day] - slope * x[day]
    for k in range(size):
        largest[k], residuals[tail[k]] = residuals[tail[k]], -np.inf
    for turn in range(-(size // 2), days):
        if turn < 0:  # put the old tail in order
            at = -turn - 1
            value, day = largest[at], tail[at]
        elif residuals[turn] > largest[0]:
            at, value, day = 0, residuals[turn], turn
        else:
            continue
        while 2 * at + 1 < size:
            child = 2 * at + 1
            if child + 1 < size and largest[child + 1] < largest[child]:
                child += 1
            if largest[child] >= value:
                break
            largest[at], tail[at], at = largest[child], tail[child], child
        largest[at], tail[at] = value, day


def hawkes_rates(
    drawups: NDArray, excitement: NDArray, start: NDArray | None
) -> tuple[float, NDArray, bool]:
    """The negative log-likelihood, (background, then each source) x issuer, and if it converged.

    `start` holds the weights of a similar fit.
    """
    design = np.column_stack([np.ones(len(drawups)), excitement])
    exposures = np.maximum(~np.isnan(drawups).T @ design, 1e-12)
    weights, total, converged = np.zeros((design.shape[1], drawups.shape[1])), 0.0, True
    for issuer, (jumps, exposure) in enumerate(zip(drawups.T == 1, exposures, strict=True)):
        stop_if_cancelled()
        if jumps.any():
            shares = np.zeros(len(weights)) if start is None else start[:, issuer] * exposure
            # Some background keeps every rate above 0.
            shares[0] = max(shares[0], jumps.sum() - shares[1:].sum(), 0.1)
            shares, loss, done = _likeliest_shares(design[jumps] / exposure, shares)
            weights[:, issuer] = shares / exposure
            total, converged = total + loss, converged and done
    return total, weights, converged


def _likeliest_shares(parts: NDArray, shares: NDArray) -> tuple[NDArray, float, bool]:
    """How many drawups each cause accounts for, given drawup x cause: its rate for each one.

    The loss is convex, and each Newton step is a non-negative least-squares problem. Most causes
    account for none, so a step takes only those in use and the most promising others.
    """
    from scipy.linalg.lapack import dpotrf, dtrtrs
    from scipy.optimize import nnls

    def loss(shares: NDArray) -> float:
        return shares.sum() - np.log(np.maximum(parts @ shares, 1e-300)).sum()

    before = loss(shares)
    for _ in range(_MOST_STEPS):
        inverse = 1 / (parts @ shares)
        gradient, active = 1 - inverse @ parts, shares > 0
        active[np.argsort(np.where(active, np.inf, gradient))[:_ENTERING]] = True
        scaled = parts[:, active] * inverse[:, None]
        curvature = scaled.T @ scaled
        # The ridge serves an issuer with fewer drawups than causes. It does not move the optimum.
        curvature.flat[:: len(curvature) + 1] += 1e-7 * curvature.trace()
        root = dpotrf(curvature)[0]
        target = root @ shares[active] - dtrtrs(root, gradient[active], trans=1)[0]
        step = -shares
        step[active] += nnls(root, target, maxiter=50 * len(root))[0]
        if (decrease := -gradient @ step) < 1e-9:
            return shares + step, before, True
        while (after := loss(shares + step)) > before - 0.1 * decrease:
            step, decrease = step / 2, decrease / 2
        shares, before = shares + step, after
    return shares, before, False
