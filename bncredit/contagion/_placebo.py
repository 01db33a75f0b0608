"""What an estimator reports when there is nothing to find."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import resolve_names
from bncredit._display import Result
from bncredit._seeds import Seed, root_seed, stream
from bncredit.contagion._refits import run_refits
from bncredit.contagion._registry import EstimatorLike
from bncredit.spreads import Events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class PlaceboResult(Result):
    """Each gamma beside what the same estimator gives on events with the links removed.

    Attributes:
        estimator: Its name.
        table: `source`, `issuer`, `gamma`, `baseline` (the mean over refits), `p_value` (one-sided,
            for one pair, at least 1 / (refits + 1)) and `excess`.
        refits: Refit x (source, issuer): the gammas without links. NaN marks a failed refit.
        edges: The fitted network's number of edges, or None if the estimator selects none.
        chance_edges: That number in each refit, or None.
        settings: The options used, with those changed for the refits.
    """

    estimator: str
    table: pd.DataFrame
    refits: pd.DataFrame
    edges: int | None
    chance_edges: pd.Series | None
    settings: dict[str, Any]

    def excess(self, sources: str | Mapping[str, str] | pd.Series) -> pd.Series:
        """The excess by issuer, as `TwoThreshold` takes it.

        `sources` is one source, or each issuer's own, such as a portfolio's `sovereign` column.
        An issuer whose pair is not in the table is left out.
        """
        table = self.table
        if isinstance(sources, str):
            own = table["source"] == resolve_names(sources, table["source"], "source")[0]
        else:
            own = table["source"] == table["issuer"].map(dict(sources))
        return table[own].set_index("issuer")["excess"]

    def summary(self) -> pd.DataFrame:
        """The table."""
        return self.table

    def plot(self, source: str | None = None) -> "Figure":
        """One source's gammas against the band that chance gives. The default is the first."""
        from bncredit.contagion._plot import plot_placebo

        return plot_placebo(self, source)


def placebo(
    estimator: EstimatorLike,
    events: Events,
    sources: str | Iterable[str] | None = None,
    *,
    jointly: bool = False,
    refits: int = 199,
    refit_settings: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> PlaceboResult:
    """Shift each issuer's events circularly by its own random offset, and refit.

    A shift keeps each issuer's rate and clustering, and removes all co-movement. So a small
    p-value shows dependence, whether from contagion or from a common cause.

    Args:
        estimator: A name, "module:Class" or an object, which is not changed.
        sources: Each is a separate case, and all share the refits. The default is every issuer
            that has a drawup.
        jointly: Take `sources` as one case, in which they all default.
        refit_settings: Parameters of the estimator to change in the refits. By default the costly
            built-in ones average over fewer inner replicates, and `latent-regime` keeps the
            settings that it chose; `{}` changes nothing.
    """
    root = root_seed(seed)
    found = run_refits(
        estimator,
        events,
        sources,
        jointly=jointly,
        refits=refits,
        refit_settings=refit_settings,
        alter=_shifted,
        root=root_seed(stream(root, 1)),
        label="Placebo refits",
    )
    gamma, null = found.gamma.to_numpy(), found.gammas.to_numpy()
    baseline = np.nanmean(null, axis=0)
    table = found.gamma.reset_index().assign(
        baseline=baseline,
        p_value=(1 + (null >= gamma - _TIE).sum(axis=0)) / (1 + (~np.isnan(null)).sum(axis=0)),
        excess=excess_over(gamma, baseline),
    )
    settings = {"refits": len(null), "refit_settings": found.refit_settings, "seed": root}
    return PlaceboResult(found.name, table, found.gammas, found.edges, found.refit_edges, settings)


def excess_over(gamma: NDArray, baseline: NDArray) -> NDArray:
    """(gamma - baseline) / (1 - baseline), floored at 0. It is 0 where the baseline is 1."""
    return np.maximum(gamma - baseline, 0) / np.maximum(1 - baseline, _TIE)


def _shifted(events: Events, rng: np.random.Generator) -> Events:
    days, issuers = events.drawups.shape
    return events.shift(rng.integers(days, size=issuers))
