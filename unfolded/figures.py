"""Figures at the size and in the type of a journal's column, written atomically."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from unfolded.errors import warn
from unfolded.files import write_all

MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")
COLUMN, PAGE = 3.48, 6.96  # In inches. A journal's column has 252 pt, and its page 504 or more.
FONT_SIZE, SMALL_FONT_SIZE = 8, 7
CHARACTER_WIDTH = 0.56  # In ordinary words, as a share of the font's size.
LEGEND_STYLE: dict[str, Any] = {
    "fontsize": SMALL_FONT_SIZE,
    "handlelength": 2.2,
    "handletextpad": 0.5,
    "columnspacing": 1.0,
    "labelspacing": 0.25,
    "borderpad": 0.2,
    "borderaxespad": 0.2,
}
MOST_IN_ORDER = 5  # Entries of a legend.
# In a legend, in points: the room for a key with its gaps, and the distance between two lines.
KEY_WIDTH, LINE_HEIGHT = 3.7 * SMALL_FONT_SIZE, 1.3 * SMALL_FONT_SIZE


class PaperFigure(Figure):
    """A figure that is saved with TrueType fonts, since publishers refuse those of Type 3."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def get_tightbbox(self, renderer: Any = None, *, bbox_extra_artists: Any = None) -> Bbox:
        """With the legend below the panels, which bbox_inches="tight" would otherwise cut off."""
        legends = [legend for panel in self.axes if (legend := panel.get_legend())]
        boxes = [legend.get_window_extent(renderer) for legend in legends if legend.get_visible()]
        rest = super().get_tightbbox(renderer, bbox_extra_artists=bbox_extra_artists)
        return Bbox.union(
            [rest, *(box.transformed(self.dpi_scale_trans.inverted()) for box in boxes)]
        )


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (COLUMN, 2.4)
) -> tuple[Figure, np.ndarray]:
    """A figure and its flat array of panels, each of `size` inches."""
    figure = PaperFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.grid(alpha=0.35, linewidth=0.5)
        panel.tick_params(which="both", labelsize=SMALL_FONT_SIZE, pad=2)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(FONT_SIZE)
            axis.get_offset_text().set_fontsize(SMALL_FONT_SIZE)
            axis.labelpad = 2
    return figure, panels


def new_panels(count: int) -> tuple[Figure, np.ndarray]:
    """A figure with so many panels. Up to 12 fit a column, and more take the page's width."""
    columns = 1 if count <= 3 else 2 if count <= 12 else 4
    rows = math.ceil(count / columns)
    height = {1: 2.4, 2: 1.8}.get(count, min(1.55, 7.5 / rows))
    figure, panels = new_figure(rows, columns, (COLUMN / min(columns, 2), height))
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def set_title(on: Figure | Axes, text: str) -> None:
    """Put a user's text above a figure or a panel, wrapped at its commas if it is too wide."""
    figure: Any = on.get_figure(root=True)
    inches = figure.get_figwidth()
    if isinstance(on, Axes):  # The labels of its y axis take some of its share.
        place = on.get_subplotspec()
        inches = inches / (place.get_gridspec().ncols if place else 1) - 0.45
    size = FONT_SIZE if inches > COLUMN / 2 else SMALL_FONT_SIZE
    write = on.set_title if isinstance(on, Axes) else figure.suptitle
    width, gap = max(int(72 * inches / size / CHARACTER_WIDTH), 24), "\N{NO-BREAK SPACE}"
    parts = (part.replace(" ", gap) if len(part) < width else part for part in text.split(", "))
    write(literal(", ".join(parts), width).replace(gap, " "), fontsize=size)


def add_legend(panel: Axes, entries: Mapping[str, Artist]) -> Legend:
    """Put a legend below all panels, in as many columns as fit. The figure grows to make room.

    Args:
        panel: The one whose `get_legend` then returns it.
        entries: The lines, by their labels in plain text.
    """
    figure: Any = panel.get_figure(root=True)
    room = 72 * figure.get_figwidth() - 4
    labels, columns = min(_legend_layouts(list(entries), room), key=lambda n: len(n[0]) / n[1])
    texts = [_wrapped(label, room) for label in labels]
    lines = math.ceil(sum(text.count("\n") + 1 for text in texts) / columns)
    added, height = (lines * LINE_HEIGHT + 4) / 72, figure.get_figheight()
    figure.set_figheight(height + added)
    share = added / (height + added)
    figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))
    legend = panel.legend(
        [entries.get(label) or Line2D([], [], visible=False) for label in labels],
        texts,
        loc="lower center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=figure.transFigure,
        ncols=columns,
        frameon=False,
        **LEGEND_STYLE,
    )
    legend.set_in_layout(False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return legend


def _legend_layouts(labels: list[str], room: float) -> Iterator[tuple[list[str], int]]:
    """The labels, column by column, and the number of columns, for layouts within `room` points."""

    def fits(columns: Iterable[Iterable[str]]) -> bool:
        return sum(max(map(_text_width, column)) + KEY_WIDTH for column in columns) <= room

    yield labels, 1
    for count in range(2, len(labels) + 1):
        if fits(np.array_split(labels, count)):
            yield labels, count
    # A long list may give up its order, and have its short labels beside the long ones.
    wide = [label for label in labels if _text_width(label) + KEY_WIDTH > room / 2]
    narrow = [label for label in labels if label not in wide]
    if len(labels) > MOST_IN_ORDER and wide and narrow and fits([wide, narrow]):
        rows = list(zip_longest(wide, narrow, fillvalue=""))
        yield [row[column] for column in (0, 1) for row in rows], 2


def _wrapped(label: str, room: float) -> str:
    share = (room - KEY_WIDTH) / max(_text_width(label), 1)
    return label if share >= 1 else textwrap.fill(label, int(0.85 * share * len(label)))


@cache
def _text_width(text: str) -> float:
    """In points, in a legend."""
    font = FontProperties(size=SMALL_FONT_SIZE)
    with warnings.catch_warnings(action="ignore"):  # `render` names the characters that it lacks.
        return text_to_path.get_text_width_height_descent(" ".join(text.split()), font, False)[0]


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf, the latter with TrueType fonts, as publishers ask."""
    png = render(figure)
    figure.set_layout_engine(
        "none"
    )  # Finding the same layout again would take a third of the time.
    write_all({stem.with_suffix(".png"): png, stem.with_suffix(".pdf"): render(figure, "pdf")})


def render(figure: Figure, format: str = "png", dpi: int = 220) -> bytes:
    """The content of a file. A PDF has TrueType fonts, also if the figure is a user's."""
    content = io.BytesIO()
    with (
        matplotlib.rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(record=True) as raised,
    ):
        warnings.filterwarnings("always", MISSING_GLYPH.pattern)
        figure.savefig(content, format=format, dpi=dpi)
    missing = set()
    for warning in raised:
        if found := MISSING_GLYPH.match(str(warning.message)):
            missing.add(chr(int(found[1])))
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    if missing:
        _warn_once("".join(sorted(missing)))
    return content.getvalue()


@cache
def _warn_once(characters: str) -> None:
    """Matplotlib would warn of each character, in each file that it writes."""
    warn(
        f"The font of the figures lacks the characters {characters}, which are drawn as boxes. "
        "Add a font that has them to font.family in your matplotlibrc."
    )


def literal(text: str, width: int = 56) -> str:
    """A user's text, wrapped, that matplotlib takes neither for mathematics nor for hidden."""
    wrapped = textwrap.fill(text, width, max_lines=4).replace("$", r"\$")
    return f"\u200b{wrapped}" if wrapped.startswith("_") else wrapped
