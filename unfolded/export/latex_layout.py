"""Fits a table into a two-column paper, by wrapping its labels and by turning or splitting it.

The type keeps its size. Cells are LaTeX, and widths are in points.
"""

import math
import re
from collections.abc import Sequence

from unfolded.export.latex_text import BREAK, escaped, width

Grid = Sequence[Sequence[str]]  # The header, and then the rows. The first column labels them.

FLOATS = {"table": 251.0, "table*": 503.0}  # Just below the widths of a column and of a page.
PADDING = 12.0  # Between two columns.
MOST_LINES = 44  # Those that fit on a page, below a caption.
LABEL_LINES = {"header": 3, "row": 2}  # A label is wrapped into about so many, at most.
WIDEST_LABEL = 150.0
# A document without booktabs gets plain rules.
RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))


def floats(grid: Grid, caption: str, name: str = "") -> str:
    """One `table` if the grid fits a column, as it is or turned. Else as few `table*` as hold it.

    Args:
        grid: The cells.
        caption: Plain text.
        name: If given, the first float has the label tab:NAME.
    """
    turned = list(zip(*grid, strict=True))
    layouts = [
        (kind, [part for columns in _by_width(cells, limit) for part in _by_height(columns, limit)])
        for kind, limit in FLOATS.items()
        for cells in (grid, turned)
        if kind == "table*" or _fits(cells, limit)
    ]
    kind, parts = min(layouts, key=lambda layout: (layout[0] == "table*", len(layout[1])))
    label = rf"\label{{tab:{re.sub(r'[^A-Za-z0-9_.-]', '-', name)}}}" if name else ""
    captions = [rf"\caption{{{escaped(caption)}}}{label}"]
    subject = escaped(caption.partition(". ")[0].rstrip("."))
    captions += [rf"\caption{{{subject} (continued).}}"] * (len(parts) - 1)
    return "\n".join(_float(kind, *pair) for pair in zip(captions, parts, strict=True))


def _narrowest(cell: str, row: int, column: int) -> float:
    """Labels can be wrapped between their words, and the other cells cannot."""
    if row and column:
        return width(cell)
    words = re.findall(r"(?:\\.|\$[^$]*\$|\S)+", cell.replace(BREAK, " "))
    even = width(cell) / LABEL_LINES["row" if row else "header"] + PADDING
    return max([min(even, width(cell), WIDEST_LABEL), *map(width, words)])


def _least_widths(grid: Grid) -> list[float]:
    columns = enumerate(zip(*grid, strict=True))
    return [max(_narrowest(cell, i, j) for i, cell in enumerate(cells)) for j, cells in columns]


def _spare(widths: Sequence[float], limit: float) -> float:
    return limit - sum(widths) - PADDING * (len(widths) - 1)


def _fits(grid: Grid, limit: float) -> bool:
    return _spare(_least_widths(grid), limit) >= 0


def _widths(grid: Grid, limit: float) -> list[float]:
    """The spare room goes to the columns in order, until their labels need no wrapping."""
    widths = _least_widths(grid)
    for j, cells in enumerate(zip(*grid, strict=True)):
        widths[j] = min(max(map(width, cells)), widths[j] + max(_spare(widths, limit), 0))
    return widths


def _by_width(grid: Grid, limit: float) -> list[Grid]:
    """Parts that each have the first column, and as many of the others as fit."""
    least, starts = _least_widths(grid), [1]
    for j in range(2, len(least)):
        if _spare([least[0], *least[starts[-1] : j + 1]], limit) < 0:
            starts.append(j)
    spans = zip(starts, [*starts[1:], len(least)], strict=True)
    return [[[row[0], *row[start:end]] for row in grid] for start, end in spans]


def _by_height(grid: Grid, limit: float) -> list[Grid]:
    """Parts of equal length that each have the header, and fit on a page."""
    (header, *rows), first = grid, max(_widths(grid, limit)[0], 1.0)
    lines = max(math.ceil(width(row[0]) / first) for row in grid)
    count = math.ceil(len(rows) / max(MOST_LINES // (lines + (lines > 1) or 1), 1))
    length = math.ceil(len(rows) / count) if rows else 1
    return [[header, *rows[i : i + length]] for i in range(0, len(rows) or 1, length)]


def _float(kind: str, caption: str, grid: Grid) -> str:
    widths = _widths(grid, FLOATS[kind])

    def wrapped(cell: str, row: int, column: int) -> str:
        if width(cell) <= widths[column]:
            return cell
        side = r"\raggedleft" if column else r"\raggedright"
        return rf"\parbox[{'t' if row else 'b'}]{{{widths[column]:.1f}pt}}{{{side} {cell}\strut}}"

    head, *body = (
        " & ".join(wrapped(cell, i, j) for j, cell in enumerate(row)) + r" \\"
        for i, row in enumerate(grid)
    )
    lines = [
        *(rf"\begin{{{kind}}}", r"\centering", RULES, caption, r"\smallskip"),
        rf"\begin{{tabular}}{{@{{}}l{'r' * (len(widths) - 1)}@{{}}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        *(r"\end{tabular}", rf"\end{{{kind}}}"),
    ]
    return "\n".join(lines) + "\n"
