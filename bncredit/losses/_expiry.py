"""Positions that expire within the year: their maturities, and losses when defaults have times.

Who defaults in the year is drawn as always. Each default then gets one time, which all positions
on that issuer share, from a constant hazard and independently of everything else.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._core.checks import list_names
from bncredit._core.seeds import stream
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw, Sampler
from bncredit.losses._engine import STANDARD, Severity, Simulation, _beta_cdf, run
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._mechanisms import StandardRule
from bncredit.losses._merton import merton_model
from bncredit.losses._portfolio import Portfolio, maturity_columns
from bncredit.losses._simulate import risk_frame
from bncredit.tables import read_table

_IN_A_YEAR = {"d": 365.25, "w": 365.25 / 7, "m": 12.0, "y": 1.0}
_UNIT = r"(d|days?|w|wks?|weeks?|m|mo|mths?|months?|y|yrs?|years?)"
_HEADER = re.compile(
    rf"(?:residual|remaining|effective|final|timeto|{_UNIT}to)?"
    rf"(?:maturity|expiry|expiration)(?:date)?(?:(?:in)?{_UNIT})?"
)
_TERM = re.compile(rf"(-?\d*[.,]?\d+(?:e-?\d+)?) ?{_UNIT}?")
_LONGEST_YEARS = 100


def years_left(name: str, book: Portfolio, today: pd.Timestamp) -> NDArray[np.float64]:
    """Each position's years to maturity, or infinity if it has none. `name` is the book's."""
    rows = book.positions
    headers = {
        c: _HEADER.fullmatch(re.sub("[^a-z]", "", c.lower())) for c in maturity_columns(rows)
    }
    known = {column: match for column, match in headers.items() if match}
    if len(known) > 1:
        raise InputError(f"{name} must have one column of maturities; got {list_names(known)}")
    if not known:
        for column in headers:
            rule = "rename it maturity if it is the time that a position has left"
            warn(DataWarning(f"in {name}, column {column!r} is not used; {rule}"))
        return np.full(len(rows), np.inf)

    ((column, header),) = known.items()
    cells, unit = rows[column], header[1] or header[2]
    text = cells.map(lambda cell: str(cell).strip().lower()).astype(object)
    endless = cells.isna() | text.isin(["", "perp", "perpetual"])
    terms = text.mask(endless, "").str.extract(f"^{_TERM.pattern}$").astype(object)
    counts = terms[0].map(lambda count: float(count.replace(",", ".")), na_action="ignore")
    years = counts.astype(float) / terms[1].fillna(unit or "y").map(lambda u: _IN_A_YEAR[u[0]])
    if (dated := years.isna() & ~endless).any():
        years[dated] = (_dates(name, cells[dated]) - today).days / _IN_A_YEAR["d"]
        warn(DataWarning(f"in {name}, maturity dates are counted from {today:%Y-%m-%d} (`as_of`)"))
    if (bad := ~endless & ~((years > 0) & (years <= _LONGEST_YEARS))).any():
        found = list_names((f"{cell} in row {row}" for row, cell in text[bad].items()), 5)
        raise InputError(
            f"in {name}, a maturity must lie ahead, within {_LONGEST_YEARS} years of "
            f"{today:%Y-%m-%d} (`as_of`); got {found}. Write years, a period such as 90d or 6m, "
            "or a date such as 2031-06-30"
        )
    bare = years[counts.notna() & terms[1].isna()]
    if not unit and len(bare) and (bare % 1 == 0).all():
        warn(
            DataWarning(
                f"in {name}, the whole numbers under {column!r} are read as years. Head the "
                'column "maturity (years)", "maturity (months)" or "maturity (days)" to settle it'
            )
        )
    return years.fillna(np.inf).to_numpy(float)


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
    return risk_frame({STANDARD: run(plan, levels[0], False)[STANDARD].parts[0]}, levels)


def _dates(name: str, cells: pd.Series) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(
            read_table(cells.to_frame("maturity"), dates=["maturity"])["maturity"]
        )
    except InputError as error:
        raise InputError(
            f"in {name}, a maturity must be years, a period such as 90d or 6m, or a date; of "
            f"{list_names(map(str, cells.unique()), 5)}: {error}"
        ) from None


def _cover(pds: NDArray, years: NDArray) -> NDArray[np.float64]:
    """The probability that a default within the year comes before `years` have passed."""
    return np.where(years < 1, (1 - (1 - pds) ** np.minimum(years, 1)) / pds, 1.0)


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
