"""What the stress functions share: a portfolio's losses in the model's order, and the caveats."""

import html
from typing import TypeAlias

import pandas as pd

from bncredit._checks import list_names
from bncredit._display import Result, format_value
from bncredit._warn import warn
from bncredit.contagion._stress._model import CreditModel
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.tables._load import Source

PortfolioLike: TypeAlias = Source | Portfolio

JUMPS = "These are probabilities of a spread jump within days, which stands in for default."
FORCED = (
    "Learned directions are not causal: a graph with some arcs reversed fits as well, and would "
    "answer an intervention differently. `observed` is the answer if the states are merely seen."
)
FORCED_IN_MARKET = (
    "A forced state says nothing about the hidden market, through which most of an issuer's "
    "influence runs. So it moves the others far less than the same state observed."
)
REGIME_ADVICE = (
    "The regime network also carries what the market does as one: "
    "`bncredit learn SPREADS --estimator regime-network --to MODEL`."
)


class Noted(Result):
    """A result that shows its caveats under its table."""

    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(n)}</p>" for n in self.notes)


def default_losses(
    model: CreditModel, portfolio: PortfolioLike | None
) -> tuple[pd.Series | None, tuple[str, ...]]:
    """Exposure x LGD for each of the model's issuers, 0 if not held, and the notes to show."""
    if portfolio is None:
        return None, (JUMPS,)
    book = read_portfolio(portfolio)
    issuers = book.rename(model.match(book.issuers.index)).issuers
    known, sizes = issuers.index.isin(model.issuers), issuers["default_loss"].abs()
    if not sizes[known].any():
        raise InputError(
            "the portfolio must have exposure to an issuer of the model; it holds "
            f"{list_names(issuers.index, 5)}, and the model has {list_names(model.issuers, 5)}"
        )
    if not known.all():
        warn(
            DataWarning(
                f"not in the model, so left out of every loss: {list_names(issuers.index[~known])} "
                f"({sizes[~known].sum() / sizes.sum():.1%} of the portfolio's gross exposure x LGD)"
            )
        )
    losses = issuers["default_loss"].reindex(model.issuers, fill_value=0.0)
    usual = (issuers["default_loss"] * issuers["pd"])[known].sum()
    note = (
        "Losses count every such jump as a default, so they are far above real default losses: at "
        f"their own PDs these issuers' expected loss is {format_value(usual)}. Use them to compare "
        "scenarios, not as capital."
    )
    return losses, (JUMPS, note)
