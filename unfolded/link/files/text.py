"""One matrix as text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import re
from contextlib import suppress
from itertools import takewhile, zip_longest

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.files import csv_rows

ERROR = r"#[A-Z¡¿][A-Z/]|##+[,;\t]"  # A spreadsheet's #NUM!, #N/A or #ZAHL! starts no comment.
IGNORED = re.compile(rf"(?m)(?!{ERROR})#.*|```.*|(?<!\d)%.*|[()\[\]]|; *$")
LOST = re.compile(r"(?i)#\S*|n/?a|null|none|err:\d+")  # These stand where a number should.
UNIT = re.compile(r"(?i)(?<=\d)(im|\*i)$|(?<=.)[ij]$")  # Julia writes 2im, and Mathematica 2*I.


def parse(text: str, name: str) -> np.ndarray:
    """Read the matrix in `text`, without titles and labels. `name` is the file's, for messages."""
    has_hash_labels = re.search(r"(?m)^#\d+[,;\t ]", text)
    text = IGNORED.sub("", "\n".join(text.splitlines())).replace("\u2212", "-")
    text = re.sub(r" +([+-]) +", r"\1", text).replace("+-", "-")
    sample = max(text.split("\n"), key=lambda line: len(re.findall(r"\d", line))).strip()
    rows = dict(csv_rows(text, next((mark for mark in ";\t|," if mark in sample), " ")))
    counts = {line: sum(map(_is_entry, cells)) for line, cells in rows.items()}
    if not (most := max(counts.values(), default=0)):
        if has_hash_labels:
            raise UnfoldedError(
                f"{name} has only comments, since a label such as #1 starts one. Remove the #."
            )
        raise UnfoldedError(f"{name} has no numbers. Write a row for each antenna, as 1+2i, 3-4i.")
    heading: list[str] = []
    for line in takewhile(lambda n: 2 * counts[n] < most and not _is_entry(rows[n][0]), counts):
        heading = rows.pop(line)
        if re.search(r"(?i)(?<![a-z])im(ag)?(?![a-z])", " ".join(heading[1:])):
            raise UnfoldedError(f"{name} has imaginary parts in columns. Write entries as 1+2i.")
    lines = list(rows)
    grid = [cells[1:] for cells in zip_longest(heading, *rows.values(), fillvalue="")]
    filled = [j for j, cells in enumerate(grid) if any(map(_is_entry, cells))]
    filled = sorted({*filled, *_headed_alike(heading, filled[-1])})
    columns = {j + 1: grid[j] for j in range(filled[0], filled[-1] + 1)}  # Without side remarks.
    h = np.array([list(map(_number, cells)) for cells in columns.values()], complex).T
    top = int(_are_labels(h[0, int(np.isnan(h[0, 0])) :], h, f"{name}: line {lines[0]}"))
    for j, cells in columns.items():
        is_surplus = len(cells) / 2 < cells.count("") and any(
            cells[top:]
        )  # Few lines reach so far.
        for line, cell in zip(lines[top:], cells[top:], strict=True):
            if bool(cell) if is_surplus else _number(cell) is None:
                raise UnfoldedError(
                    f"{name}: line {line} has {cell or 'nothing'} in column {j}. Give every line "
                    "one number for each user, such as 1+2i."
                )
    labels = [_are_labels(h[top:, i], h, f"{name}: column {j}") for i, j in enumerate(columns)]
    kept = {j: cells[top:] for j, cells in columns.items()}
    kept = {j: cells for (j, cells), label in zip(kept.items(), labels, strict=True) if not label}
    h = h[top:, np.logical_not(labels)]
    _check_all_complex(h, kept, lines[top:], name)
    return h if h.imag.any() else h.real


def _number(cell: str) -> complex | None:
    with suppress(ValueError):
        return complex(UNIT.sub("j", cell).replace(",", ".")) if cell not in "jJ" else None
    return None


def _is_entry(cell: str) -> bool:
    return _number(cell) is not None or bool(LOST.fullmatch(cell))


def _headed_alike(heading: list[str], column: int) -> list[int]:
    """The columns whose heading differs from this one's only in its number, as u4 does from u3."""
    stems = [re.sub(r"\d+", "0", cell) for cell in heading]
    stem = stems[column] if column < len(stems) else ""
    return [j for j, other in enumerate(stems) if "0" in stem and other == stem]


def _check_all_complex(
    h: np.ndarray, columns: dict[int, tuple[str, ...]], lines: list[int], name: str
) -> None:
    """Refuse a column or line that is written as real, among entries that are written with an i."""
    has_unit = np.array([[bool(UNIT.search(cell)) for cell in cells] for cells in columns.values()])
    if not h.size or has_unit.mean() < 1 / 4:
        return
    for kind, numbers, units, edges in (
        ("column", columns, has_unit, h.T),
        ("line", lines, has_unit.T, h),
    ):
        for number, unit, edge in zip(numbers, units, edges, strict=True):
            if len(edge) > 1 and not unit.any() and (abs(edge) > 0).any():  # Zeros are padding.
                raise UnfoldedError(
                    f"{name}: {kind} {number} has only real numbers beside complex ones, so it may "
                    "hold labels or entries. Delete it if they are labels, or write them as 1+0i."
                )


def _are_labels(edge: np.ndarray, h: np.ndarray, place: str) -> bool:
    """Whether a row or column of `h` numbers the users or antennas. If in doubt, it refuses."""
    if (edge != abs(edge).round()).any() or len(set(edge)) < max(len(edge), 2):
        return False
    counts, stands_out = (np.diff(edge) == 1).all(), (h != h.real.round()).mean() > 1 / 3
    if counts != stands_out and len(edge) > 2:
        raise UnfoldedError(
            f"{place} has only whole numbers, which may be labels or entries. Delete it if they "
            "are labels, or else save the matrix as .npy or .mat."
        )
    return counts and stands_out
