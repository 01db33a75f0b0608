"""Streaming blocks of scenarios through every model, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._parallel import chunks, map_tasks, stop_if_cancelled
from bncredit._seeds import stream
from bncredit.errors import InputError
from bncredit.losses import _kernels
from bncredit.losses._distribution import Distribution
from bncredit.losses._draws import Defaults, Draw, Sampler, ScenarioBlock
from bncredit.losses._mechanisms import DefaultRule, ThresholdRule, standard_rule
from bncredit.losses._severity import Severity
from bncredit.losses._thinning import TILE

STANDARD = "standard"

_DENSE_CELLS = 1 << 19  # scenarios x issuers that a mechanism is shown at a time
_TASK_NANOSECONDS = 1e8
_MOST_VALUES = 1 << 16  # distinct losses of a model before only its tail is kept


@dataclass(frozen=True)
class Plan:
    """All that fixes a run, so that any block can be drawn anywhere, and drawn again."""

    sampler: Sampler
    severity: Severity
    rules: dict[str, DefaultRule]
    scenarios: int
    root: int

    @property
    def block_size(self) -> int:
        """Depends on the portfolio alone, so that a model's result does not depend on others."""
        pds = self.sampler.model.pds
        return TILE * int(np.clip(2**25 // TILE // max(len(pds), 100 * pds.sum()), 1, 128))

    def tasks(self) -> list[range]:
        """Runs of whole blocks that take about a tenth of a second."""
        pds = self.sampler.model.pds
        defaults = pds.sum() * (1 if self.sampler.proposal is None else 10) + 1
        sparse = sum(_is_sparse(rule) for rule in self.rules.values())
        cost = 30 * (defaults * (1 + sparse) + len(pds) * (0.005 + len(self.rules) - sparse))
        blocks = np.clip(_TASK_NANOSECONDS / cost, 0, 2**18) // self.block_size
        return chunks(self.scenarios, self.block_size * max(int(blocks), 1))

    def draws(self, task: range) -> Iterator[Draw]:
        for first in task[:: self.block_size]:
            rng = stream(self.root, 0, first // self.block_size)
            yield self.sampler.draw(rng, min(self.block_size, task.stop - first))

    def defaults(self, draw: Draw) -> Iterator[tuple[str, Defaults]]:
        """Each model's defaults in a block."""
        dense = self._dense_defaults(draw)
        for name, rule in self.rules.items():
            stop_if_cancelled()
            if isinstance(rule, ThresholdRule):
                yield name, rule.sparse(self.sampler, draw)
            else:
                yield name, draw.defaults if rule is standard_rule else dense[name]

    def losses(
        self, draw: Draw, defaults: Defaults, rates: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The scenarios of a block that have a default, and their losses."""
        sources, amounts = self.sampler.model.sources, self.severity.amounts(draw, defaults)
        rates = np.zeros((len(sources), 4)) if rates is None else rates
        return _kernels.tally(*defaults, amounts, draw.weights, sources, rates)

    def _dense_defaults(self, draw: Draw) -> dict[str, Defaults]:
        parts: dict[str, list] = {n: [] for n, rule in self.rules.items() if not _is_sparse(rule)}
        names = len(self.sampler.slopes)
        for rows in chunks(len(draw.weights), max(_DENSE_CELLS // names, 1)) if parts else ():
            block = ScenarioBlock(self.sampler, draw, rows)
            for name, found in parts.items():
                stop_if_cancelled()
                dense = np.asarray(self.rules[name](block))
                if dense.shape != (len(rows), names) or dense.dtype != bool:
                    raise InputError(
                        f"mechanism {name!r} must return booleans of shape ({len(rows)}, {names}),"
                        f" scenarios by issuers; got {dense.dtype} of shape {dense.shape}"
                    )
                found.append(np.flatnonzero(dense) + rows.start * names)
        return {
            name: Defaults(*(a.astype(np.uint32) for a in np.divmod(np.concatenate(found), names)))
            for name, found in parts.items()
        }


@dataclass
class Totals:
    """One model's results so far. `rates` is as the `tally` kernel fills it."""

    rates: NDArray[np.float64]
    parts: list[Distribution] = field(default_factory=list)
    losses: list[NDArray] = field(default_factory=list)

    def add(self, other: "Totals", tail: float) -> None:
        self.rates += other.rates
        self.parts += other.parts
        self.losses += other.losses
        # Merging only once the new values outnumber the old keeps the total time linear.
        sizes = [len(part.values) for part in self.parts]
        if sum(sizes[1:]) > max(sizes[0], _MOST_VALUES) or len(sizes) > 1000:
            self.merge(tail)

    def merge(self, tail: float) -> None:
        merged = Distribution.merged(self.parts)
        self.parts = [merged.lumped(tail) if len(merged.values) > _MOST_VALUES else merged]


def run(plan: Plan, level: float, keep_losses: bool) -> tuple[dict[str, Totals], NDArray | None]:
    """Each model's totals in one part, good for risk measures from `level` up, and kept weights."""
    totals = {name: Totals(np.zeros((len(plan.sampler.slopes), 4))) for name in plan.rules}
    tail, weights = max(3 * (1 - level), 0.05), []
    work = partial(_run_task, plan, keep_losses)
    for found, task_weights in map_tasks(work, plan.tasks(), "Simulating losses"):
        weights.append(task_weights)
        for name, total in totals.items():
            total.add(found[name], tail)
    for total in totals.values():
        total.merge(tail)
    return totals, np.concatenate(weights) if keep_losses else None


def _run_task(plan: Plan, keep_losses: bool, task: range) -> tuple[dict[str, Totals], NDArray]:
    totals = {name: Totals(np.zeros((len(plan.sampler.slopes), 4))) for name in plan.rules}
    found: dict[str, list] = {name: [] for name in plan.rules}
    blocks: list[NDArray] = []
    for draw in plan.draws(task):
        for name, defaults in plan.defaults(draw):
            rows, losses = plan.losses(draw, defaults, totals[name].rates)
            found[name].append((rows + len(blocks) * plan.block_size, losses))
        blocks.append(draw.weights)
    weights = np.concatenate(blocks)
    weighted = plan.sampler.proposal is not None
    for name, total in totals.items():
        rows, losses = map(np.concatenate, zip(*found.pop(name), strict=True))
        parts = [Distribution.of(losses, weights[rows] if weighted else None)]
        if len(rows) < len(weights):
            sums = squares = np.array([len(weights) - len(rows)], dtype=float)
            if weighted:
                quiet = np.delete(weights, rows)
                sums, squares = quiet.sum(keepdims=True), (quiet**2).sum(keepdims=True)
            parts.append(Distribution(np.zeros(1), sums, squares, np.zeros(4)))
        total.parts = parts
        if keep_losses:
            total.losses = [np.bincount(rows, losses, len(weights))]
    return totals, weights if keep_losses else np.zeros(0)


def _is_sparse(rule: DefaultRule) -> bool:
    return rule is standard_rule or isinstance(rule, ThresholdRule)
