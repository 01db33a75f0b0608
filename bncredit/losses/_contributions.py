"""Each issuer's, sector's and sovereign's part in the expected shortfall."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._display import Result
from bncredit._parallel import map_tasks
from bncredit.errors import InputError
from bncredit.losses._distribution import Distribution
from bncredit.losses._draws import Defaults
from bncredit.losses._engine import Plan
from bncredit.losses._merton import MertonModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STANDARD = "standard"
NONE = "(none)"


@dataclass(frozen=True, repr=False, eq=False)
class Contributions(Result):
    """The mean loss on each part of the portfolio in the scenarios that make up ES.

    `issuers`, `sectors`, `regions` and `sovereigns` have a row for each `model` and part, and a
    model's rows add up to its ES. Their columns:

    - `value`: the contribution, negative for a short, and its Monte Carlo `std_error`.
    - `share`: of the model's ES.
    - `contagion`: `value` less the same part's contribution in the standard model.
    - `capital`: `value` less the part's simulated mean loss.

    A sovereign's row covers itself and every issuer below it. `total` has each model's ES, the
    part owed to `contagion`, and that difference's `contagion_std_error`.
    """

    level: float
    total: pd.DataFrame
    issuers: pd.DataFrame
    sectors: pd.DataFrame
    regions: pd.DataFrame
    sovereigns: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The issuers' contributions."""
        return self.issuers

    def plot(self, by: str = "issuer", *, most: int = 20) -> "Figure":
        """Bars for the `most` largest parts `by` issuer, sector, region or sovereign."""
        from bncredit.losses._plot import plot_contributions

        return plot_contributions(self, by, most)


def es_contributions(plan: Plan, samples: dict[str, Distribution], level: float) -> Contributions:
    """Draw the run's scenarios again, now knowing each model's VaR."""
    groups = _groups(plan.sampler.model)
    codes = [pd.factorize(labels) for labels in groups.values()]
    offsets = np.cumsum([0, *(len(labels) for _, labels in codes)])
    parts = np.stack([code + offset for (code, _), offset in zip(codes, offsets, strict=False)])
    edges = {name: _edge(sample, level) for name, sample in samples.items()}
    work = partial(_second_pass, plan, edges, parts)
    sums, products = 0, 0
    for found, product in map_tasks(work, plan.tasks(), "Attributing tail loss"):
        sums, products = sums + found, products + product
    base = samples[STANDARD]
    tail = base.total * (1 - level)
    weighted, squared, crossed, shares, mean, near, near_weight = np.swapaxes(sums, 0, 1)  # type: ignore[call-overload]
    value = weighted / tail
    es, es_error = np.array([sample.es(level) for sample in samples.values()]).T
    _check_repeatable(list(samples), value[:, : offsets[1]], es)
    # A contribution moves with the sum of w t (x - c), where t is the scenario's share in the
    # tail and c the part's mean loss at VaR: the second term allows for the error in VaR.
    at_var = near / near_weight
    spread = squared - 2 * at_var * crossed + at_var**2 * shares
    spread -= ((value - at_var) * tail) ** 2 * base.squares.sum() / base.total**2 * _plain(plan)
    columns = {
        "value": value,
        "std_error": np.sqrt(np.maximum(spread, 0)) / tail,
        "share": np.divide(value, es[:, None], out=np.zeros_like(value), where=es[:, None] != 0),
        "contagion": value - value[0],
        "capital": value - mean / base.total,
    }
    tables = []
    for kind, (_, labels), start in zip(groups, codes, offsets, strict=False):
        index = pd.MultiIndex.from_product([list(samples), labels], names=["model", kind])
        own = {name: a[:, start : start + len(labels)].ravel() for name, a in columns.items()}
        tables.append(pd.DataFrame(own, index).reset_index())
    total = {"model": list(samples), "value": es, "std_error": es_error, "contagion": es - es[0]}
    total["contagion_std_error"] = np.sqrt(products) / tail
    return Contributions(level, pd.DataFrame(total), *tables)


def _plain(plan: Plan) -> bool:
    return plan.sampler.proposal is None


def _groups(model: MertonModel) -> dict[str, NDArray]:
    issuers = model.portfolio.issuers
    top = np.arange(len(issuers))
    for _ in range(model.depths.max()):
        top = np.where(model.sources[top] < 0, top, model.sources[top])
    names = model.names.to_numpy(object)
    return {
        "issuer": names,
        "sector": issuers["sector"].fillna(NONE).to_numpy(object),
        "region": issuers["region"].fillna(NONE).to_numpy(object),
        "sovereign": np.where(np.isin(top, model.sources), names[top], NONE),
    }


def _edge(sample: Distribution, level: float) -> tuple[float, float, float, float]:
    """VaR, the share of its scenarios that ES takes in, and the range of losses near it."""
    at = sample.position(level)
    share = (1 - level - sample.exceedance[at]) * sample.total / sample.weights[at]
    value, _, lower, upper = sample.var(level)
    return value, share, lower, upper


def _second_pass(
    plan: Plan, edges: dict[str, tuple], parts: NDArray, task: range
) -> tuple[NDArray, NDArray]:
    """Models x 7 x parts sums, and each model's sum of squared weighted differences in excess."""
    count = int(parts.max()) + 1
    sums, products = np.zeros((len(edges), 7, count)), np.zeros(len(edges))
    for draw in plan.draws(task):
        weights, excesses = draw.weights, []
        for own, (name, defaults) in zip(sums, plan.defaults(draw), strict=True):
            var, share, lower, upper = edges[name]
            amounts = plan.severity.amounts(draw, defaults)
            losses = np.bincount(defaults.rows, amounts, len(weights))
            excesses.append(weights * np.maximum(losses - var, 0))
            tail = weights * np.where(losses == var, share, losses > var)
            near = weights * ((losses >= lower) & (losses <= upper))
            mean = np.bincount(defaults.issuers, amounts * weights[defaults.rows], parts.shape[1])
            wanted = (losses >= lower)[defaults.rows]
            chosen = Defaults(defaults.rows[wanted], defaults.issuers[wanted])
            for codes in parts:
                rows, part, x = _by_part(chosen, amounts[wanted], codes, count)
                t = tail[rows]
                for at, terms in (
                    (0, t * x),
                    (1, (t * x) ** 2),
                    (2, t * t * x),
                    (5, near[rows] * x),
                ):
                    own[at] += np.bincount(part, terms, count)
                own[4] += np.bincount(codes, mean, count)
            own[3] += (tail**2).sum()
            own[6] += near.sum()
        products += ((np.array(excesses) - excesses[0]) ** 2).sum(axis=1)
    return sums, products


def _by_part(
    defaults: Defaults, amounts: NDArray, codes: NDArray, count: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Scenario, part and loss, for each part that has a default in a scenario."""
    cells = defaults.rows.astype(np.int64) * count + codes[defaults.issuers]
    cells, where = np.unique(cells, return_inverse=True)
    return cells // count, cells % count, np.bincount(where, amounts, len(cells))


def _check_repeatable(models: list[str], values: NDArray, es: NDArray) -> None:
    off = np.abs(values.sum(axis=1) - es) > 1e-6 * np.abs(values).sum(axis=1)
    if off.any():
        raise InputError(
            f"model {models[off.argmax()]!r} gave other losses on a second pass. A mechanism must "
            "draw only from block.generator(), and factor_draws only from the generator it is given"
        )
