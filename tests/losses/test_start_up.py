import subprocess
import sys


def test_reading_inputs_and_finding_drawups_load_no_heavy_library(examples):
    code = (
        "import sys\n"
        "from bncredit.losses import read_portfolio\n"
        "from bncredit.losses.internal import check_levels\n"
        "from bncredit.spreads import find_drawups, read_spreads\n"
        f"find_drawups(read_spreads({str(examples / 'spreads.csv')!r}))\n"
        f"read_portfolio({str(examples / 'portfolio-rated.csv')!r})\n"
        "check_levels([0.99])\n"
        "print({'matplotlib', 'networkx', 'numba', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"
