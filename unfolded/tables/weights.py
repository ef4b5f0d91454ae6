"""The weights of a version 3 table: a network's state dict, as arrays of any shape."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError

DTYPES = (
    *("bool", "uint8", "int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64", "complex64", "complex128"),
)


def checked(weights: Mapping[str, Any], finite: bool) -> dict[str, np.ndarray]:
    """Read-only copies of arrays that hold numbers, which may be infinite unless `finite`."""
    arrays = {}
    for name, values in weights.items():
        frozen = isinstance(values, np.ndarray) and not values.flags.writeable
        array = values if frozen else np.array(values)
        if not isinstance(name, str) or array.dtype.name not in DTYPES:
            raise UnfoldedError(f"The weight {name!r} must be an array of {', '.join(DTYPES)}.")
        if array.dtype.kind in "fc" and (~np.isfinite(array) if finite else np.isnan(array)).any():
            raise not_finite(name)
        array.flags.writeable = False
        arrays[name] = array
    return arrays


def not_finite(name: str) -> UnfoldedError:
    return UnfoldedError(f"The weight {name} holds NaN or infinity. Train again, at a lower rate.")


def described(array: np.ndarray) -> dict[str, Any]:
    return {"dtype": array.dtype.name, "shape": list(array.shape)}


def encoded(array: np.ndarray) -> dict[str, Any]:
    """For JSON: the entries in row-major order, little-endian, in Base64."""
    ordered = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
    return described(array) | {"data": base64.b64encode(ordered.view(np.uint8).data).decode()}


def decoded(name: str, entry: Any) -> np.ndarray:
    """The inverse of `encoded`. The `data` may also be an array, as npz and mat files give it."""
    try:
        if entry["dtype"] not in DTYPES:
            raise ValueError(f"its dtype is not one of {', '.join(DTYPES)}")
        dtype, shape, data = np.dtype(entry["dtype"]), entry["shape"], entry["data"]
        shape = [int(size) if size == int(size) else size for size in shape]  # 2.0 is 2.
        if isinstance(data, str):
            data = np.frombuffer(base64.b64decode(data, validate=True), dtype.newbyteorder("<"))
        array = np.asarray(data).astype(dtype, copy=False)
        lengths = [[n for n in own if n != 1] for own in (array.shape, shape)]
        if array.size != math.prod(shape) or (array.ndim > 1 and lengths[0] != lengths[1]):
            raise ValueError(f"its shape is {list(array.shape)}, not {shape}")
        return array.reshape(shape)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UnfoldedError(f"The weight {name} is damaged ({cause}). Export it again.") from None
