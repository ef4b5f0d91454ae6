"""Finished pieces of work, from which an interrupted run goes on."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.system import System


class Journal:
    """The part of a folder that belongs to one system."""

    def __init__(self, folder: Path, system: System) -> None:
        self.folder, self.system = folder, system

    def file(self, name: str) -> Path:
        """The name may hold a user's label, so characters that a file cannot have are encoded."""
        return self.folder / quote(f"{self.system} {name}.json".replace(" ", "-"), safe="+")

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """The JSON-like result of `compute`, or what an interrupted run has saved of it."""
        if not (path := self.file(name)).exists():
            write_atomic(path, json.dumps(compute()))
        return read_saved(path)


def saved_files(folder: Path) -> list[Path]:
    """The files of all journals in a folder, and the drafts that a killed process has left."""
    names = re.compile(r"\d+x\d+-\d+-QAM-.+\.json|\.[0-9a-f]{32}\.tmp")
    return sorted(path for path in folder.rglob("*") if names.fullmatch(path.name))


def read_saved(path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        raise UnfoldedError(f"{path} is damaged. Delete it to start again.") from None
