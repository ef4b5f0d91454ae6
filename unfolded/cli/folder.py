"""A run's output folder: never overwritten silently, and resumed if it was left unfinished."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.link.simulation import Link
from unfolded.table import Table

TRANSIENT_KEYS = ("overwrite", "output_dir")


def output_folder(config: DictConfig) -> Path:
    """`output_dir`, or this job's folder within it in a sweep."""
    hydra = HydraConfig.get()
    return Path(hydra.runtime.output_dir if hydra.mode == RunMode.MULTIRUN else config.output_dir)


def digests(link: Link, table: Table | None) -> dict[str, str]:
    """Fingerprints of the channel file and the table that a run reads."""
    content = json.dumps(table and table.to_dict()).encode()
    channel = link.model.describe().get("sha256", "")
    return {"channel": channel, "table": hashlib.sha256(content).hexdigest()}


@contextmanager
def claim(
    config: DictConfig, record: Path, result: Path, progress: Path, inputs: Mapping[str, Any]
) -> Iterator[None]:
    """Guard the folder while a run fills it.

    Args:
        record: Where the resolved config goes once the run has finished.
        result: The run's main output.
        progress: The file or folder that a run resumes from.
        inputs: Digests of the files that the run reads, which must not change under a resume.
    """
    resolved = OmegaConf.to_container(config, resolve=True)
    assert isinstance(resolved, dict)
    settings = {key: value for key, value in resolved.items() if key not in TRANSIENT_KEYS}
    identity = OmegaConf.to_yaml({**settings, "inputs": dict(inputs)})
    marker = record.with_name(f"unfinished-{record.name}")
    if config.overwrite:
        _remove(progress)
    elif marker.is_file() and marker.read_text() == identity:
        print(f"Resuming the unfinished run in {record.parent}.")
    elif taken := [path for path in (result, progress, record) if path.exists()]:
        raise UnfoldedError(
            f"{taken[0]} exists, from a run that has finished or had other settings. "
            "Choose another output_dir, or pass overwrite=true."
        )
    write_atomic(marker, identity)
    try:
        yield
    except BaseException:
        if not progress.exists():  # There is nothing to resume.
            marker.unlink(missing_ok=True)
        raise
    write_atomic(record, OmegaConf.to_yaml(resolved))
    marker.unlink()


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
