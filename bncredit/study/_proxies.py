"""What an obligor without spreads borrows from those that have them: a gamma and a beta."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bncredit._core.checks import check_number
from bncredit._core.display import Result
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import Portfolio, rating_pd
from bncredit.losses.internal import basel_correlation, letter_grade

UNQUOTED = ("none", "peers")
BETAS = ("peers", "basel")
# What peers must share, closest first, and how many it takes. A sovereign's names come before
# any abroad, however few they are, because a gamma is about that sovereign.
_CIRCLES = (
    (("sovereign", "sector", "rating"), 3),
    (("sovereign", "sector"), 2),
    (("sovereign", "rating"), 3),
    (("sovereign",), 1),
    (("sector", "rating"), 3),
    (("sector",), 2),
    ((), 1),
)
_GRADES = ("AA", "A", "BBB", "BB", "B", "CCC")


@dataclass(frozen=True, repr=False, eq=False)
class Proxies(Result):
    """Gammas borrowed from quoted peers, and how well that does for names whose gamma is known.

    Attributes
    ----------
    table
        By `estimator` and `issuer`: its `source`, the borrowed `gamma`, what it shares with its
        peers (`basis`), their `count` and the `peers` themselves. The losses took `gamma_used`,
        after any `adjustment`.
    left_out
        The same for each quoted issuer as if it had no spreads, beside its `estimated` gamma.
    errors
        By `estimator`, over those `names`: the `bias`, `mean_error` (absolute) and `worst_error`,
        and `plain_error`, the mean error of borrowing from all the others alike.

    Examples
    --------
    >>> import bncredit
    >>> spreads = bncredit.read_spreads("data/spreads.csv").quotes.drop(columns="Snark Oil")
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run(spreads, "data/portfolio.csv", unquoted="peers", **quick)
    >>> result.proxies.table[["issuer", "basis", "peers"]].values.tolist()
    [['Snark Oil', 'sovereign, sector', 'Slithy Gas; Whiffle Power; Manxome Coal']]
    """

    table: pd.DataFrame
    left_out: pd.DataFrame
    errors: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The errors."""
        return self.errors


class Peers:
    """One estimator's gammas, by issuer, lent to the linked issuers that have none."""

    def __init__(self, book: Portfolio, estimated: pd.Series, known: pd.Index) -> None:
        linked = book.issuers[book.issuers["sovereign"].notna()]
        self.labels = linked[["sovereign", "sector"]].assign(rating=_grades(linked))
        self.estimated = estimated
        self.weights, self.basis = self._choose(linked.index.difference(known, sort=False))

    @property
    def lenders(self) -> pd.MultiIndex:
        """The link of each quoted issuer, in the order of the weights' columns."""
        quoted = self.estimated.index
        return pd.MultiIndex.from_arrays([self.labels.loc[quoted, "sovereign"], quoted])

    def table(self) -> pd.DataFrame:
        return self._rows(self.weights, self.basis)

    def left_out(self) -> pd.DataFrame:
        """Each quoted issuer's gamma from the others. A lone one has nobody to borrow from."""
        names = self.estimated.index[: None if len(self.estimated) > 1 else 0]
        rows = self._rows(*self._choose(names))
        return rows.assign(estimated=self.estimated[names].to_numpy())

    def _choose(self, names: pd.Index) -> tuple[pd.DataFrame, np.ndarray]:
        """Borrower x quoted issuer weights, and what each borrower's peers share with it."""
        quoted = self.estimated.index
        same = {}
        for label, column in self.labels.items():
            codes = pd.Series(pd.factorize(column)[0], column.index)
            own = codes[names].to_numpy()[:, None]
            same[label] = (own == codes[quoted].to_numpy()) & (own >= 0)
        others = names.to_numpy(object)[:, None] != quoted.to_numpy(object)
        chosen, basis = np.zeros(others.shape, bool), np.full(len(names), "", object)
        for shared, least in _CIRCLES:
            circle = np.all([others, *(same[label] for label in shared)], axis=0)
            takes = (basis == "") & (circle.sum(axis=1) >= least)
            chosen[takes], basis[takes] = circle[takes], ", ".join(shared) or "all quoted"
        return pd.DataFrame(chosen / chosen.sum(axis=1, keepdims=True), names, quoted), basis

    def _rows(self, weights: pd.DataFrame, basis: np.ndarray) -> pd.DataFrame:
        chosen, quoted = weights.to_numpy() > 0, weights.columns.to_numpy(object)
        return pd.DataFrame(
            {
                "issuer": weights.index,
                "source": self.labels.loc[weights.index, "sovereign"].to_numpy(),
                "gamma": weights.to_numpy() @ self.estimated.to_numpy(),
                "basis": basis,
                "count": chosen.sum(axis=1),
                "peers": ["; ".join(quoted[row]) for row in chosen],
            }
        )


def proxies_of(peers: dict[str, Peers], used: pd.DataFrame) -> Proxies:
    """`used` has each `estimator` and `issuer` with its `gamma_used` and `adjustment`."""

    def stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=list(peers), names=["estimator"]).reset_index(0)

    table = stacked([one.table() for one in peers.values()])
    table = table.merge(used, "left", ["estimator", "issuer"])
    left_out = stacked([one.left_out() for one in peers.values()]).reset_index(drop=True)
    rows = []
    for name in peers:
        own = left_out[left_out["estimator"] == name]
        error, true = own["gamma"] - own["estimated"], own["estimated"]
        plain = (true.sum() - true) / (len(true) - 1) - true
        sizes = (error.abs().mean(), error.abs().max(), plain.abs().mean())
        rows.append((name, len(own), error.mean(), *sizes))
    columns = ["estimator", "names", "bias", "mean_error", "worst_error", "plain_error"]
    return Proxies(table, left_out, pd.DataFrame(rows, columns=columns))


def _grades(issuers: pd.DataFrame) -> list[str]:
    """Each issuer's letter grade, or else the grade whose default rate is nearest its PD."""
    rates = np.array([rating_pd(grade) for grade in _GRADES])
    nearest = np.searchsorted(np.sqrt(rates[1:] * rates[:-1]), issuers["pd"])
    grades = [_GRADES[position] for position in nearest]
    for position, rating in enumerate(issuers.get("rating", ())):
        try:
            grades[position] = letter_grade(rating)
        except InputError:
            continue  # blank, or a bank's own scale beside a given PD
    return grades


def check_beta(choice: str | float) -> str | float:
    if choice in BETAS:
        return choice
    try:
        return check_number("unquoted_beta", choice, 0, 0.99)
    except InputError:
        raise InputError(
            f"unquoted_beta must be peers, basel or a number from 0 to 0.99; got {choice!r}"
        ) from None


def borrowers_of_beta(model: FactorModel, book: Portfolio) -> pd.Index:
    """The book's issuers whose beta the factor model took from their peers."""
    if model.calibration is None or "basis" not in model.calibration:
        return pd.Index([])
    names = model.calibration.index[model.calibration["basis"] == "proxy"]
    return names.intersection(book.issuers.index)


def with_beta(model: FactorModel, book: Portfolio, choice: str | float) -> FactorModel:
    """The model with those issuers' beta as chosen. They keep their peers' mix of factors."""
    names = borrowers_of_beta(model, book)
    if choice == "peers" or names.empty:
        return model
    assert model.calibration is not None
    beta = basel_correlation(book.issuers.loc[names, "pd"]) if choice == "basel" else choice
    loadings, calibration = model.loadings.copy(), model.calibration.copy()
    loadings.loc[names] = loadings.loc[names].mul(np.sqrt(beta / model.beta[names]), axis=0)
    calibration.loc[names, "basis"] += ", Basel's beta" if choice == "basel" else ", given beta"
    return replace(model, loadings=loadings, calibration=calibration)
