"""Comparing contagion estimators on days that they have not seen."""

from bncredit.study._compare._job import compare
from bncredit.study._compare._result import Comparison

__all__ = ["Comparison", "compare"]
