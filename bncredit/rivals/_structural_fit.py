"""Estimating the structural model's weights from histories of default probabilities."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from bncredit._core.checks import (
    as_list,
    check_choice,
    check_count,
    check_number,
    counted,
    list_names,
)
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import Portfolio, read_portfolio, simulate
from bncredit.losses.internal import PortfolioLike
from bncredit.rivals._comparison import MechanismComparison
from bncredit.rivals._default_counts import Source
from bncredit.rivals._structural import Structural, candidate_parents, read_parents
from bncredit.rivals._structural_weights import (
    CRITERIA,
    LEAST_OWN,
    Child,
    ChildFit,
    Criterion,
    Efficient,
    Published,
    estimate_weights,
)
from bncredit.spreads import Panel, clean_spreads
from bncredit.tables import read_matrix
from bncredit.tables.internal import Saved, read_chosen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PARENTS = 20
# In standard errors of a sample correlation, with room for the heavy tails of real changes.
_MOST_MISS = 5
# `clean_spreads` restates every spread at this recovery rate.
_RECOVERY = 0.4
_PD_FIELDS = ("pd|pd1y|1ypd", r"edf\w*|prob\w*default|defaultprob\w*")
MIN_CHANGES = 20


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

    Parameters
    ----------
    history
        Date x issuer PDs, where NaN is a missing day; or a `Panel` of CDS spreads.
    parents
        A table of `issuer` and `parent` (or `sovereign`), or a learned network or its model file.
    correlation
        The asset correlation without contagion: one number, or a matrix. If neither it nor
        `factor_model` is given, the mean among the issuers without parents.
    factor_model
        Asset correlations, in place of `correlation`.
    sources
        Let only these issuers be parents, of their neighbours in a learned network.
    criterion
        "published" minimises the plain sum of squared gaps between sample and asset correlations.
        "efficient" takes off the sampling error that the issuers without parents show among
        themselves, and keeps the gaps that contagion can cause.
    replicates
        Bootstrap resamples for standard errors, intervals and p-values; 0 for none.
    confidence
        The level of the intervals.
    policy
        For a `Panel`, options of `bncredit.spreads.clean_spreads`. Named parents are kept.

    Returns
    -------
    StructuralFit
        The weights, which `Structural` takes.

    Notes
    -----
    Given trial weights, each day's PD is solved for the child's own value. If the weights are
    right, no contagion is left in that value. Each child is searched on a grid, then by
    Gauss-Newton steps, up to a total weight of 0.99. The efficient criterion looks along each
    parent and the child's common factors, the only directions in which contagion shows. The
    published one errs alike for all children in a calm or wild year, which does not average out in
    a portfolio.

    The bootstrap resamples days. An interval spans the trial weights that it does not reject, so it
    can be lopsided and far wider than the standard error suggests. A warning names children with an
    interval wider than 0.5, and those that no weights explain.

    With `sources`, a learned arc counts in either direction, and cleaning never leaves a source
    out. Without them, learned arcs are taken strongest first as long as no parent gets a parent,
    and the rest are listed.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_pd_history
    >>> from bncredit.rivals import fit_structural
    >>> study = synthetic_pd_history(children=1, parentless=4)
    >>> fit = fit_structural(study.history, study.weights[["issuer", "parent"]], replicates=0)
    >>> fit.weights["weight"].round(2).tolist(), study.weights["weight"].round(2).tolist()
    ([0.62, 0.0], [0.64, 0.1])
    """
    check_choice("criterion", criterion, CRITERIA)
    replicates = check_count("replicates", replicates, 0)
    if 0 < replicates < 20:
        raise InputError(f"replicates must be 0 or at least 20; got {replicates}")
    check_number("confidence", confidence, 0, 1, strict=True)
    sources = [] if sources is None else as_list(sources)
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


@dataclass(frozen=True, repr=False, eq=False)
class StructuralFit(Saved):
    """What `fit_structural` returns. Without replicates, errors, limits and p-values are NaN.

    Attributes
    ----------
    weights
        `issuer`, `parent`, `weight`, and from the bootstrap `std_error` and the interval `lower` to
        `upper`. A weight of 0 has no standard error. `Structural` takes this table.
    children
        By issuer: `own_weight`, the number of `changes` used, the root mean square of the
        criterion's gaps in correlation at zero weights (`miss_without`) and at the estimate
        (`miss`), and the `p_value` of all its weights being 0.
    correlation
        The asset correlation that the fit took as known: a number or a factor model.

    Examples
    --------
    >>> from bncredit.datasets import synthetic_pd_history
    >>> from bncredit.rivals import fit_structural
    >>> study = synthetic_pd_history(children=1, parentless=4)
    >>> fit = fit_structural(study.history, study.weights[["issuer", "parent"]], replicates=0)
    >>> fit.children["own_weight"].round(2).to_dict()
    {'Child 1': 0.38}
    """

    weights: pd.DataFrame
    children: pd.DataFrame
    correlation: float | FactorModel
    _panel: Panel

    _kind = "fit-structural"

    @property
    def history(self) -> pd.DataFrame:
        """The date x issuer PDs."""
        return self._panel.quotes

    def simulate(self, portfolio: PortfolioLike, **options: Any) -> MechanismComparison:
        """`standard` and `structural` losses, at the portfolio's PDs and the fit's correlation.

        A parent that the portfolio lacks joins it with no exposure and its latest PD. `options`
        are for `bncredit.losses.simulate`, such as `scenarios`, `levels` and `seed`.
        """
        book = read_portfolio(portfolio)
        spelling = {own: given for given, own in self._panel.match(book.issuers.index).items()}
        present = self.weights["issuer"].isin(spelling)
        if not present.any():
            raise InputError(
                "the portfolio must hold an issuer with fitted weights, such as "
                f"{list_names(self.children.index, 5)}; got none. Use the same names in both"
            )
        if not present.all():
            absent = list_names(self.weights["issuer"][~present].unique())
            warn(DataWarning(f"not in the portfolio, so their weights are not used: {absent}"))
        weights = self.weights[present]
        book = self._with_parents(
            book, [p for p in weights["parent"].unique() if p not in spelling]
        )
        weights = weights.replace({"issuer": spelling, "parent": spelling})
        if "beta" in book.issuers and book.issuers["beta"].notna().any():
            warn(DataWarning("the portfolio's beta gave way to the asset correlation of the fit"))
        model = self.correlation
        if isinstance(model, FactorModel):
            loadings = model.loadings.rename(index=self._panel.match(model.loadings.index))
            model = FactorModel(loadings.rename(index=spelling), model.covariance)
        else:
            model = FactorModel.from_beta(pd.Series(model, book.issuers.index))
        mechanisms = {"structural": Structural(weights)}
        return MechanismComparison(simulate(book, model, mechanisms, **options))

    def summary(self) -> pd.DataFrame:
        """The weights, each beside its child's p-value."""
        return self.weights.join(self.children["p_value"], on="issuer")

    def plot(self) -> Figure:
        """The weights with their intervals; of a long list, the largest."""
        from bncredit.rivals._plots import plot_weights

        return plot_weights(self.weights)

    def _with_parents(self, book: Portfolio, absent: list[str]) -> Portfolio:
        if not absent:
            return book
        warn(
            DataWarning(
                f"parent {list_names(absent)} is not in the portfolio, and joins it with no "
                "exposure and the latest PD of its history"
            )
        )
        latest = self.history[absent].ffill().iloc[-1].to_numpy()
        rows = pd.DataFrame({"issuer": absent, "exposure": 0.0, "lgd": 1.0, "pd": latest})
        return read_portfolio(pd.concat([book.positions, rows], ignore_index=True))

    def _files(self) -> dict[str, Any]:
        tables = {"weights.csv": self.weights, "children.csv": self.children}
        return {**tables, "weights.png": self.plot()}


def implied_pds(spreads: Source | Panel, *, horizon: float = 1.0, **policy: Any) -> pd.DataFrame:
    """Risk-neutral PDs from a flat hazard of spread / LGD.

    LGD is 1 less the recovery rate that the file gives, and else 0.6.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel.
    horizon
        In years.
    policy
        For `bncredit.spreads.clean_spreads`, which the spreads first go through.

    Returns
    -------
    pandas.DataFrame
        Date x issuer. A missing quote gives NaN.

    Notes
    -----
    PD = 1 - exp(-horizon x spread / LGD).

    Examples
    --------
    >>> from bncredit.rivals import implied_pds
    >>> pds = implied_pds("data/spreads.csv")
    >>> round(float(pds["Ruritania"].iloc[0]), 4)  # from 98 bp
    0.0162
    """
    horizon = check_number("horizon", horizon, 0, strict=True)
    hazard = clean_spreads(spreads, **policy).quotes / 10_000 / (1 - _RECOVERY)
    return -np.expm1(-horizon * hazard)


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
) -> ChildFit | None:
    position, family = task
    child = study.child(*family)
    if child is None:
        return None
    return estimate_weights(child, replicates, confidence, stream(root, position))


def _tables(
    families: dict[str, list[str]], found: dict[str, ChildFit]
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


def read_history(history: Source | Panel, needed: list[str], policy: dict[str, Any]) -> Panel:
    """PDs in a panel, which knows each issuer's other names. Cleaning spares the `needed`."""
    if isinstance(history, Panel):
        policy = {**policy, "keep": [*needed, *as_list(policy.get("keep", ()))]}
        pds = implied_pds(history, **policy)
        panel = Panel(pds, aliases=history.aliases, labels=history.labels)
    elif policy:
        raise InputError(
            f"a history of PDs takes no {list_names(policy)}: cleaning options are for a Panel of "
            "spreads (--from-spreads)"
        )
    else:
        panel = Panel(read_chosen(history, "PD history", list, fields=_PD_FIELDS))
    pds = panel.quotes
    bad = (pds <= 0) | (pds >= 1)
    if bad.any(axis=None):
        firsts = bad.idxmax()[bad.any()]
        found = (
            f"{pds.at[day, name]:g} for {name} on {day:%Y-%m-%d}" for name, day in firsts.items()
        )
        raise InputError(
            f"a PD must be above 0 and below 1; got {list_names(found, 3)}. Write 1.5% as 0.015 or "
            "with its sign. If these are CDS spreads, use --from-spreads (implied_pds in Python)"
        )
    return panel


def root_time(dates: pd.Index) -> NDArray:
    """Time passes on weekdays."""
    days = dates.to_numpy().astype("datetime64[D]")
    return np.sqrt(np.maximum(np.busday_count(days[:-1], days[1:]), 1))


def asset_model(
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
    if isinstance(correlation, int | float | np.number):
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
    changes = values.diff().iloc[1:].div(root_time(values.index), axis=0)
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
            f"among the {counted(values.shape[1], 'issuer')} without parents. Any co-movement "
            "beyond it is read as contagion"
        )
    )
    return mean


def asset_correlations(assets: float | FactorModel, panel: Panel) -> pd.DataFrame:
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
