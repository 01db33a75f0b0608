"""What a run with rating migration adds to its result: the split of the loss, and the ratings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.display import Result
from bncredit._core.tasks import map_tasks
from bncredit.losses._contributions import _Tail
from bncredit.losses._measures import Distribution
from bncredit.losses._migration import MigrationSimulation
from bncredit.losses._rating_kernels import tally_ratings
from bncredit.losses._valuation import RatedBook


class _Sums(NamedTuple):
    """Weighted sums by model. `losses` is measures x issuers x (default, migration), and `ratings`
    is (weights, squared weights) x issuers x outcomes.
    """

    losses: NDArray[np.float64]
    ratings: NDArray[np.float64]


@dataclass(frozen=True, repr=False, eq=False)
class Migration(Result):
    """The default and the migration in the losses of `simulate(transitions=..., curves=...)`.

    `split`, `contributions` and `transitions` share a second pass over the run's scenarios, made on
    first use. Under named defaults or a shock they are given those, like the rest of the result.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> tables = {"transitions": "data/transitions.csv", "curves": "data/curves.csv"}
    >>> split = simulate("data/bonds.csv", scenarios=100_000, **tables).migration.split
    >>> es = split.query("level == 0.999").set_index("model")
    >>> (es["migration"] / es["value"]).round(2).to_dict()
    {'standard': 0.13, 'contagion': 0.03}
    """

    _book: RatedBook
    _plan: MigrationSimulation
    _samples: dict[str, Distribution]
    _levels: tuple[float, ...]

    @property
    def split(self) -> pd.DataFrame:
        """By `model`, `measure` (mean, es) and `level`: the `default` and the `migration` in the
        risk table's `value`. For ES they are Euler contributions: each one's mean in the tail.
        """
        return self._losses(self._sums.losses.sum(axis=2))

    @property
    def contributions(self) -> pd.DataFrame:
        """The same split for each `issuer`."""
        return self._losses(self._sums.losses, self._book.ratings.index)

    @property
    def transitions(self) -> pd.DataFrame:
        """By `model`, rated `issuer`, its `rating`, and the year-end rating `to` (D for default):
        the `probability` of its row, and the `simulated` one with its `std_error`.
        """
        table, (sums, squares) = self._book.probabilities, self._sums.ratings.swapaxes(0, 1)
        total, all_squares = sums.sum(axis=2, keepdims=True), squares.sum(axis=2, keepdims=True)
        share = sums / total
        spread = np.maximum(squares * (1 - 2 * share) + all_squares * share**2, 0)
        columns = {
            "probability": np.tile(table.to_numpy().ravel(), len(sums)),
            "simulated": share.ravel(),
            "std_error": (np.sqrt(spread) / total).ravel(),
        }
        axes = [list(self._samples), table.index, table.columns]
        index = pd.MultiIndex.from_product(axes, names=["model", "issuer", "to"])
        rates = pd.DataFrame(columns, index).reset_index()
        rates.insert(2, "rating", rates["issuer"].map(self._book.ratings))
        return rates[rates["rating"].notna()].reset_index(drop=True)

    @property
    def values(self) -> pd.DataFrame:
        """Each position's `row` in the portfolio, `issuer`, `exposure`, years to `maturity`, and
        year-end value: `unchanged`, at each rating that it can reach, and in default (D).
        """
        book, rows = self._book, self._book.portfolio.positions
        values = np.column_stack(
            [book.unchanged[:, None] - book.rating_losses, rows["exposure"] * (1 - rows["lgd"])]
        )
        table = rows[["issuer", "exposure"]].assign(maturity=book.years, unchanged=book.unchanged)
        table[list(book.probabilities.columns)] = values
        return table.rename_axis("row").reset_index()

    def summary(self) -> pd.DataFrame:
        """The split."""
        return self.split

    def _files(self) -> dict[str, pd.DataFrame]:
        tables = ("split", "contributions", "transitions", "values")
        return {f"migration-{name}.csv": getattr(self, name) for name in tables}

    def _losses(self, sums: NDArray, issuers: pd.Index | None = None) -> pd.DataFrame:
        axes = {"model": list(self._samples), "level": [np.nan, *self._levels]}
        axes |= {} if issuers is None else {"issuer": issuers.tolist()}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        table = pd.DataFrame(sums.reshape(-1, 2), index, ["default", "migration"]).reset_index()
        table.insert(1, "measure", np.where(table["level"].isna(), "mean", "es"))
        return table.assign(value=table["default"] + table["migration"])

    @cached_property
    def _sums(self) -> _Sums:
        samples = self._samples.items()
        tails = {name: [_Tail.of(sample, q) for q in self._levels] for name, sample in samples}
        work = partial(_second_pass, self._plan, tails)
        losses = ratings = np.zeros(1)
        for sums in map_tasks(work, self._plan.tasks(), "Splitting the loss"):
            losses, ratings = losses + sums.losses, ratings + sums.ratings
        masses = np.outer([sample.total for _, sample in samples], 1 - np.array([0, *self._levels]))
        return _Sums(losses / masses[..., None, None], ratings)


def _second_pass(plan: MigrationSimulation, tails: dict[str, list[_Tail]], task: range) -> _Sums:
    names, protected = len(plan.sampler.slopes), plan.protected()
    rating_losses, measures = plan.by_issuer.losses[:names], 1 + len(next(iter(tails.values())))
    losses = np.zeros((len(tails), measures, names, 2))
    ratings = np.zeros((len(tails), measures + 1, *rating_losses.shape))
    for block in plan.draws(task):
        for model, (name, draw, defaults) in enumerate(plan.outcomes(block)):
            loss, w = plan.losses(draw, defaults, keep=True)[1], draw.weights
            in_tails = [w * np.where(loss == t.var, t.share, loss > t.var) for t in tails[name]]
            for sums, weights in zip(ratings[model], [w * w, w, *in_tails], strict=True):
                tally_ratings(plan.ratings(draw, defaults), weights, sums)
            amounts = plan.severity.amounts(draw, defaults)
            rows, holdings, moves = plan.rating_terms(draw, defaults, protected)
            for sums, weights in zip(losses[model], [w, *in_tails], strict=True):
                sums[:, 0] += np.bincount(defaults.issuers, amounts * weights[defaults.rows], names)
                sums[:, 1] += np.bincount(protected.issuers[holdings], moves * weights[rows], names)
    losses[..., 1] += (ratings[:, 1:] * rating_losses).sum(axis=-1)
    return _Sums(losses, ratings[:, [1, 0]])
