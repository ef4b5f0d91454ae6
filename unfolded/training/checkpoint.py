"""Lightning checkpoints as JSON, so that loading one can never run code."""

import json
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.tables.reading import CHECKPOINT_FORMAT

VERSION = 2
DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


class JsonCheckpointIO(CheckpointIO):
    """The best table stands under "tables", where `Table.load` finds it; the rest is "state"."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        state = dict(checkpoint)
        document = {"format": CHECKPOINT_FORMAT, "version": VERSION}
        document |= {"tables": state.pop("tables", []), "state": _encode(state)}
        write_atomic(Path(path), json.dumps(document))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            document = json.loads(Path(path).read_text())
            if document["format"] != CHECKPOINT_FORMAT or document["version"] not in (1, VERSION):
                raise ValueError("unknown format or version")
            state = dict(_decode(document["state"]))
            return _from_version_1(state) if document["version"] == 1 and state else state
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UnfoldedError(
                f"Cannot resume from {path} ({error}). Delete it to start again."
            ) from None

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one task, kept the layout of the parameters, and had no scheduler."""
    state = checkpoint["state_dict"]
    del state["layout"]
    state["snr_range"] = state["snr_range"][None]
    checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"], "lr_lambdas": [None]}]
    return checkpoint


def _encode(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, dict):  # As pairs, since an optimiser's keys are integers.
        return {"items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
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
        return torch.tensor(value["tensor"], dtype=DTYPES[value["dtype"]])
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    return value
