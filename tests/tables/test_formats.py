import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from bncredit.errors import InputError
from bncredit.tables._write import as_named


def test_latex_is_a_booktabs_table_with_its_text_escaped():
    names = pd.Index(["AT&T 5% #1", r"[a] \input{x}", "*$x^2$~<|>--\n\nb"], name="issuer")
    table = pd.DataFrame({"std_error": [0.25, np.nan, -1.5], "n": [1, 2, 3000]}, names)
    assert as_named(table, Path("t.TEX")).splitlines()[1:] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"issuer & std\_error & n \\",
        r"\midrule",
        r"AT\&T 5\% \#1 & 0.250 & 1 \\",
        r"{[}a{]} \textbackslash{}input\{x\} &  & 2 \\",
        r"{*}\$x\textasciicircum{}2\$\textasciitilde{}\textless{}\textbar{}\textgreater{}-{}- b"
        r" & -1.500 & 3,000 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@given(st.lists(st.text("ab \\`*_[]()<>|&#;~!$", min_size=1), min_size=1, max_size=4))
def test_a_markdown_parser_reads_the_text_back(names):
    text = as_named(pd.DataFrame({"issuer": names, "std_error": 0.5}), Path("t.md"))
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    expected = ["issuer", "std_error", *(c for name in names for c in (name.strip(), "0.500"))]
    assert ["".join(part.content for part in cell) for cell in cells] == expected


def test_each_name_gets_the_format_that_it_promises(cli, examples, tmp_path):
    def written(name):
        book = examples / "portfolio-gamma.csv"
        cli("simulate", book, "--scenarios", 2000, "--to", tmp_path / name)
        return (tmp_path / name).read_text(encoding="utf-8")

    csv = written("risk.csv")
    assert csv == written("risk") == written("risk.txt") == written("risk.2024")
    assert written("risk.tsv") == csv.replace(",", "\t")
    assert len(re.findall(r"(?m)^(?:[^&\n]*&){6}[^&\n]*\\\\$", written("t.tex"))) == csv.count("\n")
    assert "| standard | var | 99.9% |" in written("risk.md")


@pytest.mark.parametrize("name", ["t.json", "t.PDF", "t.docx", "t.csv.bz2", "t.graphml"])
def test_another_formats_name_is_refused_before_the_work(cli, name):
    assert ".tex or .md" in cli("drc", "absent.csv", "--to", name, status=2).err
    assert "--edges writes" in cli("learn", "absent.csv", "--edges", name, status=2).err


def test_a_sheet_keeps_numbers_dates_and_text_apart():
    names = ["=1+1", "{=A1}", "<r><t>x</t></r>", "http://a.example", "007"]
    table = pd.DataFrame(
        {
            "loss": [1_267_413_882.25, 0, 0.5, float("nan"), float("inf")],
            "level": 0.999,
            "day": pd.Timestamp("2012-04-04"),
            "seed": [1, 2, 3, 4, 2**60 + 1],
            "linked": True,
        },
        pd.Index(names, name="=issuer"),
    )
    sheet = openpyxl.load_workbook(io.BytesIO(as_named(table, Path("t.XLSX")))).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (n, "s") for n in ["=issuer", *names]
    ]
    assert [cell.value for cell in sheet["B"]] == ["loss", 1_267_413_882.25, 0, 0.5, None, "inf"]
    assert [cell.value for cell in sheet[6]][2:] == [
        0.999,
        pd.Timestamp("2012-04-04"),
        str(2**60 + 1),
        True,
    ]
    assert [cell.number_format for cell in sheet[2]][1:4] == ["#,##0", "0.0#%", "yyyy-mm-dd"]
    assert sheet.column_dimensions["B"].width > len("1,267,413,882")


def test_what_a_sheet_cannot_hold_is_refused():
    with pytest.raises(InputError, match="1,048,576 and 1"):
        as_named(pd.DataFrame({"n": range(2**20)}), Path("t.xlsx"))
    with pytest.raises(InputError, match="40,000 under name"):
        as_named(pd.DataFrame({"name": ["x" * 40_000]}), Path("t.xlsx"))
