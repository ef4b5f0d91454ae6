"""Speed on UMi 64x16 with 16-QAM: on Sionna's OFDM grid, and against the required SNR."""

import csv
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rivals import draw, eigen_mmse, fastest, sionna, torch_mmse
from sionna.phy import mimo, ofdm

import unfolded
import unfolded.sionna
from unfolded.detectors.vamp import VAMP
from unfolded.evaluation.summary import text_table
from unfolded.figures import new_figure, render
from unfolded.files import write_atomic
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream, normal
from unfolded.link.tr38901 import UMi
from unfolded.system import System

DOCS = Path(__file__).parents[1] / "docs"
LINK = Link(System(64, 16, 16), UMi())
TABLE = unfolded.pretrained(64, 16, 16, model="adaptive")
SYMBOLS, SUBCARRIERS, SNR_DB = 14, 288, 13.0


def grid() -> None:
    """LLRs of a slot. The channel differs on every subcarrier, and perhaps on every symbol too."""
    resources = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, 30e3, num_tx=16)
    shared = resources, mimo.StreamManagement(np.ones((1, 16), int), 1)
    rng = LINK.rng(Stream.TEST, "grid")
    response = UMi().response(LINK.system, 30e3 * torch.arange(SUBCARRIERS), rng)
    steady = response.permute(1, 2, 0)[None, None, :, :, None, None].repeat(
        1, 1, 1, 1, 1, SYMBOLS, 1
    )
    turning = steady * torch.exp(0.02j * torch.arange(SYMBOLS))[:, None]
    x, no = (
        LINK.qam.draw((16, 1, SYMBOLS, SUBCARRIERS), rng) / 10**0.5,
        torch.tensor(16 / 10 ** (SNR_DB / 10)),
    )
    ours = partial(unfolded.sionna.OFDMDetector, TABLE, "bit", *shared)
    detectors = {
        "Sionna LMMSE": ofdm.LinearDetector("lmmse", "bit", "app", *shared, "qam", 4),
        "OFDMDetector": ours(),
        "OFDMDetector, 4 branches": ours(branches=4),
        "OFDMDetector, share=(14, 12)": ours(share=(14, 12)),
        "Detector in Sionna's OFDMDetector": ofdm.OFDMDetector(
            unfolded.sionna.Detector(TABLE), "bit", *shared
        ),
    }
    for title, h in (("by subcarrier", steady), ("by element", turning)):
        y = (h * x).sum((3, 4)) + no.sqrt() * normal((1, 1, 64, SYMBOLS, SUBCARRIERS), rng)
        seconds = fastest(
            {n: partial(d, y, h, torch.tensor(0.0), no) for n, d in detectors.items()}
        )
        lines = [
            [name, f"{1e6 * s / SYMBOLS / SUBCARRIERS:.3g}", f"{seconds['Sionna LMMSE'] / s:.1f}"]
            for name, s in seconds.items()
        ]
        print(text_table([[f"channel differs {title}", "us/element", "times LMMSE"], *lines]), "\n")


def trade_off() -> None:
    """The SNRs are those of docs/results.csv. Each vector is timed on a new channel."""
    problem = draw(Link(LINK.system, UMi()), 2048, 1, SNR_DB)
    shipped = replace(unfolded.pretrained(128, 16, 16), antennas=64)  # Any table takes as long.
    adaptive = {f"adaptive_x{n}": unfolded.AdaptivePSADMM(TABLE, n) for n in (1, 4, 16)}
    detectors: dict[str, tuple[str, Any]] = {
        **{f"adaptive, {name.partition('_x')[2]}": (name, d) for name, d in adaptive.items()},
        "PS-ADMM": ("ps_admm", unfolded.PSADMM(shipped)),
        "VAMP": ("vamp", VAMP(16)),
        "MMSE, torch": ("mmse", torch_mmse),
        "MMSE, Eigen": ("mmse", eigen_mmse),
        "Sionna EP": ("sionna_ep", sionna("EP", 16, reduced=True)),
        "Sionna K-best": ("sionna_kbest", sionna("K-best", 16, reduced=True)),
    }
    with (DOCS / "results.csv").open(newline="", encoding="utf-8") as stream:
        rows = [
            r for r in csv.DictReader(stream) if (r["case"], r["ber"]) == ("UMi 64x16", "0.001")
        ]
    needed = {row["detector"]: float(row["snr_db"]) for row in rows if row["snr_db"]}
    seconds = fastest({name: partial(d, *problem[:3]) for name, (_, d) in detectors.items()})
    figure, (panel,) = new_figure(size=(5.6, 3.8))
    for name, (key, _) in detectors.items():
        point = 1e6 * seconds[name] / problem.vectors, needed[key]
        panel.plot(*point, "o", color="#D55E00" if key in (*adaptive, "ps_admm") else "#0072B2")
        below = name == "MMSE, Eigen"
        panel.annotate(
            name, point, (0, -13 if below else 6), textcoords="offset points", ha="center", size=8
        )
        print(f"{name}: {point[0]:.3g} us, {point[1]:.2f} dB")
    panel.set(
        xscale="log",
        xlabel="µs per vector, each on a new channel",
        ylabel="SNR for BER $10^{-3}$ (dB)",
    )
    panel.set_title("UMi 64x16, 16-QAM; adaptive with 1, 4 and 16 branches", fontsize=10)
    panel.margins(0.12)
    write_atomic(DOCS / "figures/trade_off.png", render(figure))


if __name__ == "__main__":
    with torch.no_grad():
        grid()
        trade_off()
