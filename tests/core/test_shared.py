import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from bncredit._core.checks import check_count, check_number, import_extra, resolve_names
from bncredit._core.display import format_table
from bncredit._core.graph_drawing import draw_graph
from bncredit._core.warnings import collect_warnings, warn
from bncredit.cli._output import show
from bncredit.errors import DataWarning, InputError, MissingExtraError


def test_counts_and_numbers_state_their_rule():
    assert check_count("scenarios", 1e6) == 1_000_000
    for bad in (0, 2.5, True, "3", np.nan):
        with pytest.raises(InputError, match="scenarios must be a whole number of at least 1"):
            check_count("scenarios", bad)
    with pytest.raises(InputError, match="level must be above 0 and below 1; got 1"):
        check_number("level", 1, 0, 1, strict=True)


def test_names_match_whatever_their_case_and_the_nearest_is_offered():
    assert resolve_names(["bank  a", "Bank A"], ["Bank A", "Bank B"], "issuer") == ["Bank A"]
    with pytest.raises(InputError, match="unknown issuer 'Itlay'; did you mean 'ITALY'"):
        resolve_names("Itlay", ["ITALY", "SPAIN"], "issuer")


def test_a_missing_extra_gives_the_command():
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[hmm\]"'):
        import_extra("a_module_that_is_not_there", "hmm")


def test_collected_warnings_are_distinct_and_point_at_the_caller():
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        with collect_warnings(forward=True) as found:
            warn(DataWarning("gap"))
            warn(DataWarning("gap"))
    assert [str(warning) for warning in found] == ["gap"]
    assert [(str(w.message), w.filename) for w in issued] == [("gap", __file__)]


def test_money_has_separators_and_small_numbers_keep_their_digits():
    table = pd.DataFrame({"level": [0.999, np.nan], "value": [1234567.8, 250], "pd": [3e-4, 0.2]})
    assert format_table(table).to_numpy().tolist() == [
        ["99.9%", "1,234,568", "0.0003"],
        ["", "250", "0.2"],
    ]


def test_names_stay_text_on_a_terminal(capsys):
    show(pd.DataFrame({"issuer": ["[bold]A[/bold]", "B\x1b[2J", ":smile:"]}))
    out = capsys.readouterr().out
    assert "[bold]A[/bold]" in out and ":smile:" in out and "\x1b" not in out


@pytest.mark.parametrize("count", [1, 2, 53])
def test_no_labels_of_a_graph_overlap(count):
    rng = np.random.default_rng(0)
    names = [f"Issuer $x_{n}^$ " + "long " * rng.integers(3) for n in range(count)]
    arcs = {(names[rng.integers(n)], names[n]): {} for n in range(1, count - 3)}
    figure = draw_graph(names, arcs, values=dict.fromkeys(names, 0.5), sources=names[:1])
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == count
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
