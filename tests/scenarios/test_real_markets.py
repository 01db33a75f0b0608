import numpy as np
import pandas as pd
import pytest

from bncredit import learn, stress
from bncredit.study import reverse_stress, stress_matrix

pytestmark = pytest.mark.usefixtures("warned")


def test_one_climb_on_euro18_gives_the_reference_answers(cli, market_data, tmp_path):
    model, edges, table = (tmp_path / name for name in ("m.json", "e.csv", "s.csv"))
    spreads = market_data / "data/euro18/spreads.csv"
    cli("learn", spreads, "--replicates", 0, "--to", model, "--edges", edges)
    assert len(pd.read_csv(edges)) == 31
    expected = pd.read_csv(market_data / "reference/euro18-queries.csv", index_col="issuer")
    for sources in (["ITALY"], ["BNP", "DB", "SANT"]):
        cli("stress", model, *(f"--default={name}" for name in sources), "--to", table)
        ours = pd.read_csv(table, index_col="issuer").loc[expected.index]
        given = expected["_".join(["given", *sources])]
        np.testing.assert_allclose(ours["probability"], given, rtol=0, atol=1e-9)
        np.testing.assert_allclose(ours["baseline"], expected["baseline"], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("file", "issuers"), [("euro18/spreads.csv", 18), ("vendor/cdx-ig-constituents.xlsx", 53)]
)
def test_stress_on_real_spreads_equals_pgmpy(market_data, file, issuers):
    from pgmpy.inference import VariableElimination

    network = learn(market_data / "data" / file, replicates=25, min_coverage=0)
    assert len(network.nodes) == issuers

    def theirs(model, evidence, names):
        engine = VariableElimination(model)
        answers = (engine.query([name], evidence, show_progress=False) for name in names)
        return [
            1 - answer.values[answer.state_names[answer.variables[0]].index("0")]
            for answer in answers
        ]

    model, matrix = network.to_pgmpy(), stress_matrix(network)
    first, second, third, *rest = matrix.ranking["issuer"]
    row = matrix.probabilities.loc[first, rest]
    np.testing.assert_allclose(row, theirs(model, {first: "1"}, rest), rtol=0, atol=1e-12)

    result = stress(network, first, calm=third, force_default=second).table.set_index("issuer")
    evidence = {first: "1", second: "1", third: "0"}
    for column, peer in (("probability", model.do([second])), ("observed", model)):
        expected = theirs(peer, evidence, rest)
        np.testing.assert_allclose(result.loc[rest, column], expected, rtol=0, atol=1e-12)

    book = pd.DataFrame({"issuer": network.nodes, "exposure": 1, "lgd": 1, "pd": 0.01})
    worst = reverse_stress(network, book, sizes=2, top=1)
    others = [name for name in network.nodes if name not in worst.sets[0]]
    followers = sum(theirs(model, dict.fromkeys(worst.sets[0], "1"), others))
    assert worst.table.at[0, "expected_loss"] == pytest.approx(2 + followers)
