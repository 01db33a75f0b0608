"""What `bncredit stress` prints for each kind of result. It is imported on use."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.display import format_level, format_value
from bncredit.cli._output import say, show
from bncredit.scenarios import ReverseStress, ScenarioResults, StressMatrix, StressResult

_MOST_ROWS = 200


def _show_one(result: StressResult) -> None:
    show(_rounded(result.summary()), result.name, _MOST_ROWS)
    if result.joint is not None and result.answer is not None:
        errors = [] if result.joint["std_error"].any() else ["std_error"]
        show(_rounded(result.joint.drop(columns=errors)), f"Of {list_names(result.group, 8)}")
        count, size = int(result.answer["at_least"]), len(result.group)
        how_many = "All" if count == size else f"At least {count} of the"
        say(
            f"{how_many} {size} follow with probability {result.answer['probability']:.4g}, "
            f"against {result.answer['baseline']:.4g} at baseline."
        )
        say("")
    if result.likeliest is not None:
        say(f"The likeliest set of followers {_likeliest(result)}")
        say("")
    _show_risk(result.risk)
    how = "Exact inference"
    if result.inference != "exact":
        kind = "accepted" if result.inference == "logic" else "effective"
        how = (
            f"{result.inference.capitalize()} sampling, "
            f"{counted(result.effective_draws, kind + ' draw')}"
        )
    say(f"{how}. The model sees this scenario on {100 * result.evidence_probability:.3g}% of days.")


def _show_many(results: ScenarioResults) -> None:
    show(results.probabilities.map("{:.3f}".format), "Probability of following", _MOST_ROWS)
    show(results.summary(), most=_MOST_ROWS)
    for name, result in results.results.items():
        if result.likeliest is not None:
            say(f"{name}: the likeliest set of followers {_likeliest(result)}")
    _show_risk(results.risk)


def _likeliest(result: StressResult) -> str:
    others = result.table[result.table["state"] == ""]
    return (
        f"has probability {result.likeliest_probability:.3g}: "
        f"{list_names(result.likeliest, _MOST_ROWS) if result.likeliest else 'no one'}. "
        f"On average {others['probability'].sum():.1f} of the {len(others)} follow."
    )


def _show_matrix(result: StressMatrix) -> None:
    show(_rounded(result.ranking), "Systemic importance", _MOST_ROWS)
    say("impact: how far its default lifts the others above baseline, on average.")
    say("vulnerability: how far theirs lift it. --to writes the matrix, and --out its heat map.")


def _show_reverse(result: ReverseStress) -> None:
    table = result.summary()
    for search in result.search.itertuples():
        tried = "all" if search.exhaustive else f"not exhaustive: {search.searched:,} of"
        title = f"The worst sets of {search.size} ({tried} {search.possible:,} tried)"
        show(table[table["size"] == search.size].drop(columns="size"), title, _MOST_ROWS)
    say(f"The expected loss at baseline is {format_value(result.baseline)}.")


def _show_risk(risk: pd.DataFrame | None) -> None:
    if risk is not None:
        names = risk["measure"].replace({"var": "VaR", "es": "ES"})
        headers = (names + " " + risk["level"].map(format_level)).str.strip()
        wide = risk.assign(header=headers).pivot(index="scenario", columns="header", values="value")
        wide = wide.loc[risk["scenario"].unique(), headers.unique()]
        wide.insert(1, "its std_error", risk[names == "mean"].set_index("scenario")["std_error"])
        show(wide, "Loss if every spread jump were a default", _MOST_ROWS)


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Probabilities to four decimals, so that a rounding error does not show as 1e-17."""
    shares = [name for name in table.select_dtypes(float) if not name.endswith("loss")]
    layout = "{:z.4f}".format
    return table.assign(**{name: table[name].map(layout, "ignore") for name in shares})


VIEWS: dict[type, Callable[[Any], None]] = {
    StressResult: _show_one,
    ScenarioResults: _show_many,
    StressMatrix: _show_matrix,
    ReverseStress: _show_reverse,
}
