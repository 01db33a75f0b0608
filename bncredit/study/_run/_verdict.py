"""Which of a run's estimators forecast best, on days that it was not fitted on."""

import pandas as pd

from bncredit._checks import counted
from bncredit._warn import collect_warnings
from bncredit.contagion import BaseRate, ContagionEstimator
from bncredit.contagion._refits import refit_template
from bncredit.errors import InputError
from bncredit.spreads import Events
from bncredit.study._compare._fits import BASE, fit_all
from bncredit.study._compare._folds import make_folds
from bncredit.study._compare._job import source_sets
from bncredit.study._compare._scores import score_folds

_COLUMNS = ["estimator", "sources", "brier", "skill", "beats_base_rate"]
_SIZES, _SETS, _FOLDS = [1, 3], 60, 5


def held_out(
    fitted: dict[str, ContagionEstimator], events: Events, root: int
) -> tuple[pd.DataFrame, str]:
    """`compare`'s scores, with each estimator's cheaper settings for refits, and their verdict."""
    if not fitted:
        return pd.DataFrame(columns=_COLUMNS), ""
    chosen = {name: refit_template(one, one, None)[0] for name, one in fitted.items()}
    cases = source_sets(events.issuers, _SIZES, _SETS, root)
    try:
        with collect_warnings(forward=False):
            folds = make_folds(events, _FOLDS, None, False)
            gammas, _ = fit_all({BASE: BaseRate()} | chosen, events, folds, cases, True, False)
            scores = score_folds(gammas, events, folds, cases, _SIZES, 0.95, root)[0]
    except InputError as error:
        return pd.DataFrame(columns=_COLUMNS), f"No forecast could be tested: {error}."
    base = scores["sources"].map(scores[scores["estimator"] == BASE].set_index("sources")["brier"])
    scores = scores.assign(skill=1 - scores["brier"] / base, beats_base_rate=scores["upper"] < 0)
    return scores[_COLUMNS], _verdict(scores, list(fitted))


def _verdict(scores: pd.DataFrame, names: list[str]) -> str:
    def skill(name: str) -> str:
        own = scores[scores["estimator"] == name]
        return " and ".join(
            f"{abs(share):.1%} {'below' if share >= 0 else 'above'} given {counted(size, 'source')}"
            for size, share in zip(own["sources"], own["skill"], strict=True)
        )

    means = scores[scores["estimator"].isin(names)].groupby("estimator", sort=False)["skill"].mean()
    lead, untested = names[0], [name for name in names if name not in means.index]
    if means.empty:
        text = "No forecast could be tested on held-out days."
    elif not scores["beats_base_rate"].any():
        text = (
            "On held-out days of these spreads no estimator forecast better than the base rate, "
            "beyond chance. So these data do not show who follows whom."
        )
    else:
        best = str(means.idxmax())
        text = f"On held-out days of these spreads {best} forecast best"
        text += "" if best == lead or lead in untested else f", not {lead}, which leads this run"
        text += f". Against the base rate's Brier score, its own is {skill(best)}"
        others = means.drop(best)
        if rival := lead if lead in others else others.idxmax() if len(others) else None:
            text += f"; that of {rival} is {skill(str(rival))}"
        text += "."
    return text + "".join(f" {name} could not be fitted on part of the days." for name in untested)
