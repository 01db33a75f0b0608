"""EM for mixtures in which a hidden market state is a parent of every issuer.

An issuer's day is calm (0), has a drawup later within the lag (1), or has one today (2). That is
two yes-or-no steps: does it move, and if so, is it today? Each step has its own log-odds.
Mixtures of several sizes are fitted side by side, along one axis of hidden states.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bncredit._core.kernels import kernel, lean_kernel

MISSING = 3
MOST_STEPS = 500
_EDGE = 1e-4
# The precision of a prior around no effect of a parent, which keeps a rare state's finite.
_LINK_PRIOR = 0.25
# A lean kernel whose sums may be vectorised.
_summing_kernel = kernel(fastmath={"reassoc"}, _nrt=False, no_cfunc_wrapper=True)


@dataclass(frozen=True)
class Priors:
    """How firmly each state's rates are pulled toward a state effect plus an issuer effect.

    `days` is the weight of that target, for each of the two steps. `issuer` is the precision of
    a prior that holds the issuer effects near 0.
    """

    days: tuple[float, float]
    issuer: float = 0.5


@dataclass(frozen=True)
class Mixtures:
    """Fitted mixtures. Mixture m has the hidden states from `bounds[m]` to `bounds[m + 1]`."""

    bounds: NDArray
    parents: NDArray  # issuer x 2: positions, or -1
    shares: NDArray  # hidden state, summing to 1 in each mixture
    tables: NDArray  # issuer x first parent's code x second parent's code x own code x hidden state
    counts: NDArray  # expected days, in the same shape
    effects: NDArray  # issuer x step x parent x its code x hidden state, as odds ratios
    membership: NDArray  # day x hidden state
    converged: bool = False


def day_codes(drawups: NDArray, follows: NDArray) -> NDArray[np.int8]:
    """Day x issuer: 0, 1, 2 or MISSING."""
    return np.where(np.isnan(drawups), MISSING, (follows == 1) * 1 + (drawups == 1)).astype(
        np.int8, order="C"
    )


def start_from(codes: NDArray, sizes: tuple[int, ...], membership: NDArray) -> Mixtures:
    """Unfitted mixtures without links, with each day shared among hidden states as given."""
    issuers, states = codes.shape[1], sum(sizes)
    parents, shape = np.full((issuers, 2), -1), (issuers, 4, 4, 3, states)
    effects = np.ones((issuers, 2, 2, 4, states))
    blank = np.empty(0)
    return Mixtures(
        np.cumsum([0, *sizes]), parents, blank, np.ones(shape), blank, effects, membership
    )


def carried_over(fitted: Mixtures, codes: NDArray) -> Mixtures:
    """A warm start: `fitted` with its membership worked out for other days."""
    membership = np.empty((len(codes), len(fitted.shares)))
    cells = _cells(codes, fitted.parents)
    _expect(cells, _rows(fitted.tables), fitted.shares, fitted.bounds, membership)
    return replace(fitted, membership=membership)


def fit_mixtures(
    codes: NDArray, start: Mixtures, priors: Priors, tolerance: float, patience: int = 1
) -> Mixtures:
    """Run EM from `start.membership`, until `patience` steps in a row have each moved the
    log-likelihood per quote by less than `tolerance`.

    An unknown quote is left out of its day's likelihood. Where it is a parent's, the child gets
    the parent's mean effect in that hidden state.
    """
    bounds, parents, cells = start.bounds, start.parents, _cells(codes, start.parents)
    tables, effects, membership = start.tables.copy(), start.effects.copy(), start.membership.copy()
    counts, sizes = np.empty_like(tables), np.repeat(np.diff(bounds), np.diff(bounds))
    scale = max(int((codes != MISSING).sum()), 1) * (len(bounds) - 1)
    last, still = -np.inf, 0
    for _ in range(MOST_STEPS):
        counts[:], days = 0, np.zeros(len(sizes))
        _count(cells, membership, _rows(counts), days)
        shares = (days + 0.01) / (len(codes) + 0.01 * sizes)
        _maximise(counts, parents, bounds, priors, effects, tables)
        likelihood = _expect(cells, _rows(tables), shares, bounds, membership) / scale
        still, last = still + 1 if abs(likelihood - last) < tolerance else 0, likelihood
        if still == patience:
            break
    return Mixtures(bounds, parents, shares, tables, counts, effects, membership, still == patience)


def forecasts(fitted: Mixtures, codes: NDArray) -> NDArray:
    """Day x step x issuer: each issuer's two chances given the other issuers' codes that day.

    `fitted` is one mixture without links, and its membership is that of `codes`.
    """
    tables = fitted.tables[:, 0, 0]
    # Dividing by an issuer's own term takes it out of the day's membership.
    ratios = np.ascontiguousarray(tables[:, None] / tables[:, :, None])
    found = np.full((len(codes), 2, codes.shape[1]), 0.5)
    _forecasts(codes, ratios, fitted.membership, found)
    return found


def _cells(codes: NDArray, parents: NDArray) -> NDArray[np.int32]:
    """Day x issuer: the row of `_rows(tables)` that the day falls in, or -1."""
    cells = np.empty(codes.shape, np.int32)
    _find_cells(codes, parents, cells)
    return cells


def _rows(table: NDArray) -> NDArray:
    return table.reshape(-1, table.shape[-1])


@lean_kernel
def _find_cells(codes: NDArray, parents: NDArray, cells: NDArray) -> None:
    for day in range(len(codes)):
        for j in range(len(parents)):
            a = int(codes[day, parents[j, 0]]) if parents[j, 0] >= 0 else 0
            b = int(codes[day, parents[j, 1]]) if parents[j, 1] >= 0 else 0
            code = codes[day, j]
            cells[day, j] = -1 if code == MISSING else (j * 16 + a * 4 + b) * 3 + int(code)


@_summing_kernel
def _expect(
    cells: NDArray, tables: NDArray, shares: NDArray, bounds: NDArray, membership: NDArray
) -> float:
    """Fill `membership`, and return the log-likelihood summed over mixtures."""
    likelihood, issuers = 0.0, cells.shape[1]
    for day in range(len(cells)):
        joint = membership[day]
        for k in range(len(joint)):
            joint[k] = shares[k]
        # Products need no logarithm or exponential, if they are rescaled before they underflow.
        for first in range(0, issuers, 20):
            for j in range(first, min(first + 20, issuers)):
                if cells[day, j] >= 0:
                    row = tables[cells[day, j]]
                    for k in range(len(joint)):
                        joint[k] *= row[k]
            for m in range(len(bounds) - 1):
                own, total = joint[bounds[m] : bounds[m + 1]], 0.0
                for k in range(len(own)):
                    total += own[k]
                scale = 1 / total
                for k in range(len(own)):
                    own[k] = own[k] * scale + 1e-120
                likelihood += np.log(total)
    return likelihood


@lean_kernel
def _count(cells: NDArray, membership: NDArray, counts: NDArray, days: NDArray) -> None:
    """Add each day's membership to its cells of `counts`, and to the `days` in each state."""
    for day in range(len(cells)):
        share = membership[day]
        for k in range(len(share)):
            days[k] += share[k]
        for j in range(cells.shape[1]):
            if cells[day, j] >= 0:
                row = counts[cells[day, j]]
                for k in range(len(share)):
                    row[k] += share[k]


def _maximise(
    counts: NDArray,
    parents: NDArray,
    bounds: NDArray,
    priors: Priors,
    effects: NDArray,
    tables: NDArray,
) -> None:
    """Fill `tables`, and improve `effects`.

    The prior acts on an issuer's rate in a state, whatever its parents do. Links then only decide
    on which of the state's days the moves fall.
    """
    issuers, states = len(counts), counts.shape[-1]
    hits, trials, rates = np.zeros((3, 2, issuers, states))
    _add_up(counts, parents, hits, trials)
    for step in range(2):
        _shrink(hits[step], trials[step], bounds, priors.days[step], priors.issuer, rates[step])
    # The last row stands for the parent that an issuer does not have.
    alone = np.zeros((issuers + 1, 4, states))
    alone[-1, 0] = 1
    today = rates[0] * rates[1]
    alone[:-1, 0], alone[:-1, 1], alone[:-1, 2] = 1 - rates[0], rates[0] - today, today
    tables[:, 0, 0] = alone[:-1, :3]
    for j, (a, b) in enumerate(parents.tolist()):
        if a >= 0:
            own, width, days = rates[:, j], 4 if b >= 0 else 1, priors.days
            _fit_links(
                counts[j], own, alone[a], alone[b], width, bounds, days, effects[j], tables[j]
            )


@lean_kernel
def _add_up(counts: NDArray, parents: NDArray, hits: NDArray, trials: NDArray) -> None:
    """Step x issuer x state: the days on which each step was taken, and could be."""
    for j in range(len(counts)):
        for a in range(4 if parents[j, 0] >= 0 else 1):
            for b in range(4 if parents[j, 1] >= 0 else 1):
                for k in range(counts.shape[-1]):
                    moves = counts[j, a, b, 1, k] + counts[j, a, b, 2, k]
                    trials[0, j, k] += moves + counts[j, a, b, 0, k]
                    hits[0, j, k] += moves
                    trials[1, j, k] += moves
                    hits[1, j, k] += counts[j, a, b, 2, k]


@kernel(fastmath={"reassoc"})
def _shrink(
    hits: NDArray,
    trials: NDArray,
    bounds: NDArray,
    days: float,
    issuer_prior: float,
    rates: NDArray,
) -> None:
    """Fill `rates`, issuer x state, with frequencies pulled toward a logistic regression."""
    issuers, states = hits.shape
    logits, slope, weight = np.empty(hits.shape), np.empty(hits.shape), np.empty(hits.shape)
    by_issuer = np.zeros((issuers, len(bounds)))
    for k in range(states):
        yes, days_seen = 0.5, 1.0
        for j in range(issuers):
            yes, days_seen = yes + hits[j, k], days_seen + trials[j, k]
        pooled = np.log(yes / (days_seen - yes))
        for j in range(issuers):
            logits[j, k], rates[j, k] = pooled, yes / days_seen
    for _ in range(3):
        # One Newton step, solved one effect at a time.
        for j in range(issuers):
            for k in range(states):
                slope[j, k] = hits[j, k] - trials[j, k] * rates[j, k]
                weight[j, k] = trials[j, k] * rates[j, k] * (1 - rates[j, k])
            for m in range(len(bounds) - 1):
                g, h = -issuer_prior * by_issuer[j, m], issuer_prior
                for k in range(bounds[m], bounds[m + 1]):
                    g, h = g + slope[j, k], h + weight[j, k]
                move = _bounded(g / h)
                by_issuer[j, m] += move
                for k in range(bounds[m], bounds[m + 1]):
                    logits[j, k] += move
                    slope[j, k] -= move * weight[j, k]
        for k in range(states):
            g, h = 0.0, 0.5
            for j in range(issuers):
                g, h = g + slope[j, k], h + weight[j, k]
            for j in range(issuers):
                logits[j, k] += _bounded(g / h)
                rates[j, k] = 1 / (1 + np.exp(-logits[j, k]))
    for j in range(issuers):
        for k in range(states):
            rates[j, k] = _inside((hits[j, k] + days * rates[j, k]) / (trials[j, k] + days))


@kernel(fastmath={"reassoc"})
def _fit_links(
    counts: NDArray,
    rates: NDArray,
    first: NDArray,
    second: NDArray,
    width: int,
    bounds: NDArray,
    days: tuple[float, float],
    effects: NDArray,
    table: NDArray,
) -> None:
    """Fill one child's `table`: in each step, odds for the state times an effect of each parent.

    `first` and `second` are the parents' own distributions, and `width` is 1 without a second.
    """
    states = rates.shape[1]
    chance, reach = np.empty((4, width, states)), np.empty((4, width, states))
    hits, trials = np.empty(chance.shape), np.empty(chance.shape)
    odds, slope, weight = np.empty(states), np.empty((4, states)), np.empty((4, states))
    for step in range(2):
        effect = effects[step]
        for a in range(4):
            for b in range(width):
                for k in range(states):
                    moves = counts[a, b, 1, k] + counts[a, b, 2, k]
                    # The prior's days are spread over the parents' codes as the model expects.
                    prior = days[step] * first[a, k] * second[b, k]
                    if step == 0:
                        hits[a, b, k], trials[a, b, k] = moves, moves + counts[a, b, 0, k]
                    else:
                        hits[a, b, k], trials[a, b, k] = counts[a, b, 2, k], moves
                        prior *= (1 - table[a, b, 0, k]) / rates[0, k]
                    reach[a, b, k] = trials[a, b, k] + prior
        for k in range(states):
            odds[k] = rates[step, k] / (1 - rates[step, k])
        # Newton steps in turn: on the states' odds (-1), which keep the rate, and on a parent's
        # effects (0, 1). The last turn only works out the chances.
        for turn in (-1, -1, 0, 1, -1, 0, 1, -1, 0, 1, -1, -1, 2):
            if turn == 1 and width == 1:
                continue
            for code in range(4):
                for k in range(states):
                    slope[code, k] = weight[code, k] = 0.0
            for parent in range(2 if turn < 0 else 0):
                own = second if parent else first
                for k in range(states):
                    mean = 0.0
                    for code in range(3):
                        mean += own[code, k] * np.sqrt(effect[parent, code, k])
                    effect[parent, MISSING, k] = mean * mean
            for a in range(4):
                for b in range(width):
                    code = 0 if turn < 0 else b if turn else a
                    for k in range(states):
                        p = odds[k] * effect[0, a, k] * effect[1, b, k]
                        p = chance[a, b, k] = p / (1 + p)
                        n = reach[a, b, k] if turn < 0 else trials[a, b, k]
                        wanted = n * rates[step, k] if turn < 0 else hits[a, b, k]
                        slope[code, k] += wanted - n * p
                        weight[code, k] += n * p * (1 - p)
            if turn < 0:
                for k in range(states):
                    odds[k] *= np.exp(_bounded(slope[0, k] / weight[0, k]))
            elif turn < 2:
                for code in range(3):
                    for m in range(len(bounds) - 1):
                        now = np.log(effect[turn, code, bounds[m]])
                        g, h = -_LINK_PRIOR * now, _LINK_PRIOR
                        for k in range(bounds[m], bounds[m + 1]):
                            g, h = g + slope[code, k], h + weight[code, k]
                        now = np.exp(now + _bounded(g / h))
                        for k in range(bounds[m], bounds[m + 1]):
                            effect[turn, code, k] = now
        for a in range(4):
            for b in range(width):
                for k in range(states):
                    p = _inside(chance[a, b, k])
                    if step == 0:
                        table[a, b, 0, k] = 1 - p
                    else:
                        table[a, b, 2, k] = (1 - table[a, b, 0, k]) * p
                        table[a, b, 1, k] = (1 - table[a, b, 0, k]) * (1 - p)


@_summing_kernel
def _forecasts(codes: NDArray, ratios: NDArray, membership: NDArray, found: NDArray) -> None:
    for day in range(len(codes)):
        for j in range(codes.shape[1]):
            code = codes[day, j]
            if code != MISSING:
                calm, later, today = 0.0, 0.0, 0.0
                for k in range(membership.shape[1]):
                    calm += membership[day, k] * ratios[j, code, 0, k]
                    later += membership[day, k] * ratios[j, code, 1, k]
                    today += membership[day, k] * ratios[j, code, 2, k]
                found[day, 0, j] = (later + today) / (calm + later + today)
                found[day, 1, j] = today / (later + today)


@kernel(inline="always")
def _bounded(step: float) -> float:
    """A Newton step on log-odds overshoots where a chance is near 0 or 1."""
    return min(max(step, -1.5), 1.5)


@kernel(inline="always")
def _inside(chance: float) -> float:
    return min(max(chance, _EDGE), 1 - _EDGE)
