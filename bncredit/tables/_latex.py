"""Tables as LaTeX that pdflatex compiles, and that fits the page of a plain article."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning

# Lengths are points of 10 pt Computer Modern. An article's line holds 329 to 345 of them.
_LINE, _INDENT, _WIDEST_CELL, _PAGE_LINES = 329.0, 18.0, 170.0, 40
_WIDTHS = {
    sign: width
    for signs, width in (
        ("il.,:;!'[]| ", 2.8),
        ("fj-", 3.4),
        ("Irst()_", 4.0),
        ("cez", 4.5),
        ("0123456789agoJ/*", 5.0),
        ("bdhknpquvxyS", 5.6),
        ("mMW%#", 9.2),
    )
    for sign in signs
}
_OTHER_WIDTH = 7.8
_COMMANDS = r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda μ\mu
    ν\nu ξ\xi οo π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi ω\omega
    ϵ\epsilon ϕ\phi Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega
    µ\mu ℓ\ell ≤\leq ≥\geq ≠\neq ≈\approx ∞\infty ×\times ±\pm ·\cdot →\rightarrow ←\leftarrow
    √\surd ∈\in −- ⁰^0 ¹^1 ²^2 ³^3 ⁴^4 ⁵^5 ⁶^6 ⁷^7 ⁸^8 ⁹^9 ⁻^- ₀_0 ₁_1 ₂_2 ₃_3 ₄_4 ₅_5 ₆_6 ₇_7 ₈_8
    ₉_9
"""
_ESCAPES = (
    {sign: "\\" + sign for sign in "{}$&#_%"}
    | {sign: "{" + sign + "}" for sign in "[]*`"}  # arguments of the \\ before them, or ligatures
    | {entry[0]: f"${entry[1:]}$" for entry in _COMMANDS.split()}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# What LaTeX's default font encoding has: these signs, and European letters under these accents
_SIGNS = "ßøØæÆœŒłŁıȘșȚț–—‘’“”…€£¥§°©®\xa0"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
# Text that is a figure, such as a starred score or an interval
FIGURE = re.compile(r"(-?\d+\.\d+%?\*?|\[-?\d+\.\d+, -?\d+\.\d+\])?")


class _Size(NamedTuple):
    command: str
    scale: float  # of a letter's width
    gap: float  # between columns


_NORMAL = _Size("", 1.0, 12.0)
_SMALL = _Size(r"\footnotesize", 0.85, 6.0), _Size(r"\scriptsize", 0.8, 5.0)


def latex_table(
    rows: list[list[str]],
    numeric: list[bool],
    keys: int,
    bold: Collection[tuple[int, int]],
    note: str,
) -> str:
    """A booktabs table of `rows`, the header first. `bold` holds (row, column).

    One that is too wide gets smaller type, and is then cut into panels that each repeat the first
    `keys` columns. One that is too long becomes a longtable.
    """
    _warn_of_lacking([cell for row in rows for cell in row] + [note])
    widest = [max(column[1:], key=_width, default="") for column in zip(*rows, strict=True)]
    body = [min(_width(text), _WIDEST_CELL) for text in widest]
    headers = [[name] for name in rows[0]]
    widths = [max(width, _width(name)) for width, name in zip(body, rows[0], strict=True)]
    size, panels = _NORMAL, [list(range(len(widths)))]
    if _breadth(widths, size) > _LINE:
        headers = [_wrapped(name, width) for name, width in zip(rows[0], body, strict=True)]
        widths = [max(w, *map(_width, lines)) for w, lines in zip(body, headers, strict=True)]
        layouts = [(size, _panels(widths, keys, size)) for size in _SMALL]
        size, panels = min(layouts, key=lambda layout: len(layout[1]))

    def cell(text: str, strong: bool = False) -> str:
        code = _escaped(text)
        if _width(text) > _WIDEST_CELL:
            code = r"\allowbreak{}".join(map(_escaped, _words(text)))
            code = rf"\parbox[t]{{{size.scale * _WIDEST_CELL:.0f}pt}}{{\raggedright {code}\strut}}"
        elif bold and FIGURE.fullmatch(text):
            code = code.replace("{*}", r"\rlap{$^*$}").replace("-", "$-$")
        return rf"\textbf{{{code}}}" if strong else code

    def header(column: int) -> str:
        lines = [_escaped(line) for line in headers[column]]
        if len(lines) == 1:
            return lines[0]
        side, stacked = "lr"[numeric[column]], r"\\ ".join(lines)
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"

    height = sum(1 + max(map(_width, row), default=0) // _WIDEST_CELL for row in rows)
    long, parts = len(panels) * (height + 1) > _PAGE_LINES + 2, []
    for panel in panels:
        sides = "".join("lr"[numeric[k]] for k in panel)
        top = [r"\toprule", " & ".join(map(header, panel)) + r" \\", r"\midrule"]
        lines = [
            " & ".join(cell(row[k], (number, k) in bold) for k in panel) + r" \\"
            for number, row in enumerate(rows[1:], 1)
        ]
        if long:
            # This unprinted row lines the header up with the body in a single pass of LaTeX.
            sample = " & ".join(cell(widest[k]) for k in panel) + r" \kill"
            lines = [sample, *top, r"\endhead", r"\bottomrule", r"\endfoot", *lines]
        else:
            lines = [*top, *lines, r"\bottomrule"]
        kind = "longtable" if long else "tabular"
        parts.append("\n".join([rf"\begin{{{kind}}}{{{sides}}}", *lines, rf"\end{{{kind}}}"]))
    if note:
        parts.append(rf"{{\footnotesize {_escaped(note)}\par}}")
    text = ("\n" if long else "\n\\par\\smallskip\\noindent\n").join(parts)
    if size is not _NORMAL:
        text = f"{{{size.command}\\setlength{{\\tabcolsep}}{{{size.gap / 2:g}pt}}%\n{text}\\par}}"
    if not long and (size is not _NORMAL or _breadth(widths, size) > _LINE - _INDENT):
        text = "\\noindent\n" + text
    return f"% Needs \\usepackage{{booktabs{',longtable' * long}}}\n{text}\n"


def _breadth(widths: Iterable[float], size: _Size) -> float:
    return sum(size.scale * width + size.gap for width in widths)


def _panels(widths: list[float], keys: int, size: _Size) -> list[list[int]]:
    """The columns in groups that fit the line, each after as many keys as leave room."""
    while keys and _breadth([*widths[:keys], max(widths[keys:])], size) > _LINE:
        keys -= 1
    panels = [list(range(keys))]
    for column in range(keys, len(widths)):
        if _breadth((widths[k] for k in [*panels[-1], column]), size) > _LINE:
            panels.append(list(range(keys)))
        panels[-1].append(column)
    return panels


@lru_cache(10_000)
def _width(text: str) -> float:
    return sum(_WIDTHS.get(sign, _OTHER_WIDTH) for sign in "".join(map(_stand_in, text)))


def _words(text: str) -> list[str]:
    """The pieces between which a line may break. A word too wide for any line breaks anywhere."""
    words = re.findall(r"[^ _]+[ _]*|[ _]+", text)
    return [part for word in words for part in (word if _width(word) > _WIDEST_CELL else [word])]


def _wrapped(header: str, width: float) -> list[str]:
    """The header in lines that are no wider than its column, as far as its words allow."""
    lines, limit = [""], min(max(width, _width(header) / 3), _WIDEST_CELL)
    for word in _words(header):
        if lines[-1] and _width(lines[-1] + word) > limit:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _stand_in(sign: str) -> str:
    """The sign if pdflatex has it, else its plain letter, or else its number in Unicode."""
    if sign.isascii() or sign in _ESCAPES or sign in _SIGNS:
        return sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if sign <= "ž" and marks and letter.isascii() and marks[0] in _ACCENTS:
        return sign
    return letter if letter.isascii() else f"<U+{ord(sign):04X}>"


def _escaped(text: str) -> str:
    def code(signs: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(sign, sign) for sign in signs))

    text = unicodedata.normalize("NFC", text)
    plain = "".join(map(_stand_in, text))
    if plain == text:
        return code(text)
    # XeLaTeX and LuaLaTeX, which define \Umathcode, can print any sign that the font has.
    return rf"{{\ifdefined\Umathcode {code(text)}\else {code(plain)}\fi}}"


def _warn_of_lacking(texts: list[str]) -> None:
    signs = dict.fromkeys(unicodedata.normalize("NFC", "".join(texts)))
    if lacking := [sign for sign in signs if _stand_in(sign) != sign]:
        warn(
            DataWarning(
                f"pdflatex has no {list_names(lacking, 8)}, so it prints a plain letter or a code "
                "in the place of each. XeLaTeX and LuaLaTeX print them as they are"
            )
        )
