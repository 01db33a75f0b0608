"""Checks on a command's output paths, made before its work starts."""

import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bncredit.errors import InputError

_OUTPUTS = ("to", "edges", "out")


def input_files(values: Mapping[str, Any]) -> list[Path]:
    """The files that the other arguments name, and those in the folders that they name."""
    found: list[Path] = []
    for name, value in values.items():
        for path in () if name in _OUTPUTS else _paths(value):
            full = os.path.expanduser(path)
            if os.path.isfile(full):
                found.append(Path(full))
            elif isinstance(path, Path) and os.path.isdir(full):
                found += Path(full).iterdir()
    return found


def mend_folders(values: Mapping[str, Any]) -> None:
    """Mend each unfinished folder that an argument names, or names a file in."""
    from bncredit.tables._folder import mend_folder

    for value in values.values():
        for path in _paths(value):
            if isinstance(path, Path):
                full = Path(os.path.expanduser(path))
                mend_folder(full if os.path.isdir(full) else full.parent)


def check_outputs(values: Mapping[str, Any]) -> None:
    """Refuse at once what could only fail after the work is done."""
    from bncredit.tables._formats import check_table_name

    for name in _OUTPUTS:
        for path in map(Path, _paths(values.get(name))):
            path = path.expanduser()
            if name == "out" and path.exists() and not path.is_dir():
                raise InputError(f"the output must be a folder; {path} is a file")
            # Only the commands that write models take several paths, and they check the suffixes.
            table = name != "out" and not isinstance(values[name], list)
            if table:
                check_table_name(path, f"--{name}")
            if path.exists() and not (path.is_file() or path.is_dir()):
                continue  # a pipe or a device
            folder = next(one for one in (path, *path.absolute().parents) if one.is_dir())
            try:
                # On Windows, tempfile takes a refusal for a clash of names and tries on and on.
                probe = folder / f".bncredit.{secrets.token_hex(8)}.tmp"
                probe.touch(exist_ok=False)
                probe.unlink()
            except OSError as error:
                raise InputError(f"cannot write {path} in {folder}: {error.strerror}") from error


def _paths(value: Any) -> Iterator[str | Path]:
    for one in value if isinstance(value, list | tuple) else [value]:
        if isinstance(one, str | Path):
            yield one
