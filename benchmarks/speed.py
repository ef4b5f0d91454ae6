"""Time per vector through the Python call, from (r, H, N0) to estimates. Run on a quiet machine."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from rivals import Problem, draw, eigen_mmse, fastest, sionna, torch_mmse

import unfolded
from unfolded.evaluation.summary import text_table
from unfolded.kernel import native
from unfolded.link.simulation import Link
from unfolded.system import System

ANTENNAS, LAYERS = 128, 10
SNR_DB = {16: 7.0, 64: 13.0, 128: 19.0}
RESOURCE_BLOCK, SLOT_BLOCKS, SLOT_SECONDS = 168, 273, 0.5e-3

Cases = dict[str, tuple[Callable[..., Any], Problem]]


def ours(antennas: int, users: int, problem: Problem) -> Cases:
    table = unfolded.pretrained(antennas, users, 16, LAYERS, "adaptive")
    one, sixteen = unfolded.AdaptivePSADMM(table), unfolded.AdaptivePSADMM(table, 16)
    ps_admm = unfolded.PSADMM(unfolded.pretrained(antennas, users, 16, LAYERS))
    functions: dict[str, Any] = {
        "adaptive": one,
        "adaptive, LLRs": one.llr,
        "adaptive, 16 branches": sixteen,
    }
    functions |= {"PS-ADMM": ps_admm, "PS-ADMM, LLRs": ps_admm.llr}
    functions |= {"torch MMSE": torch_mmse, "Eigen MMSE": eigen_mmse}
    return {name: (function, problem) for name, function in functions.items()}


def microseconds(title: str, cases: Cases) -> dict[str, float]:
    """Print and return the time per vector."""
    tasks: Any = {name: partial(f, *problem[:3]) for name, (f, problem) in cases.items()}
    results = {name: task() for name, task in tasks.items()}
    each = {name: 1e6 * s / cases[name][1].vectors for name, s in fastest(tasks).items()}
    lines = [
        [name, f"{each[name]:.3g}", f"{cases[name][1].ber(x):.1e}" if x.is_complex() else ""]
        for name, x in results.items()
    ]
    print(text_table([[title, "us/vector", "BER"], *lines]))
    for model in ("adaptive", "PS-ADMM"):
        print(f"{model}: LLRs take {each[f'{model}, LLRs'] / each[model]:.2f} times as long")
    print(f"16 branches take {each['adaptive, 16 branches'] / each['adaptive']:.1f} times as long")
    return each


def peak_rate() -> float:
    """FLOP/s of a large real matrix product, in the faster of torch and NumPy."""
    a = torch.randn(2048, 2048)
    products = (partial(np.matmul, a.numpy(), a.numpy()), partial(torch.matmul, a, a))
    return 2 * 2048**3 / min(fastest({"product": f})["product"] for f in products)


def compare(users: int, peak: float) -> None:
    link, title = Link(System(ANTENNAS, users, 16)), f"{users} users at {SNR_DB[users]:g} dB"
    single = draw(link, 2**14 // users, 1, SNR_DB[users])
    cases, few = ours(ANTENNAS, users, single), single.first(max(32, 2**12 // users))
    cases["Sionna EP"] = sionna("EP", users, reduced=False), few
    cases |= {f"Sionna {k}, U x U": (sionna(k, users, reduced=True), few) for k in ("EP", "K-best")}
    each = microseconds(f"{title}, new channel", cases)
    print(f"adaptive is {each['torch MMSE'] / each['adaptive']:.2f} times as fast as torch's MMSE")
    print(f"PS-ADMM is {each['Sionna EP'] / each['PS-ADMM']:.1f} times as fast as Sionna's EP\n")

    blocks = draw(link, 2**12 // users, RESOURCE_BLOCK, SNR_DB[users])
    each = microseconds(f"{title}, 168 vectors", ours(ANTENNAS, users, blocks))
    rate = 8 * users * (ANTENNAS + LAYERS * users) / each["adaptive"] * 1e6
    print(f"adaptive runs at {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of {peak / 1e9:.0f}\n")


def slot(users: int) -> None:
    """A channel for each resource block, and LLRs out."""
    problem = draw(Link(System(64, users, 16)), SLOT_BLOCKS, RESOURCE_BLOCK, 10.0)
    detector = unfolded.AdaptivePSADMM(unfolded.pretrained(64, users, 16, model="adaptive"))
    seconds = fastest({"slot": partial(detector.llr, *problem[:3])}, 30)["slot"]
    cores = math.ceil(torch.get_num_threads() * seconds / SLOT_SECONDS)
    print(f"A 100 MHz slot at 64x{users} takes {1e3 * seconds:.1f} ms, so it needs {cores} cores")


if __name__ == "__main__":
    print(
        f"torch {torch.__version__}, {torch.get_num_threads()} threads,", native.instruction_set()
    )
    with torch.no_grad():
        rate = peak_rate()
        for count in SNR_DB:
            compare(count, rate)
        for count in (8, 16):
            slot(count)
