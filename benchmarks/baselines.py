"""What the benchmarks share: problems, the rivals as functions of (r, h, n0), and the clock."""

import ctypes
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from compiled import compiled
from sionna.phy import mimo
from torch import Tensor

import unfolded
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream

QAM = unfolded.QAM(16)
ROUNDS = 15
EIGEN = "/usr/include/eigen3"


class Problem(NamedTuple):
    r: Tensor  # [C, B, T]
    h: Tensor  # [C, B, U]
    n0: float
    x: Tensor  # [C, U, T]

    @property
    def vectors(self) -> int:
        return self.x[:, 0].numel()

    def ber(self, estimate: Any) -> float:
        return float(QAM.bit_errors(estimate, self.x).sum()) / (4 * self.x.numel())

    def first(self, channels: int) -> "Problem":
        return Problem(self.r[:channels], self.h[:channels], self.n0, self.x[:channels])


def draw(link: Link, channels: int, vectors: int, snr_db: float) -> Problem:
    rng = link.rng(Stream.TEST, "benchmark", vectors)
    drawn = link.sample(Stream.TEST, channels, rng)
    batch, n0 = link.send(drawn, vectors, rng), link.system.users * QAM.energy / 10 ** (snr_db / 10)
    return Problem((batch.signal + n0**0.5 * batch.noise).mT.contiguous(), drawn.h, n0, batch.x.mT)


def fastest(tasks: dict[str, Callable[[], object]], rounds: int = ROUNDS) -> dict[str, float]:
    """The least seconds of each task. The tasks take turns, so drift affects them alike.

    On one thread these are CPU seconds, which other programs disturb less.
    """
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(rounds):
        for name, task in tasks.items():
            start = clock()
            task()
            best[name] = min(best[name], clock() - start)
    return best


def torch_mmse(r: Tensor, h: Tensor, n0: float) -> Tensor:
    factor = torch.linalg.cholesky(h.mH @ h + n0 / QAM.energy * torch.eye(h.shape[-1]))
    return torch.cholesky_solve(h.mH @ r, factor)


def eigen_mmse(r: Tensor, h: Tensor, n0: float) -> Tensor:
    x = r.new_empty(len(h), h.shape[2], r.shape[2])
    pointers = (ctypes.c_void_p(t.data_ptr()) for t in (h, r, x))
    shift = ctypes.c_float(n0 / QAM.energy)
    _eigen().eigen_mmse(*pointers, *h.shape, r.shape[2], shift, torch.get_num_threads())
    return x


def sionna_lmmse() -> Callable[[Tensor, Tensor, float], Tensor]:
    """LLRs [C, U, T, 4]. A channel's vectors share its filter, by broadcasting."""
    block = mimo.LinearDetector("lmmse", "bit", "app", "qam", 4)

    def detect(r: Tensor, h: Tensor, n0: float) -> Tensor:
        s = n0 / QAM.energy * torch.eye(h.shape[1], dtype=h.dtype)
        size = max(1, 2**18 // (h.shape[1] * max(h.shape[2], r.shape[2])))
        chunks = zip((r.mT / QAM.energy**0.5).split(size), h[:, None].split(size), strict=True)
        return torch.cat([block(y, matrices, s) for y, matrices in chunks]).transpose(1, 2)

    return detect


def sionna_ep() -> Callable[[Tensor, Tensor, float], Tensor]:
    """On one vector per channel. A QR first makes the system U x U, which spares it most work."""
    block = mimo.EPDetector("bit", 4, hard_out=True)

    def detect(r: Tensor, h: Tensor, n0: float) -> Tensor:
        basis, h = torch.linalg.qr(h)
        r = basis.mH @ r
        s = n0 / QAM.energy * torch.eye(h.shape[1], dtype=h.dtype)
        size = max(32, 2**16 // h.shape[1] ** 2)
        chunks = zip((r[..., 0] / QAM.energy**0.5).split(size), h.split(size), strict=True)
        bits = [block(y, matrices, s.expand(len(y), -1, -1)) for y, matrices in chunks]
        return QAM.modulate(torch.cat(bits))[..., None]

    return detect


def _eigen() -> ctypes.CDLL:
    if not Path(EIGEN).is_dir():
        sys.exit("This needs Eigen. On Debian: apt-get install libeigen3-dev")
    flags = "-fopenmp", "-DNDEBUG", "-DEIGEN_DONT_PARALLELIZE", "-w", f"-isystem{EIGEN}"
    return compiled("eigen_mmse.cpp", *flags)
