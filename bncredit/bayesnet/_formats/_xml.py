"""XMLBIF 0.3 and GeNIe's XDSL. Tables run row by row, the last parent changing fastest."""

import math
from collections.abc import Collection, Iterable
from graphlib import TopologicalSorter
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

import numpy as np

from bncredit._core.checks import list_names
from bncredit.bayesnet._data import MOST_NODES, MOST_TABLE_CELLS
from bncredit.bayesnet._formats._reading import (
    HIDDEN,
    MOST_ITEMS,
    Draft,
    Family,
    check_depth,
    check_most,
    check_size,
    marks_hidden,
    not_chance,
    numbers,
    spelt,
    warn_if_misread,
    warn_of_order,
)
from bncredit.errors import InputError

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_CHUNK = 2**20
_GENIE_KINDS = {"mau": "utility", "noisymax": "noisy-max", "noisyadder": "noisy-adder"}


def xmlbif_lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    lines = [_DECLARATION, '<BIF VERSION="0.3">', "<NETWORK>", "<NAME>bncredit</NAME>"]
    for name, labels, _, _ in families:
        lines += ['<VARIABLE TYPE="nature">', *_tags("NAME", [name]), *_tags("OUTCOME", labels)]
        lines += [*_tags("PROPERTY", [f"{HIDDEN} = true"] if name in hidden else []), "</VARIABLE>"]
    for name, _, parents, table in families:
        lines += ["<DEFINITION>", *_tags("FOR", [name]), *_tags("GIVEN", parents)]
        lines += [*_tags("TABLE", [spelt(table)]), "</DEFINITION>"]
    return [*lines, "</NETWORK>", "</BIF>"]


def xdsl_lines(families: list[Family], hidden: Collection[str]) -> list[str]:
    """GeNIe needs parents before their children. The drawing keeps the nodes' own order."""
    warn_if_misread(families, "XDSL", "pyAgrum")
    by_name = {family.name: family for family in families}
    order = list(TopologicalSorter({f.name: f.parents for f in families}).static_order())
    lines = [_DECLARATION, '<smile version="1.0" id="bncredit" numsamples="10000">', "<nodes>"]
    for name, labels, parents, table in map(by_name.__getitem__, order):
        lines += [f'<cpt id="{name}">', *(f'  <state id="{label}" />' for label in labels)]
        lines += _tags("parents", [" ".join(parents)] if parents else [])
        lines += _tags("probabilities", [spelt(table)])
        lines += [f'  <property id="{HIDDEN}">true</property>'] if name in hidden else []
        lines.append("</cpt>")
    lines += ["</nodes>", "<extensions>", '<genie version="1.0" app="bncredit" name="bncredit">']
    width = math.isqrt(len(order) - 1) + 1
    corners = {n: (30 + 170 * (i % width), 30 + 100 * (i // width)) for i, n in enumerate(order)}
    for name in by_name:
        x, y = corners[name]
        lines += [
            f'<node id="{name}">',
            f"  <name>{name}</name>",
            '  <interior color="e5f6f7" />',
            '  <outline color="000080" />',
            '  <font color="000000" name="Arial" size="8" />',
            f"  <position>{x} {y} {x + 120} {y + 50}</position>",
            "</node>",
        ]
    return [*lines, "</genie>", "</extensions>", "</smile>"]


def _tags(tag: str, texts: Iterable[str]) -> list[str]:
    return [f"  <{tag}>{escape(text)}</{tag}>" for text in texts]


class _Builder(ElementTree.TreeBuilder):
    """Makes the tree with its names in lower case, and stops at the first limit."""

    depth = tags = nodes = 0

    def start(self, tag: str, attributes: dict[str, str]) -> Element:
        tag = tag.rpartition("}")[2].lower()
        self.depth, self.tags = self.depth + 1, self.tags + 1
        self.nodes += tag in ("variable", "cpt", "deterministic")
        check_depth(self.depth)
        check_most(self.tags, MOST_ITEMS, "tags")
        check_most(self.nodes, MOST_NODES, "nodes")
        return super().start(tag, {key.lower(): value for key, value in attributes.items()})

    def end(self, tag: str) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2].lower())


def parse(text: str) -> Draft:
    """Either format, as its root says."""
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which a network has no use for")
    try:
        parser, text = ElementTree.XMLParser(target=_Builder()), text.lstrip()
        for start in range(0, len(text), _CHUNK):  # the parser ends a chunk even after an error
            parser.feed(text[start : start + _CHUNK])
        root = parser.close()
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"it is damaged or cut short, and is not valid XML ({error})") from error
    if root.tag == "smile":
        return _xdsl(root)
    if root.tag not in ("bif", "network"):
        raise InputError(f"it is neither XMLBIF nor XDSL: its root is <{root.tag[:40]}>")
    networks = list(root.iter("network"))
    if len(networks) != 1:
        raise InputError(f"it must hold one <NETWORK>; got {len(networks)}")
    return _xmlbif(networks[0])


def _xmlbif(network: Element) -> Draft:
    draft = Draft()
    for variable in network.findall("variable"):
        name = _one(variable, "name", "a <VARIABLE>")
        for kind in (variable.get("type", ""), *_texts(variable, "type")):
            if kind.lower() not in ("", "nature", "chance", "discrete"):
                raise not_chance(name, kind.lower())
        hidden = any(map(marks_hidden, _texts(variable, "property")))
        draft.declare(name, _texts(variable, "outcome") or _texts(variable, "value"), hidden)
    definitions = *network.findall("definition"), *network.findall("probability")
    families = [(_one(tag, "for", "a <DEFINITION>"), _texts(tag, "given")) for tag in definitions]
    draft.check_shapes(families)
    for definition, (name, parents) in zip(definitions, families, strict=True):
        values = numbers(name, _one(definition, "table", f"the <DEFINITION> of {name}"))
        draft.define(name, parents, values)
    return draft


def _xdsl(root: Element) -> Draft:
    if root.find("dynamic") is not None:
        raise InputError("it is a dynamic network. Unroll it in GeNIe, and save that")
    draft, nodes = Draft(), root.findall("nodes/*")
    drawn = {node.get("id"): i for i, node in enumerate(root.findall("extensions/genie//node"))}
    if all(node.get("id") in drawn for node in nodes):
        nodes.sort(key=lambda node: drawn[node.get("id")])
    for node in nodes:
        if node.tag not in ("cpt", "deterministic"):
            raise not_chance(_id(node), _GENIE_KINDS.get(node.tag, node.tag))
        properties = (f"{mark.get('id')} {mark.text}" for mark in node.findall("property"))
        states = [_id(state) for state in node.findall("state")]
        draft.declare(_id(node), states, any(map(marks_hidden, properties)))
    parents_of = [" ".join(_texts(node, "parents")).split(maxsplit=MOST_NODES) for node in nodes]
    apps = [genie.get("app", "") for genie in root.findall("extensions/genie")]
    if any(app.startswith("aGrUM") for app in apps) and max(map(len, parents_of), default=0) > 1:
        warn_of_order("XDSL", "pyAgrum", "it names that tool as its writer")
        parents_of = [parents[::-1] for parents in parents_of]  # its first parent changes fastest
    draft.check_shapes(zip(map(_id, nodes), parents_of, strict=True))
    for node, parents in zip(nodes, parents_of, strict=True):
        name = _id(node)
        if node.tag == "cpt":
            draft.define(name, parents, numbers(name, _one(node, "probabilities", name)))
            continue
        results, states = (
            _one(node, "resultingstates", name).split(maxsplit=MOST_TABLE_CELLS),
            draft.states[name],
        )
        check_size(f"the table of {name}", len(results), draft.shape(name, parents)[0])
        if unknown := sorted(set(results) - set(states)):
            raise InputError(
                f"a state of {name} must be one of {list_names(states)}; got {unknown[0][:40]!r}"
            )
        draft.define(name, parents, (np.array(results)[:, None] == states).astype(float))
    return draft


def _id(element: Element) -> str:
    if not (name := element.get("id")):
        raise InputError(f"a <{element.tag}> has no id")
    return name


def _texts(parent: Element, tag: str) -> list[str]:
    texts = []
    for element in parent.findall(tag):
        if len(element):
            raise InputError(f"a <{tag}> must hold only text; got <{element[0].tag}>")
        texts.append((element.text or "").strip())
    return texts


def _one(parent: Element, tag: str, what: str) -> str:
    texts = _texts(parent, tag)
    if len(texts) != 1 or not texts[0]:
        raise InputError(f"{what} must have one <{tag}> that is not empty")
    return texts[0]
