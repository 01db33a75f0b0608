"""Rösch and Winterfeldt's simulation study (tables 3 to 6), and how honest the tests are.

Usage: python benchmarks/roesch_winterfeldt.py [contagion] [none] [plain] [boundary] [losses] [real]

The parts are tables 3 and 5, table 4, table 5 by plain code that shares nothing with bncredit, the
tests at a bound, table 6, and the fit to S&P's counts.
Each repetition draws 20 years of 8,000 synthetic firms and fits them. `z` is the gap to the
published figure in Monte Carlo standard errors of the two studies together.

Each cell of tables 3 to 5 is the paper's mean (s.d.) over 10,000 samples, then ours with its Monte
Carlo error (s.d.) over 300:

    table 3, contagion 2     the paper          ours
    PD A                     0.0500 (0.0116)    0.0494 +- 0.0006 (0.0108)
    PD B                     0.1000 (0.0130)    0.0993 +- 0.0007 (0.0124)
    correlation A            0.189 (0.049)      0.188 +- 0.003 (0.048)
    correlation B            0.095 (0.028)      0.094 +- 0.002 (0.028)
    contagion factor         2.012 (0.117)      2.017 +- 0.007 (0.125)
    table 4, none
    PD A                     0.0499 (0.0116)    0.0495 +- 0.0006 (0.0111)
    PD B                     0.0999 (0.0129)    0.0995 +- 0.0007 (0.0124)
    correlation A            0.189 (0.050)      0.185 +- 0.003 (0.055)
    correlation B            0.095 (0.028)      0.093 +- 0.002 (0.030)
    contagion factor         0.003 (0.109)      -0.004 +- 0.006 (0.108)
    table 5, contagion ignored
    PD A                     0.0716 (0.0193)    0.0708 +- 0.0010 (0.0178)
    PD B                     0.1298 (0.0213)    0.1291 +- 0.0011 (0.0195)
    correlation A            0.245 (0.066)      0.243 +- 0.003 (0.060)
    correlation B            0.145 (0.050)      0.143 +- 0.002 (0.041)

The s.d. of table 5's two correlations is 3.1 and 5.8 standard errors too low. Over 2,000 samples it
stays lower (0.062, 0.042), and their means (0.241, 0.142) are then about 3 standard errors low too.
`plain` draws defaults firm by firm, with another quadrature and another optimiser:

    s.d. of the estimate            samples   correlation A       correlation B
    the paper                       10,000    0.0662              0.0498
    plain maximum likelihood        800       0.0607 +- 0.0014    0.0419 +- 0.0010
    each rating fitted alone        1,000     0.0623 +- 0.0013    0.0411 +- 0.0009
    moments of the yearly probits   1,000     0.0615 +- 0.0013    0.0410 +- 0.0009

On the samples compared, the plain estimates equal ours to about 1e-6. That rules out our generator,
quadrature and optimiser, and the two other estimators do not give the paper's figures either. A few
failed fits among its 10,000 would widen the spread, but it does not say whether there were any.

Table 6 has the mean, s.d., 99.9% VaR and CVaR:

    model                 the paper                 ours
    true                  811, 713, 5074, 5562      813 +- 4, 718, 5072 +- 7, 5563 +- 5
    fitted                809, 692, 4926, 5416      811 +- 4, 696, 4928 +- 7, 5417 +- 5
    contagion ignored     806, 640, 4212, 4636      800 +- 4, 640, 4208 +- 5, 4634 +- 4

S&P's counts of 1981-2000, with one correlation, give the expected PDs of 0.0427, 0.229, 0.976, 5.04
and 20.8%, a correlation of 0.05527 (expected: 0.0553) and a log-likelihood of -196.123265, with
which SciPy's `quad` agrees to all six decimals.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from bncredit.datasets import synthetic_default_counts
from bncredit.errors import BncreditWarning
from bncredit.losses import RoeschWinterfeldt, compare_mechanisms, fit_davis_lo, fit_defaults

QUICK = bool(os.environ.get("BNCREDIT_QUICK"))
REPETITIONS = 2 if QUICK else 300
NAMES = ["pd A", "pd B", "correlation A", "correlation B", "contagion factor"]
PAPER_REPETITIONS = 10_000
MEANS = {
    3: [0.0500302, 0.0999514, 0.1894615, 0.0950753, 2.0124706],
    4: [0.0499327, 0.0998806, 0.1891532, 0.0948750, 0.0032047],
    5: [0.0716119, 0.1298055, 0.2453088, 0.1452702],
}
DEVIATIONS = {
    3: [0.0115710, 0.0130323, 0.0488790, 0.0281452, 0.1165849],
    4: [0.0116084, 0.0128940, 0.0500241, 0.0281223, 0.1085583],
    5: [0.0192589, 0.0212883, 0.0661608, 0.0497609],
}
TRUTH = [0.05, 0.10, 0.20, 0.10, 2.0]
TABLE_6 = {
    "true model": (TRUTH, [811.27, 713.39, 5074, 5562.30]),
    "table 3 means": (MEANS[3], [809.42, 691.69, 4926, 5415.66]),
    "table 5 means": ([*MEANS[5], 0.0], [805.68, 640.08, 4212, 4635.97]),
}


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.5g}')}")


def column(fits, name):
    return np.array([fit.parameters[name] for fit in fits])


def against_paper(number, fits, truth=None):
    estimates, count = column(fits, "estimate"), len(fits)
    mean, deviation = estimates.mean(axis=0), estimates.std(axis=0, ddof=1)
    root = np.sqrt(1 / count + 1 / PAPER_REPETITIONS)
    deviation_error = ((estimates - mean) ** 2).std(axis=0, ddof=1) / (2 * deviation)
    table = {
        "mean": mean,
        "MC error": deviation / np.sqrt(count),
        "paper mean": MEANS[number],
        "z mean": (mean - MEANS[number]) / (deviation * root),
        "s.d.": deviation,
        "paper s.d.": DEVIATIONS[number],
        "z s.d.": (deviation - DEVIATIONS[number]) / np.maximum(deviation_error * root, 1e-12),
    }
    if truth is not None:
        table["mean std_error"] = column(fits, "std_error").mean(axis=0)
        inside = (column(fits, "lower") <= truth) & (truth <= column(fits, "upper"))
        table["95% coverage"] = inside.mean(axis=0)
    show(f"Table {number}, {count} repetitions", pd.DataFrame(table, NAMES[: len(mean)]))


def repeated_fits(contagion_factor, seeds):
    samples = [synthetic_default_counts(contagion_factor=contagion_factor, seed=s) for s in seeds]
    started = time.process_time()
    fits = [fit_defaults(counts) for counts in samples]
    seconds = (time.process_time() - started) / len(fits)
    print(
        f"\nOne fit, with its intervals, tests and refit without contagion: {seconds:.3f} s of CPU"
    )
    rejected = np.mean(column(fits, "p_value")[:, -1] < 0.05)
    print(f"At a true factor of {contagion_factor}, a 5% test rejects 0 in {rejected:.1%} of fits.")
    return fits


def with_contagion():
    fits = repeated_fits(2, range(REPETITIONS))
    against_paper(3, fits, TRUTH)
    against_paper(5, [fit.without_contagion for fit in fits])


def without_contagion():
    against_paper(4, repeated_fits(0, range(REPETITIONS, 2 * REPETITIONS)), [*TRUTH[:4], 0])


def plain_defaults(rng):
    """Year x rating defaults among 4,000 firms each, drawn firm by firm from equations 7 and 8."""
    factor, defaults = rng.standard_normal((20, 1, 1)), 0
    threshold, rho = special.ndtri(TRUTH[:2])[:, None], np.array(TRUTH[2:4])[:, None]
    for infectors in (100, 200, 500):
        noise = rng.standard_normal((20, 2, 5 * infectors))
        returns = np.sqrt(rho) * factor + np.sqrt(1 - rho) * noise
        rate = (returns[..., :infectors] < threshold).mean(axis=(1, 2), keepdims=True)
        returns[..., infectors:] -= TRUTH[4] * rate
        defaults += (returns < threshold).sum(axis=2)
    return defaults


def plain_fit(defaults):
    """The maximum likelihood for sample x year x rating counts, by Newton on finite differences.

    A rating's probit is level - slope x factor. Returns the levels and slopes, and their start,
    which is the mean and s.d. of the yearly probits.
    """
    rate = (defaults + 0.5) / 4001
    probit = special.ndtri(rate)
    precision = 4000 * np.exp(-(probit**2)) / (2 * np.pi * rate * (1 - rate))

    def likelihood(point):
        level, slope = np.split(point[:, None], 2, axis=2)
        # The trapezoid rule, around the factor that least squares finds for each year.
        width = (1 + (precision * slope**2).sum(axis=2, keepdims=True)) ** -0.5
        centre = (precision * slope * (level - probit)).sum(axis=2, keepdims=True) * width**2
        factor = centre + width * np.arange(-7, 8)
        p = special.ndtr(level[..., None] - slope[..., None] * factor[:, :, None])
        d = defaults[..., None]
        logs = (d * np.log(p) + (4000 - d) * np.log1p(-p)).sum(axis=2) - factor**2 / 2
        top = logs.max(axis=2, keepdims=True)
        return (top + np.log(width * np.exp(logs - top).sum(axis=2, keepdims=True))).sum(
            axis=(1, 2)
        )

    point = start = np.hstack([probit.mean(axis=1), probit.std(axis=1)])
    steps = 1e-4 * np.eye(point.shape[1])
    for _ in range(50):
        here = likelihood(point)
        up, down = (np.array([likelihood(point + s * step) for step in steps]) for s in (1, -1))
        hessian = np.zeros((len(point), len(steps), len(steps)))
        for i, step in enumerate(steps):
            hessian[:, i, i] = up[i] + down[i] - 2 * here
            for j in range(i):
                mixed = likelihood(point + step + steps[j]) - up[i] - up[j] + here
                hessian[:, i, j] = hessian[:, j, i] = mixed
        # Short steps, and uphill even where the surface is not concave.
        curvatures, axes = np.linalg.eigh(hessian)
        along = np.einsum("sij,is->sj", axes, (up - down) / 2) / np.abs(curvatures)
        move = 1e-4 * np.einsum("sij,sj->si", axes, along)
        point = point + move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / 0.05, 1)
        if np.abs(move).max() < 1e-4 and (curvatures < 0).all():
            return point, start
    raise RuntimeError("the plain fit did not converge")


def plain_parameters(point):
    level, slope = np.split(point, 2, axis=1)
    return np.hstack([special.ndtr(level / np.hypot(1, slope)), slope**2 / (1 + slope**2)])


def plain():
    """Table 5 again, then under other readings of how the paper fitted it."""
    rng, count = np.random.default_rng(0), 4 if QUICK else 1000
    samples = np.array([plain_defaults(rng) for _ in range(count)])
    # The joint fit is the slow one, so it takes only the first 800.
    batches = [plain_fit(samples[at : at + 5])[0] for at in range(0, min(count, 800), 5)]
    fits = plain_parameters(np.vstack(batches))
    readings = {"plain": fits}
    alone = zip(*(plain_fit(samples[..., [at]]) for at in (0, 1)), strict=True)
    for name, points in zip(("each rating alone", "moments"), alone, strict=True):
        readings[name] = plain_parameters(np.dstack(points).reshape(count, 4))
    rows = {("paper", "mean"): MEANS[5], ("paper", "s.d."): DEVIATIONS[5]}
    for name, found in readings.items():
        mean, deviation, root = found.mean(axis=0), found.std(axis=0, ddof=1), len(found) ** 0.5
        rows[name, "mean"], rows[name, "its error"] = mean, deviation / root
        rows[name, "s.d."] = deviation
        rows[name, "s.d.'s error"] = ((found - mean) ** 2).std(axis=0) / (2 * deviation * root)
    show("Table 5 by plain code", pd.DataFrame(rows, NAMES[:4]).T)

    # The widest estimates are those that make a standard deviation.
    cells = pd.MultiIndex.from_product([range(20), ["A", "B"]], names=["year", "rating"])
    for at in np.argsort(fits[:, 3])[[-1, 0, len(fits) // 2]]:
        counts = cells.to_frame(index=False).assign(obligors=4000, defaults=samples[at].ravel())
        gap = (fit_defaults(counts).parameters["estimate"] - fits[at]).abs().max()
        print(f"Where correlation B is {fits[at, 3]:.3f}, bncredit differs by at most {gap:.0e}")


def boundary():
    """Independent defaults, so that the correlation and the infection are truly at their bound."""
    rng, rows = np.random.default_rng(0), {"correlation": [], "Davis-Lo infection": []}
    for _ in range(REPETITIONS):
        defaults = rng.binomial(500, 0.02, 20)
        counts = pd.DataFrame({"year": range(20), "obligors": 500, "defaults": defaults})
        for found, fit in zip(rows.values(), (fit_defaults, fit_davis_lo), strict=True):
            row = fit(counts).parameters.iloc[1]
            found.append([row["estimate"] == 0, row["p_value"] < 0.05, row["lower"] == 0])
    shares = [np.mean(found, axis=0) for found in rows.values()]
    columns = ["estimated at 0", "rejected at 5%", "interval holds 0"]
    show("A true value of 0", pd.DataFrame(shares, list(rows), columns))


def losses():
    obligors, scenarios = (80, 1000) if QUICK else (8000, 100_000)
    cells = synthetic_default_counts(1, obligors=obligors)
    book = cells.loc[cells.index.repeat(cells["obligors"]), ["sector", "rating", "infecting"]]
    book = book.reset_index(drop=True).assign(exposure=1, lgd=1)
    book["issuer"], high = "Firm " + book.index.astype(str), book["rating"] == "B"
    rows = {}
    for name, (values, published) in TABLE_6.items():
        book["pd"], book["beta"] = (np.where(high, values[at + 1], values[at]) for at in (0, 2))
        found = compare_mechanisms(
            book,
            mechanisms={"fitted": RoeschWinterfeldt(values[4])},
            scenarios=scenarios,
            levels=[0.999],
            importance_sampling=True,
        )
        errors = found.simulation.risk.query("model == 'fitted'")["std_error"].to_numpy()
        rows[name, "bncredit"] = found.tails.iloc[-1][["mean", "std", "var", "cvar"]].tolist()
        rows[name, "std_error"] = [errors[0], np.nan, *errors[1:]]
        rows[name, "paper"] = published
    table = pd.DataFrame(rows, ["mean", "s.d.", "99.9% VaR", "99.9% CVaR"]).T
    show(f"Table 6, {obligors:,} firms (the paper has 8,000), {scenarios:,} scenarios", table)


def scipy_log_likelihood(counts, pds, rho):
    """The same integral by SciPy's general adaptive quadrature."""
    total = 0.0
    for _, year in counts.groupby("year"):
        threshold = stats.norm.ppf(year["rating"].map(pds))
        n, d = year["obligors"].to_numpy(), year["defaults"].to_numpy()

        def integrand(f, threshold=threshold, n=n, d=d):
            chance = stats.norm.cdf((threshold - np.sqrt(rho) * f) / np.sqrt(1 - rho))
            return stats.binom.pmf(d, n, chance).prod() * stats.norm.pdf(f)

        total += np.log(integrate.quad(integrand, -6, 6, points=range(-3, 4), epsabs=0)[0])
    return total


def real_counts():
    folder = os.environ.get("BNCREDIT_MARKET_DATA")
    if not folder:
        print("\nBNCREDIT_MARKET_DATA is not set, so the S&P counts are skipped.")
        return
    counts = pd.read_csv(Path(folder) / "data/defaults/sp-1981-2000.csv").head(
        15 if QUICK else None
    )
    started = time.process_time()
    fit = fit_defaults(counts, common_correlation=True)
    ours = time.process_time() - started
    peer = scipy_log_likelihood(counts, fit.pds, fit.correlations.iloc[0])
    theirs = time.process_time() - started - ours
    show("S&P counts, one correlation", fit.parameters)
    print(f"Log-likelihood {fit.log_likelihood:.6f}; by scipy.integrate.quad {peer:.6f}")
    print(f"The whole fit takes {ours / theirs:.2f} times as long as that one evaluation.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    parts = {"contagion": with_contagion, "none": without_contagion, "plain": plain}
    parts |= {"boundary": boundary, "losses": losses, "real": real_counts}
    for part in sys.argv[1:] or parts:
        parts[part]()
