"""The model file: a network as versioned JSON."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from bncredit._version import __version__
from bncredit.bayesnet._data import MOST_NODES
from bncredit.bayesnet._formats._reading import (
    MOST_CELLS,
    MOST_DEPTH,
    MOST_ITEMS,
    Contents,
    Family,
    check_depth,
    check_most,
    check_table,
)
from bncredit.errors import InputError

FORMAT = "bncredit-network"
VERSION = 2
SHARES = ("strength", "direction")


def to_json(network: Contents) -> str:
    """The model file's text, with one line for each node and each edge."""
    nodes = [family._asdict() for family in network.families]
    assert network.edges is not None
    edges = network.edges.astype(object)
    try:
        metadata = _dump(network.metadata)
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata must hold only what JSON can: {error}") from error
    fields = {
        "format": _dump(FORMAT),
        # The lowest version that holds it, so that an earlier release opens all that it can.
        "version": _dump(2 if network.hidden else 1),
        "written_by": _dump(f"bncredit {__version__}"),
        "metadata": metadata,
        **({"hidden": _dump(network.hidden)} if network.hidden else {}),
        "edges": _lines(edges.where(edges.notna(), None).to_dict("records")),
        "nodes": _lines(nodes),
    }
    return "{\n" + ",\n".join(f'"{key}": {text}' for key, text in fields.items()) + "\n}\n"


def from_json(text: str) -> Contents:
    """The network in a model file's text. Every field is checked and nothing is evaluated."""
    _check_size(text)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        check_depth(MOST_DEPTH + isinstance(error, RecursionError))
        raise InputError(f"it is damaged or cut short, and is not valid JSON ({error})") from error
    level, depth = [document], 0
    while level := [inner for inner in level if isinstance(inner, list | dict)]:
        check_depth(depth := depth + 1)
        level = [
            x for inner in level for x in (inner.values() if isinstance(inner, dict) else inner)
        ]
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'it is not a bncredit model file, which has "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"it has format version {version}, from a newer bncredit. This one, {__version__}, "
            f"reads up to version {VERSION}: upgrade bncredit"
        )
    try:
        if type(version) is not int or version < 1:
            raise InputError(f"version must be a whole number of at least 1; got {version!r}")
        return _contents(document)
    except InputError as error:
        raise InputError(f"it is damaged: {error}") from error


def _check_size(text: str) -> None:
    """By counting commas, since parsing would first build all that is there."""
    cells = 0
    for nodes, table in enumerate(re.finditer(r'"table"\s*+:\s*+\[[^"{}]*+', text), 1):
        cells += (commas := text.count(",", *table.span()))
        check_most(nodes, MOST_NODES, "nodes")
        check_table(f"node {nodes}", commas + (text[table.end() : table.end() + 1] == "}"))
    check_most(cells, MOST_CELLS, "probabilities")
    check_most(text.count(",") - cells, MOST_ITEMS, "entries outside its tables")


def _contents(document: dict[str, Any]) -> Contents:
    families = [
        Family(
            _field(node, "name", str),
            _field(node, "states", list, str),
            _field(node, "parents", list, str),
            _field(node, "table", list, list),
        )
        for node in _field(document, "nodes", list, dict)
    ]
    edges = pd.DataFrame(
        [
            (_field(edge, "from", str), _field(edge, "to", str), *map(edge.get, SHARES))
            for edge in _field(document, "edges", list, dict)
        ],
        columns=["from", "to", *SHARES],
        dtype=object,  # the shares are not checked yet
    ).astype({"from": str, "to": str})
    hidden = _field(document, "hidden", list, str) if document["version"] > 1 else ()
    metadata = _field(document, "metadata", dict)
    return Contents(families, hidden, edges, metadata)


def _field(record: dict[str, Any], key: str, kind: type, item_kind: type | None = None) -> Any:
    words: dict[type, str] = {str: "string", list: "list", dict: "object"}
    if key not in record:
        raise InputError(f"the field {key!r} is missing")
    value = record[key]
    if not isinstance(value, kind):
        raise InputError(f"{key!r} must be a JSON {words[kind]}; got {value!r:.40}")
    if item_kind and (odd := [item for item in record[key] if not isinstance(item, item_kind)]):
        raise InputError(f"each of {key!r} must be a JSON {words[item_kind]}; got {odd[0]!r:.40}")
    return value


def _lines(records: list[Any]) -> str:
    return "[\n" + ",\n".join(f"  {_dump(record)}" for record in records) + "\n]"


def _dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"got {type(value).__name__}")
