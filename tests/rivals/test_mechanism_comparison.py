import pytest

from bncredit import workers
from bncredit.errors import InputError
from bncredit.losses import NoContagion, compare_mechanisms
from tests.rivals.plain import book

PORTFOLIO = book(
    10, exposure=range(10, 0, -1), sovereign=[None] + ["F0"] * 9, gamma=[None] + [0.6] * 9
)
EVERY = {"weights": 0.8, "contagion_factor": 1, "infection": 0.05, "levels": [0.9, 0.99]}


@pytest.fixture(scope="module")
def comparison():
    return compare_mechanisms(PORTFOLIO, **EVERY, scenarios=50_000, keep_losses=True)


def test_exactly_the_mechanisms_that_say_so_preserve_the_mean(comparison):
    means = comparison.simulation.risk.query("measure == 'mean'").set_index("model")
    near = (means["value"] - 55 * 0.05).abs() < 4 * means["std_error"]
    assert near.to_dict() == comparison.preserves_mean
    assert list(near.index[~near]) == ["roesch-winterfeldt", "davis-lo"] and len(near) == 5
    assert not comparison.skipped


def test_absolute_and_relative_measures_follow_their_definitions(comparison):
    for row in comparison.tails.itertuples():
        losses = comparison.simulation.losses[row.model]
        var = losses.sort_values().iloc[round(row.level * len(losses)) - 1]
        cvar = losses[losses >= var].mean()
        expected = var, cvar, var - losses.mean(), cvar - losses.mean()
        assert (row.var, row.cvar, row.relative_var, row.relative_cvar) == pytest.approx(expected)


def test_cvar_at_a_var_of_0_is_the_mean():
    row = compare_mechanisms(book(1), scenarios=2000, levels=[0.5]).tails.iloc[0]
    assert (row["var"], row["cvar"]) == (0, pytest.approx(row["mean"]))


def test_results_do_not_depend_on_the_workers(comparison):
    with workers(1):
        again = compare_mechanisms(PORTFOLIO, **EVERY, scenarios=50_000)
    assert again.tails.equals(comparison.tails)


def test_mechanisms_without_inputs_are_listed_and_ones_own_joins():
    found = compare_mechanisms(book(3), None, {"mine": NoContagion()}, scenarios=500, levels=[0.9])
    assert list(found.preserves_mean) == ["standard", "mine"] and len(found.skipped) == 4
    assert "not run: needs weights" in repr(found)


def test_ratios_are_to_the_reference(comparison):
    lines = comparison.plot_ratios("structural").axes[0].lines
    var = comparison.tails.query("level == 0.99").set_index("model")["var"]
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx(list(var / var["structural"]))


@pytest.mark.parametrize("options", [{"infector_share": 0.2}, {"mechanisms": [NoContagion()]}])
def test_bad_options_are_errors(options):
    with pytest.raises(InputError, match=next(iter(options))):
        compare_mechanisms(PORTFOLIO, **options)
