"""A one-factor model fitted to default counts, and the losses that it implies."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._display import Result
from bncredit.errors import InputError
from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule
from bncredit.losses._merton import MertonModel
from bncredit.losses._read import PortfolioLike
from bncredit.losses._rivals._comparison import MechanismComparison
from bncredit.losses._rivals._rated_portfolio import SCENARIOS, rated_portfolio
from bncredit.losses._rivals._sector_contagion import Classes, RoeschWinterfeldt
from bncredit.losses._simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class DefaultsFit(Result):
    """What `fit_defaults` returns.

    Attributes:
        parameters: `parameter` (pd, correlation, contagion factor), `rating`, `estimate`,
            `std_error`, the interval `lower` to `upper`, and the `p_value` of a true value of 0.
            The standard error is NaN for a correlation estimated at 0. PDs have Wald intervals
            and tests; the others have profile-likelihood intervals and likelihood-ratio tests.
        tests: Likelihood-ratio tests: `hypothesis`, `statistic`, `degrees`, `p_value`.
        log_likelihood: At the maximum, with the binomial coefficients.
        factor: Each year's expected systematic factor, given its counts. Low is bad.
        counts: The counts as read.
        without_contagion: The refit with no contagion factor, or None if this is that fit.
    """

    parameters: pd.DataFrame
    tests: pd.DataFrame
    log_likelihood: float
    factor: pd.Series
    counts: pd.DataFrame
    without_contagion: "DefaultsFit | None"

    @property
    def pds(self) -> pd.Series:
        """Each rating's autonomous PD, which contagion adds to."""
        return self._estimates("pd")

    @property
    def correlations(self) -> pd.Series:
        """Each rating's asset correlation."""
        found = self._estimates("correlation").to_numpy()
        return pd.Series(np.resize(found, len(self.pds)), self.pds.index, name="correlation")

    @property
    def contagion_factor(self) -> float:
        """The contagion factor, or 0 if none was fitted."""
        return float(self._estimates("contagion factor").sum())

    def simulate(
        self,
        portfolio: PortfolioLike | None = None,
        *,
        infector_share: float | None = None,
        scenarios: int = SCENARIOS,
        **options: Any,
    ) -> MechanismComparison:
        """Losses with each issuer's PD and correlation taken from its `rating`.

        With a contagion factor there are three models: `standard` (the autonomous PDs),
        `roesch-winterfeldt`, and `fit-without-contagion` (what ignoring it would have given).

        Args:
            portfolio: The default is the last year's obligors, each with a loss of 1.
            infector_share: See `RoeschWinterfeldt`.
            options: For `bncredit.losses.simulate`, such as `levels` and `seed`.
        """
        mechanisms: dict[str, ContagionMechanism] = {}
        if self.without_contagion is not None:
            mechanisms = {
                "roesch-winterfeldt": RoeschWinterfeldt(
                    self.contagion_factor, infector_share=infector_share
                ),
                "fit-without-contagion": _Refit(self.without_contagion),
            }
        elif infector_share is not None:
            raise InputError("infector_share has no effect: this fit has no contagion factor")
        book = rated_portfolio(portfolio, self.counts, self.pds, self.correlations)
        return MechanismComparison(simulate(book, None, mechanisms, scenarios=scenarios, **options))

    def summary(self) -> pd.DataFrame:
        """The parameters."""
        return self.parameters

    def plot(self) -> "Figure":
        """Each rating's yearly default rate, observed and as fitted given the year's factor."""
        from bncredit.losses._rivals._plot import plot_default_rates

        return plot_default_rates(self)

    def _estimates(self, parameter: str) -> pd.Series:
        rows = self.parameters[self.parameters["parameter"] == parameter]
        return rows.set_index("rating")["estimate"].rename(parameter)


@dataclass(frozen=True)
class _Refit:
    """Another fit's PDs and correlations on the same scenarios."""

    fit: DefaultsFit

    preserves_pd = False

    def calibrate(self, model: MertonModel) -> DefaultRule:
        classes = Classes.of(
            model, self.fit.pds.index.get_indexer(model.portfolio.issuers["rating"])
        )
        return partial(
            classes.redraw,
            thresholds=model.quantile(self.fit.pds)[classes.group],
            loadings=np.sqrt(self.fit.correlations.to_numpy())[classes.group, None],
        )
