"""Installs into clean environments outside the checkout. Needs a package index and some minutes."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.package

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
VARIABLES = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
QUICK = ("--replicates", "20", "--refits", "0", "--scenarios", "20000")


def call(*command, status=0, **options):
    options.setdefault("env", VARIABLES)
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def install(folder, *requirements):
    call(sys.executable, "-m", "venv", folder / "env")
    call(folder / "env/bin/pip", "install", "--quiet", "--no-compile", *requirements, cwd=folder)
    return folder / "env/bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("bncredit-*.whl"))


@pytest.fixture(scope="module")
def from_git(tmp_path_factory):
    """The programs of an environment with no extras."""
    return install(tmp_path_factory.mktemp("git"), f"git+{ROOT.as_uri()}")


def test_the_wheel_holds_the_package_alone(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {"bncredit/py.typed", "bncredit/report/templates/report.html"} <= set(names)
    assert any(name.endswith("/LICENSE") for name in names)
    assert all(name.startswith(("bncredit/", "bncredit-")) for name in names)
    assert not any(name.endswith((".nbi", ".nbc", ".pyc")) for name in names)


def test_a_git_url_installs_and_compiles_only_once(from_git, tmp_path):
    program = from_git / "bncredit"
    assert "Compiling" in call(program, "demo", cwd=tmp_path).stderr
    assert "expected shortfall" in (tmp_path / "demo/report.html").read_text(encoding="utf-8")
    assert "Compiling" not in call(program, "demo", *QUICK, cwd=tmp_path).stderr

    cluster = call(program, "demo", "--scheduler", "tcp://127.0.0.1:1", status=2, cwd=tmp_path)
    assert 'pip install ".[dask]"' in cluster.stderr
    regimes = call(program, "exposure", ROOT / "data/fx-rates.csv", "--states", 2, status=2)
    assert 'pip install ".[hmm]"' in regimes.stderr


def test_the_wheel_runs_where_neither_it_nor_home_can_be_written(wheel, from_git, tmp_path):
    # Root ignores permissions unless it gives that power up.
    as_user = ("setpriv", "--bounding-set=-dac_override") if os.geteuid() == 0 else ()
    # The wheel borrows the other environment's libraries, and comes first on the path.
    site, home = tmp_path / "env/site", tmp_path / "env/home"
    call(from_git / "pip", "install", "--quiet", "--no-deps", "--target", site, wheel)
    home.mkdir()
    variables = {"PATH": os.environ["PATH"], "HOME": str(home), "PYTHONPATH": str(site)}
    where = "import bncredit; print(bncredit.__file__)"
    assert str(site) in call(from_git / "python", "-c", where, cwd=tmp_path, env=variables).stdout
    call("chmod", "-R", "a-w", tmp_path / "env")
    try:
        call(*as_user, "touch", home / "probe", status=1)
        call(*as_user, site / "bin/bncredit", "demo", *QUICK, cwd=tmp_path, env=variables)
    finally:
        call("chmod", "-R", "u+w", tmp_path / "env")
    assert (tmp_path / "demo/report.html").stat().st_size > 100_000
    assert not list((tmp_path / "env").rglob("*.nbi"))


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest versions have no wheels here")
def test_the_fast_suite_passes_on_the_lower_bounds(wheel, tmp_path):
    extras = PROJECT["optional-dependencies"]
    wanted = [*PROJECT["dependencies"], *extras["dask"], *extras["hmm"]]
    oldest = [re.sub(r">=([^,]+).*", r"==\1", one) for one in wanted]
    assert all("==" in one for one in oldest)
    folder = install(tmp_path, f"{wheel}[dev]", *oldest)
    # A copy with the wheel in place of the source, for the tests and the doctests alike.
    unwanted = shutil.ignore_patterns("bncredit", ".*", "__pycache__", "build", "demo", "out")
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=unwanted)
    (copy / "bncredit").symlink_to(next(folder.parent.glob("lib/*/site-packages/bncredit")))
    variables = VARIABLES | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    fast = ("-n", 2, "--dist", "loadfile", "-m", "not slow and not package")
    call(folder / "pytest", "-q", *fast, cwd=copy, env=variables)
