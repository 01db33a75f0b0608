"""The PD model against the two-bank Markov chain and plain NumPy, and on 22 German banks.

Usage: python benchmarks/interbank.py [chain] [speed] [german] [regime] [sweep]

The chance that both of two banks default, at correlations of 0.1, 0.5 and 0.9:

    capital   expected, and the chain         simulated
    1.1       0.008983, 0.008880, 0.008103    0.008995, 0.008877, 0.008093 (+- 0.00005)
    3         0.000807, 0.001124, 0.003512    0.000792, 0.001113, 0.003479 (+- 0.00003 or less)

Their sweeps over 5 correlations are strong and ordinary, with every probability within 1.4 standard
errors of the chain.

The German banks are given a PD of 0.001 and an LGD of 0.6. Their claims sum to 579,951 and their
liabilities to 735,307, which the default scales by 0.789. Their accompanying matrix covers 5% of
the totals, draws a warning, and gives a mean loss of 17,399. With the default scaling, a collapse
has probability 0.92% at correlation 0.1 and 1.08% at 0.9, a change of 0.16 +- 0.04 points.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri

from bncredit.datasets import synthetic_banks
from bncredit.interbank import (
    PDModel,
    analyse_interbank,
    read_banking_system,
    sweep_interbank,
    two_bank_chain,
)

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
SCENARIOS = 500 if QUICK else 100_000


def two_banks():
    scenarios, rows = 40 * SCENARIOS, []
    loans = pd.DataFrame([[0, 2], [2, 0]], ["A", "B"], ["A", "B"])
    for capital in (1.1, 3):
        banks = pd.DataFrame({"bank": ["A", "B"], "assets": 200, "capital": capital})
        system = read_banking_system(
            banks, loans, direction="rows-lend", default_pd=0.001, default_lgd=0.5
        )
        for correlation in (0.1, 0.5, 0.9):
            losses = PDModel(system, correlation=correlation, scenarios=scenarios).losses()
            simulated = (losses["contagion"] > 150).mean()
            exact = two_bank_chain(
                assets=200, capital=capital, pd=0.001, impact=1, correlation=correlation
            ).loc[7, "both"]
            error = np.sqrt(exact * (1 - exact) / scenarios)
            rows.append((capital, correlation, exact, simulated, (simulated - exact) / error))
    print(f"Both of two banks default within 7 years, {scenarios:,} scenarios")
    table = pd.DataFrame(rows, columns=["capital", "correlation", "chain", "simulated", "z"])
    print(table.round(6).to_string(index=False))


def regime():
    def both(capital, rho):
        chain = two_bank_chain(assets=200, capital=capital, pd=0.001, impact=1, correlation=rho)
        return chain.at[7, "both"]

    edge = brentq(lambda capital: both(capital, 0.9) - both(capital, 0.1), 1.01, 3)
    print(f"\nBy the chain, two banks are in the regime below a capital of {edge:.4f}")
    loans = pd.DataFrame([[0, 2], [2, 0]], ["A", "B"], ["A", "B"])
    for capital in (1.1, 3):
        banks = pd.DataFrame({"bank": ["A", "B"], "assets": 200, "capital": capital})
        system = read_banking_system(
            banks, loans, direction="rows-lend", default_pd=0.001, default_lgd=0.5
        )
        sweep = sweep_interbank(system, scenarios=10 * SCENARIOS, levels=[0.9])
        rows = sweep.risk.query("model == 'contagion' and measure == 'collapse'")
        z = (rows["value"] - [both(capital, r) for r in rows["correlation"]]) / rows["std_error"]
        found = np.round(capital * np.array(sweep.critical_capital), 3)
        print(f"Capital {capital}: {sweep.regime}, edge {found}, largest |z| {z.abs().max():.1f}")


def sweep_cost():
    system = read_banking_system(synthetic_banks(35)[0])
    options = {"scenarios": SCENARIOS, "levels": [0.9]}
    analyse_interbank(system, scenarios=500, levels=[0.9], rank=False)
    began = time.process_time()
    analyse_interbank(system, rank=False, **options)
    single = time.process_time() - began
    sweep_interbank(system, sweep_capital=[0.5, 1, 2], **options)
    sweep = time.process_time() - began - single
    print(f"\n5 correlations by 3 capitals, with the search for the edge: {sweep:.1f} s of CPU,")
    print(f"or {sweep / single:.1f} single runs without ranking (35 banks, {SCENARIOS:,} paths)")


def numpy_mean_loss(system, forced=None, immune=None):
    """The paper's steps as one would write them in NumPy, with all scenarios at once."""
    assets, capital, pds, lgd = system.banks[["assets", "capital", "pd", "lgd"]].to_numpy().T
    hits, debt = (system.networks[0].to_numpy() * lgd).T, assets - capital
    sigma = ndtri(pds) + np.sqrt(ndtri(pds) ** 2 + 2 * np.log(assets / debt))
    rng, shape = np.random.default_rng(0), (SCENARIOS, len(assets))
    value, alive, loss = np.tile(assets, (SCENARIOS, 1)), np.ones(shape, bool), 0.0
    if immune is not None:
        alive[:, immune] = False
    for year in range(7):
        latent = (rng.standard_normal((SCENARIOS, 1)) + rng.standard_normal(shape)) / np.sqrt(2)
        fall = (latent < sigma / 2 - np.log(value / debt) / sigma) | (value <= debt)
        if year == 0 and forced is not None:
            fall[:, forced] = True
        fall &= alive
        loss += ((fall * value) @ lgd).mean()
        value, alive = value - fall @ hits, alive & ~fall
    return loss


def pd_rank_speed():
    banks, loans = synthetic_banks(35)
    system = read_banking_system(banks, loans, direction="rows-lend")
    began = time.process_time()
    PDModel(system, scenarios=2).pd_rank()
    print(f"\nCompiling or loading the kernel: {time.process_time() - began:.2f} s")

    began, clock = time.process_time(), time.perf_counter()
    costs = PDModel(system, scenarios=SCENARIOS).pd_rank()["default_cost"]
    ours, wall = time.process_time() - began, time.perf_counter() - clock
    began = time.process_time()
    plain = [
        numpy_mean_loss(system, forced=n) - numpy_mean_loss(system, immune=n) for n in range(35)
    ]
    peer = time.process_time() - began
    gap = (costs[system.banks.index] / plain - 1).abs().max()
    print(f"PDRank for 35 synthetic banks, 7 years, {SCENARIOS:,} paths:")
    print(f"{wall:.2f} s on the clock, {ours:.2f} s of CPU")
    print(
        f"Plain NumPy takes {peer / ours:.1f} times the CPU; the ranks differ by at most {gap:.1%}"
    )


def german_banks():
    root = os.environ.get("BNCREDIT_MARKET_DATA")
    if not root:
        print("\nBNCREDIT_MARKET_DATA is not set, so the German banks are skipped")
        return
    folder = Path(root) / "data" / "interbank"
    given = {"exposures": folder / "german-banks-liabilities.csv", "direction": "rows-owe"}
    for options in ({}, {"balance": "grow"}, given):
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            system = read_banking_system(
                folder / "german-banks.csv", default_pd=0.001, default_lgd=0.6, **options
            )
            result = analyse_interbank(system, scenarios=SCENARIOS)
        print(f"\nGerman banks, {system.method} network, leverage eigenvalue {system.leverage:.2f}")
        print(*(f"warning: {each.message}" for each in found), result, sep="\n")
        print("Largest PDRanks:", result.ranking["pd_rank"].head(3).round().to_dict())
        if not options:
            print(sweep_interbank(system, scenarios=SCENARIOS).verdict)


if __name__ == "__main__":
    parts = {"chain": two_banks, "speed": pd_rank_speed, "german": german_banks}
    parts |= {"regime": regime, "sweep": sweep_cost}
    for part in sys.argv[1:] or parts:
        parts[part]()
