"""One matrix as text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import re

import numpy as np

from unfolded.errors import UnfoldedError


def parse(text: str, name: str) -> np.ndarray:
    """Read one matrix. A row of names is skipped, and so is a first column of row numbers.

    Args:
        text: The file's content.
        name: What an error message calls the file.

    Returns:
        A two-dimensional array, which is real unless an entry has an imaginary part.
    """
    text = re.sub(r"(?m)[#%].*$|[()\[\]\"]|;\s*$", "", text).replace("\u2212", "-")
    text = re.sub(r" +([+-]) +", r"\1", text).replace("+-", "-")
    text = re.sub(r"(?<=[\d.])[iI]\b", "j", text)
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    delimiter = next((mark for mark in ";\t," if mark in lines[-1].strip()), None)
    rows = [[c.strip().replace(",", ".") for c in line.split(delimiter)] for line in lines]
    numbered = list(filter(None, rows[0])) == [str(i) for i in range(sum(map(bool, rows[0])))]
    named = numbered or not any(re.match(r"(?i)[+-]?(\.?\d|nan|inf)", cell) for cell in rows[0])
    if named and re.search(r"(?i)(?<![a-z])im(ag)?(?![a-z])", " ".join(rows.pop(0))):
        raise UnfoldedError(f"{name} has imaginary parts in columns. Write entries as 1+2i.")
    if len({len(row) for row in rows}) != 1:
        raise ValueError("its lines are no rows of one matrix")
    h = np.array(rows).astype(complex)
    h = h[:, 1:] if h[0, 0] in (0, 1) and len(h) > 2 and (np.diff(h[:, 0]) == 1).all() else h
    return h if h.imag.any() else h.real
