"""Factor models of asset returns, and the communities in a market's correlations."""

from bncredit.factors._communities import Communities, find_communities
from bncredit.factors._comparison import FactorComparison, compare_factor_models
from bncredit.factors._fit import FACTOR_KINDS, fit_factor_model
from bncredit.factors._model import FactorModel
from bncredit.factors._partition import variation_of_information
from bncredit.factors._stability import CommunityStability

__all__ = [
    "FACTOR_KINDS",
    "Communities",
    "CommunityStability",
    "FactorComparison",
    "FactorModel",
    "compare_factor_models",
    "find_communities",
    "fit_factor_model",
    "variation_of_information",
]
