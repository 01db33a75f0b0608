"""Conversion to and from pgmpy's networks."""

from typing import Any

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.bayesnet._data import state_label
from bncredit.bayesnet._families import Family, families_of, network_from_families
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import DataWarning, InputError

# Other tools round what they write. Rows off by more than the first are rescaled with a warning.
_NOTICEABLE, _BEYOND_ROUNDING = 1e-4, 0.011


def to_pgmpy(network: BayesianNetwork) -> DiscreteBayesianNetwork:
    """The same network, with the same names and state labels."""
    model, states = DiscreteBayesianNetwork(), network.states
    model.add_nodes_from(network.nodes)
    model.add_edges_from(network.dag.arcs)
    for name, labels, parents, table in families_of(network):
        model.add_cpds(
            TabularCPD(
                name,
                len(labels),
                table.T.copy(),
                evidence=list(parents),
                evidence_card=[len(states[parent]) for parent in parents],
                state_names={member: list(states[member]) for member in (name, *parents)},
            )
        )
    return model


def from_pgmpy(model: Any) -> BayesianNetwork:
    """The same network, with its names and states as text."""
    return network_from_families(pgmpy_families(model))


def pgmpy_families(model: Any) -> list[Family]:
    """The families of a pgmpy network, with rows that rounding left short of 1 rescaled."""
    if not isinstance(model, DiscreteBayesianNetwork):
        raise InputError(f"model must be a DiscreteBayesianNetwork; got {type(model).__name__}")
    try:
        model.check_model()
    except ValueError as error:
        raise InputError(f"the network is incomplete or inconsistent: {error}") from error
    cpds = {cpd.variable: cpd for cpd in model.get_cpds()}
    families, rescaled = [], []
    for node in model.nodes():
        cpd = cpds[node]
        table = np.array(cpd.get_values(), dtype=float).T
        sums = table.sum(axis=1, keepdims=True)
        if 1e-12 < np.abs(sums - 1).max() <= _BEYOND_ROUNDING:
            table = table / sums
            rescaled += [node] if np.abs(sums - 1).max() > _NOTICEABLE else []
        states = [state_label(state) for state in cpd.state_names[node]]
        families.append(Family(str(node), states, list(map(str, cpd.variables[1:])), table))
    if rescaled:
        warn(DataWarning(f"rows were rescaled to sum to 1 in the tables of {list_names(rescaled)}"))
    return families
