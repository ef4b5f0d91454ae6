"""Finds the channel matrices in a file, and refuses to guess where there is a choice."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.link.containers import Variable, open_variables, unreadable

PIECE_ENTRIES = 2**21
PART_WORDS = (("real", "imag"), ("re", "im"), ("r", "i"))


class MatrixFile:
    """A file as a sequence of [B, U] matrices.

    Args:
        key: The variable, or "REAL+IMAG" for parts that are stored apart.
        axes: A letter for each axis: B antennas, U users, C (real, imaginary), and N for each
            axis that counts matrices. The first N varies slowest.
    """

    def __init__(self, path: Path, key: str | None = None, axes: str | None = None) -> None:
        self.path = path
        variables = open_variables(path)
        self._found = ", ".join(f"{name} {list(v.shape)}" for name, v in variables.items())
        self.key = key or self._only_key(variables)
        names = [self.key] if self.key in variables else self.key.split("+")
        self._parts = [variables[name] for name in names if name in variables]
        if not len(names) == len(self._parts) <= 2 or len({p.shape for p in self._parts}) > 1:
            raise self._error(
                f"channel.key={self.key} does not name an array or two of one shape",
                "Pass channel.key=NAME, or channel.key=REAL+IMAG",
            )
        self.shape = self._parts[0].shape
        self.axes = self._check_axes(axes.upper()) if axes else self._only_axes()
        self.antennas, self.users = (self.shape[self.axes.index(axis)] for axis in "BU")
        self._counts = [n for n, axis in zip(self.shape, self.axes, strict=True) if axis == "N"]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __str__(self) -> str:
        return (
            f"{len(self)} matrices of {self.antennas} antennas and {self.users} users from "
            f"{self.path} (key {self.key}, shape {list(self.shape)}, axes {self.axes})"
        )

    def take(self, index: np.ndarray) -> np.ndarray:
        """The matrices with these numbers: complex128 [len(index), B, U]."""
        numbers, places = np.unique(index, return_inverse=True)
        matrices = [self._read(np.unravel_index(n, self._counts or [1])) for n in numbers]
        return np.concatenate(matrices)[places]

    def pieces(self) -> Iterator[np.ndarray]:
        """All matrices in order, a few megabytes at a time."""
        counts = self._counts or [1]
        entries = self.antennas * self.users
        axis = next(
            (i for i in range(len(counts)) if entries * math.prod(counts[i + 1 :]) < PIECE_ENTRIES),
            len(counts) - 1,
        )
        step = max(1, PIECE_ENTRIES // (entries * math.prod(counts[axis + 1 :])))
        for outer in np.ndindex(*counts[:axis]):
            for start in range(0, counts[axis], step):
                yield self._read((*outer, slice(start, start + step)))

    def _read(self, selection: tuple) -> np.ndarray:
        """The matrices at `selection`, which indexes the first so many N axes."""
        ranges = iter(s if isinstance(s, slice) else slice(int(s), int(s) + 1) for s in selection)
        index = tuple(next(ranges, slice(None)) if a == "N" else slice(None) for a in self.axes)
        order = sorted(range(len(self.axes)), key=lambda i: "CNBU".index(self.axes[i]))
        try:
            parts = [part.read(index).transpose(order) for part in self._parts]
        except (OSError, ValueError) as error:
            raise unreadable(self.path, error) from None
        if "C" in self.axes:
            parts = list(parts[0])
        matrices = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        return np.ascontiguousarray(matrices, np.complex128).reshape(-1, self.antennas, self.users)

    def _error(self, cause: str, remedy: str) -> UnfoldedError:
        found = self._found or "no numeric array"
        return UnfoldedError(f"{self.path}: {cause}. Found: {found}. {remedy}.")

    def _only_key(self, variables: dict[str, Variable]) -> str:
        arrays = {name: v for name, v in variables.items() if len(v.shape) >= 2}
        arrays = {name: v for name, v in arrays.items() if max(v.shape) > 1}
        # MATLAB stores lists, such as the subcarrier frequencies, as 1 x n.
        matrices = {n: v for n, v in arrays.items() if sum(size > 1 for size in v.shape) > 1}
        keys = list(matrices or arrays)
        for real in list(keys):
            for imaginary in _imaginary_names(real) & set(keys):
                if real in keys and not variables[real].is_complex:
                    keys = [key for key in keys if key not in (real, imaginary)]
                    keys.append(f"{real}+{imaginary}")
        if not keys:
            raise self._error("there is no matrix", "Save the channels as an array [N, B, U]")
        if len(keys) > 1:
            options = " or ".join(f"channel.key={key}" for key in keys)
            raise self._error("several arrays could be the channel", f"Pass {options}")
        return keys[0]

    def _only_axes(self) -> str:
        """The layout, if the shape allows one alone, or the file's own convention is one."""
        extra = "N" * (len(self.shape) - 2)
        own, other = extra + "BU", "BU" + extra
        if self._parts[0].matlab:
            own, other = other, own
        if len(self._parts) == 1 and not self._parts[0].is_complex:
            paired = "N" * (len(self.shape) - 3) + "BUC"
            raise self._error(
                f"{self.key} is real",
                f"Pass channel.axes={paired} if its last axis is (real, imaginary), "
                f"channel.key=REAL+IMAG if there are two arrays, or channel.axes={own} if it is "
                "meant to be real",
            )
        fitting = [axes for axes in dict.fromkeys((own, other)) if self._fits(axes)]
        # [N, B, U] with N >= B always fits as [B, U, N] too, so NumPy's convention must decide.
        if len(fitting) == 1 or (fitting and not self._parts[0].matlab):
            return fitting[0]
        options = " or ".join(f"channel.axes={axes}" for axes in fitting or [extra + "UB"])
        raise self._error(
            f"the axes of {self.key} are ambiguous",
            f"Name them (B antennas, U users, N matrices), as in {options}",
        )

    def _fits(self, axes: str) -> bool:
        return len(self.shape) >= 2 and self.shape[axes.index("B")] >= self.shape[axes.index("U")]

    def _check_axes(self, axes: str) -> str:
        letters = re.sub(r"[^A-Z]", "", axes)
        letters = re.sub(r"[^BUC]", "N", letters)
        named = len(letters) == len(self.shape) and letters.count("B") == letters.count("U") == 1
        pairs = [n for n, axis in zip(self.shape, letters, strict=False) if axis == "C"]
        if not named or pairs not in ([], [2]):
            raise self._error(
                f"channel.axes={axes} does not fit {self.key}",
                "Give a letter per axis: one B, one U, C for (real, imaginary), N for the rest",
            )
        return letters


def _imaginary_names(name: str) -> set[str]:
    """What the imaginary part would be called if `name` were a real part."""
    names = set()
    for pair in PART_WORDS:
        for style in (str.lower, str.upper, str.title):
            real, imaginary = map(style, pair)
            if name.endswith(real):
                names.add(name.removesuffix(real) + imaginary)
            if name.startswith(real):
                names.add(imaginary + name.removeprefix(real))
    return names
