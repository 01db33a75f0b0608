"""The `regime-network` estimator: a hidden market state above every issuer, and direct links."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted
from bncredit._core.kernels import lean_kernel
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork, Dag, resample_rows
from bncredit.bayesnet.internal import direct_links
from bncredit.contagion import _mixtures
from bncredit.contagion._mixtures import (
    MISSING,
    Mixtures,
    Priors,
    carried_over,
    day_codes,
    fit_mixtures,
    forecasts,
    start_from,
)
from bncredit.contagion._networks import States, _OneNetwork
from bncredit.contagion._protocol import block_length
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

LEAST_DAYS = 30
_HIDDEN = "market_state"
_MOST_STATES = 500
# Links are sought beyond a market that only makes all issuers busier or calmer together. States
# with habits of their own would absorb the links of a well-connected issuer.
_MARKET = Priors(days=(1e4, 1e4), issuer=30.0)
_MARKET_SIZE = (16,)
_FULL = Priors(days=(20.0, 50.0), issuer=30.0)
# Per quote. Going on beyond it fits the training days better, and held-out days no better.
_TOLERANCE = 1e-3
_PENALTY = 1.1  # times log(days), for each arc


class RegimeNetwork(_OneNetwork):
    """A Bayesian network in which a hidden market state is a parent of every issuer.

    The hidden state carries what the market does as one. Each issuer also has up to two other
    issuers as parents, for what the market does not explain. It learns from every quote: an issuer
    without one on some day is left out of that day alone. States are the "own" lag encoding's.

    Parameters
    ----------
    states
        The sizes of the mixtures that are fitted, and joined into the one hidden node.
    replicates
        Bootstrap replicates for the arcs' strengths, which change no probability.
    block
        Consecutive days that a replicate draws together. The default is 5 x (lag + 1).
    evidence, event, inference, draws
        As for `NetworkEstimator`.

    Attributes
    ----------
    network_
        The `BayesianNetwork`. Every answer is a query on it.
    links_
        Its arcs between issuers: `from`, `to`, `strength` and `direction`.
    converged_
        Whether EM met its tolerance.

    Examples
    --------
    >>> from bncredit.contagion import RegimeNetwork
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = RegimeNetwork(replicates=0).fit(events)
    >>> model.split("Ruritania").loc["Brillig Bank"].round(2).to_dict()
    {'gamma': 0.72, 'baseline': 0.26, 'market': 0.25, 'direct': 0.2}
    """

    _hidden_state = True
    # The market and the full model of an earlier fit, for a refit on like days to start from
    _start: tuple[Mixtures, Mixtures] | None = None

    def __init__(
        self,
        *,
        states: int | Sequence[int] | None = (4, 8, 16, 32),
        replicates: int = 1000,
        block: int | None = None,
        evidence: States = "1",
        event: States = ("0.5", "1"),
        inference: str = "exact",
        draws: int = 400_000,
        seed: Seed = 0,
    ) -> None:
        self.states = states
        self.replicates = replicates
        self.block = block
        self.evidence = evidence
        self.event = event
        self.inference = inference
        self.draws = draws
        self.seed = seed

    def _fit(self, events: Events) -> None:
        self._read_states()
        sizes, replicates = self._sizes(), check_count("replicates", self.replicates, 0)
        codes = day_codes(events.drawups.to_numpy(float), events.follows.to_numpy(float))
        codes = codes[(codes != MISSING).any(axis=1)]
        if len(codes) < LEAST_DAYS:
            raise InputError(
                f"too few days: the regime network needs at least {LEAST_DAYS} with a quote; got "
                f"{len(codes)}. Give a longer history"
            )
        if self._start is None:
            market, full = (
                start_from(codes, own, _by_activity(codes, own)) for own in (_MARKET_SIZE, sizes)
            )
        else:
            market, full = (carried_over(fitted, codes) for fitted in self._start)
            full = replace(full, effects=np.ones_like(full.effects))
        market = fit_mixtures(codes, market, _MARKET, _TOLERANCE)
        search = LinkSearch(codes, forecasts(market, codes), _PENALTY * np.log(len(codes)))
        full = fit_mixtures(codes, replace(full, parents=search.parents()), _FULL, _TOLERANCE)
        self._mixtures, self.converged_ = (market, full), market.converged and full.converged
        if not self.converged_:
            warn(
                ReliabilityWarning(
                    f"EM did not converge within {counted(_mixtures.MOST_STEPS, 'step')}, so the "
                    "regime network is used as it then stood. Try fewer states or more days"
                )
            )

        block, shares = block_length(self.block, len(codes), events.lag), None
        if replicates:
            shares = search.shares(replicates, block, root_seed(self.seed))
        self.network_ = _joined(full, events.issuers, shares)
        self.network_.metadata["learning"] = {
            "estimator": "regime-network",
            "rows": len(codes),
            "quotes": int((codes != MISSING).sum()),
            "states": list(sizes),
            "penalty": float(search.penalty),
            "replicates": replicates,
            "block": block,
            "converged": self.converged_,
        }

    def _sizes(self) -> tuple[int, ...]:
        given = np.atleast_1d((4, 8, 16, 32) if self.states is None else self.states).tolist()
        sizes = tuple(check_count("states", size, kind="latent states") for size in given)
        if not 0 < sum(sizes) <= _MOST_STATES or len(set(sizes)) < len(sizes):
            raise InputError(
                f"states must be distinct sizes that add up to at most {_MOST_STATES}; got {given}"
            )
        return sizes

    @property
    def links_(self) -> pd.DataFrame:
        """The arcs between issuers."""
        return direct_links(self.network_)

    def _allowed(self, cases: list[list[int]]) -> NDArray[np.bool_]:
        """With a last node for the hidden state, which has more states than an issuer."""
        hidden = len(self._mixtures[1].shares)
        allowed = np.zeros((len(cases), len(self._issuers) + 1, max(hidden, 3)), bool)
        allowed[:, :-1, :3] = super()._allowed(cases)
        allowed[:, -1, :hidden] = True
        return allowed

    def split(self, sources: str | Iterable[str]) -> pd.DataFrame:
        """Each other issuer's `gamma` as the sum of `baseline`, `market` and `direct`.

        The baseline is its probability when nothing is known. The market part is the rise that
        comes from what the sources' default says about the hidden state. The rest is direct: it
        comes through arcs between issuers.
        """
        given = self._positions(sources)
        hidden = len(self._mixtures[1].shares)
        allowed = self._allowed([given, []] + [[]] * hidden)
        allowed[2:, -1, :hidden] = np.eye(hidden, dtype=bool)
        batch = self._ask(allowed)
        gamma, baseline, *by_state = self._read(batch, [given] * len(allowed))
        through_market = batch.probabilities[0, -1, :hidden] @ np.array(by_state)
        parts = {"market": through_market - baseline, "direct": gamma - through_market}
        table = pd.DataFrame({"gamma": gamma, "baseline": baseline, **parts}, self.issuers_)
        return table.drop(self.issuers_[given])

    def _refit_settings(self) -> dict[str, Any]:
        return {"replicates": 0}

    def _warm(self, template: Self) -> None:
        if template._sizes() == self._sizes():
            template._start = self._mixtures

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        copy._start = self._start
        return copy

    def _edge_count(self) -> int:
        return int((self._mixtures[1].parents >= 0).sum())


def _by_activity(codes: NDArray, sizes: tuple[int, ...]) -> NDArray:
    """Day x hidden state: a start that orders each mixture's states from calm to busy."""
    known = codes != MISSING
    moves = (codes * known).sum(axis=1)
    activity = (moves + moves.sum() / known.sum()) / (known.sum(axis=1) + 1)
    levels, level, days = np.unique(activity, return_inverse=True, return_counts=True)
    # Busy days get more than their share of states, since those are the days asked about.
    weight = days * np.sqrt(levels + 0.05)
    rank = (np.cumsum(weight) - weight / 2)[:, None] / weight.sum()
    near = [np.exp(-2 * np.minimum((rank * n - np.arange(n) - 0.5) ** 2, 50)) for n in sizes]
    return np.hstack([part / part.sum(axis=1, keepdims=True) for part in near])[level]


def _joined(fitted: Mixtures, issuers: list[str], shares: NDArray | None) -> BayesianNetwork:
    """One network, whose hidden node has the states of all mixtures, each equally likely."""
    hidden = _HIDDEN
    while hidden in {name.casefold() for name in issuers}:
        hidden += "_"
    sizes = np.diff(fitted.bounds)
    states: dict[str, Any] = dict.fromkeys(issuers, ("0", "0.5", "1"))
    states[hidden] = [f"s{k + 1}_of_{size}" for size in sizes for k in range(size)]
    tables, links = {hidden: fitted.shares / len(sizes)}, []
    for child, (name, parents) in enumerate(zip(issuers, fitted.parents.tolist(), strict=True)):
        table = fitted.tables[child, :3, :3].swapaxes(-1, -2)
        table = table[tuple(slice(None) if parent >= 0 else 0 for parent in parents)]
        # A table's axes follow the order of the nodes, in which the hidden one is last.
        tables[name] = table.swapaxes(0, 1) if parents[0] > parents[1] >= 0 else table
        links += [(parent, child) for parent in parents if parent >= 0]
    arcs = [(issuers[parent], issuers[child]) for parent, child in links]
    from_market = [(hidden, name) for name in issuers]
    dag = Dag([*issuers, hidden], arcs + from_market)
    if shares is None:
        labels = [tuple(own) for own in states.values()]
        return BayesianNetwork._unchecked(dag, labels, [tables[node] for node in states], [hidden])
    forward = np.array([shares[link] for link in links])
    strength = np.minimum(forward + [shares[link[::-1]] for link in links], 1)
    direction = forward / np.where(strength > 0, strength, np.nan)
    edges = pd.DataFrame(arcs, columns=["from", "to"])
    edges = edges.assign(strength=strength, direction=direction)
    edges = edges.sort_values("strength", ascending=False, kind="stable")
    edges = pd.concat([edges, pd.DataFrame(from_market, columns=["from", "to"])])
    return BayesianNetwork(dag, states, tables, edges=edges, hidden=hidden)


class LinkSearch:
    """A greedy search for the arcs that raise the log-likelihood by more than `penalty` each.

    `forecasts` are what the market alone expects of each issuer on each day of `codes`.
    """

    def __init__(self, codes: NDArray, forecasts: NDArray, penalty: float) -> None:
        self.codes, self.forecasts, self.penalty = codes, forecasts, penalty
        known = (codes != MISSING).astype(np.float32)
        self._overlap = np.maximum(known.T @ known, 1)

    def parents(self, days: NDArray | None = None) -> NDArray:
        """Issuer x 2: positions, or -1. `days` counts how often each row is used.

        The first parents are the best forest. Each issuer then takes the second parent that gains
        most beyond its first, if that pays and closes no cycle.
        """
        codes, days = self.codes, np.ones(len(self.codes)) if days is None else days.astype(float)
        gains = _gains(codes, self.forecasts, days)
        # Per shared day, or an issuer with a short history would lose its links to its neighbours.
        net = np.ascontiguousarray(((gains + gains.T) / 2 - self.penalty) / self._overlap)
        parents = np.full((len(net), 2), -1)
        _forest(net, parents, *np.zeros((3, len(net))))
        if (parents >= 0).any():
            shifted = _given_parent(codes, self.forecasts, days, parents)
            scratch = np.empty((2, len(net)), np.int64)
            _add_second(_gains(codes, shifted, days), self.penalty, parents, *scratch)
        return parents

    def shares(self, replicates: int, block: int, root: int) -> NDArray:
        """From x to: the share of block-bootstrap replicates in which the search finds that arc."""
        tasks = chunks(replicates, max(replicates // 40, 25))
        counts = map_tasks(partial(self._count, block, root), tasks, "Bootstrapping links")
        return sum(counts, np.zeros(1)) / replicates

    def _count(self, block: int, root: int, numbers: range) -> NDArray:
        days, issuers = self.codes.shape
        found = np.zeros((issuers + 1, issuers))
        for number in numbers:
            rows = resample_rows(days, stream(root, number), block)
            found[self.parents(np.bincount(rows, minlength=days)).T, np.arange(issuers)] += 1
        return found[:-1]


def _gains(codes: NDArray, forecasts: NDArray, days: NDArray) -> NDArray:
    """Parent x child: what shifts of the child's log-odds by the parent's code would gain.

    This is the score test's estimate. It is 0 for a parent that makes the child calmer, which is
    how a forecast that leans too much on the other issuers shows.
    """
    issuers = codes.shape[1]
    terms, sums = np.empty(4 * issuers), np.zeros((issuers + 1, 4, 4 * issuers))
    gains = np.zeros((issuers, issuers))
    _fill_gains(codes, forecasts, days, terms, sums, gains)
    return gains


@lean_kernel
def _fill_gains(
    codes: NDArray, forecasts: NDArray, days: NDArray, terms: NDArray, sums: NDArray, gains: NDArray
) -> None:
    issuers = codes.shape[1]
    for day in range(len(codes)):
        if days[day] == 0:
            continue
        for step in range(2):
            for j in range(issuers):
                code, p = codes[day, j], forecasts[day, step, j]
                n = days[day] * ((code >= step) & (code != MISSING))
                terms[2 * step * issuers + j] = n * ((code > step) - p)
                terms[(2 * step + 1) * issuers + j] = n * p * (1 - p)
        # Most days are calm, so those are found from the total, which has the last row.
        for i in range(issuers + 1):
            if i == issuers or codes[day, i]:
                row = sums[i, codes[day, i] if i < issuers else 0]
                for k in range(len(terms)):
                    row[k] += terms[k]
    for i in range(issuers):
        for j in range(issuers):
            gain, sign = 0.0, 0.0
            for step in range(2):
                # Whether an issuer moves within the lag is nearly the same on neighbouring days,
                # so that step, the first, holds about half the evidence that it seems to.
                gain /= 2
                at, to = 2 * step * issuers + j, (2 * step + 1) * issuers + j
                g, h = (
                    sums[issuers, 0, at] - sums[i, MISSING, at],
                    sums[issuers, 0, to] - sums[i, MISSING, to],
                )
                mean = g / (h + 1)
                gain -= g * mean
                for code in (1, 2):
                    gain += sums[i, code, at] ** 2 / (sums[i, code, to] + 1)
                    g, h = g - sums[i, code, at], h - sums[i, code, to]
                    if code > step:
                        sign += sums[i, code, at] - mean * sums[i, code, to]
                gain += g * g / (h + 1)
            if sign > 0 and i != j:
                gains[i, j] = gain / 2


def _given_parent(codes: NDArray, forecasts: NDArray, days: NDArray, parents: NDArray) -> NDArray:
    """The forecasts, shifted by the fitted effect of each issuer's first parent."""
    shifted, effect = forecasts.copy(), np.ones((len(parents), 2, 4))
    for _ in range(3):
        _improve_effect(
            codes, forecasts, days, parents, effect, np.zeros((*effect.shape, 2)), shifted
        )
    return shifted


@lean_kernel
def _improve_effect(
    codes: NDArray,
    forecasts: NDArray,
    days: NDArray,
    parents: NDArray,
    effect: NDArray,
    sums: NDArray,
    shifted: NDArray,
) -> None:
    """Fill `shifted` by `effect`, and then take one Newton step on `effect`."""
    for day in range(len(codes)):
        for j in range(len(parents) if days[day] else 0):
            code, above = codes[day, j], codes[day, parents[j, 0]]
            if parents[j, 0] < 0 or code == MISSING or above == MISSING:
                continue
            for step in range(2 if code else 1):
                p, ratio = forecasts[day, step, j], effect[j, step, above]
                p = shifted[day, step, j] = p * ratio / (1 + p * (ratio - 1))
                sums[j, step, above, 0] += days[day] * ((code > step) - p)
                sums[j, step, above, 1] += days[day] * p * (1 - p)
    for j in range(len(parents)):
        for step in range(2):
            for k in range(4):
                move = sums[j, step, k, 0] / (sums[j, step, k, 1] + 1)
                effect[j, step, k] *= np.exp(min(max(move, -2.0), 2.0))


@lean_kernel
def _forest(gains: NDArray, parents: NDArray, done: NDArray, best: NDArray, links: NDArray) -> None:
    """Prim's algorithm. Each tree grows, and points, away from its best-linked issuer."""
    issuers = len(gains)
    for i in range(issuers):
        for j in range(issuers):
            links[i] += max(gains[i, j], 0.0)
    for _ in range(issuers):
        i = -1
        for j in range(issuers):
            if not done[j] and (i < 0 or (best[j], links[j]) > (best[i], links[i])):
                i = j
        done[i] = True
        for j in range(issuers):
            if not done[j] and gains[i, j] > best[j]:
                best[j], parents[j, 0] = gains[i, j], i


@lean_kernel
def _add_second(
    gains: NDArray, penalty: float, parents: NDArray, seen: NDArray, stack: NDArray
) -> None:
    """Add the best remaining arc that leaves the graph acyclic, until none pays."""
    issuers = len(gains)
    while True:
        best, parent, child = penalty, -1, -1
        for i in range(issuers):
            for j in range(issuers):
                if gains[i, j] > best and parents[j, 0] != i and parents[j, 1] < 0:
                    best, parent, child = gains[i, j], i, j
        if parent < 0:
            return
        for i in range(issuers):
            seen[i] = False
        gains[parent, child], stack[0], size = 0, parent, 1
        while size:
            size -= 1
            for above in parents[stack[size]]:
                if above >= 0 and not seen[above]:
                    seen[above], stack[size], size = True, above, size + 1
        if not seen[child]:
            parents[child, 1 if parents[child, 0] >= 0 else 0] = parent
