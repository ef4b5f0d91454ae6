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


def parse(text: str, name: str) -> np.ndarray:
    """Read the matrix in `text`, without titles and labels. `name` is the file's, for messages."""
    text = IGNORED.sub("", "\n".join(text.splitlines())).replace("\u2212", "-")
    text = re.sub(r" +([+-]) +", r"\1", text).replace("+-", "-")
    sample = max(text.split("\n"), key=lambda line: len(re.findall(r"\d", line))).strip()
    rows = dict(csv_rows(text, next((mark for mark in ";\t|," if mark in sample), " ")))
    counts = {line: sum(map(_is_entry, cells)) for line, cells in rows.items()}
    if not (most := max(counts.values(), default=0)):
        raise UnfoldedError(f"{name} has no numbers. Write a row for each antenna, as 1+2i, 3-4i.")
    for line in takewhile(lambda n: 2 * counts[n] < most and not _is_entry(rows[n][0]), counts):
        if re.search(r"(?i)(?<![a-z])im(ag)?(?![a-z])", " ".join(rows.pop(line)[1:])):  # A heading.
            raise UnfoldedError(f"{name} has imaginary parts in columns. Write entries as 1+2i.")
    lines, grid = list(rows), list(zip_longest(*rows.values(), fillvalue=""))
    filled = [j for j, cells in enumerate(grid) if any(map(_is_entry, cells))]
    columns = {j + 1: grid[j] for j in range(filled[0], filled[-1] + 1)}  # Without side remarks.
    h = np.array([list(map(_number, cells)) for cells in columns.values()], complex).T
    top = int(_are_labels(h[0, int(np.isnan(h[0, 0])) :], h, f"{name}: line {lines[0]}"))
    for j, cells in columns.items():
        is_surplus = len(cells) / 2 < cells.count("") < len(cells)  # Few lines reach so far.
        for line, cell in zip(lines[top:], cells[top:], strict=True):
            if bool(cell) if is_surplus else _number(cell) is None:
                raise UnfoldedError(
                    f"{name}: line {line} has {cell or 'nothing'} in column {j}. Give every line "
                    "one number for each user, such as 1+2i."
                )
    labels = [_are_labels(h[top:, i], h, f"{name}: column {j}") for i, j in enumerate(columns)]
    h = h[top:, np.logical_not(labels)]
    return h if h.imag.any() else h.real


def _number(cell: str) -> complex | None:
    with suppress(ValueError):
        return complex(re.sub(r"(?i)[ij]$", "j" if cell[1:] else "?", cell).replace(",", "."))
    return None


def _is_entry(cell: str) -> bool:
    return _number(cell) is not None or bool(LOST.fullmatch(cell))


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
