"""Whole jobs that join the other packages."""

from bncredit.study._compare import Comparison, compare
from bncredit.study._drc import DefaultRiskCharge, default_risk_charge
from bncredit.study._experiment import Experiment, experiment
from bncredit.study._learn import learn
from bncredit.study._run._job import run
from bncredit.study._run._result import RunResult
from bncredit.study._stress import (
    ReverseStress,
    ScenarioResults,
    StressMatrix,
    StressResult,
    reverse_stress,
    stress,
    stress_matrix,
    stress_scenarios,
)
from bncredit.study._uncertainty import RiskRange, risk_range

__all__ = [
    "Comparison",
    "DefaultRiskCharge",
    "Experiment",
    "ReverseStress",
    "RiskRange",
    "RunResult",
    "ScenarioResults",
    "StressMatrix",
    "StressResult",
    "compare",
    "default_risk_charge",
    "experiment",
    "learn",
    "reverse_stress",
    "risk_range",
    "run",
    "stress",
    "stress_matrix",
    "stress_scenarios",
]
