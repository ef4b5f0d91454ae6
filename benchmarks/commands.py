"""The time and the peak memory of whole commands, and the memory of one call, on Linux."""

import subprocess
import sys
import tempfile

from pages import ROOT, Cell, publish

# They run in this order in one folder, so a later one finds the table of an earlier one.
COMMANDS = (
    "train.py --help",
    "train.py output_dir=main",
    "evaluate.py table=main budget.max_bits=5e6",
)
# Prints a command's seconds and peak MiB. A child inherits its parent's peak: keep this small.
WATCH = """
import resource, subprocess, sys, time
start, quiet = time.perf_counter(), subprocess.DEVNULL
subprocess.run(sys.argv[1:], stdout=quiet, stderr=quiet, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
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


def measure(command: str, folder: str) -> list[Cell]:
    script, *words = command.split()
    arguments = [sys.executable, "-c", WATCH, sys.executable, str(ROOT / script), *words]
    watched = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=False)
    if watched.returncode:
        sys.exit(f"{command} failed. Run it by itself to see why.")
    seconds, peak = map(float, watched.stdout.split())
    return [
        Cell(f"`{command}`", "seconds", f"{seconds:.{1 if seconds < 10 else 0}f}"),
        Cell(f"`{command}`", "peak MiB", f"{peak:.0f}"),
    ]


def one_call(channels: int) -> Cell:
    grown = subprocess.check_output([sys.executable, "-c", ONE_CALL, str(channels)], text=True)
    return Cell(f"{channels:,}", "MiB beyond inputs and outputs", grown.strip())


if __name__ == "__main__":
    publish("memory", "channels of 64x16 in one call", [one_call(10**4), one_call(10**5)])
    with tempfile.TemporaryDirectory() as name:
        publish("commands", "command", [cell for own in COMMANDS for cell in measure(own, name)])
