"""Slow, obvious versions of the network kernels, and random networks to try them on."""

import itertools
import math
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd

from bncredit.bayesnet import BayesianNetwork, Dag

SCORES = ("bic", "bds", "bdeu", "k2", "aic", "log-likelihood")


def random_dag(seed, nodes, density=0.35, most_parents=3):
    """The column order is not a topological one."""
    rng = np.random.default_rng(seed)
    names = [f"N{i}" for i in range(nodes)]
    order, arcs = rng.permutation(names).tolist(), []
    for place, child in enumerate(order):
        parents = [parent for parent in order[:place] if rng.random() < density]
        arcs += [(parent, child) for parent in parents[-most_parents:]]
    return Dag(names, arcs)


def random_network(seed, nodes=6, density=0.35, most_states=4, sharpness=0.6):
    rng, dag = np.random.default_rng([seed, 1]), random_dag(seed, nodes, density)
    states = {n: [f"s{i}" for i in range(rng.integers(2, most_states + 1))] for n in dag.nodes}
    tables = {
        node: rng.dirichlet(
            np.full(len(states[node]), sharpness), [len(states[p]) for p in dag.parents(node)]
        )
        for node in dag.nodes
    }
    return BayesianNetwork(dag, states, tables)


def random_evidence(seed, network, nodes=2):
    """One state for the first node chosen, and all but one for the others."""
    rng, evidence = np.random.default_rng([seed, 2]), {}
    for node in rng.choice(network.nodes, nodes, replace=False).tolist():
        states = rng.permutation(network.states[node]).tolist()
        evidence[node] = states[1:] if evidence else states[:1]
    return evidence


def joint_table(network, evidence=None, do=None):
    """Every configuration with its probability `p` given the evidence, and P(evidence)."""
    table = pd.DataFrame(itertools.product(*network.states.values()), columns=network.nodes)
    p = np.ones(len(table))
    for node in network.nodes:
        if node in (do or {}):
            p *= table[node] == do[node]
            continue
        parents, cpt = list(network.dag.parents(node)), network.cpt(node)
        rows = np.zeros(len(table), dtype=int)
        if parents:
            rows = cpt.index.get_indexer(table.set_index(parents).index)
        p *= cpt.to_numpy()[rows, cpt.columns.get_indexer(table[node])]
    for node, states in (evidence or {}).items():
        p *= table[node].isin(states)
    return table.assign(p=p / p.sum()), p.sum()


def marginals(table, like):
    """The joint table's marginals, laid out as the node-by-state table `like`."""
    rows = {node: table.groupby(node)["p"].sum() for node in like.index}
    return pd.DataFrame(rows).T.reindex_like(like)


def family_score(data, child, parents, score, prior_size=1.0):
    r = len(data[child].cat.categories)
    q = math.prod(len(data[parent].cat.categories) for parent in parents)
    cells = Counter(
        zip(*(data[node].cat.codes.tolist() for node in (*parents, child)), strict=True)
    )
    rows = Counter()
    for cell, count in cells.items():
        rows[cell[:-1]] += count
    if score in ("bic", "aic", "log-likelihood"):
        fit = sum(count * math.log(count / rows[cell[:-1]]) for cell, count in cells.items())
        penalty = {"bic": math.log(len(data)) / 2, "aic": 1}.get(score, 0)
        return fit - penalty * (r - 1) * q
    a = {"k2": 1, "bdeu": prior_size / (r * q), "bds": prior_size / (r * len(rows))}[score]
    return sum(math.lgamma(a + n) - math.lgamma(a) for n in cells.values()) - sum(
        math.lgamma(r * a + n) - math.lgamma(r * a) for n in rows.values()
    )


def graph_score(data, dag, score, prior_size=1.0):
    return sum(family_score(data, n, dag.parents(n), score, prior_size) for n in dag.nodes)


def climb(data, score, start_arcs=(), required=(), forbidden=(), max_parents=math.inf):
    """Try every move in the documented order, and take the first of the best."""
    nodes, known = list(data), {}

    def total(arcs):
        families = [(n, tuple(p for p in nodes if (p, n) in arcs)) for n in nodes]
        if any(len(parents) > max_parents for _, parents in families):
            return -math.inf
        for family in set(families) - known.keys():
            known[family] = family_score(data, *family, score)
        return sum(known[family] for family in families)

    arcs, pairs = {*start_arcs, *required}, list(itertools.permutations(nodes, 2))
    while True:
        free = [arc for arc in pairs if arc in arcs and arc not in required]
        options = [arcs | {arc} for arc in pairs if arc not in arcs]
        options += [arcs - {arc} for arc in free]
        options += [arcs - {arc} | {arc[::-1]} for arc in free]
        best = arcs
        for option in options:
            better = not option & set(forbidden) and total(option) > total(best) + 1e-8
            if better and nx.is_directed_acyclic_graph(nx.DiGraph(list(option))):
                best = option
        if best is arcs:
            return Dag(nodes, arcs)
        arcs = best
