"""A network as a list of families, which is how files and other libraries hold one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.bayesnet._dag import Dag
from bncredit.bayesnet._network import BayesianNetwork, checked_table
from bncredit.errors import DataWarning, InputError

# Other tools round what they write. Rows off by more than the first are rescaled with a warning.
_NOTICEABLE, _BEYOND_ROUNDING = 1e-4, 0.011


class Family(NamedTuple):
    """One node. Its table has a row for each configuration, the last parent changing fastest."""

    name: str
    states: Sequence[str]
    parents: Sequence[str]
    table: Any


def families_of(network: BayesianNetwork) -> list[Family]:
    """Each node with its states, parents and table."""
    return [
        Family(node, states, network.dag.parents(node), table.reshape(-1, len(states)))
        for (node, states), table in zip(network.states.items(), network._model.tables, strict=True)
    ]


def network_from_families(families: Sequence[Family], **extras: Any) -> BayesianNetwork:
    """The network of families whose parents are in any order."""
    states = {family.name: family.states for family in families}
    for name, _, parents, _ in families:
        if len(set(parents) & states.keys()) < len(parents):
            raise InputError(
                f"the parents of {name} must be distinct nodes; got {list_names(parents)}"
            )
    arcs = [(parent, family.name) for family in families for parent in family.parents]
    dag = Dag([family.name for family in families], arcs)
    tables = {}
    for name, _, parents, values in families:
        table = checked_table(name, values, [len(states[member]) for member in (*parents, name)])
        axes = [parents.index(parent) for parent in dag.parents(name)]
        tables[name] = np.transpose(table, [*axes, len(axes)])
    return BayesianNetwork(dag, states, tables, **extras)


def undo_rounding(families: Sequence[Family], weights: bool = False) -> list[Family]:
    """Rescale the rows that rounding left a little off a sum of 1, or any rows of `weights`."""
    result, rescaled = [], []
    for family in families:
        sums = family.table.sum(axis=1, keepdims=True)
        off = np.abs(sums - 1).max(initial=0)
        if off > 1e-12 and (off <= _BEYOND_ROUNDING or (weights and sums.all())):
            family = family._replace(table=family.table / sums)
            if off > _NOTICEABLE:
                rescaled.append(family.name)
        result.append(family)
    if rescaled:
        warn(DataWarning(f"rows were rescaled to sum to 1 in the tables of {list_names(rescaled)}"))
    return result
