"""Every command and snippet of the README and the manual runs, and every link leads somewhere."""

import re
import shlex
import shutil
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
# Other tests run these: test_cluster, test_benchmarks and test_package, and .ci/run the Makefile.
ELSEWHERE = re.compile(
    r"(\w+=\S+ )*(python benchmarks/|make |pip install |python -m pytest|\.ci/run)"
)


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [line.strip() for line in lines if line.strip() and not line.lstrip().startswith("#")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.name != "clusters.md"], ids=lambda page: page.stem
)
def test_examples_run(page, cli, examples, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for language, block in FENCE.findall(page.read_text(encoding="utf-8")):
        assert language in ("sh", "python", "text", "json", "csv"), f"unlabelled block: {block}"
        if language == "python":
            exec(compile(block, page.name, "exec"), vars(module))
        for line in commands(block) if language == "sh" else ():
            if not ELSEWHERE.match(line):
                program, *arguments = shlex.split(line, comments=True)
                assert program == "bncredit", f"no test runs: {line}"
                assert cli(*arguments).out


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    broken = [
        name for name in re.findall(r"benchmarks/\w+\.py", text) if not (ROOT / name).exists()
    ]
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", text)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
