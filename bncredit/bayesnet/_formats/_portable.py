"""Names that other tools' parsers accept, and notes from which we restore the originals."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from urllib.parse import quote, unquote

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.bayesnet._formats._reading import Family
from bncredit.errors import DataWarning

# What a format makes of a name. None stands for its position.
Spelling = Callable[[str], str] | None

# A note is: the tag, a node's name in the file, its original name, and its original states.
_NOTE = r"\s*bncredit:([\w%]*):([\w%]*):([\w%:]*)"
_KEYWORDS = re.compile(
    "class|continuous|data|decision|default|discrete|experience|function|instance|net|network"
    "|node|potential|probability|property|table|type|utility|variable"
)


def net_name(name: str) -> str:
    """Letters, digits and underscores. pgmpy finds its keyword at the end of `my_node`."""
    return re.sub(r"node$", "Node", _word(name, r"[^A-Za-z0-9_]"))


def bif_name(name: str) -> str:
    """pgmpy finds its keywords inside `defaulted` and `table2`, but not if they have a capital."""
    return re.sub(r"(table|default)(?=[-.0-9eE])", lambda key: key[0].title(), _bif_word(name))


def bif_state(label: str) -> str:
    """A word, or a whole number. pyAgrum refuses 0.5, which becomes 0_5."""
    return label if re.fullmatch(r"0|-?[1-9][0-9]{0,8}", label) else _bif_word(label)


def net_state(label: str) -> str:
    """ASCII without spaces, quotes or brackets."""
    return re.sub(r"[^A-Za-z0-9_.+<>-]", "_", _unaccented(label)) or "_"


def xdsl_id(name: str) -> str:
    """A letter, then letters, digits and underscores. GeNIe asks that of states too."""
    word = re.sub(r"[^A-Za-z0-9_]", "_", _unaccented(name))
    return word if word[:1].isalpha() else f"x{word}"


def xml_name(name: str) -> str:
    """Printable text with single spaces inside it."""
    return " ".join("".join(c if c.isprintable() else " " for c in name).split()) or "_"


def rename(
    families: Sequence[Family], for_node: Spelling, for_state: Spelling
) -> tuple[list[Family], list[str]]:
    """The families under accepted names, and one note for each that changed."""
    names = _distinct([family.name for family in families], for_node)
    renamed, notes, changes = [], [], {}
    for name, states, parents, table in families:
        labels = _distinct(states, for_state)
        renamed.append(Family(names[name], [*labels.values()], [names[p] for p in parents], table))
        changed = {f"{a!r} as {b}": 0 for a, b in [(name, names[name]), *labels.items()] if a != b}
        if changed:
            notes.append(":".join(["bncredit", *map(_encode, [names[name], name, *states])]))
            changes.update(changed)
    if changes and for_node:
        warn(
            DataWarning(
                f"so that other tools can read it, the file spells {list_names(changes, 8)}. "
                "bncredit restores the originals when it loads the file"
            )
        )
    return renamed, notes


def restore(
    families: Sequence[Family], text: str, comment: str, for_state: Spelling
) -> list[Family]:
    """The families under the original names that the file's notes give.

    A state is known by its spelling, since an editor or another tool may have reordered them.
    """
    notes = {
        unquote(name): (unquote(original), [unquote(state) for state in states.split(":")])
        for name, original, states in re.findall(re.escape(comment) + _NOTE, text)
    }
    names = {name: original for name, (original, _) in notes.items()}
    restored = []
    for name, states, parents, table in families:
        if name in notes and (for_state or len(notes[name][1]) == len(states)):
            originals = {new: old for old, new in _distinct(notes[name][1], for_state).items()}
            states = [originals.get(state, state) for state in states]
        parents = [names.get(parent, parent) for parent in parents]
        restored.append(Family(names.get(name, name), states, parents, table))
    return restored


def _bif_word(name: str) -> str:
    """As for NET, with dots and hyphens too after a first letter."""
    return _word(name, r"[^A-Za-z0-9_.-]" if re.match(r"[A-Za-z]", name) else r"[^A-Za-z0-9_]")


def _word(name: str, barred: str) -> str:
    word = re.sub(barred, "_", _unaccented(name))
    number = re.fullmatch(r"[0-9]*|[0-9]+[eE].*", word)
    return f"_{word}" if number or _KEYWORDS.fullmatch(word) else word


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _distinct(names: Sequence[str], accepted: Spelling) -> dict[str, str]:
    """New names that differ even in lower case. Those that need no change choose first."""
    if accepted is None:
        return {name: str(position) for position, name in enumerate(names)}
    chosen, taken = {}, set()
    for name in sorted(names, key=lambda name: accepted(name) != name):
        new, number = accepted(name), 1
        while new.lower() in taken:
            number += 1
            new = accepted(f"{name}_{number}")
        chosen[name] = new
        taken.add(new.lower())
    return {name: chosen[name] for name in names}


def _encode(text: str) -> str:
    """Percent-encoding, of all that could end or confuse a comment."""
    return re.sub(r"[.~-]", lambda match: f"%{ord(match[0]):02X}", quote(text, safe=""))
