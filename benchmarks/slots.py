"""The block error rates: in a 5G slot, and on a flat link."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from runs import Curves, rows_of, train

from unfolded.evaluation.summary import by

FEW_FRAMES = 24
WITH_PATHS = ["adaptive_p8", "adaptive_0_p8", "kbest_p8", "adaptive"]
WITH_PRIORS = ["sionna_mmse_pic", "adaptive", "adaptive_p8"]
CODED_FRAMES = 64
TALL = {"antennas": 32, "users": 16}
# The code's rate, and the keys of the link.
CODED_LINKS: dict[str, tuple[float, dict[str, Any]]] = {
    "32x16, rate 1/2": (0.5, TALL),
    "32x16, rate 3/4": (0.75, TALL),
    "32x16, rate 3/4, 64-QAM": (0.75, TALL | {"qam": 64}),
    "32x16, rate 3/4, correlation 0.7": (
        0.75,
        TALL | {"channel": {"name": "kronecker", "correlation": 0.7}},
    ),
    "16x16, rate 3/4": (0.75, {"antennas": 16, "users": 16}),
    "24x12, rate 5/6, QPSK": (5 / 6, {"antennas": 24, "users": 12, "qam": 4}),
    "8x8, rate 2/3": (2 / 3, {"antennas": 8, "users": 8}),
}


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


def coded(link: str, folder: Path) -> Curves:
    """Tables of 10 and 5 layers that were trained for the code, beside their rivals."""
    rate, keys = CODED_LINKS[link]
    tables = [train(folder / f"{n}-layers", **keys, layers=n, code_rate=rate) for n in (10, 5)]
    study = {"name": "coded", "rate": rate, "frames": CODED_FRAMES}
    names = ["learned", "fixed_tuned_same_depth", "sionna_ep", "sionna_lmmse"]
    return by(rows_of(folder, table=tables, **keys, study=study, detectors=names), "detector")


CASES: dict[str, Callable[[Path], Curves]] = {
    "slot rounds": rounds,
    "slot feedback": partial(perfect, WITH_PRIORS, {"study.passes": 3, "study.frames": FEW_FRAMES}),
    "slot paths, 16-QAM": partial(perfect, [*WITH_PATHS, "kbest", "ep", "mmse"], {}),
    "slot paths, 256-QAM": partial(perfect, WITH_PATHS, {"qam": 256, "study.frames": 32}),
    "slot paths, rate 1/2": partial(perfect, WITH_PATHS, {"study.rate": 0.5, "study.frames": 32}),
    "slot bit-true": partial(perfect, ["adaptive", "adaptive_w12"], {"study.frames": FEW_FRAMES}),
    **{f"coded {link}": partial(coded, link) for link in CODED_LINKS},
}
