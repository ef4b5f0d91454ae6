"""Training and evaluation that are not repeated once they have finished in their folder."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from pages import stored

import unfolded
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.files import write_atomic
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.link.tr38901 import UMi
from unfolded.system import System

Curves = dict[str, list[Row]]

DROPS, TEST_FRACTION = 1280, 0.8


def rows_of(folder: Path, **keys: Any) -> list[Row]:
    """The rows of an evaluation, as its results.csv has them."""
    if not (folder / "results.csv").exists():
        unfolded.evaluate(output_dir=folder, **keys)
    return stored(folder / "results.csv")


def curves_of(rows: list[Row]) -> Curves:
    numeric = ("snr_db", "ber", "ber_low", "ber_high", "ser")
    return by([row | {key: float(row[key]) for key in numeric} for row in rows], "detector")


def evaluate(folder: Path, **keys: Any) -> Curves:
    return curves_of(rows_of(folder, **keys))


def train(folder: Path, **keys: Any) -> Path:
    if not (folder / "table.json").exists():
        unfolded.train(output_dir=folder, **keys)
    return folder


def whole(channels: int, vectors: int) -> dict[str, int]:
    """A budget under which all points see the same data."""
    sizes = {"min_channels": channels, "vectors_per_channel": vectors}
    return sizes | {"max_bits": 10**6, "target_errors": 1}


def drops(model: UMi, root: Path) -> dict[str, Any]:
    """The keys for 64x16 drops. They are slow to draw, so all cases share one file of them."""
    link = Link(System(64, 16, 16), model)
    if not (path := root / f"{model.kind}.npy").exists():
        h = link.sample(Stream.TEST, DROPS, link.rng(Stream.TEST, "results")).h
        np.save(content := io.BytesIO(), h.numpy())
        write_atomic(path, content.getvalue())
    split = [0, 1 - TEST_FRACTION, TEST_FRACTION]
    channel = {"path": str(path), "normalize": "user", "split": split}
    return {"channel": channel, "budget": whole(round(TEST_FRACTION * DROPS), 12)}


def folder_of(root: Path, case: str) -> Path:
    return root / case.replace(",", "").replace(" ", "-").replace("/", "-")
