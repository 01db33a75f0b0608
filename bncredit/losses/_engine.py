"""Streaming blocks of scenarios through every model, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._core.checks import check_number
from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks, stop_if_cancelled
from bncredit.errors import InputError
from bncredit.losses import _kernels
from bncredit.losses._conditional import Given
from bncredit.losses._draws import Defaults, Draw, Sampler, ScenarioBlock
from bncredit.losses._measures import Distribution
from bncredit.losses._mechanisms import DefaultRule
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._thinning import TILE

STANDARD = "standard"
_DENSE_CELLS = 1 << 19  # scenarios x issuers that a mechanism is shown at a time
_TASK_NANOSECONDS = 1e8
_MOST_VALUES = 1 << 16  # distinct losses of a model before only its tail is kept
_LEAST_LOG = -600.0  # of an LGD that a float still holds


@dataclass(frozen=True)
class Simulation:
    """All that fixes a run, so that any block can be drawn anywhere, and drawn again."""

    sampler: Sampler
    severity: Severity
    rules: dict[str, DefaultRule]
    scenarios: int
    root: int
    given: Given | None = None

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
    for found in map_tasks(work, plan.tasks(), "Simulating losses"):
        for name, total in totals.items():
            total.add(found[name], tail)
    for total in totals.values():
        total.merge(tail)
    return totals


def _run_task(plan: Simulation, keep_losses: bool, task: range) -> dict[str, Totals]:
    totals = {name: Totals(np.zeros((len(plan.sampler.slopes), 4))) for name in plan.rules}
    found: dict[str, list] = {name: [] for name in plan.rules}
    for block, draw in enumerate(plan.draws(task)):
        for name, own, defaults in plan.outcomes(draw):
            rows, losses = plan.losses(own, defaults, totals[name].rates)
            found[name].append((rows + block * plan.block_size, losses, own.weights))
    weighted = plan.sampler.proposal is not None or plan.given is not None
    for name, total in totals.items():
        *columns, blocks = zip(*found.pop(name), strict=True)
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


@dataclass(frozen=True)
class Severity:
    """Issuer i loses fixed[i], and exposure x Beta(a, b) on each of its claims (exposure, a, b).

    An issuer has one recovery. The LGD of its largest claim, claims[leads[i]], is drawn, and
    its others[starts[i]:starts[i + 1]] lose the same quantile of their own laws.
    """

    fixed: NDArray[np.float64]
    leads: NDArray[np.int64]
    claims: NDArray[np.float64]
    starts: NDArray[np.int64]
    others: NDArray[np.float64]

    @classmethod
    def of(cls, portfolio: Portfolio, concentration: float | None) -> Severity:
        """A position's `lgd_std` sets a + b, else `concentration` does, else its LGD is fixed."""
        rows, names = portfolio.positions, portfolio.issuers.index
        issuer = names.get_indexer(rows["issuer"])
        exposure, lgd = rows["exposure"].to_numpy(float), rows["lgd"].to_numpy(float)
        total = np.full(len(rows), np.inf)
        if concentration is not None:
            total[:] = check_number("lgd_concentration", concentration, 0, strict=True)
        if "lgd_std" in rows:
            variance = rows["lgd_std"].to_numpy(float) ** 2
            given = variance > 0
            total[variance == 0] = np.inf
            total[given] = (lgd * (1 - lgd))[given] / variance[given] - 1
        random = (total < 1e12) & (lgd > 0) & (lgd < 1)
        fixed = np.bincount(issuer, np.where(random, 0, exposure * lgd), len(names))
        # On this grid every sum is exact, so equal losses tie whatever the order of addition.
        grid = np.spacing(2 * np.abs(fixed).sum() + 1e-290)
        # Positions with the same LGD law are one claim.
        laws = pd.DataFrame({"issuer": issuer, "lgd": lgd, "total": total, "exposure": exposure})
        net = laws[random].groupby(["issuer", "lgd", "total"], as_index=False).sum()
        net = net.iloc[np.lexsort((-net["exposure"].abs(), net["issuer"]))]
        shapes = net["total"] * net["lgd"], net["total"] * (1 - net["lgd"])
        claims = np.array(np.column_stack([net["exposure"], *shapes]), dtype=float, order="C")
        owners, lead = net["issuer"].to_numpy(), ~net["issuer"].duplicated().to_numpy()
        leads = np.full(len(names), -1)
        leads[owners[lead]] = np.arange(lead.sum())
        starts = np.searchsorted(owners[~lead], np.arange(len(names) + 1))
        return cls(np.round(fixed / grid) * grid, leads, claims[lead], starts, claims[~lead])

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The loss on each default. An issuer's LGD in a scenario is the same in every model."""
        amounts = _kernels.fixed_losses(defaults.issuers, self.fixed)
        if len(self.claims):
            log_odds = _kernels.add_random_losses(
                draw.keys[1], *defaults, self.leads, self.claims, amounts
            )
            if len(self.others):
                self._add_others(defaults.issuers, log_odds, amounts)
        return amounts

    def _add_others(self, issuers: NDArray, log_odds: NDArray, amounts: NDArray) -> None:
        counts = np.diff(self.starts)[issuers]
        at = np.flatnonzero(counts)
        _, a, b = self.claims[self.leads[issuers[at]]].T
        quantiles = np.zeros(len(issuers))
        quantiles[at] = _beta_cdf(a, b, log_odds[at])
        for turn in range(counts.max(initial=0)):
            at = at[counts[at] > turn]
            exposure, a, b = self.others[self.starts[issuers[at]] + turn].T
            amounts[at] += exposure * special.betaincinv(a, b, quantiles[at])


def _beta_cdf(a: NDArray, b: NDArray, log_odds: NDArray) -> NDArray:
    """Measured from the nearer end, since a U-shaped law's draws round to 0 or 1."""
    high = log_odds > 0
    a, b, log_x = np.where(high, b, a), np.where(high, a, b), special.log_expit(-np.abs(log_odds))
    # So near to 0, the distribution function is a power of x.
    held = np.maximum(log_x, _LEAST_LOG)
    tail = special.betainc(a, b, np.exp(held)) * np.exp(a * (log_x - held))
    return np.where(high, 1 - tail, tail)
