"""An array in a file, and the arrays of a cell or struct array under one name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

NUMERIC_KINDS = "iufc"
PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))  # Of a compound complex type.


@dataclass(frozen=True)
class Variable:
    """An array that can be read in pieces, with its axes in the order that its writer saw."""

    data: Any  # A NumPy array, a memory map or an HDF5 dataset.
    matlab: bool = False
    reversed: bool = False  # MATLAB and Octave store the axes backwards in HDF5.
    octave: bool = False  # Whether it is in Octave's HDF5.
    unpack: Callable[..., np.ndarray] | None = None  # From stored numbers, and a part's name.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[::-1] if self.reversed else self.data.shape

    @property
    def is_complex(self) -> bool:
        return self.data.dtype.kind == "c" or self.data.dtype.names in PART_NAMES

    @property
    def is_numeric(self) -> bool:
        return self.is_complex or self.data.dtype.kind in NUMERIC_KINDS

    def read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        data = self.data
        if isinstance(data, np.memmap):  # A map that stayed open would keep its pages in memory.
            order: Any = "F" if np.isfortran(data) else "C"
            data = np.memmap(str(data.filename), data.dtype, "r", data.offset, data.shape, order)
        index = index[: data.ndim]  # MATLAB drops trailing axes of size one.
        piece = np.array(data[index[::-1]].T if self.reversed else data[index])
        if names := piece.dtype.names:
            real, imaginary = (self.unpack(piece[n], n) if self.unpack else piece[n] for n in names)
            return real + 1j * imaginary
        return self.unpack(piece) if self.unpack else piece


Variables = dict[str, list[Variable]]


def gather(value: Any, name: str, found: Variables, matlab: bool) -> Variables:
    """Add the arrays in nested dicts, lists, cells and structs. A list's items share a name."""
    if isinstance(value, Variable):
        found.setdefault(name, []).append(value)
    elif isinstance(value, dict):
        for field, item in value.items():
            gather(item, f"{name}/{field}".lstrip("/"), found, matlab)
    elif isinstance(value, list | tuple):
        for item in value:
            gather(item, name, found, matlab)
    elif isinstance(value, np.ndarray) and matlab and value.dtype.names:
        for struct in value.ravel("F"):
            gather({field: struct[field] for field in value.dtype.names}, name, found, matlab)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        gather(list(value.ravel("F")), name, found, matlab)
    elif isinstance(value, np.ndarray):
        gather(Variable(value, matlab), name, found, matlab)
    return found
