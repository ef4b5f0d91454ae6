"""Opens NumPy, MATLAB, Octave, HDF5, netCDF, torch and text files as named arrays."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from unfolded.errors import UnfoldedError
from unfolded.files import decoded, refuse_lfs_pointer
from unfolded.link.files import memory, netcdf, octave_text, text
from unfolded.link.files.paths import TEXT_SUFFIXES
from unfolded.link.files.variable import Cell, Closed, Variable, Variables, gather

TEXT_OVERHEAD = 8  # Bytes in memory for each one of a text file, while it is parsed.


def open_variables(path: Path, stays_open: bool = True) -> Variables:
    """The numeric arrays in a file, which is recognised by its content."""
    try:
        variables = _open(path, stays_open)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UnfoldedError(f"Cannot open {path}: {error.strerror}. Check channel.path.") from None
    except UnfoldedError:
        raise
    except MemoryError:
        raise memory.too_large(path, "it ran out while unpacking") from None
    except Exception as error:  # The parsers raise a dozen kinds of error on a damaged file.
        if any(words in str(error) for words in ("pickle", "Python objects", "Weights only")):
            raise UnfoldedError(
                f"{path} holds pickled Python objects, which could run code and are never loaded. "
                "Save the channels as one plain complex array."
            ) from None
        raise unreadable(path, error) from None
    numeric = {name: items for name, items in variables.items() if all(v.is_numeric for v in items)}
    if not any(v.is_complex or v.shape[1:] for items in numeric.values() for v in items):
        for name, (first, *_) in variables.items():
            if fields := first.data.dtype.names:
                raise UnfoldedError(
                    f"{path}: {name} has the fields {', '.join(fields)}, which are not a real and "
                    "an imaginary part. Save it as a complex array, or with fields real and imag."
                )
    return numeric


def unreadable(path: Path, error: Exception) -> UnfoldedError:
    """Return the error for a file on which a parser has failed with `error`."""
    return UnfoldedError(
        f"Cannot read {path} ({error}). It is truncated, damaged or of another format. "
        "Save it again as .npy, .npz, .pt, .mat (-v7 or -v7.3), HDF5 or CSV."
    )


def _open(path: Path, stays_open: bool) -> Variables:
    with path.open("rb") as stream:
        start = stream.read(4096)
    refuse_lfs_pointer(start, f"{path} is")
    if start.startswith(b"CDF"):
        memory.require(path, 4 * path.stat().st_size)
        return netcdf.open_classic(path)
    if h5py.is_hdf5(path):
        matlab = start.startswith(b"MATLAB")
        return gather(_hdf5(h5py.File(path, "r"), stays_open, matlab), "", {}, matlab)
    if start.startswith(b"\x93NUMPY"):
        h = np.load(path, mmap_mode="r", allow_pickle=False)
        layout = h.dtype, "r", h.offset, h.shape, "F" if np.isfortran(h) else "C"
        return {path.stem: [Variable(Closed(h, partial(np.memmap, h.filename, *layout)))]}
    if start.startswith(b"PK"):
        return _open_zip(path)
    if (head := decoded(start).lstrip()).startswith(("#", "%")) and " name: " in head:
        memory.require(path, TEXT_OVERHEAD * path.stat().st_size)
        return gather(octave_text.parse(decoded(path.read_bytes())), "", {}, matlab=True)
    if start.startswith(b"\x80") and path.suffix.lower() in (".pt", ".pth"):
        return _open_torch(path, mapped=False)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        memory.require(path, memory.mat_size(path))
        loaded = scipy.io.loadmat(path)
        content = {name: v for name, v in loaded.items() if not name.startswith("__")}
        return gather(content, "", {}, matlab=True)
    if path.suffix.lower() in TEXT_SUFFIXES:
        memory.require(path, TEXT_OVERHEAD * path.stat().st_size)
        return {path.stem: [Variable(text.parse(decoded(path.read_bytes()), str(path)))]}
    raise ValueError("pickled data" if start.startswith(b"\x80") else "unknown format")


def _open_zip(path: Path) -> Variables:
    with np.load(path, allow_pickle=False) as arrays:
        if any(name.endswith("data.pkl") for name in arrays):
            return _open_torch(path, mapped=True)
        memory.require(path, sum(member.file_size for member in arrays.zip.infolist()))
        return {name: [Variable(arrays[name])] for name in arrays}


def _open_torch(path: Path, mapped: bool) -> Variables:
    if not mapped:
        memory.require(path, path.stat().st_size)
    content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    return gather(content, "" if isinstance(content, dict) else path.stem, {}, matlab=False)


def _hdf5(node: Any, stays_open: bool, matlab: bool, octave: bool = False) -> Any:
    """A group as a dict, a cell as a `Cell` and a dataset as a `Variable`."""
    below = partial(_hdf5, stays_open=stays_open, matlab=matlab, octave=octave)
    if isinstance(node, h5py.Group):
        if "OCTAVE_NEW_FORMAT" not in node.attrs:
            return {name: below(node.get(name)) for name in node if not name.startswith("#")}
        below = partial(below, matlab=True, octave=True)
        kind, value = node["type"][()].decode(), node["value"]
        if kind == "cell":
            cells = sorted((name for name in value if name != "dims"), key=lambda n: int(n[1:]))
            return Cell([below(value[name]) for name in cells], value["dims"][()][::-1])
        if "string" in kind:
            return None
        return Variable(np.empty(0)) if "OCTAVE_EMPTY_MATRIX" in node.attrs else below(value)
    if getattr(node, "shape", None) is None or node.attrs.get("MATLAB_class") == b"char":
        return None
    if node.attrs.get("MATLAB_empty"):
        return Variable(np.empty(0))
    if h5py.check_ref_dtype(node.dtype):
        return Cell([below(node.file[r]) for r in node[()].flat if r], node.shape[::-1])
    # Before it marked its files, netCDF-4 could be told only by a scale on every axis.
    has_scales = "DIMENSION_LIST" in node.attrs and all(map(len, node.dims))
    unpack = netcdf.unpacker(node.attrs, has_scales or "_NCProperties" in node.file.attrs)
    file, name = Path(node.file.filename).absolute(), node.name
    data = node if stays_open else Closed(node, lambda: h5py.File(file, "r")[name])
    return Variable(data, matlab, matlab, octave, unpack, unwritten=_unwritten(node, file.parent))


def _unwritten(dataset: h5py.Dataset, folder: Path) -> int:
    if dataset.chunks:
        return max(0, dataset.size - dataset.id.get_num_chunks() * math.prod(dataset.chunks))
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    is_held = dataset.id.get_storage_size() or any((folder / s.file_name).exists() for s in sources)
    return 0 if is_held else dataset.size
