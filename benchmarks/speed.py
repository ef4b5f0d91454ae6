"""Time per vector through the Python call, from (r, H, N0) to estimates. Run on a quiet machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from rivals import QAM, Problem, draw, eigen_mmse, fastest, sionna_ep, torch_mmse

import unfolded
from unfolded.evaluation.summary import text_table
from unfolded.kernel import native
from unfolded.link.simulation import Link
from unfolded.models.adaptive.stages import CompiledMMSE, KBest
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
        "kernel MMSE": CompiledMMSE(16).llr,
        "torch MMSE": torch_mmse,
        "Eigen MMSE": eigen_mmse,
    }
    if users > 16:  # There they take long, and a search with few paths loses its way.
        del functions["K-best"], functions["adaptive, 8 paths"]
    return {name: (function, problem) for name, function in functions.items()}


def microseconds(title: str, cases: Cases) -> dict[str, float]:
    """Print and return the time per vector."""
    tasks: Any = {name: partial(f, *problem[:3]) for name, (f, problem) in cases.items()}
    results = {name: task() for name, task in tasks.items()}
    results |= {name: QAM.modulate(x > 0) for name, x in results.items() if not x.is_complex()}
    each = {name: 1e6 * s / cases[name][1].vectors for name, s in fastest(tasks, 5).items()}
    lines = [
        [name, f"{each[name]:.3g}", f"{cases[name][1].ber(x):.1e}"] for name, x in results.items()
    ]
    print(text_table([[title, "us/vector", "BER"], *lines]))
    return each


def compare(users: int) -> None:
    link, title = Link(System(ANTENNAS, users, 16)), f"{users} users at {SNR_DB[users]:g} dB"
    single = draw(link, 2**14 // users, 1, SNR_DB[users])
    cases, few = ours(ANTENNAS, users, single), single.first(max(32, 2**12 // users))
    cases["Sionna EP, U x U"] = sionna_ep(), few
    each = microseconds(f"{title}, new channel", cases)
    ratio = each["torch MMSE"] / each["adaptive"]
    print(f"adaptive is {ratio:.2f} times as fast as torch's MMSE\n")
    blocks = draw(link, 2**12 // users, RESOURCE_BLOCK, SNR_DB[users])
    microseconds(f"{title}, 168 vectors", ours(ANTENNAS, users, blocks))
    print()


if __name__ == "__main__":
    threads = torch.get_num_threads()
    print(f"torch {torch.__version__}, {threads} threads, {native.instruction_set()}")
    with torch.no_grad():
        for count in SNR_DB:
            compare(count)
