"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.bayesnet._data import Coded, encode, from_codes, state_label
    from bncredit.bayesnet._files import names_a_network
    from bncredit.bayesnet._fit import replicates_for
    from bncredit.bayesnet._inference import BATCH_ALLOWANCE, MAX_CELLS
    from bncredit.bayesnet._model import States
    from bncredit.bayesnet._network import direct_links, network_writer, to_json
    from bncredit.bayesnet._scores import resolve_score
    from bncredit.bayesnet._search import make_search
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BATCH_ALLOWANCE",
    "Coded",
    "MAX_CELLS",
    "States",
    "direct_links",
    "encode",
    "from_codes",
    "make_search",
    "names_a_network",
    "network_writer",
    "replicates_for",
    "resolve_score",
    "state_label",
    "to_json",
]
