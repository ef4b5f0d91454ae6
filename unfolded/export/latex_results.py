"""Results as a LaTeX table that needs no package."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded.evaluation.plots import RATES
from unfolded.evaluation.results import REQUIRED, is_unreached
from unfolded.export.latex import ESCAPES

Row = Mapping[str, Any]

NO_ERRORS = "no errors"
UNREACHED = r"--$^\dagger$"
NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
NAMES += " pi rho sigma tau upsilon phi chi psi omega"
# pdfLaTeX refuses Greek letters in text.
LETTERS = {
    ord(letter): f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψω", NAMES.split(), strict=True)
}


def render(curves: Mapping[str, Sequence[Row]], x: str, y: str, heading: str, caption: str) -> str:
    """A column for each curve, by its label, and a row for each value of x."""
    cells: dict[Any, dict[str, str]] = {}
    for label, rows in curves.items():
        for row in rows:
            cells.setdefault(row.get(x), {})[label] = _cell(row, y)
    places = sorted(cells) if all(isinstance(at, int | float) for at in cells) else list(cells)
    lines = [[heading, *curves]]
    lines = [[_text(cell) for cell in line] for line in lines]
    for place in places:
        first = f"{place:g}" if isinstance(place, float) else "" if place is None else str(place)
        lines.append([_text(first), *(cells[place].get(label, "--") for label in curves)])
    shown = [cell for line in lines[1:] for cell in line[1:]]
    caption += " A dash marks a value that was not found." * any(
        cell.startswith("--") for cell in shown
    )
    caption += " With a dagger, the target is not reached at any SNR measured." * (
        UNREACHED in shown
    )
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    return "\n".join(
        [
            *(r"\begin{table}", r"\centering", rf"\caption{{{_text(caption)}}}"),
            rf"\begin{{tabular}}{{l{'r' * len(curves)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def _text(text: str) -> str:
    """After the end of a row, LaTeX would take a leading [ or * for an argument."""
    escaped = " ".join(text.split()).translate(ESCAPES | LETTERS).replace("--", "-{}-")
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _cell(row: Row, y: str) -> str:
    value, spread = row.get(y), row.get(f"{y}_std")
    if value is None:
        return UNREACHED if y == REQUIRED and is_unreached(dict(row)) else "--"
    if not isinstance(value, int | float):
        return _text(str(value))
    if value == 0 and y in RATES:
        return NO_ERRORS
    return (
        f"${_number(value, y)}$"
        if spread is None
        else rf"${_number(value, y)} \pm {_number(spread, y)}$"
    )


def _number(value: float, column: str) -> str:
    if column.endswith("_db"):
        return f"{value:.2f}"
    if isinstance(value, int) or not 0 < abs(value) < 0.01:
        return str(value) if isinstance(value, int) else f"{value:.3g}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}"
