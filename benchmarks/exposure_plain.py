"""Tables 2.1, 2.2 and 2.5 of Anagnostou's thesis by plain code, under several readings of its text.

Only the ECB's rates and the published figures come from elsewhere. Needs CurrencyConverter.

It has its own Baum-Welch, daily paths, distances and bands. No reading has a free parameter. One
leaves hmmlearn's default variance prior, 0.01, on for raw daily returns, in GBM too. That swells
the variances; bncredit standardises the returns to avoid it. For each pair of horizons, below are
the mean gap to the thesis's 24 probabilities and the number of the same colour. The exposures are
under two states, at strikes of 0.016, 0.018, 0.020 and 0.023.

    reading                       1, 2 weeks   1, 3 months   exposures
    the thesis                                               5,940; 1,740; 596; 166
    as written                    0.35; 6      0.36; 22      10,441; 3,640; 1,382; 385
    no drift                      0.38; 6      0.31; 22
    from the window's first state 0.37; 5      0.28; 22      5,223; 1,226; 410; 102
    seven daily steps to a week   0.09; 8      0.36; 22
    the variance prior            0.05; 12     0.22; 22      5,657; 1,801; 638; 150

So drift and the starting state alone are ruled out, and forecasts that are too wide fit. The prior
brings GBM's exposure at 0.020 from 199 to 258 (thesis: 286). It also empties a state in 41 of 82
windows, which would explain why the thesis's two models mostly score alike. GBP's two-state result
at one week stays unexplained.
"""

import numpy as np
import pandas as pd
from exposure_thesis import BACKTESTS, EXPOSURES, QUICK, SPOT, STRIKES
from scipy.special import ndtr

from bncredit.counterparty import read_rates
from bncredit.datasets import ecb_rates

# hmmlearn's default `covars_prior`, which it adds to each state's sum of squares.
PRIOR = 0.01
_TINY = 1e-30  # the prior can empty a state
WINDOW, QUARTER, HORIZONS = 768, 64, (5, 10, 21, 64)  # in quotes, of which a year has 256
ROUNDS, REPLICATES, PATHS = (2, 20, 100) if QUICK else (150, 4000, 100_000)


def fit(returns, states, prior):
    """Baum-Welch on day x window returns: means, deviations, transitions, and day x states."""
    days, windows = returns.shape
    x = returns[:, :, None]
    mean = np.zeros((windows, states))
    deviation = returns.std(axis=0)[:, None] * np.linspace(0.7, 1.6, states)
    moves = np.tile(0.94 * np.eye(states) + 0.06 / states, (windows, 1, 1))
    first = np.full((windows, states), 1 / states)
    for _ in range(ROUNDS if states > 1 else 1):
        density = np.exp(-0.5 * ((x - mean) / deviation) ** 2) / deviation + 1e-300
        forward, backward = np.empty_like(density), np.ones_like(density)
        for day in range(days):
            ahead = np.einsum("wi,wij->wj", forward[day - 1], moves) if day else first
            forward[day] = ahead * density[day]
            forward[day] /= forward[day].sum(axis=1, keepdims=True)
        for day in range(days - 2, -1, -1):
            backward[day] = np.einsum("wij,wj->wi", moves, density[day + 1] * backward[day + 1])
            backward[day] /= backward[day].sum(axis=1, keepdims=True)
        share = forward * backward + _TINY
        share /= share.sum(axis=2, keepdims=True)
        pairs = forward[:-1, :, :, None] * moves * (density * backward)[1:, :, None, :]
        moves = (pairs / pairs.sum(axis=(2, 3), keepdims=True)).sum(axis=0) + _TINY
        moves /= moves.sum(axis=2, keepdims=True)
        first, mean = share[0], (share * x).sum(axis=0) / share.sum(axis=0)
        deviation = np.sqrt((prior + (share * (x - mean) ** 2).sum(axis=0)) / share.sum(axis=0))
    return mean, deviation, moves, share


def mixture(mean, deviation, moves, state, days):
    """The summed returns: a normal for each count of days in the last state, with its weight."""
    weights = np.zeros((days + 1, len(mean)))
    weights[0, state] = 1
    for _ in range(days):
        weights = weights @ moves
        weights[:, -1] = np.roll(weights[:, -1], 1)
    count = np.arange(days + 1)
    variance = count * deviation[-1] ** 2 + (days - count) * deviation[0] ** 2
    return weights.sum(axis=1), count * mean[-1] + (days - count) * mean[0], np.sqrt(variance)


def distances(u):
    u, n = np.sort(u).clip(1e-12, 1 - 1e-12), u.shape[-1]
    i = np.arange(1, n + 1)
    anderson = -n - ((2 * i - 1) * (np.log(u) + np.log(1 - u[..., ::-1]))).mean(axis=-1)
    cramer = ((u - (2 * i - 1) / (2 * n)) ** 2).sum(axis=-1)
    return np.stack([anderson, cramer, np.maximum(i / n - u, u - (i - 1) / n).max(axis=-1)], -1)


def backtest(logs, fitted, *, day=-1, stretch=1.0, drift=1.0):
    """The twelve probabilities, from the likeliest state on a `day` of each window."""
    mean, deviation, moves, share = fitted
    found = []
    for days in HORIZONS:
        laws = [
            mixture(drift * m, d, a, state, round(stretch * days))
            for m, d, a, state in zip(mean, deviation, moves, share[day].argmax(1), strict=True)
        ]
        transforms = []
        for origin in range(WINDOW, len(logs) - days, days):
            weights, centre, spread = laws[(origin - WINDOW) // QUARTER]
            transforms.append(
                weights @ ndtr((logs[origin + days] - logs[origin] - centre) / spread)
            )
        chance = distances(np.random.default_rng(0).random((REPLICATES, len(transforms))))
        found += list((chance < distances(np.array(transforms))).mean(axis=0))
    return found


def backtests(ecb):
    rows = {}
    for currency, published in BACKTESTS.items():
        rates = read_rates(ecb, currency=currency, invert=True, start="2004", end="2016")
        logs = np.log(rates.to_numpy())
        ends = range(WINDOW, len(logs) - 1, QUARTER)
        returns = np.column_stack([np.diff(logs[end - WINDOW : end + 1]) for end in ends])
        for states, (model, text) in enumerate(published.items(), start=1):
            plain, widened = fit(returns, states, 0), fit(returns, states, PRIOR)
            emptied = (widened[3].sum(axis=0).min(axis=1) < 1).sum()
            print(
                f"{currency} {model}: the prior empties a state in {emptied} of {len(ends)} windows"
            )
            readings = {
                "thesis": [float(word) for word in text.split()],
                "as written": backtest(logs, plain),
                "no drift": backtest(logs, plain, drift=0),
                "first day's state": backtest(logs, plain, day=0),
                "calendar days": backtest(logs, plain, stretch=1.4),
                "prior": backtest(logs, widened),
            }
            rows |= {(currency, model, name): row for name, row in readings.items()}
    columns = pd.MultiIndex.from_product([["1w", "2w", "1m", "3m"], ["AD", "CvM", "KS"]])
    table = pd.DataFrame(rows, columns).T
    print(table.round(2).to_string())
    thesis = table.xs("thesis", level=2)
    for name, own in table.groupby(level=2, sort=False):
        own = own.droplevel(2)
        same, gap = (own < 0.95) == (thesis < 0.95), (own - thesis).abs()
        for part in (["1w", "2w"], ["1m", "3m"]):
            count, mean = same[part].sum(axis=None).sum(), gap[part].mean(axis=None)
            print(f"{name}, {' and '.join(part)}: {count} of 24 colours, mean gap {mean:.2f}")


def effective_epe(fitted, day):
    """Of the thesis's calls, on daily paths from the likeliest state on a `day` of the window."""
    (mean,), (deviation,), (moves,), share = fitted
    rng, dates = np.random.default_rng(0), [0, 5, 10, 15, 20, 43, 64, 128, 192, 256]
    state, logs, profile = np.full(PATHS, share[day, 0].argmax()), np.zeros(PATHS), []
    for date in range(257):
        if date in dates:
            rate, spread = SPOT * np.exp(logs)[:, None], 0.15 * np.sqrt(1 - date / 256) + 1e-12
            upper = np.log(rate / STRIKES) / spread + spread / 2
            profile.append((rate * ndtr(upper) - STRIKES * ndtr(upper - spread)).mean(axis=0))
        state = (rng.random(PATHS) > moves[state, 0]) * (len(mean) - 1)
        logs += mean[state] + deviation[state] * rng.standard_normal(PATHS)
    return 1e8 * np.diff(dates) @ np.maximum.accumulate(profile)[1:] / 256


def exposures(ecb):
    rates = read_rates(ecb, currency="RUB", invert=True, start="2013", end="2015")
    returns, rows = np.diff(np.log(rates.to_numpy()))[:, None], {}
    for states, (model, published) in enumerate(EXPOSURES.items(), start=1):
        rows[model, "thesis"] = published
        for name, prior in (("as written", 0), ("prior", PRIOR)):
            fitted = fit(returns, states, prior)
            print(f"{model}, {name}: volatility {(16 * fitted[1][0]).round(3)}")
            rows[model, name] = effective_epe(fitted, -1)
            if states > 1:
                rows[model, f"{name}, first day's state"] = effective_epe(fitted, 0)
    print(pd.DataFrame(rows, STRIKES).T.round().to_string())


if __name__ == "__main__":
    history = ecb_rates()
    backtests(history)
    exposures(history)
