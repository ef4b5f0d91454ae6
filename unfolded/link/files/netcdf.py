"""Leaves netCDF's conventions for packed and missing numbers to the netCDF4 package."""

from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset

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
    """Return the numeric arrays of a file in netCDF's classic format, by name."""
    # From memory, a truncated file gives an error. From its path, it would give zeros.
    members = Dataset("classic", memory=path.read_bytes()).variables.items()
    return {name: [Variable(Unpacked(v))] for name, v in members if v.dtype.kind in "iuf"}


def variable_of(dataset: Any) -> Variable | None:
    """Wrap a dataset of an HDF5 file if it follows netCDF's conventions, or else return None."""
    packing = {name: x for name, x in dataset.attrs.items() if name in (*PACKING, "_FillValue")}
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    if not (is_netcdf or packing):
        return None
    if is_netcdf and dataset.dtype.kind in "iuf" and dataset.ndim > 1:
        return Variable(Unpacked(Dataset(dataset.file.filename)[dataset.name]))

    def unpack(stored: np.ndarray, part: str | None = None) -> np.ndarray:
        """The package opens no compound types with attributes, so it gets a copy in memory."""
        if np.iscomplexobj(stored):  # The offset is real, and so is added once.
            return unpack(stored.real) + 1j * (unpack(stored.imag) - packing.get("add_offset", 0))
        attributes = {}
        for name, value in packing.items():
            numbers = np.ravel(value)
            of_part = numbers[part] if numbers.dtype.names else numbers.real
            attributes[name] = of_part.astype(float)
        with Dataset("copy", "w", memory=0) as copy:
            size = copy.createDimension("n", stored.size)
            fill = attributes.pop("_FillValue", np.nan)
            variable = copy.createVariable("v", float, size, fill_value=fill)
            variable[:] = stored.ravel()
            variable.setncatts(attributes)
            return Unpacked(variable)[:].reshape(stored.shape)

    return Variable(dataset, unpack=unpack) if packing else None
