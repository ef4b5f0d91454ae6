"""What the golden vectors of all models share: their link, and their files of hex words."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded.errors import check_range, check_whole
from unfolded.files import refuse_existing, write_all
from unfolded.link.channel import Observation
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.integers import Format
from unfolded.system import System
from unfolded.tables.table import Table
from unfolded.version import __version__

MANIFEST = "golden.json"
DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)

Signal = tuple[Tensor, Format, str]  # The codes, their format, and the names of their axes.


def link_for(system: System, vectors: int, seed: int, snr_db: float, most: int) -> Link:
    """Check the user's settings, with at `most` so many vectors, and return a Rayleigh link."""
    check_whole("golden", vectors, 1, max(1, most))
    check_whole("seed", seed, 0, 2**63)
    check_range("snr_db", snr_db, -100, 200)
    return Link(system, seed=seed)


def observed(link: Link, vectors: int, snr_db: float) -> Observation:
    """Send so many vectors, each over a channel of its own."""
    rng = link.rng(Stream.TEST, "golden")
    return link.send(link.sample(Stream.TEST, vectors, rng), 1, rng).observe(snr_db)


def write_vectors(
    folder: Path,
    signals: Mapping[str, Signal],
    formats: Any,
    table: Table,
    link: Link,
    vectors: int,
    snr_db: float,
    overwrite: bool,
    others: Mapping[str, str] | None = None,
) -> None:
    """Write a hex file for each signal and a manifest, either all of them or none.

    Args:
        folder: Where the files go.
        signals: By the name of their file, without its suffix.
        formats: The model's named tuple of formats.
        table: The table that made the vectors.
        link: The link that they were sent over.
        vectors: Their number.
        snr_db: Their SNR in dB.
        overwrite: Whether the files may exist.
        others: The text of further files, by their names.
    """
    manifest = {
        "generator": f"unfolded {__version__}",
        **vars(link.system),
        **{"layers": table.layers, "vectors": vectors, "seed": link.seed, "snr_db": snr_db},
        "formats": {name: format._asdict() for name, format in formats._asdict().items()},
        "files": {
            f"{name}.hex": {"shape": list(codes.shape), "axes": axes, **format._asdict()}
            for name, (codes, format, axes) in signals.items()
        },
        "table": table.to_dict(),
    }
    files: dict[str, str | bytes] = {
        MANIFEST: json.dumps(manifest, indent=1) + "\n",
        **(others or {}),
    }
    for name in (*files, *manifest["files"]):
        refuse_existing(folder / name, overwrite)
    files |= {f"{name}.hex": _hex(name, *signal, link.seed) for name, signal in signals.items()}
    write_all({folder / name: content for name, content in files.items()})


def _hex(name: str, codes: Tensor, format: Format, axes: str, seed: int) -> bytes:
    """A comment, and then one word on each line, as $readmemh takes them."""
    comment = (
        f"// {name} [{axes}] = {list(codes.shape)}: {format.bits} bits, of which {format.fraction} "
        f"fractional; seed {seed}\n"
    )
    words = codes.flatten().numpy().astype(np.uint32) & np.uint32(2**format.bits - 1)
    digits = (format.bits + 3) // 4
    lines = np.full((len(words), digits + 1), ord("\n"), np.uint8)
    for place in range(digits):
        lines[:, place] = DIGITS[words >> 4 * (digits - 1 - place) & 15]
    return comment.encode() + lines.tobytes()
