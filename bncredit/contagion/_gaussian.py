"""What a Gaussian factor model implies by itself, with no links between issuers."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr, ndtri, softmax
from scipy.stats import norm, qmc

from bncredit._core.checks import check_count, check_number, counted, list_names, resolve_names
from bncredit._core.normal import bivariate_normal_cdf
from bncredit._core.warnings import warn
from bncredit.contagion._frequency import known_share
from bncredit.contagion._protocol import Estimator
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

_MOST_SYSTEMATIC = 0.98
_MOST_STEPS = 500
_POINTS = 4096


class GaussianFactor(Estimator):
    """The chance that an issuer is in its tail given that the sources are, under normal factors.

    The factors are fitted to the rank-based correlations of daily spread changes, each pair on
    the days that it shares. By default the tails are as frequent as the events: a drawup for a
    source, and a drawup within the lag for the others. With loadings l and tail probabilities p,
    one source s gives::

        gamma_j = Phi2(Phi^-1(p_j), Phi^-1(p_s); l_j . l_s) / p_s.

    For several, the factors are integrated out on fixed Sobol points.

    Parameters
    ----------
    factors
        How many. The default is the number of eigenvalues above the noise edge.
    default_probability
        One PD, or one for each issuer, to size the tails instead. Gamma is then a Merton model's
        probability of default given the sources' default.

    Attributes
    ----------
    loadings_
        Issuer x independent standard normal factor.

    Examples
    --------
    >>> from bncredit.contagion import GaussianFactor
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = GaussianFactor(factors=1).fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.51
    """

    _reads_returns = True

    def __init__(
        self,
        *,
        factors: int | None = None,
        default_probability: float | Mapping[str, float] | pd.Series | None = None,
    ) -> None:
        self.factors = factors
        self.default_probability = default_probability

    def _fit(self, events: Events) -> None:
        if events.returns is None:
            raise InputError("the gaussian estimator needs spreads, but these events have none")
        count = None if self.factors is None else check_count("factors", self.factors)
        if count is not None and count >= len(self.issuers_):
            raise InputError(f"factors must be fewer than the issuers; got {count}")
        self.loadings_ = pd.DataFrame(_fit_loadings(events.returns, count), self.issuers_)
        if self.default_probability is None:
            tails = [
                known_share(table.to_numpy(float)) for table in (events.drawups, events.follows)
            ]
        else:
            tails = [self._default_probabilities()] * 2
        self._source_edge, self._issuer_edge = ndtri(np.clip(tails, 1e-12, 1 - 1e-12))
        # The points are an integration rule, the same for every fit.
        sobol = qmc.Sobol(self.loadings_.shape[1], scramble=False).random(_POINTS)
        self._points = ndtri(sobol + 0.5 / _POINTS)

    def _default_probabilities(self) -> NDArray:
        given = self.default_probability
        if not isinstance(given, Mapping | pd.Series):
            given = dict.fromkeys(self.issuers_, given)
        named = {resolve_names(k, self.issuers_, "issuer")[0]: v for k, v in given.items()}
        if missing := [name for name in self.issuers_ if name not in named]:
            raise InputError(f"default_probability lacks {list_names(missing)}")
        check = partial(check_number, "default_probability", low=0, high=1, strict=True)
        return np.array([check(named[name]) for name in self.issuers_])

    def _gamma(self, sources: list[int]) -> NDArray:
        loadings = self.loadings_.to_numpy()
        source_loadings, edge = loadings[sources], self._source_edge[sources]
        if len(sources) == 1:
            return bivariate_normal_cdf(
                self._issuer_edge, edge, loadings @ source_loadings[0]
            ) / ndtr(edge)
        # Issuers are independent given the factors. Centre the rule where the sources default.
        noise = np.sqrt(1 - (loadings**2).sum(axis=1))
        covariance = source_loadings @ source_loadings.T + np.diag(noise[sources] ** 2)
        centre = source_loadings.T @ np.linalg.solve(covariance, -norm.pdf(edge) / ndtr(edge))
        points = self._points + centre
        likelihood = log_ndtr((edge - points @ source_loadings.T) / noise[sources]).sum(axis=1)
        weights = softmax(likelihood - self._points @ centre)
        return weights @ ndtr((self._issuer_edge - points @ loadings.T) / noise)


def _fit_loadings(returns: pd.DataFrame, factors: int | None) -> NDArray:
    """Principal-axis factors: the leading eigenvectors, with the diagonal re-estimated."""
    scores = ndtri(returns.rank() / (returns.count() + 1))
    correlation = scores.corr(min_periods=20).fillna(0).to_numpy(copy=True)
    np.fill_diagonal(correlation, 1)
    if factors is None:
        noise_edge = (1 + np.sqrt(len(correlation) / max(returns.count().median(), 1))) ** 2
        factors = max(int((np.linalg.eigvalsh(correlation) > noise_edge).sum()), 1)
    for _ in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(correlation)
        loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, : -factors - 1 : -1]
        lengths = (loadings**2).sum(axis=1, keepdims=True)
        loadings *= np.sqrt(_MOST_SYSTEMATIC / np.maximum(lengths, _MOST_SYSTEMATIC))
        systematic = (loadings**2).sum(axis=1)
        if np.abs(systematic - correlation.diagonal()).max() < 1e-4:
            break
        np.fill_diagonal(correlation, systematic)
    else:
        warn(
            ReliabilityWarning(
                f"the fit of {counted(factors, 'factor')} did not converge. Try fewer"
            )
        )
    return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)
