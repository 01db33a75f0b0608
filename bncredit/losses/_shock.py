"""A shock to some issuers' PDs, which contagion passes on to their followers.

The links are calibrated on the book as it is. Then all thresholds of each named issuer rise by one
amount, until it has its new PD. Everybody else keeps theirs, and the scenarios stay the same, so
no scenario loses a default.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_number, list_names, resolve_names
from bncredit._core.display import Result, format_level
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, InputError
from bncredit.losses._mechanisms import CascadeRule, DefaultRule, finite, source_groups
from bncredit.losses._merton import MertonModel
from bncredit.losses._portfolio import is_government, rating_pd
from bncredit.losses._quadrature import SourceStates

ShockLike = Mapping[str, float | str]
_SHARE = re.compile(r"(?i)([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%|bps?|)")
_UNITS = {"": 1, "%": 100, "bp": 10_000, "bps": 10_000}


@dataclass(frozen=True, repr=False, eq=False)
class Shock(Result):
    """PDs and losses before and after `simulate(shock_pd=...)`, on the same scenarios.

    Attributes
    ----------
    pds
        By `model` and `issuer`: the portfolio's `pd`, and `pd_shocked`, by quadrature.
    risk
        By `model`, `measure` and `level`: the `unshocked` and the `shocked` figure, the `change`,
        and the two figures' standard errors.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> shock = simulate("data/portfolio-gamma.csv", shock_pd={"Ruritania": 0.02}).shock
    >>> row = shock.pds.set_index(["model", "issuer"]).loc["contagion", "Brillig Bank"]
    >>> row.round(4).to_dict()
    {'pd': 0.0078, 'pd_shocked': 0.0177}
    """

    pds: pd.DataFrame
    risk: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The losses before and after."""
        return self.risk

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"shock-risk.csv": self.risk, "shock-pds.csv": self.pds}


def shock_targets(model: MertonModel, shock_pd: ShockLike | None) -> dict[str, float]:
    """Each named issuer, in the portfolio's spelling, with its new PD."""
    if shock_pd is None:
        return {}
    if not isinstance(shock_pd, Mapping | pd.Series):
        raise InputError(f'`shock_pd` must be a dict such as {{"Italy": 0.05}}; got {shock_pd!r}')
    given, targets = dict(shock_pd), {}
    names = resolve_names(list(given), model.names.tolist(), "issuer to shock")
    if len(names) < len(given):
        raise InputError(f"`shock_pd` must name each issuer once; got {list_names(given)}")
    government = is_government(model.portfolio.issuers)
    for name, value in zip(names, given.values(), strict=True):
        target, origin = value, ""
        if isinstance(value, str) and (share := _SHARE.fullmatch(value.strip())):
            target = float(share[1]) / _UNITS[share[2].lower()]
        elif isinstance(value, str):
            try:
                target = rating_pd(value, sovereign=government[name])
            except InputError as error:
                raise InputError(f"`shock_pd` of {name}: {error}") from None
            origin = f", the {'sovereign' if government[name] else 'corporate'} rate of {value}"
        targets[name] = check_number(f"`shock_pd` of {name} (write 5% or 0.05)", target, 0, 1)
        before = model.pds[model.names.get_loc(name)]
        if targets[name] < before * (1 - 1e-12):
            raise InputError(
                f"`shock_pd` must not lower a PD; got {format_level(targets[name])}{origin}, "
                f"where {name} has {format_level(before)}"
            )
    return targets


def shocked_rule(
    name: str, rule: DefaultRule, targets: Mapping[str, float]
) -> tuple[CascadeRule, NDArray]:
    """The rule of model `name` after the shock, and every issuer's PD under it."""
    if not hasattr(rule, "as_cascade"):
        raise InputError(
            f"model {name!r} has no thresholds that `shock_pd` could raise; leave the model out"
        )
    before: CascadeRule = rule.as_cascade()
    model, active = before.model, before.shifts > 0
    sources, issuers, shifts = before.sources[active], before.issuers[active], before.shifts[active]
    wanted = pd.Series(targets).reindex(model.names, fill_value=0).to_numpy(float)
    calm, pds = before.calm.copy(), model.pds.copy()
    roots = (wanted > pds) & ~np.isin(np.arange(len(pds)), issuers)
    calm[roots], pds[roots] = finite(model.quantile(wanted[roots])), wanted[roots]
    for group in source_groups(model, sources, issuers):
        followers, shared = issuers[group[:, 0]], sources[group[0]].tolist()
        reached = (pds[shared] > model.pds[shared]).any()
        if not reached and (wanted <= pds)[followers].all():
            continue
        law = SourceStates.of(model, calm, before.parents, shared, followers, pds)
        if reached:
            mass, _ = law.masses(followers, calm[followers, None] + shifts[group] @ law.states.T)
            pds[followers] = np.clip(mass.sum(axis=1), pds[followers], 1)
        short = (wanted > pds)[followers]
        named = followers[short]
        cuts = finite(law.cuts(named, shifts[group][short], wanted[named]))
        calm[named], pds[named] = np.maximum(cuts, calm[named]), wanted[named]
    if (over := (wanted > 0) & (pds > wanted * (1 + 1e-6))).any():
        listed = (f"{model.names[i]} to {pds[i]:.2%}" for i in np.flatnonzero(over))
        warn(
            AdjustmentWarning(
                f"{name}: the other shocks already raise the PD of {list_names(listed)}, beyond "
                "its own shock, and it stays there"
            )
        )
    shocked = tuple(np.flatnonzero(calm > before.calm).tolist())
    return replace(before, calm=calm, shocked=shocked, unshocked=before), pds


def shock_tables(
    model: MertonModel, pds: Mapping[str, NDArray], before: pd.DataFrame, after: pd.DataFrame
) -> Shock:
    """From each model's PDs after the shock, and the two risk tables."""
    index = pd.MultiIndex.from_product([list(pds), model.names], names=["model", "issuer"])
    columns = {"pd": np.tile(model.pds, len(pds)), "pd_shocked": np.concatenate([*pds.values()])}
    risk = after[["model", "measure", "level"]].assign(
        unshocked=before["value"],
        shocked=after["value"],
        change=after["value"] - before["value"],
        unshocked_std_error=before["std_error"],
        shocked_std_error=after["std_error"],
    )
    return Shock(pd.DataFrame(columns, index).reset_index(), risk)
