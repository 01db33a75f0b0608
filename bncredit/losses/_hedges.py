"""How far protection on one issuer lowers ES, for many issuers from one pass over the scenarios.

Protection changes no default, so a hedged book's loss is the run's own less the payout. The pass
keeps the scenarios that could lie in any hedged book's tail, and each ES is measured on them anew.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, check_number, list_names, name_key
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._contributions import unrepeatable
from bncredit.losses._draws import Defaults
from bncredit.losses._engine import Simulation
from bncredit.losses._measures import Distribution
from bncredit.losses._portfolio import Portfolio, is_government
from bncredit.losses._severity import Severity

_SIZE = 0.01  # of the gross exposure


def rank_hedges(
    plan: Simulation,
    model: str,
    sample: Distribution,
    chances: NDArray,
    level: float,
    size: float | None,
    largest: int,
    spreads: pd.Series | Mapping[str, float] | None,
) -> pd.DataFrame:
    """The table of `LossResult.hedges`. `chances` are the model's simulated default rates."""
    book = plan.sampler.model.portfolio
    if size is None:
        size = float(f"{_SIZE * book.issuers['exposure'].abs().sum():.0e}") or 1.0
    size = check_number("size", size, 0, strict=True)
    sovereign, chosen = _candidates(book, check_count("largest", largest, 0))
    names = book.issuers.index[chosen]
    quotes = _quotes(spreads, names)
    protection, lgd = _protection(plan.severity, book, size)
    if (worthless := lgd[chosen] == 0).any():
        warn(DataWarning(f"protection on {list_names(names[worthless])} pays nothing: lgd is 0"))
    most = np.where(protection.leads < 0, protection.fixed, size)
    floors = np.array([_floor(sample, level, chances[at], most[at]) for at in chosen.tolist()])
    only = replace(plan, rules={model: plan.rules[model]})
    fall, error = _falls(only, protection, chosen, floors, sample, level).T
    es, cost = sample.es(level)[0], size * quotes / 10_000
    table = pd.DataFrame(
        {
            "model": model,
            "level": level,
            "issuer": names,
            "kind": np.where(sovereign[chosen], "sovereign", "name"),
            "exposure": book.issuers["exposure"].to_numpy(float)[chosen],
            "lgd": lgd[chosen],
            "size": size,
            "es": es,
            "es_hedged": es - fall,
            "fall": fall,
            "std_error": error,
            "fall_per_unit": fall / size,
            "spread": quotes,
            "cost": cost,
            "fall_per_cost": fall / cost,
        }
    )
    return table.sort_values(["fall_per_cost", "fall"], ascending=False, ignore_index=True)


def _candidates(book: Portfolio, largest: int) -> tuple[NDArray, NDArray]:
    """Who is a sovereign, and the positions of those and of the largest other longs."""
    issuers = book.issuers
    sovereign = issuers.index.isin(book.sources) | is_government(issuers).to_numpy()
    amounts = issuers["default_loss"].to_numpy(float)
    order = np.argsort(-amounts, kind="stable")
    longs = order[(amounts[order] > 0) & ~sovereign[order]]
    return sovereign, np.concatenate([np.flatnonzero(sovereign), longs[:largest]])


def _quotes(spreads: pd.Series | Mapping[str, float] | None, names: pd.Index) -> NDArray:
    """Each candidate's spread, or NaN."""
    if spreads is None:
        return np.full(len(names), np.nan)
    if not isinstance(spreads, pd.Series | Mapping):
        raise InputError(
            f"spreads must be a Series of basis points by issuer; got {type(spreads).__name__}"
        )
    keys = [name_key(name) for name in names]
    given = pd.Series(spreads).dropna()
    given = given[np.array([name_key(name) in keys for name in given.index], dtype=bool)]
    values = pd.to_numeric(given, errors="coerce").astype(float).rename(index=name_key)
    if values.index.has_duplicates:
        twice = list_names(given.index[values.index.duplicated()])
        raise InputError(f"spreads must name each issuer once; got {twice} again")
    if (bad := ~((values > 0) & np.isfinite(values)).to_numpy()).any():
        listed = list_names(f"{value} for {name}" for name, value in given[bad].items())
        raise InputError(f"spreads must be basis points above 0; got {listed}")
    if values.empty and len(names):
        warn(DataWarning(f"no spread for any of {list_names(names, 5)}, so hedges have no cost"))
    return values.reindex(keys).to_numpy(float)


def _protection(severity: Severity, book: Portfolio, size: float) -> tuple[Severity, NDArray]:
    """What `size` of protection pays on each issuer's default, and its mean LGD.

    A random LGD is the very draw of the issuer's largest random claim.
    """
    lgd, random = book.issuers["lgd"].to_numpy(float, copy=True), severity.leads >= 0
    _, a, b = severity.claims[severity.leads[random]].T
    lgd[random] = a / (a + b)
    claims = severity.claims.copy()
    claims[:, 0] = size
    fixed = np.where(random, 0, size * lgd)
    return Severity(fixed, severity.leads, claims, severity.starts, severity.others[:0]), lgd


def _floor(sample: Distribution, level: float, chance: float, most: float) -> float:
    """A loss that the hedged VaR cannot be below, if a hedge pays `most` with this `chance`."""
    at = int(np.argmax(sample.exceedance <= (1 - level + chance) * (1 + 1e-6)))
    return max(sample.values[sample.position(level)] - most, sample.values[at] if at else -np.inf)


def _falls(
    plan: Simulation,
    protection: Severity,
    chosen: NDArray,
    floors: NDArray,
    sample: Distribution,
    level: float,
) -> NDArray:
    """Candidates x (the fall in ES, its standard error)."""
    falls = np.zeros((len(chosen), 2))
    if not len(chosen):
        return falls
    limits = np.full(len(protection.fixed), np.inf)
    limits[chosen] = floors
    work = partial(_tail_pass, plan, protection, limits)
    blocks = [block for task in map_tasks(work, plan.tasks(), "Ranking hedges") for block in task]
    starts = np.cumsum([0, *(len(block[0]) for block in blocks)])
    losses, weights, rows, issuers, payouts = map(np.concatenate, zip(*blocks, strict=True))
    rows += np.repeat(starts[:-1], [len(block[2]) for block in blocks])
    # With the worst scenario first, each candidate looks only as far as its own floor.
    order = np.argsort(-losses, kind="stable")
    losses, weights, rows = losses[order], weights[order], np.argsort(order)[rows]
    var, tail = sample.values[sample.position(level)], sample.total * (1 - level)
    es = var + (weights * np.maximum(losses - var, 0)).sum() / tail
    if abs(es - sample.es(level)[0]) > 1e-6 * np.abs(sample.values).max():
        raise unrepeatable(*plan.rules)
    squares = sample.squares.sum()
    for at, (issuer, floor) in enumerate(zip(chosen, floors, strict=True)):
        count, paying = np.count_nonzero(losses > floor), issuers == issuer
        loss, w = losses[:count], weights[:count]
        hedged = np.maximum(loss - np.bincount(rows[paying], payouts[paying], count), floor)
        law = Distribution.of(np.append(hedged, floor), np.append(w, sample.total - w.sum()))
        hedged_var = law.values[law.position(level)]
        # The errors of the two VaRs have no first-order effect, so only this difference is noisy.
        gain = np.maximum(loss - var, 0) - np.maximum(hedged - hedged_var, 0)
        mean = (w * gain).sum() / sample.total
        spread = ((w * (gain - mean)) ** 2).sum() + max(squares - (w**2).sum(), 0) * mean**2
        falls[at] = var - hedged_var + mean / (1 - level), np.sqrt(spread) / tail
    falls[falls < 1e-12 * np.abs(losses).max(initial=0)] = 0
    return falls


def _tail_pass(
    plan: Simulation, protection: Severity, floors: NDArray, task: range
) -> list[tuple[NDArray, ...]]:
    """For each block, the losses and weights of the scenarios above the least floor, and the
    place among those, the issuer and the payout of each default above that issuer's own floor.
    """
    blocks: list[tuple[NDArray, ...]] = []
    for draw in plan.draws(task):
        _, model_draw, defaults = next(plan.outcomes(draw))
        rows, issuers = defaults
        losses = np.bincount(*plan.losses(model_draw, defaults), len(model_draw.weights))
        kept = np.flatnonzero(losses > floors.min())
        paying = np.flatnonzero(np.isfinite(floors)[issuers])
        paying = paying[losses[rows[paying]] > floors[issuers[paying]]]
        paid = Defaults(rows[paying], issuers[paying])
        places, payouts = np.searchsorted(kept, paid.rows), protection.amounts(model_draw, paid)
        blocks.append((losses[kept], model_draw.weights[kept], places, paid.issuers, payouts))
    return blocks
