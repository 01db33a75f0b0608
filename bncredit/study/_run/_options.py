"""Sorting `run`'s keywords among its steps."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bncredit._checks import unknown_name
from bncredit.contagion import NetworkEstimator
from bncredit.errors import InputError
from bncredit.factors import fit_factor_model
from bncredit.losses import simulate
from bncredit.spreads import clean_spreads, find_drawups, read_spreads
from bncredit.study._learn import learn

# `run` sets these itself, or has no use for them.
_OWN = {"seed", "estimator", "kind", "factors", "search_options", "factor_draws", "keep_losses"}


@dataclass(frozen=True)
class Options:
    """The keywords of each step. Only `network` and `losses` are filled up with their defaults."""

    drawups: dict[str, Any]
    network: dict[str, Any]
    factors: dict[str, Any]
    losses: dict[str, Any]

    @classmethod
    def sort(cls, options: Mapping[str, Any], job: Callable[..., Any]) -> "Options":
        """`job` has keywords of its own, which a misspelt one may have been meant for."""
        drawups, factors = _keywords(find_drawups, clean_spreads), _keywords(fit_factor_model)
        network, losses = _keywords(learn, NetworkEstimator), _keywords(simulate)
        known = drawups | network | factors | losses
        for name in options:
            if name in ("jobs", "scheduler"):
                raise InputError(f"{name} is not an option of run; use `with workers({name}=...)`")
            if name not in known and name in _keywords(read_spreads):
                raise InputError(
                    f"{name} is not an option of run; pass read_spreads(..., {name}=...)"
                )
            if name not in known:
                raise unknown_name(name, known | _keywords(job), "option")

        def given(step: Mapping[str, Any]) -> dict[str, Any]:
            return {name: options[name] for name in step if name in options}

        return cls(given(drawups), network | given(network), given(factors), losses | given(losses))


def _keywords(*functions: Callable[..., Any]) -> dict[str, Any]:
    return {
        name: parameter.default
        for function in functions
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in _OWN
    }
