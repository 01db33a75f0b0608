"""The `regime-network` estimator: a hidden market state above every issuer, and direct links."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, counted
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork, Dag
from bncredit.bayesnet.internal import direct_links
from bncredit.contagion import _mixtures
from bncredit.contagion._codes import MISSING, canonical_order, codes_of
from bncredit.contagion._link_search import LinkSearch
from bncredit.contagion._mixtures import Mixtures, Priors, find_cells, fit_mixtures, posterior
from bncredit.contagion._networks import States, _OneNetwork
from bncredit.contagion._pair_queries import Families, exact_gammas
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


class _Fit(NamedTuple):
    """The mixtures, whose issuer j is the events' `order[j]`."""

    order: NDArray
    market: Mixtures
    full: Mixtures


class RegimeNetwork(_OneNetwork):
    """A Bayesian network in which a hidden market state is a parent of every issuer.

    The hidden state carries what the market does as one. Each issuer also has up to two other
    issuers as parents, for what the market does not explain. It learns from every quote: an issuer
    without one on some day is left out of that day alone. States are the "own" lag encoding's.

    With H the hidden state and X(j) issuer j's state::

        P(H, X) = P(H) x product over j of P(X(j) | H, X(parents of j))

    H is a latent class, fitted by EM. The first parents form a maximum spanning forest, as in a
    tree-augmented naive Bayes model. No result depends on the order of the columns.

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
    seed
        For the replicates, and for any query that is sampled. The fit itself draws nothing.

    Attributes
    ----------
    network_
        The `BayesianNetwork`. Every answer is a query on it.
    links_
        Its arcs between issuers: `from`, `to`, `strength` and `direction`.
    converged_
        Whether EM met its tolerance.

    Notes
    -----
    A link's gain is estimated by a score test, which counts the first step (a move within the lag)
    half, since neighbouring days share it. Each tree of first parents points away from its
    best-linked issuer. Of two that are linked only to each other, the parent is the one whose
    drawups more often come first.

    An issuer's rate in a hidden state is shrunk toward a state effect plus an issuer effect. That
    prior weighs 20 days for the first step and 50 for the second. Where a parent's quote is
    missing, its child gets the parent's mean effect in that state. EM starts from each day's share
    of active issuers, and stops when the log-likelihood per quote moves by less than 0.001, or
    after 500 steps with a warning. Going further fits held-out days no better.

    References
    ----------
    Friedman, Geiger and Goldszmidt (1997), Bayesian network classifiers, Machine Learning 29.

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
    # An earlier fit, for a refit on like days to start from
    _start: _Fit | None = None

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
        replicates = check_count("replicates", self.replicates, 0)
        search = self._fit_codes(codes_of(events), None)
        if not self.converged_:
            warn(
                ReliabilityWarning(
                    f"EM did not converge within {counted(_mixtures.MOST_STEPS, 'step')}, so the "
                    "regime network is used as it then stood. Try fewer states or more days"
                )
            )
        days = len(search.weights)
        block, strengths = block_length(self.block, days, events.lag), None
        if replicates:
            strengths = search.shares(replicates, block, root_seed(self.seed))
        self.network_ = _as_network(self._fitted, events.issuers, strengths)
        self.network_.metadata["learning"] = {
            "estimator": "regime-network",
            "rows": days,
            "quotes": int((search.codes != MISSING).sum()),
            "states": list(self._sizes()),
            "penalty": float(search.penalty),
            "replicates": replicates,
            "block": block,
            "converged": self.converged_,
        }
        self._by_hidden_state: dict[tuple, NDArray] = {}

    def _fit_codes(self, codes: NDArray, rows: NDArray | None) -> LinkSearch:
        self._read_states()
        sizes, start, days = self._sizes(), self._start, codes.shape[1]
        weights = np.ones(days) if rows is None else np.bincount(rows, minlength=days) * 1.0
        used = np.flatnonzero(weights * (codes.min(axis=0) != MISSING))
        order = canonical_order(codes, self._issuers) if start is None else start.order
        codes, weights = codes[order].take(used, axis=1), weights[used]
        if weights.sum() < LEAST_DAYS:
            raise InputError(
                f"too few days: the regime network needs at least {LEAST_DAYS} with a quote; got "
                f"{weights.sum():.0f}. Give a longer history"
            )
        unlinked = find_cells(codes)
        if start is None:
            market_start, full_start = _by_activity(codes, weights, (_MARKET_SIZE, sizes))
        else:
            market_start = posterior(start.market, unlinked, weights)
            full_start = posterior(start.full, find_cells(codes, start.full.parents), weights)
        market = fit_mixtures(unlinked, weights, _MARKET_SIZE, market_start, _MARKET, _TOLERANCE)
        search = LinkSearch(codes, unlinked, weights, market, _PENALTY * np.log(weights.sum()))
        linked = find_cells(codes, search.parents())
        full = fit_mixtures(linked, weights, sizes, full_start, _FULL, _TOLERANCE)
        self._fitted = _Fit(order, market, full)
        self.converged_ = market.converged and full.converged
        return search

    def _pair_gammas(self, sources: NDArray, wanted: NDArray) -> NDArray:
        order, _, full = self._fitted
        place = np.argsort(order)
        members = np.column_stack([np.arange(len(order)), full.parents])
        shares = full.shares / (len(full.bounds) - 1)
        network = Families(members, 4, full.first, full.tables, shares)
        sources, wanted = place[sources], wanted.take(order, axis=1)
        gammas = exact_gammas(network, sources, wanted, self._evidence, self._event)
        return (self._sampled(network, sources, wanted) if gammas is None else gammas)[:, place]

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
        hidden = self._fitted.full.bounds[-1]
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
        hidden, key = self._fitted.full.bounds[-1], (self.inference, self.draws, *self._event)
        if key not in self._by_hidden_state:  # which is the same for all sources
            allowed = self._allowed([[]] * hidden)
            allowed[:, -1, :hidden] = np.eye(hidden, dtype=bool)
            self._by_hidden_state[key] = self._read(self._ask(allowed), [given] * hidden)
        gamma, by_state = self._gammas([given])[0], self._by_hidden_state[key]
        baseline = self.network_._model.tables[-1] @ by_state
        through_market = self._ask(self._allowed([given])).probabilities[0, -1, :hidden] @ by_state
        parts = {"market": through_market - baseline, "direct": gamma - through_market}
        table = pd.DataFrame({"gamma": gamma, "baseline": baseline, **parts}, self.issuers_)
        return table.drop(self.issuers_[given])

    def _refit_settings(self) -> dict[str, Any]:
        return {"replicates": 0}

    def _warm(self, template: Self) -> None:
        if template._sizes() == self._sizes():
            template._start = self._fitted

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        copy._start = self._start
        return copy

    def _edge_count(self) -> int:
        return int((self._fitted.full.parents >= 0).sum())


def _by_activity(
    codes: NDArray, weights: NDArray, models: Iterable[tuple[int, ...]]
) -> list[NDArray]:
    """For each model's sizes, a membership that orders each mixture's states from calm to busy."""
    quoted = (codes != MISSING).sum(axis=0, dtype=np.int32)
    moves = codes.sum(axis=0, dtype=np.int32) - MISSING * (len(codes) - quoted)
    activity = (moves + (moves * weights).sum() / (quoted * weights).sum()) / (quoted + 1)
    levels, level = np.unique(activity, return_inverse=True)
    # Busy days get more than their share of states, since those are the days asked about.
    mass = np.bincount(level, weights) * np.sqrt(levels + 0.05)
    rank = (np.cumsum(mass) - mass / 2)[:, None] / mass.sum()
    starts = []
    for sizes in models:
        near = [np.exp(-2 * np.minimum((rank * n - np.arange(n) - 0.5) ** 2, 50)) for n in sizes]
        by_level = np.hstack([part / part.sum(axis=1, keepdims=True) for part in near])
        starts.append(by_level[level] * weights[:, None])
    return starts


def _as_network(fit: _Fit, issuers: list[str], strengths: NDArray | None) -> BayesianNetwork:
    """One network, whose hidden node has the states of all mixtures, each equally likely."""
    order, _, full = fit
    hidden = _HIDDEN
    while hidden in {name.casefold() for name in issuers}:
        hidden += "_"
    sizes, names = np.diff(full.bounds), [issuers[position] for position in order]
    states: dict[str, Any] = dict.fromkeys(issuers, ("0", "0.5", "1"))
    states[hidden] = [f"s{k + 1}_of_{size}" for size in sizes for k in range(size)]
    tables, links = {hidden: full.shares[: sizes.sum()] / len(sizes)}, []
    for child, (first, second) in enumerate(full.parents.tolist()):
        # A table's axes follow the order of the nodes, in which the hidden one is last.
        table, turned = full.table(child), second >= 0 and order[first] > order[second]
        tables[names[child]] = table.swapaxes(0, 1) if turned else table
        links += [(parent, child) for parent in (first, second) if parent >= 0]
    arcs = [(names[parent], names[child]) for parent, child in links]
    from_market = [(hidden, name) for name in issuers]
    dag = Dag([*issuers, hidden], arcs + from_market)
    if strengths is None:
        labels = [tuple(labels) for labels in states.values()]
        return BayesianNetwork._unchecked(dag, labels, [tables[node] for node in states], [hidden])
    forward = np.array([strengths[link] for link in links])
    strength = np.minimum(forward + [strengths[link[::-1]] for link in links], 1)
    direction = forward / np.where(strength > 0, strength, np.nan)
    edges = pd.DataFrame(arcs, columns=["from", "to"])
    edges = edges.assign(strength=strength, direction=direction)
    edges = edges.sort_values("strength", ascending=False, kind="stable")
    edges = pd.concat([edges, pd.DataFrame(from_market, columns=["from", "to"])])
    return BayesianNetwork(dag, states, tables, edges=edges, hidden=hidden)
