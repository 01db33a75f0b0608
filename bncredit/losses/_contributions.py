"""Euler allocation of ES and VaR to issuers, to sectors, and to any column of the portfolio."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_choice, name_key
from bncredit._core.display import Result
from bncredit._core.kernels import kernel
from bncredit._core.tasks import map_tasks
from bncredit.errors import InputError
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._engine import STANDARD, Simulation
from bncredit.losses._measures import Distribution
from bncredit.losses._merton import MertonModel
from bncredit.losses._portfolio import Portfolio, book_column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NONE = "(none)"
_KINDS = ("issuer", "sector", "region", "sovereign")
_WINDOW = 0.25  # of the tail's probability, on either side of VaR
_ENOUGH_AT_VAR = 400  # scenarios

# A block's terms of a sum, in pieces: scenarios, ascending, with a holding and its amount
Terms = Callable[[Draw, Defaults], Iterable[tuple[NDArray, ...]]]


@dataclass(frozen=True, repr=False, eq=False)
class Contributions(Result):
    """Euler contributions to ES and VaR: each part's mean loss in the tail, and at VaR.

    With L the portfolio's loss and L(k) that of a part::

        ES(k)  = E[L(k) | L in the worst 1 - level of outcomes]
        VaR(k) = E[L(k) | L = VaR]

    Unless many scenarios lose exactly the VaR, the second is taken over those within a quarter of
    the tail's probability on either side, and scaled to add up to VaR. It is the noisier one.

    Attributes
    ----------
    level
        The confidence level.
    issuers, sectors, regions, sovereigns
        A row for each `model` and part. A sovereign's row covers itself and every issuer below it.

        - `value`: adds up to ES. It is negative for a short, and has a Monte Carlo `std_error`.
        - `share`: of the model's ES.
        - `contagion`: `value` less the same part's in the standard model.
        - `capital`: the same as `es_capital`, and not the `capital` of `LossResult.capital`.
        - `mean`: adds up to the mean loss, and has a `mean_std_error`.
        - `var`: adds up to VaR, and has a `var_std_error`.
        - `var_capital`, `es_capital`: add up to VaR less the mean, and to ES less the mean.
    by
        Such a table for each column that `by` named. It splits positions, so an issuer can be in
        several rows.
    total
        Each model's totals of those columns, the `level`, and the `contagion_std_error`.

    References
    ----------
    Tasche, D. (2008). Capital allocation to business units and sub-portfolios: the Euler
    principle. arXiv:0708.2542.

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
    _condition: str = ""
    by: dict[str, pd.DataFrame] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """The issuers' contributions."""
        return self.issuers

    def plot(self, by: str = "issuer", *, most: int = 20) -> Figure:
        """Bars for the `most` largest parts `by` issuer, sector, region, sovereign or a column."""
        from bncredit.losses._plots import plot_contributions

        tables = self._tables()
        table = tables[check_choice("by", by, tables)]
        return plot_contributions(table, self.level, table.columns[1], most, self._condition)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {kind: getattr(self, f"{kind}s") for kind in _KINDS} | self.by

    def _files(self) -> dict[str, pd.DataFrame]:
        tables = {"total": self.total} | self._tables()
        return {_file_name(kind): table for kind, table in tables.items()}


def _file_name(kind: str) -> str:
    return "contributions-" + re.sub(r'[\x00-\x1f\\/:*?"<>|]', "_", kind) + ".csv"


def split_columns(book: Portfolio, by: str | Iterable[str] | None) -> dict[str, NDArray]:
    """For each column that `by` names, each position's part."""
    columns: dict[str, NDArray] = {}
    files = {_file_name("total"): ""}
    for column in () if by is None else as_list(by):
        cells = book_column(book.positions, column, "`by`")
        column = name_key(column) if name_key(column) in _KINDS else str(column)
        if files.setdefault(_file_name(column).casefold(), str(cells.name)) != cells.name:
            raise InputError(
                f"`by`: {_file_name(column)} is the name of another table; rename column {column!r}"
            )
        if column.casefold() not in map(str.casefold, columns):
            labels = (f"{c:.15g}" if isinstance(c, float) else str(c) for c in cells.astype(object))
            columns[column] = np.where(cells.isna(), NONE, np.array(list(labels), object))
    return columns


def euler_contributions(
    plan: Simulation,
    samples: dict[str, Distribution],
    level: float,
    by: Mapping[str, NDArray],
    condition: str,
) -> Contributions:
    """Draw the run's scenarios again, now knowing each model's VaR."""
    further = {column: labels for column, labels in by.items() if column not in _KINDS}
    groups = _groups(plan.sampler.model)
    total, tables = _allocate(plan, samples, level, groups, plan.position_losses, further)
    issuers, sectors, regions, sovereigns = (tables[kind] for kind in _KINDS)
    chosen = {column: tables[column] for column in by}
    return Contributions(level, total, issuers, sectors, regions, sovereigns, condition, chosen)


def protection_values(
    plan: Simulation, samples: dict[str, Distribution], level: float
) -> pd.DataFrame:
    """The table of `LossResult.protection`."""
    assert plan.positions is not None
    model, positions = plan.sampler.model, plan.positions
    at = np.flatnonzero(positions.providers >= 0)
    described = {
        "row": model.portfolio.positions.index[at],
        "kind": np.where(positions.exposures[at] < 0, "hedge", "guarantee"),
        "issuer": model.names[positions.issuers[at]],
        "provider": model.names[positions.providers[at]],
        "exposure": positions.exposures[at],
    }
    table = pd.concat({name: pd.DataFrame(described) for name in samples}, names=["model", None])
    table = table.reset_index(level=0).reset_index(drop=True)
    paid = unpaid = pd.DataFrame(columns=["mean", "mean_std_error", "value", "std_error"])
    if len(at):
        whole, outcomes = {"all": np.zeros(len(model.names))}, {"part": np.arange(2 * len(at))}
        payouts = partial(_payouts, plan, at)
        parts = _allocate(plan, samples, level, whole, payouts, outcomes)[1]["part"]
        paid, unpaid = parts.iloc[0::2].reset_index(), parts.iloc[1::2].reset_index()
    promised = paid["mean"] + unpaid["mean"]
    return table.assign(
        promised=promised,
        value=paid["mean"],
        std_error=paid["mean_std_error"],
        failure_rate=unpaid["mean"] / promised.where(promised > 0),
        level=level,
        es_promised=paid["value"] + unpaid["value"],
        es_value=paid["value"],
        es_std_error=paid["std_error"],
    )


def _payouts(
    plan: Simulation, protected: NDArray, draw: Draw, defaults: Defaults
) -> list[tuple[NDArray, ...]]:
    """Holding 2k is what the k-th protected position's provider pays, and 2k + 1 fails to pay."""
    assert plan.positions is not None
    hits = plan.positions.protected().hits(plan.severity, draw, defaults)
    holdings = 2 * np.searchsorted(protected, hits.positions) + hits.failed
    return [(defaults.rows[hits.defaults], holdings.astype(np.uint32), np.abs(hits.amounts))]


class _Tail(NamedTuple):
    """Where a model's tail begins.

    ES takes in a `share` of the scenarios at `var`. `interval` is VaR's 95% interval, and `window`
    the losses over which VaR is allocated. `excess` is the mean loss beyond VaR, and `total` the
    sum of the model's weights.
    """

    var: float
    share: float
    interval: tuple[float, float]
    window: tuple[float, float]
    excess: float
    total: float

    @classmethod
    def of(cls, sample: Distribution, level: float) -> _Tail:
        at, tail = sample.position(level), 1 - level
        share = (tail - sample.exceedance[at]) * sample.total / sample.weights[at]
        var, _, lower, upper = sample.var(level)
        ends = [sample.position(level + side * _WINDOW * tail) for side in (-1, 1)]
        lump = sample.weights[at] >= _WINDOW * tail * sample.total
        if lump or sample.weights[at] ** 2 >= _ENOUGH_AT_VAR * sample.squares[at]:
            ends = [at, at]
        window = sample.values[ends[0]], sample.values[ends[1]]
        excess = (sample.es(level)[0] - var) * tail
        return cls(var, share, (lower, upper), window, excess, sample.total)


# Sums over scenarios, named after their factors: w is the weight, t the scenario's share in the
# tail, n whether its loss is in VaR's interval and v in its window, x a part's loss, and d the loss
# beyond VaR less that of the standard model. `_add_parts` fills the first, in this order.
_PART_SUMS = ("wx", "wtx", "wnx", "wwtx", "wwttx", "wwttxx", "wvx", "wwvx", "wwvxx", "wwx", "wwxx")
_SUMS = (*_PART_SUMS, "wn", "wwt", "wwtt", "wd", "wwd", "wwdd", "wv", "wwv")


def _allocate(
    plan: Simulation,
    samples: dict[str, Distribution],
    level: float,
    by_issuer: dict[str, NDArray],
    terms: Terms,
    by_holding: dict[str, NDArray],
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The totals, and a table for each kind of part.

    Each kind gives the part of every issuer, or of every holding that `terms` lists.
    """
    labels, spans, coded, count = {}, {}, [], 0
    for kinds in (by_issuer, by_holding):
        codes = []
        for kind, parts in kinds.items():
            numbers, labels[kind] = pd.factorize(parts)
            codes.append(numbers + count)
            spans[kind] = slice(count, count := count + len(labels[kind]))
        coded.append(np.array(codes, np.uint32))
    tails = {name: _Tail.of(sample, level) for name, sample in samples.items()}
    work = partial(_second_pass, plan, tails, terms, coded)
    stacked = sum(map_tasks(work, plan.tasks(), "Attributing ES"), np.zeros(1))
    sums: dict[str, NDArray] = dict(zip(_SUMS, stacked, strict=True))

    # Models share their weights, unless each is conditioned on an event of its own.
    weighed = [samples[name if plan.given else STANDARD] for name in samples]
    whole, squares = np.array([[[s.total], [s.squares.sum()]] for s in weighed]).swapaxes(0, 1)
    tail, first = whole * (1 - level), next(iter(spans.values()))

    def spread(first: NDArray, cross: NDArray, second: NDArray) -> NDArray:
        """The standard error of a sum of w y, from that sum and those of w^2 y and w^2 y^2."""
        variance = second - 2 * first / whole * cross + (first / whole) ** 2 * squares
        return np.sqrt(np.maximum(variance, 0))

    value, mean = sums["wtx"] / tail, sums["wx"] / whole
    es, es_error = np.array([sample.es(level) for sample in samples.values()]).T
    var, var_error = np.array([sample.var(level)[:2] for sample in samples.values()]).T
    _check_repeatable(list(samples), value[:, first], es)
    # With y = t (x - c), c being the part's mean loss at VaR, the error allows for that of VaR.
    c = sums["wnx"] / sums["wn"]
    second = sums["wwttxx"] - 2 * c * sums["wwttx"] + c**2 * sums["wwtt"]
    second[second < 1e-10 * sums["wwttxx"]] = 0
    error = spread(sums["wtx"] - c * tail, sums["wwtx"] - c * sums["wwt"], second) / tail
    at_var, at_var_error = _var_contributions(sums, first, var[:, None], var_error[:, None])
    columns = {
        "value": value,
        "std_error": error * (second > 0),
        "share": _ratio(value, es[:, None]),
        "contagion": value - value[0],
        "capital": value - mean,
        "mean": mean,
        "mean_std_error": spread(sums["wx"], sums["wwx"], sums["wwxx"]) / whole,
        "var": at_var,
        "var_std_error": at_var_error,
        "var_capital": at_var - mean,
    }
    if plan.given is not None:  # a named issuer loses the same throughout, but for rounding
        for name in ("contagion", "capital", "var_capital"):
            columns[name][np.abs(columns[name]) < 1e-10 * np.abs(value)] = 0
    columns["es_capital"] = columns["capital"]
    tables = {}
    for kind, span in spans.items():
        header = f"{kind} (portfolio)" if kind in ("model", *columns) else kind
        index = pd.MultiIndex.from_product([list(samples), labels[kind]], names=["model", header])
        cells = {name: figures[:, span].ravel() for name, figures in columns.items()}
        tables[kind] = pd.DataFrame(cells, index).reset_index()
    means = np.array([sample.mean()[0] for sample in samples.values()])
    total = {
        "model": list(samples),
        "value": es,
        "std_error": es_error,
        "contagion": es - es[0],
        "contagion_std_error": (spread(sums["wd"], sums["wwd"], sums["wwdd"]) / tail)[:, 0],
        "level": level,
        "mean": means,
        "var": var,
        "var_capital": var - means,
        "es_capital": es - means,
    }
    return pd.DataFrame(total), tables


def _var_contributions(
    sums: dict[str, NDArray], whole: slice, var: NDArray, var_error: NDArray
) -> tuple[NDArray, NDArray]:
    """The parts' mean losses in the window, scaled so that those of `whole` add up to VaR."""
    near = sums["wvx"] / sums["wv"]
    variance = sums["wwvxx"] - 2 * near * sums["wwvx"] + near**2 * sums["wwv"]
    variance[variance < 1e-10 * sums["wwvxx"]] = 0
    loss = near[:, whole].sum(axis=1, keepdims=True)
    # Where longs and shorts cancel, the sum is rounding and cannot scale.
    loss[np.abs(loss) < 1e-9 * np.abs(near[:, whole]).sum(axis=1, keepdims=True)] = 0
    scale = np.where(loss == 0, 1, _ratio(var, loss))
    error = np.hypot(scale * np.sqrt(variance) / sums["wv"], _ratio(near, loss) * var_error)
    return near * scale, error


def _ratio(part: NDArray, whole: NDArray) -> NDArray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole != 0)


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


def _second_pass(
    plan: Simulation, tails: dict[str, _Tail], terms: Terms, codes: list[NDArray], task: range
) -> NDArray:
    """Sums x models x parts. The `codes`, kinds x issuers and kinds x holdings, are their parts."""
    totals = np.zeros((len(tails), max(int(c.max(initial=0)) for c in codes) + 1, len(_SUMS)))
    for block in plan.draws(task):
        for sums, (name, draw, defaults) in zip(totals, plan.outcomes(block), strict=True):
            w, tail = draw.weights, tails[name]
            rows, issuers, amounts = plan.issuer_losses(draw, defaults)
            losses = np.bincount(rows, amounts, len(w))
            wt = w * np.where(losses == tail.var, tail.share, losses > tail.var)
            wn, wv = (w * ((losses >= a) & (losses <= b)) for a, b in (tail.interval, tail.window))
            excess = w * np.maximum(losses - tail.var, 0)
            if plan.given is not None:
                # Under different weights, each model's excess is centred on its own mean.
                excess = (excess - w * tail.excess) / tail.total
            if name == STANDARD:
                standard = excess
            wd = (excess - standard) * (1 if plan.given is None else tail.total)
            _add_parts(rows, issuers, amounts, w, wt, wn, wv, codes[0], sums)
            for rows, holdings, amounts in terms(draw, defaults) if len(codes[1]) else ():
                _add_parts(rows, holdings, amounts, w, wt, wn, wv, codes[1], sums)
            shared = wn, w * wt, wt**2, wd, w * wd, wd**2, wv, wv**2
            sums[:, len(_PART_SUMS) :] += [column.sum() for column in shared]
    return totals.transpose(2, 0, 1)


@kernel()
def _add_parts(
    rows: NDArray,
    holdings: NDArray,
    amounts: NDArray,
    w: NDArray,
    wt: NDArray,
    wn: NDArray,
    wv: NDArray,
    parts: NDArray,
    sums: NDArray,
) -> None:
    """Add a block's terms to the sums that have a factor x."""
    x = np.zeros(len(sums))
    for codes in parts:
        stop = 0
        while stop < len(rows):
            start, row = stop, rows[stop]
            while stop < len(rows) and rows[stop] == row:
                x[codes[holdings[stop]]] += amounts[stop]
                stop += 1
            in_tail = wt[row] != 0 or wn[row] != 0 or wv[row] != 0
            for at in range(start, stop):
                part = codes[holdings[at]]
                loss, x[part] = x[part], 0.0
                if loss == 0:  # an earlier default of this part has taken its sum
                    continue
                wx = w[row] * loss
                sums[part, 0] += wx
                sums[part, 9] += w[row] * wx
                sums[part, 10] += wx * wx
                if in_tail:
                    wtx, wvx = wt[row] * loss, wv[row] * loss
                    sums[part, 1] += wtx
                    sums[part, 2] += wn[row] * loss
                    sums[part, 3] += w[row] * wtx
                    sums[part, 4] += wt[row] * wtx
                    sums[part, 5] += wtx * wtx
                    sums[part, 6] += wvx
                    sums[part, 7] += wv[row] * wvx
                    sums[part, 8] += wvx * wvx


def _check_repeatable(models: list[str], values: NDArray, es: NDArray) -> None:
    off = np.abs(values.sum(axis=1) - es) > 1e-6 * np.abs(values).sum(axis=1)
    if off.any():
        raise unrepeatable(models[off.argmax()])


def unrepeatable(model: str) -> InputError:
    return InputError(
        f"model {model!r} gave other losses on a second pass. A mechanism must "
        "draw only from block.generator(), and factor_draws only from the generator it is given"
    )
