"""The measurements that are no error-rate curves. Each gives its rows for results.csv."""

import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pages import DOCS, stored
from runs import Curves, curves_of, drops, rows_of
from torch import Tensor

import unfolded
from unfolded.evaluation import probe
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.files import csv_text, write_atomic
from unfolded.link.channel import Observation
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi
from unfolded.models.ps_admm import paper
from unfolded.system import System
from unfolded.tables.shipped import shipped

SIGNS_SYMBOLS = 2**20
STRESS_SEED = 16180  # No table was trained or chosen with it.


class Signs(unfolded.Detector):
    """Decides by the signs of another detector's LLRs."""

    def __init__(self, detector: unfolded.Detector) -> None:
        super().__init__(detector.qam.order)
        self.detector = detector

    def estimate(self, observation: Observation) -> Tensor:
        llr = self.detector.soft(observation)
        assert llr is not None
        return self.qam.modulate(llr > 0)


def kept(rows: Sequence[Row], *columns: str) -> Curves:
    """Those numbers of each detector's first row that it has."""
    return {
        name: [
            {
                key: float(f"{float(own[0][key]):.4g}")
                for key in columns
                if own[0].get(key, "") != ""
            }
        ]
        for name, own in by(rows, "detector").items()
    }


def penalties(folder: Path) -> Curves:
    return kept(rows_of(folder, study="penalties"), "snr_db", "ber", "iterations", "converged")


def convergence(folder: Path) -> Curves:
    """After the paper's number of iterations."""
    rows = [
        row | {"detector": f"rho={row['rho']} alpha={row['alpha']} from {row['start']}"}
        for row in rows_of(folder, study="convergence")
        if int(row["iteration"]) == paper.ITERATIONS
    ]
    return kept(rows, "ber", "converged")


def depth(folder: Path) -> Curves:
    return kept(rows_of(folder, study="depth"), "snr_db", "ber", "multiplications")


def slot_stress(folder: Path) -> Curves:
    rows = rows_of(folder, study="slot_stress", seed=STRESS_SEED)
    named = [row | {"detector": f"{row['link']} at {float(row['snr_db']):g} dB"} for row in rows]
    return kept(named, "snr_db", "lmmse", "no_rounds", "rounds")


def table_bits(folder: Path) -> Curves:
    return kept(rows_of(folder, study={"name": "quantization", "signal_bits": []}), "loss_db")


def signal_bits(folder: Path) -> Curves:
    study = {"name": "quantization", "bits": [], "signal_bits": [8, 10, 12]}
    rows = rows_of(folder, study=study, model="adaptive", **drops(UMi(), folder.parent))
    saturated = [key for key in rows[0] if key.startswith("saturated_")]
    return kept(rows, "loss_db", *saturated)


def signs(folder: Path) -> Curves:
    """What the shipped PS-ADMM tables lose if the LLRs' signs decide."""
    if not (path := folder / "results.csv").exists():
        rows = [{"detector": str(own), "loss_db": _loss_of_signs(own)} for own in paper.PARAMETERS]
        write_atomic(path, csv_text(rows))
    return {row["detector"]: [{"loss_db": row["loss_db"]}] for row in stored(path)}


def _loss_of_signs(system: System) -> float:
    detector = unfolded.PSADMM(unfolded.pretrained(**vars(system)))
    batches = Link(system).batches(Stream.TEST, "signs", SIGNS_SYMBOLS)
    own, signed = (probe.required_snr(d, batches) for d in (detector, Signs(detector)))
    return round(signed - own, 2)


def denoiser(folder: Path) -> Curves:
    """The network of docs/networks.md, by the commands on that page."""
    page = (DOCS / "networks.md").read_text("utf-8")
    network, commands = (
        re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)[0] for language in ("python", "sh")
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "denoised.py").write_text(network, "utf-8")
    products = ("mine/table.json", "mine/results.csv", "mine/layers/results.csv")
    for line, product in zip(commands.splitlines(), products, strict=True):
        if not (folder / product).exists():
            program, *words = shlex.split(line)
            installed = Path(sys.executable).with_name(program)
            subprocess.run([installed, *words], cwd=folder, check=True)
    return curves_of(stored(folder / "mine/results.csv"))


def stress(system: System | None, layers: int, folder: Path) -> Curves:
    """The table for one system, or else each system's own among the named tables."""
    keys: dict[str, Any] = {"layers": layers, "study.systems": 100}
    if system:
        table = unfolded.pretrained(**vars(system), layers=layers, model="adaptive")
        keys = {"table": table, "study.systems": 20, "study.impaired": 20}
    names = ["learned" if layers else "learned_p4", "learned_p8"]
    rows = rows_of(folder, study="stress", seed=STRESS_SEED, detectors=names, **keys)
    for row in rows:
        row["detector"] += " impaired" * (row["impaired"] == "True")
    return {name: [_losses(own)] for name, own in by(rows, "detector").items()}


def _losses(rows: Sequence[Row]) -> Row:
    return {
        "systems": len({row["number"] for row in rows}),
        "losses": len({row["number"] for row in rows if row["loses"] == "True"}),
        "least_gain": round(min(float(row["information_gain"]) for row in rows), 3),
    }


CASES: dict[str, Callable[[Path], Curves]] = {
    "study penalties": penalties,
    "study convergence": convergence,
    "study depth": depth,
    "study table bits": table_bits,
    "study signal bits": signal_bits,
    "study signs": signs,
    "study slot stress": slot_stress,
    "denoiser 128x64 16-QAM": denoiser,
    **{f"stress any system, {n} layers": partial(stress, None, n) for n in (10, 5, 0)},
    **{
        f"stress {table.system}, {table.layers} layers": partial(stress, table.system, table.layers)
        for table in shipped("adaptive")
        if table.name is None
    },
}
