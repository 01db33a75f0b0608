"""run.toml: a run's options and the hashes of its inputs, as a file that people read and edit."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from bncredit._core.checks import unknown_name
from bncredit.errors import InputError

NAME = "run.toml"
VERSION = 1
# Stands for a table or an object, which only the program that held it can give again.
IN_MEMORY = "(in memory)"
FILES = (
    "spreads",
    "portfolio",
    "from",
    "factors",
    "market",
    "alias",
    "links",
    "required",
    "forbidden",
    "start_arcs",
    "transitions",
    "curves",
)
_READING = ("file", "sheet", "decimal", "encoding", "date_order")
_HEADING = """\
# Repeat this run with: bncredit run --config run.toml --out DIR
# Options that are not listed have their defaults. Paths start from this file's folder.
"""


@dataclass(frozen=True)
class RunFile:
    """`options` are keywords of `run` and `read_spreads` as plain values, with files as paths."""

    options: dict[str, Any]
    sha256: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    def text(self, folder: Path) -> str:
        """The file as it stands in `folder`."""
        options = _relative(self.options, Path(os.path.realpath(folder)))
        document = {"format": VERSION, **options, "sha256": self.sha256, "versions": self.versions}
        return _HEADING + tomli_w.dumps(document)


def read_run_file(path: Path, known: Collection[str]) -> RunFile:
    """The file's content, with its paths made usable from the working folder."""
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        hint = ". Write a Windows path with / or in single quotes" * ("\\" in str(error))
        raise InputError(
            f"{path} is not a run file, which is TOML in UTF-8: {error}{hint}"
        ) from None
    if (version := document.pop("format", VERSION)) != VERSION:
        raise InputError(
            f"{path} has format {version!r}, and this bncredit reads format {VERSION}; upgrade it"
        )
    tables = {name: document.pop(name, {}) for name in ("sha256", "versions")}
    options = {key.replace("-", "_"): value for key, value in document.items()}
    _check_keys(path, options, known)
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"in {path}, {name} must be a table, [{name}]; got {table!r}")
        _check_record(path, name, table, known)
    blocks = options.get("reading", [])
    if not (isinstance(blocks, list) and all(isinstance(block, dict) for block in blocks)):
        raise InputError(f"in {path}, reading must be a list of tables, each headed [[reading]]")
    folder = Path(os.path.realpath(path.parent))
    for block in blocks:
        _check_keys(path, block, _READING)
        if os.path.dirname(str(block.get("file", ""))):
            block["file"] = _located(block["file"], folder)
    for key in options.keys() & set(FILES):
        options[key] = _located(options[key], folder, maybe=key == "market")
    return RunFile(options, **tables)


def _check_keys(path: Path, keys: Collection[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"in {path}: {unknown_name(key, known, 'key')}")


def _check_record(path: Path, name: str, table: dict[str, Any], known: Collection[str]) -> None:
    """A line added at the end of the file falls into its last table, and would go unread."""
    for key, value in table.items():
        texts = value if isinstance(value, list) else [value]
        fits = (
            (key in (*FILES, "factor_model", "events", "book"))
            if name == "sha256"
            else (
                key in ("bncredit", "python", "numpy", "scipy", "pandas", "numba", "scikit-learn")
            )
        )
        if not (fits and all(isinstance(text, str) for text in texts)):
            _check_keys(path, [key.replace("-", "_")], known)
            raise InputError(f"in {path}, {key} is an option, so it must stand above [sha256]")


def _located(value: Any, folder: Path, maybe: bool = False) -> Any:
    """`maybe`: the text may also be an issuer's name."""
    if isinstance(value, list):
        return [_located(item, folder) if isinstance(item, str) else item for item in value]
    if not isinstance(value, str) or value == IN_MEMORY:
        return value
    path = Path(os.path.normpath(folder / Path(value).expanduser()))
    if maybe and not path.is_file():
        return value
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _relative(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {key: _relative(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_relative(item, folder) for item in value]
    if not isinstance(value, Path):
        return value
    # A file that shares no folder with the run would hardly move with it.
    near = value.parts[:2] == folder.parts[:2]
    return (Path(os.path.relpath(value, folder)) if near else value).as_posix()
