"""Estimating a graph's conditional tables, and the whole path from data to network."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, check_count, check_number, counted, list_names
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.bayesnet._bootstrap import BootstrapResult, Pairs, bootstrap, check_threshold
from bncredit.bayesnet._data import MOST_TABLE_CELLS, Coded, encode
from bncredit.bayesnet._graph import Arcs, Dag, dag_in
from bncredit.bayesnet._missing import Expectation
from bncredit.bayesnet._network import BayesianNetwork, check_labels, with_axes
from bncredit.bayesnet._resample import check_block
from bncredit.bayesnet._search import make_search, search_once
from bncredit.errors import DataWarning, InputError, ReliabilityWarning

METHODS = ("dirichlet", "maximum-likelihood")
REPLICATES = 1000
_EM_TOLERANCE = 1e-10


def fit_network(
    data: pd.DataFrame,
    dag: Arcs,
    *,
    cpt: str = "dirichlet",
    prior_size: float = 1.0,
    missing: str = "drop",
) -> BayesianNetwork:
    """Estimate each node's table given its parents.

    For a node with r states and q configurations of its parents, and a = `prior_size` / (r q), or 0
    for maximum likelihood::

        P(state k | configuration j) = (n(j, k) + a) / (n(j) + r a)

    Parameters
    ----------
    data
        As for `learn_structure`. Columns that are not in the graph are ignored.
    dag
        A graph, its arcs, a network, or a bootstrap result, whose strengths are then kept.
    cpt
        dirichlet spreads `prior_size` imaginary rows evenly over each table, so that nothing is
        impossible. maximum-likelihood takes the plain shares; a configuration of parents that never
        occurs gets equal probabilities, with a warning.
    prior_size
        The imaginary sample size.
    missing
        drop leaves out the rows with a missing value, with a warning. em uses every value, by
        expectation-maximisation. It is right if the chance that a value is missing depends only on
        what was seen. `metadata["em"]` then holds its steps and log-likelihood.

    Returns
    -------
    BayesianNetwork
        The graph with its tables.

    Notes
    -----
    EM infers each row's missing nodes exactly. It starts from the rows that have each whole family,
    and stops at a local peak, when a step gains under 1e-10 of the log-likelihood with its prior,
    or after 2,000 steps with a warning. A column without any value is refused, and so is a row
    whose linked missing nodes would need over 20 million numbers.

    References
    ----------
    Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
    Journal of the Royal Statistical Society B 39.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import fit_network
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> fit_network(data, [("A", "B")]).cpt("B").round(2).to_numpy().tolist()
    [[0.9, 0.1], [0.1, 0.9]]
    """
    graph, pairs = dag_in(dag), dag._pairs if isinstance(dag, BootstrapResult) else None
    coded = encode(data, graph.nodes if graph else None, missing)
    return _fit(coded, graph or Dag(coded.nodes, dag), cpt, prior_size, pairs)


def learn_network(
    data: pd.DataFrame,
    *,
    replicates: int | None = None,
    block: int | None = None,
    threshold: float | str = 0.5,
    cpt: str = "dirichlet",
    missing: str = "drop",
    seed: Seed = 0,
    **options: Any,
) -> BayesianNetwork:
    """`bootstrap_structure`, then `fit_network`. With 0 replicates, one search on all rows.

    `options` are those of `learn_structure`; its `prior_size` serves the tables too. The settings,
    and any arcs that averaging turned or dropped, are kept in `metadata["learning"]`.

    Parameters
    ----------
    data, block, threshold, missing, seed
        As for `bootstrap_structure`.
    replicates
        By default 1,000, or 0 for exact search: an average of best graphs is not the best graph.
    cpt
        As for `fit_network`.

    Returns
    -------
    BayesianNetwork
        The averaged graph, with its tables and its arcs' strengths.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import learn_network
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 45 + [1, 0] * 5})
    >>> network = learn_network(data, replicates=20)
    >>> network.query({"A": 1}).of(1)["probability"].round(2).to_dict()
    {'A': 1.0, 'B': 0.9}
    """
    check_choice("cpt", cpt, METHODS)
    coded = encode(data, missing=missing)
    search = make_search(coded, **options)
    replicates = replicates_for(search.method, replicates)
    record: dict[str, Any] = {
        "rows": coded.rows,
        "score": search.score,
        "search": search.method,
        "replicates": check_count("replicates", replicates, 0),
        "block": check_block(block, coded.rows),
        "threshold": check_threshold(threshold),
        "cpt": cpt,
        "prior_size": search.prior_size,
        "turned": [],
        "dropped": [],
    }
    if missing != "drop":
        record |= {"missing": missing, "missing_values": int((coded.codes < 0).sum())}
    if replicates == 0:
        dag, pairs = search_once(search, seed), None
    else:
        result = bootstrap(search, replicates, block, threshold, seed)
        dag, pairs, record["threshold"] = result.dag, result._pairs, result.threshold
        for parent, child, status in pairs.changed():
            record[status].append([parent, child])
    network = _fit(coded, dag, cpt, search.prior_size, pairs)
    network.metadata["learning"] = record
    return network


def cross_validated_likelihood(
    data: pd.DataFrame,
    *,
    folds: int = 5,
    gap: int = 0,
    replicates: int = 0,
    missing: str = "drop",
    seed: Seed = 0,
    **options: Any,
) -> pd.Series:
    """The log-likelihood of each fold under a network learned, graph and tables, on the other rows.

    The sum ranks scores and searches on one scale, which their own scores do not share. Higher is
    better. Folds are runs of consecutive rows, so shuffle rows that are sorted by their values.

    Parameters
    ----------
    data, missing, seed
        As for `learn_network`.
    folds
        How many parts the rows are cut into.
    gap
        Rows on each side of a fold that are not learned from, for rows that are not independent.
        For drawup states, use the window plus the lag plus 1, which is 14 by default.
    replicates
        Bootstrap replicates in each fold. The default is one search.
    options
        Those of `learn_network`, such as `score`, `search` and `cpt`.

    Returns
    -------
    pandas.Series
        By fold, in natural logarithms. The same data gives the same folds, so two calls pair up.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.bayesnet import cross_validated_likelihood
    >>> data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1, 0, 1, 0, 1, 0, 1, 1, 0] * 10})
    >>> [round(cross_validated_likelihood(data, max_parents=most).sum()) for most in (0, 1)]
    [-139, -119]
    """
    coded = encode(data, missing=missing)
    folds, gap = check_count("folds", folds, 2), check_count("gap", gap, 0)
    rows = np.arange(coded.rows)
    splits = [
        (rows[(rows < test[0] - gap) | (rows > test[-1] + gap)], test)
        for test in np.array_split(rows, min(folds, coded.rows))
    ]
    if folds > coded.rows or min(len(train) for train, _ in splits) < 2:
        raise InputError(
            f"too few rows: {coded.rows:,} do not give {counted(folds, 'fold')} with a gap of "
            f"{gap:,} and rows left to learn from"
        )
    options |= {"replicates": replicates, "missing": missing, "seed": root_seed(seed)}
    values = map_tasks(partial(_held_out_likelihood, coded, options), splits, "Cross-validation")
    return pd.Series(list(values), pd.RangeIndex(folds, name="fold"), name="log_likelihood")


def _held_out_likelihood(
    data: Coded, options: dict[str, Any], split: tuple[np.ndarray, np.ndarray]
) -> float:
    train, test = (data.codes.take(rows, axis=1) for rows in split)
    return learn_network(replace(data, codes=train), **options)._log_likelihood(test)


def replicates_for(search: str, replicates: int | None) -> int:
    """The replicates given, or else the search's default."""
    if replicates is not None:
        return replicates
    return 0 if search == "exact" else REPLICATES


def _fit(
    data: Coded, dag: Dag, cpt: str, prior_size: float, pairs: Pairs | None
) -> BayesianNetwork:
    dirichlet = check_choice("cpt", cpt, METHODS) == "dirichlet"
    prior_size = check_number("prior_size", prior_size, 1e-6, 1e6)
    shapes = []
    for child, (node, parents) in enumerate(zip(dag.nodes, dag._parents, strict=True)):
        check_labels(node, data.states[child])
        shape = [len(data.states[member]) for member in (*parents, child)]
        cells = math.prod(shape)
        if cells > MOST_TABLE_CELLS:
            raise InputError(
                f"a table must hold at most {MOST_TABLE_CELLS:,} probabilities; got {cells:,} for "
                f"{node} with its {counted(len(parents), 'parent')}"
            )
        shapes.append(shape)
    table_counts, record = (
        _expected(data, dag, prior_size * dirichlet) if data.incomplete else _counted(data, dag)
    )
    tables, unseen = [], []
    for node, shape, flat in zip(dag.nodes, shapes, table_counts, strict=True):
        counts = flat.reshape(-1, shape[-1]).astype(float)
        if dirichlet:
            counts += prior_size / counts.size
        elif (empty := ~counts.any(axis=1)).any():
            counts[empty] = 1
            unseen.append(f"{node} ({empty.sum():,} of {empty.size:,})")
        tables.append(with_axes(node, counts / counts.sum(axis=1, keepdims=True), shape))
    if unseen:
        warn(
            DataWarning(
                "some configurations of parents never occur, and get equal probabilities, in the "
                f"tables of {list_names(unseen)}"
            )
        )
    network = BayesianNetwork._unchecked(dag, data.states, tables)
    if pairs is not None:
        network._edges = pairs.edges
    network.metadata |= record
    return network


def _counted(data: Coded, dag: Dag) -> tuple[list[np.ndarray], dict[str, Any]]:
    counts = []
    for child, parents in enumerate(dag._parents):
        cell, stride = data.codes[child], len(data.states[child])
        for parent in reversed(parents):
            cell, stride = cell + stride * data.codes[parent], stride * len(data.states[parent])
        counts.append(np.bincount(cell, minlength=stride))
    return counts, {}


def _expected(data: Coded, dag: Dag, prior_size: float) -> tuple[list[np.ndarray], dict[str, Any]]:
    em = Expectation(data, dag._parents)
    fit = em.fit(em.counts(data.codes), prior_size, _EM_TOLERANCE)
    if not fit.converged:
        warn(
            ReliabilityWarning(
                f"EM was still moving after {counted(fit.steps, 'step')}, so the values seen say "
                "little about some tables. Use fewer parents, or a larger prior_size"
            )
        )
    record = {"steps": fit.steps, "converged": fit.converged, "log_likelihood": fit.log_likelihood}
    return np.split(fit.counts, em.ends[:-1]), {"em": record}
