"""Argument checks whose messages read "name must be rule; got value"."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import sys
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

from bncredit._core.limits import check_limit
from bncredit.errors import InputError, MissingExtraError


def check_count(name: str, value: object, minimum: int = 1, *, kind: str | None = None) -> int:
    """Return `value` if it is a whole number from `minimum` to the limit of its name or `kind`.

    1e6 counts as whole.
    """
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        whole = isinstance(value, numbers.Integral) or float(value).is_integer()
        if whole and (count := int(value)) >= minimum:  # type: ignore[call-overload]
            check_limit(name, count, kind)
            return count
    raise InputError(f"{name} must be a whole number of at least {minimum}; got {value}")


def check_number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
) -> float:
    """Return `value` if it is finite and within the bounds, which `strict` excludes."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    rules = []
    if low > -math.inf:
        rules.append(f"{'above' if strict else 'at least'} {low:g}")
    if high < math.inf:
        rules.append(f"{'below' if strict else 'at most'} {high:g}")
    raise InputError(f"{name} must be {' and '.join(rules) or 'a finite number'}; got {value}")


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false. Text is refused, since "false" would count as true."""
    if not isinstance(value, Hashable) or value not in (True, False, None):
        raise InputError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def rolling_spans(
    days: int, rolling: int | None, step: int | None, *, least: int, steps: int, what: str
) -> list[slice]:
    """Runs of `rolling` days that start `step` apart, and one more that ends on the last day.

    By default a run is `steps` steps long. `what` names the days. Without `rolling` there is none.
    """
    if rolling is None:
        if step is not None:
            raise InputError("`step` needs `rolling`, the number of days in each period")
        return []
    rolling = check_count("rolling", rolling, least)
    if rolling > days:
        raise InputError(
            f"too few days: `rolling` must be at most the {days:,} {what}; got {rolling:,}"
        )
    step = rolling // steps if step is None else check_count("step", step)
    starts = [*range(0, days - rolling, step), days - rolling]
    return [slice(start, start + rolling) for start in starts]


def as_list(given: Any) -> list[Any]:
    """An argument that takes one value or several, as a list. Text is one value."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def name_key(name: object) -> str:
    """The form in which names that differ only in case or spacing are equal."""
    return "".join(str(name).split()).casefold()


def file_key(path: str | os.PathLike[str]) -> object:
    """What two paths share if they name one file: `os.path.samefile`, as a key for sets.

    Spellings do not tell, since Windows and macOS ignore case, and links and mounts add names.
    """
    with suppress(OSError):
        if (found := os.stat(path)).st_ino:  # some network drives give every file 0
            return found.st_dev, found.st_ino
    return os.path.normcase(os.path.realpath(path))


def resolve_names(wanted: str | Iterable[str], known: Iterable[str], kind: str) -> list[str]:
    """The known spelling of each wanted name, once each, whatever its case or spacing."""
    exact = dict.fromkeys(known)
    by_key: dict[str, list[str]] = {}
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        for candidate in () if name in exact or by_key else exact:
            by_key.setdefault(name_key(candidate), []).append(candidate)
        matches = [name] if name in exact else by_key.get(name_key(name), [])
        if len(matches) != 1:
            raise unknown_name(name, exact, kind)
        found.append(matches[0])
    return list(dict.fromkeys(found))


def unknown_name(name: object, known: Iterable[str], kind: str) -> InputError:
    """The error for a name that is not among `known`, offering the nearest."""
    by_key = {name_key(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name!r}; did you mean {by_key[nearest[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}; known are {list_names(by_key.values())}")


def list_names(names: Iterable[object], most: int = 20) -> str:
    """Names for a message, with a count in place of those beyond `most`."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest if texts else "none"


def counted(count: float, noun: str, plural: str = "") -> str:
    """A count with its noun: "1 issuer", "1,200 issuers". Give a `plural` that is not noun + s,
    as when a verb must agree: `counted(n, "day has", "days have")`."""
    return f"{count:,.0f} {noun if round(count) == 1 else plural or noun + 's'}"


def import_class(name: str, what: str) -> type:
    """The class that "module:Class" names. The current folder is searched first."""
    module, _, attribute = name.rpartition(":")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module.removesuffix(".py"))
    except Exception as error:
        raise InputError(
            f"cannot import {module!r} for {what} {name!r}: {error!r}. "
            "Write module:Class, with module.py in the current folder or installed"
        ) from error
    finally:
        sys.path.remove(folder)
    classes = {key: value for key, value in vars(found).items() if isinstance(value, type)}
    return classes[resolve_names(attribute, list(classes), f"class in {module}:")[0]]


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the {extra} extra, because {module} is not installed. "
            f'In the bncredit checkout, run: pip install ".[{extra}]"'
        ) from error
