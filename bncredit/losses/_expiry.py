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
from scipy import special

from bncredit._core.checks import counted, list_names
from bncredit._core.seeds import stream
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw, Sampler
from bncredit.losses._engine import STANDARD, Simulation, run
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import COLUMNS, risk_rows
from bncredit.losses._mechanisms import StandardRule
from bncredit.losses._merton import merton_model
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._severity import Severity, _beta_cdf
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
    rows = book.positions
    cover = _cover(rows["pd"].to_numpy(float), years)
    # Importance sampling aims by `default_loss`, which an expiring hedge must not cancel.
    expected = (rows["exposure"] * rows["lgd"] * cover).groupby(rows["issuer"]).sum()
    model = merton_model(
        replace(book, issuers=book.issuers.assign(default_loss=expected)), factor_model
    )
    severity = _TimedSeverity.covering(book, cover)
    plan = Simulation(Sampler.of(model), severity, {STANDARD: StandardRule(model)}, scenarios, root)
    if importance_sampling:
        plan = with_importance_sampling(plan, levels)
    sample = run(plan, levels[0], False)[STANDARD].parts[0]
    figures = [(STANDARD, *row) for row in risk_rows(sample, levels)]
    return pd.DataFrame(figures, columns=["model", *COLUMNS])


def _cover(pds: NDArray, years: NDArray) -> NDArray[np.float64]:
    """The probability that a default within the year comes before `years` have passed."""
    years = np.minimum(years, 1)
    early = np.divide(1 - (1 - pds) ** years, pds, out=years.copy(), where=pds > 0)
    return np.where(years < 1, early, 1.0)


@dataclass(frozen=True)
class _TimedSeverity(Severity):
    """The positions that last the year, and issuer i's others in expiring[firsts[i]:firsts[i + 1]].

    Those are rows of (cover, amount, a, b), longest first. The amount is the loss itself, or with
    a > 0 the exposure to a Beta(a, b) LGD.
    """

    firsts: NDArray[np.int64]
    expiring: NDArray[np.float64]

    @classmethod
    def covering(cls, book: Portfolio, cover: NDArray) -> _TimedSeverity:
        rows, short = book.positions, cover < 1
        # Expiring positions stay at size 0, so that their issuer still draws a recovery.
        lasting = replace(book, positions=rows.assign(exposure=rows["exposure"].mask(short, 0.0)))
        base = Severity.of(lasting, None)
        lgd, std = rows["lgd"], rows.reindex(columns=["lgd_std"])["lgd_std"].astype(float)
        total = lgd * (1 - lgd) / std.where(std > 0) ** 2 - 1
        total = total.where(total < 1e12, 0.0)
        claims = pd.DataFrame(
            {
                "issuer": book.issuers.index.get_indexer(rows["issuer"]),
                "cover": cover,
                "a": total * lgd,
                "b": total * (1 - lgd),
                "amount": rows["exposure"] * lgd.where(total == 0, 1.0),
            }
        )
        net = claims[short].groupby(["issuer", "cover", "a", "b"], as_index=False).sum()
        net = net.sort_values(["issuer", "cover"], ascending=[True, False])
        # As in `Severity.of`, a grid makes equal losses tie.
        grid = np.spacing(2 * claims["amount"].abs().sum() + 1e-290)
        net["amount"] = np.round(net["amount"] / grid) * grid
        return cls(
            **vars(base) | {"fixed": np.round(base.fixed / grid) * grid},
            firsts=np.searchsorted(net["issuer"], np.arange(len(book.issuers) + 1)),
            expiring=net[["cover", "amount", "a", "b"]].to_numpy(float),
        )

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        amounts, issuers = super().amounts(draw, defaults), defaults.issuers
        # The rank of each default's time. No mechanism runs here, so their key is free.
        ranks = stream(int(draw.keys[2])).random(len(issuers))
        recoveries, counts = self._quantiles(draw, defaults), np.diff(self.firsts)[issuers]
        at = np.arange(len(issuers))
        for turn in range(counts.max(initial=0)):
            at = at[counts[at] > turn]
            at = at[ranks[at] < self.expiring[self.firsts[issuers[at]] + turn, 0]]
            _, amount, a, b = self.expiring[self.firsts[issuers[at]] + turn].T
            drawn = a > 0
            amount[drawn] *= special.betaincinv(a[drawn], b[drawn], recoveries[at[drawn]])
            amounts[at] += amount
        return amounts

    def _quantiles(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The quantile of each default's LGD, which the lasting positions have too."""
        quantiles, leads = np.zeros(len(defaults.rows)), self.leads[defaults.issuers]
        if self.expiring[:, 2].any():
            log_odds = _kernels.add_random_losses(
                draw.keys[1], *defaults, self.leads, self.claims, quantiles.copy()
            )
            _, a, b = self.claims[leads[leads >= 0]].T
            quantiles[leads >= 0] = _beta_cdf(a, b, log_odds[leads >= 0])
        return quantiles
