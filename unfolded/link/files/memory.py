"""Refuses, from its header, a file that would not fit in memory once unpacked."""

import math
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import psutil
from scipy.io import whosmat

from unfolded.errors import UnfoldedError

MAT_HEADER, MAT_COMPRESSED = 128, 15


def available() -> float:
    """The bytes that this process may still take, as far as the system tells."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container or a cluster's job may have less.
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text("utf-8")))
    return free


def require(path: Path, size: float) -> None:
    """Raise an `UnfoldedError` if the file needs `size` bytes, and fewer are available."""
    if size > (free := available()):
        raise too_large(path, f"it needs {size / 2**30:.3g} GiB, and {free / 2**30:.3g} are free")


def too_large(path: Path, detail: str) -> UnfoldedError:
    """Return the error for a file that does not fit in memory. `detail` says by how much."""
    return UnfoldedError(
        f"{path} is too large for memory: {detail}. Save it as .npy, HDF5 or .mat -v7.3, which "
        "are read in pieces."
    )


def mat_size(path: Path) -> int:
    """Twice the variables' bytes, since SciPy joins real and imaginary parts in a copy."""
    stated = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(path))
    nested = 0  # The shape of a cell or struct says nothing of its content, but its tag does.
    with path.open("rb") as stream:
        order = {b"IM": "<II", b"MI": ">II"}.get(stream.read(MAT_HEADER)[-2:])
        while order and len(tag := stream.read(8)) == 8:
            (kind, length), start = struct.unpack(order, tag), stream.tell()
            if kind == MAT_COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(1024), 8)
            nested += struct.unpack(order, tag)[1]
            stream.seek(start + length)
    return 2 * max(stated, nested)
