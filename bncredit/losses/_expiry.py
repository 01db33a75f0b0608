"""Positions that expire within the year: their maturities, and losses when defaults have times.

Who defaults in the year is drawn as always. Each default then gets one time, which all positions
on that issuer share, from a constant hazard and independently of everything else.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import counted, list_names
from bncredit._core.seeds import stream
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._draws import Defaults, Draw, Sampler
from bncredit.losses._engine import STANDARD, Simulation, run
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import COLUMNS, risk_rows
from bncredit.losses._mechanisms import StandardRule
from bncredit.losses._merton import merton_model
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._severity import Hits, Positions, Severity, _ProtectedSeverity
from bncredit.losses._unused import time_left_column
from bncredit.tables.internal import read_header, read_years

_LONGEST_YEARS = 100


def as_of_day(as_of: str | date) -> pd.Timestamp:
    """The day that maturity dates count from."""
    try:
        return pd.Timestamp(date.fromisoformat(str(as_of)[:10]))
    except ValueError:
        raise InputError(f"as_of must be a date such as 2015-12-31; got {as_of!r}") from None


def years_left(name: str, book: Portfolio, today: pd.Timestamp) -> NDArray[np.float64]:
    """Each position's years to maturity, or infinity if it has none. `name` is the book's."""
    rows = book.positions
    column = time_left_column(rows, name)
    if column is None:
        return np.full(len(rows), np.inf)
    rule = f"in {name}, a maturity must be years, a period such as 90d or 6m, or a date"
    terms = read_years(rows[column], column, today, rule)
    years = terms["years"].fillna(np.inf)
    if (terms["written"] == "date").any():
        warn(DataWarning(f"in {name}, maturity dates are counted from {today:%Y-%m-%d} (`as_of`)"))
    if (bad := (years <= 0) | (np.isfinite(years) & (years > _LONGEST_YEARS))).any():
        listed = list_names((f"{cell} in row {row}" for row, cell in rows[column][bad].items()), 5)
        raise InputError(
            f"in {name}, a maturity must lie ahead, within {_LONGEST_YEARS} years of "
            f"{today:%Y-%m-%d} (`as_of`); got {listed}. Write years, a period such as 90d or 6m, "
            "or a date such as 2031-06-30"
        )
    bare = years[terms["written"] == "number"]
    if not read_header(column).period and len(bare) and (bare % 1 == 0).all():
        warn(
            DataWarning(
                f"in {name}, the whole numbers under {column!r} are read as years. Head the "
                'column "maturity (years)", "maturity (months)" or "maturity (days)" to settle it'
            )
        )
    return years.to_numpy(float)


def warn_of_expiring_longs(name: str, book: Portfolio, years: NDArray, remedy: str) -> None:
    if count := int(((years < 1) & (book.positions["exposure"] > 0)).sum()):
        longs = counted(count, "long position")
        warn(
            DataWarning(f"in {name}, nothing replaces {longs} on expiry within the year. {remedy}")
        )


def expiring_risk(
    book: Portfolio,
    years: NDArray[np.float64],
    factor_model: FactorModel,
    *,
    scenarios: int,
    levels: tuple[float, ...],
    importance_sampling: bool,
    root: int,
) -> pd.DataFrame:
    """The standard model's risk table, where a position counts only for its `years`."""
    rows, positions = book.positions, Positions.of(book, None)
    timed = TimedPositions.of_years(book, positions, years, positions.exposures)
    # Importance sampling aims by `default_loss`, which an expiring hedge must not cancel.
    expected = (rows["exposure"] * rows["lgd"] * timed.cover).groupby(rows["issuer"]).sum()
    model = merton_model(
        replace(book, issuers=book.issuers.assign(default_loss=expected)), factor_model
    )
    severity = TimedSeverity.of_positions(book, timed, None)
    plan = Simulation(Sampler.of(model), severity, {STANDARD: StandardRule(model)}, scenarios, root)
    if importance_sampling:
        plan = with_importance_sampling(plan, levels)
    sample = run(plan, levels[0], False)[STANDARD].parts[0]
    figures = [(STANDARD, *row) for row in risk_rows(sample, levels)]
    return pd.DataFrame(figures, columns=["model", *COLUMNS])


@dataclass(frozen=True)
class TimedPositions(Positions):
    """A position loses only on a default before it matures, which is the share `cover` of those in
    the year. It then loses its `premium` too: what it would have been worth above its exposure.
    """

    cover: NDArray[np.float64]
    premiums: NDArray[np.float64]

    @classmethod
    def of_years(
        cls, book: Portfolio, positions: Positions, years: NDArray, values: NDArray
    ) -> TimedPositions:
        pds, years = book.positions["pd"].to_numpy(float), np.minimum(years, 1)
        early = np.divide(1 - (1 - pds) ** years, pds, out=years.copy(), where=pds > 0)
        cover = np.where(years < 1, early, 1.0)
        return cls(**vars(positions), cover=cover, premiums=values - positions.exposures)

    def default_times(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The rank of each default's time. With one model only, the mechanisms' key is free."""
        return stream(int(draw.keys[2])).random(len(defaults.rows))

    def hits(self, severity: Severity, draw: Draw, defaults: Defaults) -> Hits:
        hits = super().hits(severity, draw, defaults)
        in_time = self.default_times(draw, defaults)[hits.defaults] < self.cover[hits.positions]
        return hits._replace(amounts=(hits.amounts + self.premiums[hits.positions]) * in_time)


@dataclass(frozen=True)
class TimedSeverity(_ProtectedSeverity):
    """Takes expiring positions one by one, like protected ones. All amounts lie on the grid."""

    @classmethod
    def of_positions(
        cls,
        book: Portfolio,
        positions: TimedPositions,
        concentration: float | None,
        room: float = 0,
    ) -> TimedSeverity:
        """Sums on the grid stay exact with further losses of up to `room`."""
        apart = (positions.providers >= 0) | (positions.cover < 1)
        # At size 0, those positions still draw their issuer's recovery.
        rows = book.positions.assign(exposure=np.where(apart, 0, positions.exposures))
        rest = Severity.of(replace(book, positions=rows), concentration)
        premiums = np.bincount(positions.issuers, positions.premiums * ~apart, len(rest.fixed))
        most = np.abs(positions.exposures).sum() + np.abs(positions.premiums).sum() + room
        grid = float(np.spacing(2 * most + 1e-290))
        listed = positions.listed[apart[positions.listed]]
        starts = np.searchsorted(positions.issuers[listed], np.arange(len(positions.starts)))
        fields = vars(replace(rest, fixed=np.round((rest.fixed + premiums) / grid) * grid))
        return cls(**fields, protected=replace(positions, listed=listed, starts=starts), grid=grid)

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        whole = _ProtectedSeverity if len(self.protected.listed) else Severity
        amounts = whole.amounts(self, draw, defaults)
        return np.round(amounts / self.grid) * self.grid if len(self.claims) else amounts
