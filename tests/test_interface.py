"""interface.txt is the promise to users: lines may be added to it, and never taken away."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import typer

import bncredit
from bncredit.cli._app import build_app

PROMISED = Path(__file__).with_name("interface.txt")
PACKAGES = sorted(
    path.stem
    for path in Path(bncredit.__file__).parent.iterdir()
    if not path.name.startswith("_") and (path.is_dir() or path.suffix == ".py")
)


def arguments(function):
    """Those that can be given by position carry their place."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return {
        f"{place}:{p.name}" if p.kind is p.POSITIONAL_OR_KEYWORD else p.name
        for place, p in enumerate(listed)
        if not p.name.startswith("_") and p.kind is not p.VAR_KEYWORD
    }


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bncredit")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return {name for name in names if not name.startswith("_") and not name.endswith("_request")}


def interface():
    found = {"bncredit": set(bncredit.__all__), "bncredit.workers": arguments(bncredit.workers)}
    for package in PACKAGES:
        module = importlib.import_module(f"bncredit.{package}")
        for name in module.__all__:
            value, path = getattr(module, name), f"bncredit.{package}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else set()
            if inspect.isclass(value):
                found[path] = members(value)
                for member in found[path]:
                    method = getattr(value, member, None)
                    if (
                        inspect.isroutine(method)
                        and callable(method)
                        and (own := arguments(method))
                    ):
                        found[f"{path}.{member}"] = own
                # Users build mechanisms and plain classes, but not results.
                built = hasattr(value, "calibrate") or not hasattr(value, "__dataclass_fields__")
                own = arguments(value.__init__) if built and "__init__" in vars(value) else None
                if own and not getattr(value, "_is_protocol", False):
                    found[f"{path}()"] = own
    for name, command in typer.main.get_command(build_app()).commands.items():
        found[f"command:{name}"] = {word for p in command.params for word in p.opts}
    return found


def test_the_interface_is_the_promised_one():
    lines = [line.split() for line in PROMISED.read_text(encoding="utf-8").splitlines()]
    promised = {(path, word) for path, *words in lines for word in ("", *words)}
    present = {(path, word) for path, words in interface().items() for word in ("", *words)}
    assert sorted(promised - present) == [], "a released name has gone"
    assert sorted(present - promised) == [], "add these to interface.txt, or make them private"


def test_top_level_names_load_and_have_docstrings():
    assert all(getattr(bncredit, name).__doc__ for name in bncredit.__all__)


def needs_example(value):
    if inspect.isclass(value):
        return not issubclass(value, Exception)
    return inspect.isroutine(value)


def test_public_functions_and_classes_have_an_example():
    modules = [bncredit, *(importlib.import_module(f"bncredit.{name}") for name in PACKAGES)]
    values = [getattr(module, name) for module in modules for name in module.__all__]
    lacking = {
        f"{value.__module__}.{value.__name__}"
        for value in filter(needs_example, values)
        if not re.search(r"^ *Examples\n *-+\n.*>>> ", value.__doc__ or "", re.M | re.S)
    }
    assert not lacking, "these need an Examples section:\n" + "\n".join(sorted(lacking))


def test_a_package_is_there_after_a_plain_import():
    code = "import bncredit; print(bncredit.errors.InputError.__name__, hasattr(bncredit, 'loses'))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["InputError", "False"]
