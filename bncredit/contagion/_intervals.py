"""How far a gamma would move on another sample of days."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._checks import check_number, counted
from bncredit._display import Result
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._protocol import block_length, check_events
from bncredit.contagion._refits import run_refits
from bncredit.contagion._registry import EstimatorLike
from bncredit.errors import ReliabilityWarning
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class GammaIntervals(Result):
    """Sampling uncertainty. It does not include the bias of a model that is too simple.

    Attributes:
        estimator: Its name.
        table: `source`, `issuer`, `gamma`, `std_error`, `lower` and `upper`.
        refits: Refit x (source, issuer): each resample's gammas. NaN marks a failed refit.
        confidence: Of each interval on its own.
        settings: The options used, with those changed for the refits.
    """

    estimator: str
    table: pd.DataFrame
    refits: pd.DataFrame
    confidence: float
    settings: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table

    def plot(self, source: str | None = None) -> "Figure":
        """One source's gammas with their intervals. The default is the first."""
        from bncredit.contagion._plot import plot_intervals

        return plot_intervals(self, source)


def gamma_intervals(
    estimator: EstimatorLike,
    events: Events,
    sources: str | Iterable[str] | None = None,
    *,
    jointly: bool = False,
    confidence: float = 0.95,
    refits: int = 199,
    block: int | None = None,
    refit_settings: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> GammaIntervals:
    """Percentile intervals from refits, structure included, on block-bootstrap samples of days.

    An interval that would miss the estimate itself is widened to reach it.

    Args:
        estimator, sources, jointly, refit_settings: As for `placebo`.
        block: Consecutive days drawn together. The default is 5 x (lag + 1), so 20.
    """
    check_events(events)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    block, root = block_length(block, len(events.drawups), events.lag), root_seed(seed)
    found = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=partial(_resampled, block),
        root=root_seed(stream(root, 2)),
        label="Interval refits",
        warm=True,
    )
    gamma, sample, tail = found.gamma.to_numpy(), found.gammas.to_numpy(), (1 - confidence) / 2
    if (len(sample) + 1) * tail < 1 - 1e-9:
        warn(
            ReliabilityWarning(
                f"{counted(len(sample), 'refit is', 'refits are')} too few for {confidence:.4g} "
                "confidence, so the intervals are too narrow. Use at least "
                f"{np.ceil(1 / tail - 1 - 1e-9):.0f}"
            )
        )
    lower, upper = np.nanquantile(sample, [tail, 1 - tail], axis=0, method="weibull")
    table = found.gamma.reset_index().assign(
        std_error=np.nanstd(sample, axis=0),
        lower=np.minimum(lower, gamma),
        upper=np.maximum(upper, gamma),
    )
    settings = {
        "refits": len(sample),
        "block": block,
        "refit_settings": found.refit_settings,
        "seed": root,
    }
    return GammaIntervals(found.name, table, found.gammas, confidence, settings)


def _resampled(block: int, events: Events, rng: np.random.Generator) -> Events:
    return events.take(resample_rows(len(events.drawups), rng, block))
