"""Leaves netCDF's conventions for packed and missing numbers to the netCDF4 package."""

from pathlib import Path
from typing import Any

import numpy as np

from unfolded.link.files.variable import Variable, Variables

PACKING = "scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max"


class Unpacked:
    """A variable of the netCDF4 package, with NaN for what is missing."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, np.dtype(float)

    def __getitem__(self, index: Any) -> np.ndarray:
        found = np.ma.filled(self.variable[index].astype(float), np.nan)
        if self.variable.dtype == np.float32:  # The package misses a mark that was rounded.
            marks = np.ravel(getattr(self.variable, "missing_value", ()))
            found[np.isin(found, marks.astype(np.float32) if marks.dtype == float else ())] = np.nan
        return found


def open_classic(path: Path) -> Variables:
    from netCDF4 import Dataset

    # From memory, a truncated file gives an error. From its path, it would give zeros.
    members = Dataset("classic", memory=path.read_bytes()).variables.items()
    return {name: [Variable(Unpacked(v))] for name, v in members if v.dtype.kind in "iuf"}


def variable_of(dataset: Any) -> Variable | None:
    """For a dataset of an HDF5 file, if it follows the conventions."""
    packing = {name: own for name, own in dataset.attrs.items() if name in (*PACKING, "_FillValue")}
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    if not (is_netcdf or packing):
        return None
    from netCDF4 import Dataset

    if is_netcdf and dataset.dtype.kind in "iuf" and dataset.ndim > 1:
        return Variable(Unpacked(Dataset(dataset.file.filename)[dataset.name]))

    def unpack(stored: np.ndarray, part: str | None = None) -> np.ndarray:
        """The package opens no compound types with attributes, so it gets a copy in memory."""
        if np.iscomplexobj(stored):  # The offset is real, and so is added once.
            return unpack(stored.real) + 1j * (unpack(stored.imag) - packing.get("add_offset", 0))
        own = {name: np.ravel(value) for name, value in packing.items()}
        own = {n: (v[part] if v.dtype.names else v.real).astype(float) for n, v in own.items()}
        with Dataset("copy", "w", memory=0) as copy:
            size, fill = copy.createDimension("n", stored.size), own.pop("_FillValue", np.nan)
            variable = copy.createVariable("v", float, size, fill_value=fill)
            variable[:] = stored.ravel()
            variable.setncatts(own)
            return Unpacked(variable)[:].reshape(stored.shape)

    return Variable(dataset, unpack=unpack) if packing else None
