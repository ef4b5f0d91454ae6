"""The time and the peak memory of whole commands, and the memory of one call, on Linux.

Each command has one thread. If UNFOLDED_RELEASED names a checkout of an earlier release, in which
`make .venv/.core` has installed it, that release runs the same command at the same time.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import released
from pages import ROOT, Cell, publish, stored

# They run in this order in one folder, so a later one finds the table of an earlier one.
COMMANDS = (
    "train.py --help",
    "train.py antennas=32 users=16 output_dir=small",
    "evaluate.py table=small output_dir=small",
    "evaluate.py table=small detectors=[learned,fixed,fixed_same_depth,mmse] output_dir=same",
    "train.py output_dir=main",
    "evaluate.py table=main budget.max_bits=5e6 output_dir=main",
)
# Prints a command's CPU seconds and peak MiB. A child inherits its parent's peak: keep this small.
WATCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""
# Prints by how many MiB the peak exceeds the memory before one call, beyond the result itself.
ONE_CALL = """
import re, sys, torch, unfolded
def size(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
h = torch.randn(int(sys.argv[1]), 64, 16, dtype=torch.complex64)
table = unfolded.pretrained(64, 16, 16, model="adaptive")
r, detector = h.sum(-1), unfolded.AdaptivePSADMM(table, 4)
detector.llr(r[:99], h[:99], 1.0)
before = size("VmRSS")
llr = detector.llr(r, h, 1.0)
grown = size("VmHWM") - before - llr.nbytes
print(f"{max(grown, 0) / 2**20:.1f}")
"""


def measure(checkout: Path, prefix: str, folder: Path) -> list[Cell]:
    """All commands of one release. `prefix` starts the headings of its columns."""
    python = Path(sys.executable) if checkout == ROOT else checkout / ".venv/bin/python"
    run = partial(subprocess.run, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    folder.mkdir()
    cells = []
    for command in COMMANDS:
        script, *words = command.split()
        watched = run([python, "-c", WATCH, python, checkout / script, *words], capture_output=True)
        if watched.returncode:
            sys.exit(f"{command} failed in {checkout}. Run it by itself to see why.")
        seconds, peak = map(float, watched.stdout.split())
        figures = {"CPU seconds": f"{seconds:.{1 if seconds < 10 else 0}f}", "MiB": f"{peak:.0f}"}
        if script == "evaluate.py":
            learned = stored(folder / words[-1].removeprefix("output_dir=") / "summary.csv")[0]
            figures["dB"] = f"{float(learned['required_snr_db']):.2f}"
        row = f"`{command.partition(' output_dir')[0]}`"
        cells += [Cell(row, prefix + column, value) for column, value in figures.items()]
    return cells


def one_call(channels: int) -> Cell:
    grown = subprocess.check_output([sys.executable, "-c", ONE_CALL, str(channels)], text=True)
    return Cell(f"{channels:,}", "MiB beyond inputs and outputs", grown.strip())


if __name__ == "__main__":
    publish("memory", "channels of 64x16 in one call", [one_call(10**4), one_call(10**5)])
    checkouts = {ROOT: ""} | ({old: "released: "} if (old := released.checkout()) else {})
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        folders = [Path(name, str(number)) for number in range(len(checkouts))]
        found = pool.map(measure, checkouts, checkouts.values(), folders)
        publish("commands", "command", [cell for cells in found for cell in cells])
