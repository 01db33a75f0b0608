"""What a comparison of estimators returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._checks import check_choice, resolve_names
from bncredit._display import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Estimators side by side. A `sources` column holds the number of sources.

    Attributes:
        scores: Out of sample: `estimator`, `sources`, `brier`, `log_loss`, `predictions`, and the
            Brier score's `difference` from the base rate's, with its interval `lower` to `upper`.
        differences: Every two estimators: `estimator`, `sources`, `reference`, `measure` (brier,
            log_loss), `difference`, `lower`, `upper`. Below 0, `estimator` is the better.
        reliability: By `estimator`, `sources` and tenth of forecast: the mean `probability`, the
            observed `frequency` and the number of `predictions`.
        gammas: Fitted on all days: `estimator`, `source`, `issuer`, `gamma`.
        agreement: Spearman correlations of those gammas. NaN if an estimator's are all equal.
        folds: Each fold's `start`, `end`, `test_days` and `train_days`.
        risk: With a portfolio, the risk table of the standard model and of each estimator.
        errors: With a known truth: `estimator`, `sources`, `bias`, `mean_absolute_error` and
            `root_mean_square_error` of the gammas fitted on all days.
        settings: The options used.
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    reliability: pd.DataFrame
    gammas: pd.DataFrame
    agreement: pd.DataFrame
    folds: pd.DataFrame
    risk: pd.DataFrame | None
    errors: pd.DataFrame | None
    settings: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """The scores."""
        return self.scores

    def plot(self, reference: str = "base-rate", *, measure: str = "brier") -> "Figure":
        """Each estimator's `brier` or `log_loss` less the reference's, with intervals."""
        from bncredit.study._compare._plot import plot_differences

        check_choice("measure", measure, ("brier", "log_loss"))
        name = resolve_names(reference, self.scores["estimator"], "estimator")[0]
        return plot_differences(self, name, measure)

    def plot_reliability(self) -> "Figure":
        """Observed frequency against forecast, a panel for each estimator."""
        from bncredit.study._compare._plot import plot_reliability

        return plot_reliability(self.reliability)

    def plot_agreement(self) -> "Figure":
        """The rank correlations between estimators."""
        from bncredit.study._compare._plot import plot_agreement

        return plot_agreement(self.agreement)
