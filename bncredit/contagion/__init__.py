"""Estimators of conditional default probability, their uncertainty, and stress scenarios."""

from bncredit.contagion._frequency import BaseRate, PairwiseFrequency
from bncredit.contagion._gaussian import GaussianFactor
from bncredit.contagion._intervals import GammaIntervals, gamma_intervals
from bncredit.contagion._latent import LatentRegime
from bncredit.contagion._network import NetworkEstimator, PooledNetworks
from bncredit.contagion._placebo import PlaceboResult, placebo
from bncredit.contagion._protocol import ContagionEstimator
from bncredit.contagion._ranks import CountryRank, DebtRank
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.contagion._registry import ESTIMATORS, estimator_name, make_estimator

__all__ = [
    "ESTIMATORS",
    "BaseRate",
    "ContagionEstimator",
    "CountryRank",
    "DebtRank",
    "GammaIntervals",
    "GaussianFactor",
    "LatentRegime",
    "NetworkEstimator",
    "PairwiseFrequency",
    "PlaceboResult",
    "RegimeNetwork",
    "PooledNetworks",
    "estimator_name",
    "gamma_intervals",
    "make_estimator",
    "placebo",
]
