"""Streaming blocks of scenarios through every model, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks, stop_if_cancelled
from bncredit.errors import InputError
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw, Sampler, ScenarioBlock
from bncredit.losses._given import Given
from bncredit.losses._measures import Distribution
from bncredit.losses._mechanisms import DefaultRule
from bncredit.losses._severity import Positions, Severity
from bncredit.losses._thinning import TILE

STANDARD = "standard"
_DENSE_CELLS = 1 << 19  # scenarios x issuers that a mechanism is shown at a time
_TASK_NANOSECONDS = 1e8
_MOST_VALUES = 1 << 16  # distinct losses of a model before only its tail is kept


@dataclass(frozen=True)
class Simulation:
    """All that fixes a run, so that any block can be drawn anywhere, and drawn again."""

    sampler: Sampler
    severity: Severity
    rules: dict[str, DefaultRule]
    scenarios: int
    root: int
    given: Given | None = None
    positions: Positions | None = None

    @property
    def block_size(self) -> int:
        """Depends on the portfolio alone, so that a model's result does not depend on others."""
        pds = self.sampler.model.pds
        defaults = pds.sum() + (0 if self.given is None else len(pds) / 8)
        return TILE * int(np.clip(2**25 // TILE // max(len(pds), 100 * defaults), 1, 128))

    def tasks(self) -> list[range]:
        """Runs of whole blocks that take about a tenth of a second."""
        pds = self.sampler.model.pds
        defaults = pds.sum() * (1 if self.sampler.proposal is None else 10) + 1
        defaults += 0 if self.given is None else len(pds) / 8
        sparse = sum(_is_sparse(rule) for rule in self.rules.values())
        cost = 30 * (defaults * (1 + sparse) + len(pds) * (0.005 + len(self.rules) - sparse))
        blocks = np.clip(_TASK_NANOSECONDS / cost, 0, 2**18) // self.block_size
        return chunks(self.scenarios, self.block_size * max(int(blocks), 1))

    def draws(self, task: range) -> Iterator[Draw]:
        for first in task[:: self.block_size]:
            rng = stream(self.root, 0, first // self.block_size)
            yield self.sampler.draw(rng, min(self.block_size, task.stop - first))

    def outcomes(self, draw: Draw) -> Iterator[tuple[str, Draw, Defaults]]:
        """Each model's defaults in a block, and the block with that model's weights."""
        draws = dict.fromkeys(self.rules, draw)
        if self.given is not None:
            draws = self.given.draws(self.sampler.model, draw)
            draw = draws[STANDARD]  # whose event is that of every dense rule
        dense = self._dense_defaults(draw)
        for name, rule in self.rules.items():
            stop_if_cancelled()
            if name in dense:
                yield name, draws[name], dense[name]
            else:
                yield name, draws[name], rule.sparse_defaults(self.sampler, draws[name])  # type: ignore[attr-defined]

    def losses(
        self, draw: Draw, defaults: Defaults, rates: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The scenarios of a block that have a default, and their losses."""
        sources, amounts = self.sampler.model.sources, self.severity.amounts(draw, defaults)
        rates = np.zeros((len(sources), 4)) if rates is None else rates
        return _kernels.tally(*defaults, amounts, draw.weights, sources, rates)

    def issuer_losses(self, draw: Draw, defaults: Defaults) -> tuple[NDArray, NDArray, NDArray]:
        """The terms of `losses`: scenarios, ascending, with an issuer and its loss."""
        return defaults.rows, defaults.issuers, self.severity.amounts(draw, defaults)

    def position_losses(self, draw: Draw, defaults: Defaults) -> Iterator[tuple[NDArray, ...]]:
        """The same by position, a row of the portfolio, in pieces of whole scenarios."""
        assert self.positions is not None
        for piece in self.positions.pieces(defaults):
            hits = self.positions.hits(self.severity, draw, piece)
            yield piece.rows[hits.defaults], hits.positions, hits.amounts * hits.counts

    def _dense_defaults(self, draw: Draw) -> dict[str, Defaults]:
        parts: dict[str, list] = {n: [] for n, rule in self.rules.items() if not _is_sparse(rule)}
        names = len(self.sampler.slopes)
        for rows in chunks(len(draw.weights), max(_DENSE_CELLS // names, 1)) if parts else ():
            block = ScenarioBlock(self.sampler, draw, rows)
            for name, cells in parts.items():
                stop_if_cancelled()
                dense = np.asarray(self.rules[name](block))
                if dense.shape != (len(rows), names) or dense.dtype != bool:
                    raise InputError(
                        f"mechanism {name!r} must return booleans of shape ({len(rows)}, {names}),"
                        f" scenarios by issuers; got {dense.dtype} of shape {dense.shape}"
                    )
                cells.append(np.flatnonzero(dense) + rows.start * names)
        return {
            name: Defaults(*(a.astype(np.uint32) for a in np.divmod(np.concatenate(cells), names)))
            for name, cells in parts.items()
        }


@dataclass
class Totals:
    """One model's results so far. `rates` is as the `tally` kernel fills it."""

    rates: NDArray[np.float64]
    parts: list[Distribution] = field(default_factory=list)
    losses: list[NDArray] = field(default_factory=list)
    weights: list[NDArray] = field(default_factory=list)

    def add(self, other: Totals, tail: float) -> None:
        self.rates += other.rates
        self.parts += other.parts
        self.losses += other.losses
        self.weights += other.weights
        # Merging only once the new values outnumber the old keeps the total time linear.
        sizes = [len(part.values) for part in self.parts]
        if sum(sizes[1:]) > max(sizes[0], _MOST_VALUES) or len(sizes) > 1000:
            self.merge(tail)

    def merge(self, tail: float) -> None:
        merged = Distribution.merged(self.parts)
        self.parts = [merged.lumped(tail) if len(merged.values) > _MOST_VALUES else merged]


def run(plan: Simulation, level: float, keep_losses: bool) -> dict[str, Totals]:
    """Each model's totals in one part, good for risk measures from `level` up."""
    totals = {name: Totals(np.zeros((len(plan.sampler.slopes), 4))) for name in plan.rules}
    tail = max(3 * (1 - level), 0.05)
    work = partial(_run_task, plan, keep_losses)
    for of_task in map_tasks(work, plan.tasks(), "Simulating losses"):
        for name, total in totals.items():
            total.add(of_task[name], tail)
    for total in totals.values():
        total.merge(tail)
    return totals


def _run_task(plan: Simulation, keep_losses: bool, task: range) -> dict[str, Totals]:
    totals = {name: Totals(np.zeros((len(plan.sampler.slopes), 4))) for name in plan.rules}
    by_block: dict[str, list] = {name: [] for name in plan.rules}
    for block, draw in enumerate(plan.draws(task)):
        for name, model_draw, defaults in plan.outcomes(draw):
            rows, losses = plan.losses(model_draw, defaults, totals[name].rates)
            by_block[name].append((rows + block * plan.block_size, losses, model_draw.weights))
    weighted = plan.sampler.proposal is not None or plan.given is not None
    for name, total in totals.items():
        *columns, blocks = zip(*by_block.pop(name), strict=True)
        rows, losses = map(np.concatenate, columns)
        if plan.given is not None or name == next(iter(totals)):
            weights = np.concatenate(blocks)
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
            total.weights = [weights]
    return totals


def _is_sparse(rule: DefaultRule) -> bool:
    return hasattr(rule, "sparse_defaults")
