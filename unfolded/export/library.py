"""The sources of the C library, for a project that builds them itself."""

from pathlib import Path

from unfolded import kernel
from unfolded.files import refuse_existing, write_atomic

SOURCES = Path(kernel.__file__).with_name("c")
FOLDER = "unfolded"


def pending(header: Path, overwrite: bool) -> dict[Path, bytes]:
    """The files to write in a folder beside a table's header. Equal ones are no conflict."""
    files = {
        header.parent / FOLDER / path.name: path.read_bytes() for path in SOURCES.glob("*.[ch]")
    }
    for path, content in files.items():
        if not (path.is_file() and path.read_bytes() == content):
            refuse_existing(path, overwrite)
    return files


def write(files: dict[Path, bytes]) -> None:
    for path, content in files.items():
        write_atomic(path, content)
