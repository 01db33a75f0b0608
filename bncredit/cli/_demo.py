"""`bncredit demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bncredit.cli._options import ReplicatesOption, ScenariosOption, SeedOption, WorkerOptions
from bncredit.cli._output import say
from bncredit.cli._run import show_run

_TITLE = "a synthetic sovereign with 17 issuers"


def demo(
    workers: WorkerOptions,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report.")] = Path("demo"),
    replicates: ReplicatesOption = 1000,
    scenarios: ScenariosOption = 1_000_000,
    refits: Annotated[int, Option(help="For intervals and baselines; 0 skips both.")] = 199,
    seed: SeedOption = 0,
) -> None:
    """Do what `run` does, on a synthetic sovereign with 17 issuers. Needs no files."""
    from bncredit.datasets import synthetic_market
    from bncredit.report import save_report
    from bncredit.study import run

    market = synthetic_market(seed=seed)
    result = run(
        market.spreads,
        market.portfolio,
        factor_model="global",  # 18 issuers are too few to average by region and sector
        replicates=replicates,
        scenarios=scenarios,
        refits=refits,
        seed=seed,
    )
    save_report(result, out, title=_TITLE)
    say(f"The market is invented: {_TITLE}.\n")
    show_run(result, out)
