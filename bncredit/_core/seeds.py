"""Random streams that depend on a seed and a key, never on which worker draws them."""

from typing import TypeAlias

import numpy as np

from bncredit._core.checks import check_count

Seed: TypeAlias = int | np.random.Generator


def root_seed(seed: Seed) -> int:
    """An integer from which every stream of one computation derives."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return check_count("seed", seed, minimum=0)


def stream(root: int, *key: int) -> np.random.Generator:
    """The generator for one piece of work, such as replicate 7 or scenario block 12."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))
