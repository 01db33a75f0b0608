"""`bncredit stress`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bncredit._core.checks import name_key
from bncredit.cli._options import (
    AliasOptions,
    ModelArgument,
    OutOption,
    PortfolioOptions,
    SeedOption,
    TableOptions,
    WorkerOptions,
    panel_option,
)
from bncredit.cli._output import PAGES, say, write_together
from bncredit.errors import InputError
from bncredit.settings import QuerySettings

_ONE, _OTHER, _ASK = "One scenario", "Other questions", "Under a scenario"
_MODES = "--default or --calm, --scenario-file, --matrix or --reverse"


@dataclass(frozen=True)
class OneScenario:
    default: Annotated[
        list[str] | None, panel_option(_ONE, "An issuer seen to default. All four repeat.", "NAME")
    ] = None
    calm: Annotated[list[str] | None, panel_option(_ONE, "An issuer seen to be calm.", "NAME")] = (
        None
    )
    force_default: Annotated[
        list[str] | None, panel_option(_ONE, "Intervene: an issuer made to default.", "NAME")
    ] = None
    force_calm: Annotated[
        list[str] | None,
        panel_option(_ONE, "Intervene: an issuer kept calm, as by a rescue.", "NAME"),
    ] = None


@dataclass(frozen=True)
class UnderScenario:
    group: Annotated[
        list[str] | None, panel_option(_ASK, "Ask whether all of these follow; repeatable.", "NAME")
    ] = None
    at_least: Annotated[
        int | None, panel_option(_ASK, "Ask for so many of the group, or of all others.", "K")
    ] = None
    likeliest: Annotated[
        bool,
        Option("--likeliest", help="Find the likeliest set of followers.", rich_help_panel=_ASK),
    ] = False
    level: Annotated[
        list[float] | None,
        panel_option(_ASK, "Of VaR and ES; repeatable.", "SHARE", "0.5, 0.9, 0.99"),
    ] = None


@dataclass(frozen=True)
class Reverse:
    reverse: Annotated[
        list[int] | None,
        panel_option(_OTHER, "Find the K defaults that hurt --portfolio most; repeatable.", "K"),
    ] = None
    top: Annotated[int | None, panel_option(_OTHER, "Sets that --reverse lists.", None, "10")] = (
        None
    )
    candidate: Annotated[
        list[str] | None, panel_option(_OTHER, "--reverse picks among these.", "NAME", "all")
    ] = None
    max_sets: Annotated[
        int | None,
        panel_option(
            _OTHER,
            "The most sets of one size that it tries.",
            None,
            "25000, or 2000 on a dense network",
        ),
    ] = None


def stress(
    model: ModelArgument,
    one: OneScenario,
    under: UnderScenario,
    search: Reverse,
    inference: QuerySettings,
    book: AliasOptions,
    filling: PortfolioOptions,
    reading: TableOptions,
    workers: WorkerOptions,
    scenario_file: Annotated[
        Path | None,
        panel_option(_OTHER, "Named scenarios: a table of scenario,issuer,state.", "FILE"),
    ] = None,
    matrix: Annotated[
        bool,
        Option("--matrix", help="Every issuer given every other, ranked.", rich_help_panel=_OTHER),
    ] = False,
    portfolio: Annotated[
        Path | None, Option(metavar="FILE", help="Also give this portfolio's losses.")
    ] = None,
    seed: SeedOption = 0,
    to: Annotated[
        Path | None,
        Option(help="Write the table to this file, or as .html a page to try scenarios in."),
    ] = None,
    out: OutOption = None,
) -> None:
    """Ask a learned network who follows when given issuers default."""
    named, asked = _given(one, default="sources"), _given(under, level="levels")
    reverse = _given(search, reverse="sizes", candidate="candidates")
    modes = sum(map(bool, (named, scenario_file, matrix, search.reverse)))
    page = to is not None and to.suffix.lower() in PAGES
    if page and (scenario_file or matrix or search.reverse or one.force_default or one.force_calm):
        raise InputError("a page takes only --default and --calm; write this answer to a table")
    if modes > 1 or not modes and (out or not page):
        raise InputError(f"give {'only ' * bool(modes)}one of {_MODES}")
    if asked and not (named or scenario_file):
        raise InputError(
            "--group, --at-least, --likeliest and --level need a scenario, such as --default NAME"
        )
    if reverse and not search.reverse:
        raise InputError("--top, --candidate and --max-sets need --reverse")
    if (reverse or under.level) and not portfolio:
        raise InputError(f"{'--reverse' if reverse else '--level'} needs --portfolio FILE")

    from bncredit import scenarios
    from bncredit.bayesnet import load_network
    from bncredit.cli._stress_output import VIEWS

    shared: dict[str, Any] = {"portfolio": portfolio, "query_settings": inference, "seed": seed}
    result: Any = None
    with reading.applied():
        if filling.keywords() or book.alias and (portfolio or not named):
            shared["portfolio"] = book.linked(portfolio, load_network(model), **filling.keywords())
        if book.alias:
            from bncredit.study.internal import quoted_names

            quoted = quoted_names(book.alias)
            for given in (named, asked, reverse):
                for key in given.keys() & {*named, "group", "candidates"}:
                    given[key] = [quoted.get(name_key(name), name) for name in given[key]]
        if named:
            result = scenarios.stress(model, **named, **asked, **shared)
        elif scenario_file:
            result = scenarios.stress_scenarios(model, scenario_file, **asked, **shared)
        elif matrix:
            result = scenarios.stress_matrix(model, **shared)
        elif search.reverse:
            result = scenarios.reverse_stress(model, **reverse, **shared)
    if page:
        from bncredit.report.internal import scenario_page

        content = scenario_page(model, inference, result, portfolio)
    else:
        content = result.probabilities if matrix else result.table
    lines = write_together({to: content}, out, result)
    if result is not None:
        VIEWS[type(result)](result)
        lines = [*result.notes, *lines]
    for line in lines:
        say(line)


def _given(options: object, **renamed: str) -> dict[str, Any]:
    values = vars(options).items()
    given = {key: value for key, value in values if value not in (None, [], ())}
    return {renamed.get(key, key): value for key, value in given.items() if value is not False}
