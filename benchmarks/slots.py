"""The block error rates: in a 5G slot, and on a flat link."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from runs import Curves, rows_of

from unfolded.evaluation.summary import by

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


def perfect(detectors: list[str], keys: dict[str, Any], folder: Path) -> Curves:
    return slot(folder, detectors=detectors, **{"study.csi": "perfect"} | keys)


def coded(folder: Path) -> Curves:
    return by(rows_of(folder, study="coded"), "detector")


CASES: dict[str, Callable[[Path], Curves]] = {
    "slot rounds": rounds,
    "slot feedback": partial(perfect, WITH_PRIORS, {"study.passes": 3, "study.frames": FEW_FRAMES}),
    "slot paths, 16-QAM": partial(perfect, [*WITH_PATHS, "kbest", "ep", "mmse"], {}),
    "slot paths, 256-QAM": partial(perfect, WITH_PATHS, {"qam": 256, "study.frames": 32}),
    "slot paths, rate 1/2": partial(perfect, WITH_PATHS, {"study.rate": 0.5, "study.frames": 32}),
    "slot bit-true": partial(perfect, ["adaptive", "adaptive_w12"], {"study.frames": FEW_FRAMES}),
    "coded 64x32": coded,
}
