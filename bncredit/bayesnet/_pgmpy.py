"""Conversion to and from pgmpy's networks."""

from typing import Any

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from bncredit.bayesnet._data import state_label
from bncredit.bayesnet._families import Family, families_of, network_from_families, undo_rounding
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import InputError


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
    return network_from_families(undo_rounding(pgmpy_families(model)))


def pgmpy_families(model: Any) -> list[Family]:
    """The families of a pgmpy network."""
    if not isinstance(model, DiscreteBayesianNetwork):
        raise InputError(f"model must be a DiscreteBayesianNetwork; got {type(model).__name__}")
    try:
        model.check_model()
    except ValueError as error:
        raise InputError(f"the network is incomplete or inconsistent: {error}") from error
    cpds = {cpd.variable: cpd for cpd in model.get_cpds()}
    return [
        Family(
            str(node),
            [state_label(state) for state in cpds[node].state_names[node]],
            [str(parent) for parent in cpds[node].variables[1:]],
            np.array(cpds[node].get_values(), dtype=float).T,
        )
        for node in model.nodes()
    ]
