"""Reads a CSV file of results, as we write it and as spreadsheets and people save it."""

import math
import re
import unicodedata
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.files import FORMULA_STARTS, csv_rows, decoded, refuse_lfs_pointer

# These stay text, whatever they look like.
TEXTS = ("detector", "label", "curve", "kind", "channel_digest", "table_digest")
NUMBERS = re.compile(
    r"(\w+_)?(snr_db|ebn0_db|ber|ser|bler)(_low|_high|_std|_min|_max)?|bits|symbols"
)
SIZES = ("antennas", "users", "qam", "layers")
COUNTS = ("bits", "bit_errors", "symbols", "channels")
# Any case and spacing will do for these too.
NAMES = (*TEXTS, *SIZES, *COUNTS, "channel", "mutual_information", "parameters")
GROUPED = re.compile(r"[1-9]\d{0,2}([,. ']\d{3})+")  # A count with thousands separators.
TITLE_ROWS = 100  # The most that may stand above the header.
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
    except UnfoldedError as error:
        raise UnfoldedError(f"{path}: {str(error).rstrip('.')}.") from None


def _rows(text: str) -> list[dict[str, Any]]:
    text = re.sub(r'(?im)^(```|"?sep=)[^\r\n]*', "", text)
    delimiter, start, header = _header(text)
    columns = [_column(name) for name in header]
    for name in (name for name in columns if name and columns.count(name) > 1):
        raise UnfoldedError(f"Two columns are named {name}. Rename one")
    rows: list[dict[str, Any]] = []
    for line, cells in csv_rows(text, delimiter):
        is_comment = cells[0].startswith(("#", "%")) and not any(cells[1:])
        is_units = not rows and all(re.fullmatch(r"(?i)\W*(db)?\W*|\[.*\]", c) for c in cells)
        if line <= start or cells == header or is_comment or is_units or cells[0] == "Total":
            continue
        if any(cells[len(columns) :]):
            raise UnfoldedError(
                f"Line {line} has more cells than the header. Put text with a comma in quotes, "
                "and write decimals with a point"
            )
        cells += [""] * (len(columns) - len(cells))
        row = {name: _value(name, cell) for name, cell in zip(columns, cells, strict=False) if name}
        for name, value in row.items():
            if isinstance(value, str) and (NUMBERS.fullmatch(name) or name in COUNTS):
                raise UnfoldedError(
                    f"Line {line} has {value!r} as {name}. Write a plain number, or leave the cell "
                    "empty"
                )
        rows.append(row)
    return rows


def _header(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, the number and the cells of the line that names the most known columns."""
    candidates = [
        (delimiter, line, cells)
        for delimiter in ",;\t"
        for line, cells in islice(csv_rows(text, delimiter), TITLE_ROWS)
        if not cells[0].startswith(("#", "%")) or cells[0] == "#"
    ]

    def likeness(candidate: tuple[str, int, list[str]]) -> tuple[int, int, int]:
        _, line, cells = candidate
        return sum(_is_known(_column(cell)) for cell in cells), -line, len(cells)

    return max(candidates, key=likeness, default=(",", len(text), []))


def _is_known(name: str) -> bool:
    return name in NAMES or bool(NUMBERS.fullmatch(name))


def _column(name: str) -> str:
    """Ours, however it is spelled, as in "SNR (dB)" or "Eb/N0 [dB]". Others stay as they are."""
    plain = "_".join(re.findall(r"[^\s()\[\]-]+", name.lower().replace("/", "")))
    return plain if _is_known(plain) else name


def _value(column: str, text: str) -> Any:
    text = text[1:] if text[:1] == "'" and text[1:].startswith(FORMULA_STARTS) else text
    if column in TEXTS:
        return text or None
    if (NUMBERS.fullmatch(column) or column in COUNTS) and text.lower() in MISSING:
        return None
    number = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace(",", ".")
    if column in COUNTS and GROUPED.fullmatch(number):
        is_ambiguous = re.fullmatch(r"\d+\.000", number)  # 8,000 may be eight.
        return text if is_ambiguous else int(re.sub(r"\D", "", number))
    if column in SIZES + COUNTS:
        number = re.sub(r"\.0+$", "", number)
    for kind in (int, float):
        with suppress(ValueError):
            if number.endswith("%"):
                return float(number[:-1]) / 100
            return value if math.isfinite(value := kind(number)) else None
    return text or None
