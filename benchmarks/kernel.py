"""The kernel on one thread, from (r, H, N0) to LLRs at 16-QAM. Run on a quiet machine."""

import ctypes
import math
import os
from functools import partial
from typing import Any

import torch
from compiled import compiled
from rivals import QAM, Problem, draw, fastest

import unfolded
from unfolded.evaluation import probe
from unfolded.evaluation.summary import text_table
from unfolded.kernel import native
from unfolded.link.models import Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi
from unfolded.models.adaptive.stages import CompiledMMSE
from unfolded.system import System

BLOCK, SLOT_BLOCKS, SLOT_SECONDS = 168, 273, 0.5e-3
# Antennas, users, vectors on a channel, paths and the SNR in dB.
CASES = (
    (64, 16, BLOCK, 0, 10.0),
    (64, 16, BLOCK, 8, 10.0),
    (64, 8, BLOCK, 0, 7.0),
    (8, 4, BLOCK, 0, 16.0),
    (16, 8, 1, 0, 15.0),
    (4, 4, 1, 0, 25.0),
    (4, 2, 1, 0, 18.0),
)
SEARCHES = ((4, 2, 1, 4, 17.0), (4, 4, 1, 4, 22.0), (8, 4, 1, 4, 15.0), (64, 16, BLOCK, 8, 10.0))
SLOTS = (
    Link(System(4, 4, 16), Rayleigh()),
    Link(System(64, 8, 16), UMi()),
    Link(System(64, 16, 16), UMi()),
)


def adaptive(system: System, layers: int = 10, paths: int = 0) -> unfolded.AdaptivePSADMM:
    table = unfolded.pretrained(system.antennas, system.users, 16, layers, "adaptive")
    return unfolded.AdaptivePSADMM(table, paths=paths)


def peak_rate() -> float:
    """FLOP/s of a loop of fused multiply-adds."""
    loop = compiled("peak.c", "-ffp-contract=fast", "-Werror").multiply_and_add
    loop.restype = ctypes.c_double

    def run() -> float:
        return loop(ctypes.c_long(2_000_000), ctypes.byref(ctypes.c_float(0.5)))

    return run() / fastest({"loop": run})["loop"]


def timed(detectors: dict[str, Any], problem: Problem) -> dict[str, float]:
    """Seconds per vector."""
    tasks: Any = {name: partial(d.llr, *problem[:3]) for name, d in detectors.items()}
    return {name: seconds / problem.vectors for name, seconds in fastest(tasks, 30).items()}


def cells_of(detectors: dict[str, Any], seconds: dict[str, float], problem: Problem) -> list[str]:
    """Each detector's ns per vector, and its BER."""
    cells = []
    for name, detector in detectors.items():
        decided = QAM.modulate(detector.llr(*problem[:3]) > 0)
        cells += [f"{1e9 * seconds[name]:.0f}", f"{problem.ber(decided):.1e}"]
    return cells


def cases() -> None:
    peak = peak_rate()
    lines = [["system", "vectors", "ns/vector", "BER", "MMSE", "BER", "times MMSE", "of peak"]]
    for antennas, users, vectors, paths, snr_db in CASES:
        system = System(antennas, users, 16)
        problem = draw(Link(system), 2**20 // antennas // max(users, vectors), vectors, snr_db)
        detectors: dict[str, Any] = {
            "ours": adaptive(system, paths=paths),
            "mmse": CompiledMMSE(16),
        }
        seconds = timed(detectors, problem)
        cells = cells_of(detectors, seconds, problem)
        per_channel = 4 * antennas * users**2 + 8 * users**3
        products = 8 * users * (antennas + 10 * users) + per_channel / vectors
        title = f"{antennas}x{users}, {snr_db:g} dB" + (f", {paths} paths" if paths else "")
        ratio, share = seconds["ours"] / seconds["mmse"], products / seconds["ours"] / peak
        lines.append([title, str(vectors), *cells, f"{ratio:.1f}", f"{share:.0%}"])
    print(f"{native.instruction_set()}: the peak is {peak / 1e9:.0f} GFLOP/s")
    print(text_table(lines), "\n")


def searches() -> None:
    """A table without layers beside 10 layers with 8 paths."""
    lines = [
        ["system", "vectors", "paths", "no layers", "BER", "10 layers, 8 paths", "BER", "ratio"]
    ]
    for antennas, users, vectors, paths, snr_db in SEARCHES:
        system = System(antennas, users, 16)
        problem = draw(Link(system), 2**20 // antennas // max(users, vectors), vectors, snr_db)
        detectors = {"none": adaptive(system, 0, paths), "ten": adaptive(system, 10, 8)}
        seconds = timed(detectors, problem)
        cells = [*cells_of(detectors, seconds, problem), f"{seconds['ten'] / seconds['none']:.2f}"]
        lines.append([f"{antennas}x{users}, {snr_db:g} dB", str(vectors), str(paths), *cells])
    print(text_table(lines), "\n")


def slots() -> None:
    lines = [["100 MHz slot", "detector", "dB for 1e-3", "cores: channel by block", "by element"]]
    for link in SLOTS:
        system = link.system
        detectors: dict[str, Any] = {"MMSE": CompiledMMSE(16)}
        detectors |= {f"{n} layers": adaptive(system, n) for n in (5, 10)}
        detectors |= {f"{n} layers, 8 paths": adaptive(system, n, 8) for n in (5, 10)}
        batches = link.batches(Stream.TEST, "benchmark", 2**19, 2**16 // system.antennas)
        shapes = (SLOT_BLOCKS, BLOCK), (2**20 // system.antennas // system.users, 1)
        times = [timed(detectors, draw(Link(system), *shape, 15.0)) for shape in shapes]
        for name, detector in detectors.items():
            cores = (math.ceil(t[name] * SLOT_BLOCKS * BLOCK / SLOT_SECONDS) for t in times)
            needed = f"{probe.required_snr(detector, batches):.1f}"
            lines.append([f"{system} {link.channel.kind}", name, needed, *map(str, cores)])
    print(text_table(lines), "\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with torch.no_grad():
        cases()
        searches()
        slots()
        if native.instruction_set() == "avx512":
            os.environ["UNFOLDED_KERNEL"] = "avx2"
            cases()
