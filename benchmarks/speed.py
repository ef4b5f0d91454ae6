"""Time per vector through the Python call, from (r, H, N0) to estimates. Run on a quiet machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from baselines import QAM, Problem, draw, eigen_mmse, fastest, sionna_ep, torch_mmse
from pages import Cell, publish, three_digits

import unfolded
from unfolded.adaptive.baselines import CompiledMMSE, KBest
from unfolded.link.simulation import Link
from unfolded.system import System

ANTENNAS, LAYERS = 128, 10
SNR_DB = {16: 7.0, 64: 13.0, 128: 19.0}
RESOURCE_BLOCK = 168

Cases = dict[str, tuple[Callable[..., Any], Problem]]


def ours(antennas: int, users: int, problem: Problem) -> Cases:
    table = unfolded.pretrained(antennas, users, 16, LAYERS, "adaptive")
    functions: dict[str, Any] = {
        "adaptive": unfolded.AdaptivePSADMM(table),
        "adaptive, 8 paths": unfolded.AdaptivePSADMM(table, paths=8),
        "adaptive, 16 branches": unfolded.AdaptivePSADMM(table, 16),
        "PS-ADMM": unfolded.PSADMM(unfolded.pretrained(antennas, users, 16, LAYERS)),
        "K-best": KBest(16).llr,
        "MMSE, the kernel's": CompiledMMSE(16).llr,
        "MMSE, torch's batched Cholesky": torch_mmse,
        "MMSE, C++ with Eigen": eigen_mmse,
    }
    if users > 16:  # There they take long, and a search with few paths loses its way.
        del functions["K-best"], functions["adaptive, 8 paths"]
    return {name: (function, problem) for name, function in functions.items()}


def microseconds(column: str, cases: Cases) -> list[Cell]:
    """The time per vector, and the BER."""
    tasks: Any = {name: partial(f, *problem[:3]) for name, (f, problem) in cases.items()}
    cells = []
    for name, seconds in fastest(tasks, 5).items():
        problem, found = cases[name][1], tasks[name]()
        estimate = found if found.is_complex() else QAM.modulate(found > 0)
        each = three_digits(1e6 * seconds / problem.vectors)
        cells.append(Cell(name, column, each, problem.ber(estimate)))
    return cells


def compare() -> None:
    on_new, on_shared = [], []
    for users, snr_db in SNR_DB.items():
        link, column = Link(System(ANTENNAS, users, 16)), f"{users} users, {snr_db:g} dB"
        single = draw(link, 2**14 // users, 1, snr_db)
        cases = ours(ANTENNAS, users, single)
        cases["Sionna EP, after a QR to U x U"] = sionna_ep(), single.first(2**12 // users)
        on_new += microseconds(column, cases)
        blocks = draw(link, 2**12 // users, RESOURCE_BLOCK, snr_db)
        on_shared += microseconds(column, ours(ANTENNAS, users, blocks))
    publish("new channels", "a new channel for each vector", on_new)
    publish("shared channels", f"{RESOURCE_BLOCK} vectors on each channel", on_shared)


if __name__ == "__main__":
    with torch.no_grad():
        compare()
