"""Structures learned on resamples, and their average."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_count, check_number, list_names
from bncredit._core.display import Result
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed
from bncredit._core.tasks import chunks, map_tasks
from bncredit._core.warnings import warn
from bncredit.bayesnet._climb import FORBIDDEN, REQUIRED
from bncredit.bayesnet._data import MOST_TABLE_CELLS, encode
from bncredit.bayesnet._equivalence import COMPELLED, extension_order
from bncredit.bayesnet._graph import Dag, dag_from_positions
from bncredit.bayesnet._resample import check_block, replicate_seeds
from bncredit.bayesnet._search import LearnedArcs, Search, make_search
from bncredit.errors import AdjustmentWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Result):
    """The average of the structures learned on resamples.

    Attributes
    ----------
    dag
        The averaged graph, over all nodes.
    threshold
        The least strength of an arc in `dag`.
    replicates
        The number of resamples.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import bootstrap_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> result = bootstrap_structure(data, replicates=20)
    >>> len(result.dags), result.at_threshold(0.9).dag.arcs
    (20, (('A', 'B'),))
    """

    dag: Dag
    threshold: float
    replicates: int
    _search: Search = field(kw_only=True)
    _learned: LearnedArcs = field(kw_only=True)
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
        learned = self._learned
        cuts = np.searchsorted(learned.search, np.arange(1, self.replicates))
        parts = zip(np.split(learned.parent, cuts), np.split(learned.child, cuts), strict=True)
        return tuple(dag_from_positions(self.dag.nodes, *part) for part in parts)

    def at_threshold(self, threshold: float | str) -> BootstrapResult:
        """The same replicates averaged at another threshold."""
        return _summarise(self._search, self._learned, self.replicates, check_threshold(threshold))

    def summary(self) -> pd.DataFrame:
        """The edges."""
        return self.edges

    def plot(self, *, title: str = "") -> Figure:
        """Draw the averaged graph, with stronger arcs thicker."""
        from bncredit.bayesnet._plots import plot_edges

        return plot_edges(self.dag.nodes, self.edges, None, (), "", title)

    def plot_strengths(self) -> Figure:
        """Draw the pairs' strengths in order, with the threshold."""
        from bncredit.bayesnet._plots import plot_strengths

        return plot_strengths(self.pairs, self.threshold, self.replicates)


def bootstrap_structure(
    data: pd.DataFrame,
    *,
    replicates: int = 1000,
    block: int | None = None,
    threshold: float | str = 0.5,
    missing: str = "drop",
    seed: Seed = 0,
    **options: Any,
) -> BootstrapResult:
    """Learn a structure on each of many resamples, and average their equivalence classes.

    This is bootstrap model averaging. Each replicate shuffles the columns, and over them::

        strength(a, b)  = the share that join a and b
        direction(a, b) = the share of those that point from a to b, undirected ones counting half

    Parameters
    ----------
    data, missing
        As for `learn_structure`. With em, each replicate runs its own structural EM.
    replicates
        How many resamples.
    block
        Resample runs of this many consecutive rows, for rows that are not independent.
    threshold
        The least strength of an arc that is kept, or "data-driven" for Scutari and Nagarajan's
        rule.
    seed
        For the resamples.
    options
        Those of `learn_structure`, such as `score` and `search`.

    Returns
    -------
    BootstrapResult
        The averaged graph, and every pair's strength.

    Notes
    -----
    Required and forbidden arcs play no part in a replicate's equivalence class. Required arcs are
    added before all others. Pairs with a direction of exactly 0.5 are directed so as to avoid new
    colliders. The data-driven rule fits the strengths' distribution function, in the L1 norm, by
    that of strengths which are all 0 or 1. It always keeps exactly the pairs stronger than 0.5.

    References
    ----------
    Friedman, Goldszmidt and Wyner (1999), Data analysis with Bayesian networks: a bootstrap
    approach, Uncertainty in Artificial Intelligence 15.

    Scutari and Nagarajan (2013), On identifying significant edges in graphical models of molecular
    networks, Artificial Intelligence in Medicine 57(3).

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import bootstrap_structure
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> bootstrap_structure(data, replicates=20).edges.to_dict("records")
    [{'from': 'A', 'to': 'B', 'strength': 1.0, 'direction': 0.5}]
    """
    search = make_search(encode(data, missing=missing), **options)
    return bootstrap(search, replicates, block, threshold, seed)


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
    learned = LearnedArcs(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    search.warn_if_capped(learned)
    return _summarise(search, learned, replicates, threshold)


def check_threshold(threshold: float | str) -> float | str:
    """Return a strength above 0 and at most 1, or "data-driven"."""
    if isinstance(threshold, str):
        return check_choice("threshold, unless it is a number,", threshold, ["data-driven"])
    return check_number("threshold", threshold, 1e-9, 1)


def _summarise(
    search: Search, learned: LearnedArcs, replicates: int, threshold: float | str
) -> BootstrapResult:
    halves = count_halves(learned, len(search.data.nodes))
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
    return BootstrapResult(
        dag, threshold, replicates, _search=search, _learned=learned, _pairs=pairs
    )


class Pairs(NamedTuple):
    """Every pair that some replicate joined. Arrays, since most refits never show a table."""

    parent: NDArray[np.object_]
    child: NDArray[np.object_]
    strength: NDArray[np.float64]
    direction: NDArray[np.float64]
    status: NDArray[np.object_]

    def table(self) -> pd.DataFrame:
        columns = ("from", "to", "strength", "direction", "status")
        return pd.DataFrame(dict(zip(columns, self, strict=True)))

    def edges(self) -> pd.DataFrame:
        present = (self.status == "kept") | (self.status == "turned")
        return Pairs(*(column[present] for column in self)).table().drop(columns="status")

    def changed(self) -> list[tuple[str, str, str]]:
        """From, to and status of the pairs that could not take their majority direction."""
        rows = zip(self.parent, self.child, self.status, strict=True)
        return [row for row in rows if row[2] in ("turned", "dropped")]


def count_halves(learned: LearnedArcs, nodes: int) -> NDArray[np.int64]:
    """Half votes for each [parent, child]: two for a directed arc, one each way for another."""
    directed = learned.mark == COMPELLED
    forward = learned.parent.astype(np.int64) * nodes + learned.child
    both = np.bincount(forward[~directed], minlength=nodes**2).reshape(nodes, nodes)
    return 2 * np.bincount(forward[directed], minlength=nodes**2).reshape(nodes, -1) + both + both.T


def significance_threshold(strengths: NDArray[np.float64]) -> float:
    """The least strength that Scutari and Nagarajan's (2013) rule keeps, from those of all pairs.

    Ideal strengths are 0 for a share t of the pairs and 1 for the rest. The t whose distribution
    function is nearest to the observed one in L1 is the latter's median over [0, 1], which is its
    value at one half. The pairs above the t-quantile are kept: those stronger than one half.
    """
    strong = strengths[strengths > 0.5]
    return float(strong.min()) if len(strong) else 1.0


def average(
    search: Search, halves: NDArray[np.int64], replicates: int, threshold: float
) -> tuple[Dag, Pairs]:
    """Add the pairs that reach `threshold`, strongest first, each in its majority direction.

    Equal strengths go in order of direction, then of columns. Required arcs come before all.
    """
    nodes, limits = search.data.nodes, search.rules.limits
    one, other = np.nonzero(np.triu(halves + halves.T))
    votes = halves[one, other] + halves[other, one]
    flip = halves[other, one] > halves[one, other]
    flip = (flip | (limits[one, other] == REQUIRED)) & (limits[other, one] != REQUIRED)
    parents, children = np.where(flip, other, one), np.where(flip, one, other)
    required = limits[children, parents] == REQUIRED
    strong = votes / (2 * replicates) >= threshold - 1e-12
    tied = strong & ~required & (halves[one, other] == halves[other, one])
    if tied.any():
        # Column order alone would invent colliders that no replicate had.
        pairs = np.column_stack([parents, children])
        place = np.array(
            extension_order(len(nodes), pairs[strong & ~tied].tolist(), pairs[tied].tolist())
        )
        flip = tied & (place[parents] > place[children])
        parents, children = np.where(flip, children, parents), np.where(flip, parents, children)

    order = np.lexsort((other, one, -halves[parents, children], -votes, ~required))
    status = np.full(len(order), "weak", dtype=object)
    graph = _Builder(search)
    for pair in order[strong[order]].tolist():
        parent, child = int(parents[pair]), int(children[pair])
        if graph.add(parent, child):
            status[pair] = "kept"
        elif graph.add(child, parent):
            status[pair] = "kept" if tied[pair] else "turned"
            parents[pair], children[pair] = child, parent
        else:
            status[pair] = "dropped"
    names = np.array(nodes, dtype=object)
    return Dag(nodes, graph.arcs), Pairs(
        parent=names[parents[order]],
        child=names[children[order]],
        strength=(votes / (2 * replicates))[order],
        direction=(halves[parents, children] / votes)[order],
        status=status[order],
    )


class _Builder:
    """A growing graph that stays acyclic and within a search's rules."""

    def __init__(self, search: Search) -> None:
        self.nodes, self.rules = search.data.nodes, search.rules
        self.arity = search.data.arity.tolist()
        self.cells = list(self.arity)
        self.degree = [0] * len(self.nodes)
        self.above = np.eye(len(self.nodes), dtype=bool)
        self.arcs: list[tuple[str, str]] = []

    def add(self, parent: int, child: int) -> bool:
        limit, cells = self.rules.limits[child, parent], self.cells[child] * self.arity[parent]
        full = self.degree[child] >= self.rules.max_parents or cells > MOST_TABLE_CELLS
        if limit != REQUIRED and (limit == FORBIDDEN or full or self.above[parent, child]):
            return False
        self.above[self.above[:, child]] |= self.above[parent]
        self.degree[child] += 1
        self.cells[child] = cells
        self.arcs.append((self.nodes[parent], self.nodes[child]))
        return True
