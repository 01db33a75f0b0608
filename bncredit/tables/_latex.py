"""Tables as LaTeX that pdflatex compiles, and that fits the page of a plain article."""

import re
import unicodedata
from collections.abc import Collection

from bncredit._core.checks import list_names
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning

# Lengths are points of 10 pt Computer Modern. An article's line holds 329 to 345 of them.
_LINE, _WIDEST_CELL, _PAGE_LINES = 329.0, 170.0, 40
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
# Each size's declaration, its letters' share of the normal width, and the gap between columns
_SIZES = (("", 1.0, 12.0), (r"\footnotesize", 0.85, 6.0), (r"\scriptsize", 0.8, 5.0))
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
    body = [
        min(max(map(_width, column[1:]), default=0), _WIDEST_CELL)
        for column in zip(*rows, strict=True)
    ]
    widths = [max(width, _width(name)) for width, name in zip(body, rows[0], strict=True)]
    columns, (size, scale, gap) = list(range(len(widths))), _SIZES[0]

    def fits(panel: list[int], line: float = _LINE) -> bool:
        return sum(scale * widths[k] + gap for k in panel) <= line

    panels, headers = [columns], [[name] for name in rows[0]]
    if not fits(columns):
        headers = [_wrapped(name, width) for name, width in zip(rows[0], body, strict=True)]
        widths = [
            max(width, *map(_width, lines)) for width, lines in zip(body, headers, strict=True)
        ]
        size, scale, gap = _SIZES[1]
    if not fits(columns):
        size, scale, gap = _SIZES[2]
    if not fits(columns):
        size, scale, gap = _SIZES[1]
        while keys and not fits([*columns[:keys], max(columns[keys:], key=widths.__getitem__)]):
            keys -= 1
        panels = [columns[:keys]]
        for column in columns[keys:]:
            if not fits([*panels[-1], column]):
                panels.append(columns[:keys])
            panels[-1].append(column)

    def cell(row: int, column: int) -> str:
        text = rows[row][column]
        code = _escaped(text)
        if FIGURE.fullmatch(text) and (note or bold):
            code = text.replace("%", r"\%").replace("*", r"\rlap{$^*$}").replace("-", "$-$")
            code = code.replace("[", "{[}")
        if (row, column) in bold:
            code = rf"\textbf{{{code}}}"
        if _width(text) > _WIDEST_CELL:
            code = r"\allowbreak{}".join(map(_escaped, _words(text)))
            code = rf"\parbox[t]{{{scale * _WIDEST_CELL:.0f}pt}}{{\raggedright {code}\strut}}"
        return code

    def header(column: int) -> str:
        lines = [_escaped(line) for line in headers[column]]
        if len(lines) == 1:
            return lines[0]
        side, stacked = "lr"[numeric[column]], r"\\ ".join(lines)
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"

    heights = [
        max((-(-_width(text) // (0.8 * _WIDEST_CELL)) for text in row), default=1) for row in rows
    ]
    long = len(panels) * (sum(max(height, 1) for height in heights) + 1) > _PAGE_LINES + 2
    kind, parts = "longtable" if long else "tabular", []
    for panel in panels:
        sides = "".join("lr"[numeric[k]] for k in panel)
        top = [r"\toprule", " & ".join(map(header, panel)) + r" \\", r"\midrule"]
        lines = [" & ".join(cell(row, k) for k in panel) + r" \\" for row in range(1, len(rows))]
        lines = (
            [r"\endhead", r"\bottomrule", r"\endfoot", *lines] if long else [*lines, r"\bottomrule"]
        )
        parts.append("\n".join([rf"\begin{{{kind}}}{{{sides}}}", *top, *lines, rf"\end{{{kind}}}"]))
    if note:
        parts.append(rf"{{\footnotesize {_escaped(note)}\par}}")
    text = "\n\\par\\smallskip\\noindent\n".join(parts) if not long else "\n".join(parts)
    if size:
        text = f"{{{size}\\setlength{{\\tabcolsep}}{{{gap / 2:g}pt}}%\n{text}\\par}}"
    indent = "\\noindent\n" * (not long and (bool(size) or not fits(columns, _LINE - 18)))
    return f"% Needs \\usepackage{{booktabs{',longtable' * long}}}\n{indent}{text}\n"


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
    letter, *marks = unicodedata.normalize("NFD", sign)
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
