import numpy as np
import pandas as pd
import pytest

from bncredit import read_spreads
from bncredit.factors import compare_factor_models, find_communities, fit_factor_model


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "datastream-sovereigns.xlsx",
        "bloomberg-sovereigns-semicolon.csv",
        "cdx-ig-constituents.xlsx",
        "one-file-per-name",
    ],
)
def test_every_model_fits_a_vendor_file_and_an_issuer_without_spreads(market_data, name, warned):
    panel = read_spreads(market_data / "data" / "vendor" / name)
    issuers = [*panel.issuers, "Unquoted"]
    labels = {
        "region": np.resize(["a", "b"], len(issuers)),
        "sector": np.resize([*"xyz"], len(issuers)),
    }
    comparison = compare_factor_models(panel, pd.DataFrame(labels, issuers))
    assert len(comparison.models) == 6
    fit_factor_model(panel)
    inflated = comparison.fit.at["global", "error_mean"] > 0.05
    assert inflated == ("model's mean correlation is" in warned()) == name.startswith("bloomberg")
    for model in comparison.models.values():
        assert list(model.beta.index) == issuers
        assert model.beta.between(0.1, 0.95).all()
        assert np.linalg.eigvalsh(model.correlation())[0] > 0


def test_euro18_splits_into_sovereigns_and_banks(market_data):
    spreads, book = (market_data / "data/euro18" / f"{n}.csv" for n in ("spreads", "portfolio"))
    found = find_communities(spreads, book, stability=False)
    assert found.composition("sector").to_numpy().tolist() == [[12, 0], [0, 6]]
    assert find_communities(spreads, control=True, stability=False).count == 0
    by_sector, by_community = (
        fit_factor_model(spreads, book, kind=kind) for kind in ("sector", "community")
    )
    np.testing.assert_allclose(by_community.correlation(), by_sector.correlation(), atol=1e-12)
