"""Channels from a user's file."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.files.survey import Survey, survey
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream

KEPT_ENTRIES = 2**24  # Positions are drawn at random, so up to so many entries stay in memory.


@dataclass(kw_only=True)
class FileChannels(ChannelModel):
    """The matrices of a file, cut into contiguous blocks because neighbours are correlated.

    A file of positions is cut by position, and each matrix draws its users from one block. Where
    a system is smaller than the matrices, it takes their first antennas and users.

    Attributes:
        path, key, axes: See `MatrixFile`. In Python, `path` may be an array.
        normalize: What gets unit mean power: each "matrix", each "user", or the "dataset".
        split: The shares of the training, validation and test blocks, in that order.
        skip_zeros: Leave out the matrices in which a user is blocked, and has a column of zeros.
        skip_nan: Leave out the matrices or positions that hold NaN or infinity.
    """

    kind = "file"
    path: Any
    key: str | None = None
    axes: str | None = None
    normalize: str = "matrix"
    split: tuple[float, ...] = (0.6, 0.2, 0.2)
    skip_zeros: bool = False
    skip_nan: bool = False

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
        opened = ("file", "_in_memory")  # Each process opens its own.
        return {name: value for name, value in vars(self).items() if name not in opened}

    @cached_property
    def file(self) -> MatrixFile:
        source = self.path.numpy(force=True) if isinstance(self.path, Tensor) else self.path
        return MatrixFile(source, self.key, self.axes)

    @cached_property
    def survey(self) -> Survey:
        return survey(self.file, self.skip_zeros, self.skip_nan)

    @property
    def cautions(self) -> list[str]:
        return [*self.file.doubts, *self.survey.cautions]

    @property
    def blocks(self) -> dict[Stream, range]:
        count = len(self.survey.numbers)
        validation, test = (max(part > 0, round(part * count)) for part in self.split[1:])
        test_start = count - test
        validation_start = max(0, test_start - validation)
        return {
            Stream.TRAIN: range(validation_start),
            Stream.VALIDATION: range(validation_start, test_start),
            Stream.TEST: range(test_start, count),
        }

    def size(self, stream: Stream) -> int | None:
        """Positions combine into matrices without end."""
        count = len(self._block(stream, 1))
        return None if self.file.has_positions else count

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        if self.file.has_positions:
            matrices = self._of_positions(len(index), users, stream, rng)
        else:
            block = self._block(stream, 1)
            matrices = self.file.take(block[index.numpy() % len(block)])
        h = torch.from_numpy(matrices[:, :antennas, :users] / self.survey.rms)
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

    def check(self, users: int, stream: Stream) -> None:
        """Refuse a stream that has too little for so many users."""
        self._block(stream, users if self.file.has_positions else 1)

    def _block(self, stream: Stream, users: int) -> np.ndarray:
        """The numbers of a stream's matrices, or of its positions if they serve so many users."""
        block, needed = self.blocks[stream], math.ceil(users / self.file.users)
        if len(block) >= needed:
            return self.survey.numbers[block.start : block.stop]
        kind, remedy = "matrices", "Give a file with at least three, or another split."
        if self.file.has_positions:
            kind = "positions"
            count = "as many" if needed == users else needed
            remedy = f"users={users} needs {count}. Use fewer, or another split."
        raise UnfoldedError(
            f"{self.file.name} has {len(self.survey.numbers)} {kind}, which leaves "
            f"{len(block) or 'none'} for {stream.name.lower()} data under "
            f"channel.split={list(self.split)}. {remedy}"
        )

    def _of_positions(
        self, count: int, users: int, stream: Stream, rng: torch.Generator
    ) -> np.ndarray:
        """Different positions with all their layers, on one subcarrier: [count, B, ≥ users]."""
        block, snapshots = self._block(stream, users), self.survey.snapshots
        positions = math.ceil(users / self.file.users)
        chooser = np.random.default_rng(int(torch.randint(2**62, (), generator=rng)))
        chosen = np.array([chooser.choice(block, positions, replace=False) for _ in range(count)])
        snapshot = snapshots[chooser.integers(len(snapshots), size=(count, 1))]
        numbers = (chosen * self.file.snapshots + snapshot).ravel()
        own = self.file.take(numbers) if self._in_memory is None else self._in_memory[numbers]
        by_antenna = own.reshape(count, positions, *own.shape[1:]).swapaxes(1, 2)
        return np.ascontiguousarray(by_antenna).reshape(count, self.file.antennas, -1)

    @cached_property
    def _in_memory(self) -> np.ndarray | None:
        fits = len(self.file) * self.file.antennas * self.file.users <= KEPT_ENTRIES
        return np.concatenate(list(self.file.pieces())) if fits else None
