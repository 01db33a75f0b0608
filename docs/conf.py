"""The site that `make docs` builds.

Pages are copied to Sphinx's source folder in the repository's own layout, so that one link works
in both. The contents and the reference are generated: a new page or public name needs no entry.
"""

import importlib
import inspect
import pkgutil
import re
import shutil
from collections.abc import Collection
from pathlib import Path

import typer
from pygments.lexers.special import TextLexer

import bncredit
from bncredit.cli._app import build_app

ROOT = Path(__file__).parents[1]

project = "bncredit"
release = bncredit.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
default_role = "py:obj"
highlight_language = "text"

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
nb_execution_mode = "off"

add_module_names = False
autodoc_member_order = "bysource"
autosummary_generate = False
maximum_signature_line_length = 88
napoleon_google_docstring = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bncredit {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", join_attribute_names)
    source = Path(app.srcdir)
    for folder in ("benchmarks", "data", "docs", "tutorials"):
        unwanted = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(ROOT / folder, source / folder, ignore=unwanted, dirs_exist_ok=True)
    shutil.copy(ROOT / "LICENSE", source)
    for name, text in (manual_pages() | python_pages() | command_pages()).items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text, encoding="utf-8")


def join_attribute_names(app, what, name, value, options, lines):
    """Of attributes described together, Sphinx would take all but the last for a type."""
    lines[:] = [re.sub(r"^:ivar [^:]+:", lambda m: m[0].replace(", ", ","), line) for line in lines]


def manual_pages():
    """The README is the front page, and the manual follows the order of its last links."""
    paths = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
    pages = {}
    for path in paths:
        text = path.read_text(encoding="utf-8").replace("](../README.md", "](../index.md")
        text = re.sub(r"\]\(((?:\.\./)?tutorials)/?\)", r"](\1/index.md)", text)
        pages[path.relative_to(ROOT).as_posix()] = text
    readme = pages.pop("README.md")
    manual = sorted(pages, key=lambda name: (name not in readme, readme.rfind(name)))
    manual.sort(key=lambda name: not name.startswith("docs/"))
    sections = {
        "Learn": ["tutorials/index"],
        "Manual": manual,
        "Reference": ["reference/commands/index", "reference/python/index"],
    }
    pages["index.md"] = readme + "".join(
        toctree(names, ":hidden:", f":caption: {caption}") for caption, names in sections.items()
    )
    pages["tutorials/index.md"] = "# Tutorials\n" + toctree(["*"], ":glob:")
    return pages


def toctree(names, *options):
    return "\n".join(["", "```{toctree}", ":maxdepth: 1", *options, "", *names, "```", ""])


def python_pages():
    """A page for each public package. A name that several offer is described once, at its home."""
    found = [one.name for one in pkgutil.iter_modules(bncredit.__path__)]
    names = [f"bncredit.{name}" for name in found if not name.startswith("_")]
    modules = [*map(importlib.import_module, names), bncredit]
    offered = [
        (module.__name__, name, getattr(module, name))
        for module in modules
        for name in module.__all__
        if name != "__version__"
    ]
    homes = {}
    for package, name, value in offered:
        at_home = f"{getattr(value, '__module__', '')}.".startswith(f"{package}.")
        if (name, id(value)) not in homes or (at_home and package != "bncredit"):
            homes[name, id(value)] = package

    pages, rows = {}, []
    for module in (bncredit, *modules[:-1]):
        package = module.__name__
        own = [(name, value) for where, name, value in offered if where == package]
        lines = [package, "=" * len(package), "", f".. automodule:: {package}", ""]
        lines += [".. currentmodule:: None", "", ".. autosummary::", "   :nosignatures:", ""]
        lines += [f"   ~{homes[name, id(value)]}.{name}" for name, value in own if callable(value)]
        lines += ["", f".. currentmodule:: {package}"]
        for name, value in own:
            if homes[name, id(value)] == package:
                lines += ["", *describe(name, value)]
        pages[f"reference/python/{package}.rst"] = "\n".join(lines) + "\n"
        rows.append(f"| [{package}]({package}.rst) | {inspect.getdoc(module).splitlines()[0]} |")
    table = "\n".join(["# Python API", "", "| package | holds |", "| --- | --- |", *rows, ""])
    return pages | {"reference/python/index.md": table + toctree(["bncredit", *names], ":hidden:")}


def describe(name, value):
    if inspect.isclass(value):
        # Methods from our own private bases count, and those from scikit-learn's do not.
        ours = [base for base in value.__mro__ if base.__module__.startswith("bncredit")]
        members = {
            member: None
            for base in ours
            for member, what in vars(base).items()
            if not member.startswith("_")
            and not member.endswith("_request")
            and hasattr(what, "__get__")
            and member not in getattr(base, "_fields", ())
        }
        return [f".. autoclass:: {name}", *[f"   :members: {', '.join(members)}"] * bool(members)]
    if inspect.isroutine(value):
        return [f".. autofunction:: {name}"]
    entries = value if isinstance(value, Collection) and not isinstance(value, str) else [value]
    return [f".. py:data:: {name}", "", "   " + ", ".join(f"``{entry}``" for entry in entries)]


def command_pages():
    """A page for each command, from what its --help says."""
    group = typer.main.get_command(build_app())
    top = typer.Context(group, info_name="bncredit")
    pages, rows, names = {}, [], group.list_commands(top)
    for name in names:
        command = group.get_command(top, name)
        context = typer.Context(command, parent=top, info_name=name)
        about = inspect.cleandoc(command.help)
        usage = " ".join(["bncredit", name, *command.collect_usage_pieces(context)])
        panels = {}
        for parameter in command.params:
            if record := parameter.get_help_record(context):
                kind = f"{parameter.param_type_name.capitalize()}s"
                panel = getattr(parameter, "rich_help_panel", None) or kind
                flags = record[0].replace("|", r"\|")
                meaning = plain(re.sub(r"default: \((.*)\)", r"default: \1", record[1]))
                panels.setdefault(panel, []).append(f"| `{flags}` | {meaning} |")
        lines = [f"# {name}", "", *(plain(part) + "\n" for part in about.split("\n\n"))]
        lines += ["```text", usage, "```"]
        for panel, options in panels.items():
            lines += ["", f"## {panel}", "", "| name | meaning |", "| --- | --- |", *options]
        pages[f"reference/commands/{name}.md"] = "\n".join(lines) + "\n"
        rows.append(f"| [{name}]({name}.md) | {plain(about.splitlines()[0])} |")
    table = "\n".join(["# Command options", "", "| command | does |", "| --- | --- |", *rows, ""])
    return pages | {"reference/commands/index.md": table + toctree(names, ":hidden:")}


def plain(text):
    """Help text as one line of Markdown, with flags as code so that their dashes stay."""
    text = re.sub(r"([\\*_|<\[])", r"\\\1", " ".join(text.replace("\\[", "[").split()))
    return re.sub(r"(?<![\w`])--[a-z][a-z-]*", r"`\g<0>`", text)
