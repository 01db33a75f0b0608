"""Names that load on first use, so that a command imports only the libraries that it needs."""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any


def on_first_use(name: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a module that imports its names under `if TYPE_CHECKING`.

    Those imports are the one list of where each name lives, for editors and for this alike.
    """
    module = sys.modules[name]

    @cache
    def homes() -> dict[str, str]:
        nodes = ast.walk(ast.parse(inspect.getsource(module)))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        return {alias.name: str(node.module) for node in imports for alias in node.names}

    def load(attribute: str) -> Any:
        if attribute not in module.__all__:
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")
        value = getattr(importlib.import_module(homes()[attribute]), attribute)
        setattr(module, attribute, value)
        return value

    return load, lambda: sorted(module.__all__)
