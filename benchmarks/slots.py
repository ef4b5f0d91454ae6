"""The block error rates: in a 5G slot, and on a flat link."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from runs import Curves, rows_of

import unfolded
from unfolded.evaluation.summary import by

# Each differs from UMi 64x16 at 16-QAM and rate 3/4, with users who stand still, as its keys say.
OTHER_SLOTS: dict[str, dict[str, Any]] = {
    "QPSK, rate 1/3": {"qam": 4, "study.rate": 1 / 3},
    "64-QAM": {"qam": 64},
    "256-QAM": {"qam": 256},
    "UMa": {"channel": "uma"},
    "30 km/h": {"study.speed": 30},
    "120 km/h": {"study.speed": 120},
    "120 km/h, QPSK, rate 1/2": {"study.speed": 120, "qam": 4, "study.rate": 0.5},
    "4x2": {"antennas": 4, "users": 2, "study.frames": 96},
    "one resource block": {"study.subcarriers": 12},
}
FEW_FRAMES = 24
WITH_PATHS = ["adaptive_p8", "adaptive_0_p8", "kbest_p8", "adaptive"]
WITH_PRIORS = ["sionna_mmse_pic", "adaptive", "adaptive_p8"]


def slot(folder: Path, **keys: Any) -> Curves:
    """The curves by name, which starts with "perfect" where the CSI is."""
    rows = rows_of(folder, study="slot", **keys)
    for row in rows:
        row["detector"] = "perfect " * (row["csi"] == "perfect") + row["detector"]
    return by(rows, "detector")


def rounds(folder: Path) -> Curves:
    return slot(folder, **{"study.rounds": [2, 4, 0]})


def learning(folder: Path) -> Curves:
    """The shipped numbers of the rounds, as learned1, beside the defaults."""
    table = unfolded.pretrained(64, 16, model="adaptive")
    keys = {"study.rounds": [2, 4], "study.csi": "estimated", "study.interpolator": False}
    return slot(folder, table=[table, replace(table, extra={})], detectors="learned", **keys)


def other_rounds(keys: dict[str, Any], folder: Path) -> Curves:
    usual = {"study.rounds": [0, 2, 4], "study.interpolator": False, "study.frames": FEW_FRAMES}
    return slot(folder, detectors="adaptive", **usual | keys)


def perfect(detectors: list[str], keys: dict[str, Any], folder: Path) -> Curves:
    return slot(folder, detectors=detectors, **{"study.csi": "perfect"} | keys)


def coded(folder: Path) -> Curves:
    return by(rows_of(folder, study="coded"), "detector")


THREE_PASSES = {"study.passes": 3, "study.rounds": [2, 0], "study.frames": 64}
CASES: dict[str, Callable[[Path], Curves]] = {
    "slot rounds": rounds,
    "slot learning": learning,
    "slot three passes": partial(other_rounds, THREE_PASSES),
    **{f"slot {name}": partial(other_rounds, keys) for name, keys in OTHER_SLOTS.items()},
    "slot feedback": partial(perfect, WITH_PRIORS, {"study.passes": 3, "study.frames": FEW_FRAMES}),
    "slot paths, 16-QAM": partial(perfect, [*WITH_PATHS, "kbest", "ep", "mmse"], {}),
    "slot paths, 256-QAM": partial(perfect, WITH_PATHS, {"qam": 256, "study.frames": 32}),
    "slot paths, rate 1/2": partial(perfect, WITH_PATHS, {"study.rate": 0.5, "study.frames": 32}),
    "slot bit-true": partial(perfect, ["adaptive", "adaptive_w12"], {"study.frames": FEW_FRAMES}),
    "coded 64x32": coded,
}
