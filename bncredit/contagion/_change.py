"""Whether the links between issuers changed at a date, or only how often their spreads jump."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.blocks import block_from_data
from bncredit._core.display import format_value
from bncredit._core.seeds import stream
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import collect_warnings
from bncredit.bayesnet import Dag, compare_structures
from bncredit.contagion._frequency import follow_counts
from bncredit.contagion._protocol import block_length, drawup_counts
from bncredit.contagion._registry import fitted_copy
from bncredit.spreads import Events

LEAST_BLOCKS = 3  # on each side of a break
_PAIRWISE = "pairwise"
# The powers of the source's and of the issuer's rate of jumps by which excess may move without any
# change in the links. The first pair leaves it as it is.
_POWERS = np.array(list(product(np.linspace(0, 1, 5), repeat=2)))
# Those are allowed for from this p-value down, since a change of rates is costly to overlook.
_RATES_DIFFER = 0.1
_LINK_COLUMNS = [
    *("estimator", "from", "to", "status"),
    *("excess_before", "excess_after", "p_value", "gamma_p_value"),
]


class Change(NamedTuple):
    """The tables that `Experiment` describes."""

    tests: pd.DataFrame
    gammas: pd.DataFrame
    links: pd.DataFrame
    blocks: list[int]


class _Period(NamedTuple):
    """What one estimator finds on the days of one side."""

    gamma: NDArray  # source x issuer; NaN for the source itself, and for one without drawups
    baseline: NDArray
    drawups: NDArray
    days: int
    links: Dag | None

    @property
    def excess(self) -> NDArray:
        return (self.gamma - self.baseline) / np.where(self.baseline < 1, 1 - self.baseline, np.nan)

    @property
    def rate(self) -> NDArray:
        return (self.drawups + 0.5) / (self.days + 1)


def change_tests(
    events: Events,
    breaks: Sequence[int],
    networks: Mapping[str, Any],
    permutations: int,
    least_block: int | None,
    root: int,
) -> Change:
    """Test each break, a row of the complete `events`, on the two periods that meet there.

    The excess e_ij = (gamma_ij - baseline_j) / (1 - baseline_j) is the chance that j follows i when
    it would not have jumped anyway. Its change, over a binomial standard error, is z_ij. The main
    statistic is (mean of z^4)^(1/4) for the counted gammas, which responds both to one large change
    and to many small ones. Its p-value comes from dealing blocks of days to the two sides at
    random. A pair's is the share of those deals whose largest |z| is at least its own (max-T).

    A busier market can move e with the links as they were. More shocks along the same links leave
    it alone, unrelated jumps at the source divide it by the rise in the source's rate, and more of
    the issuer's responses counting as jumps multiply it by the rise in the issuer's. So where the
    rates differ, e is rescaled by each power of the two rates from 0 to 1, and the largest p-value
    stands. That is cautious: a change that the rates could explain is not reported.
    """
    parts, bounds = [], [0, *breaks, len(events)]
    for number, (start, cut, stop) in enumerate(zip(bounds, bounds[1:], bounds[2:], strict=False)):
        sample = events[start:stop]
        block = permutation_block(sample, [cut - start], least_block)
        sides = [blocks_of(0, cut - start, block), blocks_of(cut - start, len(sample), block)]
        parts.append((*_test_break(sample, sides, networks, permutations, root, number), block))
    days = events.drawups.index[list(breaks)]
    tests, gammas, links, blocks = (list(tables) for tables in zip(*parts, strict=True))
    for day, pairs in [*zip(days, gammas, strict=True), *zip(days, links, strict=True)]:
        pairs.insert(0, "break", day)
        p_values = [name for name in pairs if name.endswith("p_value")]
        pairs[p_values] = (len(breaks) * pairs[p_values]).clip(upper=1)
    if len(breaks) > 1:
        every = pd.concat(tests, ignore_index=True)
        least = every["p_value"].fillna(np.inf).groupby(every["statistic"], sort=False).idxmin()
        overall = every.loc[least.to_numpy()]
        tests = [overall.assign(p_value=(len(breaks) * overall["p_value"]).clip(upper=1))] + [
            table.assign(statistic=table["statistic"] + f" at {format_value(day)}")
            for day, table in zip(days, tests, strict=True)
        ]
    tables = [pd.concat(tables, ignore_index=True) for tables in (tests, gammas, links)]
    return Change(tables[0], tables[1], tables[2], blocks)


def permutation_block(events: Events, breaks: Sequence[int], least: int | None) -> int:
    """The days that a permutation keeps together, from how long busy and calm spells last.

    Each period is centred alone, or a break would pass for a long spell.
    """
    jumps, follows = (table.to_numpy().sum(axis=1) for table in (events.drawups, events.follows))
    periods = np.split(np.column_stack([jumps, jumps * (follows - 1)]), list(breaks))
    centred = np.vstack([period - period.mean(axis=0) for period in periods])
    block = block_from_data(centred, block_length(None, len(events), events.lag))
    return max(min(max(block, least or 1), min(map(len, periods)) // LEAST_BLOCKS), 1)


def blocks_of(start: int, stop: int, block: int) -> list[NDArray]:
    """The rows, in runs of equal length that are at least `block` long."""
    return np.array_split(np.arange(start, stop), (stop - start) // block)


def _test_break(
    events: Events,
    blocks: list[list[NDArray]],
    networks: Mapping[str, Any],
    permutations: int,
    root: int,
    key: int,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    periods = _fit_sides(events, networks, [np.concatenate(side) for side in blocks])
    observed = _statistics(periods)
    work = partial(_permuted, events, blocks, networks, root, key)
    tasks = map_tasks(work, chunks(permutations, 5), "Permuting days")
    draws = [draw for task in tasks for draw in task]
    null = {name: np.array([draw[name] for draw in draws]) for name in observed}

    rates_differ = _p_value(observed["issuer_jump_rates"], null["issuer_jump_rates"])
    powers = range(len(_POWERS) if rates_differ <= _RATES_DIFFER else 1)

    def p_value(name: str) -> float:
        value, draws = np.atleast_1d(observed[name]), null[name].reshape(permutations, -1)
        if name == "mean_excess" and np.ptp(np.sign(value[powers])):
            return 1.0  # some power between two of the grid explains all of it
        return float(np.max([_p_value(value[k], draws[:, k]) for k in powers[: len(value)]]))

    before, after = periods[_PAIRWISE]
    values = {name: np.ravel(value)[0] for name, value in observed.items() if "largest" not in name}
    values["jump_rate"] = np.exp(values["jump_rate"])
    values["mean_excess"] = _mean(after.excess - before.excess)
    rows = [(name, value, p_value(name)) for name, value in values.items()]

    names, gammas, links = np.array(events.issuers, object), [], []
    sources, issuers = np.nonzero(~np.eye(len(names), dtype=bool))
    for name, (before, after) in periods.items():
        z, largest = _excess_scores(before, after), null[f"{name}_largest_excess"]
        excess_p = np.max([_p_value(z[k], largest[:, k]) for k in powers], axis=0)
        columns = {
            "gamma_before": before.gamma,
            "gamma_after": after.gamma,
            "p_value": _p_value(_gamma_scores(before, after), null[f"{name}_largest_gamma"]),
            "excess_before": before.excess,
            "excess_after": after.excess,
            "excess_p_value": excess_p,
        }
        pairs = pd.DataFrame(
            {"estimator": name, "source": names[sources], "issuer": names[issuers]}
        )
        pairs = pairs.assign(**{key: table[sources, issuers] for key, table in columns.items()})
        gammas.append(pairs.sort_values(["excess_p_value", "p_value"], kind="stable"))
        if before.links is not None and after.links is not None:
            either_way = [np.fmin(p, p.T) for p in (excess_p, columns["p_value"])]
            links += _link_rows(name, before, after, either_way, events.issuers)
    return (
        pd.DataFrame(rows, columns=["statistic", "value", "p_value"]),
        pd.concat(gammas),
        pd.DataFrame(links, columns=_LINK_COLUMNS),
    )


def _link_rows(
    name: str, before: _Period, after: _Period, p_values: list[NDArray], issuers: list[str]
) -> list[tuple]:
    """Each pair that is joined on either side, with the mean excess of its two directions."""
    assert before.links is not None and after.links is not None
    old, new = ({frozenset(arc): arc for arc in dag.arcs} for dag in (before.links, after.links))
    excesses, rows = [(side.excess + side.excess.T) / 2 for side in (before, after)], []
    for pair, arc in (old | new).items():
        status = "gained" if pair not in old else "kept" if pair in new else "lost"
        at = issuers.index(arc[0]), issuers.index(arc[1])
        rows.append((name, *arc, status, *(table[at] for table in (*excesses, *p_values))))
    return sorted(rows, key=lambda row: (*np.nan_to_num(row[-2:], nan=2), row[1:3]))


def _permuted(
    events: Events,
    blocks: list[list[NDArray]],
    networks: Mapping[str, Any],
    root: int,
    key: int,
    numbers: range,
) -> list[dict[str, Any]]:
    pooled, draws = [*blocks[0], *blocks[1]], []
    for number in numbers:
        first = stream(root, key, number).permutation(len(pooled)) < len(blocks[0])
        sides = [
            np.concatenate([pooled[k] for k in np.flatnonzero(side)]) for side in (first, ~first)
        ]
        with collect_warnings(forward=False):
            draws.append(_statistics(_fit_sides(events, networks, sides)))
    return draws


def _fit_sides(
    events: Events, networks: Mapping[str, Any], sides: list[NDArray]
) -> dict[str, list[_Period]]:
    samples = [events.take(rows) for rows in sides]
    estimators = {_PAIRWISE: None, **networks}
    return {name: [_fit(model, sample) for sample in samples] for name, model in estimators.items()}


def _fit(network: Any, events: Events) -> _Period:
    """Without a network, the gammas are counted."""
    drawups, links = drawup_counts(events), None
    active, gamma = np.flatnonzero(drawups), np.full((len(drawups),) * 2, np.nan)
    if network is None:
        follows = events.follows.to_numpy()
        hits, trials = follow_counts(events.drawups.to_numpy(), follows)
        gamma[active], baseline = hits[active] / trials[active], follows.mean(axis=0)
    else:
        fitted: Any = fitted_copy(network, events)
        answers = fitted._gammas([[source] for source in active.tolist()] + [[]])
        gamma[active], baseline = answers[:-1], answers[-1]
        hidden = fitted.network_.hidden
        links = Dag(events.issuers, [a for a in fitted.network_.dag.arcs if a[0] not in hidden])
    np.fill_diagonal(gamma, np.nan)
    return _Period(gamma, baseline, drawups, len(events), links)


def _statistics(periods: Mapping[str, list[_Period]]) -> dict[str, Any]:
    """Numbers, or arrays by power of the rates. Far from 0 means a change."""
    before, after = periods[_PAIRWISE]
    z = _excess_scores(before, after)
    pooled = (before.drawups + after.drawups + 1) / (before.days + after.days + 2)
    error = np.sqrt(pooled * (1 - pooled) * (1 / before.days + 1 / after.days))
    statistics = {
        "links": _mean(z**4, (1, 2)) ** 0.25,
        "mean_excess": _mean(z, (1, 2)),
        "jump_rate": np.log(after.rate.mean() / before.rate.mean()),
        "issuer_jump_rates": _mean(((after.rate - before.rate) / error) ** 4) ** 0.25,
    }
    for name, (before, after) in periods.items():
        if before.links is not None and after.links is not None:
            statistics[f"{name}_shd"] = compare_structures(after.links, before.links).shd
            statistics[f"{name}_gamma_change"] = _mean(np.abs(after.gamma - before.gamma))
            z = _excess_scores(before, after)
        statistics[f"{name}_largest_excess"] = np.nan_to_num(np.abs(z)).max(axis=(1, 2))
        statistics[f"{name}_largest_gamma"] = np.nan_to_num(abs(_gamma_scores(before, after))).max()
    return statistics


def _excess_scores(before: _Period, after: _Period) -> NDArray:
    """Power x source x issuer: the change in rescaled excess, over its standard error."""
    growth = np.log(after.rate / before.rate)
    half = (_POWERS[:, 0, None, None] * growth[:, None] - _POWERS[:, 1, None, None] * growth) / 2
    sides = [(before, np.exp(-half)), (after, np.exp(half))]
    scaled = [side.excess * scale for side, scale in sides]
    pooled, variance = _pooled(scaled[0], scaled[1], before, after), 0
    for side, scale in sides:
        calm = np.maximum(1 - side.baseline, 1e-9)
        variance += _binomial_variance(1 - calm * (1 - pooled / scale), side) * (scale / calm) ** 2
    return (scaled[1] - scaled[0]) / np.sqrt(variance)


def _gamma_scores(before: _Period, after: _Period) -> NDArray:
    pooled = _pooled(before.gamma, after.gamma, before, after)
    variance = _binomial_variance(pooled, before) + _binomial_variance(pooled, after)
    return (after.gamma - before.gamma) / np.sqrt(variance)


def _pooled(old: NDArray, new: NDArray, before: _Period, after: _Period) -> NDArray:
    share = (before.drawups / np.maximum(before.drawups + after.drawups, 1))[:, None]
    return share * old + (1 - share) * new


def _binomial_variance(gamma: NDArray, period: _Period) -> NDArray:
    """Of a share of the source's drawups. The bounds keep a near certainty from deciding all."""
    gamma = np.clip(gamma, 0.05, 0.95)
    return gamma * (1 - gamma) / np.maximum(period.drawups, 1)[:, None]


def _p_value(observed: Any, draws: NDArray) -> NDArray:
    """The share of the permutations, the real order among them, that lie as far from 0."""
    sizes = np.sort(np.nan_to_num(np.abs(draws)))
    beyond = len(sizes) - np.searchsorted(sizes, np.abs(observed) * (1 - 1e-9))
    return np.where(np.isnan(observed), np.nan, (1 + beyond) / (1 + len(sizes)))


def _mean(values: NDArray, axis: tuple[int, ...] | None = None) -> Any:
    """Of the values that are known; NaN if none is."""
    known = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(known, known, np.nan)
