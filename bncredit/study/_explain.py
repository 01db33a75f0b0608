"""`explain`: the change in a figure of risk between two runs, split by cause."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import bncredit
from bncredit._core.checks import check_choice, check_count, list_names
from bncredit._core.display import format_level, format_value
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import BncreditWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.losses.internal import check_levels, paired_risk
from bncredit.study._explain_steps import CAUSES, NEW, OLD, PricedRun, RunPair
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = {"es": "ES", "var": "VaR", "mean": "mean loss"}
_USUAL_LEVEL = 0.999
_LEAST_SCENARIOS = 4000
_ALARM = 4  # standard errors


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Saved):
    """Why a figure of risk moved from one run to another. Issuers have the books' own names.

    Attributes
    ----------
    causes
        For each `cause`, and for their `total`: the `value` and its `std_error`.
    runs
        For `old`, `new` and the `change`: the `model`, the `paired` figure on the shared scenarios,
        the run's `own` from its risk.csv, their errors, and the `gap` between them in standard
        errors. A run has no own figure at a level that it did not simulate.
    changes
        What lies behind each `cause`: a `change` to an `issuer`, to its link from a `source` or to
        a setting, with the `old` and the `new` value. The issuers with most effect come first.
    issuers
        Where each cause lands: each issuer's `old` and `new` Euler contribution, and its part of
        every cause. The columns add up to `causes`. An issuer that did not change has a part too
        if its source did, or if other scenarios now make up the tail.
    measure, level, scenarios
        What was explained, and on how many scenarios. The mean has the level NaN.
    folders
        The two runs, as they were given.
    warnings
        Those that were issued.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).save("old")
    >>> bncredit.reprice("old", dof=5).save("new")
    >>> bncredit.explain("old", "new", scenarios=10_000).changes[["cause", "change", "new"]]
          cause change  new
    0  settings    dof  5.0
    """

    _kind = "explain"

    causes: pd.DataFrame
    runs: pd.DataFrame
    changes: pd.DataFrame
    issuers: pd.DataFrame
    measure: str
    level: float
    scenarios: int
    folders: tuple[str, str]
    warnings: tuple[BncreditWarning, ...]

    def summary(self) -> pd.DataFrame:
        """The causes."""
        return self.causes

    def plot(self) -> Figure:
        """A waterfall from the old figure to the new, with each cause's 95% interval."""
        from bncredit.study._explain_plot import plot_waterfall

        return plot_waterfall(self._waterfall(), self._title)

    @property
    def _title(self) -> str:
        return f"{format_level(self.level)} {_MEASURES[self.measure]}".strip()

    def _waterfall(self) -> pd.DataFrame:
        """By bar: its `start`, `value` and `std_error`."""
        ends = self.runs.set_index("run")[["paired", "paired_std_error"]]
        ends = ends.set_axis(["value", "std_error"], axis=1).assign(start=0.0)
        steps = self.causes.set_index("cause").drop("total")
        steps["start"] = ends.loc["old", "value"] + steps["value"].cumsum() - steps["value"]
        return pd.concat([ends.loc[["old"]], steps, ends.loc[["new"]]])

    def _files(self) -> dict[str, Any]:
        return {
            # The page is a layer above this one, so it is reached by its public name.
            "explain.html": bncredit.report.explanation_page(self),
            "waterfall.png": self.plot(),
            "causes.csv": self.causes,
            "runs.csv": self.runs,
            "changes.csv": self.changes,
            "issuers.csv": self.issuers,
        }


def explain(
    old: str | os.PathLike[str],
    new: str | os.PathLike[str],
    *,
    model: str | None = None,
    measure: str = "es",
    level: float | None = None,
    scenarios: int | None = None,
    seed: Seed = 0,
) -> Explanation:
    """Split the change in ES from one run to another among six causes.

    With v(S) the figure when the causes in S are new and the others old, cause c gets its Shapley
    value, the mean of its effect over all orders of the n = 6 causes::

        value(c) = sum over S without c of  |S|! (n - |S| - 1)! / n!  x  (v(S and c) - v(S))

    The values add up to the total, and a cause that did not change gets exactly 0. All steps share
    their scenarios and their importance sampling. Errors come from 40 sections of those scenarios.

    - `positions`: exposures, sellers and guarantors. An issuer in one book alone brings its PD,
      LGD, loadings and links with it, so its links to others count here too.
    - `pds`: PDs and ratings, and what follows from them: the direction of a learned link, the
      peers that lend a gamma, and Basel's beta.
    - `lgds`: `lgd` and `lgd_std`. Among an issuer's longs, and among its shorts, rows are matched
      by equal exposure or LGD, and the rest by size. An unmatched row is a change in `positions`.
    - `factors`: the loadings, after the two runs' factors have been rotated onto each other.
    - `contagion`: the links between issuers of both books, and their gammas.
    - `settings`: `dof`, `lgd_concentration`, `defaults` and `shock_pd`. The runs' seeds, scenarios
      and sampling change no true figure, and are no cause.

    Each step calibrates its own thresholds. Runs with rating migration are refused.

    Parameters
    ----------
    old, new
        Folders that `run` or `reprice` saved. Nothing else is read.
    model
        A loss model of both runs, such as "standard". The default is each run's lead model.
    measure
        "es", "var" or "mean".
    level
        Of ES or VaR. The default is the new run's that is nearest to 99.9%.
    scenarios
        How many all steps share. The default falls from 400,000 for 75 issuers to 50,000 above 300.
    seed
        The same seed gives the same result, on any number of workers and in any order of rows.

    References
    ----------
    Shapley, L. S. (1953). A value for n-person games. Contributions to the Theory of Games II,
    307-317.

    Examples
    --------
    >>> import bncredit
    >>> import pandas as pd
    >>> book = pd.read_csv("data/portfolio.csv")
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> bncredit.run("data/spreads.csv", book, **quick).save("old")
    >>> bncredit.reprice("old", book.assign(exposure=1.1 * book["exposure"])).save("new")
    >>> result = bncredit.explain("old", "new", scenarios=10_000)
    >>> (result.causes["value"] / result.runs["paired"][0]).round(6).tolist()
    [0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.1]
    """
    check_choice("measure", measure, _MEASURES)
    root = root_seed(seed)
    if measure == "mean" and level is not None:
        raise InputError("the mean has no `level`; leave that out, or choose another `measure`")
    with collect_warnings(forward=False):  # the runs have said these
        pair = RunPair((PricedRun.of(old, model), PricedRun.of(new, model)))
        steps, changes = pair.steps(), pair.changes()
    if scenarios is None:
        scenarios = 50_000 * int(np.clip(600 // len(pair.names), 1, 8))
    scenarios = check_count("scenarios", scenarios, minimum=_LEAST_SCENARIOS)
    if level is None:
        levels = pair.runs[NEW].spec.loss_settings.levels
        level = min(levels, key=lambda each: abs(math.log((1 - each) / (1 - _USUAL_LEVEL))))
    level = 0.5 if measure == "mean" else check_levels([level])[0]
    own = [run.figure(measure, level) for run in pair.runs]
    options: dict[str, Any] = {"measure": measure, "level": level, "scenarios": scenarios}
    risk = paired_risk(pair.names, steps.models, steps.books, steps.pairs, root=root, **options)

    first, last = steps.places.flat[0], steps.places.flat[-1]
    values, sections, parts = (_shapley(figures[steps.places]) for figures in risk)
    causes = pd.DataFrame({"cause": [*CAUSES, "total"], "value": values})
    causes["std_error"] = _errors(sections)
    ends = {"old": risk.contributions[first], "new": risk.contributions[last]}
    issuers = pd.DataFrame(ends | dict(zip(causes["cause"], parts, strict=True)), pair.names)
    runs = pd.DataFrame(
        {
            "run": ["old", "new", "change"],
            "model": [*(run.model for run in pair.runs), None],
            "paired": [*risk.values[[first, last]], values[-1]],
            "paired_std_error": _errors(np.vstack([risk.sections[[first, last]], sections[-1]])),
            "own": [own[OLD][0], own[NEW][0], own[NEW][0] - own[OLD][0]],
            "own_std_error": [own[OLD][1], own[NEW][1], math.hypot(own[OLD][1], own[NEW][1])],
        }
    )
    # Where the tail is all at the largest loss, neither figure has an error but rounding.
    error = np.hypot(runs["paired_std_error"], runs["own_std_error"])
    runs["gap"] = (runs["paired"] - runs["own"]) / error.clip(
        lower=1e-9 * abs(risk.values).max() + 1e-300
    )
    with collect_warnings(forward=True) as warnings:
        _warn_of_doubts(runs, changes)
    ranked = issuers.sort_values("total", key=np.abs, ascending=False, kind="stable")
    return Explanation(
        causes,
        runs,
        _by_effect(changes, issuers),
        ranked.reset_index(),
        measure,
        math.nan if measure == "mean" else level,
        scenarios,
        (os.fspath(old), os.fspath(new)),
        tuple(warnings),
    )


def _shapley(figures: NDArray) -> NDArray[np.float64]:
    """Each cause's value, then the total. `figures` starts with an axis for each cause."""
    count = len(CAUSES)
    others = np.indices((2,) * (count - 1)).sum(axis=0).ravel()
    weights = np.array([1 / (count * math.comb(count - 1, size)) for size in others])
    effects = (np.diff(figures, axis=cause) for cause in range(count))
    flat = (effect.reshape(len(weights), *figures.shape[count:]) for effect in effects)
    values = [np.einsum("s,s...->...", weights, effect) for effect in flat]
    return np.array([*values, figures[(NEW,) * count] - figures[(OLD,) * count]])


def _errors(sections: NDArray) -> NDArray[np.float64]:
    return sections.std(axis=1, ddof=1) / math.sqrt(sections.shape[1])


def _by_effect(changes: pd.DataFrame, issuers: pd.DataFrame) -> pd.DataFrame:
    """By cause, and then by the size of the issuer's part in it."""
    causes = pd.Index(CAUSES).get_indexer(changes["cause"])
    places = issuers.index.get_indexer(changes["issuer"].astype(object))
    sizes = np.where(places < 0, np.inf, issuers[list(CAUSES)].abs().to_numpy()[places, causes])
    return changes.iloc[np.lexsort((-sizes, causes))].reset_index(drop=True)


def _warn_of_doubts(runs: pd.DataFrame, changes: pd.DataFrame) -> None:
    if (old := runs["model"][OLD]) != (new := runs["model"][NEW]):
        warn(
            DataWarning(
                f"the old run leads with {old} and the new with {new}, and that counts as "
                "contagion. To explain a model that both have, name it with `model`"
            )
        )
    moved = changes["issuer"][changes["change"].isin(["entered", "left"])]
    links = changes[changes["source"].isin(moved) & ~changes["issuer"].isin(moved)]
    if len(links):
        warn(
            DataWarning(
                f"{list_names(links['source'].unique())}: in one book alone, and a source of "
                "contagion to issuers in both. So positions also holds what those links add, "
                "whatever the exposure. To keep that apart, give both books a row with exposure 0"
            )
        )
    for run in runs.head(2)[runs["gap"].head(2).abs() > _ALARM].itertuples():
        warn(
            ReliabilityWarning(
                f"the {run.run} run's own figure, {format_value(run.own)}, is {abs(run.gap):.1f} "
                f"standard errors from the paired one, {format_value(run.paired)}. Repeat that run "
                "with more scenarios or importance sampling, or raise `scenarios` here"
            )
        )
