"""Nodes and states as positions, and a table of categorical columns as integer codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, counted, list_names, resolve_names, unknown_name
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError

# More distinct values than this in a column without declared states suggests a measurement.
MOST_UNDECLARED_STATES = 50
MOST_STATES = 10_000
MOST_NODES = 5000
# The most probabilities in one node's table, so that whatever is learned can be fitted.
MOST_TABLE_CELLS = 2**21
MISSING = ("drop", "em")


@dataclass(frozen=True)
class Coded:
    """`codes[node, row]` is a position in `states[node]`. Only for EM may it be -1, for missing."""

    nodes: tuple[str, ...]
    states: tuple[tuple[str, ...], ...]
    codes: NDArray[np.int32]

    @property
    def rows(self) -> int:
        return self.codes.shape[1]

    @property
    def incomplete(self) -> bool:
        return bool(self.codes.min() < 0)

    @property
    def arity(self) -> NDArray[np.int64]:
        return np.array([len(states) for states in self.states], dtype=np.int64)


def encode(
    data: pd.DataFrame | Coded, nodes: Sequence[str] | None = None, missing: str = "drop"
) -> Coded:
    """Code the columns `nodes` (all by default). "drop" leaves out incomplete rows, and warns."""
    check_choice("missing", missing, MISSING)
    if isinstance(data, Coded) and nodes in (None, data.nodes):
        return data
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data must be a DataFrame of categorical columns; got {type(data).__name__}"
        )
    names = pd.Index([str(name) for name in data.columns], dtype=object)
    if names.has_duplicates:
        raise InputError(f"data has repeated columns: {list_names(names[names.duplicated()])}")
    columns = {str(name): column for name, column in data.items()}
    nodes = tuple(columns if nodes is None else nodes)
    if not nodes or not len(data):
        raise InputError(f"data must have rows and columns; got shape {data.shape}")
    codes = np.empty((len(nodes), len(data)), dtype=np.int32)
    states = []
    for position, node in enumerate(nodes):
        if node not in columns:
            raise unknown_name(node, columns, "column")
        codes[position], labels = _encode_column(node, columns[node])
        states.append(labels)
    if missing == "drop":
        return from_codes(nodes, states, codes)
    if empty := [node for node, row in zip(nodes, codes, strict=True) if row.max() < 0]:
        raise InputError(
            f"every column must have a value in some row; got none in {list_names(empty)}"
        )
    return Coded(nodes, tuple(states), codes)


def from_codes(nodes: Sequence[str], states: Sequence[tuple[str, ...]], codes: NDArray) -> Coded:
    """`encode` for `codes[node, row]`, which is -1 where a value is missing."""
    if not codes.size:
        raise InputError(f"data must have rows and columns; got shape {codes.T.shape}")
    names = tuple(map(str, nodes))
    return Coded(names, tuple(states), _complete_rows(names, np.asarray(codes, np.int32)))


def decode(
    nodes: Sequence[str], states: Sequence[Sequence[str]], codes: NDArray[np.integer]
) -> pd.DataFrame:
    """The table of categorical columns for `codes[node, row]`."""
    kinds = {labels: pd.CategoricalDtype(labels) for labels in dict.fromkeys(map(tuple, states))}
    return pd.DataFrame(
        {
            node: pd.Categorical.from_codes(row, dtype=kinds[tuple(labels)], validate=False)
            for node, labels, row in zip(nodes, states, codes, strict=True)
        }
    )


def state_label(value: object) -> str:
    """A state as text. Whole floats lose their ".0", so that 1 and 1.0 are the same state."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def position_of(node: object, index: Mapping[str, int]) -> int:
    """Where a name that a user gave stands among the nodes."""
    name = str(node)
    return index[name if name in index else resolve_names(name, index, "name")[0]]


def _encode_column(node: str, column: pd.Series) -> tuple[NDArray, tuple[str, ...]]:
    values = column.array
    if not isinstance(values, pd.Categorical):
        try:
            values = pd.Categorical(column)
        except TypeError as error:
            raise InputError(f"column {node!r} must hold labels or numbers: {error}") from error
        if len(values.categories) > MOST_UNDECLARED_STATES:
            raise InputError(
                f"column {node!r} has {counted(len(values.categories), 'distinct value')}, so it "
                "does not look discrete. Drop it, bin it with pandas.cut, or declare it "
                "categorical"
            )
    labels = tuple(state_label(state) for state in values.categories.tolist())
    if len(set(labels)) < len(labels):
        raise InputError(f"column {node!r} has states that read the same: {list_names(labels)}")
    return values.codes, labels


def _complete_rows(nodes: tuple[str, ...], codes: NDArray[np.int32]) -> NDArray[np.int32]:
    if codes.min() >= 0:
        return codes
    missing = codes < 0
    keep, gaps = ~missing.any(axis=0), missing.sum(axis=1)
    worst = np.argsort(-gaps, kind="stable")
    where = list_names(f"{nodes[node]} ({gaps[node]:,})" for node in worst if gaps[node])
    if not keep.any():
        raise InputError(
            f"data has no complete row. Drop columns with missing values: {where}. "
            'Or learn from incomplete rows, with `missing="em"`'
        )
    warn(
        DataWarning(
            f"the network leaves out {(~keep).sum():,} of {counted(keep.size, 'row')}, which have "
            f"missing values in {where}"
        )
    )
    return np.ascontiguousarray(codes[:, keep])
