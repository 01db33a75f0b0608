"""Options of the loss engine, shared by the commands that simulate."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bncredit.cli._options import count_option

if TYPE_CHECKING:
    from bncredit.factors import FactorModel

_PANEL = "Loss model"

PortfolioArgument = Annotated[
    Path,
    Argument(
        metavar="PORTFOLIO",
        help="A table of issuer, exposure, lgd, pd or rating, and sovereign, beta and gamma.",
    ),
]
LoadingsOption = Annotated[
    Path | None,
    Option(
        "--loadings",
        metavar="FILE",
        help="A table of issuer and its loading on each independent factor, in place of beta.",
        rich_help_panel=_PANEL,
    ),
]


@dataclass(frozen=True)
class LossOptions:
    """Keywords that `bncredit.losses.simulate` and `sensitivity` both take."""

    scenarios: Annotated[int, count_option("Monte Carlo scenarios.", rich_help_panel=_PANEL)] = (
        1_000_000
    )
    level: Annotated[
        list[float] | None,
        Option(
            help="A confidence level of VaR and ES. Repeat for several.",
            show_default="0.99, 0.995, 0.999, 0.9999",
            rich_help_panel=_PANEL,
        ),
    ] = None
    importance_sampling: Annotated[
        bool,
        Option(
            "--importance-sampling",
            help="Draw bad scenarios more often and weight them, for a precise tail.",
            rich_help_panel=_PANEL,
        ),
    ] = False
    dof: Annotated[
        float | None,
        Option(
            help="Use a Student-t copula with these degrees of freedom.",
            show_default="Gaussian",
            rich_help_panel=_PANEL,
        ),
    ] = None
    lgd_concentration: Annotated[
        float | None,
        Option(
            help="Draw LGDs from beta distributions with this a + b; 3 is a wide spread.",
            show_default="fixed LGDs",
            rich_help_panel=_PANEL,
        ),
    ] = None
    strict: Annotated[
        bool,
        Option(
            "--strict", help="Stop if a gamma has to be capped or raised.", rich_help_panel=_PANEL
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The options under the library's names."""
        levels = {"levels": self.level} if self.level else {}
        return {name: value for name, value in vars(self).items() if name != "level"} | levels


def factor_model_from(path: Path | None) -> "FactorModel | None":
    """The model that `--loadings` names."""
    from bncredit.losses import read_loadings

    return None if path is None else read_loadings(path)
