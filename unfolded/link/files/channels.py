"""Channels from a user's file."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.files.matrix_file import MatrixFile
from unfolded.link.files.roles import all_for_testing, roles_of
from unfolded.link.files.survey import Survey, survey
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream

KEPT_ENTRIES = 2**24  # Positions are drawn at random, so up to so many entries stay in memory.
DEFAULT_SPLIT = (0.6, 0.2, 0.2)
RECORDED_FINGERPRINTS = 256
POSITIONS_LOAD = 4  # The antennas for each user that a file of positions has by default.


@dataclass(kw_only=True)
class FileChannels(ChannelModel):
    """The matrices of a file, cut into contiguous blocks because neighbours are correlated.

    A file of positions is cut by position, and each matrix draws its users from one block. Where
    a system is smaller than the matrices, it takes their first antennas and users.

    Attributes:
        path, key, axes: See `MatrixFile`. In Python, `path` may be an array.
        normalize: What gets unit mean power: each "matrix", each "user", or the "dataset".
        split: The shares of the training, validation and test blocks, in that order. With the
            default, files with names such as H_train and H_test go by those instead.
        skip_zeros: Leave out the matrices in which a user is blocked, and has a column of zeros.
        skip_nan: Leave out the matrices or positions that hold NaN or infinity.
        max_matrices: The most that the files may declare. By default, that goes by their size.
    """

    kind = "file"
    incidental_keys = (
        "path",
        "key",
        "axes",
        "split",
        "split_by_names",
        "blocks",
        "skip_zeros",
        "skip_nan",
    )
    path: Any
    key: str | None = None
    axes: str | None = None
    normalize: str = "matrix"
    split: tuple[float, ...] = DEFAULT_SPLIT
    skip_zeros: bool = False
    skip_nan: bool = False
    max_matrices: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("channel.normalize", self.normalize, ("matrix", "user", "dataset"))
        self.split = tuple(self.split)
        if len(self.split) != 3 or min(self.split) < 0 or not math.isclose(sum(self.split), 1):
            raise UnfoldedError(
                f"channel.split={list(self.split)} must be three shares that add up to 1, "
                "for training, validation and test, such as [0.6,0.2,0.2]."
            )
        self._may_use_names = self.split == DEFAULT_SPLIT
        self.trained_on: list[dict[str, Any]] = []  # The records of the tables being evaluated.

    def __getstate__(self) -> dict[str, Any]:
        opened = ("file", "_in_memory")  # Each process opens the file for itself.
        return {name: value for name, value in vars(self).items() if name not in opened}

    @cached_property
    def file(self) -> MatrixFile:
        """The opened file, as a sequence of matrices."""
        source = self.path.numpy(force=True) if isinstance(self.path, Tensor) else self.path
        return MatrixFile(source, self.key, self.axes, self.max_matrices)

    @cached_property
    def survey(self) -> Survey:
        """What one pass over the file has found."""
        return survey(self.file, self.skip_zeros, self.skip_nan)

    @property
    def cautions(self) -> list[str]:
        alone = ["There is one matrix, so the result holds for this channel alone."]
        leaks = alone if self._is_single else self._leaks()
        return [*self.file.doubts, *self.survey.cautions, *leaks]

    @property
    def _is_single(self) -> bool:
        """Then all streams share the matrix, and differ in their symbols and noise."""
        return len(self.survey.numbers) == 1 and not self.file.has_positions

    @cached_property
    def _roles(self) -> np.ndarray | None:
        """The stream that its file's name gives each usable matrix or position, if names do."""
        if (roles := roles_of(self.file.paths)) is None:
            return None
        each = self.file.snapshots if self.file.has_positions else 1
        return self.file.labelled(roles)[::each][self.survey.numbers]

    @property
    def split_by_names(self) -> bool:
        """Whether the files' names decide the streams, instead of `split`."""
        return self._may_use_names and self._roles is not None

    @cached_property
    def members(self) -> dict[Stream, np.ndarray]:
        """The numbers of each stream's matrices, or of its positions."""
        numbers = self.survey.numbers
        if self._is_single:
            return dict.fromkeys(Stream, numbers)
        if not self.split_by_names:
            sizes = [max(share > 0, round(share * len(numbers))) for share in self.split]
            starts = [max(0, len(numbers) - sizes[2] - sizes[1]), len(numbers) - sizes[2]]
            return dict(zip(Stream, np.split(numbers, starts), strict=True))
        train, validation, test = (numbers[self._roles == stream] for stream in Stream)
        prints = self.survey.fingerprints  # A file without a role may hold copies of the others.
        train = train[~np.isin(prints[train], prints[np.concatenate([validation, test])])]
        if not len(validation):
            train, validation = np.split(train, [len(train) * 3 // 4])
        if not len(test):
            validation, test = np.split(validation, [len(validation) // 2])
        return dict(zip(Stream, (train, validation, test), strict=True))

    @property
    def blocks(self) -> dict[Stream, range]:
        """Each stream's range of places, if the `members` of all streams are counted in turn."""
        if self._is_single:
            return dict.fromkeys(Stream, range(1))
        edges = np.cumsum([0, *map(len, self.members.values())]).tolist()
        return {stream: range(edges[stream], edges[stream + 1]) for stream in Stream}

    def settled_sizes(self, antennas: int | None, users: Any) -> tuple[int | None, Any, list[str]]:
        """The file's sizes fill those that are open. Fewer than it has are fine."""
        file = self.file
        remarks = [f"Read {file}. The RMS of their entries is {self.survey.rms:.3g}."]
        live = {"antennas": self.survey.antennas, "users": self.survey.users}
        antennas = antennas or len(live["antennas"])
        if "U" in file.axes:  # Of positions with layers, one is scheduled unless more are wanted.
            users = users or min(len(live["users"]), antennas)
        limits = {"antennas": (antennas, file.antennas)}
        if not file.has_positions:
            limits["users"] = users, file.users
        for name, (asked, size) in limits.items():
            if (wanted := np.max(asked)) > size:
                raise UnfoldedError(
                    f"{name}={asked}, but there are {file}. "
                    f"Leave {name} out, or name the axes with channel.axes."
                )
            if zeros := size - len(live[name]):
                fate = "left out" if wanted <= len(live[name]) else "kept as asked, without power"
                remarks.append(f"Of {size} {name}, {zeros} are zero throughout, and are {fate}.")
            if wanted < len(live[name]):
                remarks.append(f"Using {name} 1 to {wanted} of the file's {len(live[name])}.")
        return antennas, users, remarks

    def default_users(self, antennas: int) -> int:
        return math.ceil(antennas / POSITIONS_LOAD) if self.file.has_positions else antennas

    def split_report(self) -> str:
        if self._is_single:
            return "Training, validation and test share the matrix, with other symbols and noise."
        unit = "Positions" if self.file.has_positions else "Matrices"
        blocks = {stream.name.lower(): block for stream, block in self.blocks.items() if block}
        if self.split_by_names:
            counts = ", ".join(f"{name} {len(block)}" for name, block in blocks.items())
            return f"{unit}, split by the names of their files: {counts}."
        spans = (f"{name} {block.start + 1} to {block.stop}" for name, block in blocks.items())
        return f"{unit}: {', '.join(spans)}."

    def prepare_evaluation(self, records: list[dict[str, Any]]) -> None:
        """Cut the file as a training did that read the same values.

        Otherwise, files named like H_test are for testing, but for a tenth that tunes baselines.
        """
        if self._may_use_names and all_for_testing(self.file.paths):
            self.split = (0.0, 0.1, 0.9)
        for record in records:
            if record.get("sha256") == self.survey.sha256:
                self.split = tuple(record.get("split", self.split))
                self._may_use_names = bool(record.get("split_by_names"))
        self.trained_on += records
        vars(self).pop("members", None)

    def _leaks(self) -> Iterator[str]:
        """Cautions, if some test data is the same as data that training uses or has used."""
        test = self.survey.fingerprints[self.members[Stream.TEST]]
        unit = "positions" if self.file.has_positions else "matrices"
        if repeated := np.isin(test, self._used()).sum():
            yield (
                f"{repeated} of the {len(test)} test {unit} also stand in the training or "
                "validation block, so results on them are too good. Remove the copies."
            )
        for record in self.trained_on:
            sample = [int(x, 16) for x in re.findall(r"[0-9a-f]{12}", str(record.get("used")))]
            if seen := np.isin(test, sample).sum():
                yield (
                    f"Training has used at least {seen} of the {len(test)} test {unit}, so this "
                    "result is too good. Evaluate on channels that it has not used."
                )
            elif not sample and record.get("sha256") not in (None, self.survey.sha256):
                yield (
                    f"The table does not record which matrices of {record.get('path')} its "
                    "training used. If the test data is among them, this result is too good."
                )
        if copies := len(self.survey.numbers) - sum(map(len, self.members.values())):
            yield f"{copies} training {unit} are left out, since validation or test has them too."
        if self._roles is not None and not self.split_by_names:
            yield (
                "Some files are named for validation or test, but are cut by "
                f"channel.split={list(self.split)}, which was given or which the table was trained "
                "with. Train with the default split to keep those files out of training."
            )

    def _used(self) -> np.ndarray:
        """The fingerprints of the training and validation data, in rising order."""
        numbers = np.concatenate([self.members[Stream.TRAIN], self.members[Stream.VALIDATION]])
        return np.unique(self.survey.fingerprints[numbers])

    def size(self, stream: Stream) -> int | None:
        """Return the stream's number of matrices, or None for positions or a lone matrix."""
        count = len(self._block(stream, 1))
        return None if self.file.has_positions or self._is_single else count

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        if self.file.has_positions:
            matrices = self._of_positions(len(index), users, stream, rng)
        else:
            block = self._block(stream, 1)
            matrices = self.file.take(block[index.numpy() % len(block)])
        found = self.survey
        for axis, count, live in (1, antennas, found.antennas), (2, users, found.users):
            matrices = matrices.take(live[:count] if count <= len(live) else range(count), axis)
        h = torch.from_numpy(matrices / found.rms)
        if self.normalize == "dataset":
            return h.to(torch.complex64)
        live_share = (h != 0).any(2, keepdim=True).float().mean(1, keepdim=True)
        return unit_power(h, self.normalize) * live_share.sqrt()  # The SNR is a live antenna's.

    def describe(self) -> dict[str, Any]:
        return {n: v for n, v in super().describe().items() if n != "max_matrices"} | {
            "path": self.file.name.removeprefix(f"{self.file.paths[0].parent}{os.sep}"),
            "key": self.file.key,
            "axes": self.file.axes,
            "split": list(self.split),
            "blocks": {s.name.lower(): [b.start, b.stop] for s, b in self.blocks.items()},
            "sha256": self.survey.sha256,
            **({"split_by_names": True} if self.split_by_names else {}),
        }

    def training_record(self) -> dict[str, Any]:
        """Return `describe` and fingerprints of some used matrices, to recognise them later."""
        sample = self._used()[:RECORDED_FINGERPRINTS]
        return self.describe() | {"used": " ".join(f"{number:012x}" for number in sample)}

    def check(self, users: int, stream: Stream) -> None:
        """Refuse a stream that has too little for so many users."""
        self._block(stream, users if self.file.has_positions else 1)

    def _block(self, stream: Stream, users: int) -> np.ndarray:
        """The numbers of a stream's matrices, or of its positions if they serve so many users."""
        block, needed = self.members[stream], math.ceil(users / self.file.users)
        if len(block) >= needed:
            return block
        kind, remedy = "matrices", "Give a file with at least three, or another split."
        if self.file.has_positions:
            kind = "positions"
            count = "as many" if needed == users else needed
            remedy = f"users={users} needs {count}. Use fewer, or another split."
        rule = "their names" if self.split_by_names else f"channel.split={list(self.split)}"
        raise UnfoldedError(
            f"{self.file.name} has {len(self.survey.numbers)} {kind}, which leaves "
            f"{len(block) or 'none'} for {stream.name.lower()} data under {rule}. {remedy}"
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
        columns = self.file.take(numbers) if self._in_memory is None else self._in_memory[numbers]
        by_antenna = columns.reshape(count, positions, *columns.shape[1:]).swapaxes(1, 2)
        return np.ascontiguousarray(by_antenna).reshape(count, self.file.antennas, -1)

    @cached_property
    def _in_memory(self) -> np.ndarray | None:
        fits = len(self.file) * self.file.antennas * self.file.users <= KEPT_ENTRIES
        return np.concatenate(list(self.file.pieces())) if fits else None
