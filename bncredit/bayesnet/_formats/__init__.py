"""The formats of network files. A new one needs a parser, a writer and a row here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from bncredit.bayesnet._formats import _bif, _net, _uai, _xml
from bncredit.bayesnet._formats import _portable as spell
from bncredit.bayesnet._formats._json import from_json, to_json
from bncredit.bayesnet._formats._reading import (
    Contents,
    Draft,
    Family,
    undo_rounding,
)


class ModelFile:
    """Our own format, which holds everything and any name."""

    read = staticmethod(from_json)
    write = staticmethod(to_json)


@dataclass(frozen=True)
class Exchange:
    """Another tool's format."""

    parse: Callable[[str], Draft]
    lines: Callable[[list[Family], Collection[str]], list[str]]  # of families and hidden nodes
    spell_node: spell.Spelling
    spell_state: spell.Spelling
    comment: tuple[str, str]

    def read(self, text: str) -> Contents:
        draft = self.parse(text)
        families = draft.families()
        restored = spell.restore(families, text, self.comment[0], self.spell_state)
        hidden = [r.name for f, r in zip(families, restored, strict=True) if f.name in draft.hidden]
        return Contents(undo_rounding(restored, draft.weights), hidden)

    def write(self, network: Contents) -> str:
        families, notes = spell.rename(list(network.families), self.spell_node, self.spell_state)
        pairs = zip(network.families, families, strict=True)
        hidden = [family.name for original, family in pairs if original.name in network.hidden]
        comments = [" ".join([self.comment[0], note, self.comment[1]]).strip() for note in notes]
        return "\n".join([*self.lines(families, hidden), *comments, ""])


_XML_COMMENT = ("<!--", "-->")
XMLBIF = Exchange(_xml.parse, _xml.xmlbif_lines, spell.xml_name, spell.xml_name, _XML_COMMENT)

NETWORK_FORMATS: dict[str, ModelFile | Exchange] = {
    ".json": ModelFile(),
    ".bif": Exchange(_bif.parse_bif, _bif.bif_lines, spell.bif_name, spell.bif_state, ("//", "")),
    ".xmlbif": XMLBIF,
    ".bifxml": XMLBIF,
    ".xml": XMLBIF,
    ".net": Exchange(_net.parse, _net.lines, spell.net_name, spell.net_state, ("%", "")),
    ".xdsl": Exchange(_xml.parse, _xml.xdsl_lines, spell.xdsl_id, spell.xdsl_id, _XML_COMMENT),
    ".dsc": Exchange(_bif.parse_dsc, _bif.dsc_lines, spell.net_name, spell.net_state, ("//", "")),
    ".uai": Exchange(_uai.parse, _uai.lines, None, None, ("#", "")),
}
