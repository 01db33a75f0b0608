"""A network as plain arrays, for the inference code."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

# For some nodes, by position, which of their states are allowed.
Masks: TypeAlias = Mapping[int, NDArray[np.bool_]]


@dataclass(frozen=True)
class Model:
    """`tables[node]` has one axis for each of `parents[node]`, then one for the node."""

    parents: tuple[tuple[int, ...], ...]
    tables: tuple[NDArray[np.float64], ...]
    order: Sequence[int]  # parents before children

    @property
    def arity(self) -> tuple[int, ...]:
        return tuple(table.shape[-1] for table in self.tables)

    def cut(self, distributions: Mapping[int, NDArray[np.float64]]) -> "Model":
        """The model in which some nodes ignore their parents and follow a given distribution."""
        return replace(
            self,
            parents=tuple(() if i in distributions else old for i, old in enumerate(self.parents)),
            tables=tuple(distributions.get(i, old) for i, old in enumerate(self.tables)),
        )

    def ancestors(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """These nodes and all above them. No other node bears on a question about them."""
        found = set(nodes)
        for node in reversed(self.order):
            if node in found:
                found.update(self.parents[node])
        return tuple(sorted(found))

    def open_sets(self, sets: int) -> NDArray[np.bool_]:
        """Evidence that allows everything, of shape (sets, nodes, most states)."""
        arity = np.array(self.arity)
        return np.tile(np.arange(arity.max()) < arity[:, None], (sets, 1, 1))

    def masks_of(self, allowed: NDArray[np.bool_]) -> dict[int, NDArray[np.bool_]]:
        """The nodes that (nodes, most states, ...) restricts, each with its own states."""
        own = (allowed[node, :states] for node, states in enumerate(self.arity))
        return {node: mask for node, mask in enumerate(own) if not mask.all()}
