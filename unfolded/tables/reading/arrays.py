"""Tables in npz and mat files."""

import io
import json
import math
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from unfolded.errors import UnfoldedError
from unfolded.tables.array_files import DOCUMENT, document_of
from unfolded.tables.named import RESERVED, WHOLE_TABLE

READOUT_PREFIX = "readout_"
SECTIONS = "sections"  # The training record and any extra sections, as JSON text.
# In a CSV's sections, the list of the columns that belong to the file's other tables.
EMPTY_COLUMNS = "empty_columns"
MAX_BYTES = 2**25  # Thousands of tables.
MAX_NETWORK_BYTES = 2**34


def check_size(size: int, of_network: bool = False) -> None:
    """Refuse a file of `size` bytes if that is too large for a table, or for a network's."""
    if size > (MAX_NETWORK_BYTES if of_network else MAX_BYTES):
        raise UnfoldedError(
            f"It holds {size / 2**20:.0f} MiB, which is too large for a table. "
            "If these are channels, give the file as channel.path."
        )


def read_arrays(content: bytes, suffix: str) -> list[dict[str, Any]]:
    """Read the tables of an npz or mat file.

    A lone table's arrays have plain names. Those of a look-up table are named `KEY__NAME`, or stand
    in structs.

    Args:
        content: The file's bytes.
        suffix: ".npz" or ".mat".

    Returns:
        One document for each table.
    """
    try:
        variables = _load(content, suffix)
        if DOCUMENT in variables:
            return [document_of(variables)]
        groups: dict[str, dict[str, np.ndarray]] = {}
        for full_name, array in variables.items():
            key, _, name = full_name.rpartition("__")
            groups.setdefault(key, {})[name] = array
        tables = [arrays for arrays in groups.values() if "format" in arrays]
        return [_document(arrays) for arrays in tables or [{}]]
    except UnfoldedError:
        raise
    except Exception as error:  # The parsers raise a dozen kinds of error on a damaged file.
        raise UnfoldedError(
            f"Not a readable {suffix} table ({error}). It must hold plain numeric and text "
            "arrays; in MATLAB, save it with -v7."
        ) from None


def _load(content: bytes, suffix: str) -> dict[str, np.ndarray]:
    if suffix == ".npz":
        return dict(np.load(io.BytesIO(content), allow_pickle=False))
    shapes = {name: shape for name, shape, _ in whosmat(io.BytesIO(content))}
    check_size(8 * sum(map(math.prod, shapes.values())), DOCUMENT in shapes)
    arrays = {}
    for name, array in loadmat(io.BytesIO(content)).items():
        if name.startswith("__"):
            continue
        if array.dtype.names is None:
            arrays[name] = array
            continue
        for i, struct in enumerate(array.flat):
            arrays |= {f"{name}({i})__{field}": struct[field] for field in array.dtype.names}
    return arrays


def _document(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    document = json.loads(arrays[SECTIONS].item()) if SECTIONS in arrays else {}
    for name in ("format", "normalize", "model", "name", "version", "antennas", "users", "qam"):
        if name in arrays:
            document[name] = arrays[name].item()
    if document.get("version") == 2:
        document["parameters"] = {
            name.removeprefix(WHOLE_TABLE): _parameter(name, array)
            for name, array in arrays.items()
            if name not in RESERVED
        }
        return document
    for name, array in arrays.items():
        if name == "rho":
            document[name] = np.atleast_1d(array.squeeze())
        elif name == "alpha":
            document[name] = array
        elif name.startswith(READOUT_PREFIX):
            document.setdefault("readout", {})[name.removeprefix(READOUT_PREFIX)] = array.item()
    return document


def _parameter(name: str, array: np.ndarray) -> Any:
    if name.startswith(WHOLE_TABLE):
        return array.item()
    return array[:, 0] if array.shape[1:] == (1,) else array
