"""A network and its answers as plain arrays, and users' names as positions and masks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_number, list_names
from bncredit._core.warnings import warn
from bncredit.bayesnet._data import position_of, state_label
from bncredit.errors import DataWarning, InputError

# For some nodes, by position, which of their states are allowed.
Masks: TypeAlias = Mapping[int, NDArray[np.bool_]]
# One state's label, or several of which any may hold. A number matches its label: 0.5 is "0.5".
States: TypeAlias = str | float | Iterable[str | float]
Evidence: TypeAlias = Mapping[str, States]
# For some nodes, how likely what was seen is in each of their states.
SoftEvidence: TypeAlias = Mapping[str, Mapping[Any, float]]
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Model:
    """`tables[node]` has one axis for each of `parents[node]`, then one for the node."""

    parents: tuple[tuple[int, ...], ...]
    tables: tuple[NDArray[np.float64], ...]
    order: Sequence[int]  # parents before children

    @cached_property
    def arity(self) -> tuple[int, ...]:
        return tuple(table.shape[-1] for table in self.tables)

    def cut(self, distributions: Mapping[int, NDArray[np.float64]]) -> Model:
        """The model in which some nodes ignore their parents and follow a given distribution."""
        return replace(
            self,
            parents=tuple(() if i in distributions else old for i, old in enumerate(self.parents)),
            tables=tuple(distributions.get(i, old) for i, old in enumerate(self.tables)),
        )

    def ancestors(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """These nodes and all above them. No other node bears on a question about them."""
        ancestors = set(nodes)
        for node in reversed(self.order):
            if node in ancestors:
                ancestors.update(self.parents[node])
        return tuple(sorted(ancestors))

    def open_sets(self, sets: int) -> NDArray[np.bool_]:
        """Evidence that allows everything, of shape (sets, nodes, most states)."""
        arity = np.array(self.arity)
        return np.tile(np.arange(arity.max()) < arity[:, None], (sets, 1, 1))

    def masks_of(self, allowed: NDArray[np.bool_]) -> dict[int, NDArray[np.bool_]]:
        """The nodes that (nodes, most states, ...) restricts, each with its own states."""
        masks = (allowed[node, :states] for node, states in enumerate(self.arity))
        return {node: mask for node, mask in enumerate(masks) if not mask.all()}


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
        if _is_mapping(states):
            for node, chosen in self._choices(states, "states").items():
                mask[node, chosen] = True
        else:
            labels = _labels(states)
            for node, name in enumerate(self.nodes):
                if name not in self.hidden:
                    mask[node, self._positions(node, labels)] = True
        return mask

    def likelihoods(self, soft: SoftEvidence | None) -> dict[int, NDArray[np.float64]]:
        """For each node named, by position, a likelihood for each of its states."""
        likelihoods = {}
        for node, given in self._by_node(soft, "soft", "{'A': {'0': 0.1, '1': 0.9}}").items():
            name, known = self.nodes[node], self.states[node]
            labels = _labels(given.keys()) if isinstance(given, Mapping | pd.Series) else []
            states = self._positions(node, labels) if labels else []
            if sorted(states) != list(range(len(known))):
                raise InputError(
                    f"soft must map each state of {name} ({list_names(known)}) to one likelihood; "
                    f"got {given!r}"
                )
            values = [check_number(f"a likelihood of {name}", x, 0) for _, x in given.items()]
            if not any(values):
                raise InputError(f"a likelihood of {name} must be above 0; got 0 for every state")
            likelihoods[node] = np.array(values)[np.argsort(states)]
        return likelihoods

    def codes(self, data: pd.DataFrame) -> NDArray[np.int32]:
        """(nodes, rows): the position of each value among its node's states, or -1 if unknown."""
        if not isinstance(data, pd.DataFrame) or not len(data):
            got = "no rows" if isinstance(data, pd.DataFrame) else type(data).__name__
            raise InputError(f"data must be a DataFrame with a column for each node; got {got}")
        codes = np.full((len(self.nodes), len(data)), -1, dtype=np.int32)
        columns, absent = [str(name) for name in data.columns], []
        for node, name in enumerate(self.nodes):
            if columns.count(name) > 1:
                raise InputError(f"data has repeated columns: {name}")
            if name in columns:
                numbers, values = pd.factorize(data.iloc[:, columns.index(name)])
                positions = self._positions(node, _labels(list(values))) if len(values) else []
                codes[node] = np.array([*positions, -1])[numbers]
            elif name not in self.hidden:
                absent.append(name)
        if codes.max() < 0:
            raise InputError(f"data has no value of any node; they are {list_names(self.nodes)}")
        if absent:
            warn(DataWarning(f"data has no column for {list_names(absent)}: taken as never seen"))
        return codes

    def describe(self, masks: Mapping[int, NDArray[np.bool_]]) -> str:
        """Evidence in words, such as "A = 1, B = 0 or 0.5"."""
        return list_names(
            f"{self.nodes[node]} = {' or '.join(self.states[node][i] for i in mask.nonzero()[0])}"
            for node, mask in masks.items()
        )

    def _choices(self, given: Any, what: str) -> dict[int, list[int]]:
        named = self._by_node(given, what, "{'A': '1'}")
        return {node: self._positions(node, _labels(states)) for node, states in named.items()}

    def _by_node(self, given: Any, what: str, example: str) -> dict[int, Any]:
        if given is None:
            return {}
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"{what} must map names to states, such as {example}; got {given!r}")
        named = {}
        for name, value in given.items():
            node = position_of(name, self.index)
            if node in named:
                raise InputError(f"{what} must name each node once; got {self.nodes[node]} twice")
            named[node] = value
        return named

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


class Estimates(NamedTuple):
    """Answers for several sets of evidence. Arrays are (sets, nodes, states) or (sets,).

    `squares` holds each state's sum of squared normalised weights. `unseen` is the share that one
    more draw could take, at the greatest weight possible. Both are 0 for an exact answer.
    """

    probabilities: NDArray[np.float64]
    squares: NDArray[np.float64]
    log_evidence: NDArray[np.float64]
    unseen: NDArray[np.float64]

    @classmethod
    def exact(cls, probabilities: NDArray, log_evidence: NDArray) -> Estimates:
        return cls(
            probabilities, np.zeros(probabilities.shape), log_evidence, np.zeros(len(log_evidence))
        )


def standard_error(
    probability: NDArray, squares: NDArray, all_squares: NDArray, unseen: NDArray
) -> NDArray:
    """The error of a weighted share, which with equal weights is sqrt(p (1 - p) / n).

    That is 0 if all draws agree, which shows no certainty. `unseen` then stands in for it.
    """
    variance = squares * (1 - probability) ** 2 + (all_squares - squares) * probability**2
    unanimous = np.minimum(probability, 1 - probability) < _ROUNDING
    return np.sqrt(np.maximum(variance, unanimous * unseen**2))


def effective_draws(squares: NDArray) -> NDArray:
    """For each set, how many equally weighted draws are worth as much. Infinite if exact."""
    with np.errstate(divide="ignore"):
        return 1 / squares[:, 0].sum(axis=-1)


def possible_states(model: Model, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`allowed`, of shape (..., nodes, states), less the states that a node's table never gives."""
    possible = allowed.copy()
    for node, table in enumerate(model.tables):
        possible[..., node, : table.shape[-1]] &= table.reshape(-1, table.shape[-1]).any(axis=0)
    return possible


def possible_counts(model: Model, evidence: Masks, event: Masks) -> NDArray[np.bool_]:
    """Which counts of the event's nodes are left once the nodes with no choice are counted."""
    possible = possible_given(model, evidence)
    least = sum(not (possible[node] & ~inside).any() for node, inside in event.items())
    most = sum((possible[node] & inside).any() for node, inside in event.items())
    counts = np.arange(len(event) + 1)
    return (least <= counts) & (counts <= most)


def possible_given(model: Model, evidence: Masks) -> list[NDArray[np.bool_]]:
    possible = possible_states(model, model.open_sets(1)[0])
    masks = (possible[node, :states] for node, states in enumerate(model.arity))
    return [mask & evidence.get(node, True) for node, mask in enumerate(masks)]


def _is_mapping(value: Any) -> bool:
    """A Series is one if it has labels, and a plain list if it is numbered."""
    labelled = isinstance(value, pd.Series) and not pd.api.types.is_integer_dtype(value.index)
    return labelled or isinstance(value, Mapping)


def _labels(states: Any) -> list[str]:
    if _is_mapping(states) or isinstance(states, pd.DataFrame):
        raise InputError(
            f"a state must be a label or a list of labels; got {dict(states)!r:.80}. "
            "Give likelihoods as query(soft={'B': {'yes': 0.9, 'no': 0.1}})"
        )
    if isinstance(states, str):
        return [states]
    several = states if isinstance(states, Iterable) else [states]
    return [state_label(state) for state in several]


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.nan
