"""The writer for users' frames, and its LaTeX under pdflatex."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.errors import DataWarning, InputError
from bncredit.study import compare_markets
from bncredit.tables import write_table
from bncredit.tables._latex import _ESCAPES
from tests.contagion.plain import Constant

WIDE = pd.DataFrame(
    np.arange(90 * 14).reshape(90, 14) / 1e4 - 0.01,
    pd.Index([f"Issuer {k}" for k in range(90)], name="issuer"),
    [f"mean_absolute_error_{k}" for k in range(14)],
)


def test_columns_and_decimals_are_chosen(tmp_path):
    frame = pd.DataFrame({"a": [0.126], "b": [2], "c": ["λ ≤ 1"]}, ["row"])
    write_table(frame, tmp_path / "t.tex", columns=["c", "a"], decimals=2)
    assert r"row & $\lambda$ $\leq$ 1 & 0.13 \\" in (tmp_path / "t.tex").read_text()
    write_table(frame, tmp_path / "t.csv", columns="b")
    assert (tmp_path / "t.csv").read_text() == ",b\nrow,2\n" and not frame.attrs
    with pytest.raises(InputError, match="unknown column 'd'"):
        write_table(frame, tmp_path / "t.md", columns="d")
    with pytest.warns(DataWarning, match="pdflatex has no Ж"):
        write_table(frame.assign(c="Ж"), tmp_path / "t.tex")


def test_panels_repeat_the_labels_and_hold_each_number_once(tmp_path):
    write_table(WIDE, tmp_path / "t.tex", decimals=4)
    text = re.sub(r".*\\kill", "", (tmp_path / "t.tex").read_text())
    assert text.count("Issuer 89 &") == text.count(r"\begin{longtable}") > 1
    numbers = sorted(map(float, re.findall(r"& (-?\d\.\d{4})", text)))
    np.testing.assert_allclose(numbers, WIDE.to_numpy().ravel(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
def test_every_table_compiles_and_stays_on_the_page(small_market, tmp_path):
    labels = ["λ = 10", "R&D 5% #1_a", "Société Générale", "pooled-own-drawup", "Сбербанк"]
    estimators = {f"{label} {k}": Constant(0.3 + k / 20) for label in labels for k in range(4)}
    options = {"folds": 2, "rolling": 400, "step": 300, "sizes": 1}
    result = bncredit.compare(small_market, estimators | {"rank": "countryrank"}, **options)
    result.save(tmp_path / "one", formats="tex")
    markets = {f"Bloomberg sovereigns {k}": small_market.spreads.iloc[:, k:] for k in range(3)}
    compare_markets(markets, "countryrank", folds=2).save(tmp_path / "league", formats="tex")
    grid = bncredit.experiment(
        small_market.spreads, breaks="2016-05-02", permutations=19, replicates=0
    )
    grid.save(tmp_path / "grid", formats="tex")
    signs = [*_ESCAPES, *map(chr, range(0xA1, 0x250)), *"中–—‘’“”…€", "word " * 40, "x" * 200]
    write_table(pd.DataFrame({"sign": signs, "n": 1.5}), tmp_path / "one/signs.tex")
    write_table(WIDE, tmp_path / "one/wide.tex")

    tables = "".join(
        rf"\input{{{p.relative_to(tmp_path)}}}\clearpage " for p in tmp_path.glob("*/*.tex")
    )
    # At 11 pt, the line holds the fewest letters.
    top = r"\documentclass[11pt]{article}\usepackage{booktabs,longtable}"
    (tmp_path / "paper.tex").write_text(rf"{top}\begin{{document}}{tables}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert not re.findall(r"(?s).{80}Overfull \\[hv]box.{60}", done.stdout)
