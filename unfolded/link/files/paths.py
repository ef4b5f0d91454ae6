"""From `channel.path` to files."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from unfolded.errors import UnfoldedError
from unfolded.files import user_path

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth", ".nc", ".nc4")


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
        found = [p for p in path.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
    elif path.exists() or not re.search(r"[*?]|\[.+\]", str(path)):
        return [path]
    else:  # Brackets are more often part of a name than a class of characters.
        patterns = str(path).replace("[", "[[]"), str(path)
        hits = next(filter(None, (glob.glob(p, recursive=True) for p in patterns)), [])  # noqa: PTH207
        found = [Path(hit) for hit in hits]
    if not (found := [file for file in found if file.is_file()]):
        raise UnfoldedError(
            f"No such file: {path} holds or matches no channel file ({', '.join(SUFFIXES)}). "
            "Check channel.path."
        )
    return sorted(found, key=_natural)


def _natural(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", str(path).lower())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)
