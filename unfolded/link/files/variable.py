"""An array in a file, and the arrays of a cell or struct array under one name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

NUMERIC_KINDS = "iufc"
PART_WORDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Variable:
    """An array that can be read in pieces, with its axes in the order that its writer saw."""

    data: Any  # A NumPy array, an HDF5 dataset, a `Closed` array or a `Stack`.
    matlab: bool = False
    reversed: bool = False  # MATLAB and Octave store the axes backwards in HDF5.
    octave: bool = False  # Whether it is in Octave's HDF5.
    unpack: Callable[..., np.ndarray] | None = None  # From stored numbers, and a part's name.
    cell: tuple[int, ...] = ()  # The shape of the cell or struct array that holds it.
    unwritten: int = 0  # How many entries the file declares, but does not hold.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, in the writer's order of axes."""
        return self.data.shape[::-1] if self.reversed else self.data.shape

    @property
    def is_complex(self) -> bool:
        """Whether the entries are complex, natively or as a compound type."""
        return self.data.dtype.kind == "c" or bool(self._part_fields)

    @property
    def _part_fields(self) -> list[str]:
        """The real and the imaginary field of a compound type, whatever their order and case."""
        fields = {name.lower(): name for name in self.data.dtype.names or ()}
        return [fields[word] for pair in PART_WORDS if {*pair} == {*fields} for word in pair]

    @property
    def is_numeric(self) -> bool:
        """Whether the entries are numbers."""
        return self.is_complex or self.data.dtype.kind in NUMERIC_KINDS

    def read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read the piece at `index`, which has an entry for each axis of `shape`, into memory."""
        index = index[: len(self.shape)]  # MATLAB drops trailing axes of size one.
        piece = np.array(self.data[index[::-1]].T if self.reversed else self.data[index])
        if names := self._part_fields:
            real, imaginary = (self.unpack(piece[n], n) if self.unpack else piece[n] for n in names)
            return real + 1j * imaginary
        return self.unpack(piece) if self.unpack else piece


class Closed:
    """An array whose file is opened for each read, and so takes no handle or memory in between."""

    def __init__(self, array: Any, reopen: Callable[[], Any]) -> None:
        self.shape, self.dtype, self.reopen = array.shape, array.dtype, reopen

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        return self.reopen()[index]


class Stack:
    """Arrays of one shape as one array, whose first axes are those of their list or cell."""

    def __init__(self, items: Sequence[Variable], outer: tuple[int, ...], rank: int) -> None:
        self.items, self.dtype = items, np.dtype(complex if items[0].is_complex else float)
        self.places = np.arange(len(items)).reshape(outer, order="F")
        # Down to `rank` axes, those of size one are left out: MATLAB's vectors have two.
        inner = items[0].shape
        self.kept = [i for i, size in enumerate(inner) if size > 1 or len(outer + inner) == rank]
        self.shape = (*outer, *(inner[i] for i in self.kept))

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        places = self.places[index[: self.places.ndim]]
        chosen = dict(zip(self.kept, index[places.ndim :], strict=True))
        inner = tuple(chosen.get(i, slice(None)) for i in range(len(self.items[0].shape)))
        pieces = np.array([self.items[int(place)].read(inner) for place in places.flat])
        return pieces.reshape(*places.shape, *(pieces.shape[1 + i] for i in self.kept))


class Cell(NamedTuple):
    """A MATLAB cell or struct array: its items and its shape."""

    items: list[Any]  # Column by column.
    shape: Sequence[int]


Variables = dict[str, list[Variable]]


def gather(value: Any, name: str, found: Variables, matlab: bool) -> Variables:
    """Collect the arrays in nested dicts, lists, cells and structs.

    Args:
        value: What a parser has returned, or a part of that.
        name: The part's name. A field adds /FIELD to it, and a list's items share it.
        found: The arrays so far, to which the new ones are added.
        matlab: Whether MATLAB or Octave wrote the file.

    Returns:
        `found`.
    """
    if isinstance(value, Cell):
        outer = tuple(int(size) for size in value.shape if size > 1)
        for key, items in gather(value.items, name, {}, matlab).items():
            found.setdefault(key, []).extend(replace(item, cell=outer) for item in items)
    elif isinstance(value, Variable):
        found.setdefault(name, []).append(value)
    elif isinstance(value, dict):
        for field, item in value.items():
            gather(item, f"{name}/{field}".lstrip("/"), found, matlab)
    elif isinstance(value, list | tuple):
        for item in value:
            gather(item, name, found, matlab)
    elif isinstance(value, np.ndarray) and matlab and value.dtype.names:
        structs = [{field: one[field] for field in value.dtype.names} for one in value.ravel("F")]
        gather(Cell(structs, value.shape) if structs[1:] else structs, name, found, matlab)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        gather(Cell(list(value.ravel("F")), value.shape), name, found, matlab)
    elif isinstance(value, np.ndarray):
        gather(Variable(value, matlab), name, found, matlab)
    elif isinstance(value, torch.Tensor):
        lacking = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # In NumPy.
        gather(
            value.to(lacking.get(value.dtype, value.dtype)).numpy(force=True), name, found, matlab
        )
    return found
