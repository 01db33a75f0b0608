"""Contagion by two default thresholds: one if the issuer's source defaults, one if not."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_number, list_names, resolve_names
from bncredit._warn import warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError
from bncredit.losses._mechanisms import ThresholdRule
from bncredit.losses._merton import MertonModel
from bncredit.losses._quadrature import Grid, chain_grid, masses, solve

# Within this relative distance of a limit, a gamma is at the limit and not beyond it.
_CLOSE = 1e-9
_REASONS = {
    "capped": "gamma x PD(source) cannot exceed the issuer's own PD",
    "raised": "the factors alone imply more, and contagion would protect the issuer",
}


@dataclass(frozen=True, eq=False)
class TwoThreshold:
    """An issuer defaults with probability gamma if its `sovereign` does, and keeps its own PD.

    Any issuer can be another's `sovereign`, and links may form chains.

    Args:
        gamma: By issuer, or one number for all. The default is the portfolio's `gamma` column.
            Entries for issuers without a sovereign are not used. A linked issuer with NaN or
            no entry gets no contagion, and a warning.
        strict: Make it an error, not a warning, if a gamma has to be capped at
            PD(issuer) / PD(source) or raised to what the factors imply.
        name: Tells the warnings of several mechanisms apart. `simulate` fills it in.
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
            own = np.flatnonzero(linked & (model.sources == source))
            if model.pds[source] == 0:
                linked[own] = False
                warn(DataWarning(f"{model.names[source]} has a pd of 0, so it infects nobody"))
                continue
            chain = [int(source)]
            while linked[chain[0]]:
                chain.insert(0, int(model.sources[chain[0]]))
            grid = chain_grid(model, chain, calm, stressed, own)
            bound[own] = np.minimum(model.pds[own], model.pds[source]) / model.pds[source]
            joint = masses(grid.nodes, grid.hit, grid.slopes, model.thresholds[own])
            implied[own] = np.minimum(joint / model.pds[source], bound[own])
            used[own] = np.clip(given[own], implied[own], bound[own])
            moved = used[own] > implied[own] * (1 + _CLOSE)
            calm[own[moved]], stressed[own[moved]] = _thresholds(
                model, grid, source, own, used[own], moved
            )
        adjustment = np.select(
            [given > bound * (1 + _CLOSE), given < implied * (1 - _CLOSE)], list(_REASONS), "none"
        )
        columns = {
            "source": model.names[model.sources],
            "gamma": given,
            "gamma_used": used,
            "gamma_implied": implied,
            "gamma_bound": bound,
            "adjustment": adjustment,
            "threshold": model.thresholds,
            "threshold_stressed": stressed,
            "threshold_calm": calm,
        }
        table = pd.DataFrame(columns, index=model.names)[linked]
        self._report(table)
        return ThresholdRule(model, calm, stressed, linked, table)

    def _report(self, table: pd.DataFrame) -> None:
        for kind, reason in _REASONS.items():
            rows = table[table["adjustment"] == kind]
            if rows.empty:
                continue
            changes = zip(rows.index, rows["gamma"], rows["gamma_used"], strict=True)
            listed = list_names((f"{i} from {a:.4g} to {b:.4g}" for i, a, b in changes), most=100)
            label = f"{self.name}: " if self.name else ""
            if self.strict:
                raise InputError(
                    f"{label}gamma would have to be {kind} for {listed}, because {reason}. "
                    "Change the gamma or the PDs, or drop the strict option"
                )
            warn(AdjustmentWarning(f"{label}gamma {kind} for {listed}, because {reason}"))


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
    given = pd.Series(gamma)
    names_known = resolve_names(given.index.tolist(), model.names.tolist(), "issuer")
    if len(names_known) < len(given):
        raise InputError("gamma must name each issuer once; got one of them twice")
    values = pd.to_numeric(given, errors="coerce").astype(float)
    bad = given[given.notna() & ~values.between(0, 1)]
    if len(bad):
        found = list_names(f"{value} for {name}" for name, value in bad.items())
        raise InputError(f"gamma must be between 0 and 1; got {found}")
    gammas = values.set_axis(names_known).reindex(model.names).to_numpy()
    if (absent := follows & np.isnan(gammas)).any():
        names = list_names(model.names[absent])
        warn(DataWarning(f"no gamma for {names}, so simulated without contagion"))
    return gammas


def _thresholds(
    model: MertonModel, grid: Grid, source: int, own: NDArray, gamma: NDArray, moved: NDArray
) -> tuple[NDArray, NDArray]:
    """The calm and the stressed threshold of the followers whose gamma exceeds the implied one."""
    own, gamma, slopes = own[moved], gamma[moved], grid.slopes[moved]
    pds, standard, chance = model.pds[own], model.thresholds[own], model.pds[source]
    together, alone = gamma * chance, pds - gamma * chance
    calm, stressed = np.full(len(own), -np.inf), np.full(len(own), np.inf)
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
