"""The structural model with default contagion, as a mechanism.

Values are in standard deviations over the horizon. A child with own value Y and weight w on it
defaults if Y <= 0 or w Y + S <= 0, where S is the weighted sum of its parents' values. It starts at
the distance to default that gives it its PD.
"""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, owens_t

from bncredit._core.checks import check_number, list_names, name_key, resolve_names
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork, load_network
from bncredit.bayesnet.internal import names_a_network
from bncredit.errors import ConvergenceError, DataWarning, InputError
from bncredit.losses import MertonModel, ScenarioBlock
from bncredit.rivals._default_counts import Source
from bncredit.spreads import Panel
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO

_ROUNDING = 1e-9
_ROOT_2PI = np.sqrt(2 * np.pi)
_ALIASES = {
    "issuer": ("child", "to", *PORTFOLIO["issuer"]),
    "parent": ("from", "sovereign", "source", *PORTFOLIO["sovereign"]),
}
_PAIR = ["issuer", "parent"]


@dataclass(frozen=True, eq=False)
class Structural:
    """An issuer's value is the lesser of its own and a blend of its own with its parents'.

    It defaults when that is below 0. Starting values are solved so that every issuer keeps its
    PD. A parent cannot have parents, and the copula must be Gaussian.

    Parameters
    ----------
    weights
        A table or file of `issuer`, `parent` and `weight`, or one number as every issuer's weight
        on its `sovereign`. What an issuer's weights leave of 1 is its own.

    Notes
    -----
    The issuers' own values Y are correlated normals, and their actual values are min(Y, W Y). A row
    of W has the weights on the parents, and the rest of 1 on the issuer itself. With no weight on
    itself, a child cannot have a lower PD than its parents impose: that is an error, which gives
    both figures.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> from bncredit.rivals import Structural
    >>> result = simulate("data/portfolio.csv", None, {"blend": Structural(0.5)}, scenarios=20_000)
    >>> round(result.value("blend", "es", 0.999) / result.value("standard", "es", 0.999), 1)
    1.2
    """

    weights: Source | float

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> _Rule:
        """Solve the starting values. The rule's `calibration` has `own_weight` and `start_value`.

        Raises InputError if a child without own weight has a PD below what its parents impose.
        """
        if model.dof is not None:
            raise InputError("the structural model needs the Gaussian copula; drop dof")
        table = self._matrix(model)
        children, parents = (model.names.get_indexer(axis) for axis in table.axes)
        linked = np.concatenate([children, parents])
        certain = linked[(model.pds[linked] == 0) | (model.pds[linked] == 1)]
        if len(certain):
            raise InputError(
                "in the structural model a parent's or child's pd must be above 0 and below 1; "
                f"not so for {list_names(model.names[certain])}"
            )
        weights = table.to_numpy(float)
        own = 1 - weights.sum(axis=1)
        own[own < _ROUNDING] = 0
        common = weights @ model.loadings[parents]
        blend = Blend(
            own=own,
            mean=weights @ -model.thresholds[parents],
            variance=(common**2).sum(axis=1) + weights**2 @ model.noise_scale[parents] ** 2,
            covariance=(common * model.loadings[children]).sum(axis=1),
        )
        start = _start_values(blend, model.pds[children], table.index)
        calibration = pd.DataFrame({"own_weight": own, "start_value": start}, table.index)
        infectable = model.names.isin(table.index)
        return _Rule(children, parents, weights, blend, start, calibration, infectable)

    def _matrix(self, model: MertonModel) -> pd.DataFrame:
        """Child x parent weights, under the portfolio's names."""
        if isinstance(self.weights, int | float | np.number):
            sovereigns = model.portfolio.issuers["sovereign"].dropna()
            if sovereigns.empty:
                raise InputError("one weight for all needs a portfolio with a sovereign column")
            links = sovereigns.rename("parent").reset_index()
            links["weight"] = check_number("weights", self.weights, 0, 1)
        else:
            links = read_weights(self.weights)
            for column in ("issuer", "parent"):
                links[column] = _in_portfolio(links[column], model.names)
        links = links[links["weight"] > 0]
        check_two_levels(links)
        return links.pivot(index="issuer", columns="parent", values="weight").fillna(0.0)


def _in_portfolio(names: pd.Series, known: pd.Index) -> pd.Series:
    exact = set(known)
    try:
        others = [name for name in names.unique() if name not in exact]
        return names.replace({name: resolve_names(name, known, "issuer")[0] for name in others})
    except InputError as error:
        raise InputError(
            f"the weights name an issuer that the portfolio lacks ({error}). A parent that is "
            "not held needs a row with exposure 0"
        ) from None


def _start_values(blend: Blend, pds: NDArray, names: pd.Index) -> NDArray:
    least = blend.least_pd()
    infeasible = pds < least * (1 - _ROUNDING)
    if infeasible.any():
        found = list_names(
            f"{names[at]} has {pds[at]:.4g} and its parents impose {least[at]:.4g}"
            for at in np.flatnonzero(infeasible)
        )
        raise InputError(
            f"infeasible pd: {found}. With all its weight on parents, an issuer defaults whenever "
            "their blend does. Raise its pd, or make its weights sum to less than 1"
        )
    return blend.solve(np.maximum(pds, least * (1 + _ROUNDING)))


@dataclass(frozen=True, eq=False)
class _Rule:
    children: NDArray
    parents: NDArray
    weights: NDArray
    blend: Blend
    start: NDArray
    calibration: pd.DataFrame
    infectable: NDArray[np.bool_]

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        value = block.latent[:, self.children] + self.start
        inherited = block.latent[:, self.parents] @ self.weights.T + self.blend.mean
        defaults = block.defaults.copy()
        defaults[:, self.children] = (value <= 0) | (self.blend.own * value + inherited <= 0)
        return defaults


@dataclass(frozen=True)
class Blend:
    """The law of propagated values. The fields broadcast against each other.

    Attributes
    ----------
    own
        The child's weight on itself.
    mean
        The mean of S.
    variance
        The variance of S.
    covariance
        The covariance of S with the child's own value.
    """

    own: NDArray
    mean: NDArray
    variance: NDArray
    covariance: NDArray

    def least_pd(self) -> NDArray:
        """The PD that the parents impose however sound the child is: 0 if it has own weight."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.own > 0, 0, ndtr(-self.mean / np.sqrt(self.variance)))

    def solve(self, pd: NDArray) -> NDArray:
        """The child's starting values that give `pd`, which must exceed `least_pd`."""
        arrays = np.broadcast_arrays(pd, self.own, self.mean, self.variance, self.covariance)
        pd, own, mean, variance, covariance = (array.ravel() for array in arrays)
        spread = np.sqrt(own**2 + 2 * own * covariance + variance)
        # The sine of the angle between the two values, without the cancellation of 1 - rho^2.
        sine = np.sqrt(np.maximum(variance - covariance**2, 1e-30)) / spread
        terms = np.stack([own / spread, mean / spread, (own + covariance) / spread, sine])

        # Each way to default is at most as likely as the PD, and one is at least half as likely.
        low, high = _safe_beyond(pd, *terms[:2]), _safe_beyond(pd / 2, *terms[:2])
        alone = own == 0
        high[alone] = -ndtri(pd[alone] - ndtr(-terms[1, alone]))
        value = low.copy()
        todo = np.flatnonzero(variance > 0)
        for _ in range(200):
            if not len(todo):
                return value.reshape(arrays[0].shape)
            y = value[todo]
            probability, density = _either_default(y, *terms[:, todo])
            miss = np.log(probability / pd[todo])
            low[todo] = below = np.where(miss > 0, y, low[todo])
            high[todo] = above = np.where(miss > 0, high[todo], y)
            trial = y + miss * probability / np.maximum(density, 1e-300)
            inside = (trial >= below) & (trial <= above)
            value[todo] = np.where(inside, trial, (below + above) / 2)
            # Newton's error is about the square of its last step.
            todo = todo[np.abs(value[todo] - y) > np.where(inside, 1e-6, 1e-12)]
        raise ConvergenceError("the starting values of the structural model did not converge")


def _safe_beyond(pd: NDArray, slope: NDArray, offset: NDArray) -> NDArray:
    """The least starting value at which neither way to default alone is likelier than `pd`."""
    distance = -ndtri(pd)
    propagated = np.divide(distance - offset, slope, out=distance.copy(), where=slope > 0)
    return np.maximum(distance, propagated)


def _either_default(
    y: NDArray, slope: NDArray, offset: NDArray, rho: NDArray, sine: NDArray
) -> tuple[NDArray, NDArray]:
    """Phi(a) + Phi(b) - Phi2(a, b; rho), and how fast it falls as the starting value rises.

    A fit needs millions of these. In Owen's form no term exceeds the result, so it keeps
    relative accuracy in the tail at a small part of the cost of integrating Phi2.
    """
    a, b = -y, -(slope * y + offset)
    a, b = np.where(a == 0, -1e-100, a), np.where(b == 0, -1e-100, b)
    b_given_a, a_given_b = (b - rho * a) / sine, (a - rho * b) / sine
    probability = (ndtr(a) + ndtr(b) + (a * b < 0)) / 2
    probability += owens_t(a, b_given_a / a) + owens_t(b, a_given_b / b)
    density = np.exp(-a * a / 2) * ndtr(-b_given_a) + slope * np.exp(-b * b / 2) * ndtr(-a_given_b)
    return probability, density / _ROOT_2PI


def read_weights(source: Source) -> pd.DataFrame:
    """Rows of `issuer`, `parent` and `weight`. An issuer's weights sum to at most 1."""
    links = _read_links(source, "weight", required=True)
    bad = links[~links["weight"].between(0, 1)]
    if len(bad):
        found = list_names(f"{weight} in row {row}" for row, weight in bad["weight"].items())
        raise InputError(f"weight must be between 0 and 1; got {found}")
    twice = links.index[links[_PAIR].map(name_key).duplicated()]
    if len(twice):
        raise InputError(f"the weights must list each pair once; see row {list_names(twice)}")
    totals = links["weight"].groupby(links["issuer"].map(name_key)).transform("sum")
    if (over := totals > 1 + 1e-9).any():
        names = list_names(links["issuer"][over].unique())
        raise InputError(f"an issuer's weights must sum to at most 1; not so for {names}")
    return links


def read_parents(parents: Source | BayesianNetwork) -> pd.DataFrame:
    """Rows of `issuer` and `parent`. Learned arcs, and they alone, have a `strength` column."""
    if isinstance(parents, str | PathLike) and names_a_network(parents):
        parents = load_network(parents)
    if not isinstance(parents, BayesianNetwork):
        return _read_links(parents, "strength", required=False)
    edges = parents.edges.rename(columns={"from": "parent", "to": "issuer"})
    return edges.reindex(columns=[*_PAIR, "strength"])


def candidate_parents(links: pd.DataFrame, history: Panel, sources: list[str]) -> pd.DataFrame:
    """The links that form two levels, under the history's names.

    A learned arc's direction is weak evidence, so with `sources` it counts either way.
    """
    learned = "strength" in links
    if learned:
        links = links.sort_values("strength", ascending=False, kind="stable")
    links = _with_history(links[_PAIR], history)
    if sources:
        known = history.match(sources)
        chosen = resolve_names([known.get(s, s) for s in sources], history.issuers, "source")
        if learned:
            links = pd.concat([links, links.set_axis(_PAIR[::-1], axis=1)], ignore_index=True)
        links = links[links["parent"].isin(chosen) & ~links["issuer"].isin(chosen)]
        idle = [name for name in chosen if name not in links["parent"].to_numpy()]
        if idle and len(links):
            warn(DataWarning(f"no link leads from source {list_names(idle)} to a non-source"))
    elif learned:
        links = _strongest_in_two_levels(links)
    if links.empty:
        which = " from a source to another issuer" if sources else ""
        raise InputError(f"parents must have a link{which} with a PD history; got none")
    check_two_levels(links)
    return links.drop_duplicates(ignore_index=True)


def check_two_levels(links: pd.DataFrame) -> None:
    both = links["parent"][links["parent"].isin(links["issuer"])].unique()
    if len(both):
        raise InputError(
            f"in the structural model a parent cannot have parents, as {list_names(both)} would. "
            "Remove the links above or below"
        )


def _read_links(source: Source, number: str, required: bool) -> pd.DataFrame:
    """Rows with a blank parent say nothing, so that a portfolio can serve as the table."""
    table = read_table(
        source,
        required=[*_PAIR, number] if required else _PAIR,
        aliases=_ALIASES,
        numbers=[number],
        what="table of weights" if required else "table of parents",
    )
    table = table[table["parent"].notna()]
    blank = table.index[table["issuer"].isna()]
    if len(blank):
        raise InputError(f"a parent must have an issuer; got a blank in row {list_names(blank)}")
    return table.filter([*_PAIR, number])


def _with_history(links: pd.DataFrame, history: Panel) -> pd.DataFrame:
    names = pd.unique(links.to_numpy().ravel())
    known = history.match(names)
    if absent := [name for name in names if name not in known]:
        warn(DataWarning(f"no PD history for {list_names(absent)}, so their links are left out"))
    return links.map(known.get).dropna()


def _strongest_in_two_levels(links: pd.DataFrame) -> pd.DataFrame:
    children, parents, kept = set(), set(), []
    for child, parent in links.itertuples(index=False):
        kept.append(child not in parents and parent not in children)
        if kept[-1]:
            children.add(child)
            parents.add(parent)
    keep = pd.Series(kept, links.index, dtype=bool)
    if not keep.all():
        arcs = (f"{parent} -> {child}" for child, parent in links[~keep].itertuples(index=False))
        warn(
            DataWarning(
                f"a parent cannot have parents, so arcs were taken strongest first and these left "
                f"out: {list_names(arcs)}. Name the sources to choose the parents yourself"
            )
        )
    return links[keep]
