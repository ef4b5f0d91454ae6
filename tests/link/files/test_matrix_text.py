"""One matrix in a CSV file is read whole, or is refused by its line."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import gaussian

from unfolded import UnfoldedError
from unfolded.link.files.text import parse

H = gaussian(np.random.default_rng(0), 6, 4)
CELLS = [[f"{x.real}{x.imag:+}i" for x in row] for row in H]
HEADERS = [None, "1234", "0123", "ghij", ["user 1", "user 2", "user 3", "user 4"]]
LABELS = [None, range(6), range(9, 15), "ABCDEF", [""] * 6]
TITLES = ["", "Channel, measured 2024\n\n", "# A comment, 1+2i\n", "% MATLAB's\n", "```csv\n"]


def joined(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("labels", LABELS)
def test_titles_labels_and_trailing_commas_are_no_entries(header, labels):
    rows = [[label, *row] for label, row in zip(labels, CELLS, strict=True)] if labels else CELLS
    rows = [["antenna"] * bool(labels) + list(header), *rows] if header else rows
    for title in TITLES:
        for delimiter in ",;\t":
            for end in ("\n", delimiter * 2 + "\r\n"):
                text = title + joined(rows, delimiter, end)
                text = text if delimiter == "," else text.replace(".", ",")
                assert_array_equal(parse(text, "h.csv"), H, text)


@pytest.mark.parametrize("lost", ["", "#NUM!", "#N/A", "#WERT!", "#####", "n/a", "1..2", "5%"])
@given(st.integers(0, 5), st.integers(0, 3), st.sampled_from(",;\t"))
def test_a_cell_without_a_number_is_named(lost, row, column, delimiter):
    rows = [list(cells) for cells in CELLS]
    rows[row][column] = lost
    with pytest.raises(UnfoldedError, match=f"line {row + 3} has .* in column {column + 1}"):
        parse("Title\n\n" + joined(rows, delimiter), "h.csv")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["#NUM!"] * 4, *CELLS], "line 1 has #NUM! in column 1"),
        ([*CELLS[:3], [*CELLS[3], 1.5], *CELLS[4:]], "line 4 has 1.5 in column 5"),
        ([[*row[:2], "", *row[2:]] for row in CELLS], "line 1 has nothing in column 3"),
        ([[3, 7, 8, 12], *CELLS], "line 1 has only whole numbers"),
        ([[2 * i, *row] for i, row in enumerate(CELLS)], "column 1 has only whole numbers"),
        ([[1, 2, 3], [7, 0, 7], [1, 5, 5], [2, 9, 9]], "line 1 has only whole numbers"),
        ([["a", "b"]], "has no numbers"),
    ],
)
def test_what_could_mean_two_things_is_refused(rows, message):
    with pytest.raises(UnfoldedError, match=message):
        parse(joined(rows), "h.csv")


@pytest.mark.parametrize("h", [H / H[0], np.eye(4), np.array([[1, 2], [3, 4]]), H[:, :1]])
def test_whole_entries_are_not_taken_for_labels(h):
    assert_array_equal(parse(joined(h.round(9)), "h.csv"), h.round(9))
