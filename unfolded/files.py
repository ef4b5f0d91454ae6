"""Atomic output: a file is either whole and new, or as it was before."""

import codecs
import csv
import glob
import io
import json
import os
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from unfolded.errors import UnfoldedError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_remote(path: str | Path) -> bool:
    return bool(re.match(r"(?!file:)[a-z][a-z0-9+]+://", str(path)))


def user_path(path: str | Path) -> Path:
    """A path as a user typed it, with ~ expanded. It may be a file:// URL."""
    if is_remote(path):
        raise UnfoldedError(f"{path} is a URL. Give a path on this machine.")
    if str(path).startswith("file://"):
        path = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", str(path))
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for "~name.csv")


def matching(pattern: Path) -> list[Path]:
    """In natural order. Brackets are more often part of a name than a class of characters."""
    patterns = str(pattern).replace("[", "[[]"), str(pattern)
    hits = next(filter(None, (glob.glob(p, recursive=True) for p in patterns)), [])  # noqa: PTH207
    return sorted(map(Path, hits), key=natural_order)


def natural_order(path: Path | str) -> tuple[list[str | int], str]:
    """A key that sorts 2 before 10."""
    pieces = re.split(r"([0-9]+)", str(path).lower())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)


def write_atomic(path: Path, content: str | bytes) -> None:
    """Write beside `path`, then rename over it."""
    write_all({path: content})


def write_all(files: Mapping[Path, str | bytes]) -> None:
    """Write every file or none. Only once all are on the disk does the first take its name."""
    drafts = {path: _beside(path) for path in files}
    # A lone file's folder may be shared with other processes, so it stays.
    parents = {parent for path in files for parent in path.parents if len(files) > 1}
    new_folders = {parent for parent in parents if not os.path.lexists(parent)}
    replaced: dict[Path, Path | None] = {}  # Where each earlier file waits, in case of a failure.
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with drafts[path].open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            if len(files) > 1 and not path.is_dir():
                replaced[path] = path.replace(_beside(path)) if path.exists() else None
            draft.replace(path)
    except BaseException as error:
        for own, earlier in replaced.items():
            with suppress(OSError):
                earlier.replace(own) if earlier else own.unlink()
        _discard(drafts.values())
        for folder in sorted(new_folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()
        if not isinstance(error, OSError):
            raise
        raise UnfoldedError(
            f"Cannot write {path}: {error.strerror}. Earlier files are unchanged. "
            "Free some space, or choose a folder that you can write to."
        ) from error
    _discard(filter(None, replaced.values()))


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.tmp")


def _discard(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def print_any_text() -> None:
    """On Windows, output that is redirected has a legacy encoding, in which ρ would be an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")


def refuse_lfs_pointer(start: bytes, subject: str = "This is") -> None:
    if start.startswith(b"version https://git-lfs."):
        raise UnfoldedError(
            f"{subject} only a Git LFS pointer to the real file. Install Git LFS, and run "
            "`git lfs pull` in its repository."
        )


def decoded(content: bytes) -> str:
    """Text in whichever encoding a file marks, or betrays by its zero bytes."""
    encoding = json.detect_encoding(content.removeprefix(codecs.BOM_UTF8))
    try:
        text = content.decode(encoding).replace("\ufeff", "")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # All that we read is ASCII; a title may not be.
    return text.rstrip("\x1a\0")  # An end-of-file mark, or padding.


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Guard an earlier result."""
    if path.exists() and not overwrite:
        raise UnfoldedError(f"{path} exists. Choose another name, or pass overwrite=true.")


def csv_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that is not empty. A cell may have any length."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows as CSV, in which no text can pass for a spreadsheet formula."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_inert(columns))
    writer.writerows(_inert(row.get(name) for name in columns) for row in rows)
    return text.getvalue()


def _inert(cells: Iterable[object]) -> list[object]:
    return [f"'{c}" if isinstance(c, str) and c.startswith(FORMULA_STARTS) else c for c in cells]
