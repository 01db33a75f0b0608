"""Estimating the structural model's weights from histories of default probabilities."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from bncredit._checks import check_choice, check_count, check_number, list_names
from bncredit._parallel import map_tasks
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses._rivals._assets import MIN_CHANGES, asset_correlations, asset_model, root_time
from bncredit.losses._rivals._counts import Source
from bncredit.losses._rivals._histories import read_history
from bncredit.losses._rivals._moments import CRITERIA, Child, Criterion, Efficient, Published
from bncredit.losses._rivals._parents import candidate_parents, read_parents
from bncredit.losses._rivals._structural_result import StructuralFit
from bncredit.losses._rivals._weight_search import LEAST_OWN, Estimate, estimate_weights
from bncredit.spreads import Panel

MOST_PARENTS = 20
# In standard errors of a sample correlation, with room for the heavy tails of real changes.
_MOST_MISS = 5


def fit_structural(
    history: Source | Panel,
    parents: Source | BayesianNetwork,
    *,
    correlation: float | Source | None = None,
    factor_model: FactorModel | None = None,
    sources: str | Iterable[str] | None = None,
    criterion: str = "efficient",
    replicates: int = 200,
    confidence: float = 0.95,
    seed: Seed = 0,
    **policy: Any,
) -> StructuralFit:
    """Estimate each child's weights on its parents in the structural model with contagion.

    The weights are those at which the child's inferred own value changes correlate with the
    changes of all issuers without parents as the asset correlations say that they should.

    Args:
        history: Date x issuer PDs, where NaN is a missing day; or a `Panel` of CDS spreads.
        parents: A table of `issuer` and `parent` (or `sovereign`), or a learned network or its
            model file.
        correlation: The asset correlation without contagion: one number, or a matrix. If neither
            it nor `factor_model` is given, the mean among the issuers without parents.
        factor_model: Asset correlations, in place of `correlation`.
        sources: Let only these issuers be parents, of their neighbours in a learned network.
        criterion: "published" minimises the plain sum of squared gaps between sample and asset
            correlations. "efficient" takes off the sampling error that the issuers without
            parents show among themselves, and keeps the gaps that contagion can cause.
        replicates: Bootstrap resamples for standard errors, intervals and p-values; 0 for none.
        confidence: The level of the intervals.
        policy: For a `Panel`, options of `bncredit.spreads.clean_spreads`. Named parents are kept.
    """
    check_choice("criterion", criterion, CRITERIA)
    replicates = check_count("replicates", replicates, 0)
    if 0 < replicates < 20:
        raise InputError(f"replicates must be 0 or at least 20; got {replicates}")
    check_number("confidence", confidence, 0, 1, strict=True)
    sources = [sources] if isinstance(sources, str) else list(() if sources is None else sources)
    links = read_parents(parents)
    named = [] if "strength" in links else list(links["parent"].unique())
    panel = read_history(history, sources or named, policy)
    pds, links = panel.quotes, candidate_parents(links, panel, sources)
    families = {child: list(rows) for child, rows in links.groupby("issuer", sort=False)["parent"]}
    if crowded := [child for child, own in families.items() if len(own) > MOST_PARENTS]:
        raise InputError(f"an issuer can have {MOST_PARENTS} parents; {crowded[0]} has more")
    values = -ndtri(pds.drop(columns=list(families)))
    assets = asset_model(correlation, factor_model, values)
    study = _Study(pds, values, asset_correlations(assets, panel), criterion)

    tasks = list(enumerate(families.items()))
    work = partial(_fit_child, study, replicates, confidence, root_seed(seed))
    outcomes = zip(families, map_tasks(work, tasks, "Fitting weights"), strict=True)
    found = {child: outcome for child, outcome in outcomes if outcome is not None}
    if len(found) < len(families):
        short = list_names(child for child in families if child not in found)
        problem = f"{MIN_CHANGES} changes of PD on dates shared with its parents, who must move too"
        if not found:
            raise InputError(f"a child's history must have {problem}; not so for {short}")
        warn(DataWarning(f"left out {short}: a child's history must have {problem}"))
    weights, children = _tables(families, found)
    _warn_if_weak(weights, children)
    return StructuralFit(weights, children, assets, panel)


@dataclass(frozen=True)
class _Study:
    """All issuers' PDs and asset correlations, and the values of those without parents."""

    pds: pd.DataFrame
    values: pd.DataFrame
    correlations: pd.DataFrame
    criterion: str

    @cached_property
    def precision(self) -> NDArray:
        return self._precision(self.values.columns)

    def child(self, name: str, parents: list[str]) -> Child | None:
        """None if the history is too short."""
        shared = self.pds[[name, *parents]].notna().all(axis=1)
        pds, values = self.pds.loc[shared, name].to_numpy(), self.values[shared]
        if len(pds) <= MIN_CHANGES or np.ptp(pds) == 0:
            return None
        scale = root_time(values.index)
        changes = np.diff(values.to_numpy(), axis=0) / scale[:, None]
        varied = np.fmax.reduce(changes) > np.fmin.reduce(changes)
        usable = varied & (np.isfinite(changes).sum(axis=0) >= MIN_CHANGES)
        others, own = values.columns[usable], self.correlations[name]
        if (places := others.get_indexer(parents)).min() < 0:
            return None
        data = changes[:, usable], own[others].to_numpy()
        criterion: Criterion = Published(*data)
        if self.criterion == "efficient":
            precision = self.precision if usable.all() else self._precision(others)
            criterion = Efficient.of(*data, precision, places)
        return Child(
            name=name,
            pds=pds,
            parents=values[parents].to_numpy(),
            scale=scale,
            with_parents=own[parents].to_numpy(),
            among_parents=self.correlations.loc[parents, parents].to_numpy(),
            criterion=criterion,
        )

    def _precision(self, names: pd.Index) -> NDArray:
        return np.linalg.inv(self.correlations.loc[names, names].to_numpy())


def _fit_child(
    study: _Study,
    replicates: int,
    confidence: float,
    root: int,
    task: tuple[int, tuple[str, list[str]]],
) -> Estimate | None:
    position, family = task
    child = study.child(*family)
    if child is None:
        return None
    return estimate_weights(child, replicates, confidence, stream(root, position))


def _tables(
    families: dict[str, list[str]], found: dict[str, Estimate]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    links, children = [], []
    for child, fit in found.items():
        rows = zip(families[child], fit.weights, *fit.spread, strict=True)
        links += [(child, *row) for row in rows]
        own = 1 - fit.weights.sum()
        children.append((child, own, fit.dates, fit.miss_without, fit.miss, fit.p_value))
    columns = ["issuer", "own_weight", "changes", "miss_without", "miss", "p_value"]
    return (
        pd.DataFrame(links, columns=["issuer", "parent", "weight", "std_error", "lower", "upper"]),
        pd.DataFrame(children, columns=columns).set_index("issuer"),
    )


def _warn_if_weak(weights: pd.DataFrame, children: pd.DataFrame) -> None:
    vague = weights["issuer"][weights["upper"] - weights["lower"] > 0.5].unique()
    if len(vague):
        warn(
            ReliabilityWarning(
                f"the history says little about the weights of {list_names(vague)}: an interval "
                "spans more than half of the possible range"
            )
        )
    poor = children.index[children["miss"] * np.sqrt(children["changes"]) > _MOST_MISS]
    if len(poor):
        warn(
            ReliabilityWarning(
                f"no weights explain the correlations of {list_names(poor)} within sampling error, "
                "so theirs are only the nearest. Try other parents or asset correlations"
            )
        )
    extreme = children.index[children["own_weight"] < LEAST_OWN + 1e-4]
    if len(extreme):
        warn(
            ReliabilityWarning(
                f"{list_names(extreme)}: the weight on parents is at its limit of "
                f"{1 - LEAST_OWN:g}. Check that the asset correlation is not too low"
            )
        )
