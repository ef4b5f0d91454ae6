"""The sources of the C library, for a project that builds them itself."""

from pathlib import Path

from unfolded import kernel
from unfolded.files import refuse_existing

SOURCES = Path(kernel.__file__).with_name("c")
FOLDER = "unfolded"


def files_beside(header: Path, overwrite: bool) -> dict[Path, bytes]:
    """The files to write in a folder beside a table's header. Equal ones are no conflict."""
    folder = header.parent / FOLDER
    files = {
        folder / path.relative_to(SOURCES): path.read_bytes() for path in SOURCES.rglob("*.[ch]")
    }
    name = "".join(f"\\{c}" if c in '\\"$;' else c for c in header.name)  # It stays text for CMake.
    cmake = (SOURCES / "CMakeLists.txt").read_text("utf-8").replace("/table.h", f"/{name}")
    files[folder / "CMakeLists.txt"] = cmake.encode()
    for path, content in files.items():
        if not (path.is_file() and path.read_bytes() == content):
            refuse_existing(path, overwrite)
    return files
