"""Every later version must open the model files of each format version. Never write them afresh.

Both were learned from synthetic spreads. Version 2 has a hidden node.
The expected answers are pgmpy's.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bncredit import load_network, stress

MODEL = Path(__file__).parent / "fixtures/model-v1.json"
EXPECTED = pd.read_csv(MODEL.with_name("model-v1-queries.csv"), keep_default_na=False)


@pytest.mark.parametrize("sources", ["", "Ruritania", "Boojum Bank;Snark Oil;Jubjub Air"])
def test_it_gives_the_same_answers(cli, tmp_path, sources):
    expected = EXPECTED[EXPECTED["sources"] == sources].set_index("issuer")["probability"]
    names = sources.split(";") if sources else []
    assert len(expected) == 18 - len(names)
    found = load_network(MODEL).query(dict.fromkeys(names, "1")).of(["0.5", "1"])
    np.testing.assert_allclose(found["probability"][expected.index], expected, rtol=0, atol=1e-11)
    if names:
        cli("stress", MODEL, *(f"--default={name}" for name in names), "--to", tmp_path / "s.csv")
        found = pd.read_csv(tmp_path / "s.csv", index_col="issuer")
        np.testing.assert_allclose(found["probability"][expected.index], expected, rtol=1e-9)


def test_version_2_keeps_its_node_hidden():
    table = stress(MODEL.with_name("model-v2.json"), "Ruritania").table
    expected = [1, 0.785925948988, 0.587715414159, 0.78677467681, 0.638112655176, 0.793837246002]
    np.testing.assert_allclose(table["probability"], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("version", [1, 2])
def test_saving_it_again_loses_nothing(tmp_path, version):
    model = MODEL.with_name(f"model-v{version}.json")
    load_network(model).save(tmp_path / "again.json")
    before, after = (json.loads(path.read_bytes()) for path in (model, tmp_path / "again.json"))
    assert before["version"] == after["version"] == version
    for field in ("metadata", "edges", "nodes"):
        assert after[field] == before[field]
