"""Peak memory of a detector's call and of an evaluation, each at two sizes, on Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from unfolded.evaluation.monte_carlo import Budget

EVALUATE = [sys.executable, str(Path(__file__).parents[1] / "evaluate.py")]
# The growth of the peak during one call, beyond the result itself.
ONE_CALL = """
import resource, sys, torch, unfolded
h = torch.randn(int(sys.argv[1]), 64, 16, dtype=torch.complex64)
table = unfolded.pretrained(64, 16, 16, model="adaptive")
r, detector = h.sum(-1), unfolded.AdaptivePSADMM(table, 4)
detector.llr(r[:99], h[:99], 1.0)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
llr = detector.llr(r, h, 1.0)
grown = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) - llr.nbytes
print(f"LLRs for {len(h)} channels: {max(grown, 0) / 2**20:.1f} MiB beyond inputs and outputs")
"""


def measure(name: str, *arguments: str) -> None:
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    with subprocess.Popen([*EVALUATE, *arguments], stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed.")
    print(f"{name}: {usage.ru_maxrss / 1024:.0f} MiB, {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    for channels in (10**4, 10**5):
        subprocess.run([sys.executable, "-c", ONE_CALL, str(channels)], check=True)
    for bits in (Budget().max_bits, 10 * Budget().max_bits):
        with tempfile.TemporaryDirectory() as folder:
            point = ["detectors=[learned,mmse]", "snr_db=[24]", f"budget.max_bits={bits}"]
            measure(f"{bits:.0e} bits", *point, f"output_dir={folder}")
