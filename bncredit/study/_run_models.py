"""The loss models of a run: what each is called, and its links with their gammas."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.warnings import warn
from bncredit.contagion.internal import excess_over
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Cascade, ContagionMechanism, Portfolio, TwoThreshold
from bncredit.study._book import linked_gammas
from bncredit.study._proxies import Peers
from bncredit.study._run_gammas import PAIR, Estimates, pair_index
from bncredit.study._run_inputs import Book
from bncredit.study._run_links import PRIORITY, cascade_links, given_links, sovereign_links
from bncredit.study._specification import Specification


@dataclass(frozen=True)
class ModelId:
    """A loss model. Its gammas are an `estimator`'s, the book's own, or the cascade's."""

    family: Literal["estimator", "contagion", "cascade"]
    estimator: str = ""
    excess: bool = False
    proxied: bool = False

    @property
    def label(self) -> str:
        """Its name in every table."""
        return (self.estimator or self.family) + "-excess" * self.excess + "-proxied" * self.proxied


@dataclass(frozen=True, eq=False)
class LossModel:
    """`links` has `source`, `issuer`, `gamma` and the cascade's `kind`. `refits` is refit x
    link."""

    id: ModelId
    links: pd.DataFrame
    refits: NDArray[np.float64] | None = None
    peers: Peers | None = None

    def mechanism(self, gamma: NDArray | None = None, strict: bool = False) -> ContagionMechanism:
        """With the estimated gammas, or with others."""
        label, links = (
            self.id.label,
            self.links if gamma is None else self.links.assign(gamma=gamma),
        )
        if self.id.family == "cascade":
            # That the factors already give more than an excess is usual, so it is never strict.
            priority = links["kind"].map(PRIORITY)
            return Cascade(links[[*PAIR, "gamma"]].assign(priority=priority), name=label)
        estimated = links.set_index("issuer")["gamma"] if self.id.estimator else None
        return TwoThreshold(estimated, strict=strict, name=label)

    def with_peers(self, peers: Peers) -> LossModel:
        """The same, in which each of the peers' borrowers follows its sovereign too."""
        borrowers = peers.table()[[*PAIR, "gamma"]].assign(kind="borrowed")
        lenders = pair_index(self.links).get_indexer(peers.lenders)
        refits = self.refits
        if refits is not None:
            refits = np.hstack([refits, refits[:, lenders] @ peers.weights.to_numpy().T])
            refits = refits.clip(0, 1)
        borrowers["gamma"] = borrowers["gamma"].clip(0, 1)
        links = pd.concat([self.links, borrowers], ignore_index=True)
        return LossModel(replace(self.id, proxied=True), links, refits, peers)


def check_labels(estimators: list[str], excess: bool, proxied: bool) -> None:
    """An estimator's label must not be that of another model, whose figures it would take."""
    taken = {"standard": "the model without contagion", "contagion": "the book's own gammas"}
    for name in estimators:
        if excess:
            taken[ModelId("estimator", name, excess=True).label] = f"the excess of {name}"
        if proxied:
            taken[ModelId("estimator", name, proxied=True).label] = f"{name} with borrowed gammas"
    for name in estimators:
        if name in taken:
            raise InputError(f"{name} names a loss model, {taken[name]}; use another label")


def loss_models(spec: Specification, book: Book, estimates: Estimates) -> dict[str, LossModel]:
    """Every model but the standard one, by label, in the order of the tables' rows."""
    portfolio, proxied = book.portfolio, spec.unquoted == "peers"
    models = _two_threshold_models(portfolio, estimates, spec.excess, proxied)
    given = given_links(book, estimates.names, spec.parent_from)
    cascades = _cascades(portfolio, given, estimates, proxied)
    labels = [model.id.label for model in models]
    if taken := [model.id.label for model in cascades if model.id.label in labels]:
        warn(DataWarning(f"the cascade is left out, since an estimator is labelled {taken[0]}"))
        cascades = []
    return {model.id.label: model for model in (*models, *cascades)}


def _cascades(
    book: Portfolio, given: pd.DataFrame, estimates: Estimates, proxied: bool
) -> list[LossModel]:
    links = cascade_links(book, given, estimates)
    if links.empty:
        return []
    refits = _refitted(links, links.dropna(subset="baseline"), estimates.pair_refits, True)
    cascade = LossModel(ModelId("cascade"), links, refits)
    lenders = links[links["kind"] == "sovereign"].set_index("issuer")["gamma"]
    if not proxied or lenders.empty:
        return [cascade]
    unlinked = sovereign_links(book, links)["issuer"]
    peers = Peers(book, lenders, book.issuers.index.difference(unlinked))
    return [cascade, cascade.with_peers(peers)] if len(peers.weights) else [cascade]


def _two_threshold_models(
    book: Portfolio, estimates: Estimates, excess: bool, proxied: bool
) -> list[LossModel]:
    """A model for each estimator, then their excess and proxied forms, then the book's own."""
    sovereigns = book.issuers["sovereign"].dropna()
    rows = estimates.gammas
    rows = rows[rows["source"] == rows["issuer"].map(sovereigns)]
    tables = dict(list(rows.groupby("estimator", sort=False)))

    def model(name: str, is_excess: bool) -> LossModel:
        table = tables[name]
        if is_excess:
            table = table.assign(gamma=table["excess"]).dropna(subset="gamma")
        gamma = linked_gammas(book, sovereigns, table)
        links = pd.DataFrame({"source": sovereigns[gamma.index], "gamma": gamma})
        links = links.rename_axis("issuer").reset_index()[[*PAIR, "gamma"]]
        refits = _refitted(links, table, estimates.refits.get(name), is_excess)
        return LossModel(ModelId("estimator", name, is_excess), links, refits)

    plain = [model(name, False) for name in tables]
    models = [*plain, *(model(name, True) for name in tables if excess)]
    if proxied:
        lent = [
            Peers(book, table.set_index("issuer")["gamma"], pd.Index(base.links["issuer"]))
            for base, table in zip(plain, tables.values(), strict=True)
        ]
        if any(len(peers.weights) for peers in lent):
            models += [base.with_peers(peers) for base, peers in zip(plain, lent, strict=True)]
    if "gamma" in book.issuers and book.issuers["gamma"].notna().any():
        models.append(LossModel(ModelId("contagion"), pd.DataFrame(columns=[*PAIR, "gamma"])))
    return models


def _refitted(
    links: pd.DataFrame, estimated: pd.DataFrame, refits: pd.DataFrame | None, excess: bool
) -> NDArray[np.float64] | None:
    """Refit x link. A link that is not among the `estimated` keeps its gamma in every refit."""
    if refits is None or estimated.empty:
        return None
    pairs = pair_index(estimated)
    values = refits.reindex(columns=pairs).to_numpy()
    if excess:
        values = excess_over(values, estimated["baseline"].to_numpy())
    # A failed refit says nothing, and the estimate in its place would narrow the range.
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < 2:
        raise InputError("too few refits have a gamma for every sovereign; use more refits")
    gammas = np.tile(links["gamma"].to_numpy(float), (len(values), 1))
    gammas[:, pair_index(links).get_indexer(pairs)] = values
    return gammas
