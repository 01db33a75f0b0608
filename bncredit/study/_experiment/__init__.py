"""Structure experiments: a network for each cell of a grid of settings and periods."""

from bncredit.study._experiment._job import experiment
from bncredit.study._experiment._result import Experiment

__all__ = ["Experiment", "experiment"]
