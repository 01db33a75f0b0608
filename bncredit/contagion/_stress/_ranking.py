"""Every issuer given every other, and who matters most."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.contagion._stress._model import CreditModel
from bncredit.errors import DataWarning, InputError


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
