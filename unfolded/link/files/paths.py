"""From `channel.path` to files."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from unfolded.errors import UnfoldedError, shortened, warn
from unfolded.files import decoded, matching, natural_order, user_path
from unfolded.link.files.roles import named_role

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth", ".nc", ".nc4")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")  # They count only in a folder without the others.
COMPLEX_ENTRY = re.compile(r"(?i)\d *[+-][ -]*[\d.,]+(e[+-]?\d+)?(\*?[ij]|im)\b")
LINE_OF_NUMBERS = re.compile(r"(?m)^[-+.\deE]*\d([,;\t ]+[-+.\deE]+)+[,;\t \r]*$")


def expand(paths: str | Path | Sequence[str | Path]) -> list[Path]:
    """A list keeps its order. A folder or a wildcard gives its files with 2 before 10."""
    items = paths if isinstance(paths, list | tuple) else [paths]
    files = [file for item in items for file in _matches(user_path(str(item)))]
    if not files:
        raise UnfoldedError("channel.path is empty. Give a file, a folder or a wildcard.")
    if len({file.resolve() for file in files}) < len(files):
        raise UnfoldedError(
            "channel.path names a file twice, which would put training data in the test block. "
            "Name each once."
        )
    return files


def _matches(path: Path) -> list[Path]:
    if path.is_dir():
        found = _channel_files(list(path.iterdir()))
    elif path.exists() or not re.search(r"[*?]|\[.+\]", str(path)):
        return [path]
    else:
        found = [hit for hit in matching(path) if hit.is_file()] or _channel_files(matching(path))
    if not found:
        raise UnfoldedError(
            f"No such file: {path} holds or matches no channel file ({', '.join(SUFFIXES)}, .csv). "
            "Check channel.path."
        )
    return sorted(found, key=natural_order)


def _channel_files(entries: list[Path]) -> list[Path]:
    """Those among the entries, and in subfolders with names such as train."""
    named = [one for one in entries if one.is_dir() and named_role(one.name) is not None]
    below = [
        file for folder in named if folder.name[0] != "." for file in matching(folder / "**/*")
    ]
    files = [file for file in entries + below if file.name[0] != "." and file.is_file()]
    found = [file for file in files if file.suffix.lower() in SUFFIXES]
    texts = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES]
    if found:
        _check_left_out(sorted(texts, key=natural_order), found[0])
    return found or texts


def _check_left_out(texts: list[Path], other: Path) -> None:
    """Text beside `other` may be more channels, copies, or side data. Only notes pass silently."""
    numeric = []
    for path in texts:
        with suppress(OSError), path.open("rb") as stream:
            if COMPLEX_ENTRY.search(start := decoded(stream.read(4096))):
                raise UnfoldedError(
                    f"{path} holds channels as text, beside {other} in another format. Save all in "
                    f"one format, or choose with a wildcard such as *{path.suffix} or "
                    f"*{other.suffix}."
                )
            if LINE_OF_NUMBERS.search(start):
                numeric.append(str(path))
    if numeric:
        warn(
            f"Text files with numbers are left out beside {other}: {shortened(numeric)}. If they "
            f"are channels, save all in one format. If not, a wildcard *{other.suffix} says so."
        )
