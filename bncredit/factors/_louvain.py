"""Louvain search on a dense matrix of signed weights whose null model is already subtracted."""

import numpy as np
import pandas as pd

from bncredit._jit import kernel


def louvain(weights: np.ndarray, rng: np.random.Generator, restarts: int) -> np.ndarray:
    """Labels from 0 that maximise the sum of `weights` over pairs with the same label.

    Each restart visits the nodes in another order; the best partition is kept.
    """
    weights = np.ascontiguousarray(weights, dtype=np.float64)
    tolerance = 1e-12 * float(np.abs(weights).sum(axis=1).max())
    best, highest = np.zeros(len(weights), np.int64), -np.inf
    for _ in range(restarts):
        labels = _search(weights, rng, tolerance)
        value = within_sum(weights, labels)
        if value > highest + tolerance:
            best, highest = labels, value
    return best


def within_sum(weights: np.ndarray, labels: np.ndarray) -> float:
    """The objective: the sum of the weights inside communities."""
    return float(np.trace(_merge(weights, labels)))


def _search(weights: np.ndarray, rng: np.random.Generator, tolerance: float) -> np.ndarray:
    """Move single nodes, then whole communities, until neither gains."""
    labels = np.arange(len(weights), dtype=np.int64)
    while True:
        _move_nodes(weights, labels, rng.permutation(len(labels)), tolerance)
        labels = _renumber(labels)
        merges = 0
        while True:
            coarse = np.arange(labels.max() + 1, dtype=np.int64)
            order = rng.permutation(len(coarse))
            if not _move_nodes(_merge(weights, labels), coarse, order, tolerance):
                break
            labels = _renumber(coarse[labels])
            merges += 1
        if not merges:
            return labels


def _renumber(labels: np.ndarray) -> np.ndarray:
    return pd.factorize(labels)[0].astype(np.int64)


def _merge(weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    members = np.equal.outer(labels, np.arange(labels.max() + 1)).astype(float)
    return members.T @ (weights @ members)


@kernel()
def _move_nodes(
    weights: np.ndarray, labels: np.ndarray, order: np.ndarray, tolerance: float
) -> bool:
    """Move nodes, in place, to where they gain most until none can. Say whether any moved."""
    size = len(labels)
    pull = np.empty(size)
    changed, moved = False, True
    while moved:
        moved = False
        for node in order:
            for label in range(size):
                pull[label] = 0.0
            for other in range(size):
                if other != node:
                    pull[labels[other]] += weights[node, other]
            # An unused label pulls with 0, so a node that all repel leaves to be alone.
            best = labels[node]
            for label in range(size):
                if pull[label] > pull[best] + tolerance:
                    best = label
            if best != labels[node]:
                labels[node] = best
                changed = moved = True
    return changed
