"""Leaves netCDF's conventions for packed and missing numbers to the netCDF4 package."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset, default_fillvals

from unfolded.link.files.variable import Variable, Variables

MISSING = "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"
PACKING = "scale_factor", "add_offset", "_Unsigned", *MISSING
READ_AHEAD = 8192  # The package reads a header in blocks, which may end beyond a small file.


def open_classic(path: Path) -> Variables:
    """Return the numeric arrays of a file in netCDF's classic format, by name."""

    def padded(filler: bytes) -> dict[str, Variable]:
        # From its path, the package would read zeros for whatever a truncated file lacks.
        with Dataset("classic", memory=path.read_bytes() + filler * READ_AHEAD) as file:
            file.set_auto_maskandscale(False)
            arrays = file.variables.items()
            return {name: Variable(v[...], unpack=unpacker(vars(v), True)) for name, v in arrays}

    with suppress(PermissionError):  # The package's error for reading past the end.
        found, again = padded(b"\0"), padded(b"\1")
        if found and all(x.data.tobytes() == again[n].data.tobytes() for n, x in found.items()):
            return {name: [variable] for name, variable in found.items()}
    raise ValueError("it ends too soon")


def unpacker(attributes: Mapping[str, Any], is_netcdf: bool) -> Callable[..., np.ndarray] | None:
    """Return `Variable.unpack` for an array. Only netCDF has a default mark for what is missing."""
    packing = {name: np.ravel(attributes[name]) for name in PACKING if name in attributes}

    def unpack(stored: np.ndarray, part: str | None = None) -> np.ndarray:
        """The package cannot open every HDF5 file, so it gets a copy of the numbers in memory."""
        if np.iscomplexobj(stored):  # The offset is real, and so is added once.
            return unpack(stored.real) + 1j * (unpack(stored.imag) - packing.get("add_offset", 0))
        own = {name: x[part] if x.dtype.names else x.real for name, x in packing.items()}
        kind = stored.dtype.str[1:]
        kind, fill = (kind, None) if is_netcdf and kind in default_fillvals else ("f8", np.nan)
        if stored.dtype.kind == "f" and "missing_value" in own:  # The mark was rounded as well.
            own["missing_value"] = own["missing_value"].astype(stored.dtype)
        with Dataset("copy", "w", memory=0, format="NETCDF3_64BIT_DATA") as copy:
            size = copy.createDimension("n", stored.size)
            variable = copy.createVariable("v", kind, size, fill_value=own.pop("_FillValue", fill))
            variable[:] = stored.ravel()
            variable.setncatts({n: x[0] if n == "_Unsigned" else x for n, x in own.items()})
            return np.ma.filled(variable[:].astype(float), np.nan).reshape(stored.shape)

    return unpack if packing or is_netcdf else None
