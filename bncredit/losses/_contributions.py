"""Each issuer's, sector's and sovereign's part in the expected shortfall."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice
from bncredit._core.display import Result
from bncredit._core.kernels import kernel
from bncredit._core.tasks import map_tasks
from bncredit.errors import InputError
from bncredit.losses._engine import STANDARD, Simulation
from bncredit.losses._measures import Distribution
from bncredit.losses._merton import MertonModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> parts = simulate("data/portfolio-gamma.csv", scenarios=100_000).contributions(0.999)
    >>> rows = parts.sectors.query("model == 'contagion'").set_index("sector")
    >>> rows["share"].nlargest(2).round(2).to_dict()
    {'Financial': 0.28, 'Energy': 0.22}
    """

    level: float
    total: pd.DataFrame
    issuers: pd.DataFrame
    sectors: pd.DataFrame
    regions: pd.DataFrame
    sovereigns: pd.DataFrame
    _defaults: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """The issuers' contributions."""
        return self.issuers

    def plot(self, by: str = "issuer", *, most: int = 20) -> "Figure":
        """Bars for the `most` largest parts `by` issuer, sector, region or sovereign."""
        from bncredit.losses._plots import plot_contributions

        check_choice("by", by, ("issuer", "sector", "region", "sovereign"))
        return plot_contributions(getattr(self, f"{by}s"), self.level, by, most, self._defaults)


class _Edge(NamedTuple):
    """A model's VaR, the share of the scenarios at it that ES takes in, and the losses near it.

    `excess` is the mean loss beyond VaR, and `total` the sum of the model's weights.
    """

    var: float
    share: float
    lower: float
    upper: float
    excess: float
    total: float

    @classmethod
    def of(cls, sample: Distribution, level: float) -> "_Edge":
        at = sample.position(level)
        share = (1 - level - sample.exceedance[at]) * sample.total / sample.weights[at]
        var, _, lower, upper = sample.var(level)
        return cls(
            var, share, lower, upper, (sample.es(level)[0] - var) * (1 - level), sample.total
        )


# Sums over scenarios, named after their factors: w is the weight, t the scenario's share in the
# tail, n whether its loss is near VaR, x a part's loss, and d the loss beyond VaR less that of the
# standard model. `_add_parts` fills the first six, in this order.
_SUMS = ("wx", "wtx", "wnx", "wwtx", "wwttx", "wwttxx", "wn", "wwt", "wwtt", "wd", "wwd", "wwdd")


def es_contributions(
    plan: Simulation, samples: dict[str, Distribution], level: float
) -> Contributions:
    """Draw the run's scenarios again, now knowing each model's VaR."""
    groups = {kind: pd.factorize(labels) for kind, labels in _groups(plan.sampler.model).items()}
    offsets = np.cumsum([0, *(len(labels) for _, labels in groups.values())])
    parts = np.stack([codes for codes, _ in groups.values()]) + offsets[:-1, None]
    parts = np.ascontiguousarray(parts, np.uint32)
    edges = {name: _Edge.of(sample, level) for name, sample in samples.items()}
    found = map_tasks(partial(_second_pass, plan, edges, parts), plan.tasks(), "Attributing ES")
    sums: dict[str, NDArray] = dict(zip(_SUMS, sum(found, np.zeros(1)), strict=True))

    # Models share their weights, unless each is conditioned on an event of its own.
    weighed = [samples[name if plan.given else STANDARD] for name in samples]
    whole, squares = np.array([[[own.total], [own.squares.sum()]] for own in weighed]).swapaxes(
        0, 1
    )

    def error(first: NDArray, cross: NDArray, second: NDArray) -> NDArray:
        """Of a tail mean of y, from the sums of w y, w^2 y and w^2 y^2."""
        spread = second - 2 * first / whole * cross + (first / whole) ** 2 * squares
        return np.sqrt(np.maximum(spread, 0)) / tail

    tail = whole * (1 - level)
    value = sums["wtx"] / tail
    es, es_error = np.array([sample.es(level) for sample in samples.values()]).T
    _check_repeatable(list(samples), value[:, : offsets[1]], es)
    # With y = t (x - c), c being the part's mean loss at VaR, the error allows for that of VaR.
    c = sums["wnx"] / sums["wn"]
    second = sums["wwttxx"] - 2 * c * sums["wwttx"] + c**2 * sums["wwtt"]
    second[second < 1e-10 * sums["wwttxx"]] = 0
    columns = {
        "value": value,
        "std_error": error(sums["wtx"] - c * tail, sums["wwtx"] - c * sums["wwt"], second)
        * (second > 0),
        "share": np.divide(value, es[:, None], out=np.zeros_like(value), where=es[:, None] != 0),
        "contagion": value - value[0],
        "capital": value - sums["wx"] / whole,
    }
    if plan.given is not None:  # a named issuer loses the same throughout, but for rounding
        for name in ("contagion", "capital"):
            columns[name][np.abs(columns[name]) < 1e-10 * np.abs(value)] = 0
    tables = []
    for (kind, (_, labels)), start in zip(groups.items(), offsets, strict=False):
        index = pd.MultiIndex.from_product([list(samples), labels], names=["model", kind])
        own = {name: a[:, start : start + len(labels)].ravel() for name, a in columns.items()}
        tables.append(pd.DataFrame(own, index).reset_index())
    total = {"model": list(samples), "value": es, "std_error": es_error, "contagion": es - es[0]}
    total["contagion_std_error"] = error(sums["wd"], sums["wwd"], sums["wwdd"])[:, 0]
    issuers, sectors, regions, sovereigns = tables
    named = tuple(plan.given.names) if plan.given else ()
    return Contributions(level, pd.DataFrame(total), issuers, sectors, regions, sovereigns, named)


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


def _second_pass(plan: Simulation, edges: dict[str, _Edge], parts: NDArray, task: range) -> NDArray:
    """Sums x models x parts. `parts`, groupings x issuers, gives each issuer's part in each."""
    totals = np.zeros((len(edges), int(parts.max()) + 1, len(_SUMS)))
    for draw in plan.draws(task):
        for sums, (name, own, defaults) in zip(totals, plan.outcomes(draw), strict=True):
            w, edge, amounts = own.weights, edges[name], plan.severity.amounts(own, defaults)
            losses = np.bincount(defaults.rows, amounts, len(w))
            wt = w * np.where(losses == edge.var, edge.share, losses > edge.var)
            wn = w * ((losses >= edge.lower) & (losses <= edge.upper))
            excess = w * np.maximum(losses - edge.var, 0)
            if plan.given is not None:
                # Under different weights, each model's excess is centred on its own mean.
                excess = (excess - w * edge.excess) / edge.total
            if name == STANDARD:
                standard = excess
            wd = (excess - standard) * (1 if plan.given is None else edge.total)
            _add_parts(*defaults, amounts, w, wt, wn, parts, sums)
            sums[:, 6:] += [terms.sum() for terms in (wn, w * wt, wt**2, wd, w * wd, wd**2)]
    return totals.transpose(2, 0, 1)


@kernel()
def _add_parts(
    rows: NDArray,
    issuers: NDArray,
    amounts: NDArray,
    w: NDArray,
    wt: NDArray,
    wn: NDArray,
    parts: NDArray,
    sums: NDArray,
) -> None:
    """Add a block's defaults to the sums that have a factor x."""
    x = np.zeros(len(sums))
    for codes in parts:
        stop = 0
        while stop < len(rows):
            start, row = stop, rows[stop]
            while stop < len(rows) and rows[stop] == row:
                x[codes[issuers[stop]]] += amounts[stop]
                stop += 1
            for at in range(start, stop):
                part = codes[issuers[at]]
                loss, x[part] = x[part], 0.0
                if loss != 0:
                    sums[part, 0] += w[row] * loss
                    if wt[row] != 0 or wn[row] != 0:
                        wtx = wt[row] * loss
                        sums[part, 1] += wtx
                        sums[part, 2] += wn[row] * loss
                        sums[part, 3] += w[row] * wtx
                        sums[part, 4] += wt[row] * wtx
                        sums[part, 5] += wtx * wtx


def _check_repeatable(models: list[str], values: NDArray, es: NDArray) -> None:
    off = np.abs(values.sum(axis=1) - es) > 1e-6 * np.abs(values).sum(axis=1)
    if off.any():
        raise unrepeatable(models[off.argmax()])


def unrepeatable(model: str) -> InputError:
    return InputError(
        f"model {model!r} gave other losses on a second pass. A mechanism must "
        "draw only from block.generator(), and factor_draws only from the generator it is given"
    )
