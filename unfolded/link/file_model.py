"""Channels from a user's file."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.matrix_file import MatrixFile
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream


class Survey(NamedTuple):
    rms: float
    sha256: str


@dataclass(kw_only=True)
class FileChannels(ChannelModel):
    """The matrices of a file, cut into contiguous blocks because neighbours are correlated.

    Attributes:
        path, key, axes: See `MatrixFile`.
        normalize: What gets unit mean power: each "matrix", each "user", or the "dataset".
        split: The shares of the training, validation and test blocks, in that order.
    """

    kind = "file"
    path: str
    key: str | None = None
    axes: str | None = None
    normalize: str = "matrix"
    split: tuple[float, ...] = (0.6, 0.2, 0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("channel.normalize", self.normalize, ("matrix", "user", "dataset"))
        self.split = tuple(self.split)
        if len(self.split) != 3 or min(self.split) < 0 or not math.isclose(sum(self.split), 1):
            raise UnfoldedError(
                f"channel.split={list(self.split)} must be three shares that add up to 1, "
                "for training, validation and test, such as [0.6,0.2,0.2]."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "file"}  # Each process opens its own.

    @cached_property
    def file(self) -> MatrixFile:
        return MatrixFile(Path(self.path).expanduser(), self.key, self.axes)

    @cached_property
    def survey(self) -> Survey:
        """One pass that checks every matrix, measures the power and fingerprints the values."""
        digest, total, first = hashlib.sha256(), 0.0, 1
        if not len(self.file):
            raise UnfoldedError(f"{self.path} holds no matrices. Save at least one.")
        for piece in self.file.pieces():
            columns = (piece.real**2 + piece.imag**2).mean(1)
            self._refuse(first, ~np.isfinite(columns).all(1), "holds NaN or infinity")
            self._refuse(first, ~columns.any(1), "is all zeros")
            if self.normalize == "user":
                self._refuse(first, ~columns.all(1), "has a user whose column is all zeros")
            digest.update(piece.data)
            total += columns.mean(1).sum()
            first += len(piece)
        return Survey(math.sqrt(total / len(self.file)), digest.hexdigest())

    @property
    def blocks(self) -> dict[Stream, range]:
        count = len(self.file)
        validation, test = (max(share > 0, round(share * count)) for share in self.split[1:])
        test_start = count - test
        validation_start = max(0, test_start - validation)
        return {
            Stream.TRAIN: range(validation_start),
            Stream.VALIDATION: range(validation_start, test_start),
            Stream.TEST: range(test_start, count),
        }

    def size(self, stream: Stream) -> int:
        if not self.blocks[stream]:
            raise UnfoldedError(
                f"{self.path} has {len(self.file)} matrices, which leaves none for "
                f"{stream.name.lower()} data under channel.split={list(self.split)}. Give a file "
                "with at least three, or another split."
            )
        return len(self.blocks[stream])

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        numbers = self.blocks[stream].start + index.numpy() % self.size(stream)
        h = torch.from_numpy(self.file.take(numbers) / self.survey.rms)
        if self.normalize == "dataset":
            return h.to(torch.complex64)
        return unit_power(h, self.normalize)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "path": Path(self.path).name,
            "key": self.file.key,
            "axes": self.file.axes,
            "split": list(self.split),
            "blocks": {s.name.lower(): [b.start, b.stop] for s, b in self.blocks.items()},
            "sha256": self.survey.sha256,
        }

    def _refuse(self, first: int, bad: np.ndarray, fault: str) -> None:
        if bad.any():
            raise UnfoldedError(
                f"{self.path}: matrix {first + int(bad.argmax())} (counting from 1) {fault}. "
                "Remove or repair it."
            )
