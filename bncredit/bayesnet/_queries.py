"""The questions that a network answers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_number, counted, list_names
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.bayesnet._answers import (
    JointResult,
    PairwiseResult,
    QueryBatch,
    QueryResult,
    count_table,
)
from bncredit.bayesnet._data import decode
from bncredit.bayesnet._evidence import Evidence, Names, SoftEvidence, States
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS, Inference
from bncredit.bayesnet._model import Model
from bncredit.bayesnet._sampling import possible_counts, possible_states
from bncredit.errors import DataWarning, InputError

# Draws times nodes in one sample, which takes two bytes for each.
MOST_SAMPLED_VALUES = 1_000_000_000


class Queries:
    """The query methods of `BayesianNetwork`."""

    _model: Model
    _names: Names

    def query(
        self,
        evidence: Evidence | None = None,
        *,
        soft: SoftEvidence | None = None,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> QueryResult:
        """Every node's distribution given the evidence, in one pass.

        Args:
            evidence: For some nodes, the state observed, or several of which one holds.
            soft: Uncertain findings: for some nodes, how likely what was seen is in each of their
                states, such as `{"B": {"yes": 0.9, "no": 0.1}}`. These are likelihoods, not the
                node's new probabilities, and only their ratios bear on the answer.
            do: Nodes set from outside, so that they tell nothing about their parents. Given
                several states, a node takes them in proportion to their usual probabilities.
                Learned directions need not be causal, and this takes them to be.
            inference: exact, logic (sampling, keeping the draws that meet the evidence) or
                likelihood (weighting, for rare evidence). If the tables of an exact answer would
                hold more than `max_cells` numbers, it is sampled instead, with a warning.
            draws: How many draws a sampled answer makes.

        Raises:
            InputError: If the evidence is impossible, or no draw meets it.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        batch = self._batch(engine, self._allowed([evidence]), self._names.likelihoods(soft))
        if np.isnan(batch.probabilities[0, 0, 0]):
            raise self._impossible(evidence, do, batch.inference, draws, soft)
        made = 0 if batch.inference == "exact" else engine.draws
        probability, effective = batch.evidence_probability[0], batch.effective_draws[0]
        return QueryResult(
            float(probability), batch.inference, made, round(float(effective), 3), _batch=batch
        )

    def query_many(
        self,
        evidence: Sequence[Evidence | None] | NDArray[np.bool_],
        *,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> QueryBatch:
        """`query` for many sets of evidence at once, far faster than one by one.

        `evidence` is a list of mappings, or an array of shape (sets, nodes, most states) that is
        True for each state allowed. An impossible set gets NaN and an `evidence_probability` of 0,
        and raises nothing. If exact answers would need more than `max_cells` for one set, or 100
        times that for all, one sample serves every set, with a warning, and the sets that it
        rarely meets are redone by likelihood weighting.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        return self._batch(engine, self._allowed(evidence), {})

    def pairwise(
        self, given: States | Evidence, states: States | Evidence, **options: Any
    ) -> PairwiseResult:
        """P(column's node is in `states` | row's node is in `given`), for all pairs.

        Either may map nodes to states where they do not share labels, and then only those nodes
        appear. `options` are those of `query_many`.
        """
        names, chosen = self._names, self._names.everywhere(given)
        rows = np.flatnonzero(chosen.any(axis=1))
        if not len(rows):
            raise InputError("given must name at least one node; got none")
        columns = np.flatnonzero(names.everywhere(states).any(axis=1))
        allowed = self._model.open_sets(len(rows))
        allowed[np.arange(len(rows)), rows] = chosen[rows]
        batch = self.query_many(allowed, **options)
        index = pd.Index([names.nodes[node] for node in rows], name="given")
        header = pd.Index([names.nodes[node] for node in columns], name="node")
        unmet = np.isnan(batch.probabilities[:, 0, 0])
        if unmet.any():
            how = "never" if batch.inference == "exact" else "never drawn"
            warn(DataWarning(f"{list_names(index[unmet])}: {how} in the given state, so no row"))
        probabilities, errors = (
            pd.DataFrame(values[:, columns], index=index, columns=header)
            for values in batch.of(states)
        )
        return PairwiseResult(probabilities, errors, batch.inference)

    def joint(
        self,
        event: Evidence,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        inference: str = "exact",
        draws: int = DRAWS,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> JointResult:
        """How many of the nodes in `event` are in the states that it gives them.

        The result's `all()` and `at_least(k)` answer joint questions. The rest is as for `query`.
        """
        engine = self._inference(do, inference, draws, seed, max_cells)
        asked = self._names.masks(event, "event")
        if not asked:
            raise InputError("event must name at least one node; got none")
        given = self._names.masks(evidence, "evidence")
        estimates, used = engine.counts(given, asked)
        if estimates.log_evidence[0] == -np.inf:
            raise self._impossible(evidence, do, used, draws)
        table = count_table(estimates, possible_counts(engine.model, given, asked))
        return JointResult(table, float(np.exp(estimates.log_evidence[0])), used)

    def sample(
        self,
        draws: int,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> pd.DataFrame:
        """Draws of all nodes together given the evidence, one categorical column for each node.

        They are exact and independent, however rare the evidence. If that would need more than
        `max_cells`, they are resampled from likelihood-weighted draws, with a warning.
        """
        root = root_seed(seed)
        codes, weights = self._sample_codes(draws, evidence, do=do, seed=root, max_cells=max_cells)
        if weights is not None:
            codes = codes[stream(root, 2).choice(len(codes), len(codes), p=weights)]
        return decode(self._names.nodes, self._names.states, codes.T)

    def _sample_codes(
        self,
        draws: int,
        evidence: Evidence | None = None,
        *,
        do: Evidence | None = None,
        seed: Seed = 0,
        max_cells: int = MAX_CELLS,
    ) -> tuple[NDArray[np.int16], NDArray[np.float64] | None]:
        """`sample` as state positions of shape (draws, nodes), and weights in place of resampling.

        The weights sum to 1. They are None if the draws are exact.
        """
        engine = self._inference(do, "exact", draws, seed, max_cells)
        check_number("draws", draws, high=MOST_SAMPLED_VALUES // len(self._names.nodes))
        codes, weights, log_evidence = engine.joint_draws(self._names.masks(evidence, "evidence"))
        if log_evidence == -np.inf:
            raise self._impossible(evidence, do, "exact" if weights is None else "sampled", draws)
        return codes.T, weights

    def _inference(
        self, do: Evidence | None, inference: str, draws: int, seed: Seed, max_cells: int
    ) -> Inference:
        engine = Inference.checked(self._model, inference, draws, seed, max_cells)
        masks = self._names.masks(do, "do")
        return engine.intervene(masks) if masks else engine

    def _allowed(self, evidence: Any) -> NDArray[np.bool_]:
        if not isinstance(evidence, list | tuple | np.ndarray) or not len(evidence):
            raise InputError(f"evidence must be a list of one or more sets; got {evidence!r}")
        allowed = self._model.open_sets(len(evidence))
        if not isinstance(evidence, np.ndarray):
            self._names.restrict(allowed, evidence)
            return allowed
        if evidence.shape != allowed.shape or evidence.dtype != bool:
            raise InputError(
                f"an evidence array must be boolean, of shape {allowed.shape}; "
                f"got {evidence.dtype} of shape {evidence.shape}"
            )
        return allowed & evidence

    def _batch(
        self, engine: Inference, allowed: NDArray[np.bool_], soft: Mapping[int, NDArray]
    ) -> QueryBatch:
        own = np.s_[:, : allowed.shape[1], : allowed.shape[2]]
        if soft:
            engine, allowed = engine.soften(allowed, soft)
        (probabilities, squares, log_evidence, unseen), inference = engine.marginals(allowed)
        # Dividing by the sum makes an observed state exactly 1.
        with np.errstate(invalid="ignore"):
            probabilities = probabilities / probabilities.sum(axis=-1, keepdims=True)
        probabilities[log_evidence == -np.inf] = np.nan
        # Likelihoods above 1 are only ratios, and stay scaled so that the largest is 1.
        scale = np.prod([min(values.max(), 1) for values in soft.values()])
        possible = allowed if inference == "exact" else possible_states(engine.model, allowed)
        return QueryBatch(
            probabilities[own],
            np.minimum(np.exp(log_evidence), 1) * scale,
            inference,
            _squares=squares[own],
            _unseen=unseen,
            _possible=possible[own],
            _names=self._names,
        )

    def _impossible(
        self,
        evidence: Evidence | None,
        do: Evidence | None,
        inference: str,
        draws: int,
        soft: SoftEvidence | None = None,
    ) -> InputError:
        text = self._names.describe(self._names.masks(evidence, "evidence"))
        if soft is not None and len(soft):
            text = f"{text} with " if evidence is not None and len(evidence) else ""
            text += f"what soft says of {list_names(soft.keys())}"
        if do is not None and len(do):
            text += f" after setting {self._names.describe(self._names.masks(do, 'do'))}"
        if inference == "exact":
            return InputError(f"the evidence is impossible: {text} has probability 0")
        remedy = "use inference exact or likelihood" if inference == "logic" else "raise max_cells"
        return InputError(
            f"none of {counted(int(draws), 'draw')} met the evidence {text}, which is impossible "
            f"or very rare. Raise draws, or {remedy}"
        )
