"""Every issuer given every other, with a ranking of systemic importance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.scenarios._model import (
    CreditModel,
    Model,
    Noted,
    PortfolioLike,
    default_losses,
)
from bncredit.settings import QuerySettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class StressMatrix(Noted):
    """Each issuer's default taken alone.

    Attributes
    ----------
    probabilities
        Source x issuer. An issuer without drawups has no row.
    std_errors
        Their Monte Carlo errors; 0 if exact.
    baseline
        Each issuer's probability when nothing is known.
    ranking
        By `impact`, the mean rise above baseline that the issuer's default gives the others.
        `vulnerability` is the mean rise that theirs give it, and `followers` the number of others
        expected to follow. `centrality` is the leading eigenvector of the positive rises, scaled to
        at most 1. With a portfolio, also `expected_loss`, the sum of the issuer's own
        `direct_loss` and the others' `knock_on_loss`.
    inference
        What gave the answers: exact, logic or likelihood.
    notes
        The caveats that belong with these figures.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import stress_matrix
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = stress_matrix(network)
    >>> result.probabilities.shape
    (18, 18)
    """

    probabilities: pd.DataFrame
    std_errors: pd.DataFrame
    baseline: pd.Series
    ranking: pd.DataFrame
    inference: str
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """The ranking."""
        return self.ranking

    def plot(self) -> Figure:
        """The matrix as a heat map, in the ranking's order."""
        from bncredit.scenarios._plots import plot_matrix

        return plot_matrix(self.probabilities, self.ranking["issuer"].tolist())

    def plot_ranking(self) -> Figure:
        """Each issuer's impact and vulnerability."""
        from bncredit.scenarios._plots import plot_ranking

        return plot_ranking(self.ranking)

    def _files(self) -> dict[str, Any]:
        return {
            "matrix.csv": self.probabilities,
            "matrix-std-errors.csv": self.std_errors,
            "ranking.csv": self.ranking,
            "matrix.png": self.plot(),
            "ranking.png": self.plot_ranking(),
        }


@fields_as_keywords(query_settings=QuerySettings)
def stress_matrix(
    model: Model,
    *,
    portfolio: PortfolioLike | None = None,
    query_settings: QuerySettings = QuerySettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> StressMatrix:
    """Let each issuer default in turn, and rank them. The arguments are those of `stress`.

    Parameters
    ----------
    query_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> from bncredit.scenarios import stress_matrix
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> result = stress_matrix(network)
    >>> result.ranking["issuer"].iloc[0]
    'Ruritania'
    """
    credit = CreditModel(model, query_settings, seed)
    losses, notes = default_losses(credit, portfolio)
    pairs, baseline = all_pairs(credit), credit.baseline()
    ranking = rank_sources(pairs.probabilities, baseline, losses)
    note = "The ranking shows whose jumps come with the most others, not who causes them."
    return StressMatrix(
        pairs.probabilities, pairs.std_errors, baseline, ranking, pairs.inference, (*notes, note)
    )


class AllPairs(NamedTuple):
    """Source x issuer."""

    probabilities: pd.DataFrame
    std_errors: pd.DataFrame
    inference: str


def all_pairs(model: CreditModel) -> AllPairs:
    """An issuer that is never seen to default has no row, and is named in a warning."""
    probability, error, batch = model.ask_sets(np.arange(len(model.issuers))[:, None])
    usable = usable_sources(model, batch.evidence_probability)
    sources = model.issuers[usable].rename("source")
    tables = (pd.DataFrame(v[usable], sources, model.issuers) for v in (probability, error))
    return AllPairs(next(tables), next(tables), batch.inference)


def usable_sources(model: CreditModel, probability: NDArray) -> NDArray[np.bool_]:
    """Which issuers can be sources, given the probability of each one's evidence."""
    usable = (probability > 0) & ~model.issuers.isin(model.silent)
    if not usable.any():
        raise InputError("no issuer in the model has a drawup, so none can be a source")
    if not usable.all():
        names = list_names(model.issuers[~usable])
        warn(DataWarning(f"left out as sources, because they have no drawups: {names}"))
    return usable


def rank_sources(
    matrix: pd.DataFrame, baseline: pd.Series, losses: pd.Series | None
) -> pd.DataFrame:
    """One row a source, the one that lifts the others most first.

    Lifts above the baseline are used because every issuer has a baseline near 0.2, linked or not.
    """
    own = matrix.index.to_numpy()[:, None] == matrix.columns.to_numpy()
    others = matrix.mask(own)
    lift = others - baseline
    table = pd.DataFrame(
        {
            "impact": lift.mean(axis=1),
            "vulnerability": lift.mean(axis=0).reindex(matrix.index),
            "followers": others.sum(axis=1),
            "centrality": _centrality(lift[matrix.index].fillna(0).to_numpy()),
        }
    )
    if losses is not None:
        table["direct_loss"] = losses
        table["knock_on_loss"] = others.fillna(0) @ losses
        table["expected_loss"] = table["direct_loss"] + table["knock_on_loss"]
    order = np.argsort(-table["impact"].round(12).to_numpy(), kind="stable")
    table = table.iloc[order].rename_axis("issuer").reset_index()
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table


def _centrality(lift: NDArray) -> NDArray:
    """High for an issuer that lifts issuers which are high: the Perron vector, at most 1."""
    links = np.where(lift > 1e-12, lift, 0)
    if not links.any():
        return np.zeros(len(links))
    # A trace of every link makes the vector unique when the network falls into parts.
    values, vectors = np.linalg.eig(links + 1e-9 * links.max())
    vector = np.abs(vectors[:, values.real.argmax()])
    return np.round(vector / vector.max(), 6)
