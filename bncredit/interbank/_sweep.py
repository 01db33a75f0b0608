"""Losses over correlations and capital, and the regime in which less correlation is more risk.

The regime is judged on the probability of a collapse, which for two like banks is Petrone and
Latora's double default. The mean loss would not do: for them it falls with the correlation at any
capital. Nor would VaR or ES at a fixed level, which stop moving once collapses are that common.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_number, list_names
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit.errors import InputError
from bncredit.interbank._pd_model import LEVELS, Block, PDModel, correlation_root
from bncredit.interbank._system import BankingSystem, read_banking_system
from bncredit.losses import risk_table
from bncredit.losses.internal import check_levels
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CORRELATIONS = (0.1, 0.3, 0.5, 0.7, 0.9)
STRONG, ORDINARY, UNDECIDED = "strong", "ordinary", "undecided"
# The factors on capital at which the regime's edge is first looked for, and the cuts made there.
_LADDER = 2.0 ** np.arange(-5, 5)
_CUTS = 7
_Z95 = 1.96


def sweep_interbank(
    system: Any,
    *,
    sweep_correlation: Sequence[float] = CORRELATIONS,
    sweep_capital: Sequence[float] = (1.0,),
    collapse_share: float = 0.5,
    years: int = 7,
    update: str = "merton",
    discount_rate: float = 0.0,
    scenarios: int = 100_000,
    levels: Sequence[float] = LEVELS,
    seed: Seed = 0,
) -> "InterbankSweep":
    """Run the PD model at each correlation and capital, and look for the strong-contagion regime.

    A system is in it if a collapse is likelier at the lowest correlation than at the highest.
    Every case has the random numbers of `analyse_interbank` with the same seed.

    Parameters
    ----------
    system, years, update, discount_rate, scenarios, levels
        As for `analyse_interbank`.
    sweep_correlation
        Two or more asset correlations.
    sweep_capital
        Factors on every bank's capital. Assets, exposures and starting PDs stay.
    collapse_share
        A collapse is the default of two or more banks that held more than this share of all assets.

    Returns
    -------
    InterbankSweep
        The losses of each case, the regime at each capital, and the capital at which it changes.

    Notes
    -----
    The paper judges the regime by eye, from the tails. Here McNemar's test at 5% judges the paired
    collapses; for two like banks a collapse is the paper's double default. The mean loss, VaR and
    ES do not decide: the mean can fall with the correlation at any capital, and the others stop
    moving once collapses fill their tail. The verdict depends on the two correlations and on the
    share, and the probability may peak between them. Each correlation holds for all pairs.

    The critical capital is searched in doublings from 1/32 to 16 times today's, while capital stays
    below assets, then at seven points where the regime changes. Its 95% interval covers the
    scenarios only.

    References
    ----------
    Petrone and Latora (2018), A dynamic approach merging network theory and credit risk techniques
    to assess systemic risk in financial networks, Scientific Reports 8, 5561.

    Examples
    --------
    >>> from bncredit.interbank import sweep_interbank
    >>> sweep = sweep_interbank("data/interbank-banks.csv", scenarios=5000, levels=[0.99])
    >>> sweep.regime, round(sweep.critical_capital[0], 1)
    ('ordinary', 0.6)
    """
    root, levels = root_seed(seed), check_levels(levels)
    if not isinstance(system, BankingSystem):
        system = read_banking_system(system, seed=root)
    banks = system.banks
    correlations = _distinct("sweep_correlation", sweep_correlation, 2, -1 / (len(banks) - 1), 1)
    factors = _distinct("sweep_capital", sweep_capital, 1, 0, strict=True)
    room = banks["assets"] / banks["capital"]
    if factors[-1] >= room.min():
        raise InputError(
            f"sweep_capital must be below {room.min():.4g}, at which the capital of "
            f"{room.idxmin()} equals its assets; got {factors[-1]:g}. It is a factor, such as 0.5"
        )
    share = check_number("collapse_share", collapse_share, 0, 1, strict=True)
    model = PDModel(
        system,
        years=years,
        update=update,
        discount_rate=discount_rate,
        scenarios=scenarios,
        seed=root,
    )
    check_product(scenarios=model._scenarios, loss_columns=len(correlations) * (len(factors) + 1))
    roots = [correlation_root(rho, banks.index)[1] for rho in correlations]
    cases = _Cases(model, roots, share)

    losses, collapses = cases.run(factors)
    rows = []
    for (i, rho), (j, factor) in product(enumerate(correlations), enumerate(factors, 1)):
        for name, at in (("standard", 0), ("contagion", j)):
            risk = risk_table(losses[i, at], levels)[["measure", "level", "value", "std_error"]]
            collapse = ("collapse", share, *_mean(collapses[i, at]))
            rows += [(rho, factor, name, *row) for row in (*risk.to_numpy(), collapse)]
    columns = ["correlation", "capital", "model", "measure", "level", "value", "std_error"]

    regimes = cases.regimes(np.union1d(factors, _LADDER[room.min() > _LADDER]))
    if edge := _edge(regimes):
        finer = np.setdiff1d(np.geomspace(*edge, _CUTS + 2)[1:-1].round(4), regimes.index)
        regimes = pd.concat([regimes, cases.regimes(finer)]).sort_index()
    return InterbankSweep(pd.DataFrame(rows, columns=columns), regimes)


@dataclass(frozen=True, repr=False, eq=False)
class InterbankSweep(Saved):
    """What `sweep_interbank` returns. Capital is always a factor on that of the bank table.

    Attributes
    ----------
    risk
        `correlation`, `capital`, `model` (standard, contagion), `measure`, `level`, `value` and
        `std_error`. The measures are mean, var, es and `collapse`, a probability whose `level` is
        the share of assets.
    regimes
        By `capital`, as swept and as searched: the probability of a collapse `at_lowest` and
        `at_highest` correlation, the `change` with its paired `std_error`, and the `regime`:
        strong if it falls, ordinary if it rises, and undecided if that is within Monte Carlo error.

    Notes
    -----
    Its files are sweep.csv (`risk`) and regimes.csv, each with a plot, and critical-capital.csv
    (`value`, `lower`, `upper`).

    Examples
    --------
    >>> from bncredit.interbank import sweep_interbank
    >>> sweep = sweep_interbank("data/interbank-banks.csv", scenarios=5000, levels=[0.99])
    >>> sweep.regimes.loc[[0.125, 1], "regime"].to_dict()
    {0.125: 'strong', 1.0: 'ordinary'}
    """

    risk: pd.DataFrame
    regimes: pd.DataFrame

    _kind = "interbank"

    @property
    def regime(self) -> str:
        """At the capital as given: "strong", "ordinary" or "undecided"."""
        return str(self.regimes.at[1.0, "regime"])

    @property
    def critical_capital(self) -> tuple[float, float, float]:
        """The factor below which the regime is strong, and the ends of its 95% interval.

        All are NaN unless some capital is strong and a larger one ordinary.
        """
        if not (edge := _edge(self.regimes)):
            return np.nan, np.nan, np.nan
        rows = self.regimes.loc[edge[0] : edge[1]]
        change, margin = rows["change"], _Z95 * rows["std_error"]
        return _zero(change), _zero(change + margin), _zero(change - margin)

    @property
    def verdict(self) -> str:
        """The regime and the critical capital, in words."""
        low, high = self.risk["correlation"].min(), self.risk["correlation"].max()
        now, kinds = self.regimes.loc[1.0].to_dict(), self.regimes["regime"]
        opening = {
            STRONG: "The system is in the strong-contagion regime",
            ORDINARY: "The system is not in the strong-contagion regime",
            UNDECIDED: "These scenarios cannot tell whether the system is in the "
            "strong-contagion regime",
        }[self.regime]
        value, lower, upper = self.critical_capital
        if not np.isnan(value):
            move = {STRONG: "would leave it above", ORDINARY: "would enter it below"}
            edge = (
                f"It {move.get(self.regime, 'is in it below')} {value:.3g} times its capital "
                f"(95% interval {lower:.3g} to {upper:.3g})."
            )
        elif len(strong := kinds.index[kinds == STRONG]):
            edge = (
                f"It is in it at {strong[-1]:.3g} times its capital, and clearly out of it at "
                f"none larger, up to {kinds.index[-1]:.3g} times."
            )
        else:
            edge = f"It is clearly in it at no capital down to {kinds.index[0]:.3g} times its own."
        return (
            f"{opening}: a collapse has probability {now['at_lowest']:.3%} at correlation "
            f"{low:g} and {now['at_highest']:.3%} at {high:g} (standard error of the change "
            f"{now['std_error']:.3%}). {edge}"
        )

    def summary(self) -> pd.DataFrame:
        """Each case with contagion: its mean, VaR and ES at the lowest level, and `collapse`."""
        rows = self._headline().query("model == 'contagion'")
        table = rows.pivot(index=["capital", "correlation"], columns="measure", values="value")
        table["level"] = rows.query("measure == 'es'")["level"].max()
        return table[["mean", "level", "var", "es", "collapse"]].reset_index()

    def plot(self) -> "Figure":
        """The mean, ES and probability of a collapse against the correlation, for each capital."""
        from bncredit.interbank._plots import plot_sweep

        return plot_sweep(self._headline())

    def plot_regimes(self) -> "Figure":
        """The probability of a collapse against capital. The two lines cross at the edge."""
        from bncredit.interbank._plots import plot_regimes

        ends = self.risk["correlation"].min(), self.risk["correlation"].max()
        return plot_regimes(self.regimes, ends, self.critical_capital)

    def _headline(self) -> pd.DataFrame:
        return self.risk.drop_duplicates(["correlation", "capital", "model", "measure"])

    def _files(self) -> dict[str, Any]:
        edge = pd.DataFrame([self.critical_capital], columns=["value", "lower", "upper"])
        return {
            "sweep.csv": self.risk,
            "regimes.csv": self.regimes,
            "critical-capital.csv": edge,
            "sweep.png": self.plot(),
            "regimes.png": self.plot_regimes(),
        }


@dataclass(frozen=True)
class _Cases:
    """A model's draws under several correlations, each given by the root of its matrix."""

    model: PDModel
    roots: list[NDArray]
    share: float

    def run(self, factors: NDArray) -> tuple[NDArray, NDArray]:
        """Losses and collapses, correlation x case x scenario. Case 0 is without contagion."""
        job = partial(_outcomes, self.roots, [None, *factors], self.share)
        losses, collapses = zip(*self.model._map(job, "Sweep"), strict=True)
        return np.concatenate(losses, axis=2), np.concatenate(collapses, axis=2)

    def regimes(self, factors: NDArray) -> pd.DataFrame:
        job = partial(_collapse_counts, [self.roots[0], self.roots[-1]], factors, self.share)
        count = self.model._scenarios
        low, high, differ = np.sum(list(self.model._map(job, "Regimes")), axis=0) / count
        change = high - low
        error = np.sqrt(np.maximum(differ - change**2, 0) / (count - 1))
        # McNemar's test. Its continuity correction keeps a handful of collapses from deciding.
        clear = np.abs(change) > _Z95 * np.sqrt(differ / count) + 1 / count
        regime = np.where(clear, np.where(change < 0, STRONG, ORDINARY), UNDECIDED)
        table = {"at_lowest": low, "at_highest": high, "change": change, "std_error": error}
        return pd.DataFrame(table | {"regime": regime}, pd.Index(factors, name="capital"))


def _outcomes(
    roots: list[NDArray], factors: Any, share: float, block: Block
) -> tuple[NDArray, NDArray]:
    model = block.model
    losses = np.empty((len(roots), len(factors), len(block.network)))
    collapses = np.empty(losses.shape, bool)
    # The slack keeps rounding from making exactly half more than half.
    limit = share * model._assets.sum() * (1 + 1e-12)
    for i, root in enumerate(roots):
        block.correlate(root)
        for j, factor in enumerate(factors):
            block.failed[:] = False
            hits = None if factor else np.zeros_like(model._hits[0])
            losses[i, j] = block.run(block.breaking_at(model._pd, factor or 1.0), hits)
            collapses[i, j] = (block.failed @ model._assets > limit) & (block.failed.sum(1) > 1)
    return losses, collapses


def _collapse_counts(roots: list[NDArray], factors: NDArray, share: float, block: Block) -> NDArray:
    low, high = _outcomes(roots, factors, share, block)[1]
    return np.sum([low, high, low != high], axis=2)


def _edge(regimes: pd.DataFrame) -> tuple[float, float] | None:
    """The largest strong capital that has an ordinary one above it, and the first of those."""
    kinds = regimes["regime"]
    ordinary = kinds.index[kinds == ORDINARY]
    strong = kinds.index[(kinds == STRONG) & (kinds.index < ordinary.max())]
    return (strong[-1], ordinary[ordinary > strong[-1]][0]) if len(strong) else None


def _zero(values: pd.Series) -> float:
    """Where a line through values that start below 0 and end above it first reaches 0."""
    at = int(np.argmax(values >= 0))
    return float(np.interp(0, values.iloc[at - 1 : at + 1], values.index[at - 1 : at + 1]))


def _mean(values: NDArray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _distinct(name: str, given: Any, least: int, *bounds: float, strict: bool = False) -> NDArray:
    values = np.unique([check_number(name, x, *bounds, strict=strict) for x in np.ravel(given)])
    if len(values) < least:
        need = "two or more different values to compare" if least > 1 else "a value"
        raise InputError(f"{name} must have {need}; got {list_names(values)}")
    return values
