"""Checks on a command's output paths, made before its work starts."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bncredit.errors import InputError

_OUTPUTS = ("to", "edges", "out")
_NOT_CSV = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".html", ".png", ".gz", ".zip"}


def input_files(values: Mapping[str, Any]) -> list[Path]:
    """The files that the other arguments name, and those in the folders that they name."""
    found: list[Path] = []
    for name, value in values.items():
        for path in () if name in _OUTPUTS else _paths(value):
            if os.path.isfile(path):
                found.append(Path(path))
            elif isinstance(path, Path) and os.path.isdir(path):
                found += path.iterdir()
    return found


def check_outputs(values: Mapping[str, Any]) -> None:
    """Refuse at once what could only fail after the work is done."""
    for name in _OUTPUTS:
        for path in map(Path, _paths(values.get(name))):
            path = path.expanduser()
            if name == "out" and path.exists() and not path.is_dir():
                raise InputError(f"the output must be a folder; {path} is a file")
            # Only the commands that write models take several paths, and they check the suffixes.
            table = name != "out" and not isinstance(values[name], list)
            if table and path.suffix.lower() in _NOT_CSV:
                raise InputError(f"--{name} writes CSV, so name the file .csv; got {path}")
            if path.exists() and not (path.is_file() or path.is_dir()):
                continue  # a pipe or a device
            folder = next(one for one in (path, *path.absolute().parents) if one.is_dir())
            try:
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                raise InputError(f"cannot write {path} in {folder}: {error.strerror}") from error


def _paths(value: Any) -> Iterator[str | Path]:
    for one in value if isinstance(value, list | tuple) else [value]:
        if isinstance(one, str | Path):
            yield one
