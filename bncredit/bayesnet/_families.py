"""A network as a list of families, which is how files and other libraries hold one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bncredit._checks import list_names
from bncredit.bayesnet._dag import Dag
from bncredit.bayesnet._network import BayesianNetwork, checked_table
from bncredit.errors import InputError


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
