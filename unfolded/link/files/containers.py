"""Opens NumPy, MATLAB, Octave, HDF5, netCDF, torch and text files as named arrays."""

import zipfile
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
from unfolded.link.files.variable import Cell, Variable, Variables, gather

TEXT_OVERHEAD = 8  # Bytes in memory for each one of a text file, while it is parsed.


def open_variables(path: Path) -> Variables:
    """The numeric arrays in a file, which is recognised by its content."""
    try:
        variables = _open(path)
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
    return {name: items for name, items in variables.items() if all(v.is_numeric for v in items)}


def unreadable(path: Path, error: Exception) -> UnfoldedError:
    """Return the error for a file on which a parser has failed with `error`."""
    return UnfoldedError(
        f"Cannot read {path} ({error}). It is truncated, damaged or of another format. "
        "Save it again as .npy, .npz, .pt, .mat (-v7 or -v7.3), HDF5 or CSV."
    )


def _open(path: Path) -> Variables:
    with path.open("rb") as stream:
        start = stream.read(4096)
    refuse_lfs_pointer(start, f"{path} is")
    if start.startswith(b"CDF"):
        memory.require(path, path.stat().st_size)
        return netcdf.open_classic(path)
    if h5py.is_hdf5(path):
        matlab = start.startswith(b"MATLAB")
        return gather(_hdf5(h5py.File(path, "r"), matlab), "", {}, matlab)
    if start.startswith(b"\x93NUMPY"):
        return {path.stem: [Variable(np.load(path, mmap_mode="r", allow_pickle=False))]}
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
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            return _open_torch(path, mapped=True)
        memory.require(path, sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        return {name: [Variable(arrays[name])] for name in arrays}


def _open_torch(path: Path, mapped: bool) -> Variables:
    def arrays(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: arrays(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [arrays(item) for item in value]
        if not isinstance(value, torch.Tensor):
            return None
        short = value.dtype in (torch.bfloat16, torch.complex32)
        wide = torch.promote_types(value.dtype, torch.float32) if short else value.dtype
        return value.to(wide).numpy(force=True)

    if not mapped:
        memory.require(path, path.stat().st_size)
    content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    return gather(arrays(content), "" if isinstance(content, dict) else path.stem, {}, matlab=False)


def _hdf5(node: Any, matlab: bool, octave: bool = False) -> Any:
    """A group as a dict, a cell as a `Cell` and a dataset as a `Variable`."""
    if isinstance(node, h5py.Group):
        if "OCTAVE_NEW_FORMAT" not in node.attrs:
            members = {name: node.get(name) for name in node if not name.startswith("#")}
            return {name: _hdf5(member, matlab, octave) for name, member in members.items()}
        kind, value = node["type"][()].decode(), node["value"]
        if kind == "cell":
            cells = sorted((name for name in value if name != "dims"), key=lambda n: int(n[1:]))
            return Cell([_hdf5(value[name], True, True) for name in cells], value["dims"][()][::-1])
        empty = "OCTAVE_EMPTY_MATRIX" in node.attrs
        if empty and "string" not in kind:
            return Variable(np.empty(0))
        return None if "string" in kind else _hdf5(value, True, True)
    if getattr(node, "shape", None) is None:
        return None
    if node.attrs.get("MATLAB_empty"):
        return Variable(np.empty(0))
    if h5py.check_ref_dtype(node.dtype):
        return Cell([_hdf5(node.file[r], matlab) for r in node[()].flat if r], node.shape[::-1])
    if node.attrs.get("MATLAB_class") == b"char":
        return None
    return netcdf.variable_of(node) or Variable(node, matlab, reversed=matlab, octave=octave)
