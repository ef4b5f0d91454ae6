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


def beside(labels):
    return [[label, *row] for label, row in zip(labels, CELLS, strict=True)]


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        (beside([1] * 6), "column 1"),
        (beside([0, 0, 0, 1, 1, 1]), "column 1"),
        ([[i, *row, 0.043 * i] for i, row in enumerate(CELLS)], "column 6"),
        ([["angle", -22.5, -7.5, 7.5, 22.5], *beside("ABCDEF")], "line 1"),
        ([*beside("ABCDEF"), ["Mean power", 1.2, 0.9, 1.5, 1.1]], "line 7"),
    ],
)
def test_real_numbers_beside_complex_ones_become_no_user_or_antenna(rows, place):
    with pytest.raises(UnfoldedError, match=f"{place} has only real numbers"):
        parse(joined(rows), "h.csv")


def test_padding_and_real_entries_with_an_i_are_entries():
    for cell, value in ("0", 0), ("0.5+0i", 0.5):
        assert_array_equal(parse(joined(beside([cell] * 6)), "h.csv"), np.c_[[value] * 6, H])


@pytest.mark.parametrize("header", ["1234", ["u1", "u2", "u3", "u4"]])
@pytest.mark.parametrize("column", range(4))
def test_an_emptied_column_under_a_users_heading_is_named(header, column):
    rows = [[*row[:column], "", *row[column + 1 :]] for row in CELLS]
    with pytest.raises(UnfoldedError, match=f"line 2 has nothing in column {column + 1}"):
        parse(joined([header, *rows]), "h.csv")
    assert_array_equal(parse(joined([[*header, "Remarks"], *CELLS]), "h.csv"), H)


@pytest.mark.parametrize("unit", ["im", "*I"])
def test_julias_and_mathematicas_imaginary_units(unit):
    rows = [[f"{x.real} {'+-'[int(x.imag < 0)]} {abs(x.imag)}{unit}" for x in row] for row in H]
    assert_array_equal(parse(joined(rows), "h.csv"), H)


def test_labels_that_start_a_comment_are_named_as_the_cause():
    with pytest.raises(UnfoldedError, match="such as #1 starts one"):
        parse(joined(beside([f"#{i}" for i in range(6)])), "h.csv")
