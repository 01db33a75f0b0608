"""Factor models of asset returns, and the communities in a market's correlations."""

from bncredit.factors._model import FactorModel

__all__ = ["FactorModel"]
