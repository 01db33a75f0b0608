"""Reverse stress: which few defaults hurt a portfolio most?"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bncredit._checks import check_count, counted
from bncredit._seeds import Seed, stream
from bncredit._warn import collect_warnings, warn
from bncredit.bayesnet._evidence import States
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS
from bncredit.contagion._stress._answers import FEW_DAYS, draw_losses, is_rare
from bncredit.contagion._stress._model import EVENT, EVIDENCE, CreditModel, Model, Names
from bncredit.contagion._stress._ranking import usable_sources
from bncredit.contagion._stress._reverse import Ranked, worst_sets
from bncredit.contagion._stress._scenario import Scenario
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses._distribution import Distribution
from bncredit.study._stress._inputs import Noted, PortfolioLike, default_losses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ReverseStress(Noted):
    """The sets of defaults with the largest expected loss.

    Attributes:
        table: For each `size`, by `rank`: the `sources` joined by " + ", their `expected_loss`
            and its `std_error` (0 if exact), its parts `direct_loss` and `knock_on_loss`, and the
            `evidence_probability` that they all jump on one day.
        sets: The sources of each row, as tuples to pass to `stress`.
        search: For each `size`: the sets that are `possible`, those `searched`, whether that was
            `exhaustive`, and the `inference` that gave their losses.
        baseline: The expected loss when nothing is known.
        notes: The caveats that belong with these figures.
    """

    table: pd.DataFrame
    sets: tuple[tuple[str, ...], ...]
    search: pd.DataFrame
    baseline: float
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """`table`, without `std_error` if it is exact."""
        return self.table.drop(columns=[] if self.table["std_error"].any() else ["std_error"])

    def plot(self) -> "Figure":
        """Each set's direct and knock-on loss."""
        from bncredit.study._stress._plot import plot_reverse

        return plot_reverse(self.table, self.search, self.baseline)


def reverse_stress(
    model: Model,
    portfolio: PortfolioLike,
    *,
    sizes: int | Iterable[int] = (2, 3),
    top: int = 10,
    candidates: Names | None = None,
    max_sets: int | None = None,
    evidence: States = EVIDENCE,
    event: States = EVENT,
    inference: str = "exact",
    draws: int = DRAWS,
    max_cells: int = MAX_CELLS,
    seed: Seed = 0,
) -> ReverseStress:
    """Find the sets of defaults under which the portfolio's expected loss is largest.

    Args:
        sizes: How many issuers default together.
        top: How many sets to list for each size.
        candidates: The issuers that may default. By default all in the model, held or not.
        max_sets: The most sets of one size to try: by default 25,000, or 2,000 if so many could
            not be answered exactly. If there are more, only those that add an issuer to the worst
            smaller sets are tried, with a warning.

    The other arguments are those of `stress`.
    """
    credit = CreditModel(model, evidence, event, inference, draws, max_cells, seed)
    losses, notes = default_losses(credit, portfolio)
    if losses is None:
        raise InputError("reverse stress needs a portfolio; got none")
    top = check_count("top", top)
    max_sets = None if max_sets is None else check_count("max_sets", max_sets)
    pool = _candidates(credit, candidates)
    given = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    wanted = sorted({check_count("size", size) for size in given})
    if not wanted or wanted[-1] > len(pool):
        raise InputError(
            f"sizes must be from 1 to the {counted(len(pool), 'candidate')}; got {given}"
        )

    tables, searches = [], []
    for size in wanted:
        ranked = worst_sets(credit, losses, pool, size, max_sets)
        if not len(ranked.sets):
            raise InputError(f"no {size} of the candidates were found that can default together")
        tables.append(_best(credit, losses, ranked, top))
        possible = math.comb(len(pool), size)
        searches.append(
            (size, possible, ranked.searched, ranked.searched == possible, ranked.inference)
        )
    table = pd.concat(tables, ignore_index=True)
    search = pd.DataFrame(
        searches, columns=["size", "possible", "searched", "exhaustive", "inference"]
    )
    _warn_of_limits(credit, table, search)
    sets = tuple(table["sources"])
    table["sources"] = [" + ".join(names) for names in sets]
    return ReverseStress(table, sets, search, float(credit.baseline() @ losses), notes)


def _candidates(model: CreditModel, names: Names | None) -> list[int]:
    if names is not None:
        chosen = model.resolve(names)
        model.check_sources(chosen)
        return sorted(model.issuers.get_indexer(chosen).tolist())
    usual = model.network.query_many([None], **model.options).probabilities[0, model.nodes]
    marginals = np.nan_to_num(usual)
    return np.flatnonzero(usable_sources(model, (marginals * model.evidence).sum(axis=1))).tolist()


def _best(model: CreditModel, losses: pd.Series, ranked: Ranked, top: int) -> pd.DataFrame:
    exact = ranked.inference == "exact"
    kept = slice(top if exact else 2 * top)
    sets = [tuple(model.issuers[members]) for members in ranked.sets[kept]]
    expected, errors = ranked.expected[kept], np.zeros(len(sets))
    if not exact:
        # The largest of many noisy estimates is too high, so the leaders get fresh draws.
        expected, errors = np.transpose([_redrawn(model, losses, names) for names in sets])
    direct = losses.to_numpy()[ranked.sets[kept]].sum(axis=1)
    table = pd.DataFrame(
        {
            "sources": sets,
            "expected_loss": expected,
            "std_error": errors,
            "direct_loss": direct,
            "knock_on_loss": expected - direct,
            "evidence_probability": ranked.probability[kept],
        }
    )
    if not exact:
        table = table.sort_values("expected_loss", ascending=False, kind="stable").head(top)
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    table.insert(0, "size", ranked.sets.shape[1])
    return table


def _redrawn(model: CreditModel, losses: pd.Series, names: tuple[str, ...]) -> tuple[float, float]:
    scenario = Scenario("", dict.fromkeys(names, "default"))
    with collect_warnings(forward=False):
        total, weights = draw_losses(model, scenario, losses, stream(model.options["seed"], 2))
    if weights is None:
        return Distribution.of(total).mean()
    return Distribution.of(total[weights > 0], weights[weights > 0] / weights.max()).mean()


def _warn_of_limits(model: CreditModel, table: pd.DataFrame, search: pd.DataFrame) -> None:
    for row in search[~search["exhaustive"]].itertuples():
        warn(
            ReliabilityWarning(
                f"the search for {counted(row.size, 'default')} was not exhaustive: it tried "
                f"{row.searched:,} of {counted(row.possible, 'set')}, those that extend the worst "
                f"smaller sets, so a worse one may exist. Set max_sets to {row.possible} to try "
                "them all"
            )
        )
    if rare := sum(is_rare(model, chance) for chance in table["evidence_probability"]):
        how = (
            f"on fewer than {FEW_DAYS} of its {counted(model.days, 'day')}"
            if model.days
            else "rarely"
        )
        warn(
            ReliabilityWarning(
                f"the model expects {rare} of the {counted(len(table), 'set')} listed to jump "
                f"together {how}, so their losses come from its structure and prior rather than "
                "from days like them. See evidence_probability"
            )
        )
