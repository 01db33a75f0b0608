"""Saving and loading networks by the file's suffix, and conversion to and from pgmpy's."""

from __future__ import annotations

import gzip
import re
import zlib
from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from bncredit._core.warnings import warn
from bncredit.bayesnet._data import state_label
from bncredit.bayesnet._formats import GRAPH_FORMATS, NETWORK_FORMATS, XMLBIF
from bncredit.bayesnet._formats._reading import (
    Family,
    families_of,
    network_from_families,
    undo_rounding,
)
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import DataWarning, InputError
from bncredit.tables import atomic_file
from bncredit.tables.internal import find_encoding

MOST_BYTES = 500_000_000
_GZIP = b"\x1f\x8b"


def load_network(path: str | PathLike[str] | BayesianNetwork) -> BayesianNetwork:
    """Read a model file, or a .bif, .xmlbif (.xml, .bifxml), .net, .xdsl, .dsc or .uai file.

    Any may be gzipped, with .gz added. A file with another suffix is read as a model file, and a
    network passes through. Loading only parses: it runs no code.
    """
    if isinstance(path, BayesianNetwork):
        return path
    file = _as_path(path)
    suffix = _inner_suffix(file)
    try:
        if suffix in GRAPH_FORMATS:
            raise InputError("it holds the graph alone, no tables")
        text, guessed = _decode(_read_bytes(file, must_be_json=suffix not in NETWORK_FORMATS))
        reader = NETWORK_FORMATS.get(suffix, NETWORK_FORMATS[".json"])
        # Weka and JavaBayes save XMLBIF as .bif.
        network = (XMLBIF if suffix == ".bif" and re.match(r"\s*<", text) else reader).read(text)
    except InputError as error:
        raise InputError(f"cannot load a network from {file}: {error}") from error
    names = (name for node, states in network.states.items() for name in (node, *states))
    if guessed and (doubtful := next((name for name in names if not name.isascii()), "")):
        warn(
            DataWarning(
                f"{file} is not UTF-8 and was read as {guessed}, giving {doubtful!r}; "
                "if that is misspelt, save the file as UTF-8"
            )
        )
    return network


def names_a_network(path: str | PathLike[str]) -> bool:
    """Whether the file's suffix is that of a network."""
    return _inner_suffix(Path(path)) in NETWORK_FORMATS


def network_writer(path: str | PathLike[str]) -> Callable[[BayesianNetwork], str]:
    """The function that gives the text of this file. No suffix means a model file."""
    suffix = _as_path(path).suffix.lower() or ".json"
    if suffix in GRAPH_FORMATS:
        write = GRAPH_FORMATS[suffix]
        return lambda network: write(network.nodes, network.edges.dropna(axis="columns"))
    if suffix not in NETWORK_FORMATS:
        raise _wrong_suffix(path, [*NETWORK_FORMATS, *GRAPH_FORMATS])
    return NETWORK_FORMATS[suffix].write


def save_network(network: BayesianNetwork, path: str | PathLike[str]) -> None:
    """Write a network or, for a graph format, its edges."""
    _write_text(network_writer(path)(network), path)


def save_graph(nodes: Sequence[str], edges: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a graph, with any columns of `edges` after `from` and `to` as attributes."""
    suffix = _as_path(path).suffix.lower()
    if suffix not in GRAPH_FORMATS:
        raise _wrong_suffix(path, list(GRAPH_FORMATS))
    _write_text(GRAPH_FORMATS[suffix](nodes, edges.dropna(axis="columns")), path)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file name; got {type(path).__name__}")
    return Path(path).expanduser()


def _wrong_suffix(path: object, suffixes: list[str]) -> InputError:
    return InputError(f"the file name must end in one of {', '.join(suffixes)}; got {path}")


def _inner_suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _read_bytes(file: Path, must_be_json: bool) -> bytes:
    try:
        if not file.is_file():
            folder = "it is a folder; name the model in it, such as model.json"
            raise InputError(folder if file.is_dir() else "there is no such file")
        with file.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            parts = [stream.read(100)]
            if must_be_json and not parts[0].lstrip(BOM_UTF8 + b" \t\r\n").startswith(b"{"):
                raise InputError(
                    f"it is not a model file, which `bncredit learn` writes, and its name ends in "
                    f"none of {', '.join(NETWORK_FORMATS)}"
                )
            size = len(parts[0])
            while parts[-1] and max(size, file.stat().st_size) <= MOST_BYTES:
                parts.append(stream.read(1 << 24))
                size += len(parts[-1])
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"it is a damaged gzip file ({error})") from error
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error
    if parts[-1]:
        raise InputError(f"it is larger than the limit of {MOST_BYTES:,} bytes")
    return b"".join(parts)


def _decode(data: bytes) -> tuple[str, str]:
    """The text, and its encoding if that was a guess: neither shown by the file nor declared."""
    match = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*.([\w.-]+)", data)
    declared = match[1].decode() if match and not match[1].lower().startswith(b"utf") else ""
    western = "latin-1"
    with suppress(UnicodeError):
        data.decode("cp1252")
        western = "cp1252"
    try:
        data, encoding = find_encoding(data, "it", declared or western)
        text = data.decode(encoding)
    except LookupError as error:
        raise InputError(f"it declares an unknown encoding, {declared}") from error
    except (InputError, UnicodeError) as error:
        raise InputError("it is damaged, or is not text") from error
    # Old editors end a file with Ctrl-Z, and a line with a carriage return alone.
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise InputError("it is empty")
    return text, western if encoding == western and not declared else ""


def _write_text(text: str, path: str | PathLike[str]) -> None:
    with atomic_file(_as_path(path)) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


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
