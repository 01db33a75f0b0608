"""The loss engine against a blocked float32 NumPy simulation, on synthetic books.

python benchmarks/losses.py            speed, on one thread and on all
python benchmarks/losses.py --scale    also time and memory up to 10,000 names x 10 million
"""

import os
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from bncredit._parallel import workers
from bncredit.errors import BncreditWarning
from bncredit.factors import FactorModel
from bncredit.losses import TwoThreshold, read_portfolio, simulate

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
CONTAGION = {"contagion": TwoThreshold()}


def synthetic_book(names, layout="groups"):
    """Every name has its own PD (mean near 0.5%) and loadings on 12 factors; 10 are sovereigns.

    With `groups` a name loads on the global factor, one of 5 regions and one of 6 sectors. With
    `dense` it loads on all 12, and with `signed` on all 12 with either sign, which leaves the
    kernel no groups of like names to exploit.
    """
    rng = np.random.default_rng(1)
    loadings = rng.uniform(0, 1, (names, 12))
    if layout == "groups":
        loadings = np.zeros((names, 12))
        loadings[:, 0] = rng.uniform(0.6, 1, names)
        for first, stop in ((1, 6), (6, 12)):
            loadings[range(names), rng.integers(first, stop, names)] = rng.uniform(0.2, 0.6, names)
    elif layout == "signed":
        loadings = rng.standard_normal((names, 12))
    beta = rng.uniform(0.1, 0.4, names)
    loadings *= np.sqrt(beta / (loadings**2).sum(axis=1))[:, None]
    issuers = np.array([f"N{number:05d}" for number in range(names)], dtype=object)
    pds = 0.005 * np.exp(rng.standard_normal(names) - 0.5)
    pds[:10] = rng.uniform(0.001, 0.005, 10)
    table = {
        "issuer": issuers,
        "exposure": rng.lognormal(13, 1, names),
        "lgd": rng.uniform(0.3, 0.7, names),
        "pd": pds,
        "sovereign": np.where(np.arange(names) < 10, None, issuers[rng.integers(0, 10, names)]),
        "gamma": np.where(np.arange(names) < 10, np.nan, rng.uniform(0.2, 0.6, names)),
    }
    model = FactorModel.from_loadings(pd.DataFrame(loadings, issuers).add_prefix("f"))
    return read_portfolio(pd.DataFrame(table)), model


def numpy_losses(book, model, scenarios, calibration=None):
    """The peer: a normal for every name in every scenario, for one model."""
    rng, issuers = np.random.default_rng(0), book.issuers
    loadings = model.independent_loadings.to_numpy(np.float32).T.copy()
    noise = np.sqrt(1 - model.beta.to_numpy(np.float32))
    amounts = issuers["default_loss"].to_numpy(np.float32)
    standard = ndtri(issuers["pd"].to_numpy()).astype(np.float32)
    if calibration is not None:
        table = calibration.set_index("issuer").reindex(issuers.index)
        sources = np.maximum(issuers.index.get_indexer(table["source"]), 0)
        calm, stressed = (
            np.where(table[column].isna(), standard, table[column]).astype(np.float32)
            for column in ("threshold_calm", "threshold_stressed")
        )
    losses = []
    for first in range(0, scenarios, 200):
        count = min(200, scenarios - first)
        latent = rng.standard_normal((count, len(noise)), dtype=np.float32)
        latent *= noise
        latent += rng.standard_normal((count, len(loadings)), dtype=np.float32) @ loadings
        defaults = latent < standard
        if calibration is not None:
            defaults = latent < np.where(defaults[:, sources], stressed, calm)
        losses.append(defaults @ amounts)
    return np.concatenate(losses)


def timed(function, *arguments, clock=time.process_time, **options):
    start = clock()
    result = function(*arguments, **options)
    return clock() - start, result


def speed(names, scenarios, peer_scenarios):
    print(f"\n{names:,} names, 12 factors, {scenarios:,} scenarios. CPU ns per name and scenario.")
    print("bncredit's time covers calibration and risk measures, and with contagion both models.")
    print("loadings  model      NumPy  bncredit   ratio  mean loss / exact: NumPy, bncredit")
    for layout in ("groups", "dense", "signed"):
        book, model = synthetic_book(names, layout)
        exact = book.issuers["default_loss"] @ book.issuers["pd"]
        for mechanisms in ({}, CONTAGION):
            with workers(1), threadpool_limits(1):
                ours, result = timed(simulate, book, model, mechanisms, scenarios=scenarios)
                table = result.calibration if mechanisms else None
                peer, losses = timed(numpy_losses, book, model, peer_scenarios, table)
            ours, peer = 1e9 * ours / scenarios / names, 1e9 * peer / peer_scenarios / names
            name = result.models[-1]
            print(
                f"{layout:9} {name:9} {peer:6.1f} {ours:9.3f} {peer / ours:6.1f}x"
                f"  {losses.mean() / exact:.3f}, {result.value(name, 'mean') / exact:.3f}"
            )
    book, model = synthetic_book(names)
    seconds = []
    for jobs in (1, None):
        with workers(jobs):
            options = {"scenarios": scenarios, "clock": time.perf_counter}
            seconds.append(timed(simulate, book, model, CONTAGION, **options)[0])
    print(f"Wall clock with contagion: {seconds[0]:.2f} s on one thread, {seconds[1]:.2f} s on all")


def scale():
    import resource

    print("\n names   scenarios  CPU s  ns per cell  peak MB so far")
    sizes = ((1000, 10**6), (10_000, 10**6), (1000, 10**7), (10_000, 10**7))
    for names, scenarios in ((100, 10**4),) if QUICK else sizes:
        seconds, _ = timed(simulate, *synthetic_book(names), CONTAGION, scenarios=scenarios)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        cell = 1e9 * seconds / names / scenarios
        print(f"{names:6,} {scenarios:11,} {seconds:6.1f} {cell:12.3f} {peak:15.0f}")


def main():
    warnings.simplefilter("ignore", BncreditWarning)  # random gammas are often capped
    seconds, _ = timed(simulate, *synthetic_book(20), CONTAGION, scenarios=1000)
    print(f"Compiling, or loading compiled kernels: {seconds:.1f} s")
    speed(*((100, 10_000, 1000) if QUICK else (5000, 1_000_000, 10_000)))
    if "--scale" in sys.argv:
        scale()


if __name__ == "__main__":
    main()
