"""The list of a run's results at the end of its record, by which they are recognised later.

The list is a YAML comment, so that the record remains a config that repeats the run.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

HEADING = "# The files that this run has written, with their SHA-256:\n"
ENTRY = re.compile(r"^# ([0-9a-f]{64})  (.+)$", re.MULTILINE)


def listing(files: Iterable[Path], folder: Path) -> str:
    """The comment for a record that lies in `folder`."""
    lines = (f"# {_checksum(path)}  {path.relative_to(folder).as_posix()}\n" for path in files)
    return HEADING + "".join(lines)


def has_listing(record: Path) -> bool:
    return record.is_file() and HEADING in record.read_text("utf-8", errors="replace")


def unlisted(files: Iterable[Path], record: Path) -> list[Path]:
    """Those of `files` that the record does not list with their present contents.

    Markers and the records of earlier releases have no list, and so rule out no file.
    """
    if not has_listing(record):
        return []
    entries = ENTRY.findall(record.read_text("utf-8"))
    listed = {record.parent / name: checksum for checksum, name in entries}
    return [path for path in files if not path.is_file() or listed.get(path) != _checksum(path)]


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
