"""Gammas as queries on Bayesian networks of drawup states."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_choice, check_count, counted
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import (
    BayesianNetwork,
    Dag,
    QueryBatch,
    bootstrap_structure,
    fit_network,
    learn_network,
)
from bncredit.bayesnet.internal import MAX_CELLS, Coded, from_codes, state_label
from bncredit.contagion._codes import LATER, MISSING, TODAY, canonical_order, codes_of
from bncredit.contagion._mixtures import WIDTH
from bncredit.contagion._pair_queries import (
    Families,
    exact_gammas,
    is_too_dense,
    sampled_gammas,
)
from bncredit.contagion._protocol import Estimator
from bncredit.errors import AdjustmentWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

States = str | float | Sequence[str | float]

_STATES = ("0", "0.5", "1")
_POOLED_DRAWS = 50_000
_LEAST_POOLED_DRAWS = 600  # that meet the evidence, over all networks
_POOLED_CELLS = 200_000


class _Networks(Estimator):
    """The query that one network and a pool of them share."""

    evidence: States
    event: States

    _query_parameters = ("evidence", "event", "inference", "draws")

    @property
    def _evidence(self) -> NDArray[np.bool_]:
        return _mask("evidence", self.evidence)

    @property
    def _event(self) -> NDArray[np.bool_]:
        return _mask("event", self.event)

    def _read_states(self) -> None:
        """Refuse bad states before the fit, not at the first query."""
        _mask("evidence", self.evidence)
        _mask("event", self.event)

    def _allowed(self, cases: list[list[int]]) -> NDArray[np.bool_]:
        allowed = np.ones((len(cases), len(self.issuers_), len(_STATES)), bool)
        evidence = self._evidence
        for sets, sources in zip(allowed, cases, strict=True):
            sets[sources] = evidence
        return allowed

    def _read(self, batch: QueryBatch, cases: list[list[int]]) -> NDArray:
        for case in np.flatnonzero(batch.evidence_probability == 0):
            why = "is impossible in the network" if batch.inference == "exact" else "met no draw"
            raise InputError(
                f"the evidence that {' and '.join(self.issuers_[cases[case]])} default {why}. "
                "Use fewer sources, or exact queries on Dirichlet tables"
            )
        return batch.probabilities[:, : len(self.issuers_), : len(_STATES)] @ self._event


class _OneNetwork(_Networks):
    """An estimator whose every answer is a query on its `network_`."""

    if TYPE_CHECKING:
        network_: BayesianNetwork
        inference: str
        draws: int
        seed: Seed

    def _read_states(self) -> None:
        super()._read_states()
        check_choice("inference", self.inference, ("exact", "logic", "likelihood"))
        check_count("draws", self.draws)

    @property
    def _refits_on_codes(self) -> bool:
        return self.inference == "exact"

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        self._read_states()
        gammas = np.empty((len(cases), len(self.issuers_)))
        single = np.array([len(case) == 1 and self.inference == "exact" for case in cases])
        if single.any():
            sources = np.array([cases[k][0] for k in np.flatnonzero(single)])
            gammas[single] = self._pair_gammas(sources, np.ones(gammas[single].shape, bool))
        if not single.all():
            gammas[~single] = self._queried([cases[k] for k in np.flatnonzero(~single)])
        return gammas

    def _pair_gammas(self, sources: NDArray, wanted: NDArray) -> NDArray:
        """Source x issuer, for one source at a time. Only the `wanted` entries need be right."""
        raise NotImplementedError

    def _sampled(self, network: Families, sources: NDArray, wanted: NDArray) -> NDArray:
        warn(
            ReliabilityWarning(
                "the network is too dense for so many exact queries, so its gammas are sampled "
                f"with {counted(self.draws, 'draw')}. Raise draws for less noise"
            )
        )
        question = sources.reshape(-1, 1), wanted, self._evidence, self._event
        return sampled_gammas(network, *question, self.draws, stream(root_seed(self.seed)))[0]

    def _queried(self, cases: list[list[int]]) -> NDArray:
        return self._read(self._ask(self._allowed(cases)), cases)

    def _ask(self, allowed: NDArray[np.bool_]) -> QueryBatch:
        return self.network_.query_many(
            allowed, inference=self.inference, draws=self.draws, seed=self.seed
        )

    def plot(self, sources: str | Iterable[str] | None = None) -> "Figure":
        """The network, coloured by gamma if `sources` are given."""
        self._check_fitted()
        if sources is None:
            return self.network_.plot()
        names = list(self.issuers_[self._positions(sources)])
        return self.network_.plot(values=self.predict(names), sources=names, value_label="Gamma")


class NetworkEstimator(_OneNetwork):
    """The published method: P(issuer in `event` | sources in `evidence`) in a learned network.

    The graph is the average of hill-climbing searches on bootstrap resamples, and::

        gamma(source, issuer) = P(issuer in {0.5, 1} | source = 1)

    Days on which any issuer has no quote are left out, with a warning. As published, a search
    breaks ties by the order of the columns, which each replicate shuffles. So that order matters
    as a seed does, and with 0 replicates it decides the ties.

    Parameters
    ----------
    score, search, replicates, block, threshold, cpt
        As for `bayesnet.learn_network`.
    lag_encoding
        "published", or "own", where state 0.5 does not depend on other issuers.
    evidence
        The state or states of a source that stand for its default.
    event
        The state or states of an issuer that count as following.
    inference, draws
        As for `BayesianNetwork.query`.
    seed
        For the resamples, and for any query that is sampled.
    search_options
        Further options of `bayesnet.learn_structure`, such as `max_parents`.

    Attributes
    ----------
    network_
        The `BayesianNetwork`.

    References
    ----------
    Anagnostou, Sánchez Rivero, Sourabh and Kandhai (2020), Contagious defaults in a credit
    portfolio: a Bayesian network approach, Journal of Credit Risk 16.

    Examples
    --------
    >>> from bncredit.contagion import NetworkEstimator
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = NetworkEstimator(replicates=50).fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.61
    """

    def __init__(
        self,
        *,
        score: str = "bic",
        search: str = "hill-climb",
        replicates: int = 1000,
        block: int | None = None,
        threshold: float | str = 0.5,
        cpt: str = "dirichlet",
        lag_encoding: str = "published",
        evidence: States = "1",
        event: States = ("0.5", "1"),
        inference: str = "exact",
        draws: int = 400_000,
        search_options: Mapping[str, Any] | None = None,
        seed: Seed = 0,
    ) -> None:
        self.score = score
        self.search = search
        self.replicates = replicates
        self.block = block
        self.threshold = threshold
        self.cpt = cpt
        self.lag_encoding = lag_encoding
        self.evidence = evidence
        self.event = event
        self.inference = inference
        self.draws = draws
        self.search_options = search_options
        self.seed = seed

    def _fit(self, events: Events) -> None:
        self._fit_codes(codes_of(events), None)

    def _fit_codes(self, codes: NDArray, rows: NDArray | None) -> None:
        self._read_states()
        codes = codes if rows is None else codes.take(rows, axis=1)
        self.network_ = learn_network(
            _coded_states(codes, self._issuers, self.lag_encoding),
            score=self.score,
            search=self.search,
            replicates=self.replicates,
            block=self.block,
            threshold=self.threshold,
            cpt=self.cpt,
            seed=self.seed,
            **(self.search_options or {}),
        )

    def _pair_gammas(self, sources: NDArray, wanted: NDArray) -> NDArray:
        families = _families(self.network_)
        gammas = families and exact_gammas(families, sources, wanted, self._evidence, self._event)
        if families and gammas is None and families.can_be_sampled:
            # General queries stay exact on denser networks, but take seconds. A refit, which has no
            # `events_`, is spared that: the sample's noise is a tenth of that between refits.
            sample = not hasattr(self, "events_") or is_too_dense(families, wanted)
            gammas = self._sampled(families, sources, wanted) if sample else None
        if gammas is None or np.isnan(gammas).any():
            return self._queried(sources[:, None].tolist())
        return gammas

    def _refit_settings(self) -> dict[str, Any]:
        return {"replicates": min(self.replicates, _inner_replicates(len(self.issuers_)))}

    def _edge_count(self) -> int:
        return len(self.network_.dag.arcs)


class PooledNetworks(_Networks):
    """The mean answer of the networks learned on bootstrap resamples.

    This is bagging. Over the B networks::

        gamma(j) = (1 / B) x sum over networks b of P_b(j in event | sources in evidence)

    A weak link counts in proportion to how often it is found, where averaging the graphs would
    drop it. Every network's tables are fitted on all days. The options are `NetworkEstimator`'s.

    Attributes
    ----------
    networks_
        The distinct networks.
    weights_
        The share of the replicates that gave each.

    Examples
    --------
    >>> from bncredit.contagion import PooledNetworks
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = PooledNetworks(networks=10).fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.76
    """

    def __init__(
        self,
        *,
        score: str = "bic",
        search: str = "hill-climb",
        networks: int = 100,
        block: int | None = None,
        lag_encoding: str = "published",
        evidence: States = "1",
        event: States = ("0.5", "1"),
        search_options: Mapping[str, Any] | None = None,
        seed: Seed = 0,
    ) -> None:
        self.score = score
        self.search = search
        self.networks = networks
        self.block = block
        self.lag_encoding = lag_encoding
        self.evidence = evidence
        self.event = event
        self.search_options = search_options
        self.seed = seed

    def _fit(self, events: Events) -> None:
        self._read_states()
        with collect_warnings(forward=False) as raised:
            codes, issuers = codes_of(events), events.issuers
            states, order = (
                _coded_states(codes, issuers, self.lag_encoding),
                canonical_order(codes, issuers),
            )
            dags = Counter(
                bootstrap_structure(
                    Coded(tuple(issuers[j] for j in order), states.states, states.codes[order]),
                    score=self.score,
                    search=self.search,
                    replicates=check_count("networks", self.networks),
                    block=self.block,
                    seed=self.seed,
                    **(self.search_options or {}),
                ).dags
            )
            self.networks_ = [fit_network(states, Dag(issuers, dag)) for dag in dags]
        # The averaged graph is not used, so what was done to it is no news.
        for warning in raised:
            if not isinstance(warning, AdjustmentWarning):
                warn(warning)
        self.weights_ = np.array(list(dags.values())) / self.networks

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        allowed, root, dense = self._allowed(cases), root_seed(self.seed), False
        answers = np.empty((len(self.networks_), len(cases), len(self.issuers_)))
        # A source that is named twice changes nothing, so repeats give all cases one length.
        sources = np.array([np.resize(case, max(map(len, cases))) for case in cases])
        question = sources, np.ones(answers.shape[1:], bool), self._evidence, self._event
        for k, network in enumerate(self.networks_):
            options: dict[str, Any] = {"draws": _POOLED_DRAWS, "seed": stream(root, k)}
            todo = np.arange(len(cases))
            with collect_warnings(forward=False):
                if dense and (families := _families(network)) and families.can_be_sampled:
                    # One sample serves all cases. The mean over networks evens its noise out.
                    answers[k], chance = sampled_gammas(
                        families, *question, _POOLED_DRAWS, stream(root, k, 1)
                    )
                    met = chance * _POOLED_DRAWS * len(self.networks_)
                    todo = todo[(met < _LEAST_POOLED_DRAWS) | (chance == 0)]
                if len(todo):
                    batch = network.query_many(allowed[todo], max_cells=_POOLED_CELLS, **options)
                    answers[k, todo] = self._read(batch, [cases[case] for case in todo])
                    dense |= batch.inference != "exact"
        if dense:
            warn(
                ReliabilityWarning(
                    "the pooled networks are too dense for exact queries, so they are sampled, "
                    "which adds noise of up to about 0.02 to a gamma. Set max_parents to avoid it"
                )
            )
        return np.average(answers, axis=0, weights=self.weights_)

    def _refit_settings(self) -> dict[str, Any]:
        return {"networks": min(self.networks, _inner_replicates(len(self.issuers_)))}

    def _edge_count(self) -> int:
        return round(float(self.weights_ @ [len(network.dag.arcs) for network in self.networks_]))


def _coded_states(codes: NDArray, issuers: Sequence[str], lag_encoding: str) -> Coded:
    """`Events.states` without the table, which would cost a refit as much as its searches."""
    if check_choice("lag_encoding", lag_encoding, ("published", "own")) == "published":
        codes = codes - ((codes == LATER) & ~(codes == TODAY).any(axis=0))
    states = codes.astype(np.int32)
    states[codes == MISSING] = -1
    return from_codes(issuers, [_STATES] * len(issuers), states)


def _families(network: BayesianNetwork) -> Families | None:
    """The network with a hidden state that is certain, or None if its tables are too large."""
    model = network._model
    first = np.cumsum([0, *(table.size for table in model.tables)])
    if first[-1] * WIDTH > MAX_CELLS:
        return None
    width = max(map(len, model.parents))
    members = [(j, *up[::-1], *[-1] * (width - len(up))) for j, up in enumerate(model.parents)]
    tables = np.zeros((first[-1], WIDTH))
    tables[:, 0] = np.concatenate(model.tables, axis=None)
    return Families(np.array(members), len(_STATES), first, tables, np.eye(1, WIDTH)[0])


def _inner_replicates(issuers: int) -> int:
    """Odd, so that no pair ties at a strength of one half."""
    return 15 if issuers <= 30 else 5


def _mask(name: str, states: States) -> NDArray[np.bool_]:
    labels = {check_choice(name, state_label(state), _STATES) for state in as_list(states)}
    if not 0 < len(labels) < len(_STATES):
        raise InputError(f"{name} must be one or two of the states 0, 0.5 and 1; got {states!r}")
    return np.array([state in labels for state in _STATES])
