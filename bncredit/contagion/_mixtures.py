"""EM for latent class models, in which a hidden market state is a parent of every issuer.

An issuer's day is two yes-or-no steps: does it move within the lag, and if so, is it today? For
issuer j in hidden state k, with parents whose codes are a and b, each step has

    logit P(yes) = intercept(j, k) + first effect(j, a) + second effect(j, b)

Mixtures of several sizes are fitted side by side, along one last axis of hidden states, which is
padded to whole vectors. An issuer's table has a row for each (second parent's code, first parent's
code, own code), and the tables of all issuers lie end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import lean_kernel
from bncredit._core.vectors import aligned, lane_sum, load, maximum, repeat, store
from bncredit.contagion._codes import MISSING

MOST_STEPS = 500
WIDTH = 16  # of a vector
_EDGE = 1e-4  # no chance comes nearer to 0 or 1
_BOUND = 1.5  # on a Newton step in log-odds, which overshoots where a chance is near 0 or 1
# The precision of a prior around no effect of a parent, which keeps a rare state's finite.
_LINK_PRIOR = 0.25
# Products of so many issuers' chances cannot underflow, so they need no logarithms.
_ISSUERS_AT_ONCE = 20
# Newton steps in turn: on the intercepts, and on either parent's effects.
_INTERCEPTS, _FINISH = -1, 2
_TURNS = np.array([-1, -1, 0, 1, -1, 0, 1, -1, 0, 1, -1, -1, _FINISH])


@dataclass(frozen=True)
class Priors:
    """How firmly each state's rates are pulled toward a state effect plus an issuer effect.

    `days` is the weight of that target, for each of the two steps. `issuer` is the precision of
    a prior that holds the issuer effects near 0.
    """

    days: tuple[float, float]
    issuer: float = 0.5


class Cells(NamedTuple):
    """Which row of its table each issuer's day falls in, and the reverse."""

    parents: NDArray  # issuer x 2: positions, or -1
    first: NDArray  # each issuer's first row, then the number of rows
    rows: NDArray  # issuer x day
    days: NDArray  # sorted by row
    starts: NDArray  # where each row's days start


@dataclass(frozen=True)
class Mixtures:
    """Fitted mixtures. Mixture m has the hidden states from `bounds[m]` to `bounds[m + 1]`."""

    bounds: NDArray
    parents: NDArray  # as in `Cells`
    first: NDArray
    shares: NDArray  # hidden state, summing to 1 in each mixture
    tables: NDArray  # row x hidden state; 1 where the issuer's own code is MISSING
    counts: NDArray  # expected days, in the same shape
    membership: NDArray  # day x hidden state: its posterior, times the day's weight
    converged: bool

    def table(self, issuer: int) -> NDArray:
        """An axis for each of the issuer's parents, then the hidden state, then its own code."""
        shape = (4,) * (1 + int((self.parents[issuer] >= 0).sum()))
        rows = self.tables[self.first[issuer] : self.first[issuer + 1], : self.bounds[-1]]
        quoted = rows.reshape(*shape, -1)[(slice(MISSING),) * len(shape)]
        return quoted.transpose(*range(len(shape) - 2, -1, -1), -1, -2)


def find_cells(codes: NDArray, parents: NDArray | None = None) -> Cells:
    """For issuer x day `codes`, with no links unless `parents` are given."""
    parents = np.full((len(codes), 2), -1) if parents is None else parents
    first = np.zeros(len(codes) + 1, np.int64)
    np.cumsum(4 << 2 * (parents >= 0).sum(axis=1), out=first[1:])
    rows, days = np.empty((2, *codes.shape), np.uint32)
    cells = Cells(parents, first, rows, days.ravel(), np.zeros(first[-1] + 2, np.uint32))
    _sort_days(codes, cells)
    return cells


def posterior(fitted: Mixtures, cells: Cells, weights: NDArray) -> NDArray:
    """The `membership` of other days, whose `cells` have the fit's parents: a warm start."""
    membership = aligned((len(weights), len(fitted.shares)))
    bounds, masks = fitted.bounds, _masks(fitted.bounds)
    _expect(cells.rows, weights, fitted.tables, fitted.shares, bounds, masks, membership)
    return membership


def fit_mixtures(
    cells: Cells,
    weights: NDArray,
    sizes: Sequence[int],
    start: NDArray,
    priors: Priors,
    tolerance: float,
    patience: int = 1,
) -> Mixtures:
    """Run EM from the membership `start`, until `patience` steps in a row have each moved the
    log-likelihood per quote by less than `tolerance`. A day counts `weights[day]` times.

    An unknown quote is left out of its day's likelihood. Where it is a parent's, the child gets
    the parent's mean effect in that hidden state.

    References
    ----------
    Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
    Journal of the Royal Statistical Society B 39.
    """
    bounds = np.cumsum([0, *sizes])
    masks = _masks(bounds)
    issuers, width = len(cells.rows), masks.shape[1]
    membership = aligned((len(weights), width))
    membership[:, : start.shape[1]], membership[:, start.shape[1] :] = start, 0
    tables, counts = aligned((2, cells.first[-1], width))
    tables[MISSING::4] = 1
    tallies, rates = aligned((3, issuers, width)), aligned((2, issuers, width))
    roots, work = np.ones((issuers, 2, 2, 4, width)), aligned((65, width))
    days, shares = np.empty((2, width))
    real, divisor = masks.sum(axis=0), weights.sum() + 0.01 * np.dot(sizes, masks)
    last, still = -np.inf, 0
    for _ in range(MOST_STEPS):
        _count(cells, membership, counts, tallies, days)
        shares = (days + 0.01) * real / divisor
        _shrink(tallies, bounds, priors.days, priors.issuer, rates, work)
        _fit_tables(cells, counts, rates, bounds, priors.days, roots, tables, work)
        likelihood = _expect(cells.rows, weights, tables, shares, bounds, masks, membership)
        likelihood /= max(tallies[0].sum(), 1)  # the quotes, once for each mixture
        still, last = still + 1 if abs(likelihood - last) < tolerance else 0, likelihood
        if still == patience:
            break
    converged = still == patience
    return Mixtures(
        bounds, cells.parents, cells.first, shares, tables, counts, membership, converged
    )


def _masks(bounds: NDArray) -> NDArray:
    """Mixture x hidden state: 1 for the mixture's own."""
    states = np.arange(-(-bounds[-1] // WIDTH) * WIDTH)
    return ((bounds[:-1, None] <= states) & (states < bounds[1:, None])).astype(float)


@lean_kernel
def _sort_days(codes: NDArray, cells: Cells) -> None:
    """A counting sort."""
    parents, first, rows, days, starts = cells
    for j in range(len(codes)):
        history, a, b = codes[j], codes[parents[j, 0]], codes[parents[j, 1]]
        step_a, step_b = 4 * (parents[j, 0] >= 0), 16 * (parents[j, 1] >= 0)
        for day in range(len(history)):
            row = np.uint32(first[j] + history[day] + step_a * a[day] + step_b * b[day])
            rows[j, day] = row
            starts[2:][row] += 1
        for cell in range(first[j], first[j + 1]):
            starts[cell + 2] += starts[cell + 1]
    ends = starts[1:]
    for j in range(len(codes)):
        for day in range(rows.shape[1]):
            days[ends[rows[j, day]]] = day
            ends[rows[j, day]] += 1


@lean_kernel
def _expect(
    rows: NDArray,
    weights: NDArray,
    tables: NDArray,
    shares: NDArray,
    bounds: NDArray,
    masks: NDArray,
    membership: NDArray,
) -> float:
    """The E step. Fills `membership`, and returns the log-likelihood summed over mixtures."""
    likelihood, issuers, width = 0.0, len(rows), len(shares)
    for low in range(0, issuers, _ISSUERS_AT_ONCE):
        high = min(low + _ISSUERS_AT_ONCE, issuers)
        for day in range(len(weights)):
            at, weight = day * width, weights[day] if high == issuers else 1.0
            for k in range(0, width, WIDTH):
                joint = load(membership, at + k, WIDTH) if low else load(shares, k, WIDTH)
                for j in range(low, high):
                    joint = joint * load(tables, rows[np.uint32(j), day] * width + k, WIDTH)
                store(membership, at + k, joint)
            product = 1.0
            for m in range(len(masks)):
                left, sums = bounds[m] & -WIDTH, repeat(0.0, WIDTH)
                for k in range(left, bounds[m + 1], WIDTH):
                    mask = load(masks, m * width + k, WIDTH)
                    sums = sums + mask * load(membership, at + k, WIDTH)
                total = lane_sum(sums)
                for k in range(left, bounds[m + 1], WIDTH):
                    mask, joint = load(masks, m * width + k, WIDTH), load(membership, at + k, WIDTH)
                    scaled = joint * (weight / total) + 1e-120
                    store(membership, at + k, mask * scaled + (1.0 - mask) * joint)
                product *= total
                if product < 1e-20 or m == len(masks) - 1:
                    likelihood, product = likelihood + weights[day] * np.log(product), 1.0
    return likelihood


@lean_kernel
def _count(
    cells: Cells, membership: NDArray, counts: NDArray, tallies: NDArray, in_state: NDArray
) -> None:
    """Fill `counts`, the days `in_state`, and each issuer's days quoted, moving and today."""
    _, first, _, days, starts = cells
    issuers, width = tallies.shape[1:]
    zero = repeat(0.0, WIDTH)
    for k in range(0, width, WIDTH):
        every = zero
        for day in range(len(membership)):
            every = every + load(membership, day * width + k, WIDTH)
        store(in_state, k, every)
        for j in range(issuers):
            calm, later, today, rest = zero, zero, zero, every
            for row in range(first[j] + 1, first[j + 1]):
                total = zero
                for i in range(starts[row], starts[row + 1]):
                    total = total + load(membership, days[np.uint32(i)] * width + k, WIDTH)
                store(counts, row * width + k, total)
                rest, code = rest - total, row & 3
                calm = calm + total if code == 0 else calm
                later = later + total if code == 1 else later
                today = today + total if code == 2 else today
            # The first row, in which the whole family is calm, has most days. It gets the rest.
            rest = maximum(rest, zero) if starts[first[j] + 1] > starts[first[j]] else zero
            store(counts, first[j] * width + k, rest)
            store(tallies, j * width + k, rest + calm + later + today)
            store(tallies, (issuers + j) * width + k, later + today)
            store(tallies, (2 * issuers + j) * width + k, today)


@lean_kernel
def _shrink(
    tallies: NDArray,
    bounds: NDArray,
    prior_days: tuple[float, float],
    issuer_prior: float,
    rates: NDArray,
    work: NDArray,
) -> None:
    """Fill `rates`, step x issuer x state, with frequencies pulled toward a logistic regression on
    a state effect and an issuer effect. Until the end, `rates` holds the latter as odds."""
    issuers, width = tallies.shape[1:]
    state_odds, slope, weight = work[0], work[1], work[2]
    state_slope, state_weight = work[3], work[4]
    edge = repeat(_EDGE, WIDTH)
    for step in range(2):
        trials, hits, odds = tallies[step], tallies[step + 1], rates[step]
        for k in range(0, width, WIDTH):
            yes, no = repeat(0.5, WIDTH), repeat(0.5, WIDTH)
            for at in range(k, issuers * width, width):
                yes = yes + load(hits, at, WIDTH)
                no = no + load(trials, at, WIDTH) - load(hits, at, WIDTH)
                store(odds, at, repeat(1.0, WIDTH))
            store(state_odds, k, yes / no)
        # Three Newton steps, each solved one effect at a time, and then the rates.
        for turn in range(4):
            for k in range(0, width, WIDTH):
                store(state_slope, k, repeat(0.0, WIDTH))
                store(state_weight, k, repeat(0.5, WIDTH))
            for j in range(issuers):
                for k in range(0, width, WIDTH):
                    at = j * width + k
                    yes, n = load(hits, at, WIDTH), load(trials, at, WIDTH)
                    p = load(state_odds, k, WIDTH) * load(odds, at, WIDTH)
                    p = p / (1.0 + p)
                    store(slope, k, yes - n * p)
                    store(weight, k, n * p * (1.0 - p))
                    if turn == 3:
                        p = (yes + prior_days[step] * p) / (n + prior_days[step])
                        store(odds, at, 1.0 - maximum(1.0 - maximum(p, edge), edge))
                for m in range(0 if turn == 3 else len(bounds) - 1):
                    states = range(np.uint32(bounds[m]), np.uint32(bounds[m + 1]))
                    effect = np.log(odds[j, bounds[m]])
                    g, h = -issuer_prior * effect, issuer_prior
                    for state in states:
                        g, h = g + slope[state], h + weight[state]
                    move = min(max(g / h, -_BOUND), _BOUND)
                    ratio = np.exp(effect + move)
                    for state in states:
                        odds[j, state] = ratio
                        state_slope[state] += slope[state] - move * weight[state]
                        state_weight[state] += weight[state]
            for k in range(0 if turn == 3 else bounds[-1]):
                state_odds[k] *= np.exp(min(max(state_slope[k] / state_weight[k], -_BOUND), _BOUND))


@lean_kernel
def _fit_tables(
    cells: Cells,
    counts: NDArray,
    rates: NDArray,
    bounds: NDArray,
    prior_days: tuple[float, float],
    roots: NDArray,
    tables: NDArray,
    work: NDArray,
) -> None:
    """The M step. Fills `tables`, and improves the parents' effects, held as the square `roots` of
    odds ratios: issuer x step x parent x its code x state.

    The intercepts keep each issuer's rate in a state, whatever its parents do. Links then only
    decide on which of the state's days the moves fall.
    """
    parents, first, _, _, starts = cells
    issuers, width = rates.shape[1:]
    odds, slope, weight, usual = work[0], work[1:5], work[5:9], work[9:17]
    hits, trials, reach = work[17:33], work[33:49], work[49:65]
    zero, edge = repeat(0.0, WIDTH), repeat(_EDGE, WIDTH)
    for j in range(issuers):
        configurations, base = (first[j + 1] - first[j]) >> 2, first[j] * width
        # Each parent's own distribution. One that the issuer lacks is always calm.
        for side in range(2):
            parent = parents[j, side]
            for k in range(0, width, WIDTH):
                moves, today, at = zero, zero, 4 * side * width + k
                if parent >= 0:
                    moves = load(rates, parent * width + k, WIDTH)
                    today = moves * load(rates, (issuers + parent) * width + k, WIDTH)
                store(usual, at, 1.0 - moves)
                store(usual, at + width, moves - today)
                store(usual, at + 2 * width, today)
                store(usual, at + 3 * width, zero)
        for step in range(2):
            root, rate = roots[j, step], rates[step, j]
            for k in range(0, width, WIDTH):
                store(odds, k, load(rate, k, WIDTH) / (1.0 - load(rate, k, WIDTH)))
                for c in range(configurations):
                    at, row = c * width + k, base + 4 * c * width + k
                    today = load(counts, row + 2 * width, WIDTH)
                    moves = today + load(counts, row + width, WIDTH)
                    # The prior's days are spread over the parents' codes as the model expects.
                    prior = prior_days[step] * load(usual, (c & 3) * width + k, WIDTH)
                    prior = prior * load(usual, (4 + (c >> 2)) * width + k, WIDTH)
                    yes, n = moves, moves + load(counts, row, WIDTH)
                    if step:
                        yes, n = today, moves
                        prior = prior * (1.0 - load(tables, row, WIDTH))
                        prior = prior / load(rates, j * width + k, WIDTH)
                    store(hits, at, yes)
                    store(trials, at, n)
                    store(reach, at, n + prior)
            for turn in _TURNS[0 if configurations > 1 else -1 :]:
                if turn == 1 and configurations == 4:
                    continue
                for k in range(0, width, WIDTH):
                    for at in range(k, 4 * width, width):
                        store(slope, at, zero)
                        store(weight, at, zero)
                    for side in range(2 if turn == _INTERCEPTS else 0):
                        mean, at = zero, 4 * side * width + k
                        for cell in range(at, at + MISSING * width, width):
                            mean = mean + load(usual, cell, WIDTH) * load(root, cell, WIDTH)
                        store(root, at + MISSING * width, mean)
                    for c in range(configurations):
                        a, b, at, row = c & 3, c >> 2, c * width + k, first[j] + 4 * c
                        empty = starts[row] == starts[row + 4]
                        if empty & ((a == MISSING) | (b == MISSING)) & (turn != _FINISH):
                            continue
                        p = load(root, a * width + k, WIDTH)
                        p = p * load(root, (4 + b) * width + k, WIDTH)
                        p = load(odds, k, WIDTH) * p * p
                        p = p / (1.0 + p)
                        if turn == _FINISH:
                            at = row * width + k
                            not_p = maximum(1.0 - maximum(p, edge), edge)
                            moves = 1.0 - load(tables, at, WIDTH) if step else 1.0 + zero
                            store(tables, at + step * width, moves * not_p)
                            store(tables, at + 2 * width, moves * (1.0 - not_p))
                            continue
                        n, yes = load(trials, at, WIDTH), load(hits, at, WIDTH)
                        if turn == _INTERCEPTS:
                            n = load(reach, at, WIDTH)
                            yes = n * load(rate, k, WIDTH)
                        at = (0 if turn == _INTERCEPTS else b if turn else a) * width + k
                        store(slope, at, load(slope, at, WIDTH) + yes - n * p)
                        store(weight, at, load(weight, at, WIDTH) + n * p * (1.0 - p))
                for k in range(bounds[-1] if turn == _INTERCEPTS else 0):
                    odds[k] *= np.exp(min(max(slope[0, k] / weight[0, k], -_BOUND), _BOUND))
                for code in range(MISSING if 0 <= turn < _FINISH else 0):
                    for m in range(len(bounds) - 1):
                        states = range(np.uint32(bounds[m]), np.uint32(bounds[m + 1]))
                        effect = 2 * np.log(root[turn, code, bounds[m]])
                        g, h = -_LINK_PRIOR * effect, _LINK_PRIOR
                        for state in states:
                            g, h = g + slope[code, state], h + weight[code, state]
                        improved = np.exp((effect + min(max(g / h, -_BOUND), _BOUND)) / 2)
                        for state in states:
                            root[turn, code, state] = improved
