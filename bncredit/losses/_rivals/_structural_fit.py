"""Estimating the structural model's weights from histories of default probabilities."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from bncredit._checks import check_count, check_number, list_names
from bncredit._parallel import map_tasks
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses._rivals._counts import Source
from bncredit.losses._rivals._histories import read_history
from bncredit.losses._rivals._moments import LEAST_OWN, Estimate, Moments, estimate_weights
from bncredit.losses._rivals._parents import candidate_parents, read_parents
from bncredit.losses._rivals._structural_result import StructuralFit
from bncredit.spreads import Panel
from bncredit.tables import read_matrix

MIN_CHANGES = 20
MOST_PARENTS = 20


def fit_structural(
    history: Source | Panel,
    parents: Source | BayesianNetwork,
    *,
    correlation: float | Source | None = None,
    factor_model: FactorModel | None = None,
    sources: str | Iterable[str] | None = None,
    replicates: int = 200,
    confidence: float = 0.95,
    seed: Seed = 0,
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
        replicates: Bootstrap resamples for standard errors, intervals and p-values; 0 for none.
        confidence: The level of the intervals.
    """
    replicates = check_count("replicates", replicates, 0)
    if 0 < replicates < 20:
        raise InputError(f"replicates must be 0 or at least 20; got {replicates}")
    check_number("confidence", confidence, 0, 1, strict=True)
    sources = [sources] if isinstance(sources, str) else list(() if sources is None else sources)
    links = read_parents(parents)
    named = [] if "strength" in links else list(links["parent"].unique())
    panel = read_history(history, keep=sources or named)
    pds, links = panel.quotes, candidate_parents(links, panel, sources)
    families = {child: list(rows) for child, rows in links.groupby("issuer", sort=False)["parent"]}
    if crowded := [child for child, own in families.items() if len(own) > MOST_PARENTS]:
        raise InputError(f"an issuer can have {MOST_PARENTS} parents; {crowded[0]} has more")
    values = -ndtri(pds.drop(columns=list(families)))
    assets = _asset_model(correlation, factor_model, values)
    study = _Study(pds, values, _correlations(assets, panel))

    tasks = list(enumerate(families.items()))
    work = partial(_fit_child, study, replicates, root_seed(seed))
    outcomes = zip(families, map_tasks(work, tasks, "Fitting weights"), strict=True)
    found = {child: outcome for child, outcome in outcomes if outcome is not None}
    if len(found) < len(families):
        short = list_names(child for child in families if child not in found)
        problem = f"{MIN_CHANGES} changes of PD on dates shared with its parents, who must move too"
        if not found:
            raise InputError(f"a child's history must have {problem}; not so for {short}")
        warn(DataWarning(f"left out {short}: a child's history must have {problem}"))
    weights, children = _tables(families, found, confidence)
    _warn_if_weak(weights, children)
    return StructuralFit(weights, children, assets, panel)


@dataclass(frozen=True)
class _Study:
    """All issuers' PDs and asset correlations, and the values of those without parents."""

    pds: pd.DataFrame
    values: pd.DataFrame
    correlations: pd.DataFrame

    def moments(self, child: str, parents: list[str]) -> Moments | None:
        shared = self.pds[[child, *parents]].notna().all(axis=1)
        pds, values = self.pds.loc[shared, child].to_numpy(), self.values[shared]
        if len(pds) <= MIN_CHANGES or np.ptp(pds) == 0:
            return None
        scale = _root_time(values.index)
        changes = np.diff(values.to_numpy(), axis=0) / scale[:, None]
        usable = (np.isfinite(changes).sum(axis=0) >= MIN_CHANGES) & (abs(changes) > 0).any(axis=0)
        if not usable[values.columns.get_indexer(parents)].all():
            return None
        own = self.correlations[child]
        return Moments(
            name=child,
            pds=pds,
            parents=values[parents].to_numpy(),
            scale=scale,
            others=changes[:, usable],
            target=own[values.columns[usable]].to_numpy(),
            with_parents=own[parents].to_numpy(),
            among_parents=self.correlations.loc[parents, parents].to_numpy(),
        )


def _fit_child(
    study: _Study, replicates: int, root: int, task: tuple[int, tuple[str, list[str]]]
) -> tuple[int, Estimate] | None:
    position, family = task
    moments = study.moments(*family)
    if moments is None:
        return None
    return len(moments.scale), estimate_weights(moments, replicates, stream(root, position))


def _root_time(dates: pd.Index) -> NDArray:
    """Time passes on weekdays."""
    days = dates.to_numpy().astype("datetime64[D]")
    return np.sqrt(np.maximum(np.busday_count(days[:-1], days[1:]), 1))


def _asset_model(
    correlation: float | Source | None, factor_model: FactorModel | None, values: pd.DataFrame
) -> float | FactorModel:
    if factor_model is not None:
        if correlation is not None:
            raise InputError("give correlation or factor_model, not both")
        if not isinstance(factor_model, FactorModel):
            raise InputError(f"factor_model must be a FactorModel; got {factor_model!r}")
        return factor_model
    if correlation is None:
        return _mean_correlation(values)
    if isinstance(correlation, int | float):
        return check_number("correlation", correlation, 0, 0.999)
    matrix = read_matrix(correlation, what="correlation matrix")
    cells = matrix.to_numpy()
    if not (np.allclose(cells, cells.T, atol=1e-6) and np.allclose(np.diag(cells), 1)):
        raise InputError("a correlation matrix must be full and symmetric, with a diagonal of 1")
    variances, axes = np.linalg.eigh(cells)
    if variances[0] < 1e-5:
        raise InputError(
            f"a correlation matrix must be positive definite; got eigenvalue {variances[0]:.3g}"
        )
    # The least eigenvalue serves as everybody's own noise, and the rest as factors.
    keep = (variances > variances[0] + 1e-10) | (np.arange(len(cells)) == len(cells) - 1)
    loadings = (axes * np.sqrt(variances - variances[0]))[:, keep]
    return FactorModel.from_loadings(pd.DataFrame(loadings, matrix.index).add_prefix("factor "))


def _mean_correlation(values: pd.DataFrame) -> float:
    changes = values.diff().iloc[1:].div(_root_time(values.index), axis=0)
    pairs = changes.corr(min_periods=MIN_CHANGES).to_numpy()[np.triu_indices(values.shape[1], 1)]
    if np.isnan(pairs).all():
        raise InputError(
            "correlation must be given: it can be estimated only from two or more issuers "
            f"without parents that share {MIN_CHANGES} changes of PD"
        )
    mean = float(np.clip(np.nanmean(pairs), 0, 0.999))
    warn(
        DataWarning(
            f"no asset correlation was given, so {mean:.3f} stands in for every pair: the mean "
            f"among the {values.shape[1]} issuers without parents. Any co-movement beyond it is "
            "read as contagion"
        )
    )
    return mean


def _correlations(assets: float | FactorModel, panel: Panel) -> pd.DataFrame:
    names = panel.quotes.columns
    if not isinstance(assets, FactorModel):
        return FactorModel.from_beta(pd.Series(assets, names)).correlation()
    spelling = {own: given for given, own in panel.match(assets.loadings.index).items()}
    if absent := [name for name in names if name not in spelling]:
        raise InputError(
            f"the asset correlations must cover every issuer of the history; not so for "
            f"{list_names(absent)}. Add them there, or leave them out of the history"
        )
    own = [spelling[name] for name in names]
    return assets.correlation().loc[own, own].set_axis(names).set_axis(names, axis=1)


def _tables(
    families: dict[str, list[str]], found: dict[str, tuple[int, Estimate]], confidence: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    links, children = [], []
    for child, (changes, fit) in found.items():
        spread = np.full((3, len(fit.weights)), np.nan)
        if len(fit.resampled):
            tail = (1 - confidence) / 2
            spread[0] = fit.resampled.std(axis=0, ddof=1)
            spread[1] = np.minimum(np.quantile(fit.resampled, tail, axis=0), fit.weights)
            spread[2] = np.maximum(np.quantile(fit.resampled, 1 - tail, axis=0), fit.weights)
        links += [(child, *row) for row in zip(families[child], fit.weights, *spread, strict=True)]
        own = 1 - fit.weights.sum()
        children.append((child, own, changes, fit.miss_without, fit.miss, fit.p_value))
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
    extreme = children.index[children["own_weight"] < LEAST_OWN + 1e-4]
    if len(extreme):
        warn(
            ReliabilityWarning(
                f"{list_names(extreme)}: the weight on parents is at its limit of "
                f"{1 - LEAST_OWN:g}. Check that the asset correlation is not too low"
            )
        )
