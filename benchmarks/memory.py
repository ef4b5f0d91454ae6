"""Peak memory of an evaluation at the default budget and at ten times that, on Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from unfolded.evaluation.monte_carlo import Budget

EVALUATE = [sys.executable, str(Path(__file__).parents[1] / "evaluate.py")]


def measure(name: str, *arguments: str) -> None:
    start = time.perf_counter()
    with subprocess.Popen([*EVALUATE, *arguments], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed.")
    print(f"{name}: {usage.ru_maxrss / 1024:.0f} MiB, {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    measure("--help", "--help")
    for bits in (Budget().max_bits, 10 * Budget().max_bits):
        with tempfile.TemporaryDirectory() as folder:
            point = ["detectors=[learned,mmse]", "snr_db=[24]", f"budget.max_bits={bits}"]
            measure(f"{bits:.0e} bits", *point, f"output_dir={folder}")
