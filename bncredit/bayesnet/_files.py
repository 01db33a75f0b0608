"""Reading and writing the files of networks and graphs, by their suffix."""

from __future__ import annotations

import gzip
import re
import zlib
from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypeVar

import pandas as pd

from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet._data import MOST_NODES, MOST_TABLE_CELLS
from bncredit.bayesnet._formats import NETWORK_FORMATS, XMLBIF, ModelFile
from bncredit.bayesnet._formats._reading import Contents, TooLarge
from bncredit.errors import DataWarning, InputError
from bncredit.tables import atomic_file
from bncredit.tables.internal import find_encoding

T = TypeVar("T")
MOST_BYTES = 500_000_000
_START_BYTES = 2**22
_GZIP = b"\x1f\x8b"


def read_network(path: str | PathLike[str], build: Callable[[Contents], T]) -> T:
    """What `build` makes of a file's contents. Its errors name the file, as the parser's do."""
    file = _as_path(path)
    suffix = _inner_suffix(file)
    try:
        if suffix in _GRAPH_FORMATS:
            raise InputError("it holds the graph alone, no tables")
        text, guessed = _decode(_read_bytes(file, suffix))
        contents = _parse(text, suffix)
        try:
            network = build(contents)
        except InputError as error:
            if isinstance(NETWORK_FORMATS.get(suffix), ModelFile | None):
                raise InputError(f"it is damaged: {error}") from error
            raise
    except InputError as error:
        raise InputError(f"cannot load a network from {file}: {error}") from error
    names = (name for family in contents.families for name in (family.name, *family.states))
    if guessed and (doubtful := next((name for name in names if not name.isascii()), "")):
        warn(
            DataWarning(
                f"{file} is not UTF-8 and was read as {guessed}, giving {doubtful!r}; "
                "if that is misspelt, save the file as UTF-8"
            )
        )
    return network


def contents_writer(path: str | PathLike[str]) -> Callable[[Contents], str]:
    """The function that gives the text of this file. No suffix means a model file."""
    suffix = _as_path(path).suffix.lower() or ".json"
    if suffix in _GRAPH_FORMATS:
        return lambda held: _graph_text(
            [family.name for family in held.families], held.edges, suffix
        )
    if suffix not in NETWORK_FORMATS:
        raise _wrong_suffix(path, [*NETWORK_FORMATS, *_GRAPH_FORMATS])
    return partial(_network_text, suffix)


def save_network(contents: Contents, path: str | PathLike[str]) -> None:
    """Write a network or, for a graph format, its edges."""
    _write_text(contents_writer(path)(contents), path)


def names_a_network(path: str | PathLike[str]) -> bool:
    """Whether the file's suffix is that of a network."""
    return _inner_suffix(Path(path)) in NETWORK_FORMATS


def save_graph(nodes: Sequence[str], edges: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a graph, with any columns of `edges` after `from` and `to` as attributes."""
    suffix = _as_path(path).suffix.lower()
    if suffix not in _GRAPH_FORMATS:
        raise _wrong_suffix(path, list(_GRAPH_FORMATS))
    _write_text(_graph_text(nodes, edges, suffix), path)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file name; got {type(path).__name__}")
    return Path(path).expanduser()


def _wrong_suffix(path: object, suffixes: list[str]) -> InputError:
    return InputError(f"the file name must end in one of {', '.join(suffixes)}; got {path}")


def _inner_suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _network_text(suffix: str, contents: Contents) -> str:
    cells = max(family.table.size for family in contents.families)
    if len(contents.families) > MOST_NODES or cells > MOST_TABLE_CELLS:
        warn(
            DataWarning(
                f"bncredit will not load this file: its limits are {MOST_NODES:,} nodes, and "
                f"{MOST_TABLE_CELLS:,} probabilities in one table"
            )
        )
    return NETWORK_FORMATS[suffix].write(contents)


def _parse(text: str, suffix: str) -> Contents:
    # Weka and JavaBayes save XMLBIF as .bif.
    if suffix == ".bif" and re.match(r"\s*<", text):
        return XMLBIF.read(text)
    return NETWORK_FORMATS.get(suffix, NETWORK_FORMATS[".json"]).read(text)


def _check_start(start: bytes, suffix: str) -> None:
    """Most files that are past a limit show it early, and need not be unpacked."""
    try:
        with collect_warnings(forward=False):
            _parse(_decode(start)[0], suffix)
    except TooLarge:
        raise
    except InputError:  # since it is cut short
        pass


def _read_bytes(file: Path, suffix: str) -> bytes:
    try:
        if not file.is_file():
            folder = "it is a folder; name the model in it, such as model.json"
            raise InputError(folder if file.is_dir() else "there is no such file")
        with file.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            parts = [stream.read(_START_BYTES)]
            if suffix not in NETWORK_FORMATS and not parts[0].lstrip(
                BOM_UTF8 + b" \t\r\n"
            ).startswith(b"{"):
                raise InputError(
                    f"it is not a model file, which `bncredit learn` writes, and its name ends in "
                    f"none of {', '.join(NETWORK_FORMATS)}"
                )
            if (size := len(parts[0])) == _START_BYTES:
                _check_start(parts[0], suffix)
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
        if not data.isascii():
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
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError("it is empty")
    return text, western if encoding == western and not declared else ""


def _write_text(text: str, path: str | PathLike[str]) -> None:
    with atomic_file(_as_path(path)) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def _graph_text(nodes: Sequence[str], edges: pd.DataFrame, suffix: str) -> str:
    return _GRAPH_FORMATS[suffix](nodes, edges.dropna(axis="columns"))


def _to_graphml(nodes: Sequence[str], edges: pd.DataFrame) -> str:
    """GraphML, with the further columns of `edges` as attributes."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    for edge in edges.to_dict("records"):
        graph.add_edge(edge.pop("from"), edge.pop("to"), **edge)
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *nx.generate_graphml(graph), ""])


def _to_dot(nodes: Sequence[str], edges: pd.DataFrame) -> str:
    """Graphviz's DOT, with the further columns of `edges` as attributes."""
    lines = [f"  {_quote(node)};" for node in nodes]
    for edge in edges.to_dict("records"):
        arc = f"{_quote(edge.pop('from'))} -> {_quote(edge.pop('to'))}"
        attributes = ", ".join(f'{key}="{value:g}"' for key, value in edge.items())
        lines.append(f"  {arc} [{attributes}];" if attributes else f"  {arc};")
    return "\n".join(["digraph network {", *lines, "}", ""])


def _quote(name: str) -> str:
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'


_GRAPH_FORMATS = {".graphml": _to_graphml, ".dot": _to_dot}
