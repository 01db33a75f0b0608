"""Reading Hugin's NET format. pgmpy's reader fails on its comments and on spaces in states."""

import math
import re

import numpy as np

from bncredit.bayesnet._families import Family
from bncredit.errors import InputError

_TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*"|%[^\n]*|[(){}=;|]|[^\s(){}=;|%",]+')


def net_families(text: str) -> list[Family]:
    """The discrete chance nodes of a NET file."""
    states: dict[str, list[str]] = {}
    potentials: dict[str, tuple[list[str], list[str]]] = {}
    for head, fields in _blocks(text):
        words = [word for word in head if word not in ("(", ")", "|", "discrete")]
        if words[:1] == ["node"] and len(words) == 2 and words[1] not in states:
            states[words[1]] = [_unquote(state) for state in fields.get("states", [])]
        elif words[:1] == ["potential"] and len(words) > 1 and words[1] not in potentials:
            potentials[words[1]] = words[2:], fields.get("data", [])
        elif words != ["net"]:
            raise InputError(
                f"a NET file must hold each discrete node and potential once, and nothing else; "
                f"got {' '.join(head)!r:.60}"
            )
    if odd := sorted(states.keys() ^ potentials.keys()):
        raise InputError(f"it is damaged: {odd[0]} needs both a node and a potential")
    families = []
    for name, labels in states.items():
        parents, numbers = potentials[name]
        try:
            rows = math.prod(len(states[parent]) for parent in parents)
            table = np.array(numbers, dtype=float).reshape(rows, len(labels))
        except (KeyError, ValueError) as error:
            raise InputError(f"it is damaged: the potential of {name} does not fit") from error
        families.append(Family(name, labels, parents, table))
    return families


def _blocks(text: str) -> list[tuple[list[str], dict[str, list[str]]]]:
    """Each `head { key = values; ... }`, without the brackets among the values."""
    blocks: list[tuple[list[str], dict[str, list[str]]]] = []
    words: list[str] = []
    inside = False
    for token in _TOKEN.findall(text):
        if token == "{" and not inside:
            blocks.append((words, {}))
            words, inside = [], True
        elif token in (";", "}") and inside:
            if words:
                blocks[-1][1][words[0]] = [word for word in words[2:] if word not in ("(", ")")]
            words, inside = [], token == ";"
        elif token[0] != "%":
            words.append(token)
    if words or inside:
        raise InputError("it is cut short, or is not NET")
    return blocks


def _unquote(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1:-1]) if token[0] == '"' else token
