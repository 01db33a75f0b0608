"""Choosing the issuers, when not all of them have quotes on the same days."""

import numpy as np


def choose_issuers(usable: np.ndarray, kept: np.ndarray, coverage: float) -> np.ndarray:
    """Which issuers to keep so that their common days are `coverage` of a typical issuer's.

    `usable` is day x issuer. Issuers marked `kept` always stay, and only their days count. The
    search is greedy: it drops whoever stands most in the way, then takes back any that fit.
    """
    usable = usable[usable[:, kept].all(axis=1)]
    counts = usable.sum(axis=0)
    chosen = kept | (counts > 0)
    if chosen.sum() <= 2:
        return chosen
    # Names that are hardly ever quoted must not set the standard, however many they are.
    target = coverage * np.median(counts[counts >= 0.1 * counts.max()])
    absent = ~usable
    weights = absent.astype(np.float32)
    missing = absent[:, chosen].sum(axis=1)
    while (missing == 0).sum() < target and chosen.sum() > 2:
        # Days that few issuers lack are the cheapest to win back.
        blame = np.einsum("d,di->i", (1 / np.maximum(missing, 1)).astype(np.float32), weights)
        candidates = np.flatnonzero(chosen & ~kept)
        order = np.argsort(-blame[candidates], kind="stable")
        worst = candidates[order[: max(1, len(candidates) // 100)]]
        chosen[worst] = False
        missing -= absent[:, worst].sum(axis=1)

    common = missing == 0
    for issuer in np.argsort(-usable[common].sum(axis=0), kind="stable"):
        if not chosen[issuer] and (common & usable[:, issuer]).sum() >= max(target, 1):
            chosen[issuer] = True
            common &= usable[:, issuer]
    return chosen
