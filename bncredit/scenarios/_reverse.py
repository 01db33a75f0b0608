"""Reverse stress: which few defaults hurt a portfolio most?"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_count, counted
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, stream
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet.internal import BATCH_ALLOWANCE
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses.internal import Distribution
from bncredit.scenarios._matrix import usable_sources
from bncredit.scenarios._model import (
    CreditModel,
    Model,
    Names,
    Noted,
    PortfolioLike,
    default_losses,
)
from bncredit.scenarios._scenario import Scenario
from bncredit.scenarios._stress import FEW_DAYS, draw_losses, is_rare
from bncredit.settings import QuerySettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXACT_SETS, _SAMPLED_SETS = 25_000, 2000


@dataclass(frozen=True, repr=False, eq=False)
class ReverseStress(Noted):
    """The sets of defaults with the largest expected loss.

    Attributes
    ----------
    table
        For each `size`, by `rank`: the `sources` joined by " + ", their `expected_loss` and its
        `std_error` (0 if exact), its parts `direct_loss` and `knock_on_loss`, and the
        `evidence_probability` that they all jump on one day.
    sets
        The sources of each row, as tuples to pass to `stress`.
    search
        For each `size`: the sets that are `possible`, those `searched`, whether that was
        `exhaustive`, and the `inference` that gave their losses.
    baseline
        The expected loss when nothing is known.
    notes
        The caveats that belong with these figures.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import reverse_stress
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = reverse_stress(network, "data/portfolio.csv", sizes=2)
    >>> result.search["searched"].tolist()
    [153]
    """

    table: pd.DataFrame
    sets: tuple[tuple[str, ...], ...]
    search: pd.DataFrame
    baseline: float
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """`table`, without `std_error` if it is exact."""
        return self.table.drop(columns=[] if self.table["std_error"].any() else ["std_error"])

    def plot(self) -> Figure:
        """Each set's direct and knock-on loss."""
        from bncredit.scenarios._plots import plot_reverse

        return plot_reverse(self.table, self.search, self.baseline)

    def _files(self) -> dict[str, Any]:
        return {"reverse.csv": self.table, "search.csv": self.search, "reverse.png": self.plot()}


@fields_as_keywords(query_settings=QuerySettings)
def reverse_stress(
    model: Model,
    portfolio: PortfolioLike,
    *,
    sizes: int | Iterable[int] = (2, 3),
    top: int = 10,
    candidates: Names | None = None,
    max_sets: int | None = None,
    query_settings: QuerySettings = QuerySettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> ReverseStress:
    """Find the sets of defaults under which the portfolio's expected loss is largest.

    If answers are sampled, the worst sets are sampled afresh, since the largest of many noisy
    estimates is too high. The other arguments are those of `stress`.

    Parameters
    ----------
    sizes
        How many issuers default together.
    top
        How many sets to list for each size.
    candidates
        The issuers that may default. By default all in the model, held or not.
    max_sets
        The most sets of one size to try: by default 25,000, or 2,000 if so many could not be
        answered exactly. If there are more, only those that add an issuer to the worst smaller sets
        are tried, with a warning.
    query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import reverse_stress
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = reverse_stress(network, "data/portfolio.csv", sizes=2)
    >>> result.sets[0]
    ('Snark Oil', 'Uffish Life')
    """
    credit = CreditModel(model, query_settings, seed)
    losses, notes = default_losses(credit, portfolio)
    if losses is None:
        raise InputError("reverse stress needs a portfolio; got none")
    top = check_count("top", top)
    max_sets = None if max_sets is None else check_count("max_sets", max_sets)
    pool = _candidates(credit, candidates)
    given = as_list(sizes)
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


class Ranked(NamedTuple):
    """Sets of one size, as rows of issuer positions, worst first. Impossible ones are gone."""

    sets: NDArray[np.int64]
    expected: NDArray[np.float64]
    probability: NDArray[np.float64]
    searched: int
    inference: str


def worst_sets(
    model: CreditModel, losses: pd.Series, candidates: list[int], size: int, max_sets: int | None
) -> Ranked:
    """Try every set if `max_sets` allows; if not, add one issuer to the worst smaller sets."""
    possible = math.comb(len(candidates), size)
    most = max_sets or _affordable(model, possible)
    if size == 1 or possible <= most:
        return _rank(model, losses, list(itertools.combinations(candidates, size)))
    smaller = worst_sets(model, losses, candidates, size - 1, max_sets)
    sets = list(itertools.islice(_extended(smaller.sets, candidates), most))
    return _rank(model, losses, sets) if sets else smaller._replace(searched=0)


def _affordable(model: CreditModel, possible: int) -> int:
    """A sampled set costs about a hundred times an exact one, so fewer are tried."""
    # A batch of so many sets is exact if one set fits in its share of the allowance.
    share = min(BATCH_ALLOWANCE / min(possible, _EXACT_SETS), 1)
    cells, inference = max(int(model.options["max_cells"] * share), 1), model.options["inference"]
    with collect_warnings(forward=False):
        batch = model.network.query_many([None], inference=inference, draws=1, max_cells=cells)
    return _EXACT_SETS if batch.inference == "exact" else _SAMPLED_SETS


def _extended(sets: NDArray[np.int64], candidates: list[int]) -> Iterator[tuple[int, ...]]:
    seen = set()
    for members in sets.tolist():
        for issuer in candidates:
            if issuer not in members and (larger := tuple(sorted([*members, issuer]))) not in seen:
                seen.add(larger)
                yield larger


def _rank(model: CreditModel, losses: pd.Series, members: Sequence[tuple[int, ...]]) -> Ranked:
    sets = np.array(members)
    # A batch holds several arrays of sets x issuers x states.
    pieces = math.ceil(len(sets) * len(model.issuers) / 1_500_000)
    expected, chances, inference = [], [], "exact"
    for piece in np.array_split(sets, pieces):
        probability, _, batch = model.ask_sets(piece)
        expected.append(probability @ losses.to_numpy())
        chances.append(batch.evidence_probability)
        inference = inference if batch.inference == "exact" else batch.inference
    value, chance = np.concatenate(expected), np.concatenate(chances)
    # Rounding lets sets that tie keep the model's order, whatever the last bit says.
    order = np.argsort(-np.round(value / np.abs(losses).sum(), 12), kind="stable")
    order = order[chance[order] > 0]
    return Ranked(sets[order], value[order], chance[order], len(sets), inference)
