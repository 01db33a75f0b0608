"""The migration engine against a blocked float32 NumPy simulation, on a synthetic bond book.

python benchmarks/migration.py           speed, one thread against one thread
python benchmarks/migration.py --scale   time and memory as the scenarios grow
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from losses import CONTAGION, QUICK, synthetic_book, timed
from threadpoolctl import threadpool_limits

from bncredit import workers
from bncredit.errors import BncreditWarning
from bncredit.losses import read_curves, read_portfolio, read_transitions, simulate

DATA = Path(__file__).parents[1] / "data"
TABLES = {
    "transitions": read_transitions(DATA / "transitions.csv"),
    "curves": read_curves(DATA / "curves.csv"),
}


def bond_book(names):
    """The loss benchmark's names, each on all 12 factors, with ratings in the place of PDs."""
    book, model = synthetic_book(names, "dense")
    rng, rows = np.random.default_rng(2), book.positions.drop(columns="pd")
    rating = rng.choice(
        TABLES["transitions"].index, names, p=np.array([3, 8, 25, 38, 16, 8, 2]) / 100
    )
    rating[:10] = "BBB"
    terms = {"coupon": rng.uniform(0.02, 0.07, names), "maturity": rng.uniform(1, 10, names)}
    return read_portfolio(rows.assign(rating=rating, **terms), uses="maturity"), model


def numpy_losses(result, model, scenarios):
    """The peer: a normal for each name and scenario, shared by the models, and a pass for each cut.

    It is handed the solved cuts and values. Blocks of 50 scenarios stay in the cache.
    """
    rng, loadings = np.random.default_rng(0), model.independent_loadings.to_numpy("f4").T.copy()
    noise = np.sqrt(1 - model.beta.to_numpy("f4"))
    values = result.migration.values.loc[:, "unchanged":].T.bfill().to_numpy()
    best, steps = (values[0] - values[1]).sum(), -np.diff(values[1:], axis=0).astype("f4")
    rules, losses = [], {name: [] for name in result.models}
    for name, cuts in result._plan.cuts.items():
        sources, shifts = np.zeros(len(noise), int), np.zeros(len(noise), "f4")
        linked = np.diff(cuts.starts) > 0
        sources[linked], shifts[linked] = cuts.sources, cuts.shifts
        rules.append((name, cuts.calm.T.astype("f4", order="C"), sources, shifts))
    for first in range(0, scenarios, 50):
        count = min(50, scenarios - first)
        latent = rng.standard_normal((count, len(noise)), dtype="f4")
        latent *= noise
        latent += rng.standard_normal((count, len(loadings)), dtype="f4") @ loadings
        for name, calm, sources, shifts in rules:  # contagion comes last
            if name != "standard":
                latent -= (latent < calm[-1]).take(sources, axis=1) * shifts
            losses[name].append(best + sum((latent < calm[k]) @ steps[k] for k in range(len(calm))))
    return np.concatenate(losses[result.models[-1]])


def speed(names, scenarios, peer_scenarios):
    print(f"{names:,} names, 12 factors, 7 ratings, {scenarios:,} scenarios. CPU ns per cell.")
    print("bncredit's time covers valuation, calibration and risk measures. With contagion, both")
    print("sides simulate both models. The last columns are the mean loss over its exact value.")
    print("model      NumPy  bncredit   ratio    NumPy  bncredit")
    book, model = bond_book(names)
    for mechanisms in ({}, CONTAGION):
        took, result = timed(simulate, book, model, mechanisms, scenarios=scenarios, **TABLES)
        name, values = result.models[-1], result.migration.values.loc[:, "unchanged":].to_numpy()
        chances = TABLES["transitions"].loc[book.issuers["rating"]].to_numpy()
        exact = np.nansum(chances * (values[:, :1] - values[:, 1:]))
        peer, losses = timed(numpy_losses, result, model, peer_scenarios)
        peer, ours = 1e9 * peer / peer_scenarios / names, 1e9 * took / scenarios / names
        means = f"{losses.mean() / exact:8.3f} {result.value(name, 'mean') / exact:9.3f}"
        print(f"{name:9} {peer:6.1f} {ours:9.2f} {peer / ours:6.1f}x {means}")


def scale():
    import resource

    print(" names   scenarios  CPU s  peak MB so far")
    sizes = ((5000, 10**5), (5000, 10**6), (100, 10**7))
    for names, scenarios in ((100, 10**4),) if QUICK else sizes:
        seconds, _ = timed(simulate, *bond_book(names), CONTAGION, scenarios=scenarios, **TABLES)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        print(f"{names:6,} {scenarios:11,} {seconds:6.1f} {peak:15.0f}")


def main():
    warnings.simplefilter("ignore", BncreditWarning)
    simulate(*bond_book(50), CONTAGION, scenarios=1000, **TABLES)  # compiles
    with workers(1), threadpool_limits(1):
        if "--scale" in sys.argv:
            scale()
        else:
            speed(*((100, 10_000, 1000) if QUICK else (5000, 500_000, 30_000)))


if __name__ == "__main__":
    main()
