"""The loss engine against a blocked float32 NumPy simulation, on synthetic books.

python benchmarks/losses.py             speed: one thread against one thread, then all cores
python benchmarks/losses.py --scale     time and memory up to 10,000 names x 10 million scenarios
python benchmarks/losses.py --latency   cold compilation, a small book, and Ctrl-C
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from bncredit import workers
from bncredit.errors import BncreditWarning
from bncredit.factors import FactorModel
from bncredit.losses import TwoThreshold, read_portfolio, simulate

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
CONTAGION = {"contagion": TwoThreshold()}


def synthetic_book(names, layout="groups"):
    """Every name has its own PD (mean near 0.5%) and loadings on 12 factors; 10 are sovereigns.

    With `groups` a name loads on the global factor, one of 5 regions and one of 6 sectors. With
    `dense` it loads on all 12, and with `signed` on all 12 with either sign, which leaves the
    kernel no groups of like names to exploit. Gammas are often capped.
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
    print(f"{names:,} names, 12 factors, {scenarios:,} scenarios. ns per name and scenario.")
    print("bncredit's time covers calibration and risk measures, and with contagion both models.")
    print(
        "NumPy has one thread throughout. The last columns are the mean loss over its exact value."
    )
    print("loadings  model      NumPy  1 thread   ratio  all cores   ratio   NumPy  bncredit")
    wall = {"clock": time.perf_counter}
    for layout in ("groups", "dense", "signed"):
        book, model = synthetic_book(names, layout)
        exact = book.issuers["default_loss"] @ book.issuers["pd"]
        for mechanisms in ({}, CONTAGION):
            times = []
            for jobs in (1, None):
                with workers(jobs), threadpool_limits(1):
                    took, result = timed(
                        simulate, book, model, mechanisms, scenarios=scenarios, **wall
                    )
                times.append(1e9 * took / scenarios / names)
            with threadpool_limits(1):
                table = result.calibration if mechanisms else None
                peer, losses = timed(numpy_losses, book, model, peer_scenarios, table, **wall)
            peer, name = 1e9 * peer / peer_scenarios / names, result.models[-1]
            ours = " ".join(f"{own:9.3f} {peer / own:6.1f}x " for own in times)
            means = f"{losses.mean() / exact:6.3f} {result.value(name, 'mean') / exact:9.3f}"
            print(f"{layout:9} {name:9} {peer:6.1f} {ours} {means}")


def scale():
    import resource

    print(" names   scenarios  CPU s  ns per cell  peak MB so far")
    sizes = ((1000, 10**6), (10_000, 10**6), (1000, 10**7), (10_000, 10**7))
    for names, scenarios in ((100, 10**4),) if QUICK else sizes:
        seconds, _ = timed(simulate, *synthetic_book(names), CONTAGION, scenarios=scenarios)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        cell = 1e9 * seconds / names / scenarios
        print(f"{names:6,} {scenarios:11,} {seconds:6.1f} {cell:12.3f} {peak:15.0f}")


def small_book(scenarios):
    book = Path(__file__).parents[1] / "data" / "portfolio-gamma.csv"
    mechanisms = {"contagion": TwoThreshold(), "mild": TwoThreshold(0.4)}
    return simulate(book, None, mechanisms, scenarios=scenarios).contributions()


def latency():
    with tempfile.TemporaryDirectory() as empty:
        variables = os.environ | {"NUMBA_CACHE_DIR": empty}
        subprocess.run([sys.executable, __file__, "--cold"], env=variables, check=True)
    small_book(1000)
    seconds, _ = timed(small_book, 10**6, clock=time.perf_counter)
    print(f"18 names, 3 models, a million scenarios, with contributions: {seconds:.2f} s")
    with subprocess.Popen([sys.executable, __file__, "--endless"], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        seconds, _ = timed(child.wait, clock=time.perf_counter)
    print(f"From Ctrl-C to the end of a process that simulates 10,000 names: {seconds:.2f} s")


def endless():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    book = synthetic_book(10_000)
    print("started", flush=True)
    with suppress(KeyboardInterrupt):
        simulate(*book, CONTAGION, scenarios=10**9)


def main():
    warnings.simplefilter("ignore", BncreditWarning)
    seconds, _ = timed(small_book, 1000)
    if "--cold" in sys.argv:
        print(f"Compiling the kernels: {seconds:.1f} s")
    elif "--endless" in sys.argv:
        endless()
    elif "--latency" in sys.argv:
        latency()
    elif "--scale" in sys.argv:
        scale()
    else:
        speed(*((100, 10_000, 1000) if QUICK else (5000, 2_000_000, 20_000)))


if __name__ == "__main__":
    main()
