"""Estimated weights of the structural model, and the losses that they imply."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._checks import list_names
from bncredit._display import Result
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._read import PortfolioLike, read_portfolio
from bncredit.losses._rivals._comparison import MechanismComparison
from bncredit.losses._rivals._structural import Structural
from bncredit.losses._simulate import simulate
from bncredit.spreads import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class StructuralFit(Result):
    """What `fit_structural` returns. Without replicates, errors, limits and p-values are NaN.

    Attributes:
        weights: `issuer`, `parent`, `weight`, and from the bootstrap `std_error` and the interval
            `lower` to `upper`. A weight of 0 has no standard error. `Structural` takes this table.
        children: By issuer: `own_weight`, the number of `changes` used, the root mean square of
            the criterion's gaps in correlation at zero weights (`miss_without`) and at the
            estimate (`miss`), and the `p_value` of all its weights being 0.
        correlation: The asset correlation that the fit took as known: a number or a factor model.
    """

    weights: pd.DataFrame
    children: pd.DataFrame
    correlation: float | FactorModel
    _panel: Panel

    @property
    def history(self) -> pd.DataFrame:
        """The date x issuer PDs."""
        return self._panel.quotes

    def simulate(self, portfolio: PortfolioLike, **options: Any) -> MechanismComparison:
        """`standard` and `structural` losses, at the portfolio's PDs and the fit's correlation.

        A parent that the portfolio lacks joins it with no exposure and its latest PD. `options`
        are for `bncredit.losses.simulate`, such as `scenarios`, `levels` and `seed`.
        """
        book = read_portfolio(portfolio)
        spelling = {own: given for given, own in self._panel.match(book.issuers.index).items()}
        present = self.weights["issuer"].isin(spelling)
        if not present.any():
            raise InputError(
                "the portfolio must hold an issuer with fitted weights, such as "
                f"{list_names(self.children.index, 5)}; got none. Use the same names in both"
            )
        if not present.all():
            absent = list_names(self.weights["issuer"][~present].unique())
            warn(DataWarning(f"not in the portfolio, so their weights are not used: {absent}"))
        weights = self.weights[present]
        book = self._with_parents(
            book, [p for p in weights["parent"].unique() if p not in spelling]
        )
        weights = weights.replace({"issuer": spelling, "parent": spelling})
        if "beta" in book.issuers and book.issuers["beta"].notna().any():
            warn(DataWarning("the portfolio's beta gave way to the asset correlation of the fit"))
        model = self.correlation
        if isinstance(model, FactorModel):
            loadings = model.loadings.rename(index=self._panel.match(model.loadings.index))
            model = FactorModel(loadings.rename(index=spelling), model.covariance)
        else:
            model = FactorModel.from_beta(pd.Series(model, book.issuers.index))
        mechanisms = {"structural": Structural(weights)}
        return MechanismComparison(simulate(book, model, mechanisms, **options))

    def summary(self) -> pd.DataFrame:
        """The weights, each beside its child's p-value."""
        return self.weights.join(self.children["p_value"], on="issuer")

    def plot(self) -> "Figure":
        """The weights with their intervals; of a long list, the largest."""
        from bncredit.losses._rivals._plot import plot_weights

        return plot_weights(self.weights)

    def _with_parents(self, book: Portfolio, absent: list[str]) -> Portfolio:
        if not absent:
            return book
        warn(
            DataWarning(
                f"parent {list_names(absent)} is not in the portfolio, and joins it with no "
                "exposure and the latest PD of its history"
            )
        )
        latest = self.history[absent].ffill().iloc[-1].to_numpy()
        rows = pd.DataFrame({"issuer": absent, "exposure": 0.0, "lgd": 1.0, "pd": latest})
        return read_portfolio(pd.concat([book.positions, rows], ignore_index=True))
