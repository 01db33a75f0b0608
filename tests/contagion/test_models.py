"""The networks, the Gaussian model and the hidden state, each against an independent answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bncredit.bayesnet import bootstrap_structure, fit_network
from bncredit.contagion import (
    GaussianFactor,
    LatentRegime,
    NetworkEstimator,
    PairwiseFrequency,
    PooledNetworks,
    _mixtures,
    _networks,
)
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events
from tests.contagion.plain import events_on, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


def test_the_network_on_euro18(euro18, euro18_queries):
    fitted = NetworkEstimator(replicates=0).fit(euro18)
    for sources in (["ITALY"], ["BNP", "DB", "SANT"]):
        expected = euro18_queries["given_" + "_".join(sources)]
        assert np.allclose(fitted.predict(sources)[expected.index], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("lag_encoding", ["published", "own"])
def test_a_network_of_two_linked_issuers_gives_their_frequency(lag_encoding, events):
    source, issuer = events.issuers[:2]
    pair = events.select([source, issuer])
    options = {"replicates": 0, "cpt": "maximum-likelihood", "lag_encoding": lag_encoding}
    gamma = NetworkEstimator(**options).fit(pair).predict(source)[issuer]
    assert gamma == pytest.approx(np.mean(outcomes(pair, [source], issuer)))
    same_day = NetworkEstimator(**options, event=1).fit(pair).predict(source)[issuer]
    assert same_day == pytest.approx(pair.drawups[issuer][pair.drawups[source] == 1].mean())


def test_logic_sampling_agrees_with_the_exact_query(events):
    fitted, source = NetworkEstimator(replicates=0).fit(events), events.issuers[0]
    exact = fitted.predict(source)
    error = (fitted.set_params(inference="logic").predict(source) - exact).abs().max()
    assert 0 < error < 4 * 0.5 / np.sqrt(400_000 * events.drawups[source].mean())
    assert fitted.plot(source).axes


def test_impossible_evidence_is_named():
    days = np.arange(10, 400, 10)
    fitted = NetworkEstimator(replicates=0, cpt="maximum-likelihood")
    fitted.fit(events_on(400, A=days, B=days + 1, C=days))
    with pytest.raises(InputError, match="A and B default is impossible"):
        fitted.predict(["A", "B"])


def test_the_pool_is_the_mean_of_each_replicates_answer(events):
    states, source = events.states("own"), events.issuers[2]
    calm = [
        fit_network(states, dag).query_many([{source: "1"}]).probabilities[0, :, 0]
        for dag in bootstrap_structure(states, replicates=12, seed=4).dags
    ]
    pool = PooledNetworks(networks=12, lag_encoding="own", seed=4).fit(events)
    assert len(pool.networks_) > 1
    assert np.allclose(pool.predict(source), 1 - np.mean(calm, axis=0))


def test_a_pool_too_dense_for_exact_queries_is_sampled_and_says_so(events, monkeypatch):
    pool = PooledNetworks(networks=12).fit(events)
    cases = [events.issuers[:1], events.issuers[1:4], events.issuers[:5]]
    exact = [pool.predict(sources) for sources in cases]
    monkeypatch.setattr(_networks, "_POOLED_CELLS", 2)
    with pytest.warns(ReliabilityWarning, match="too dense for exact queries"):
        sampled = [pool.predict(sources) for sources in cases]
    assert 0 < np.abs(np.subtract(sampled, exact)).max() < 0.05


@pytest.mark.parametrize("chance", [0.1, 0.001])
@pytest.mark.parametrize("sources", [["A"], ["A", "B", "C"]])
def test_the_gaussian_gamma_is_the_one_factor_integral(sources, chance):
    rng, loadings = np.random.default_rng(0), np.array([0.8, 0.7, 0.6, 0.5, 0.7])
    noise = rng.normal(size=(8000, 5)) * np.sqrt(1 - loadings**2)
    events = events_on(8000, **dict.fromkeys("ABCDE", [20]))
    returns = pd.DataFrame(rng.normal(size=(8000, 1)) * loadings + noise, columns=events.issuers)
    # Cubes keep the ranks, and so the loadings.
    fitted = GaussianFactor(default_probability=chance).fit(replace(events, returns=returns**3))
    found = fitted.loadings_.squeeze()
    assert np.allclose(found, loadings, atol=0.025)

    def all_default(names):
        def density(x, own=found[names].to_numpy()):  # noqa: B008
            edges = (stats.norm.ppf(chance) - own * x) / np.sqrt(1 - own**2)
            return stats.norm.pdf(x) * stats.norm.cdf(edges).prod()

        return integrate.fixed_quad(np.vectorize(density), -10, 6, n=80)[0]

    expected = all_default([*sources, "E"]) / all_default(sources)
    assert fitted.predict(sources)["E"] == pytest.approx(expected, rel=2e-3)


def test_unrelated_spreads_give_the_gaussian_model_its_base_rate(events):
    noise = np.random.default_rng(1).normal(size=events.drawups.shape)
    unrelated = replace(events, returns=pd.DataFrame(noise, columns=events.issuers))
    gamma = GaussianFactor().fit(unrelated).predict(events.issuers[0])
    assert (gamma - events.follows.mean()).iloc[1:].abs().mean() < 0.04
    with pytest.raises(InputError, match="needs spreads"):
        GaussianFactor().fit(replace(events, returns=None))


def hidden_market(days, seed):
    """Calm and crisis days, with (calm, later, today) drawn independently given the day's state."""
    rng, shares = np.random.default_rng(seed), np.array([0.75, 0.25])
    today = np.array([np.linspace(0.02, 0.06, 8), np.linspace(0.5, 0.25, 8)])
    follow = today + [[0.1], [0.35]]
    state, draws = rng.choice(2, days, p=shares), rng.random((days, 8))
    drawups, follows = (
        pd.DataFrame(draws < table[state], columns=list("ABCDEFGH"), dtype=float)
        for table in (today, follow)
    )

    def truth(count):
        weights = shares * today[:, :count].prod(axis=1)
        return (weights @ follow / weights.sum())[count:]

    return Events(drawups, follows, 3), truth


def test_em_recovers_a_planted_hidden_state_despite_gaps():
    events, truth = hidden_market(20_000, 0)
    events.drawups.iloc[:8000, 5] = events.follows.iloc[:8000, 5] = np.nan
    fitted = LatentRegime(states=2, timing_prior=2, blend=(1, 0, 0), starts=1).fit(events)
    assert fitted.converged_
    for count in (1, 3):
        assert np.allclose(fitted.predict(events.issuers[:count])[count:], truth(count), atol=0.02)


def test_latent_regime_is_nearer_the_truth_than_counting_is():
    events, truth = hidden_market(600, 1)
    latent, counted = LatentRegime().fit(events), PairwiseFrequency().fit(events)
    for count in (1, 3):
        ours, theirs = (
            ((fitted.predict(events.issuers[:count])[count:] - truth(count)) ** 2).mean()
            for fitted in (latent, counted)
        )
        assert ours < theirs

    chosen = {"states": latent.states_, "timing_prior": latent.timing_prior_}
    again = LatentRegime(**chosen, blend=latent.blend_).fit(events)
    assert np.allclose(again.predict("A"), latent.predict("A"))


def test_a_blend_of_the_raw_frequency_alone_is_that_frequency(events):
    fitted = LatentRegime(states=3, timing_prior=8, blend=(0, 0, 1)).fit(events)
    source = events.issuers[0]
    assert np.allclose(fitted.predict(source), PairwiseFrequency().fit(events).predict(source))


def test_running_out_of_steps_is_not_convergence(events, monkeypatch):
    monkeypatch.setattr(_mixtures, "MOST_STEPS", 3)
    with pytest.warns(ReliabilityWarning, match="EM did not converge"):
        assert not LatentRegime(states=4).fit(events).converged_
