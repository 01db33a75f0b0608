"""What a table's file name promises: LaTeX, Markdown, tabs, or else CSV."""

import re
from pathlib import Path

import pandas as pd

from bncredit._display import format_table
from bncredit.errors import InputError
from bncredit.tables._write import spreadsheet_safe

# Other programs take these for another format. Any other name, such as .txt or none, holds CSV.
_OTHER_FORMATS = """
    xls xlsx xlsm xlsb xlt xltx ods numbers doc docx odt rtf ppt pptx pdf ps eps
    parquet pq feather arrow ipc orc avro h5 hdf hdf5 nc pkl pickle npy npz mat rds rda rdata
    dta sav sas7bdat xpt dbf db sqlite sqlite3 duckdb sql psv
    json jsonl ndjson xml yaml yml toml html htm xhtml rst adoc org typ ipynb
    png jpg jpeg gif svg tif tiff bmp webp gz tgz bz2 xz zst lz4 zip 7z rar tar
    bif xmlbif xdsl net dot gv graphml gml gexf
"""
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "{}$&#_%"}
    | {sign: "{" + sign + "}" for sign in "[]*`"}  # arguments of the \\ before them, or ligatures
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_MARKDOWN = re.compile(r"[\\`*\[\]|~$^]|(?<![^\W_])_|_(?![^\W_])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def check_table_name(path: Path, option: str) -> None:
    """Refuse a suffix that names a format which is not written."""
    if path.suffix.lower()[1:] in _OTHER_FORMATS.split():
        raise InputError(
            f"{option} writes CSV, tab-separated text, LaTeX or Markdown, so name the file .csv, "
            f".tsv, .tex or .md; got {path}"
        )


def as_named(table: pd.DataFrame | str, path: Path) -> pd.DataFrame | str:
    """The text that `path` promises. Text, and a table that is to be CSV, pass through.

    LaTeX and Markdown are for reading, so their numbers are rounded as when printed.
    """
    if isinstance(table, str):
        return table
    suffix = path.suffix.lower()
    if suffix in (".tex", ".latex", ".ltx"):
        return _latex(*_cells(table))
    if suffix in (".md", ".markdown", ".qmd", ".rmd"):
        return _markdown(*_cells(table))
    if suffix in (".tsv", ".tab"):
        return spreadsheet_safe(table).to_csv(sep="\t", index=False, lineterminator="\n")
    return table


def _cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool]]:
    """The rows of text, the header first, and which columns hold numbers."""
    text = format_table(table)
    labels = text.shape[1] - table.shape[1]
    rows = [text.columns, *text.itertuples(index=False, name=None)]
    numeric = [False] * labels + [dtype.kind in "iuf" for dtype in table.dtypes]
    return [[_CONTROL.sub(" ", cell) for cell in row] for row in rows], numeric


def _latex(rows: list[list[str]], numeric: list[bool]) -> str:
    def escaped(cell: str) -> str:
        return re.sub("-(?=-)", "-{}", cell.translate(_LATEX))

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    columns = "".join("r" if right else "l" for right in numeric)
    top = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    return "\n".join([*top, header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(rows: list[list[str]], numeric: list[bool]) -> str:
    cells = [[_MARKDOWN.sub(r"\\\g<0>", cell).translate(_ENTITIES) for cell in row] for row in rows]
    cells.insert(1, ["---:" if right else "---" for right in numeric])
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)
