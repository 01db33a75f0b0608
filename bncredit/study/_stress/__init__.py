"""Stress questions on a learned network, joined to a portfolio's losses."""

from bncredit.study._stress._matrix import StressMatrix, stress_matrix
from bncredit.study._stress._result import ScenarioResults, StressResult
from bncredit.study._stress._reverse import ReverseStress, reverse_stress
from bncredit.study._stress._scenarios import stress, stress_scenarios

__all__ = [
    "ReverseStress",
    "ScenarioResults",
    "StressMatrix",
    "StressResult",
    "reverse_stress",
    "stress",
    "stress_matrix",
    "stress_scenarios",
]
