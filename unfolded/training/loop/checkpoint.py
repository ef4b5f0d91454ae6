"""Lightning checkpoints as JSON, so that loading one can never run code."""

import json
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins.io import CheckpointIO

from unfolded.compat.checkpoints import from_version_1
from unfolded.errors import UnfoldedError
from unfolded.files import is_remote, user_path, write_atomic
from unfolded.tables import weights
from unfolded.tables.formats import CHECKPOINT_FORMAT, VERSIONS

VERSION = 2
BINARY_VERSION = 3  # It may hold a network, and tensors in Base64.
LONGEST_LIST = 4096  # Entries of a tensor.
DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


class JsonCheckpointIO(CheckpointIO):
    """The best table stands under "tables", where `Table.load` finds it; the rest is "state"."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        state = dict(checkpoint)
        tables = state.pop("tables", [])
        binary: list[torch.Tensor] = []
        encoded = _encode(state, binary)
        version = BINARY_VERSION if binary or any("weights" in t for t in tables) else VERSION
        document = {"format": CHECKPOINT_FORMAT, "version": version}
        document |= {"tables": tables, "state": encoded}
        if is_remote(path):  # An object store takes a file whole or not at all.
            get_filesystem(path).pipe_file(path, json.dumps(document).encode())
        else:
            write_atomic(user_path(path), json.dumps(document))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            document = json.loads(get_filesystem(path).cat_file(str(path)))
            if document["format"] != CHECKPOINT_FORMAT or document["version"] not in VERSIONS:
                raise ValueError("unknown format or version")
            state = dict(_decode(document["state"]))
            return from_version_1(state) if document["version"] == 1 and state else state
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UnfoldedError(
                f"Cannot resume from {path} ({error}). Delete it to start again."
            ) from None

    def remove_checkpoint(self, path: Any) -> None:
        if (disk := get_filesystem(path)).exists(str(path)):
            disk.rm_file(str(path))


def _encode(value: Any, binary: list[torch.Tensor]) -> Any:
    """The tensors that become Base64 are added to `binary`."""
    if isinstance(value, torch.Tensor):
        if value.is_complex() or not 0 < value.numel() <= LONGEST_LIST:
            binary.append(value)
            array = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
            return {"tensor": weights.encoded(array), "dtype": str(value.dtype)}
        return {"tensor": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, dict):  # As pairs, since an optimiser's keys are integers.
        return {"items": [[key, _encode(item, binary)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, binary) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, PurePath):
        return str(value)
    if not isinstance(value, str | int | float | None):
        raise UnfoldedError(
            f"A checkpoint is JSON, and cannot hold a {type(value).__name__}. Keep a callback's "
            "state_dict to numbers, text, tensors, lists and dicts."
        )
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and "tensor" in value:
        entries = value["tensor"]
        entries = weights.decoded("in it", entries) if isinstance(entries, dict) else entries
        return torch.tensor(entries, dtype=DTYPES[value["dtype"]])
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    return value
