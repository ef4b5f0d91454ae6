"""Reads a CSV file of results, as we write it and as spreadsheets and people save it."""

import csv
import math
import re
from contextlib import suppress
from io import StringIO
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.files import FORMULA_STARTS, decoded, refuse_lfs_pointer

# These stay text, whatever they look like.
TEXTS = ("detector", "label", "curve", "kind", "channel_digest", "table_digest")
NUMBERS = re.compile(r"(\w+_)?(snr_db|ebn0_db|ber|ser|bler)(_low|_high|_std)?|bits|symbols")
NAMES = (*TEXTS, "antennas", "users", "qam", "layers", "channel")  # Any case will do for them too.
MISSING = ("", "-", "--", "na", "n/a", "#n/a", "nan", "none", "null")


def read_rows(path: Path) -> list[dict[str, Any]]:
    """The rows, with numbers as numbers and None for an empty cell."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UnfoldedError(
            f"{path}: {error.strerror}. Give the output_dir of an evaluation."
        ) from None
    refuse_lfs_pointer(content, f"{path} is")
    text = decoded(content)
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) or "\0" in text:
        raise UnfoldedError(f"{path} is no text file. Save the results as CSV.")
    try:
        return _rows(text)
    except (csv.Error, UnfoldedError) as error:
        raise UnfoldedError(f"{path}: {str(error).rstrip('.')}.") from None


def _rows(text: str) -> list[dict[str, Any]]:
    lines = StringIO(text, newline=None).readlines()
    is_preamble = re.compile(r"(?i)\W*$|\"?(#|%|sep=)").match
    start = next((i for i, line in enumerate(lines) if not is_preamble(line)), len(lines))
    if start == len(lines):
        return []
    delimiter = max(",;\t", key=lines[start].count)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    header = next(reader)
    columns = [_column(name) for name in header]
    for name in (name for name in columns if name and columns.count(name) > 1):
        raise UnfoldedError(f"Two columns are named {name}. Rename one")
    rows = []
    for cells in reader:
        is_comment = len(cells) == 1 and cells[0].startswith(("#", "%"))
        if cells == header or is_comment or not "".join(cells).strip():
            continue
        line = start + reader.line_num
        if "".join(cells[len(columns) :]).strip():
            raise UnfoldedError(
                f"Line {line} has more cells than the header. Put text with a comma in quotes, "
                "and write decimals with a point"
            )
        cells += [""] * (len(columns) - len(cells))
        row = {name: _value(name, cell) for name, cell in zip(columns, cells, strict=False) if name}
        for name, value in row.items():
            if isinstance(value, str) and NUMBERS.fullmatch(name):
                raise UnfoldedError(
                    f"Line {line} has {value!r} as {name}. Write a number, or leave the cell empty"
                )
        rows.append(row)
    return rows


def _column(name: str) -> str:
    name = name.strip()
    return name.lower() if name.lower() in NAMES or NUMBERS.fullmatch(name.lower()) else name


def _value(column: str, text: str) -> Any:
    text = text[1:] if text[:1] == "'" and text[1:].startswith(FORMULA_STARTS) else text
    if column in TEXTS:
        return text.strip(" ") or None
    if NUMBERS.fullmatch(column) and text.strip().lower() in MISSING:
        return None
    number = text.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    for kind in (int, float):
        with suppress(ValueError):
            if number.endswith("%"):
                return float(number[:-1]) / 100
            return value if math.isfinite(value := kind(number)) else None
    return text.strip() or None
