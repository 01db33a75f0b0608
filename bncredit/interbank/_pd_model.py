"""Petrone and Latora's PD model, and its measures of systemic importance.

Under both updates a bank's PD depends only on the impact that it has taken so far, and rises with
it. So each year's latent draw fixes a breaking impact: the least at which that draw is a default.
A path then needs only comparisons, and reruns on the same draws cost little.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from bncredit._core.checks import check_choice, check_count, check_number, list_names
from bncredit._core.kernels import kernel
from bncredit._core.limits import check_product
from bncredit._core.normal import bivariate_normal_cdf
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, InputError
from bncredit.interbank._read import read_bank_matrix, require
from bncredit.interbank._system import BankingSystem, check_system, default_losses, per_bank

R = TypeVar("R")
LEVELS = (0.99, 0.995, 0.999)
PERCENTS = (10, 25, 50, 100)
# Latent draws in one block of scenarios: few enough to stay in the processor's cache.
_BLOCK_CELLS = 250_000
UPDATES = ("merton", "linear")
NOBODY = -1


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean and its standard error."""

    value: float
    std_error: float


class PDModel:
    """Yearly correlated defaults, each of which raises the PDs of the defaulter's lenders.

    Every method runs on the same random numbers, as does any model of as many banks and years with
    the same seed. Scenarios take the system's networks in turn, so results average over them.

    Parameters
    ----------
    system
        From `read_banking_system`.
    years
        Steps of one year.
    correlation
        Of the banks' asset returns: one number, or a matrix labelled by bank.
    update
        How lost capital raises a PD: "merton" or "linear".
    discount_rate
        A loss in year t counts 1 / (1 + rate)^t.
    scenarios
        The number of paths.

    Notes
    -----
    Each year draws correlated standard normals, and a bank defaults if its draw is below the normal
    quantile of its current PD. The system loses the bank's current assets times its LGD. Each
    lender loses its exposure times that LGD, from both assets and capital. With starting assets A
    and capital E, and losses I so far, its PD from the next year on is::

        merton:  Phi(sigma / 2 - ln((A - I) / (A - E)) / sigma)
        linear:  1 - (1 - starting PD) (1 - I / E)

    where sigma is set so that I = 0 gives the starting PD, and set again if that PD or the capital
    is changed. In both, the PD is 1 once I reaches E. The standard error of PDRank, PDImpact and
    PDBeta is that of a paired difference.

    References
    ----------
    Petrone and Latora (2018), A dynamic approach merging network theory and credit risk techniques
    to assess systemic risk in financial networks, Scientific Reports 8, 5561.

    Examples
    --------
    >>> from bncredit.interbank import PDModel, read_banking_system
    >>> system = read_banking_system("data/interbank-banks.csv", reconstruction="maximum-entropy")
    >>> PDModel(system, scenarios=5000).losses().mean().round(-3).to_dict()
    {'standard': 11000.0, 'contagion': 15000.0}
    """

    def __init__(
        self,
        system: BankingSystem,
        *,
        years: int = 7,
        correlation: Any = 0.5,
        update: str = "merton",
        discount_rate: float = 0.0,
        scenarios: int = 100_000,
        seed: Seed = 0,
    ) -> None:
        self._system = check_system(system)
        self._years = check_count("years", years, kind="interbank years")
        self._update = check_choice("update", update, UPDATES)
        self._scenarios = check_count("scenarios", scenarios, 2)
        rate = check_number("discount_rate", discount_rate, -0.5, 1)
        self._discount = (1 + rate) ** -np.arange(1.0, self._years + 1)
        self._correlation, self._mixing = correlation_root(correlation, system.banks.index)
        self._root = root_seed(seed)
        self._hits = default_losses(system)
        columns = system.banks[["assets", "capital", "pd", "lgd"]].to_numpy(float)
        self._assets, self._capital, self._pd, self._lgd = np.array(columns.T, order="C")

    def losses(self, *, each_network: bool = False) -> pd.DataFrame:
        """Each scenario's discounted loss: `standard`, with PDs that never move, and `contagion`.

        `each_network` adds a column for each network alone, such as `sparse-1`.
        """
        count = len(self._hits) if each_network else 0
        names = ["standard", "contagion", *(f"{self._system.method}-{n + 1}" for n in range(count))]
        check_product(scenarios=self._scenarios, loss_columns=len(names))
        rows = np.concatenate(list(self._map(partial(_losses, count), "Interbank losses")), axis=1)
        return pd.DataFrame(rows.T, columns=names)

    def default_probabilities(self) -> pd.DataFrame:
        """Bank x year: the probability of having defaulted by the end of that year."""
        counts = np.sum(list(self._map(_default_counts, "Defaults")), axis=0)
        years = pd.RangeIndex(1, self._years + 1, name="year")
        return pd.DataFrame(
            counts.cumsum(axis=0).T / self._scenarios, self._system.banks.index, years
        )

    def pd_rank(self) -> pd.DataFrame:
        """Each bank's `pd_rank`, largest first, with its `std_error` and `default_cost`.

        The cost is the mean loss if the bank defaults in the first year, less that if it never
        can. PDRank is its PD times that cost.
        """
        cost, error = self._mean(_default_costs, "PDRank")
        columns = {"pd_rank": self._pd * cost, "std_error": self._pd * error, "default_cost": cost}
        table = pd.DataFrame(columns, self._system.banks.index)
        return table.sort_values("pd_rank", ascending=False, kind="stable")

    def pd_impact(self, change: float | Mapping[str, float] | pd.Series) -> Estimate:
        """The extra mean loss when `change` is added to the starting PDs, of all or named banks."""
        stressed = pd.Series(
            self._pd + per_bank(self._system, change, "change"), self._system.banks.index
        )
        require(stressed, stressed.between(0, 1), "a changed pd must be between 0 and 1")
        value, error = self._mean(partial(_impacts, [stressed.to_numpy()], np.eye(1)), "PDImpact")
        return Estimate(float(value[0]), float(error[0]))

    def pd_beta(self, percents: Sequence[float] = PERCENTS) -> PDBeta:
        """The extra mean loss for each 1% by which all PDs rise.

        It is the least-squares slope through the origin of PDImpact on `percents`. A raised PD
        stops at 1.
        """
        rises = np.unique([check_number("percents", x, 0, strict=True) for x in np.ravel(percents)])
        if not len(rises):
            raise InputError("percents must hold at least one rise, such as 10; got none")
        if len(capped := self._system.banks.index[self._pd * (1 + rises[-1] / 100) > 1]):
            warn(AdjustmentWarning(f"PDBeta stops the raised pd at 1 for {list_names(capped)}"))
        stressed = [np.minimum(self._pd * (1 + x / 100), 1) for x in rises]
        weights = np.vstack([np.eye(len(rises)), rises / (rises @ rises)])
        value, error = self._mean(partial(_impacts, stressed, weights), "PDBeta")
        impacts = pd.DataFrame({"percent": rises, "pd_impact": value[:-1], "std_error": error[:-1]})
        return PDBeta(float(value[-1]), float(error[-1]), impacts)

    def _map(self, job: Callable[[Block], R], label: str) -> Iterator[R]:
        size = max(_BLOCK_CELLS // (self._years * len(self._pd)), 1)
        return map_tasks(partial(_on_block, self, job), chunks(self._scenarios, size), label)

    def _mean(self, job: Callable[[Block], NDArray], label: str) -> tuple[NDArray, NDArray]:
        """The mean and standard error of each row that `job` gives, a column for each scenario."""
        first, second = (
            sum(self._map(partial(_moments, job), label), np.zeros((2, 1))) / self._scenarios
        )
        return first, np.sqrt(np.maximum(second - first**2, 0) / (self._scenarios - 1))


@dataclass(frozen=True, eq=False)
class PDBeta(Estimate):
    """PDBeta, and in `impacts` the `pd_impact` and `std_error` of each `percent` behind it."""

    impacts: pd.DataFrame = field(repr=False)


def two_bank_chain(
    *,
    assets: float,
    capital: float,
    pd: float,
    impact: float,
    correlation: float = 0.5,
    years: int = 7,
    update: str = "merton",
) -> pandas.DataFrame:
    """The exact default probabilities of two like banks that lend to each other.

    Reference: Petrone and Latora (2018), equations 15 to 18.

    Parameters
    ----------
    assets, capital, pd
        Of each bank. The PD is yearly.
    impact
        What each bank loses when the other defaults: its exposure times the other's LGD.
    correlation, years, update
        As for `PDModel`.

    Returns
    -------
    pandas.DataFrame
        The probabilities that `neither`, `one` or `both` have defaulted, by each year.

    Examples
    --------
    >>> from bncredit.interbank import two_bank_chain
    >>> chain = two_bank_chain(assets=200, capital=10, pd=0.01, impact=5)
    >>> chain.iloc[-1][["neither", "one", "both"]].round(3).to_dict()
    {'neither': 0.876, 'one': 0.08, 'both': 0.044}
    """
    assets = check_number("assets", assets, 0, strict=True)
    capital = check_number("capital", capital, 0, assets, strict=True)
    pd = check_number("pd", pd, 0, 1, strict=True)
    impact = check_number("impact", impact, 0, assets)
    correlation = check_number("correlation", correlation, -1, 1)
    check_choice("update", update, UPDATES)

    if impact >= capital:
        follows = 1.0
    elif update == "linear":
        follows = pd + (1 - pd) * impact / capital
    else:
        sigma = float(asset_volatility(np.array(assets), np.array(capital), np.array(pd)))
        follows = ndtr(sigma / 2 - np.log((assets - impact) / (assets - capital)) / sigma)
    both = float(bivariate_normal_cdf(ndtri(pd), ndtri(pd), correlation))
    step = np.array(
        [[1 - 2 * pd + both, 2 * (pd - both), both], [0, 1 - follows, follows], [0, 0, 1]]
    )
    index = pandas.RangeIndex(1, check_count("years", years) + 1, name="year")
    rows = [np.linalg.matrix_power(step, year)[0] for year in index]
    return pandas.DataFrame(rows, index, ["neither", "one", "both"])


class Block:
    """Some scenarios' draws, on which the model can be run in several ways."""

    def __init__(self, model: PDModel, scenarios: range) -> None:
        self.model = model
        shape = (len(scenarios), model._years, len(model._pd))
        self.noise = stream(model._root, 0, scenarios.start).standard_normal(shape)
        self.correlate(model._mixing)
        self.network = np.array(scenarios, np.int64) % len(model._hits)
        self.breaking = self.breaking_at(model._pd)
        self.defaults = np.zeros(shape[1:], np.int64)
        self.failed = np.zeros((shape[0], shape[2]), np.bool_)

    def correlate(self, root: NDArray) -> None:
        """Set the draws that `breaking_at` uses, from the root of a correlation matrix."""
        self.latent = (self.noise.reshape(-1, len(root)) @ root).reshape(self.noise.shape)

    def breaking_at(self, pds: NDArray, capital_factor: float = 1.0) -> NDArray:
        model = self.model
        capital = model._capital * capital_factor
        return breaking_impacts(self.latent, model._assets, capital, pds, model._update)

    def run(
        self,
        breaking: NDArray | None = None,
        hits: NDArray | None = None,
        forced: int = NOBODY,
        immune: int = NOBODY,
    ) -> NDArray:
        """Each scenario's loss. `hits` is one network to use in place of the system's."""
        model = self.model
        return run_paths(
            self.breaking if breaking is None else breaking,
            model._hits if hits is None else hits[None],
            self.network if hits is None else np.zeros_like(self.network),
            *(model._assets, model._lgd, model._discount),
            *(forced, immune),
            self.defaults,
            self.failed,
        )


def _on_block(model: PDModel, job: Callable[[Block], R], scenarios: range) -> R:
    return job(Block(model, scenarios))


def _moments(job: Callable[[Block], NDArray], block: Block) -> NDArray:
    values = job(block)
    return np.array([values.sum(axis=1), (values**2).sum(axis=1)])


def _losses(networks: int, block: Block) -> NDArray:
    hits = block.model._hits
    alone = [block.run(hits=each) for each in hits[:networks]]
    return np.array([block.run(hits=np.zeros_like(hits[0])), block.run(), *alone])


def _default_counts(block: Block) -> NDArray:
    block.run()
    return block.defaults


def _default_costs(block: Block) -> NDArray:
    banks = range(block.latent.shape[2])
    return np.array([block.run(forced=bank) - block.run(immune=bank) for bank in banks])


def _impacts(stressed: list[NDArray], weights: NDArray, block: Block) -> NDArray:
    return weights @ (
        np.array([block.run(block.breaking_at(pds)) for pds in stressed]) - block.run()
    )


def correlation_root(correlation: Any, names: pd.Index) -> tuple[NDArray, NDArray]:
    """The matrix and its symmetric square root, which also exists for a singular matrix."""
    size = len(names)
    if isinstance(correlation, Real):
        matrix = np.full((size, size), check_number("correlation", correlation, -1 / (size - 1), 1))
        np.fill_diagonal(matrix, 1)
    else:
        matrix = read_bank_matrix(correlation, names, "correlation matrix").to_numpy()
        if not (np.allclose(matrix, matrix.T, atol=1e-6) and np.allclose(np.diag(matrix), 1)):
            raise InputError(
                "the correlation matrix must be full and symmetric, with a diagonal of 1"
            )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-8:
        raise InputError(
            "the correlation matrix must be positive semi-definite; got an eigenvalue of "
            f"{values[0]:.3g}. Estimate all of it from the same dates, or shrink it"
        )
    return matrix, (vectors * np.sqrt(values.clip(0))) @ vectors.T


def asset_volatility(assets: NDArray, capital: NDArray, pd: NDArray) -> NDArray[np.float64]:
    """The yearly volatility at which Merton's model, with no drift, gives each PD."""
    z, gap = ndtri(pd), -2 * np.log1p(-capital / assets)
    root = np.sqrt(z**2 + gap)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(z < 0, gap / (root - z), root + z)


def pd_updates(banks: pd.DataFrame) -> pd.DataFrame:
    """Each bank's PD under both updates, as its impact grows to its capital (equations 6, 7)."""
    assets, capital, pds = banks[["assets", "capital", "pd"]].to_numpy(float).T[:, :, None]
    sigma, lost = asset_volatility(assets, capital, pds), np.arange(51) / 50
    with np.errstate(divide="ignore", invalid="ignore"):
        merton = ndtr(sigma / 2 - np.log1p((1 - lost) * capital / (assets - capital)) / sigma)
    columns = {
        "volatility": np.repeat(sigma, len(lost)),
        "merton": np.where(lost < 1, merton, 1).ravel(),
        "linear": (pds + (1 - pds) * lost).ravel(),
    }
    index = pd.MultiIndex.from_product([banks.index, lost], names=["bank", "impact"])
    return pd.DataFrame(columns, index).reset_index()


def default_correlations(pds: pd.Series, correlation: float | NDArray) -> pd.DataFrame:
    """The correlations of the first year's defaults (equation 19). NaN for a PD of 0 or 1."""
    p, size = pds.to_numpy(float), len(pds)
    rows, columns = np.triu_indices(size, 1)
    rho = np.broadcast_to(correlation, (size, size))[rows, columns]
    # Rated banks share a few PDs, so most pairs are alike.
    pairs, which = np.unique([p[rows], p[columns], rho], axis=1, return_inverse=True)
    both = np.diag(p)
    found = bivariate_normal_cdf(ndtri(pairs[0]), ndtri(pairs[1]), pairs[2])
    both[rows, columns] = both[columns, rows] = found[which.ravel()]
    spread = np.where((p > 0) & (p < 1), np.sqrt(p * (1 - p)), np.nan)
    matrix = np.clip((both - np.outer(p, p)) / np.outer(spread, spread), -1, 1)
    return pd.DataFrame(matrix, pds.index, pds.index.rename(None))


def breaking_impacts(
    latent: NDArray, assets: NDArray, capital: NDArray, pd: NDArray, update: str
) -> NDArray[np.float64]:
    """The impact at which each standard normal draw is a default. Banks are the last axis."""
    certain = pd >= 1
    pd = np.where(certain, 0.5, pd)
    if update == "linear":
        # Step by step, the update multiplies the chance of survival by the share of capital kept.
        breaking = capital * (ndtr(latent) - pd) / (1 - pd)
    else:
        sigma = asset_volatility(assets, capital, pd)
        # A rise in assets does not save a bank whose impacts have reached its capital.
        fall = np.maximum(sigma * (sigma / 2 - latent), 0)
        breaking = capital - (assets - capital) * np.expm1(fall)
    breaking[..., certain] = -np.inf
    return breaking


@kernel()
def run_paths(
    breaking: NDArray,
    hits: NDArray,
    network: NDArray,
    assets: NDArray,
    lgd: NDArray,
    discount: NDArray,
    forced: int,
    immune: int,
    defaults: NDArray,
    failed: NDArray,
) -> NDArray:
    """Each scenario's discounted loss. Adds to `defaults`, the year x bank default counts.

    Parameters
    ----------
    breaking
        Scenario x year x bank breaking impacts.
    hits
        Network x borrower x lender: the lender's loss when the borrower defaults.
    network
        The network of each scenario.
    forced
        A bank that defaults in the first year, or NOBODY.
    immune
        A bank that never defaults, or NOBODY.
    failed
        Scenario x bank: set to True at a default, and otherwise left as it is.
    """
    scenarios, years, banks = breaking.shape
    losses = np.zeros(scenarios)
    impact = np.empty(banks)
    fallen = np.empty(banks, np.int64)
    for scenario in range(scenarios):
        # An impact of NaN takes a bank out of the game: it compares as false and absorbs sums.
        for bank in range(banks):
            impact[bank] = np.nan if bank == immune else 0.0
        for year in range(years):
            count = 0
            for bank in range(banks):
                if impact[bank] >= breaking[scenario, year, bank] or (year == 0 and bank == forced):
                    losses[scenario] += (assets[bank] - impact[bank]) * lgd[bank] * discount[year]
                    defaults[year, bank] += 1
                    failed[scenario, bank] = True
                    impact[bank] = np.nan
                    fallen[count] = bank
                    count += 1
            for place in range(count):
                row = hits[network[scenario], fallen[place]]
                for lender in range(banks):
                    impact[lender] += row[lender]
    return losses
