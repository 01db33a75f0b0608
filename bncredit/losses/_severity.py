"""The loss on each default: fixed or random LGDs, and hedges and guarantees that can fail."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._core.checks import check_number, list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._portfolio import Portfolio, named_issuers

_LEAST_LOG = -600.0  # of an LGD that a float still holds
_PIECE = 1 << 20


@dataclass(frozen=True)
class Severity:
    """Issuer i loses fixed[i], and exposure x Beta(a, b) on each of its claims (exposure, a, b).

    An issuer has one recovery. The LGD of its largest claim, claims[leads[i]], is drawn, and
    its others[starts[i]:starts[i + 1]] lose the same quantile of their own laws.
    """

    fixed: NDArray[np.float64]
    leads: NDArray[np.int64]
    claims: NDArray[np.float64]
    starts: NDArray[np.int64]
    others: NDArray[np.float64]

    @classmethod
    def of(cls, portfolio: Portfolio, concentration: float | None) -> Severity:
        """A position's `lgd_std` sets a + b, else `concentration` does, else its LGD is fixed."""
        rows, names = portfolio.positions, portfolio.issuers.index
        issuer = names.get_indexer(rows["issuer"])
        exposure, lgd = rows["exposure"].to_numpy(float), rows["lgd"].to_numpy(float)
        total = _concentrations(rows, concentration)
        random = np.isfinite(total)
        fixed = np.bincount(issuer, np.where(random, 0, exposure * lgd), len(names))
        # On this grid every sum is exact, so equal losses tie whatever the order of addition.
        grid = np.spacing(2 * np.abs(fixed).sum() + 1e-290)
        # Positions with the same LGD law are one claim.
        laws = pd.DataFrame({"issuer": issuer, "lgd": lgd, "total": total, "exposure": exposure})
        net = laws[random].groupby(["issuer", "lgd", "total"], as_index=False).sum()
        net = net.iloc[np.lexsort((-net["exposure"].abs(), net["issuer"]))]
        shapes = net["total"] * net["lgd"], net["total"] * (1 - net["lgd"])
        claims = np.array(np.column_stack([net["exposure"], *shapes]), dtype=float, order="C")
        owners, lead = net["issuer"].to_numpy(), ~net["issuer"].duplicated().to_numpy()
        leads = np.full(len(names), -1)
        leads[owners[lead]] = np.arange(lead.sum())
        starts = np.searchsorted(owners[~lead], np.arange(len(names) + 1))
        return cls(np.round(fixed / grid) * grid, leads, claims[lead], starts, claims[~lead])

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The loss on each default. An issuer's LGD in a scenario is the same in every model."""
        amounts = _kernels.fixed_losses(defaults.issuers, self.fixed)
        if len(self.claims):
            log_odds = _kernels.add_random_losses(
                draw.keys[1], *defaults, self.leads, self.claims, amounts
            )
            if len(self.others):
                self._add_others(defaults.issuers, log_odds, amounts)
        return amounts

    def log_odds(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """Of the LGD of each default's largest random claim."""
        unused = np.zeros(len(defaults.rows))
        return _kernels.add_random_losses(draw.keys[1], *defaults, self.leads, self.claims, unused)

    def _add_others(self, issuers: NDArray, log_odds: NDArray, amounts: NDArray) -> None:
        counts = np.diff(self.starts)[issuers]
        at = np.flatnonzero(counts)
        _, a, b = self.claims[self.leads[issuers[at]]].T
        quantiles = np.zeros(len(issuers))
        quantiles[at] = _beta_cdf(a, b, log_odds[at])
        for turn in range(counts.max(initial=0)):
            at = at[counts[at] > turn]
            exposure, a, b = self.others[self.starts[issuers[at]] + turn].T
            amounts[at] += exposure * special.betaincinv(a, b, quantiles[at])


class Hits(NamedTuple):
    """The positions that a block's defaults reach, each with its default's place in the block.

    `amounts` are exposure x LGD. `failed` says whether the seller or guarantor defaults too, and
    `counts` whether the amount is part of the loss.
    """

    defaults: NDArray[np.int64]
    positions: NDArray[np.uint32]
    amounts: NDArray[np.float64]
    failed: NDArray[np.bool_]
    counts: NDArray[np.bool_]


@dataclass(frozen=True)
class Positions:
    """A portfolio's rows, as arrays. Issuer i has the rows listed[starts[i]:starts[i + 1]].

    `concentrations` are a + b of a beta-distributed LGD, or infinite. `providers` are the issuer
    that sold a short or guarantees a long, or -1.
    """

    issuers: NDArray[np.int64]
    exposures: NDArray[np.float64]
    lgds: NDArray[np.float64]
    concentrations: NDArray[np.float64]
    providers: NDArray[np.int64]
    listed: NDArray[np.uint32]
    starts: NDArray[np.int64]

    @classmethod
    def of(
        cls,
        book: Portfolio,
        concentration: float | None,
        seller_from: str | None = None,
        guarantor_from: str | None = None,
    ) -> Positions:
        rows = book.positions
        issuers = book.issuers.index.get_indexer(rows["issuer"])
        listed = np.argsort(issuers, kind="stable").astype(np.uint32)
        return cls(
            issuers,
            rows["exposure"].to_numpy(float),
            rows["lgd"].to_numpy(float),
            _concentrations(rows, concentration),
            _providers(book, seller_from, guarantor_from),
            listed,
            np.searchsorted(issuers[listed], np.arange(len(book.issuers) + 1)),
        )

    def protected(self) -> Positions:
        """With only the rows that have a seller or a guarantor listed."""
        listed = self.listed[self.providers[self.listed] >= 0]
        starts = np.searchsorted(self.issuers[listed], np.arange(len(self.starts)))
        return replace(self, listed=listed, starts=starts)

    def pieces(self, defaults: Defaults) -> Iterator[Defaults]:
        """Runs of whole scenarios that reach about a million positions, to bound the memory."""
        reached = np.cumsum(np.diff(self.starts)[defaults.issuers])
        cuts = np.searchsorted(reached, np.arange(_PIECE, reached.max(initial=0), _PIECE))
        cuts = np.searchsorted(defaults.rows, defaults.rows[cuts])
        return map(Defaults, np.split(defaults.rows, cuts), np.split(defaults.issuers, cuts))

    def hits(self, severity: Severity, draw: Draw, defaults: Defaults) -> Hits:
        """Every listed position of each default, with the LGDs that `severity` draws."""
        sizes = np.diff(self.starts)[defaults.issuers]
        at = np.repeat(np.arange(len(sizes)), sizes)
        firsts = self.starts[defaults.issuers] - np.cumsum(sizes) + sizes
        positions = self.listed[firsts[at] + np.arange(len(at))]
        lgds, total = self.lgds[positions], self.concentrations[positions]
        if (random := np.isfinite(total)).any():
            drawn = Defaults(defaults.rows[at[random]], defaults.issuers[at[random]])
            shapes = total[random] * lgds[random], total[random] * (1 - lgds[random])
            lgds[random] = _same_quantile(severity, draw, drawn, *shapes)
        exposures, providers = self.exposures[positions], self.providers[positions]
        protected, failed = providers >= 0, np.zeros(len(at), dtype=bool)
        if protected.any():
            names = np.int64(len(self.starts))
            provides = np.isin(np.arange(names), self.providers)[defaults.issuers]
            cells = defaults.rows[provides] * names + defaults.issuers[provides]
            wanted = defaults.rows[at[protected]] * names + providers[protected]
            failed[protected] = np.isin(wanted, cells)
        counts = ~protected | (failed == (exposures > 0))
        return Hits(at, positions, exposures * lgds, failed, counts)


@dataclass(frozen=True)
class _ProtectedSeverity(Severity):
    """Adds the `protected` positions: a short pays only if its seller survives, and a guaranteed
    long loses only if its guarantor defaults too. Amounts are multiples of `grid`.
    """

    protected: Positions
    grid: float

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        hits = self.protected.hits(self, draw, defaults)
        amounts = np.round(hits.amounts * hits.counts / self.grid) * self.grid
        further = np.bincount(hits.defaults, amounts, len(defaults.rows))
        return super().amounts(draw, defaults) + further


def severity_of(book: Portfolio, positions: Positions, concentration: float | None) -> Severity:
    """The book's severity, with the sellers and guarantors of its `positions`."""
    protected = positions.providers >= 0
    if not protected.any():
        return Severity.of(book, concentration)
    # At size 0, those positions still draw their issuer's recovery.
    rows = book.positions.assign(exposure=np.where(protected, 0, positions.exposures))
    rest = Severity.of(replace(book, positions=rows), concentration)
    grid = float(np.spacing(2 * np.abs(positions.exposures).sum()))
    rest = replace(rest, fixed=np.round(rest.fixed / grid) * grid)
    return _ProtectedSeverity(**vars(rest), protected=positions.protected(), grid=grid)


def _providers(book: Portfolio, seller_from: str | None, guarantor_from: str | None) -> NDArray:
    """The seller of each short and the guarantor of each long, or -1."""
    rows, sign = book.positions, np.sign(book.positions["exposure"].to_numpy(float))
    providers, named = np.full(len(rows), -1), {}
    for option, column, side in (
        ("seller_from", seller_from, -1),
        ("guarantor_from", guarantor_from, 1),
    ):
        if column is not None:
            named[option] = named_issuers(book, column, option)
            providers[sign == side] = named[option][sign == side]
            if (named[option] < 0).all():
                warn(DataWarning(f"`{option}`: column {column!r} is blank throughout"))
    for option, issuers in named.items():
        if (unused := (issuers >= 0) & (issuers != providers) & (sign != 0)).any():
            kind = "shorts, with a negative exposure" if option == "seller_from" else "longs"
            listed = (f"{name} (row {row})" for row, name in rows["issuer"][unused].items())
            warn(DataWarning(f"`{option}` applies to {kind}, so not to {list_names(listed)}"))
    return providers


def _concentrations(rows: pd.DataFrame, concentration: float | None) -> NDArray[np.float64]:
    """a + b of each position's Beta(a, b) LGD, and infinite for a fixed one."""
    lgd, total = rows["lgd"].to_numpy(float), np.full(len(rows), np.inf)
    if concentration is not None:
        total[:] = check_number("lgd_concentration", concentration, 0, strict=True)
    if "lgd_std" in rows:
        variance = rows["lgd_std"].to_numpy(float) ** 2
        given = variance > 0
        total[variance == 0] = np.inf
        total[given] = (lgd * (1 - lgd))[given] / variance[given] - 1
    return np.where((total < 1e12) & (lgd > 0) & (lgd < 1), total, np.inf)


def _same_quantile(
    severity: Severity, draw: Draw, defaults: Defaults, a: NDArray, b: NDArray
) -> NDArray[np.float64]:
    """For each default, the Beta(a, b) LGD at the quantile that its issuer drew."""
    log_odds = severity.log_odds(draw, defaults)
    _, lead_a, lead_b = severity.claims[severity.leads[defaults.issuers]].T
    lgds, other = special.expit(log_odds), (a != lead_a) | (b != lead_b)
    quantiles = _beta_cdf(lead_a[other], lead_b[other], log_odds[other])
    lgds[other] = special.betaincinv(a[other], b[other], quantiles)
    return lgds


def _beta_cdf(a: NDArray, b: NDArray, log_odds: NDArray) -> NDArray:
    """Measured from the nearer end, since a U-shaped law's draws round to 0 or 1."""
    high = log_odds > 0
    a, b, log_x = np.where(high, b, a), np.where(high, a, b), special.log_expit(-np.abs(log_odds))
    # So near to 0, the distribution function is a power of x.
    held = np.maximum(log_x, _LEAST_LOG)
    tail = special.betainc(a, b, np.exp(held)) * np.exp(a * (log_x - held))
    return np.where(high, 1 - tail, tail)
