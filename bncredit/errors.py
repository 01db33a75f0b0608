"""The errors and warnings that bncredit raises."""

__all__ = [
    "AdjustmentWarning",
    "BncreditError",
    "BncreditWarning",
    "ConvergenceError",
    "DataWarning",
    "InputError",
    "MissingExtraError",
    "ReliabilityWarning",
]


class BncreditError(Exception):
    """Base of every error that bncredit raises on purpose."""


class InputError(BncreditError, ValueError):
    """A file, table or argument cannot be used. The message names the cause."""


class ConvergenceError(BncreditError, RuntimeError):
    """A fit or a solver did not converge, so there is no number to give."""


class MissingExtraError(BncreditError, ImportError):
    """An optional dependency is missing. The message gives the command that installs it."""


class BncreditWarning(UserWarning):
    """Base of every bncredit warning."""


class DataWarning(BncreditWarning):
    """Data was left out, filled or read in one of several possible ways."""


class AdjustmentWarning(BncreditWarning):
    """A model input was changed to make the model feasible, such as a capped gamma."""


class ReliabilityWarning(BncreditWarning):
    """A result is approximate or rests on little evidence."""
