"""Mechanisms in which a group's defaults raise its members' PDs: Rösch-Winterfeldt, Davis-Lo."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._core.checks import check_number, list_names, resolve_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses import DefaultRule, MertonModel, ScenarioBlock
from bncredit.rivals._default_counts import ALL, largest, read_flags


@dataclass(frozen=True)
class RoeschWinterfeldt:
    """Infected firms' asset returns fall by `contagion_factor` x their sector's infector defaults.

    That is the default rate among the infectors of the firm's `sector`. The portfolio's PDs are
    the autonomous ones, so contagion adds to them and raises the mean loss.

    Parameters
    ----------
    contagion_factor
        In standard deviations of the asset return.
    infector_share
        Make this share of each sector's issuers, the largest by absolute exposure, its infectors.
        The default is the portfolio's `infecting` column, and without one 0.2.

    Notes
    -----
    A sector's number of infectors is its share rounded down, and at least one.

    References
    ----------
    Rösch and Winterfeldt (2008), Estimating credit contagion in a standard factor model.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> from bncredit.rivals import RoeschWinterfeldt
    >>> shifted = {"shifted": RoeschWinterfeldt(2.0)}
    >>> result = simulate("data/portfolio-rated.csv", None, shifted, scenarios=10_000)
    >>> round(result.value("shifted", "mean") / result.value("standard", "mean"), 1)
    1.1
    """

    contagion_factor: float
    _: KW_ONLY
    infector_share: float | None = None

    def __post_init__(self) -> None:
        check_number("contagion_factor", self.contagion_factor)
        if self.infector_share is not None:
            check_number("infector_share", self.infector_share, 0, 1, strict=True)

    @property
    def preserves_pd(self) -> bool:
        """Only without contagion."""
        return self.contagion_factor == 0

    def calibrate(self, model: MertonModel) -> DefaultRule:
        """Choose the infectors. The rule's `calibration` has each `sector` and `infecting`."""
        issuers = model.portfolio.issuers
        sectors = _groups(issuers, "sector")
        infecting = self._infectors(issuers, sectors)
        codes, labels = pd.factorize(sectors)
        sizes = np.bincount(codes, infecting)
        if not (sizes[codes] * ~infecting).any():
            raise InputError(
                "Rösch-Winterfeldt contagion needs a sector with both infecting and infected "
                "issuers; got none. Check the sector and infecting columns"
            )
        if not sizes.all():
            warn(DataWarning(f"no infector in sector {list_names(labels[sizes == 0])}"))
        # Infectors count as one more sector, which nothing infects.
        classes = Classes.of(model, np.where(infecting, len(labels), codes))
        impact = np.zeros((infecting.sum(), len(labels) + 1))
        own = codes[infecting]
        impact[np.arange(len(own)), own] = self.contagion_factor / sizes[own]
        table = pd.DataFrame({"sector": sectors, "infecting": infecting})
        return _ShiftRule(classes, np.flatnonzero(infecting), impact, table)

    def _infectors(self, issuers: pd.DataFrame, sectors: pd.Series) -> NDArray[np.bool_]:
        flagged = [name for name in issuers if str(name).lower() in ("infecting", "infector")]
        if self.infector_share is None and flagged:
            return read_flags(issuers[flagged[0]]).to_numpy()
        chosen, by_order = largest(issuers["exposure"].abs(), [sectors], self.infector_share)
        if len(tied := sectors[by_order].unique()):
            warn(
                DataWarning(
                    f"equal exposures compete to be infectors in sector {list_names(tied)}; the "
                    "earlier rows were taken. Add an infecting column to choose"
                )
            )
        return chosen.to_numpy()


@dataclass(frozen=True, eq=False)
class DavisLo:
    """Each direct default infects each other issuer of its pool with probability `infection`.

    Direct defaults are those of the factor model; with every `beta` 0 this is Davis and Lo's own
    model. Infected issuers infect nobody. The mean loss rises, the more so in a larger pool.

    Parameters
    ----------
    infection
        One probability, or one for each pool.
    within
        The portfolio column whose values are the pools, or None for a single pool.

    References
    ----------
    Davis and Lo (2001), Infectious defaults, Quantitative Finance 1, 382-387.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> from bncredit.rivals import DavisLo
    >>> result = simulate("data/portfolio.csv", None, {"pools": DavisLo(0.1)}, scenarios=20_000)
    >>> round(result.value("pools", "mean") / result.value("standard", "mean"), 1)
    1.3
    """

    infection: float | Mapping[str, float] | pd.Series
    _: KW_ONLY
    within: str | None = "sector"

    @property
    def preserves_pd(self) -> bool:
        """Only without infection."""
        return not pd.Series(self.infection).any()

    def calibrate(self, model: MertonModel) -> DefaultRule:
        """Find each issuer's pool."""
        codes, labels = pd.factorize(_groups(model.portfolio.issuers, self.within))
        if isinstance(self.infection, Mapping | pd.Series):
            given = pd.Series(self.infection).rename(index=str)
            chances = [given[resolve_names(name, given.index, "pool")[0]] for name in labels]
        else:
            chances = [self.infection] * len(labels)
        escape = np.array([1 - check_number("infection", chance, 0, 1) for chance in chances])
        return _InfectionRule(codes, escape)


@dataclass(frozen=True, eq=False)
class _InfectionRule:
    """`escape` is each pool's chance of not being infected by one direct default."""

    pools: NDArray
    escape: NDArray

    @property
    def infectable(self) -> NDArray[np.bool_]:
        return ((self.escape < 1) & (np.bincount(self.pools) > 1))[self.pools]

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        pools, escape = self.pools, self.escape
        rows, issuers = np.nonzero(block.defaults)
        cells = np.bincount(rows * len(escape) + pools[issuers], minlength=len(block) * len(escape))
        spared = escape ** cells.reshape(len(block), -1)
        return block.defaults | (block.generator().random(block.defaults.shape) >= spared[:, pools])


@dataclass(frozen=True, eq=False)
class Classes:
    """Issuers that share a threshold, loadings and a group, and so every conditional PD.

    A rated portfolio has a handful, which spares the normal quantile of every issuer's noise.
    """

    members: NDArray
    group: NDArray
    thresholds: NDArray
    loadings: NDArray

    @classmethod
    def of(cls, model: MertonModel, groups: NDArray) -> "Classes":
        keys = np.column_stack([groups, model.thresholds, model.loadings])
        keys, members = np.unique(keys, axis=0, return_inverse=True)
        return cls(members.ravel(), keys[:, 0].astype(int), keys[:, 1], keys[:, 2:])

    def redraw(self, block: ScenarioBlock, thresholds: NDArray, loadings: NDArray) -> NDArray:
        """Defaults under other thresholds and loadings, as like the block's own as can be."""
        before = _conditional_pd(block, self.thresholds, self.loadings)
        after = _conditional_pd(block, thresholds, loadings)
        uniform = block.generator().random(block.defaults.shape)
        extra = (after - before) / np.maximum(1 - before, 1e-300)
        defaults = block.defaults | (uniform < extra[:, self.members])
        if (after < before).any():
            rows, issuers = np.nonzero(block.defaults)
            at = rows, self.members[issuers]
            defaults[rows, issuers] = uniform[rows, issuers] * before[at] <= after[at]
        return defaults


def _conditional_pd(block: ScenarioBlock, thresholds: NDArray, loadings: NDArray) -> NDArray:
    systematic = np.einsum("sk,ck->sc", block.factors, loadings)
    return ndtr((thresholds * block.scale - systematic) / np.sqrt(1 - (loadings**2).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class _ShiftRule:
    """`impact` is infectors x sectors: how far each one's default moves a sector's thresholds."""

    classes: Classes
    infectors: NDArray
    impact: NDArray
    calibration: pd.DataFrame

    @property
    def infectable(self) -> NDArray[np.bool_]:
        return (np.count_nonzero(self.impact, axis=0) > 0)[self.classes.group[self.classes.members]]

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        shifts = block.defaults[:, self.infectors] @ self.impact
        thresholds = self.classes.thresholds + shifts[:, self.classes.group]
        return self.classes.redraw(block, thresholds, self.classes.loadings)


def _groups(issuers: pd.DataFrame, column: str | None) -> pd.Series:
    """Each issuer's value of `column`, as text. Those with a blank form one group."""
    if column is None:
        return pd.Series(ALL, issuers.index)
    values = issuers[resolve_names(column, map(str, issuers.columns), "portfolio column")[0]]
    blank = values.isna()
    if blank.any() and not blank.all():
        names = list_names(values.index[blank])
        warn(DataWarning(f"no {column} for {names}, so they form one {column} of their own"))
    return values.map(str).mask(blank, ALL if blank.all() else "(blank)")
