"""Contagion by two default thresholds: one if the issuer's source defaults, one if not.

The thresholds are solved by quadrature. Given the factors and the copula's scale R, issuers' noises
are independent, so the chance that the last of a chain defaults follows link by link. Only the
directions that the chain loads on need a grid: the rest of a follower's loadings acts as noise.
Every integrand is smooth and positive, so the trapezoid rule converges geometrically, with relative
accuracy in the tail.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._core.checks import check_number, list_names, resolve_names
from bncredit._core.kernels import kernel
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._adjustments import NoGammaWarning, report_adjustments
from bncredit.losses._draws import ScenarioBlock
from bncredit.losses._kernels import INNER
from bncredit.losses._mechanisms import CascadeRule, far_threshold, finite
from bncredit.losses._merton import MertonModel
from bncredit.losses._quadrature import trapezoid_nodes

# Within this relative distance of a limit, a gamma is at the limit and not beyond it.
_CLOSE = 1e-9
_REASONS = {
    "capped": "gamma x PD(source) cannot exceed the issuer's own PD",
    "raised": "the factors alone imply more, and contagion would protect the issuer",
}
_STEP = 0.85  # in widths of the narrowest integrand: an error near exp(-2 pi^2 / step^2)
_NEGLIGIBLE = 1e-11  # a node's weight, relative to the least PD involved
_MOST_NODES = 8_000_000


@dataclass(frozen=True, eq=False)
class TwoThreshold:
    """An issuer defaults with probability gamma if its `sovereign` does, and keeps its own PD.

    With X its latent value, its threshold is `stressed` if its source defaults and else `calm`::

        P(X < stressed, source defaults) = gamma x PD(source)
        P(X < calm, source survives)     = PD - gamma x PD(source)

    Any issuer can be another's `sovereign`, and links may form chains. A source's default then
    includes that by contagion, so every PD along the chain holds. The probabilities come from
    quadrature, with relative accuracy in the tail. Each link of a chain can add a dimension to it,
    and a chain that needs over 8 million nodes is refused: `Cascade` has no such limit. A thousand
    parent companies under a Student-t copula take some seconds to calibrate.

    Parameters
    ----------
    gamma
        By issuer, or one number for all. The default is the portfolio's `gamma` column. Entries for
        issuers without a sovereign are not used. A linked issuer with NaN or no entry gets no
        contagion, and a warning.
    strict
        Make it an error, not a warning, if a gamma has to be capped at PD(issuer) / PD(source) or
        raised to what the factors imply.
    name
        Tells the warnings of several mechanisms apart. `simulate` fills it in.

    References
    ----------
    Anagnostou, I., Sourabh, S. and Kandhai, D. (2018). Incorporating contagion in portfolio credit
    risk models using network theory. Complexity.

    Examples
    --------
    >>> from bncredit.losses import TwoThreshold, simulate
    >>> result = simulate("data/portfolio.csv", None, {"half": TwoThreshold(0.5)}, scenarios=10_000)
    >>> row = result.calibration.set_index("issuer").loc["Brillig Bank"]
    >>> row[["threshold_calm", "threshold", "threshold_stressed"]].astype(float).round(2).tolist()
    [-2.52, -2.42, -0.62]
    """

    gamma: pd.Series | Mapping[str, float] | float | None = None
    _: KW_ONLY
    strict: bool = False
    name: str = ""

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> ThresholdRule:
        """Solve both thresholds of every linked issuer. The rule's `calibration` lists them."""
        given = read_gammas(self.gamma, model)
        linked = (model.sources >= 0) & ~np.isnan(given)
        calm, stressed = model.thresholds.copy(), model.thresholds.copy()
        used, implied, bound = (np.full(len(given), np.nan) for _ in range(3))
        sources = np.unique(model.sources[linked])
        for source in sources[np.argsort(model.depths[sources], kind="stable")]:
            followers = np.flatnonzero(linked & (model.sources == source))
            if model.pds[source] == 0:
                linked[followers] = False
                warn(DataWarning(f"{model.names[source]} has a pd of 0, so it infects nobody"))
                continue
            chain = [int(source)]
            while linked[chain[0]]:
                chain.insert(0, int(model.sources[chain[0]]))
            grid = chain_grid(model, chain, calm, stressed, followers)
            bound[followers] = (
                np.minimum(model.pds[followers], model.pds[source]) / model.pds[source]
            )
            joint = masses(grid.nodes, grid.hit, grid.slopes, model.thresholds[followers])
            implied[followers] = np.minimum(joint / model.pds[source], bound[followers])
            used[followers] = np.clip(given[followers], implied[followers], bound[followers])
            moved = used[followers] > implied[followers] * (1 + _CLOSE)
            calm[followers[moved]], stressed[followers[moved]] = _thresholds(
                model, grid, source, followers, used[followers], moved
            )
        adjustment = np.select(
            [given > bound * (1 + _CLOSE), given < implied * (1 - _CLOSE)], list(_REASONS), "none"
        )
        columns = {
            "gamma": given,
            "gamma_used": used,
            "gamma_implied": implied,
            "gamma_bound": bound,
            "adjustment": adjustment,
            "threshold": model.thresholds,
            "threshold_stressed": stressed,
            "threshold_calm": calm,
        }
        # Arrays up to the last step: a risk range calibrates once for each refit.
        columns = {name: column[linked] for name, column in columns.items()}
        names = model.names[linked]
        table = pd.DataFrame({"source": model.names[model.sources[linked]], **columns}, names)
        if (columns["adjustment"] != "none").any():
            report_adjustments(table.assign(issuer=names), "{1}", _REASONS, self.name, self.strict)
        issuers = np.flatnonzero(linked)
        shifts = finite(stressed[issuers]) - finite(calm[issuers])
        links = model.sources[issuers], issuers, shifts
        return ThresholdRule(model, calm, *links, stressed=stressed, calibration=table)


@dataclass(frozen=True, eq=False)
class ThresholdRule(CascadeRule):
    """The cascade with one source each, whose two thresholds, by issuer, may be infinite."""

    stressed: NDArray[np.float64] = field(kw_only=True)
    calibration: pd.DataFrame = field(kw_only=True)

    def as_cascade(self) -> CascadeRule:
        pds, calm = self.model.pds, finite(self.calm)
        far = far_threshold(self.model, np.minimum(pds[self.issuers], pds[self.sources]))
        moved = self.shifts > 0
        calm[self.issuers[moved]] = np.maximum(calm[self.issuers], -far)[moved]
        shifts = np.where(moved, np.minimum(self._stressed(), far) - calm[self.issuers], 0)
        return CascadeRule(self.model, calm, self.sources, self.issuers, shifts)

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        return self.as_cascade()(block)

    def _stressed(self) -> NDArray[np.float64]:
        return self.stressed[self.issuers]

    def _active(self) -> NDArray[np.int64]:
        return np.arange(len(self.issuers))


def read_gammas(
    gamma: pd.Series | Mapping[str, float] | float | None, model: MertonModel
) -> NDArray[np.float64]:
    """A gamma for each issuer, or NaN."""
    follows = model.sources >= 0
    if gamma is None:
        if "gamma" not in model.portfolio.issuers:
            raise InputError("the portfolio has no gamma column; add one, or pass gamma")
        gamma = column = model.portfolio.issuers["gamma"]
        idle = (column < 1).to_numpy() & ~follows
        if idle.any():
            names = list_names(model.names[idle])
            warn(DataWarning(f"gamma is not used for {names}: the sovereign is blank"))
    if not isinstance(gamma, pd.Series | Mapping):
        return np.full(len(follows), check_number("gamma", gamma, 0, 1))
    given, issuers = pd.Series(gamma), model.names.tolist()
    names_known = resolve_names(given.index.tolist(), issuers, "issuer")
    if len(names_known) < len(given):
        raise InputError("gamma must name each issuer once; got one of them twice")
    cells = given.to_numpy()
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    bad = pd.notna(cells) & ~((values >= 0) & (values <= 1))
    if bad.any():
        listed = list_names(f"{value} for {name}" for name, value in given[bad].items())
        raise InputError(f"gamma must be between 0 and 1; got {listed}")
    by_name = dict(zip(names_known, values, strict=True))
    gammas = np.array([by_name.get(name, np.nan) for name in issuers])
    if (absent := follows & np.isnan(gammas)).any():
        message = f"no gamma for {list_names(model.names[absent])}, so simulated without contagion"
        warn(NoGammaWarning(message, model.names[absent]))
    return gammas


def _thresholds(
    model: MertonModel, grid: Grid, source: int, followers: NDArray, gamma: NDArray, moved: NDArray
) -> tuple[NDArray, NDArray]:
    """The calm and the stressed threshold of the followers whose gamma exceeds the implied one."""
    followers, gamma, slopes = followers[moved], gamma[moved], grid.slopes[moved]
    pds, standard, chance = model.pds[followers], model.thresholds[followers], model.pds[source]
    together, alone = gamma * chance, pds - gamma * chance
    calm, stressed = np.full(len(followers), -np.inf), np.full(len(followers), np.inf)
    # The brackets are Frechet's bounds on a joint probability, and the standard threshold.
    some = gamma < 1 - 1e-12
    highs = -model.quantile(chance - together[some])
    stressed[some] = solve(
        grid.nodes, grid.hit, slopes[some], together[some], standard[some], highs
    )
    some = alone > 1e-12 * pds
    lows = model.quantile(alone[some])
    calm[some] = solve(grid.nodes, grid.spared, slopes[some], alone[some], lows, standard[some])
    return calm, stressed


@dataclass(frozen=True)
class Grid:
    """Follower i falls below d at node n with probability Phi((d, -1...) * slopes[i] @ nodes[n]).

    `hit` and `spared` are the nodes' weights times the chance that the source defaults or not.
    """

    nodes: NDArray[np.float64]
    slopes: NDArray[np.float64]
    hit: NDArray[np.float64]
    spared: NDArray[np.float64]


def chain_grid(
    model: MertonModel, chain: list[int], calm: NDArray, stressed: NDArray, followers: NDArray
) -> Grid:
    """The grid for the followers of the last issuer of `chain`, whose thresholds are all known."""
    steep = model.loadings[chain] / model.noise_scale[chain, None]
    _, sizes, axes = np.linalg.svd(steep, full_matrices=False)
    axes = axes[sizes > 1e-7]
    along = model.loadings[followers] @ axes.T
    scale = np.sqrt(1 - (along**2).sum(axis=1))
    slopes = np.column_stack([np.ones(len(followers)), -along]) / scale[:, None]
    steep = steep @ axes.T
    steps = _STEP / np.sqrt(1 + (steep**2).sum(axis=0) + (slopes[:, 1:] ** 2).max(axis=0))
    pds = model.pds[[*chain, *followers]]
    floor = math.log(_NEGLIGIBLE * max(pds[pds > 0].min(initial=1), 1e-30))
    grid = trapezoid_nodes(steps, _STEP, model.dof, floor, _MOST_NODES)
    if grid is None:
        raise InputError(
            f"the chain {' -> '.join(model.names[chain])} spans too many factors to calibrate "
            f"its followers exactly. Link {model.names[followers[0]]} to an issuer higher up, "
            "or use fewer factors"
        )
    nodes, spared = grid
    hit = np.zeros(len(spared))
    for issuer, slope in zip(chain, steep, strict=True):
        shift, unit = nodes[:, 1:] @ slope, nodes[:, 0] / model.noise_scale[issuer]
        high, low = stressed[issuer] * unit - shift, calm[issuer] * unit - shift
        hit, spared = hit * ndtr(high) + spared * ndtr(low), hit * ndtr(-high) + spared * ndtr(-low)
    return Grid(nodes, slopes, hit, spared)


@kernel(**INNER)
def _mass(nodes: NDArray, weights: NDArray, slope: NDArray, d: float) -> tuple[float, float]:
    """The weighted probability of falling below d, and its derivative."""
    mass = density = 0.0
    for n in range(len(weights)):
        unit = slope[0] * nodes[n, 0]
        t = d * unit
        for j in range(1, len(slope)):
            t += slope[j] * nodes[n, j]
        mass += weights[n] * math.erfc(-t * math.sqrt(0.5))
        density += weights[n] * unit * math.exp(-t * t / 2)
    return mass / 2, density / math.sqrt(2 * math.pi)


@kernel()
def masses(nodes: NDArray, weights: NDArray, slopes: NDArray, thresholds: NDArray) -> NDArray:
    """Each follower's weighted probability of falling below its threshold."""
    probabilities = np.empty(len(thresholds))
    for i in range(len(thresholds)):
        probabilities[i] = _mass(nodes, weights, slopes[i], thresholds[i])[0]
    return probabilities


@kernel()
def solve(
    nodes: NDArray,
    weights: NDArray,
    slopes: NDArray,
    targets: NDArray,
    lows: NDArray,
    highs: NDArray,
) -> NDArray:
    """The thresholds, between finite bounds, whose `masses` are the targets.

    Newton's method on the logarithm, which bisects when it leaves the bracket or makes slow
    progress. The last 100 steps all bisect, so it always converges.
    """
    thresholds = np.empty(len(targets))
    for i in range(len(targets)):
        low, high = lows[i], highs[i]
        d = low
        for step in range(130):
            mass, density = _mass(nodes, weights, slopes[i], d)
            if abs(mass - targets[i]) <= 1e-12 * targets[i] or high - low <= 1e-14 * abs(d):
                break
            if mass < targets[i]:
                low = d
            else:
                high = d
            d += math.log(targets[i] / mass) * mass / density
            if step >= 30 or not low < d < high:
                d = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
        thresholds[i] = d
    return thresholds
