"""What the classes of `bncredit.settings` are made of, and their fields as a job's keywords."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from bncredit._core.checks import unknown_name
from bncredit.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Settings:
    """A group of settings. Its docstring gets the list of its fields."""

    _panel: ClassVar[str]  # its heading in --help

    def __init_subclass__(cls) -> None:
        declared = {name: f for name, f in vars(cls).items() if isinstance(f, dataclasses.Field)}
        rows = [(name, f.default, f.metadata["text"]) for name, f in declared.items()]
        cls.__doc__ = _with_section(cls.__doc__, "Parameters", rows)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, check = getattr(self, field.name), field.metadata["check"]
            if isinstance(value, Iterator):  # a check would use it up
                object.__setattr__(self, field.name, value := tuple(value))
            if check is not None and not (value is None and field.default is None):
                check(field.name, value)

    def _changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults. A table counts as changed."""
        plain = str | int | float | tuple | None
        values = ((f, getattr(self, f.name)) for f in dataclasses.fields(self))
        return {f.name: v for f, v in values if not (isinstance(v, plain) and v == f.default)}


def setting(
    default: Any,
    text: str,
    metavar: str | None = None,
    kind: Any = None,
    shown: str | None = None,
    flag: str | None = None,
    check: Callable[[str, Any], object] | None = None,
) -> Any:
    """A field with its help. `kind`, `shown` and `flag` are its type, default and name on the
    command line, where those differ from Python's. `check(name, value)` refuses a bad value."""
    notes = {"text": text, "metavar": metavar, "kind": kind, "shown": shown, "flag": flag}
    return dataclasses.field(default=default, metadata=notes | {"check": check})


def fields_as_keywords(**groups: type[Settings]) -> Callable[[F], F]:
    """Let a function take each field of its settings parameters as a keyword too.

    The function ends in `**keywords`, which tells type checkers so, and which it finds empty.
    """
    homes = {f.name: name for name, kind in groups.items() for f in dataclasses.fields(kind)}

    def decorate(function: F) -> Any:
        signature = inspect.signature(function)
        *declared, _ = signature.parameters.values()

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for key in keywords:
                if key not in homes and key not in signature.parameters:
                    raise _unknown(key, function.__name__, [*homes, *(p.name for p in declared)])
            for name, kind in groups.items():
                given = keywords.get(name, signature.parameters[name].default)
                if not isinstance(given, kind):
                    raise InputError(f"{name} must be {kind.__name__}; got {type(given).__name__}")
                single = {key: keywords.pop(key) for key in [*keywords] if homes.get(key) == name}
                keywords[name] = dataclasses.replace(given, **single)
            return function(*arguments, **keywords)

        rows = [
            (f.name, getattr(signature.parameters[name].default, f.name), f.metadata["text"])
            for name, kind in groups.items()
            for f in dataclasses.fields(kind)
        ]
        fields = [
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=d) for n, d, _ in rows
        ]
        call.__signature__ = signature.replace(parameters=[*declared, *fields])  # type: ignore[attr-defined]
        call.__doc__ = _with_section(function.__doc__, "Other Parameters", rows)
        return call

    return decorate


def _with_section(docstring: str | None, title: str, rows: list[tuple[str, Any, str]]) -> str:
    """The docstring with a section of names, defaults and texts before its closing sections."""
    text = inspect.cleandoc(docstring or "") + "\n\n"
    closing = re.search(r"(?m)^(Returns|Raises|Notes|References|Examples)\n-|\Z", text)
    assert closing
    listed = "".join(
        f"{name} : default {default!r}\n    {about}\n" for name, default, about in rows
    )
    section = f"{title}\n{'-' * len(title)}\n{listed}\n"
    return (text[: closing.start()] + section + text[closing.start() :]).rstrip() + "\n"


def _unknown(key: str, job: str, known: list[str]) -> InputError:
    if key in ("jobs", "scheduler"):
        return InputError(f"{key} is not an option of {job}; use `with workers({key}=...)`")
    if key in ("start", "end", "issuers", "sheet", "units", "tenor", "tier", "currency", "field"):
        return InputError(f"{key} is not an option of {job}; pass read_spreads(..., {key}=...)")
    return unknown_name(key, known, "option")
