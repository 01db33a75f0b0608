import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from bncredit._core.normal import bivariate_normal_cdf
from bncredit.contagion import TCopula
from bncredit.contagion._t_copula import _given_several, _student_cdf, given_one, rises
from bncredit.errors import DataWarning, InputError
from tests.contagion.plain import copula_events, one_factor_t

LOADINGS = np.array([0.9, 0.8, 0.7, 0.6, 0.4, -0.3])


def by_conditioning(source, issuer, rho, dof):
    """The issuer's conditional t distribution, integrated over the source's tail."""
    edge = special.stdtrit(dof, issuer)

    def given(log_share):
        x = special.stdtrit(dof, source * np.exp(log_share))
        scale = np.sqrt((1 - rho**2) * (dof + x * x) / (dof + 1))
        return special.stdtr(dof + 1, (edge - rho * x) / scale) * np.exp(log_share)

    return integrate.quad(given, -60, 0, epsabs=0, epsrel=1e-10, limit=300)[0]


@pytest.mark.parametrize("dof", [2, 5.5, 40, 1000])
@pytest.mark.parametrize("rho", [-0.6, 0, 0.5, 0.98])
def test_one_source_has_relative_accuracy(dof, rho):
    for source, issuer in [(0.1, 0.4), (0.6, 0.7), (3e-4, 3e-4), (0.05, 1e-6), (1e-8, 0.01)]:
        expected = by_conditioning(source, issuer, rho, dof)
        assert given_one(source, issuer, rho, dof) == pytest.approx(expected, rel=1e-6, abs=0)


def test_the_limits_are_the_normal_and_the_tail_dependence():
    edge = special.ndtri(1e-3)
    normal = bivariate_normal_cdf(edge, edge, 0.6) / 1e-3
    assert given_one(1e-3, 1e-3, 0.6, 1e8) == pytest.approx(normal, rel=1e-5)
    fitted = TCopula(dof=4, default_probability=1e-14).fit(copula_events(LOADINGS, 4, 500))
    assert np.allclose(fitted.predict("N0"), fitted.tail_dependence_["N0"], rtol=1e-5)


@pytest.mark.parametrize("dof", [3, 8, 1000])
@pytest.mark.parametrize("sources", [[0, 2], [3, 1, 0], [0, 1, 2, 3]])
def test_several_sources_agree_with_quadrature(dof, sources):
    rho = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    for tails in ([0.1, 0.12, 0.08, 0.1, 0.35, 0.4], [3e-4, 0.02, 1e-3, 0.05, 3e-4, 0.01]):
        tails = np.array(tails)
        found = _given_several(sources, tails[sources], tails, rho, dof)
        for issuer in set(range(6)) - set(sources):
            both = [*sources, issuer]
            expected = one_factor_t(LOADINGS[both], tails[both], dof)
            expected /= one_factor_t(LOADINGS[sources], tails[sources], dof)
            assert found[issuer] == pytest.approx(expected, rel=0.02, abs=0)


@pytest.mark.parametrize("dof", [3, 6])
def test_the_fit_recovers_a_t_copula_through_gaps(dof):
    events = copula_events(LOADINGS, dof, 20_000)
    events.returns.iloc[:8000, 1] = events.returns.iloc[12_000:, 2] = np.nan
    fitted = TCopula(horizon=1).fit(events)
    assert fitted.dof_ == pytest.approx(dof, rel=0.1)
    truth = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    assert np.abs(fitted.correlation_ - truth).max().max() < 0.03


def test_the_fit_is_where_scipys_likelihood_peaks():
    events = copula_events(LOADINGS[:2], 4, 3000)
    fitted, moves = TCopula(horizon=1).fit(events), rises(events, 1).dropna()
    ranks, rho = moves.rank().to_numpy() / (len(moves) + 1), fitted.correlation_

    def likelihood(dof):
        x = stats.t.ppf(ranks, dof)
        return (
            stats.multivariate_t(shape=rho, df=dof).logpdf(x).sum() - stats.t.logpdf(x, dof).sum()
        )

    assert likelihood(fitted.dof_) > max(likelihood(fitted.dof_ * k) for k in (0.93, 1.07))


def test_gaussian_data_show_no_tail_dependence():
    fitted = TCopula(horizon=1).fit(copula_events(LOADINGS, None, 10_000))
    assert fitted.dof_ > 50 and fitted.tail_dependence_["N0"].drop("N0").max() < 0.03


def test_gammas_at_pds_obey_bayes_rule_and_need_no_cap():
    pds = pd.Series({"N0": 0.05, "N1": 3e-4, "N2": 0.0, "N3": 1.0})
    fitted = TCopula().fit(copula_events(LOADINGS, 4, 1000)).set_params(default_probability=pds)
    gamma = fitted.predict("N0")
    assert gamma["N1"] * 0.05 == pytest.approx(fitted.predict("N1")["N0"] * 3e-4, rel=1e-8)
    assert gamma["N1"] * 0.05 < 3e-4
    assert gamma[["N2", "N3"]].tolist() == pytest.approx([0, 1], abs=1e-9)
    with pytest.raises(InputError, match="lacks the source N4"):
        fitted.predict("N4")
    assert gamma["N4"] == fitted.set_params(default_probability=0.05).predict("N0")["N4"]


def test_too_few_shared_days_are_named():
    events = copula_events(LOADINGS, 4, 400)
    events.returns.iloc[:200, 0] = events.returns.iloc[190:, 1] = np.nan
    with pytest.warns(DataWarning, match="1 pair with fewer than 60 shared days.*N0 and N1"):
        assert TCopula().fit(events).predict(["N0", "N1"]).notna().all()
    with pytest.raises(InputError, match="too few days"):
        TCopula().fit(events.take(slice(50)))
    with pytest.raises(InputError, match="needs spreads"):
        TCopula().fit(events.from_drawups(events.drawups))


def test_no_rise_crosses_a_seam(events):
    runs = [np.arange(300), np.arange(301, 700)]
    one, other = (TCopula(dof=5).fit(events.take(np.concatenate(o))) for o in (runs, runs[::-1]))
    assert np.allclose(one.correlation_, other.correlation_, rtol=0, atol=1e-12)


@pytest.mark.parametrize("dof", [4, 11.3, 1002])
def test_the_tabled_distribution_function_is_scipys(dof):
    from scipy.stats import t

    values = t.ppf(np.geomspace(1e-9, 1 - 1e-9, 500), dof)
    np.testing.assert_allclose(_student_cdf(dof, values), t.cdf(values, dof), rtol=2e-5)
