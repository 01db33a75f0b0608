"""The warnings of a calibration to gammas, with their facts as fields."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import AdjustmentWarning, DataWarning, InputError


class GammaAdjustedWarning(AdjustmentWarning):
    """The gammas of `links`, pairs of source and issuer, were capped or raised, as `kind` says."""

    def __init__(
        self, message: str, model: str = "", kind: str = "", links: Iterable[tuple[str, str]] = ()
    ) -> None:
        super().__init__(message)
        self.model, self.kind, self.links = model, kind, tuple(links)

    @property
    def issuers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(issuer for _, issuer in self.links))


class NoGammaWarning(DataWarning):
    """The `issuers` name a sovereign but have no gamma, so they do not follow it."""

    def __init__(self, message: str, issuers: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.issuers = tuple(issuers)


def report_adjustments(
    links: pd.DataFrame, template: str, reasons: dict[str, str], model: str, strict: bool
) -> None:
    """Warn, or with `strict` raise, for each kind of `adjustment`. `template` names a link."""
    label = f"{model}: " if model else ""
    sources, issuers, gamma, used, adjustment = (
        links[name].to_numpy() for name in ("source", "issuer", "gamma", "gamma_used", "adjustment")
    )
    for kind, reason in reasons.items():
        if not (at := adjustment == kind).any():
            continue
        pairs = list(zip(sources[at], issuers[at], strict=True))
        changes = zip(pairs, gamma[at], used[at], strict=True)
        listed = list_names(
            (f"{template.format(*pair)} from {a:.4g} to {b:.4g}" for pair, a, b in changes), 100
        )
        if strict:
            raise InputError(
                f"{label}gamma would have to be {kind} for {listed}, because {reason}. "
                "Change the gamma or the PDs, or drop the strict option"
            )
        hint = _shock_hint(sources, sources[at]) if kind == "capped" else ""
        message = f"{label}gamma {kind} for {listed}, because {reason}{hint}"
        warn(GammaAdjustedWarning(message, model, kind, pairs))


def _shock_hint(sources: Iterable[str], capped: Iterable[str]) -> str:
    """A PD typed higher as a stress caps its gammas, and so lowers the losses."""
    counts = Counter(sources)
    weak = [source for source, count in Counter(capped).items() if 2 * count > counts[source]]
    if not weak:
        return ""
    return (
        f". That is most of the links of {list_names(weak, 5)}. To stress a source, keep its "
        "usual PD and use `shock_pd`, which lets its followers' PDs rise too"
    )
