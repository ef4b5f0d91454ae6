"""Atomic output: a file is either whole and new, or as it was before."""

import csv
import io
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from unfolded.errors import UnfoldedError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def user_path(path: str | Path) -> Path:
    """A path as a user typed it, with ~ expanded."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for "~name.csv")


def write_atomic(path: Path, content: str | bytes) -> None:
    """Write beside `path`, then rename over it."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise UnfoldedError(
            f"Cannot write {path}: {error.strerror}. Earlier files are unchanged. "
            "Free some space, or choose a folder that you can write to."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Guard an earlier result."""
    if path.exists() and not overwrite:
        raise UnfoldedError(f"{path} exists. Choose another name, or pass overwrite=true.")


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
