"""Choosing between exact and sampled answers, and saying so.

`_sampling` is imported only where draws are made, so that an exact answer does not load Numba.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_count, counted
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import warn
from bncredit.bayesnet import _exact
from bncredit.bayesnet._exact import Elimination, plan_elimination
from bncredit.bayesnet._model import Estimates, Masks, Model, effective_draws
from bncredit.errors import ReliabilityWarning

METHODS = ("exact", "logic", "likelihood")
DRAWS = 400_000
MAX_CELLS = 10_000_000
# Many sets of evidence are answered exactly up to this many times `max_cells` in all.
BATCH_ALLOWANCE = 100
_CELLS_PER_TASK = 500_000
_SETS_PER_TASK = 16  # at least, if max_cells allows: NumPy is slow along a shorter last axis
_FEW_DRAWS = 100
# In a shared sample, a set that fewer draws meet gets its own likelihood weighting.
_FEW_SHARED_DRAWS = 400


@dataclass(frozen=True)
class Inference:
    """A model and the way to question it. Each answer comes with the method that gave it."""

    model: Model
    inference: str
    draws: int
    seed: int
    max_cells: int

    @classmethod
    def checked(
        cls, model: Model, inference: str, draws: int, seed: Seed, max_cells: int
    ) -> "Inference":
        check_count("draws", draws)
        inference, max_cells = (
            check_choice("inference", inference, METHODS),
            check_count("max_cells", max_cells),
        )
        return cls(model, inference, int(draws), root_seed(seed), max_cells)

    def intervene(self, masks: Masks) -> "Inference":
        """Cut these nodes from their parents. Several states share a node as they usually do."""
        shares = {node: mask.astype(float) for node, mask in masks.items()}
        if any(mask.sum() > 1 for mask in masks.values()):
            usual = self.marginals(self.model.open_sets(1))[0].probabilities[0]
            for node, mask in masks.items():
                if (share := usual[node, : len(mask)] * mask).any():
                    shares[node] = share
        model = self.model.cut({node: share / share.sum() for node, share in shares.items()})
        return replace(self, model=model)

    def soften(
        self, allowed: NDArray[np.bool_], likelihoods: Mapping[int, NDArray[np.float64]]
    ) -> tuple["Inference", NDArray[np.bool_]]:
        """Pearl's virtual evidence: each node gets a child, seen in a state with these chances."""
        nodes, states = allowed.shape[1:]
        chances = [values / values.max() for values in likelihoods.values()]
        model = Model(
            (*self.model.parents, *((node,) for node in likelihoods)),
            (*self.model.tables, *(np.column_stack([seen, 1 - seen]) for seen in chances)),
            [*self.model.order, *range(nodes, nodes + len(chances))],
        )
        wider = model.open_sets(len(allowed))
        wider[:, :nodes, :states], wider[:, nodes:, 1] = allowed, False
        for node, values in likelihoods.items():
            wider[:, node, : len(values)] &= values > 0
        return replace(self, model=model), wider

    def marginals(self, allowed: NDArray[np.bool_]) -> tuple[Estimates, str]:
        """Every node's probabilities for each set of evidence."""
        model, sets, inference = self.model, len(allowed), self.inference
        plan = self._plan(tuple(range(len(model.tables))), sets=sets)
        if plan is not None:
            cells = min(max(_CELLS_PER_TASK, _SETS_PER_TASK * plan.cells), self.max_cells)
            size = max(1, cells // plan.cells)
            tasks = [allowed[task.start : task.stop] for task in chunks(sets, size)]
            parts = map_tasks(partial(_exact.marginals, model, plan), tasks, "Queries")
            probabilities, log_evidence = map(np.concatenate, zip(*parts, strict=True))
            return Estimates.exact(probabilities, log_evidence), "exact"
        from bncredit.bayesnet import _sampling

        if inference == "logic" or (inference == "exact" and sets > 1):
            estimates = _sampling.logic_marginals(model, allowed, self.draws, self._key())
            if inference == "exact":
                self._redo_rare(estimates, allowed)
            return _checked(estimates), "logic"
        return _checked(self._weigh_each(allowed, self.draws)), "likelihood"

    def counts(self, evidence: Masks, event: Masks) -> tuple[Estimates, str]:
        """The distribution of how many of the event's nodes are in their states, as one node."""
        plan = self._plan(self.model.ancestors([*evidence, *event]), depth=len(event) + 1)
        if plan is not None:
            shares = _exact.count_distribution(self.model, plan, evidence, event)[None, None]
            log_evidence = _exact.log_probability(self.model, plan, evidence)
            return Estimates.exact(shares, np.array([log_evidence])), "exact"
        from bncredit.bayesnet import _sampling

        logic = self.inference == "logic"
        estimate = _sampling.logic_counts if logic else _sampling.weighted_marginals
        estimates = estimate(self.model, evidence, self.draws, self._key(), event)
        return _checked(estimates), "logic" if logic else "likelihood"

    def joint_draws(self, evidence: Masks) -> tuple[NDArray[np.int16], NDArray | None, float]:
        """Codes of shape (nodes, draws), weights that sum to 1 or None, and log P(evidence)."""
        from bncredit.bayesnet import _sampling

        model, log_evidence = self.model, 0.0
        if evidence:
            # Only the evidence's ancestors change: the other nodes keep their own tables.
            plan = self._plan(model.ancestors(evidence))
            if plan is None:
                return self._weighted_draws(evidence)
            model, log_evidence = _exact.posterior_model(model, plan, evidence)
        return _sampling.weighted_draws(model, {}, self.draws, self._key())[0], None, log_evidence

    def _weighted_draws(self, evidence: Masks) -> tuple[NDArray[np.int16], NDArray | None, float]:
        from bncredit.bayesnet import _sampling

        codes, log_weights = _sampling.weighted_draws(self.model, evidence, self.draws, self._key())
        top = log_weights.max()
        if top == -np.inf:
            return codes, np.zeros(self.draws), top
        weights = np.exp(log_weights - top)
        total = weights.sum()
        unseen = _sampling.unseen_share(self.model, evidence, top + np.log(total))
        effective = np.array([total**2 / (weights**2).sum()])
        _warn_if_unsure(effective, np.array([unseen]), min(_FEW_DRAWS, self.draws / 2))
        return codes, weights / total, top + np.log(total / self.draws)

    def _plan(self, nodes: tuple[int, ...], *, sets: int = 1, depth: int = 1) -> Elimination | None:
        if self.inference != "exact":
            return None
        room = self.max_cells * min(1 / depth, BATCH_ALLOWANCE / sets)
        plan = plan_elimination(self.model, nodes, room)
        if plan is None:
            warn(
                ReliabilityWarning(
                    f"exact inference would need more than max_cells={self.max_cells:,} allows, "
                    f"so the answer is sampled with {counted(self.draws, 'draw')} and has a "
                    "standard error. For an exact one, raise max_cells or learn the network with "
                    "fewer parents"
                )
            )
        return plan

    def _weigh_each(self, allowed: NDArray[np.bool_], draws: int) -> Estimates:
        from bncredit.bayesnet import _sampling

        weigh = partial(_sampling.weighted_marginals, self.model, draws=draws, seed=self._key(1))
        sets = [self.model.masks_of(row) for row in allowed]
        parts = [weigh(sets[0])] if len(sets) == 1 else map_tasks(weigh, sets, "Queries")
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def _redo_rare(self, estimates: Estimates, allowed: NDArray[np.bool_]) -> None:
        accepted = np.exp(estimates.log_evidence) * self.draws
        rare = np.flatnonzero(accepted < _FEW_SHARED_DRAWS)
        if len(rare):
            again = self._weigh_each(allowed[rare], max(self.draws // 20, min(self.draws, 5000)))
            for whole, part in zip(estimates, again, strict=True):
                whole[rare] = part

    def _key(self, purpose: int = 0) -> int:
        return int(stream(self.seed, purpose).integers(2**63))


def _checked(estimates: Estimates) -> Estimates:
    # A set that no draw met has no answer to doubt, and its caller says so.
    met = estimates.log_evidence > -np.inf
    _warn_if_unsure(effective_draws(estimates.squares)[met], estimates.unseen[met], _FEW_DRAWS)
    return estimates


def _warn_if_unsure(effective: NDArray, unseen: NDArray, few: float) -> None:
    if (effective < few).any():
        warn(
            ReliabilityWarning(
                "the evidence is so rare that an answer rests on about "
                f"{counted(effective.min(), 'effective draw')}, too few to trust it or its "
                "standard error. Raise draws, or use inference exact or likelihood"
            )
        )
    # No share's standard error is far above 0.5 / sqrt(effective), so this is four of the largest.
    elif (unseen * np.sqrt(effective) > 2).any():
        warn(
            ReliabilityWarning(
                "a rare cause that was never drawn could explain the evidence far better than any "
                f"draw did, and move an answer by {unseen.max():.2g} or more, which the standard "
                "errors do not cover. Raise draws, or use inference exact with enough max_cells"
            )
        )
