import numpy as np
import pytest
from scipy.special import ndtri

from bncredit.datasets import synthetic_default_counts
from bncredit.errors import DataWarning, InputError
from bncredit.losses import RoeschWinterfeldt, compare_mechanisms, simulate
from tests.rivals.plain import assert_counts_follow, book, rates, sector_distribution


def run(portfolio, mechanism, scenarios=100, **options):
    return simulate(portfolio, None, {"m": mechanism}, scenarios=scenarios, levels=[0.5], **options)


def infectors(portfolio, **options):
    table = run(portfolio, RoeschWinterfeldt(1, **options)).calibration
    return table["issuer"][table["infecting"]].tolist()


@pytest.mark.parametrize("factor", [2, 0, -1])
def test_one_sector_has_the_distribution_of_the_papers_equations(factor):
    portfolio = book(16, infecting=[True] * 4 + [False] * 12)
    result = run(portfolio, RoeschWinterfeldt(factor), 60_000, keep_losses=True)
    exact = sector_distribution(4, 12, 0.05, 0.2, factor)
    assert_counts_follow(result.losses["m"].to_numpy(), exact)
    assert (np.sign(result.losses["m"] - result.losses["standard"]) * factor >= 0).all()
    assert result.preserves_pd["m"] == (factor == 0)


def test_the_true_model_of_table_6():
    cells = synthetic_default_counts(1)
    rows = cells.loc[cells.index.repeat(cells["obligors"])]
    high = (rows["rating"] == "B").to_numpy()
    labels = {name: rows[name].to_numpy() for name in ("sector", "infecting")}
    portfolio = book(8000, pd=np.where(high, 0.1, 0.05), beta=np.where(high, 0.1, 0.2), **labels)
    losses = run(portfolio, RoeschWinterfeldt(2), 3000, keep_losses=True).losses["m"]
    assert losses.mean() == pytest.approx(811, abs=3 * losses.sem())
    assert losses.std() == pytest.approx(713, abs=3 * (losses - 811).pow(2).sem() / (2 * 713))

    def worst_years(rng, count):
        return ndtri(0.005 * rng.random((count, 1)))

    # The worst 0.1% of losses all lie in the factor's worst 0.5%, as a fifth of them.
    options = {"scenarios": 3000, "levels": [0.8], "factor_draws": worst_years}
    found = compare_mechanisms(portfolio, contagion_factor=2, **options)
    errors = found.simulation.risk["std_error"].to_numpy()[-2:]
    gaps = found.tails.iloc[-1][["var", "cvar"]].to_numpy(float) - [5074, 5562]
    assert (errors < 30).all() and (np.abs(gaps) < 3 * errors).all()


def test_contagion_stays_within_a_sector_and_spares_infectors():
    portfolio = book(
        5, pd=[1, 1e-9, 1e-9, 1e-9, 1e-9], sector=list("XXXYY"), infecting=[1, 1, 0, 1, 0]
    )
    found = rates(run(portfolio, RoeschWinterfeldt(40)), "m")
    assert found["probability"].tolist() == [1, 0, 1, 0, 0]


def test_infectors_are_flagged_or_the_largest_of_each_sector():
    portfolio = book(9, exposure=[1, -9, 3, 4, 5, 1, 2, 4, 3], sector=list("XXXXXYYYY"))
    assert infectors(portfolio) == ["F1", "F7"]
    assert infectors(portfolio, infector_share=0.5) == ["F1", "F4", "F7", "F8"]
    flagged = portfolio.assign(Infecting=["yes", None, *["no"] * 6, "Y"])
    assert infectors(flagged) == ["F0", "F8"]
    assert infectors(flagged, infector_share=0.2) == ["F1", "F7"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "equal exposures compete"),
        ({"sector": list("XXYY"), "infecting": [1, 0, 0, 0]}, "no infector in sector Y"),
        ({"sector": ["X", "X", None, None], "infecting": [1, 0, 1, 0]}, "no sector for F2, F3"),
    ],
)
def test_a_doubtful_choice_of_infectors_is_announced(columns, message):
    with pytest.warns(DataWarning, match=message):
        infectors(book(4, **columns))


def test_bad_settings_are_errors():
    with pytest.raises(InputError, match="both infecting and infected"):
        infectors(book(3, infecting=1))
    with pytest.raises(InputError, match="infector_share must be"):
        RoeschWinterfeldt(1, infector_share=20)
    with pytest.raises(InputError, match="contagion_factor must be"):
        RoeschWinterfeldt(np.nan)
