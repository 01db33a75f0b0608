"""What a run went on, as JSON values, so that it can be repeated and audited."""

import hashlib
import os
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bncredit._version import __version__
from bncredit.losses import Portfolio
from bncredit.spreads import Events, Panel

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "scikit-learn")


def versions() -> dict[str, str]:
    own = {"bncredit": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def input_hashes(inputs: Mapping[str, Any]) -> pd.DataFrame:
    """The SHA-256 of each file, or of the values of a table in memory, by its role."""
    rows = [(role, *found) for role, given in inputs.items() for found in _hashes(given)]
    return pd.DataFrame(rows, columns=["role", "file", "sha256"])


def _hashes(given: Any) -> list[tuple[str, str]]:
    if isinstance(given, Events):
        return _hashes(given.panel or given.drawups)
    if isinstance(given, Panel):
        return _hashes(given.files or given.quotes)
    if isinstance(given, Portfolio):
        return _hashes(given.positions)
    if isinstance(given, pd.DataFrame | pd.Series):
        digest = hashlib.sha256(repr(list(pd.DataFrame(given).columns)).encode())
        digest.update(pd.util.hash_pandas_object(given).to_numpy().tobytes())
        return [("(in memory)", digest.hexdigest())]
    if isinstance(given, list | tuple):
        return [found for part in given for found in _hashes(part)]
    if isinstance(given, str | os.PathLike) and os.path.isfile(path := Path(given).expanduser()):
        with path.open("rb") as file:
            return [(str(given), hashlib.file_digest(file, "sha256").hexdigest())]
    return []


def plain_values(value: Any) -> Any:
    """Settings as JSON can hold them. An object stands as the name of its class."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, pd.DataFrame):
        items = [plain_values(item) for item in value]
        return sorted(items, key=str) if isinstance(value, set | frozenset) else items
    return f"({type(value).__name__})"
