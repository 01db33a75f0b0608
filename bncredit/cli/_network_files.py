"""Reading and writing for the commands that work on networks."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

if TYPE_CHECKING:
    import pandas as pd

ModelArgument = Annotated[
    Path, Argument(metavar="MODEL", help="From `learn` or `run`, or a BIF, XMLBIF or NET file.")
]


def write_together(
    files: "Mapping[Path | None, str | pd.DataFrame]",
    out: Path | None = None,
    folder: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write `files`, and `folder` into `out`, and return the lines that say so.

    No file takes its place until all are written. A path of None is an output nobody asked for.
    """
    from bncredit.tables import atomic_file, write_csv, write_folder

    wanted = {path: content for path, content in files.items() if path}
    with ExitStack() as stack:
        for path, content in wanted.items():
            temporary = stack.enter_context(atomic_file(path))
            if isinstance(content, str):
                temporary.write_bytes(content.encode())
            else:
                write_csv(content, temporary)
        if out and folder:
            write_folder(out, folder)
    return [f"Wrote {path}" for path in (*wanted, out) if path]
