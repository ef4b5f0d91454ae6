"""Lightning checkpoints as JSON, so that loading one can never run code."""

import json
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.reading import CHECKPOINT_FORMAT, VERSION

DTYPES = {str(dtype): dtype for dtype in (torch.float32, torch.float64, torch.int64, torch.bool)}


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
            if (document["format"], document["version"]) != (CHECKPOINT_FORMAT, VERSION):
                raise ValueError("unknown format or version")
            return dict(_decode(document["state"]))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UnfoldedError(
                f"Cannot resume from {path} ({error}). Pass overwrite=true to start again."
            ) from None

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class SaveEachEpoch(lightning.Callback):
    """Keeps one checkpoint up to date."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


def _encode(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, dict):  # As pairs, since an optimiser's keys are integers.
        return {"items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and "tensor" in value:
        return torch.tensor(value["tensor"], dtype=DTYPES[value["dtype"]])
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    return value
