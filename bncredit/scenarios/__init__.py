"""Stress questions put to a network: scenarios, the all-pairs matrix and reverse stress."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.scenarios._matrix import StressMatrix, stress_matrix
    from bncredit.scenarios._reverse import ReverseStress, reverse_stress
    from bncredit.scenarios._stress import stress, stress_scenarios
    from bncredit.scenarios._stress_result import ScenarioResults, StressResult
else:
    __getattr__, __dir__ = on_first_use(__name__)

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
