"""Results as LaTeX tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import RATES
from unfolded.evaluation.results import REQUIRED, is_unreached, leads
from unfolded.evaluation.summary import GAIN
from unfolded.export.latex_layout import floats
from unfolded.export.latex_text import escaped, number

MISSING, UNREACHED, NO_ERRORS = "--", r"--$^\dagger$", "no errors"


def render(
    curves: Mapping[str, Sequence[Row]], x: str, y: str, heading: str, caption: str, name: str = ""
) -> str:
    """A column for each curve, by its label, and a row for each value of x. It may be turned.

    Args:
        curves: The rows of each curve.
        x: The column that labels the rows.
        y: The column that fills the cells.
        heading: The name of x.
        caption: Plain text, to which the meaning of any marks is added.
        name: For the label tab:NAME.
    """
    cells: dict[Any, dict[str, str]] = {}
    for label, rows in curves.items():
        for row in rows:
            cells.setdefault(row.get(x), {})[label] = _cell(row, y)
    places = sorted(cells) if all(isinstance(at, int | float) for at in cells) else list(cells)
    lines = [[escaped(text) for text in (heading, *curves)]]
    lines += [[_place(at), *(cells[at].get(label, MISSING) for label in curves)] for at in places]
    measured = [row for rows in curves.values() for row in rows]
    return floats(lines, caption + _notes(lines, measured, y), name)


def render_by_detector(
    rows: Sequence[Row], headings: Mapping[str, str], caption: str, name: str = ""
) -> str:
    """A row for each detector, and a column for each column of results that has a heading.

    `caption` and `name` are as for `render`.
    """
    lines = [["Detector", *map(escaped, headings.values())]]
    lines += [[escaped(row["detector"]), *(_cell(row, y) for y in headings)] for row in rows]
    return floats(lines, caption + _notes(lines, rows, next(iter(headings))), name)


def _notes(lines: Sequence[Sequence[str]], rows: Sequence[Row], y: str) -> str:
    """The sentences that explain the marks among the cells."""
    shown = {cell for line in lines[1:] for cell in line[1:]}
    notes = " A dash marks a value that is not known." * bool(shown & {MISSING, UNREACHED})
    notes += " With a dagger, the target is not reached at any SNR measured." * (UNREACHED in shown)
    trials = "blocks" if y == "bler" else "bits"
    counts = [row.get(trials) for row in rows if row.get(y) == 0]
    if NO_ERRORS in shown and all(isinstance(count, int) for count in counts):
        notes += f" A point without errors had at least {min(filter(None, counts)):,} {trials}."
    return notes


def _place(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)
    return f"${text}$" if isinstance(value, int | float) and value < 0 else escaped(text)


def _cell(row: Row, y: str) -> str:
    value, spread = row.get(y), row.get(f"{y}_std")
    if value is None:
        return UNREACHED if y == REQUIRED and is_unreached(row) else MISSING
    if not isinstance(value, int | float):
        return escaped(str(value))
    if value == 0 and y in RATES:
        return NO_ERRORS
    if y == GAIN[0] and spread is None:
        if leads(row):
            return "reference"
        spread = None if row.get(GAIN[2]) is None else row[GAIN[2]] - value
    if spread is None:
        return f"${_number(value, y)}$"
    return rf"${_number(value, y)} \pm {_number(spread, y)}$"


def _number(value: float, column: str) -> str:
    if column.endswith("_db"):
        return f"{value:.2f}"
    if isinstance(value, int) or abs(value) >= 1000:
        return f"{value:,.0f}".replace(",", "{,}")
    is_small = 0 < abs(value) < 0.01 or (column in RATES and value != 0)
    return number(f"{value:.1e}") if is_small and value < 1 else f"{value:#.3g}".rstrip(".")
