"""No message can say "1 issuers": a number that varies gets its noun from `counted`."""

import ast
import re
from pathlib import Path

import bncredit
from bncredit._core.checks import counted

PACKAGE = Path(bncredit.__file__).parent
# Any word in -s right after the number, or after one or two adjectives.
PLURAL = re.compile(r" ((?:[a-z-]+ ){0,2}?)([a-z]+[^s\W]s|children|matrices)\b(?!['=])")
LINKS = {"of", "and", "or", "to", "in", "on", "for", "with", "from", "by", "at", "among", "over"}
VERBS = {"is", "has", "was", "as", "its", "this", "times", "needs", "holds", "does", "allows"}
NUMBER = re.compile(
    r"^len\(|\.(sum|count)\(\)$|\.shape\[\d\]$|\.size$|^\w*(count|size|number)$|[a-z]{2}s('?\])?$"
)
TEXTS = ("list_names", "counted", "kind", "name")
NOUNS = re.compile(
    r" (distinct |more |such )?(arcs|banks|bytes|cells|columns|communities|dates|days|defaults"
    r"|draws|factors|files|issuers|models|nodes|pairs|rows|scenarios|sheets|sources|states"
    r"|years)\b"
)


def counts_before_plurals(source):
    for text in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.JoinedStr)):
        for value, after in zip(text.values, text.values[1:], strict=False):
            if not (isinstance(value, ast.FormattedValue) and isinstance(after, ast.Constant)):
                continue
            code = ast.unparse(value.value)
            layout = ast.unparse(value.format_spec) if value.format_spec else ""
            whole = layout in ("f','", "f',.0f'", "f'.0f'", "f'd'")
            likely = not layout and (NUMBER.search(code) or NOUNS.match(after.value))
            if code.isupper() or code.startswith(TEXTS) or not (whole or likely):
                continue
            if (found := PLURAL.match(after.value)) and not (LINKS | VERBS) & set(found[0].split()):
                yield value.lineno, f"{{{code}}}{found[0]}"


def test_no_message_puts_a_varying_number_before_a_plural():
    found = [
        f"{path.relative_to(PACKAGE)}:{line}: {text}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for line, text in counts_before_plurals(path.read_text(encoding="utf-8"))
    ]
    assert found == [], "use counted(number, noun) from _checks"


def test_the_guard_knows_the_pattern():
    for bad in ('f"{len(x)} issuers"', 'f"{n:,} weekend rows"', 'f"of {self.days} days"'):
        assert list(counts_before_plurals(bad))
    assert not list(counts_before_plurals('f"{len(x)} of the rows, {MOST} days, {name} has"'))


def test_counted():
    assert [counted(n, "issuer") for n in (0, 1, 1200)] == [
        "0 issuers",
        "1 issuer",
        "1,200 issuers",
    ]
    assert [counted(n, "day has", "days have") for n in (1, 2)] == ["1 day has", "2 days have"]


def test_one_issuer_in_a_command(cli, examples):
    shown = cli("inspect", examples / "spreads.csv", "--issuer", "Ruritania").out
    assert "1 issuer," in shown and not re.search(r"\b1 [a-z]+s\b", shown)
