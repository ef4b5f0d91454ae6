"""Time per vector from (r, H) to decisions, at 128 antennas and 16-QAM. Run on a quiet machine."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from sionna.phy.mimo import EPDetector
from torch import Tensor

import unfolded
from unfolded.evaluation.summary import text_table
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System
from unfolded.training.estimators import Smoothed
from unfolded.training.fit import fit
from unfolded.training.recipe import Recipe

ANTENNAS, RESOURCE_BLOCK, ROUNDS = 128, 168, 5
SNR_DB = {16: 7.0, 64: 13.0, 128: 19.0}
QAM = unfolded.QAM(16)
SHORT = Recipe(epochs=3, round_epochs=1, starts=2, validation_symbols=2**15)

Problem = tuple[Tensor, Tensor, Tensor]  # r [C, B, T], h [C, B, U] and x [C, U, T]


def fastest(tasks: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The least seconds of each task. The tasks take turns, so drift affects them alike."""
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(ROUNDS):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def draw(link: Link, channels: int, vectors: int, n0: float) -> Problem:
    rng = link.rng(Stream.TEST, "benchmark", vectors)
    drawn = link.sample(Stream.TEST, channels, rng)
    batch = link.send(drawn, vectors, rng)
    return (batch.signal + n0**0.5 * batch.noise).mT.contiguous(), drawn.h, batch.x.mT


def ours(detector: unfolded.PSADMM, r: Tensor, h: Tensor | unfolded.Channel) -> Tensor:
    return QAM.slice(torch.as_tensor(detector(r, h)))


def cholesky_mmse(r: Tensor, h: Tensor, n0: float) -> Tensor:
    factor = torch.linalg.cholesky(h.mH @ h + n0 / QAM.energy * torch.eye(h.shape[-1]))
    return QAM.slice(torch.cholesky_solve(h.mH @ r, factor))


def sionna_ep(r: Tensor, h: Tensor, n0: float) -> Callable[[], Tensor]:
    detector = EPDetector("bit", 4, hard_out=True)
    y = r[..., 0] / QAM.energy**0.5
    s = (n0 / QAM.energy * torch.eye(ANTENNAS, dtype=h.dtype)).expand(len(h), -1, -1)
    chunks = list(zip(y.split(32), h.split(32), s.split(32), strict=True))
    return lambda: QAM.modulate(torch.cat([detector(*chunk) for chunk in chunks]))[..., None]


def matrix_product_rate() -> float:
    a = torch.randn(2048, 2048)
    return 2 * 2048**3 / fastest({"product": lambda: a @ a})["product"]


def compare(users: int) -> None:
    link = Link(System(ANTENNAS, users, QAM.order))
    n0 = users * QAM.energy / 10 ** (SNR_DB[users] / 10)
    with torch.enable_grad():
        shared = unfolded.PSADMM(fit(link, 10, SHORT, Smoothed(), share="rho").table)
    ten, thirty = (unfolded.PSADMM(unfolded.pretrained(ANTENNAS, users, 16, n)) for n in (10, 30))
    r, h, x = draw(link, 2**14 // users, 1, n0)
    block_r, block_h, block_x = draw(link, 2**12 // users, RESOURCE_BLOCK, n0)
    cases: dict[str, tuple[Callable[[], Tensor], Tensor]] = {
        "Sionna EP": (sionna_ep(r, h, n0), x),
        "10 layers": (partial(ours, ten, r, h), x),
        "30 layers": (partial(ours, thirty, r, h), x),
        "10 layers, shared rho": (partial(ours, shared, r, h), x),
        "Cholesky MMSE": (partial(cholesky_mmse, r, h, n0), x),
        "10 layers, 168 vectors": (partial(ours, ten, block_r, block_h), block_x),
    }
    seen = unfolded.Observation.of(ten.factorize(block_h[:2]), block_r[:2].mT, n0)
    others: dict[str, Callable[[], object]] = {
        "eigh": lambda: torch.linalg.eigh(h.mH @ h),
        "layers": lambda: [ten.estimate(seen) for _ in range(10)],
    }
    seconds = fastest({**{name: task for name, (task, _) in cases.items()}, **others})
    each = {name: seconds[name] * users / sent.numel() for name, (_, sent) in cases.items()}
    lines = [[f"{users} users at {SNR_DB[users]} dB", "us/vector", "times EP", "BER"]]
    for name, (task, sent) in cases.items():
        ber = QAM.bit_errors(task(), sent).sum() / (4 * sent.numel())
        speedup = each["Sionna EP"] / each[name]
        lines.append([name, f"{1e6 * each[name]:.1f}", f"{speedup:.1f}", f"{ber:.1e}"])
    # Each layer is two complex U x U products of 8 U^2 real operations.
    rate = 10 * 2 * RESOURCE_BLOCK * 10 * 16 * users**2 / seconds["layers"]
    peak = matrix_product_rate()
    print(text_table(lines))
    print(f"10 layers / (Gram + eigh): {seconds['10 layers'] / seconds['eigh']:.2f}")
    print(f"shared rho / MMSE: {each['10 layers, shared rho'] / each['Cholesky MMSE']:.2f}")
    print(f"layers: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of {peak / 1e9:.0f}\n")


def scaling() -> None:
    table = unfolded.pretrained(ANTENNAS, 128, 16, 10)
    r, h, _ = draw(Link(table.system), 4, 4 * RESOURCE_BLOCK, 10.0)
    tasks: dict[str, Callable[[], object]] = {}
    for depth, vectors in ((1, 1), (2, 1), (4, 1), (1, 2), (1, 4)):
        deeper = replace(table, rho=table.rho.repeat(depth), alpha=table.alpha.repeat(depth, 0))
        detector, part = unfolded.PSADMM(deeper), r[..., : vectors * RESOURCE_BLOCK]
        name = f"{deeper.layers} layers, {part.shape[-1]} vectors on each of 4 channels"
        tasks[name] = partial(ours, detector, part, detector.factorize(h))
    print(text_table([[name, f"{1e3 * s:.1f} ms"] for name, s in fastest(tasks).items()]))


if __name__ == "__main__":
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    with torch.no_grad():
        for count in SNR_DB:
            compare(count)
        scaling()
