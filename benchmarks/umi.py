"""Speed on UMi 64x16 with 16-QAM: on Sionna's OFDM grid, and against the required SNR."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from baselines import Problem, draw, fastest, sionna_ep, torch_mmse
from pages import DOCS, RESULTS, Cell, publish, stored, three_digits
from sionna.phy import mimo, ofdm
from sphere import decode
from torch import Tensor

import unfolded
import unfolded.sionna
from unfolded.adaptive.baselines import CompiledMMSE, KBest
from unfolded.detectors.vamp import VAMP
from unfolded.estimation.ofdm import Slot
from unfolded.estimation.rounds import PIECE
from unfolded.estimation.studies.receiver import SlotReceiver
from unfolded.evaluation.plots import style_of
from unfolded.figures import new_figure, render
from unfolded.files import write_atomic
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream, normal
from unfolded.link.tr38901 import UMi
from unfolded.system import System

LINK = Link(System(64, 16, 16), UMi())
TABLE = unfolded.pretrained(64, 16, 16, model="adaptive")
DROPS, SYMBOLS, SUBCARRIERS, SPACING, SNR_DB = 6, 14, 96, 30e3, 12.0
ESTIMATED_SNR_DB = 14.0
SPEEDS = {0: "standing still", 30: "30 km/h"}
LMMSE = 'Sionna\'s `LinearDetector("lmmse")`'


def grid_inputs(speed_kmh: float, no: float) -> tuple[Tensor, Tensor, Tensor]:
    """y, h and the sent bits of a few drops."""
    rng, frequencies = LINK.rng(Stream.TEST, "grid"), SPACING * torch.arange(SUBCARRIERS)
    timing = (SYMBOLS, SPACING * 14 / 15, speed_kmh / 3.6) if speed_kmh else ()
    h = torch.stack([UMi().response(LINK.system, frequencies, rng, *timing) for _ in range(DROPS)])
    h = h.expand(-1, SYMBOLS, -1, -1, -1).permute(0, 3, 4, 1, 2)[:, None, :, :, None].contiguous()
    x = LINK.qam.draw((DROPS, 16, 1, SYMBOLS, SUBCARRIERS), rng)
    noise = no**0.5 * normal((DROPS, 1, 64, SYMBOLS, SUBCARRIERS), rng)
    return (h * x[:, None, None] / 10**0.5).sum((3, 4)) + noise, h, LINK.qam.bits(x).flatten(3)


def grid() -> None:
    """From the grid to LLRs. The channel differs on every subcarrier, and with speed in time."""
    resources = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING, num_tx=16)
    shared = resources, mimo.StreamManagement(np.ones((1, 16), int), 1)
    ours = partial(unfolded.sionna.OFDMDetector, TABLE, "bit", *shared)
    inner = unfolded.sionna.Detector(TABLE)
    plain = {
        LMMSE: ofdm.LinearDetector("lmmse", "bit", "app", *shared, "qam", 4),
        "`OFDMDetector`": ours(),
        "with `paths=8`": ours(paths=8),
        "with `share=(14, 12)`": ours(share=(14, 12)),
        "`Detector` inside Sionna's `OFDMDetector`": ofdm.OFDMDetector(inner, "bit", *shared),
    }
    informed = {
        "Sionna's `MMSEPICDetector`": ofdm.MMSEPICDetector("bit", "app", *shared, 1, "qam", 4),
        "`OFDMDetectorWithPrior`": unfolded.sionna.OFDMDetectorWithPrior(TABLE, "bit", *shared),
    }
    cells = []
    for speed, column in SPEEDS.items():
        y, h, bits = grid_inputs(speed, no := 16 / 10 ** (SNR_DB / 10))
        noise = torch.tensor(0.0), torch.tensor(no)
        rng = LINK.rng(Stream.TEST, "priors")
        prior = 2 * (2.0 * bits - 1) + 2 * torch.randn(bits.shape, generator=rng)  # A BER of 0.16
        tasks: Any = {name: partial(d, y, h, *noise) for name, d in plain.items()}
        tasks |= {name: partial(d, y, h, prior, *noise) for name, d in informed.items()}
        cells += microseconds(column, tasks, bits, y[:, 0, 0].numel())
    publish("grid", "detector", cells)


def rounds() -> None:
    """On the slot's grid, with its pilots and its estimate, from the grid to LLRs."""
    cells = []
    for speed, column in SPEEDS.items():
        slot, rng = Slot(LINK, PIECE, SPACING, 300e-9, speed), LINK.rng(Stream.TEST, "rounds")
        sent = (slot.send(LINK.qam.draw((slot.data_symbols, 16), rng), rng) for _ in range(DROPS))
        seen = [slot.receive(own, ESTIMATED_SNR_DB, estimated=True) for own in sent]
        r, h, errors, x = (
            torch.stack([getattr(own, name) for own in seen])
            for name in ("r", "h", "expected_errors", "x")
        )
        y = r.permute(0, 3, 1, 2)[:, None].contiguous() / 10**0.5
        h = (
            h.expand(-1, SYMBOLS, -1, -1, -1)
            .permute(0, 3, 4, 1, 2)[:, None, :, :, None]
            .contiguous()
        )
        inputs = y, h, errors.mT[:, None, None, :, None, None], seen[0].n0 / 10
        bits = LINK.qam.bits(x.flatten(1, 2).mT).flatten(2)[:, :, None]
        shared = SlotReceiver(slot).grid({"precision": "single", "device": "cpu"})
        blocks = {LMMSE: ofdm.LinearDetector("lmmse", "bit", "app", *shared, "qam", 4)}
        for count in (0, 2, 4):
            block = unfolded.sionna.OFDMDetector(TABLE, "bit", *shared, 4, rounds=count)
            blocks[f"with `rounds={count}`" if count else "`OFDMDetector`"] = block
        tasks: Any = {name: partial(block, *inputs) for name, block in blocks.items()}
        cells += microseconds(column, tasks, bits, y[:, 0, 0].numel())
    publish("grid with rounds", "detector", cells)


def microseconds(column: str, tasks: Any, bits: Tensor, elements: int) -> list[Cell]:
    cells = []
    for name, seconds in fastest(tasks, 4).items():
        ber = float(((tasks[name]() > 0) != bits).float().mean())
        cells.append(Cell(name, column, three_digits(1e6 * seconds / elements), ber))
    return cells


def sphere_times(problem: Problem) -> tuple[float, float]:
    """The mean and the 99th percentile in µs. Each vector keeps its best of three runs."""
    runs = [decode(problem.r.mT, problem.h, 16)[1] for _ in range(3)]
    each = 1e6 * torch.stack(runs).amin(0)
    return float(each.mean()), float(each.quantile(0.99))


def with_own_channels(problem: Problem) -> Problem:
    """Each vector gets a copy of its channel, so that no detector can share work between them."""
    r, x = (a.mT.flatten(0, 1)[..., None] for a in (problem.r, problem.x))
    return Problem(r, problem.h.repeat_interleave(problem.r.shape[-1], 0), problem.n0, x)


def trade_off() -> None:
    """On one thread, with a new channel for each vector. The SNRs are those of results.csv."""
    torch.set_num_threads(1)
    problem = with_own_channels(draw(LINK, 256, 8, SNR_DB))  # Drops are slow to draw.
    shipped = replace(unfolded.pretrained(128, 16, 16), antennas=64)  # Any table takes as long.
    shallow = unfolded.pretrained(64, 16, 16, 5, "adaptive")
    detectors: dict[str, tuple[str, Any]] = {
        "adaptive, 5 layers": ("adaptive_5", unfolded.AdaptivePSADMM(shallow)),
        "adaptive": ("adaptive_x1", unfolded.AdaptivePSADMM(TABLE)),
        "16 branches": ("adaptive_x16", unfolded.AdaptivePSADMM(TABLE, 16)),
        "8 paths": ("adaptive_p8", unfolded.AdaptivePSADMM(TABLE, paths=8)),
        "PS-ADMM": ("ps_admm", unfolded.PSADMM(shipped)),
        "K-best": ("kbest", KBest(16).llr),
        "VAMP (torch)": ("vamp", VAMP(16)),
        "MMSE": ("mmse", CompiledMMSE(16).llr),
        "MMSE (torch)": ("mmse", torch_mmse),
        "EP (Sionna)": ("sionna_ep", sionna_ep()),
    }
    rows = [r for r in stored(RESULTS) if (r["case"], r["ber"]) == ("UMi 64x16", "0.001")]
    needed = {row["detector"]: float(row["snr_db"]) for row in rows if row["snr_db"]}
    seconds = fastest({name: partial(d, *problem[:3]) for name, (_, d) in detectors.items()}, 5)
    times = {name: (detectors[name][0], 1e6 * s / problem.vectors) for name, s in seconds.items()}
    mean, slowest = sphere_times(problem)
    times["sphere decoder (mean to 99th percentile)"] = "sphere", mean
    figure, (panel,) = new_figure(size=(6.4, 3.8))
    panel.hlines(needed["sphere"], mean, slowest, color=style_of("sphere")["color"], linewidth=1)
    cells = []
    for name, (key, time) in times.items():
        style = style_of(key) | {"linestyle": "none", "markersize": 7}
        style |= {"marker": "+"} if name == "MMSE (torch)" else {}
        panel.plot(time, needed[key], label=name, **style)
        shown = three_digits(time) + f" to {three_digits(slowest)}" * (key == "sphere")
        cells += [Cell(name, "µs per vector", shown), Cell(name, "dB", f"{needed[key]:.2f}")]
    publish("trade-off", "detector", cells)
    panel.set(xscale="log", xlabel="µs per vector, each on a new channel")
    panel.set(ylabel="SNR for BER $10^{-3}$ (dB)", title="UMi 64x16, 16-QAM, one thread")
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    write_atomic(DOCS / "figures/trade_off.png", render(figure))


if __name__ == "__main__":
    with torch.no_grad():
        grid()
        rounds()
        trade_off()
