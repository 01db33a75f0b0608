"""Slow, literal versions of the methods, to test and time the package against."""

import numpy as np


def partitions(size):
    """Every partition of range(size), as labels."""
    if size == 0:
        yield []
        return
    for labels in partitions(size - 1):
        for label in range(max(labels, default=-1) + 2):
            yield [*labels, label]


def within_sum(weights, labels):
    return weights[np.equal.outer(labels, labels)].sum()


def monthly_scores(spreads):
    """Standardised monthly returns with the sign of asset returns."""
    returns = -np.log(spreads.resample("ME").last()).diff().iloc[1:]
    return (returns - returns.mean()) / returns.std()


def factor_model(scores, *labels):
    """Each issuer's R-squared, and the implied correlations, from its fitted values."""
    market = scores.mean(axis=1)
    fitted = {}
    for name in scores:
        # Orthogonalising changes the loadings but not the span of the factors.
        means = [scores.loc[:, label == label[name]].mean(axis=1) for label in labels]
        x = np.column_stack([market, *means])
        fitted[name] = x @ np.linalg.lstsq(x, scores[name])[0]
    correlation = np.cov(list(fitted.values()))
    r_squared = np.diag(correlation).copy()
    np.fill_diagonal(correlation, 1)
    return r_squared, correlation
