"""The cascade against two thresholds on synthetic books: calibration, and the cost of a scenario.

python benchmarks/cascade.py
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from losses import QUICK, synthetic_book, timed
from threadpoolctl import threadpool_limits

from bncredit import workers
from bncredit.errors import BncreditWarning
from bncredit.losses import Cascade, TwoThreshold, simulate

# Names, quoted names, links among those, and scenarios
SIZES = [(18, 18, 35, 4_000_000), (5000, 120, 200, 500_000), (10_000, 786, 1500, 200_000)]


@dataclass
class Calibrated:
    """Calibrates on first use, and times that."""

    mechanism: object
    rule: object = None
    seconds: float = 0.0
    preserves_pd = True

    def calibrate(self, model):
        if self.rule is None:
            self.seconds, self.rule = timed(self.mechanism.calibrate, model)
        return self.rule


def random_links(book, quoted, count):
    """As `run` points them: from a sovereign to a firm, else from the lower PD to the higher."""
    rng, issuers = np.random.default_rng(2), book.issuers[:quoted]
    names = issuers.index[np.lexsort((issuers["pd"], issuers["sovereign"].notna()))].to_numpy()
    pairs = rng.permutation(np.column_stack(np.triu_indices(quoted, 1)))[:count]
    links = pd.DataFrame(names[pairs], columns=["source", "issuer"])
    return links.assign(gamma=rng.uniform(0.1, 0.5, count), priority=1)


def compare(names, quoted, count, scenarios):
    book, factors = synthetic_book(names)
    models = Calibrated(TwoThreshold()), Calibrated(Cascade(random_links(book, quoted, count)))

    def seconds(model, scenarios):
        return timed(simulate, book, factors, {"model": model}, scenarios=scenarios)[0]

    for model in models:
        seconds(model, 1)
    # The best of three turns each, less the time to set up
    turns = [[seconds(model, scenarios) - seconds(model, 1) for model in models] for _ in range(3)]
    two, cascade = 1e9 * np.min(turns, axis=0) / scenarios
    calibration = " ".join(f"{model.seconds:9.2f}" for model in models)
    return f"{names:6,} {count:6,} {calibration} {two:9,.0f} {cascade:9,.0f} {cascade / two:6.2f}"


def main():
    warnings.simplefilter("ignore", BncreditWarning)
    print("12 factors and 10 sovereigns; one thread. A scenario includes the standard model.")
    print("                 calibration, CPU s     ns for a scenario")
    print(" names  links       two   cascade       two   cascade  ratio")
    with workers(1), threadpool_limits(1):
        compare(18, 18, 35, 100)  # loads the kernels
        for size in [(40, 20, 30, 20_000)] if QUICK else SIZES:
            print(compare(*size))


if __name__ == "__main__":
    main()
