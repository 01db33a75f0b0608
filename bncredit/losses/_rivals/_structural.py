"""The structural model with default contagion, as a mechanism."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_number, list_names, resolve_names
from bncredit.errors import InputError
from bncredit.losses._draws import ScenarioBlock
from bncredit.losses._merton import MertonModel
from bncredit.losses._rivals._counts import Source
from bncredit.losses._rivals._parents import check_two_levels, read_weights
from bncredit.losses._rivals._structural_values import Blend

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Structural:
    """An issuer's value is the lesser of its own and a blend of its own with its parents'.

    It defaults when that is below 0. Starting values are solved so that every issuer keeps its
    PD. A parent cannot have parents, and the copula must be Gaussian.

    Args:
        weights: A table or file of `issuer`, `parent` and `weight`, or one number as every
            issuer's weight on its `sovereign`. What an issuer's weights leave of 1 is its own.
    """

    weights: Source | float

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> "_Rule":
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
        return _Rule(children, parents, weights, blend, start, calibration)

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

    def __call__(self, block: ScenarioBlock) -> NDArray[np.bool_]:
        value = block.latent[:, self.children] + self.start
        inherited = block.latent[:, self.parents] @ self.weights.T + self.blend.mean
        defaults = block.defaults.copy()
        defaults[:, self.children] = (value <= 0) | (self.blend.own * value + inherited <= 0)
        return defaults
