"""Saving and loading networks, by the file's suffix."""

from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import pandas as pd

from bncredit.bayesnet import _exchange, _graph_files
from bncredit.bayesnet._json import from_json, to_json
from bncredit.bayesnet._network import BayesianNetwork
from bncredit.errors import InputError
from bncredit.tables import atomic_file

MOST_BYTES = 500_000_000

_NETWORK_FORMATS: dict[
    str, tuple[Callable[[BayesianNetwork], str], Callable[[str], BayesianNetwork]]
] = {
    ".json": (to_json, from_json),
    ".bif": (_exchange.to_bif, _exchange.from_bif),
    ".xmlbif": (_exchange.to_xmlbif, _exchange.from_xmlbif),
    ".bifxml": (_exchange.to_xmlbif, _exchange.from_xmlbif),
    ".xml": (_exchange.to_xmlbif, _exchange.from_xmlbif),
    ".net": (_exchange.to_net, _exchange.from_net),
}
_GRAPH_FORMATS = {".graphml": _graph_files.to_graphml, ".dot": _graph_files.to_dot}


def load_network(path: str | PathLike[str] | BayesianNetwork) -> BayesianNetwork:
    """Read a model file, or a .bif, .xmlbif (.xml, .bifxml) or .net file. A network passes through.

    A file with any other suffix is read as a model file. Loading only parses: it runs no code.
    """
    if isinstance(path, BayesianNetwork):
        return path
    file = _as_path(path)
    if file.suffix.lower() in _GRAPH_FORMATS:
        raise InputError(f"cannot load a network from {file}: it holds the graph alone, no tables")
    _, parse = _NETWORK_FORMATS.get(file.suffix.lower(), _NETWORK_FORMATS[".json"])
    try:
        if file.suffix.lower() not in _NETWORK_FORMATS and not _starts_as_json(file):
            raise InputError(
                f"it is not a model file, which `bncredit learn` writes, and its name ends in "
                f"none of {', '.join(_NETWORK_FORMATS)}"
            )
        return parse(_read_text(file))
    except InputError as error:
        raise InputError(f"cannot load a network from {file}: {error}") from error


def network_writer(path: str | PathLike[str]) -> Callable[[BayesianNetwork], str]:
    """The function that gives the text of this file. No suffix means a model file."""
    suffix = _as_path(path).suffix.lower() or ".json"
    if suffix in _GRAPH_FORMATS:
        write = _GRAPH_FORMATS[suffix]
        return lambda network: write(network.nodes, network.edges.dropna(axis="columns"))
    if suffix not in _NETWORK_FORMATS:
        raise _wrong_suffix(path, [*_NETWORK_FORMATS, *_GRAPH_FORMATS])
    return _NETWORK_FORMATS[suffix][0]


def save_network(network: BayesianNetwork, path: str | PathLike[str]) -> None:
    """Write a network or, for a graph format, its edges."""
    _write_text(network_writer(path)(network), path)


def save_graph(nodes: Sequence[str], edges: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a graph, with any columns of `edges` after `from` and `to` as attributes."""
    suffix = _as_path(path).suffix.lower()
    if suffix not in _GRAPH_FORMATS:
        raise _wrong_suffix(path, list(_GRAPH_FORMATS))
    _write_text(_GRAPH_FORMATS[suffix](nodes, edges.dropna(axis="columns")), path)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file name; got {type(path).__name__}")
    return Path(path).expanduser()


def _wrong_suffix(path: object, suffixes: list[str]) -> InputError:
    return InputError(f"the file name must end in one of {', '.join(suffixes)}; got {path}")


def _starts_as_json(file: Path) -> bool:
    """True also if it cannot be read, which reading then reports."""
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return stream.read(100).lstrip(BOM_UTF8 + b" \t\r\n").startswith(b"{")
    return True


def _read_text(file: Path) -> str:
    try:
        if not file.is_file():
            folder = "it is a folder; name the model in it, such as model.json"
            raise InputError(folder if file.is_dir() else "there is no such file")
        if file.stat().st_size > MOST_BYTES:
            raise InputError(f"it is larger than the limit of {MOST_BYTES:,} bytes")
        text = file.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(error.strerror or str(error)) from error
    except UnicodeDecodeError as error:
        raise InputError("it is damaged, or is not UTF-8 text") from error
    if not text.strip():
        raise InputError("it is empty")
    return text


def _write_text(text: str, path: str | PathLike[str]) -> None:
    with atomic_file(_as_path(path)) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
