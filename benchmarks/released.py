"""PS-ADMM of an earlier release, to time it in turns with today's.

The environment variable UNFOLDED_RELEASED names a checkout of it, in which
`make .venv/.core` has installed it and built the kernel.
"""

import importlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import torch

import unfolded

VARIABLE = "UNFOLDED_RELEASED"
_modules: dict[str, ModuleType] = {}  # Those of the release, while today's have their names.


def checkout() -> Path | None:
    """The folder that the variable names, or None if it is not set."""
    if not (name := os.environ.get(VARIABLE)):
        return None
    if not list(Path(name).glob("unfolded/kernel/_library*")):
        sys.exit(
            f"{VARIABLE}={name} has no built kernel. Name a checkout of the release, and run "
            "make .venv/.core in it."
        )
    return Path(name).resolve()


def ps_admm(folder: Path, table: unfolded.Table) -> Any:
    """The release's detector for a table, with its kernel loaded."""
    with tempfile.TemporaryDirectory() as scratch:
        table.save(path := Path(scratch, "table.json"))
        with _imported_from(folder) as release:
            detector = release.PSADMM(release.Table.load(path))
            h = torch.eye(table.system.antennas, table.system.users, dtype=torch.complex64)
            detector.llr(h.sum(1), h, 1.0)  # The first call imports all that the later ones need.
    return detector


@contextmanager
def _imported_from(folder: Path) -> Iterator[Any]:
    """Within it, the name `unfolded` stands for the package in a folder."""
    todays = _take_modules()
    sys.modules.update(_modules)
    try:
        with patch.multiple(sys, path=[str(folder), *sys.path], meta_path=[*sys.meta_path]):
            yield importlib.import_module("unfolded")
    finally:
        _modules.update(_take_modules())
        sys.modules.update(todays)


def _take_modules() -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == "unfolded"]
    return {name: sys.modules.pop(name) for name in names}
