"""The checkpoints that a user's own Trainer writes of a `DetectorModule`, in torch's format."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError


def is_torch_file(path: Path) -> bool:
    """Return whether `torch.save` has written the file."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith("/data.pkl") for name in archive.namelist())
    return False


def read_checkpoint(path: Path) -> Any:
    """Return the content of a torch file, on the CPU. No code that the file names is run."""
    import torch  # Tables in all other formats are read without waiting for torch.

    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch has many errors for a file that it refuses.
        raise UnfoldedError(
            "This file of torch's is damaged, or holds objects that could run code as they load. "
            "Save the table with module.table.save(path)."
        ) from None


def tables_in(path: Path) -> Any:
    """Return the documents of the tables in a checkpoint, and refuse one without any."""
    if isinstance(checkpoint := read_checkpoint(path), dict) and "tables" in checkpoint:
        return checkpoint["tables"]
    raise UnfoldedError(
        "This file of torch's holds no table. Load its weights into your network, and save "
        "DetectorModule(network).table. If it holds channels, give it as channel.path."
    )
