"""The migration engine: the default engine's scenarios, and then a rating for each survivor.

An issuer's row of the transition matrix cuts its latent value X into year-end ratings. It ends at
rating k or worse if

    X < calm(k) + sum over its sources i of shift(i) D(i),

with D for default. The shifts are the default model's, so a source's default moves all the cuts,
and each calm cut is solved so that the row still holds.

References
----------
Gupton, Finger and Bhatia (1997), CreditMetrics: Technical Document. It has no contagion.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from bncredit._core.checks import list_names
from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._engine import STANDARD, Simulation
from bncredit.losses._expiry import TimedPositions, TimedSeverity
from bncredit.losses._mechanisms import CascadeRule
from bncredit.losses._quadrature import calm_cuts
from bncredit.losses._rating_kernels import Cuts, cell_ranks, draw_ratings, with_rating_terms
from bncredit.losses._thinning import TILE
from bncredit.losses._valuation import RatedBook

Terms = tuple[NDArray, NDArray, NDArray]  # scenarios, ascending, with a holding and its loss
_NO_TERMS = np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0)
_BLOCK_CELLS, _TASK_CELLS, _PILOT_CELLS = 1 << 25, 1 << 26, 1 << 24
_HUGE_SHIFT = 200
# Ratings and default times hash the cells of a block, each with a key of its own.
_RATINGS, _TIMES = np.uint64(0x5DEECE66D1234567), np.uint64(0x2545F4914F6CDD1D)


class Holdings(NamedTuple):
    """Holding h loses losses[h, k] if issuers[h] ends at rating k, and 0 in default.

    A guaranteed one takes the better of that rating and its guarantor's. One whose seller defaults
    gains nothing. -1 is no seller or guarantor.
    """

    issuers: NDArray[np.uint32]
    sellers: NDArray[np.int64]
    guarantors: NDArray[np.int64]
    losses: NDArray[np.float64]

    def select(self, wanted: NDArray | slice) -> Holdings:
        return Holdings._make(np.asarray(column)[wanted] for column in self)


@dataclass(frozen=True)
class _RatedDraw(Draw):
    """A block as one model sees it. Its `ratings` are kept once they have been drawn in full."""

    cuts: Cuts
    ratings: list[NDArray] = field(default_factory=list)


@dataclass(frozen=True)
class _PairedPositions(TimedPositions):
    """A default has the same time in every model."""

    def default_times(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        return cell_ranks(draw.keys[2] ^ _TIMES, *defaults)


@dataclass(frozen=True, kw_only=True)
class MigrationSimulation(Simulation):
    """Adds rating changes to each scenario's loss.

    `by_issuer` has a holding for each issuer, of its positions without a seller or a guarantor, and
    then one for each of the others. All losses lie on one grid, so that sums are exact.
    """

    cuts: dict[str, Cuts]
    by_issuer: Holdings
    by_position: Holdings

    @property
    def block_size(self) -> int:
        most = TILE * max(_BLOCK_CELLS // TILE // len(self.by_position.issuers), 1)
        return min(super().block_size, most)

    def tasks(self) -> list[range]:
        cells = self.block_size * len(self.by_issuer.issuers) * len(self.rules)
        size = self.block_size * max(_TASK_CELLS // cells, 1)
        return chunks(self.scenarios, min(size, len(super().tasks()[0])))

    def outcomes(self, draw: Draw) -> Iterator[tuple[str, Draw, Defaults]]:
        for name, weighted, defaults in super().outcomes(draw):
            yield name, _RatedDraw(**vars(weighted), cuts=self.cuts[name]), defaults

    def losses(
        self, draw: Draw, defaults: Defaults, rates: NDArray | None = None, keep: bool = False
    ) -> tuple[NDArray, NDArray]:
        """Every scenario and its loss. `keep` spares `ratings` from drawing them again."""
        protected = self.protected()
        losses = self._draw(draw, defaults, keep or len(protected.issuers) > 0)
        if len(protected.issuers):
            rows, _, amounts = self.rating_terms(draw, defaults, protected)
            losses += np.bincount(rows, amounts, len(losses))
        rows, amounts = super().losses(draw, defaults, rates)
        losses[rows] += amounts
        return np.arange(len(losses)), losses

    def issuer_losses(self, draw: Draw, defaults: Defaults) -> Terms:
        terms = super().issuer_losses(draw, defaults)
        rows, holdings, amounts = self.rating_terms(draw, defaults, self.by_issuer, terms)
        if len(self.protected().issuers):
            holdings = self.by_issuer.issuers[holdings]
        return rows, holdings, amounts

    def position_losses(self, draw: Draw, defaults: Defaults) -> Iterator[Terms]:
        pieces = zip(*super().position_losses(draw, defaults), strict=True)
        rows, positions, amounts = map(np.concatenate, pieces)
        yield self.rating_terms(draw, defaults, self.by_position, (rows, positions, amounts))

    def protected(self) -> Holdings:
        """The positions whose rating losses depend on a seller or a guarantor."""
        return self.by_issuer.select(slice(len(self.sampler.slopes), None))

    def ratings(self, draw: Draw, defaults: Defaults) -> NDArray[np.uint8]:
        """Scenarios x issuers: the year-end rating, or default."""
        assert isinstance(draw, _RatedDraw)
        if not draw.ratings:
            self._draw(draw, defaults, keep=True)
        return draw.ratings[0]

    def rating_terms(
        self, draw: Draw, defaults: Defaults, holdings: Holdings, others: Terms = _NO_TERMS
    ) -> Terms:
        """The holdings' losses on rating changes, among any `others`."""
        return with_rating_terms(*others, self.ratings(draw, defaults), *holdings)

    def _draw(self, draw: Draw, defaults: Defaults, keep: bool) -> NDArray[np.float64]:
        """Each scenario's loss on the rating changes of positions without protection."""
        assert isinstance(draw, _RatedDraw)
        model = self.sampler.model
        ratings = np.empty((len(draw.weights) * keep, len(model.names)), np.uint8)
        factors = model.loadings.astype(np.float32), model.noise_scale.astype(np.float32)
        block = draw.keys[2] ^ _RATINGS, draw.common, *defaults
        losses = draw_ratings(*block, *factors, *draw.cuts, self.by_issuer.losses, ratings)
        if keep:
            draw.ratings[:] = [ratings]
        return losses


def with_migration(
    plan: Simulation, book: RatedBook, preserves_pd: Mapping[str, bool], concentration: float | None
) -> MigrationSimulation:
    """The plan with rating changes. Its rules must not yet be conditioned on named defaults."""
    if inflating := [name for name, preserves in preserves_pd.items() if not preserves]:
        raise InputError(
            f"migration needs models that keep each PD, since the transition matrix could not hold "
            f"otherwise. Leave out {list_names(map(repr, inflating))}"
        )
    rows, names = plan.positions, len(plan.sampler.slopes)
    assert rows is not None
    rating_losses = np.pad(np.nan_to_num(book.rating_losses), ((0, 0), (0, 1)))
    timed = _PairedPositions.of_years(book.portfolio, rows, book.years, book.unchanged)
    room = 2 * np.abs(rating_losses).max(axis=1).sum()
    severity = TimedSeverity.of_positions(book.portfolio, timed, concentration, room)
    by_position = Holdings(
        rows.issuers.astype(np.uint32),
        np.where(rows.exposures < 0, rows.providers, -1),
        np.where(rows.exposures > 0, rows.providers, -1),
        np.round(rating_losses / severity.grid) * severity.grid,
    )
    plain, netted = rows.providers < 0, np.zeros((names, rating_losses.shape[1]))
    np.add.at(netted, rows.issuers[plain], by_position.losses[plain])
    nobody = np.full(names, -1)
    issuers = Holdings(np.arange(names, dtype=np.uint32), nobody, nobody, netted)
    protected = by_position.select(~plain & rating_losses.any(axis=1))
    by_issuer = Holdings._make(np.concatenate([issuers[k], protected[k]]) for k in range(4))
    # Each rating's chance with that of all worse ones, from the second best down to default
    chances = book.probabilities.to_numpy(float)
    or_worse = np.minimum(chances[:, :0:-1].cumsum(axis=1)[:, ::-1], 1)
    or_worse[chances[:, :-1].cumsum(axis=1) == 0] = 1
    return MigrationSimulation(
        **vars(replace(plan, severity=severity, positions=timed)),
        cuts={name: _cuts(plan, name, or_worse) for name in plan.rules},
        by_issuer=by_issuer,
        by_position=by_position,
    )


def _cuts(plan: Simulation, name: str, or_worse: NDArray) -> Cuts:
    model, rule = plan.sampler.model, plan.rules[name]
    cascade: CascadeRule
    if hasattr(rule, "as_cascade"):
        cascade = rule.as_cascade()
        unshocked = cascade.unshocked or cascade
        if (safe := (model.pds == 0) & (cascade.calm > unshocked.calm)).any():
            raise InputError(
                f"under migration `shock_pd` moves all of an issuer's cuts as far as its default "
                f"threshold, so it needs a PD above 0; give one for {list_names(model.names[safe])}"
            )
        cuts = calm_cuts(unshocked, or_worse[:, :-1]) + (cascade.calm - unshocked.calm)[:, None]
    else:
        cascade = plan.rules[STANDARD].as_cascade()  # type: ignore[attr-defined]
        cuts = _cuts_by_pilot(plan, name, or_worse[:, :-1])
    cuts[or_worse[:, :-1] == or_worse[:, -1:]] = -np.inf  # no survivor falls that low
    links = np.flatnonzero(cascade.shifts > 0)
    links = links[np.argsort(cascade.issuers[links], kind="stable")]
    starts = np.searchsorted(cascade.issuers[links], np.arange(len(cuts) + 1))
    # A capped gamma under the Student-t copula has a shift that would swamp single precision.
    precision: type[np.floating] = (
        np.float32 if cascade.shifts.max(initial=0) < _HUGE_SHIFT else np.float64
    )
    calm = np.column_stack([cuts, cascade.calm]).clip(-1e38, 1e38).astype(precision, order="C")
    return Cuts(calm, starts, cascade.sources[links], cascade.shifts[links])


def _cuts_by_pilot(plan: Simulation, name: str, or_worse: NDArray) -> NDArray[np.float64]:
    """Cuts for a rule without thresholds, whose survivors migrate as in the standard model.

    Let r be the chance, given the factors, that such a survivor ends above a cut. The row holds if
    P(X < cut) = or_worse + E[(standard default - the rule's default) r]. A pilot estimates the last
    term, with r centred, since the two defaults are equally likely.
    """
    warn(
        DataWarning(f"model {name!r} has no thresholds to move, so its contagion downgrades nobody")
    )
    model, names = plan.sampler.model, len(or_worse)
    pilot = replace(plan, rules={key: plan.rules[key] for key in (STANDARD, name)})
    blocks = chunks(int(np.clip(_PILOT_CELLS // names, 1 << 12, 1 << 19)), plan.block_size)
    parts = []
    for block in blocks:
        draw = plan.sampler.draw(stream(plan.root, 4, block.start), len(block))
        standard, changed = [rows * np.int64(names) + i for *_, (rows, i) in pilot.outcomes(draw)]
        differing = np.setxor1d(standard, changed)
        rows, issuers = np.divmod(differing, names)
        systematic = np.einsum("sk,sk->s", draw.common[rows, 1:], model.loadings[issuers])
        signs = np.where(np.isin(differing, standard), 1.0, -1.0)
        parts.append((issuers, signs, systematic, draw.common[rows, 0]))
    issuers, signs, systematic, scale = map(np.concatenate, zip(*parts, strict=True))

    def log_above(cut: NDArray) -> NDArray:
        return log_ndtr((systematic - cut[issuers] * scale) / model.noise_scale[issuers])

    cuts, counts = model.quantile(or_worse), np.maximum(np.bincount(issuers, None, names), 1)
    survives = np.maximum(log_above(model.thresholds), -1e300)
    for k, target in [*enumerate(or_worse.T)] * 4:  # the term hardly depends on the cut
        above = np.exp(log_above(cuts[:, k]) - survives)
        above -= (np.bincount(issuers, above, names) / counts)[issuers]
        term = np.bincount(issuers, signs * above, names) / blocks[-1].stop
        cuts[:, k] = model.quantile(np.clip(target + term, model.pds, 1))
    return cuts
