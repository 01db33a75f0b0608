"""Whole jobs that join the other packages.

The names that moved to `bncredit.scenarios` can still be imported from here.
"""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.scenarios import (
        ReverseStress,
        ScenarioResults,
        StressMatrix,
        StressResult,
        reverse_stress,
        stress,
        stress_matrix,
        stress_scenarios,
    )
    from bncredit.study._book import link_portfolio
    from bncredit.study._compare import compare
    from bncredit.study._comparison import Comparison
    from bncredit.study._drc import DefaultRiskCharge, default_risk_charge
    from bncredit.study._experiment import experiment
    from bncredit.study._experiment_result import Experiment
    from bncredit.study._explain import Explanation, explain
    from bncredit.study._extremes import Extremes, extremes
    from bncredit.study._league import League, compare_markets
    from bncredit.study._learn import learn
    from bncredit.study._proxies import Proxies
    from bncredit.study._rerun import replay, reprice
    from bncredit.study._risk_range import RiskRange, risk_range
    from bncredit.study._run import run
    from bncredit.study._run_result import AddOn, CascadeResult, Pricing, RunResult
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "AddOn",
    "CascadeResult",
    "Comparison",
    "DefaultRiskCharge",
    "Experiment",
    "Explanation",
    "Extremes",
    "League",
    "Pricing",
    "Proxies",
    "ReverseStress",
    "RiskRange",
    "RunResult",
    "ScenarioResults",
    "StressMatrix",
    "StressResult",
    "compare",
    "compare_markets",
    "default_risk_charge",
    "experiment",
    "explain",
    "extremes",
    "learn",
    "link_portfolio",
    "replay",
    "reprice",
    "reverse_stress",
    "risk_range",
    "run",
    "stress",
    "stress_matrix",
    "stress_scenarios",
]
