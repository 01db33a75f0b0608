"""Structures learned on resamples, and their average."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._checks import check_choice, check_count, check_number, list_names
from bncredit._display import Result
from bncredit._limits import check_product
from bncredit._parallel import chunks, map_tasks
from bncredit._seeds import Seed
from bncredit._warn import warn
from bncredit.bayesnet._averaging import Pairs, average, count_halves, significance_threshold
from bncredit.bayesnet._dag import Dag, dag_from_positions
from bncredit.bayesnet._data import encode
from bncredit.bayesnet._resample import check_block, replicate_seeds
from bncredit.bayesnet._search import Found, Search, make_search
from bncredit.errors import AdjustmentWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Result):
    """The average of the structures learned on resamples.

    Attributes:
        dag: The averaged graph, over all nodes.
        threshold: The least strength of an arc in `dag`.
        replicates: The number of resamples.
    """

    dag: Dag
    threshold: float
    replicates: int
    _search: Search = field(kw_only=True)
    _found: Found = field(kw_only=True)
    _pairs: Pairs = field(kw_only=True)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Every pair that some replicate joined, strongest first.

        `strength` is the share of replicates that joined it, and `direction` the share of those
        that point `from` to `to`, an undirected arc counting half. `status` is kept, turned
        (against the majority, which would close a cycle or break a limit), dropped (neither way
        fits) or weak.
        """
        return self._pairs.table()

    @property
    def edges(self) -> pd.DataFrame:
        """The arcs of `dag` as `from`, `to`, `strength`, `direction`, strongest first."""
        return self._pairs.edges()

    @cached_property
    def dags(self) -> tuple[Dag, ...]:
        """Each replicate's graph."""
        found = self._found
        cuts = np.searchsorted(found.search, np.arange(1, self.replicates))
        parts = zip(np.split(found.parent, cuts), np.split(found.child, cuts), strict=True)
        return tuple(dag_from_positions(self.dag.nodes, *part) for part in parts)

    def at_threshold(self, threshold: float | str) -> "BootstrapResult":
        """The same replicates averaged at another threshold."""
        return _summarise(self._search, self._found, self.replicates, check_threshold(threshold))

    def summary(self) -> pd.DataFrame:
        """The edges."""
        return self.edges

    def plot(self, *, title: str = "") -> "Figure":
        """Draw the averaged graph, with stronger arcs thicker."""
        from bncredit.bayesnet._plot import plot_edges

        return plot_edges(self.dag.nodes, self.edges, None, (), "", title)

    def plot_strengths(self) -> "Figure":
        """Draw the pairs' strengths in order, with the threshold."""
        from bncredit.bayesnet._plot import plot_strengths

        return plot_strengths(self.pairs, self.threshold, self.replicates)


def bootstrap_structure(
    data: pd.DataFrame,
    *,
    replicates: int = 1000,
    block: int | None = None,
    threshold: float | str = 0.5,
    seed: Seed = 0,
    **options: Any,
) -> BootstrapResult:
    """Learn a structure on each of many resamples, and average their equivalence classes.

    Args:
        data: As for `learn_structure`.
        block: Resample runs of this many consecutive rows, for rows that are not independent.
        threshold: The least strength of an arc that is kept, or "data-driven" for Scutari and
            Nagarajan's rule.
        options: Those of `learn_structure`, such as `score` and `search`.
    """
    return bootstrap(make_search(encode(data), **options), replicates, block, threshold, seed)


def bootstrap(
    search: Search, replicates: int, block: int | None, threshold: float | str, seed: Seed
) -> BootstrapResult:
    """Run a prepared search on resamples."""
    replicates, threshold = check_count("replicates", replicates), check_threshold(threshold)
    check_product("searches", replicates=replicates, climbs=search.rules.restarts + 1)
    check_product(replicates=replicates, nodes=len(search.data.nodes))
    run = partial(search.run, check_block(block, search.data.rows))
    seeds = replicate_seeds(seed, replicates)
    tasks = chunks(replicates, search.task_size())
    results = map_tasks(run, [seeds[task.start : task.stop] for task in tasks], "Bootstrap")
    parts = [
        part._replace(search=part.search + task.start)
        for part, task in zip(results, tasks, strict=True)
    ]
    found = Found(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    search.warn_if_capped(found)
    return _summarise(search, found, replicates, threshold)


def check_threshold(threshold: float | str) -> float | str:
    """Return a strength above 0 and at most 1, or "data-driven"."""
    if isinstance(threshold, str):
        return check_choice("threshold, unless it is a number,", threshold, ["data-driven"])
    return check_number("threshold", threshold, 1e-9, 1)


def _summarise(
    search: Search, found: Found, replicates: int, threshold: float | str
) -> BootstrapResult:
    halves = count_halves(found, len(search.data.nodes))
    if isinstance(threshold, str):
        threshold = significance_threshold((halves + halves.T).ravel() / (2 * replicates))
    dag, pairs = average(search, halves, replicates, threshold)
    if changed := [f"{parent} -> {child} {status}" for parent, child, status in pairs.changed()]:
        warn(
            AdjustmentWarning(
                "some arcs of the averaged network could not take their majority direction "
                f"without closing a cycle or breaking a limit: {list_names(changed)}"
            )
        )
    return BootstrapResult(dag, threshold, replicates, _search=search, _found=found, _pairs=pairs)
