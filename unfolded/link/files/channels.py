"""Channels from a user's file."""

import hashlib
import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream


class Survey(NamedTuple):
    rms: float
    sha256: str
    numbers: np.ndarray  # Of the matrices that are not skipped.
    caution: str


@dataclass(kw_only=True)
class FileChannels(ChannelModel):
    """The matrices of a file, cut into contiguous blocks because neighbours are correlated.

    Attributes:
        path, key, axes: See `MatrixFile`. In Python, `path` may be an array.
        normalize: What gets unit mean power: each "matrix", each "user", or the "dataset".
        split: The shares of the training, validation and test blocks, in that order.
        skip_zeros: Leave out the matrices in which a user is blocked, and has a column of zeros.
    """

    kind = "file"
    path: Any
    key: str | None = None
    axes: str | None = None
    normalize: str = "matrix"
    split: tuple[float, ...] = (0.6, 0.2, 0.2)
    skip_zeros: bool = False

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
        source = self.path.numpy(force=True) if isinstance(self.path, Tensor) else self.path
        return MatrixFile(source, self.key, self.axes)

    @cached_property
    def survey(self) -> Survey:
        """One pass that checks every matrix, measures the power and fingerprints the values."""
        digest, total = hashlib.sha256(), 0.0
        blocked: list[np.ndarray] = []
        for piece in self.file.pieces():
            columns = (piece.real**2 + piece.imag**2).mean(1)
            if (bad := ~np.isfinite(columns).all(1)).any():
                raise UnfoldedError(
                    f"{self.file.name}: matrix {sum(map(len, blocked)) + int(bad.argmax()) + 1} "
                    "(counting from 1) holds NaN or infinity. Remove or repair it."
                )
            blocked.append((columns == 0).sum(1, dtype=np.int16))
            kept = columns.all(1) | (not self.skip_zeros)
            digest.update(piece[kept].data)
            total += columns[kept].mean(1).sum()
        zeros = np.concatenate(blocked or [np.empty(0)])
        numbers = np.flatnonzero((zeros == 0) | (not self.skip_zeros))
        caution = self._about_zeros(zeros)
        if not len(numbers):
            reason = f" {caution}" if caution else ""
            raise UnfoldedError(f"{self.file.name} gives no matrices.{reason} Save at least one.")
        return Survey(math.sqrt(total / len(numbers)), digest.hexdigest(), numbers, caution)

    @property
    def cautions(self) -> list[str]:
        return [text for text in (self.file.doubt, self.survey.caution) if text]

    @property
    def blocks(self) -> dict[Stream, range]:
        count = len(self.survey.numbers)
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
                f"{self.file.name} has {len(self.survey.numbers)} matrices, which leaves none for "
                f"{stream.name.lower()} data under channel.split={list(self.split)}. Give a file "
                "with at least three, or another split."
            )
        return len(self.blocks[stream])

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        numbers = self.blocks[stream].start + index.numpy() % self.size(stream)
        h = torch.from_numpy(self.file.take(self.survey.numbers[numbers]) / self.survey.rms)
        if self.normalize == "dataset":
            return h.to(torch.complex64)
        return unit_power(h, self.normalize)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "path": self.file.name.removeprefix(f"{self.file.paths[0].parent}{os.sep}"),
            "key": self.file.key,
            "axes": self.file.axes,
            "split": list(self.split),
            "blocks": {s.name.lower(): [b.start, b.stop] for s, b in self.blocks.items()},
            "sha256": self.survey.sha256,
        }

    def _about_zeros(self, zeros: np.ndarray) -> str:
        """From each matrix's number of all-zero columns."""
        empty = zeros == self.file.users
        partial = zeros[(zeros > 0) & ~empty]
        counts = (
            f"Of {len(zeros)} matrices, {empty.sum()} are all zeros, and {len(partial)} more have "
            f"{partial.sum()} all-zero columns"
        )
        if self.skip_zeros:
            return f"{counts}. channel.skip_zeros=true skips them." if zeros.any() else ""
        remedy = "Pass channel.skip_zeros=true to skip all these matrices."
        if empty.any():
            raise UnfoldedError(
                f"{self.file.name}: matrix {empty.argmax() + 1} (counting from 1) is all zeros. "
                f"{counts}. {remedy}"
            )
        return f"{counts}, whose users count as idle. {remedy}" if zeros.any() else ""
