"""A portfolio's tail loss under each estimator's gammas."""

import pandas as pd

from bncredit._checks import list_names
from bncredit.errors import InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio, TwoThreshold, read_portfolio, simulate
from bncredit.losses._read import PortfolioLike
from bncredit.spreads import Events


def prepare_losses(
    portfolio: PortfolioLike, events: Events, root: int
) -> tuple[Portfolio, FactorModel | None]:
    """The portfolio under the spreads' names, and its factor model if there are spreads."""
    book, model = read_portfolio(portfolio), None
    if events.panel is not None:
        book = book.rename(events.panel.match(book.issuers.index))
    links = book.issuers["sovereign"].dropna()
    if not (links.isin(events.issuers) & links.index.isin(events.issuers)).any():
        raise InputError(
            "the portfolio must have an issuer that, like its sovereign, has spreads; "
            f"its sovereigns are {list_names(book.sources)}"
        )
    if events.panel is not None:
        model = fit_factor_model(events.panel, book.issuers, seed=root)
    return book, model


def estimator_risk(
    book: Portfolio, model: FactorModel | None, gammas: pd.DataFrame, scenarios: int, root: int
) -> pd.DataFrame:
    """The risk table on common random numbers. The portfolio's own gammas fill any holes."""
    linked = gammas[gammas["source"] == gammas["issuer"].map(book.issuers["sovereign"])]
    given = book.issuers.reindex(columns=["gamma"])["gamma"].dropna()
    mechanisms = {
        str(name): TwoThreshold(dict(given) | dict(zip(own["issuer"], own["gamma"], strict=True)))
        for name, own in linked.groupby("estimator", sort=False)
    }
    return simulate(book, model, mechanisms, scenarios=scenarios, seed=root).risk
