"""Slow, plain versions of the loss engine's parts, and books to try them on."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from bncredit.factors import FactorModel

# The Bayesian network's gammas in Anagnostou's thesis, with illustrative PDs.
GAMMAS = [0.7824, 0.7024, 0.626, 0.6165, 0.5754, 0.5417, 0.5394, 0.5186, 0.4913]
GAMMAS += [0.4583, 0.4576, 0.4377, 0.4251, 0.389, 0.3542, 0.3523, 0.329]
LOSS = 300_000


def one_factor_book():
    return pd.DataFrame(
        {
            "issuer": ["SOV", *(f"C{number:02d}" for number in range(1, 18))],
            "exposure": 500_000,
            "lgd": 0.6,
            "pd": [0.005, *[0.0065] * 15, 0.0344, 0.0344],
            "sovereign": [None, *["SOV"] * 17],
            "beta": 0.3,
            "gamma": [None, *GAMMAS],
        }
    )


def mixed_book(names=60, factors=5, *, correlated=False, seed=0):
    """Longs and shorts that all differ, under two sovereigns with chains three links deep."""
    rng = np.random.default_rng(seed)
    issuers = [f"N{number}" for number in range(names)]
    links = [None, None, "N0", "N1", "N2", "N4"]
    links += list(rng.choice(np.array([None, "N0", "N1", "N2", "N4"]), names - 6))
    table = pd.DataFrame(
        {
            "issuer": issuers,
            "exposure": rng.uniform(-30, 100, names),
            "lgd": rng.uniform(0.2, 0.8, names),
            "pd": np.concatenate([[0.02, 0.01], rng.uniform(0.02, 0.06, names - 2)]),
            "sovereign": links,
            "gamma": np.where(pd.isna(links), np.nan, rng.uniform(0.3, 0.33, names)),
            "sector": rng.choice(["Banks", "Energy", "Retail"], names),
        }
    )
    loadings, covariance = rng.normal(0.3, 1, (names, factors)), np.eye(factors)
    if correlated:
        loadings[:, 1:] *= np.eye(factors - 1)[rng.integers(factors - 1, size=names)]
        covariance = 0.4 + 0.6 * covariance
    variance = np.einsum("ij,jk,ik->i", loadings, covariance, loadings)
    loadings *= np.sqrt(rng.uniform(0.05, 0.35, names) / variance)[:, None]
    model = FactorModel.from_loadings(
        pd.DataFrame(loadings, issuers), covariance=pd.DataFrame(covariance)
    )
    return table, model


def plain_losses(table, model, scenarios, calibration=None, dof=None):
    """A normal for every issuer in every scenario. Sources must come before their followers."""
    rng, table = np.random.default_rng(99), table.set_index("issuer")
    latent = rng.multivariate_normal(np.zeros(len(table)), model.correlation(), scenarios)
    if dof:
        latent /= np.sqrt(rng.chisquare(dof, (scenarios, 1)) / dof)
    defaults = latent < (stats.t(dof) if dof else stats.norm).ppf(table["pd"])
    for row in () if calibration is None else calibration.itertuples():
        own, source = table.index.get_indexer([row.issuer, row.source])
        limit = np.where(defaults[:, source], row.threshold_stressed, row.threshold_calm)
        defaults[:, own] = latent[:, own] < limit
    return defaults @ (table["exposure"] * table["lgd"]).to_numpy()


def count_distribution(table, contagion):
    """P(n defaults) in a one-factor book whose first issuer is the sovereign of all others."""
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    weights /= weights.sum()

    def chance(threshold, beta):
        return stats.norm.cdf((threshold - np.sqrt(beta) * z) / np.sqrt(1 - beta))

    def matching(mass, beta, target):
        return chance(optimize.brentq(lambda d: mass @ chance(d, beta) - target, -9, 9), beta)

    source, *others = table.itertuples()
    falls = chance(stats.norm.ppf(source.pd), source.beta)
    total = np.zeros(len(table) + 1)
    for defaulted, mass in ((1, weights * falls), (0, weights * (1 - falls))):
        counts = np.zeros((len(total), len(z)))
        counts[defaulted] = 1
        for row in others:
            p = chance(stats.norm.ppf(row.pd), row.beta)
            if contagion:
                both = row.gamma * source.pd
                p = matching(mass, row.beta, both if defaulted else row.pd - both)
            counts = counts * (1 - p) + np.roll(counts, 1, axis=0) * p
        total += counts @ mass
    return total


def plain_measures(values, probabilities, level):
    """VaR and ES of a distribution on ascending values, as the mean of its upper quantiles."""
    reached = np.cumsum(probabilities)
    inside = np.diff(np.clip(np.concatenate([[0], reached]), level, 1))
    return values[np.argmax(reached >= level - 1e-12)], inside @ values / (1 - level)


def chi_square_p(counts, probabilities):
    """The p-value of observed counts, with rare cells pooled."""
    expected = probabilities / probabilities.sum() * counts.sum()
    common = expected >= 10
    if common.all():
        return stats.chisquare(counts, expected).pvalue
    pooled = ([*cells[common], cells[~common].sum()] for cells in (counts, expected))
    return stats.chisquare(*pooled).pvalue


def linked_book(names=7, links=12, factors=1, seed=0, pds=(3e-4, 0.02), gammas=(0.1, 0.45)):
    """A book, its factors, and links with loops from lower PDs to higher."""
    rng = np.random.default_rng(seed)
    issuers = np.array([f"N{number}" for number in range(names)], dtype=object)
    table = pd.DataFrame(
        {
            "issuer": issuers,
            "exposure": rng.integers(1, 20, names) * 100.0,
            "lgd": 0.5,
            "pd": np.geomspace(*pds, names),
        }
    )
    loadings = rng.uniform(0, 1, (names, factors)) ** 2 + np.eye(factors)[0]
    loadings *= np.sqrt(rng.uniform(0.15, 0.55, names) / (loadings**2).sum(axis=1))[:, None]
    pairs = rng.permutation(np.column_stack(np.triu_indices(names, 1)))[:links]
    graph = pd.DataFrame(issuers[pairs], columns=["source", "issuer"])
    model = FactorModel.from_loadings(pd.DataFrame(loadings, issuers))
    return table, model, graph.assign(gamma=rng.uniform(*gammas, links))


def enumerate_defaults(rule):
    """Every pattern of defaults under a cascade's thresholds, and its probability."""
    model = rule.model
    if (factors := model.loadings.shape[1]) <= 2:
        z, weights = np.polynomial.hermite_e.hermegauss(120 if factors == 1 else 60)
        nodes = np.array(list(itertools.product(z, repeat=factors)))
        weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=factors)), axis=1)
    else:
        centre = -2.5 * model.loadings.mean(axis=0)
        proposal = stats.multivariate_normal(centre, 1.5)
        nodes = stats.qmc.MultivariateNormalQMC(centre, proposal.cov, seed=1).random(2**16)
        weights = stats.multivariate_normal(0 * centre).pdf(nodes) / proposal.pdf(nodes) / 2**16
    scales = np.ones(len(nodes))
    if model.dof is not None:
        logs = np.arange(-6, 1.6, 0.15)
        density = stats.chi2.pdf(model.dof * np.exp(2 * logs), model.dof) * np.exp(2 * logs)
        weights = np.outer(density / density.sum(), weights).ravel()
        scales, nodes = np.exp(logs).repeat(len(nodes)), np.tile(nodes, (len(logs), 1))
    patterns, masses = np.zeros((1, len(rule.calm)), dtype=bool), weights[None]
    for issuer in rule.order:
        into = rule.issuers == issuer
        thresholds = rule.calm[issuer] + patterns[:, rule.sources[into]] @ rule.shifts[into]
        noise = np.outer(thresholds, scales) - nodes @ model.loadings[issuer]
        chance = special.ndtr(noise / model.noise_scale[issuer])
        patterns = np.vstack([patterns, patterns | (np.arange(len(rule.calm)) == issuer)])
        masses = np.vstack([masses * (1 - chance), masses * chance])
    return patterns, masses.sum(axis=1)


def exact_es(losses, probabilities, level):
    order = np.argsort(losses)
    return plain_measures(losses[order], probabilities[order] / probabilities.sum(), level)[1]
