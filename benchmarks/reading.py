"""Time and memory of reading synthetic panels, beside pandas reading the same file.

    python benchmarks/reading.py [wide long xlsx parquet folder] [--largest]

Each form is read at a usual size and at ten times that. `--largest` reads 2,000 names over 25
years instead. pandas is told the layout and checks nothing, so it is a floor rather than a rival.
Each reading has a process of its own; times are CPU seconds, and memory is the peak above imports.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bncredit.spreads import find_drawups, read_spreads

QUICK = bool(os.environ.get("BNCREDIT_QUICK"))
FORMS = ("wide", "long", "xlsx", "parquet", "folder")
SIZES = [(10, 260)] if QUICK else [(100, 2_610), (1_000, 2_610)]
LARGEST = [(2_000, 6_525)]
PEERS = {
    "wide": lambda path: pd.read_csv(path, index_col=0, parse_dates=True),
    "long": lambda path: pd.read_csv(path, parse_dates=["date"]).pivot(
        index="date", columns="issuer", values="spread"
    ),
    "xlsx": lambda path: pd.read_excel(path, index_col=0, engine="calamine"),
    "parquet": pd.read_parquet,
    "folder": lambda path: pd.concat(map(PEERS["wide"], sorted(path.iterdir())), axis=1),
}


def write(form, names, days, folder):
    steps = np.random.default_rng(0).normal(0, 0.01, (days, names))
    index = pd.bdate_range("2000-01-03", periods=days, name="date")
    columns = pd.Index([f"Issuer {number:05}" for number in range(names)], name="issuer")
    panel = pd.DataFrame((150 * np.exp(steps.cumsum(axis=0))).round(3), index, columns)
    path = folder / f"{form}.{form if form in ('xlsx', 'parquet') else 'csv'}"
    if form == "xlsx":
        write_workbook(panel, path)
    elif form == "parquet":
        panel.to_parquet(path)
    elif form == "folder":
        path.mkdir()
        for name in columns:
            write_text(panel[name].rename("spread"), path / f"{name}.csv")
    else:
        write_text(panel if form == "wide" else panel.stack().rename("spread"), path)
    return path


def write_text(frame, path):
    table = pa.Table.from_pandas(frame.reset_index(), preserve_index=False)
    pyarrow.csv.write_csv(table.set_column(0, "date", table["date"].cast(pa.date32())), path)


def write_workbook(panel, path):
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["date", *panel])
    for row in panel.itertuples():
        sheet.append(row)
    book.save(path)


def peak_megabytes():
    # On Linux, getrusage starts from the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(reader, path):
    """Print seconds and megabytes, and for our reader the seconds from its panel to drawups."""
    memory, start = peak_megabytes(), time.process_time()
    result = PEERS.get(reader, read_spreads)(Path(path))
    print(time.process_time() - start, peak_megabytes() - memory)
    start = time.process_time()
    if reader not in PEERS:
        find_drawups(result)
    print(time.process_time() - start)


def in_new_process(reader, path):
    command = [sys.executable, __file__, "--measure", reader, path]
    return [float(word) for word in subprocess.check_output(command).split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", default=FORMS[:1] if QUICK else FORMS)
    parser.add_argument("--largest", action="store_true")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(*arguments.measure)
    print("form     names   days  seconds  pandas  ratio       MB  pandas  drawups s   growth")
    for form in arguments.forms:
        first = None
        for names, days in LARGEST if arguments.largest else SIZES:
            with tempfile.TemporaryDirectory() as folder:
                path = write(form, names, days, Path(folder))
                ours, peer = in_new_process("ours", path), in_new_process(form, path)
            growth = (
                f"time x{ours[0] / first[0]:.1f}, MB x{ours[1] / first[1]:.1f}" if first else ""
            )
            first = first or ours
            print(
                f"{form:8}{names:6,} {days:6,} {ours[0]:8.2f}{peer[0]:8.2f}{ours[0] / peer[0]:7.1f}"
                f"{ours[1]:9,.0f}{peer[1]:8,.0f}{ours[2]:11.2f}   {growth}",
                flush=True,
            )


if __name__ == "__main__":
    main()
