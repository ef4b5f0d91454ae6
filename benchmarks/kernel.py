"""The kernel on one thread, from (r, H, N0) to LLRs at 16-QAM. Run on a quiet machine.

PS-ADMM's tables are trained into outputs/bench, and reused from there. released.py says how to
time an earlier release beside today's.
"""

import ctypes
import math
import os
import platform
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import released
import torch
from baselines import QAM, Problem, draw, fastest, sionna_ep, sionna_lmmse
from compiled import compiled
from pages import ROOT, Cell, processor, publish, three_digits
from runs import train

import unfolded
from unfolded.adaptive.baselines import CompiledMMSE
from unfolded.evaluation import probe
from unfolded.kernel import native
from unfolded.link.models import Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi
from unfolded.system import System

BLOCK, SLOT_BLOCKS, SLOT_SECONDS = 168, 273, 0.5e-3
ROUNDS = 12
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
# PS-ADMM: antennas, users, the SNR in dB, and the numbers of vectors on a channel.
PS_ADMM_CASES = (
    (4, 2, 18.0, [1]),
    (4, 4, 25.0, [1]),
    (8, 4, 16.0, [1]),
    (16, 8, 15.0, [1]),
    (24, 12, 14.0, [1, 12, BLOCK]),
    (32, 16, 14.0, [1, 12, BLOCK]),
    (128, 16, 7.0, [1, BLOCK]),
    (128, 64, 13.0, [1, BLOCK]),
    (128, 128, 19.0, [1, BLOCK]),
)
SHIPPED_ANTENNAS, TABLES = 128, ROOT / "outputs/bench"
CHANNELS = {"rayleigh": "Rayleigh", "umi": "UMi"}
SLOTS = (
    Link(System(4, 4, 16), Rayleigh()),
    Link(System(64, 8, 16), UMi()),
    Link(System(64, 16, 16), UMi()),
)


def adaptive(system: System, layers: int = 10, paths: int = 0) -> unfolded.AdaptivePSADMM:
    table = unfolded.pretrained(system.antennas, system.users, 16, layers, "adaptive")
    return unfolded.AdaptivePSADMM(table, paths=paths)


def ps_admm_table(system: System) -> unfolded.Table:
    """The shipped table, or that of a default training."""
    if system.antennas == SHIPPED_ANTENNAS:
        return unfolded.pretrained(system.antennas, system.users, 16)
    folder = train(TABLES / f"{system.antennas}x{system.users}", **vars(system), layers=10)
    return unfolded.Table.load(folder / "table.json")


def peak_rate() -> float:
    """FLOP/s of a loop of fused multiply-adds."""
    loop = compiled("peak.c", "-ffp-contract=fast", "-Werror").multiply_and_add
    loop.restype = ctypes.c_double

    def run() -> float:
        return loop(ctypes.c_long(2_000_000), ctypes.byref(ctypes.c_float(0.5)))

    return run() / fastest({"loop": run}, 300)["loop"]


def timed(detectors: dict[str, Any], problem: Problem) -> dict[str, float]:
    """Seconds per vector."""
    tasks: Any = {name: partial(d.llr, *problem[:3]) for name, d in detectors.items()}
    return {name: seconds / problem.vectors for name, seconds in fastest(tasks, ROUNDS).items()}


def cells_of(
    row: str, detectors: dict[str, Any], seconds: dict[str, float], problem: Problem
) -> list[Cell]:
    """Each detector's ns per vector, and its BER."""
    cells = []
    for name, detector in detectors.items():
        decided = QAM.modulate(detector.llr(*problem[:3]) > 0)
        cells.append(Cell(row, name, three_digits(1e9 * seconds[name]), problem.ber(decided)))
    return cells


def problem_of(system: System, vectors: int, snr_db: float) -> Problem:
    channels = 2**20 // system.antennas // max(system.users, vectors)
    return draw(Link(system), channels, vectors, snr_db)


def title(system: System, vectors: int, paths: int, snr_db: float) -> str:
    parts = [f"{system.antennas}x{system.users}", f"{snr_db:g} dB"]
    parts += [f"{vectors} vectors a channel"] * (vectors > 1) + [f"{paths} paths"] * (paths > 0)
    return ", ".join(parts)


def machine(peak: float) -> None:
    facts = {
        "cores": str(os.cpu_count()),
        "kernel": native.instruction_set(),
        "peak of one core": f"{peak / 1e9:.0f} GFLOP/s",
        "Python": platform.python_version(),
        "torch": torch.__version__,
    }
    publish("machine", "CPU", [Cell(processor(), name, fact) for name, fact in facts.items()])


def sionna_cells(row: str, problem: Problem) -> list[Cell]:
    """Sionna's EP has no work that the vectors of a channel could share."""
    rivals = {"Sionna's LMMSE": sionna_lmmse()}
    if problem.r.shape[-1] == 1:
        rivals["Sionna's EP"] = sionna_ep()
    tasks: Any = {name: partial(rival, *problem[:3]) for name, rival in rivals.items()}
    cells = []
    for name, seconds in fastest(tasks, 2).items():
        found = tasks[name]()
        ber = problem.ber(found if found.is_complex() else QAM.modulate(found > 0))
        cells.append(Cell(row, name, three_digits(1e9 * seconds / problem.vectors), ber))
    return cells


def ps_admm(tables: dict[System, unfolded.Table], release: Path | None) -> None:
    """PS-ADMM beside our other detectors, Sionna's, and that of a `release`."""
    cells = []
    for antennas, users, snr_db, counts in PS_ADMM_CASES:
        table = tables[system := System(antennas, users, 16)]
        detectors: dict[str, Any] = {"PS-ADMM": unfolded.PSADMM(table)}
        if release:
            detectors["released"] = released.ps_admm(release, table)
        detectors |= {"adaptive": adaptive(system), "MMSE": CompiledMMSE(16)}
        for vectors in counts:
            problem, row = problem_of(system, vectors, snr_db), title(system, vectors, 0, snr_db)
            seconds = timed(detectors, problem)
            cells += cells_of(row, detectors, seconds, problem) + sionna_cells(row, problem)
            ratios = {"PS-ADMM / adaptive": seconds["PS-ADMM"] / seconds["adaptive"]}
            if release:
                ratios["released / PS-ADMM"] = seconds["released"] / seconds["PS-ADMM"]
            cells += [Cell(row, name, f"{ratio:.2f}") for name, ratio in ratios.items()]
    publish("ps-admm", "system", cells)


def cases(peak: float) -> None:
    cells = []
    for antennas, users, vectors, paths, snr_db in CASES:
        system = System(antennas, users, 16)
        problem, row = problem_of(system, vectors, snr_db), title(system, vectors, paths, snr_db)
        detectors: dict[str, Any] = {
            "adaptive": adaptive(system, paths=paths),
            "MMSE": CompiledMMSE(16),
        }
        seconds = timed(detectors, problem)
        per_channel = 4 * antennas * users**2 + 8 * users**3
        products = 8 * users * (antennas + 10 * users) + per_channel / vectors
        cells += cells_of(row, detectors, seconds, problem)
        cells.append(Cell(row, "times MMSE", f"{seconds['adaptive'] / seconds['MMSE']:.1f}"))
        cells.append(Cell(row, "of peak", f"{products / seconds['adaptive'] / peak:.0%}"))
        if native.instruction_set() == "avx512":
            renamed = {f"{name}, AVX2": detector for name, detector in detectors.items()}
            with patch.dict(os.environ, UNFOLDED_KERNEL="avx2"):
                cells += cells_of(row, renamed, timed(renamed, problem), problem)
    publish("kernel", "system", cells)


def searches() -> None:
    """A table without layers beside 10 layers with 8 paths."""
    cells = []
    for antennas, users, vectors, paths, snr_db in SEARCHES:
        system = System(antennas, users, 16)
        problem, row = problem_of(system, vectors, snr_db), title(system, vectors, paths, snr_db)
        detectors = {
            "no layers": adaptive(system, 0, paths),
            "10 layers, 8 paths": adaptive(system, 10, 8),
        }
        seconds = timed(detectors, problem)
        without, layered = seconds.values()
        cells += cells_of(row, detectors, seconds, problem)
        cells.append(Cell(row, "times the speed", f"{layered / without:.1f}"))
    publish("without layers", "system, and the paths of `search`", cells)


def slots() -> None:
    cells = []
    for link in SLOTS:
        system = link.system
        detectors: dict[str, Any] = {"MMSE": CompiledMMSE(16)}
        detectors |= {f"{n} layers": adaptive(system, n) for n in (5, 10)}
        detectors |= {f"{n} layers, 8 paths": adaptive(system, n, 8) for n in (5, 10)}
        batches = link.batches(Stream.TEST, "benchmark", 2**19, 2**16 // system.antennas)
        shapes = (SLOT_BLOCKS, BLOCK), (2**20 // system.antennas // system.users, 1)
        times = [timed(detectors, draw(Link(system), *shape, 15.0)) for shape in shapes]
        column = f"{system.antennas}x{system.users}, {CHANNELS[link.channel.kind]}"
        for name, detector in detectors.items():
            by_block, by_element = (
                math.ceil(own[name] * SLOT_BLOCKS * BLOCK / SLOT_SECONDS) for own in times
            )
            needed = probe.required_snr(detector, batches)
            cells.append(Cell(name, column, f"{by_block} / {by_element}, {needed:.1f} dB"))
    publish("real time", "detector", cells)


if __name__ == "__main__":
    earlier = released.checkout()
    systems = [System(antennas, users, 16) for antennas, users, *_ in PS_ADMM_CASES]
    trained = {system: ps_admm_table(system) for system in systems}
    torch.set_num_threads(1)
    with torch.no_grad():
        machine(peak := peak_rate())
        ps_admm(trained, earlier)
        cases(peak)
        searches()
        slots()
