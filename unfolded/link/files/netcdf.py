"""The netCDF conventions for packed and missing numbers, and the classic formats."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.link.files import memory
from unfolded.link.files.variable import Variable, Variables

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "_Unsigned"),
)
# What a sample holds that was never written. By convention, bytes have no such value.
DEFAULT_FILL = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **{"f4": 9.9692099683868690e36, "f8": 9.9692099683868690e36},
}


@dataclass(frozen=True)
class Unpacking:
    """Turns stored numbers into those that they stand for, and missing ones into NaN."""

    attributes: Mapping[str, Any]
    has_default_fill: bool

    def __call__(self, stored: np.ndarray, part: str | None = None) -> np.ndarray:
        """`part` names the member of a compound type that `stored` holds."""
        fills = [*self._values("_FillValue", part), *self._values("missing_value", part)]
        if self.has_default_fill and "_FillValue" not in self.attributes and part is None:
            default = DEFAULT_FILL.get(stored.dtype.str[1:])
            fills += [] if default is None else [default]
        unsigned = str(_text(self.attributes.get("_Unsigned"))).lower() == "true"
        kind = stored.dtype.str.replace("i", "u") if unsigned else stored.dtype

        def as_stored(values: Any) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):
                return np.array(values).astype(stored.dtype).view(kind)

        numbers = stored.view(kind)
        missing = np.isin(numbers, [as_stored(fill) for fill in fills if not np.isnan(fill)])
        valid = self._values("valid_range", part)
        for low in valid[:1] or self._values("valid_min", part):
            missing |= numbers < as_stored(low)
        for high in valid[1:] or self._values("valid_max", part):
            missing |= numbers > as_stored(high)
        numbers = numbers.astype(np.promote_types(numbers.dtype, np.float64))
        for factor in self._values("scale_factor", part):
            numbers = numbers * factor
        for offset in self._values("add_offset", part):
            numbers = numbers + offset
        return np.where(missing, np.nan, numbers)

    def _values(self, name: str, part: str | None) -> list[Any]:
        values = np.ravel(self.attributes.get(name, ()))
        if values.dtype.names:
            values = values[part or values.dtype.names[0]]
        return list(values) if values.dtype.kind in "iufc" else []


def unpacking_of(dataset: Any) -> Unpacking | None:
    """For a dataset of an HDF5 file, which may be netCDF-4."""
    attributes = {name: dataset.attrs[name] for name in ATTRIBUTES if name in dataset.attrs}
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    return Unpacking(attributes, is_netcdf) if attributes or is_netcdf else None


def open_classic(path: Path, start: bytes) -> Variables:
    """CDF-1 and CDF-2. `start` has the file's first bytes."""
    from scipy.io import netcdf_file

    if start[3:4] == b"\x05":
        raise UnfoldedError(
            f"{path} is netCDF in the 64-bit data format, CDF-5, which cannot be read. "
            "Convert it with: nccopy -k netCDF-4 OLD.nc NEW.nc"
        )
    memory.require(path, 4 * path.stat().st_size)
    variables = {}
    with netcdf_file(path, mmap=False) as file:
        for name, variable in file.variables.items():
            if variable.shape and variable.typecode() != "c":
                own = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
                variables[name] = [Variable(variable.data, unpack=Unpacking(own, True))]
    return variables


def _text(value: Any) -> Any:
    return value.decode("latin-1") if isinstance(value, bytes) else value
