"""Rösch and Winterfeldt's simulation study (tables 3 to 6), and how honest the tests are.

Usage: python benchmarks/roesch_winterfeldt.py [contagion] [none] [boundary] [losses] [real]

The parts are tables 3 and 5, table 4, the tests at a bound, table 6, and the fit to S&P's counts.
Each repetition draws 20 years of 8,000 synthetic firms and fits them. `z` is the gap to the
published figure in Monte Carlo standard errors of the two studies together.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, stats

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
    parts = {"contagion": with_contagion, "none": without_contagion, "boundary": boundary}
    parts |= {"losses": losses, "real": real_counts}
    for part in sys.argv[1:] or parts:
        parts[part]()
