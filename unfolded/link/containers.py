"""Opens NumPy, MATLAB and HDF5 files as named arrays, without loading more than it must."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError

NUMERIC_KINDS = "iufc"
PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))  # Of a compound complex type.


@dataclass(frozen=True)
class Variable:
    """An array that can be read in pieces, with its axes in the order that its writer saw."""

    data: Any  # A NumPy array, a memory map or an HDF5 dataset.
    matlab: bool = False
    reversed: bool = False  # MAT 7.3 stores the axes backwards.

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
        piece = np.array(data[index[::-1]].T if self.reversed else data[index])
        if names := piece.dtype.names:
            return piece[names[0]] + 1j * piece[names[1]]
        return piece


def open_variables(path: Path) -> dict[str, Variable]:
    """The numeric arrays in a file, which is recognised by its content."""
    import h5py

    try:
        with path.open("rb") as stream:
            magic = stream.read(6)
        if h5py.is_hdf5(path):
            variables = _open_hdf5(h5py.File(path, "r"), matlab=magic == b"MATLAB")
        elif magic == b"\x93NUMPY":
            variables = {path.stem: Variable(np.load(path, mmap_mode="r", allow_pickle=False))}
        elif magic.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                variables = {name: Variable(archive[name]) for name in archive}
        elif magic == b"MATLAB" or path.suffix.lower() == ".mat":
            variables = _open_mat(path)
        else:
            raise ValueError("pickled data" if magic.startswith(b"\x80") else "unknown format")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UnfoldedError(f"Cannot open {path}: {error.strerror}. Check channel.path.") from None
    except Exception as error:  # The parsers raise a dozen kinds of error on a damaged file.
        if "pickle" in str(error) or "Python objects" in str(error):
            raise UnfoldedError(
                f"{path} holds pickled Python objects, which could run code and are never loaded. "
                "Save the channels as one plain complex array."
            ) from None
        raise unreadable(path, error) from None
    return {name: variable for name, variable in variables.items() if variable.is_numeric}


def unreadable(path: Path, error: Exception) -> UnfoldedError:
    return UnfoldedError(
        f"Cannot read {path} ({error}). It is truncated, damaged or of another format. "
        "Save it again as .npy, .npz, .mat (-v7 or -v7.3) or HDF5."
    )


def _open_hdf5(file: Any, matlab: bool) -> dict[str, Variable]:
    variables = {}

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None and not name.startswith("#"):
            variables[name] = Variable(node, matlab=matlab, reversed=matlab)

    file.visititems(visit)
    return variables


def _open_mat(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat

    variables = {}
    pending = list(loadmat(path).items())
    for name, value in pending:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # A struct.
            pending += [(f"{name}/{field}", value[field].item()) for field in value.dtype.names]
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            variables[name] = Variable(value, matlab=True)
    return variables
