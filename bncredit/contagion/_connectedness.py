"""The field's standard measures of who moves whom, each with its own table.

None of them gives a probability of following, which `Calibrated` adds. Folds and resamples skip
and repeat days, so every lag here stops at a seam.
"""

from itertools import permutations, product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc

from bncredit._core.checks import check_count, check_number, counted, list_names
from bncredit._core.warnings import warn
from bncredit.bayesnet import learn_network
from bncredit.contagion._calibration import Calibrated
from bncredit.contagion._frequency import known_share, pair_table
from bncredit.contagion._regressions import (
    SINGULAR,
    SPARE_DAYS,
    granger_tests,
    hawkes_rates,
    quantile_slopes,
)
from bncredit.errors import DataWarning, ReliabilityWarning
from bncredit.spreads import Events

_HALF_LIVES = (0.5, 1.0, 2.0, 4.0, 8.0)


class _OnChanges(Calibrated):
    """A measure on the daily log changes of spreads."""

    _reads_returns = True

    def _changes(self, events: Events) -> NDArray:
        if events.returns is None:
            raise self._refusal("it needs spreads, but these events have none")
        return events.returns.to_numpy(float)

    def _correlation(self, values: NDArray) -> NDArray:
        if (flat := values.std(axis=0) < SINGULAR).any():
            raise self._refusal(
                f"the covariance is singular, as nothing moves {list_names(self.issuers_[flat])}"
            )
        return np.corrcoef(values.T)

    def _check_rank(self, correlation: NDArray) -> None:
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < SINGULAR:
            tied = self.issuers_[np.abs(vectors[:, values < SINGULAR]).max(axis=1) > 1e-4]
            raise self._refusal(
                f"the covariance is singular, as the changes of {list_names(tied)} determine one "
                "another. Leave one out"
            )

    def _check_pairs(self, table: NDArray, need: str) -> None:
        """Name the pairs that have no value, and refuse a table without any."""
        unknown = np.isnan(table) & ~np.eye(len(table), dtype=bool)
        if np.isnan(table).all():
            raise self._refusal(f"too few days, or a singular covariance: no pair has {need}")
        if unknown.any():
            pairs = np.argwhere(np.triu(unknown | unknown.T))
            names = list_names((" and ".join(self.issuers_[pair]) for pair in pairs), 5)
            warn(DataWarning(f"{self._name} needs {need}, so a median link stands in for {names}"))


class DieboldYilmaz(_OnChanges):
    """Spillovers: the generalised variance decomposition of a VAR on daily log spread changes.

    With moving-average matrices A_h and error covariance S, source j's share of issuer i is::

        theta_ij = sum over h < horizon of (A_h S)_ij^2 / S_jj,

    scaled to sum to 1 over j. It uses the days on which every issuer has a quote, as on the `order`
    days before.

    Parameters
    ----------
    order
        Of the VAR: its number of past days.
    horizon
        Of the forecasts whose errors are decomposed, in days.

    Attributes
    ----------
    spillovers_
        Source x issuer: the source's share of the variance of the issuer's forecast error. Each
        column sums to 1.
    total_spillover_
        The spillover index: the mean share that comes from other issuers.
    directional_spillovers_
        By issuer: `to`, the sum of its shares of the others; `from`, the others' share of its own;
        and `net`, the first less the second. Times 100, they are the margins of the usual table.

    References
    ----------
    Diebold and Yilmaz (2012), Better to give than to receive: predictive directional measurement of
    volatility spillovers, International Journal of Forecasting 28(1).

    Examples
    --------
    >>> import bncredit
    >>> fitted = DieboldYilmaz().fit(bncredit.find_drawups("data/spreads.csv"))
    >>> round(fitted.total_spillover_, 2)
    0.44
    """

    _name = "diebold-yilmaz"

    def __init__(self, *, order: int = 2, horizon: int = 10) -> None:
        self.order = order
        self.horizon = horizon

    def _links(self, events: Events) -> NDArray:
        from statsmodels.tsa.vector_ar.var_model import ma_rep

        order = check_count("order", self.order)
        horizon = check_count("horizon", self.horizon)
        history = _lagged(self._changes(events), events.consecutive, order)
        history = history[~np.isnan(history).any(axis=(1, 2))]
        days, _, issuers = history.shape
        if days < (least := issuers * (order + 1) + SPARE_DAYS):
            raise self._refusal(
                f"too few days for a VAR of {counted(issuers, 'issuer')} and order {order}. It "
                f"needs {least:,} on which all have a quote; got {days:,}. Use fewer issuers or "
                "a lower order"
            )
        _warn_of_incomplete(events)
        history = history - history.mean(axis=0)
        now, past = history[:, 0], history[:, 1:].reshape(days, -1)
        slopes = np.linalg.lstsq(past, now)[0]
        errors = now - past @ slopes
        self._check_rank(self._correlation(errors))
        covariance = errors.T @ errors / days
        responses = ma_rep(slopes.reshape(order, issuers, issuers).transpose(0, 2, 1), horizon - 1)
        shares = ((responses @ covariance) ** 2).sum(axis=0).T / covariance.diagonal()[:, None]
        shares /= shares.sum(axis=0)
        self.spillovers_ = pair_table(shares, self._issuers)
        self.total_spillover_ = float(1 - shares.diagonal().mean())
        given, received = shares.sum(axis=1) - shares.diagonal(), 1 - shares.diagonal()
        margins = {"to": given, "from": received, "net": given - received}
        self.directional_spillovers_ = pd.DataFrame(margins, self.issuers_)
        return shares

    def spillover_table(self) -> pd.DataFrame:
        """The table as papers print it, in per cent: a row receives from each column.

        A column `FROM` and rows `TO` and `NET` follow. The total index is where TO meets FROM.
        """
        self._check_fitted()
        margins, issuers = self.directional_spillovers_.T.to_numpy(), self._issuers
        corner = [*margins[1], self.total_spillover_, np.nan]
        values = np.column_stack([np.vstack([self.spillovers_.T, margins[[0, 2]]]), corner])
        rows = pd.Index([*issuers, "TO", "NET"], name="issuer")
        table = pd.DataFrame(100 * values, rows, [*issuers, "FROM"])
        table.attrs["decimals"] = 1
        return table


class Granger(_OnChanges):
    """Granger causality: whether the source's past changes improve the issuer's autoregression.

    Each pair has its own F test, on the days that it shares, of b = 0 in::

        y_t = c + sum over k <= order of (a_k y_(t-k) + b_k x_(t-k)) + e_t.

    A pair that cannot be tested gets the median strength, with a warning.

    Parameters
    ----------
    order
        Past days of each of the two.

    Attributes
    ----------
    statistics_, p_values_
        Source x issuer: the F statistic, and its p-value under errors of constant variance.

    References
    ----------
    Granger (1969), Investigating causal relations by econometric models and cross-spectral methods,
    Econometrica 37(3).

    Billio, Getmansky, Lo and Pelizzon (2012), Econometric measures of connectedness and systemic
    risk in the finance and insurance sectors, Journal of Financial Economics 104(3).

    Examples
    --------
    >>> import bncredit
    >>> fitted = Granger().fit(bncredit.find_drawups("data/spreads.csv"))
    >>> int((fitted.p_values_.loc["Ruritania"] < 0.01).sum())
    4
    """

    _name = "granger"

    def __init__(self, *, order: int = 2) -> None:
        self.order = order

    def _links(self, events: Events) -> NDArray:
        order = check_count("order", self.order)
        history = _lagged(self._changes(events), events.consecutive, order)
        statistics, freedom = granger_tests(history)
        least = 2 * order + 1 + SPARE_DAYS
        self._check_pairs(statistics, f"{least} shared days on which the two move differently")
        self.statistics_ = pair_table(statistics, self._issuers)
        self.p_values_ = pair_table(fdtrc(order, freedom, statistics), self._issuers)
        return statistics


class CoVaR(_OnChanges):
    """Delta CoVaR: how far the issuer's tail moves when the source goes from its median to its own.

    Each pair has its own quantile regression of one daily log change on the other, on the days that
    it shares, without state variables. With its slope b at the quantile q::

        delta CoVaR = b (the source's q-quantile - the source's median).

    For the calibration, a value is divided by the distance from the issuer's own median to its
    tail. A pair that cannot be measured gets the median strength, with a warning.

    Parameters
    ----------
    quantile
        The tail. It is the upper one, since a rising spread is the distress.

    Attributes
    ----------
    delta_covar_
        Source x issuer, as a log change of the issuer's spread.
    slopes_
        Source x issuer: the regressions' slopes.

    References
    ----------
    Adrian and Brunnermeier (2016), CoVaR, American Economic Review 106(7).

    Examples
    --------
    >>> import bncredit
    >>> events = bncredit.find_drawups("data/spreads.csv")
    >>> fitted = CoVaR().fit(events.select(events.issuers[:3]))
    >>> fitted.delta_covar_.loc["Ruritania"].dropna().round(3).tolist()
    [0.036, 0.033]
    """

    _name = "covar"

    def __init__(self, *, quantile: float = 0.95) -> None:
        self.quantile = quantile

    def _links(self, events: Events) -> NDArray:
        level = check_number("quantile", self.quantile, 0.5, 1, strict=True)
        changes, least = self._changes(events), max(round(2 / (1 - level)), SPARE_DAYS)
        tails = pd.DataFrame(changes).quantile([0.5, level]).diff().iloc[1].to_numpy()
        slopes = quantile_slopes(np.where(tails > 0, changes, np.nan).T, level, least)
        delta = slopes * tails[:, None]
        links = delta / np.where(tails > 0, tails, np.nan)
        self._check_pairs(links, f"{least} shared days, and tails above the medians")
        self.slopes_ = pair_table(slopes, self._issuers)
        self.delta_covar_ = pair_table(delta, self._issuers)
        return links


class GraphicalLasso(_OnChanges):
    """Sparse partial correlations of daily log spread changes, by scikit-learn's graphical lasso.

    For the correlations R, on the days on which every issuer has a quote, the precision P
    maximises::

        log det P - trace(R P) - penalty x (sum over i != j of |P_ij|).

    Parameters
    ----------
    penalty
        On the inverse of the correlation matrix. The default is the root of log(issuers) / days.

    Attributes
    ----------
    partial_correlations_
        Source x issuer, symmetric, and 0 for a pair without a link.
    penalty_
        The penalty used.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), Sparse inverse covariance estimation with the graphical
    lasso, Biostatistics 9(3).

    Examples
    --------
    >>> import bncredit
    >>> fitted = GraphicalLasso(penalty=0.2).fit(bncredit.find_drawups("data/spreads.csv"))
    >>> int((fitted.partial_correlations_.loc["Ruritania"] > 0).sum())
    11
    """

    _name = "graphical-lasso"

    def __init__(self, *, penalty: float | None = None) -> None:
        self.penalty = penalty

    def _links(self, events: Events) -> NDArray:
        from sklearn.covariance import graphical_lasso

        changes = self._changes(events)
        changes = changes[~np.isnan(changes).any(axis=1)]
        days, issuers = changes.shape
        if days < SPARE_DAYS:
            raise self._refusal(
                f"too few days. It needs {SPARE_DAYS} on which all have a quote; got {days}"
            )
        _warn_of_incomplete(events)
        usual = np.sqrt(np.log(issuers) / days)
        self.penalty_ = check_number("penalty", usual if self.penalty is None else self.penalty, 0)
        correlation = self._correlation(changes)
        if not self.penalty_:
            self._check_rank(correlation)
        try:
            # With its default enet_tol the solver stalls on correlations as high as spreads have.
            precision = graphical_lasso(correlation, self.penalty_, enet_tol=1e-8, max_iter=1000)[1]
        except FloatingPointError as error:
            raise self._refusal(
                f"the covariance is too near singular for a penalty of {self.penalty_:.3g}. "
                "Use a larger one"
            ) from error
        scale = np.sqrt(precision.diagonal())
        partial = 0.0 - precision / np.outer(scale, scale)
        np.fill_diagonal(partial, 1)
        self.partial_correlations_ = pair_table(partial, self._issuers)
        return partial


class Hawkes(Calibrated):
    """A multivariate Hawkes process on drawups, in daily steps, by Poisson maximum likelihood.

    A drawup raises every issuer's rate from the next day on, by an amount that decays
    exponentially. With drawups N and d = 2^(-1 / half_life)::

        rate_j(t) = background_j + sum over i and s >= 1 of branching_ij (1 - d) d^(s-1) N_i(t-s).

    What went before a seam, or on a day without a quote, counts as the issuer's mean rate.

    Parameters
    ----------
    half_life
        Of the excitement, in days. The default is the likeliest of 0.5, 1, 2, 4 and 8, with a
        warning if that is the first or the last.

    Attributes
    ----------
    branching_
        Source x issuer: the expected number of drawups that one drawup directly sets off.
    background_
        Each issuer's drawups per day without excitement.
    half_life_
        The half-life used.
    spectral_radius_
        Of `branching_`. From 1 on the process explodes, and `fit` refuses it.

    References
    ----------
    Hawkes (1971), Spectra of some self-exciting and mutually exciting point processes, Biometrika
    58(1).

    Aït-Sahalia, Laeven and Pelizzon (2014), Mutual excitation in Eurozone sovereign CDS, Journal of
    Econometrics.

    Examples
    --------
    >>> import bncredit
    >>> fitted = Hawkes(half_life=1).fit(bncredit.find_drawups("data/spreads.csv"))
    >>> round(fitted.spectral_radius_, 1)
    0.2
    """

    _name = "hawkes"

    def __init__(self, *, half_life: float | None = None) -> None:
        self.half_life = half_life

    def _links(self, events: Events) -> NDArray:
        given, drawups = self.half_life, events.drawups.to_numpy(float)
        lives = _HALF_LIVES if given is None else [check_number("half_life", given, 0, strict=True)]
        if (days := int(events.consecutive.sum())) < SPARE_DAYS:
            raise self._refusal(
                f"too few days. It needs {SPARE_DAYS} that follow another; got {days}"
            )
        fits: list[tuple[float, NDArray, bool, float]] = []
        for life in lives:
            excitement = _excitement(drawups, events.consecutive, life)
            fits.append((*hawkes_rates(drawups, excitement, fits[-1][1] if fits else None), life))
        _, weights, converged, self.half_life_ = min(fits, key=lambda fit: fit[0])
        if given is None and self.half_life_ in (lives[0], lives[-1]):
            side = "shorter" if self.half_life_ == lives[0] else "longer"
            warn(
                ReliabilityWarning(
                    f"the likeliest Hawkes half-life, {self.half_life_:g} days, is at the edge of "
                    f"the grid of {lives[0]:g} to {lives[-1]:g}, so a {side} one may fit better. "
                    "Give Hawkes a half_life, or tune it"
                )
            )
        if not converged:
            warn(ReliabilityWarning("the Hawkes fit did not converge, so its weak links are rough"))
        self.spectral_radius_ = float(np.abs(np.linalg.eigvals(weights[1:])).max())
        if self.spectral_radius_ >= 1:
            raise self._refusal(
                f"the process is explosive, as each drawup sets off {self.spectral_radius_:.2f} "
                "others. Drawups may grow more frequent over the period; use a shorter one, or a "
                "shorter half_life"
            )
        self.background_ = pd.Series(weights[0], self.issuers_, name="background")
        self.branching_ = pair_table(weights[1:], self._issuers)
        return weights[1:]


class DynamicNetwork(Calibrated):
    """A two-slice Bayesian network, all of whose arcs point forward in time.

    "NAME now" is a drawup on a day, and "NAME next" one in the `lag` days after it, or on the next
    day if the lag is 0. One climb finds the arcs, on the days on which every issuer has a quote.

    Parameters
    ----------
    score
        As for `bayesnet.learn_structure`.

    Attributes
    ----------
    network_
        The `BayesianNetwork`, with states "0" and "1".
    effects_
        Source x issuer: how much a drawup at the source now adds to the probability of one at the
        issuer next, against none. It is 0 without an arc.

    References
    ----------
    Friedman, Murphy and Russell (1998), Learning the structure of dynamic probabilistic networks,
    Uncertainty in Artificial Intelligence.

    Examples
    --------
    >>> import bncredit
    >>> fitted = DynamicNetwork().fit(bncredit.find_drawups("data/spreads.csv"))
    >>> round(float(fitted.effects_.loc["Ruritania"].max()), 2)
    0.26
    """

    _name = "dynamic-network"

    def __init__(self, *, score: str = "bic") -> None:
        self.score = score

    def _links(self, events: Events) -> NDArray:
        history = _lagged(events.drawups.to_numpy(float), events.consecutive, max(events.lag, 1))
        history = history[~np.isnan(history).any(axis=(1, 2))]
        if len(history) < SPARE_DAYS:
            raise self._refusal(
                f"too few days. It needs {SPARE_DAYS} on which all have a quote, as on the days "
                f"after; got {len(history)}"
            )
        _warn_of_incomplete(events)
        now, later = ([f"{name} {when}" for name in self._issuers] for when in ("now", "next"))
        codes = np.hstack([history[:, -1], history[:, :-1].max(axis=1)]).astype(np.int8)
        slices = {
            node: pd.Categorical.from_codes(column, ["0", "1"])
            for node, column in zip(now + later, codes.T, strict=True)
        }
        barred = [*product(later, now), *permutations(now, 2), *permutations(later, 2)]
        self.network_ = learn_network(
            pd.DataFrame(slices), replicates=0, score=self.score, forbidden=barred
        )
        effects = np.zeros((len(now), len(now)))
        for issuer, node in enumerate(later):
            parents = self.network_.dag.parents(node)
            table = self.network_.cpt(node)["1"].to_numpy().reshape([2] * len(parents))
            for axis, parent in enumerate(parents):
                # The first slice has no arcs, so the other parents keep their own distributions.
                effect = np.diff(np.moveaxis(table, axis, -1))[..., 0]
                for other in reversed([other for other in parents if other != parent]):
                    effect = effect @ self.network_.cpt(other).to_numpy()[0]
                effects[now.index(parent), issuer] = effect
        self.effects_ = pair_table(effects, self._issuers)
        return effects


def _lagged(values: NDArray, consecutive: NDArray, lags: int) -> NDArray:
    """Day x (0 to `lags` days back) x issuer, and NaN for what lies before a seam."""
    history = np.full((len(values), lags + 1, values.shape[1]), np.nan)
    history[:, 0] = values
    rows = np.flatnonzero(consecutive)
    for lag in range(lags):
        history[rows, lag + 1] = history[rows - 1, lag]
    return history


def _warn_of_incomplete(events: Events) -> None:
    if lacking := int((~events.complete).sum()):
        days = f"{lacking:,} of {counted(len(events.complete), 'day')}"
        warn(DataWarning(f"left out {days}, on which an issuer has no quote"))


def _excitement(drawups: NDArray, consecutive: NDArray, half_life: float) -> NDArray:
    """Day x issuer: earlier drawups, under exponential weights that sum to 1."""
    kept, usual = 0.5 ** (1 / half_life), known_share(drawups)
    added = (1 - kept) * np.where(np.isnan(drawups), usual, drawups)
    level = np.empty_like(added)
    for day, joined in enumerate(consecutive.tolist()):
        level[day] = kept * level[day - 1] + added[day - 1] if joined else usual
    return level
