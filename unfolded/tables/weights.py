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
    """Check a network's weights.

    Args:
        weights: Arrays of any shape, by name.
        finite: Whether infinity is refused too. NaN always is.

    Returns:
        Read-only arrays by name.
    """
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
    """Return the error for the named weight, which holds NaN or infinity."""
    return UnfoldedError(f"The weight {name} holds NaN or infinity. Train again, at a lower rate.")


def described(array: np.ndarray) -> dict[str, Any]:
    """Return an array's `dtype` and `shape`, as a document records them."""
    return {"dtype": array.dtype.name, "shape": list(array.shape)}


def encoded(array: np.ndarray) -> dict[str, Any]:
    """Return an array as a JSON object, whose `data` is row-major, little-endian and in Base64."""
    ordered = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
    return described(array) | {"data": base64.b64encode(ordered.view(np.uint8).data).decode()}


def decoded(name: str, entry: Any) -> np.ndarray:
    """Read a weight from a document. This is the inverse of `encoded`.

    Args:
        name: What an error message calls the weight.
        entry: Its `dtype`, `shape` and `data`. From an npz or mat file, `data` is an array.

    Returns:
        The array.
    """
    try:
        if entry["dtype"] not in DTYPES:
            raise ValueError(f"its dtype is not one of {', '.join(DTYPES)}")
        dtype, shape, data = np.dtype(entry["dtype"]), entry["shape"], entry["data"]
        shape = [int(size) if size == int(size) else size for size in shape]  # 2.0 is 2.
        if isinstance(data, str):
            data = np.frombuffer(base64.b64decode(data, validate=True), dtype.newbyteorder("<"))
        array = np.asarray(data).astype(dtype, copy=False)
        same_axes = [n for n in array.shape if n != 1] == [n for n in shape if n != 1]
        if array.size != math.prod(shape) or (array.ndim > 1 and not same_axes):
            raise ValueError(f"its shape is {list(array.shape)}, not {shape}")
        return array.reshape(shape)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UnfoldedError(f"The weight {name} is damaged ({cause}). Export it again.") from None
