"""Searching for the sets of defaults with the largest expected loss."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._warn import collect_warnings
from bncredit.bayesnet._inference import _BATCH_ALLOWANCE
from bncredit.contagion._stress._model import CreditModel

_EXACT_SETS, _SAMPLED_SETS = 25_000, 2000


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
    share = min(_BATCH_ALLOWANCE / min(possible, _EXACT_SETS), 1)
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
