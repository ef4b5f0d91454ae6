"""One matrix as text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import re

import numpy as np


def parse(text: str) -> np.ndarray:
    """A row of names is passed over, and so is a column without a name, which numbers the rows."""
    text = re.sub(r"(?m)[#%].*$|[()\[\]\"]|;\s*$", "", text).replace("\u2212", "-")
    text = re.sub(r" +([+-]) +", r"\1", text).replace("+-", "-")
    text = re.sub(r"(?<=[\d.])[iI]\b", "j", text)
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    delimiter = next((mark for mark in ";\t," if mark in lines[-1].strip()), None)
    rows = [[c.strip().replace(",", ".") for c in line.split(delimiter)] for line in lines]
    numbered = [cell for cell in rows[0] if cell] == [
        str(i) for i in range(sum(map(bool, rows[0])))
    ]
    if numbered or not any(re.match(r"(?i)[+-]?(\.?\d|nan|inf)", cell) for cell in rows[0]):
        rows = [row[rows[0][0] == "" :] for row in rows[1:]]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("its lines are no rows of one matrix")
    matrix = np.array(rows).astype(complex)
    return matrix if "j" in text.lower() and matrix.imag.any() else matrix.real
