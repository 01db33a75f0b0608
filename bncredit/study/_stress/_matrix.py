"""Every issuer given every other, with a ranking of systemic importance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bncredit._seeds import Seed
from bncredit.bayesnet._evidence import States
from bncredit.bayesnet._inference import DRAWS, MAX_CELLS
from bncredit.contagion._stress._model import EVENT, EVIDENCE, CreditModel, Model
from bncredit.contagion._stress._ranking import all_pairs, rank_sources
from bncredit.study._stress._inputs import Noted, PortfolioLike, default_losses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class StressMatrix(Noted):
    """Each issuer's default taken alone.

    Attributes:
        probabilities: Source x issuer. An issuer without drawups has no row.
        std_errors: Their Monte Carlo errors; 0 if exact.
        baseline: Each issuer's probability when nothing is known.
        ranking: By `impact`, the mean rise above baseline that the issuer's default gives the
            others. `vulnerability` is the mean rise that theirs give it, and `followers` the
            number of others expected to follow. `centrality`, at most 1, is high for an issuer
            that lifts others of high centrality. With a portfolio, also `expected_loss`, the sum
            of the issuer's own `direct_loss` and the others' `knock_on_loss`.
        inference: What gave the answers: exact, logic or likelihood.
        notes: The caveats that belong with these figures.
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

    def plot(self) -> "Figure":
        """The matrix as a heat map, in the ranking's order."""
        from bncredit.study._stress._plot import plot_matrix

        return plot_matrix(self.probabilities, self.ranking["issuer"].tolist())

    def plot_ranking(self) -> "Figure":
        """Each issuer's impact and vulnerability."""
        from bncredit.study._stress._plot import plot_ranking

        return plot_ranking(self.ranking)


def stress_matrix(
    model: Model,
    *,
    portfolio: PortfolioLike | None = None,
    evidence: States = EVIDENCE,
    event: States = EVENT,
    inference: str = "exact",
    draws: int = DRAWS,
    max_cells: int = MAX_CELLS,
    seed: Seed = 0,
) -> StressMatrix:
    """Let each issuer default in turn, and rank them. The arguments are those of `stress`."""
    credit = CreditModel(model, evidence, event, inference, draws, max_cells, seed)
    losses, notes = default_losses(credit, portfolio)
    pairs, baseline = all_pairs(credit), credit.baseline()
    ranking = rank_sources(pairs.probabilities, baseline, losses)
    note = "The ranking shows whose jumps come with the most others, not who causes them."
    return StressMatrix(
        pairs.probabilities, pairs.std_errors, baseline, ranking, pairs.inference, (*notes, note)
    )
