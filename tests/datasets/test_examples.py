"""data/ holds what the generators make. BNCREDIT_WRITE_EXAMPLES=1 writes the files afresh."""

import importlib
import os
import pkgutil

import pandas as pd
import pytest

from bncredit import datasets
from bncredit.tables import write_csv

MAKERS = {
    name: make
    for module in pkgutil.iter_modules(datasets.__path__, "bncredit.datasets.")
    for name, make in getattr(importlib.import_module(module.name), "EXAMPLES", {}).items()
}


@pytest.mark.parametrize("name", MAKERS)
def test_example_is_what_its_generator_makes(name, examples, tmp_path):
    folder = examples if os.environ.get("BNCREDIT_WRITE_EXAMPLES") else tmp_path
    write_csv(MAKERS[name](), folder / name)
    pd.testing.assert_frame_equal(pd.read_csv(examples / name), pd.read_csv(folder / name))


def test_every_example_has_a_generator_and_a_description(examples):
    assert {path.name for path in examples.glob("*.csv")} == set(MAKERS)
    described = (examples / "README.md").read_text(encoding="utf-8")
    assert [name for name in MAKERS if f"`{name}`" not in described] == []
