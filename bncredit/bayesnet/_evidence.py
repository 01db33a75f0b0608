"""Users' names for nodes and states, as positions and masks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import list_names
from bncredit.bayesnet._dag import position_of
from bncredit.bayesnet._data import state_label
from bncredit.errors import InputError

# One state's label, or several of which any may hold. A number matches its label: 0.5 is "0.5".
States: TypeAlias = str | float | Iterable[str | float]
Evidence: TypeAlias = Mapping[str, States]


class Names:
    """The nodes of a network and the labels of their states."""

    def __init__(
        self, nodes: Sequence[str], states: Sequence[tuple[str, ...]], hidden: Sequence[str] = ()
    ) -> None:
        self.nodes, self.states, self.hidden = tuple(nodes), tuple(states), tuple(hidden)
        self.index = {node: position for position, node in enumerate(nodes)}
        self.most_states = max(map(len, states))

    def masks(self, given: Evidence | None, what: str) -> dict[int, NDArray[np.bool_]]:
        """For each node named, by position, which of its states are named."""
        masks = {}
        for node, states in self._choices(given, what).items():
            masks[node] = np.zeros(len(self.states[node]), dtype=bool)
            masks[node][states] = True
        return masks

    def restrict(self, allowed: NDArray[np.bool_], sets: Sequence[Evidence | None]) -> None:
        """Leave open, in (sets, nodes, states), only the states that each set names."""
        for row, given in enumerate(sets):
            for node, states in self._choices(given, "evidence").items():
                allowed[row, node] = False
                for state in states:
                    allowed[row, node, state] = True

    def everywhere(self, states: States | Evidence) -> NDArray[np.bool_]:
        """(nodes, states): the same states of every node not hidden, or a mapping's for its own."""
        mask = np.zeros((len(self.nodes), self.most_states), dtype=bool)
        if isinstance(states, Mapping):
            for node, chosen in self._choices(states, "states").items():
                mask[node, chosen] = True
        else:
            labels = _labels(states)
            for node, name in enumerate(self.nodes):
                if name not in self.hidden:
                    mask[node, self._positions(node, labels)] = True
        return mask

    def describe(self, masks: Mapping[int, NDArray[np.bool_]]) -> str:
        """Evidence in words, such as "A = 1, B = 0 or 0.5"."""
        return list_names(
            f"{self.nodes[node]} = {' or '.join(self.states[node][i] for i in mask.nonzero()[0])}"
            for node, mask in masks.items()
        )

    def _choices(self, given: Any, what: str) -> dict[int, list[int]]:
        if given is None:
            return {}
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(
                f"{what} must map names to states, such as {{'A': '1'}}; got {given!r}"
            )
        choices = {}
        for name, states in given.items():
            node = position_of(name, self.index)
            if node in choices:
                raise InputError(f"{what} must name each node once; got {self.nodes[node]} twice")
            choices[node] = self._positions(node, _labels(states))
        return choices

    def _positions(self, node: int, labels: list[str]) -> list[int]:
        known = self.states[node]
        if not labels:
            raise InputError(f"{self.nodes[node]} must be given at least one state; got none")
        return [known.index(x) if x in known else self._by_number(node, x) for x in labels]

    def _by_number(self, node: int, label: str) -> int:
        known = self.states[node]
        matches = [i for i, state in enumerate(known) if _number(state) == _number(label)]
        if len(matches) != 1:
            raise InputError(
                f"a state of {self.nodes[node]} must be one of {list_names(known)}; got {label!r}"
            )
        return matches[0]


def _labels(states: Any) -> list[str]:
    if isinstance(states, str):
        return [states]
    several = states if isinstance(states, Iterable) else [states]
    return [state_label(state) for state in several]


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.nan
