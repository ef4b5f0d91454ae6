"""Tables in npz and mat files."""

import io
import json
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError

READOUT_PREFIX = "readout_"
SECTIONS = "sections"  # The training record and any extra sections, as JSON text.


def read_arrays(content: bytes, suffix: str) -> list[dict[str, Any]]:
    """A lone table has plain names. In a look-up table, names are `KEY__NAME`."""
    try:
        groups: dict[str, dict[str, np.ndarray]] = {}
        for full_name, array in _load(content, suffix).items():
            key, _, name = full_name.rpartition("__")
            groups.setdefault(key, {})[name] = array
        return [_document(arrays) for arrays in groups.values() or [{}]]
    except Exception as error:  # The parsers raise a dozen kinds of error on a damaged file.
        raise UnfoldedError(
            f"Not a readable {suffix} table ({error}). It must hold plain numeric and text "
            "arrays; in MATLAB, save it with -v7."
        ) from None


def _load(content: bytes, suffix: str) -> dict[str, np.ndarray]:
    if suffix == ".npz":
        return dict(np.load(io.BytesIO(content), allow_pickle=False))
    from scipy.io import loadmat

    return {k: v for k, v in loadmat(io.BytesIO(content)).items() if not k.startswith("__")}


def _document(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    document = json.loads(arrays[SECTIONS].item()) if SECTIONS in arrays else {}
    for name, array in arrays.items():
        if name == "rho":
            document[name] = np.atleast_1d(array.squeeze())
        elif name == "alpha":
            document[name] = array
        elif name in ("format", "normalize"):
            document[name] = array.item()
        elif name in ("version", "antennas", "users", "qam"):
            value = float(array.item())
            document[name] = int(value) if value.is_integer() else value
        elif name.startswith(READOUT_PREFIX):
            document.setdefault("readout", {})[name.removeprefix(READOUT_PREFIX)] = array.item()
    return document
