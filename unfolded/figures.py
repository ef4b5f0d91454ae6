"""Figures at the size and in the type of a journal's column, written atomically."""

import io
import re
import textwrap
import warnings
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from unfolded.errors import warn
from unfolded.files import write_all

MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.6)
) -> tuple[Figure, np.ndarray]:
    """A figure and its flat array of panels, each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.grid(alpha=0.35, linewidth=0.5)
        panel.tick_params(labelsize=9)
    return figure, panels


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf, the latter with TrueType fonts, as publishers ask."""
    write_all({stem.with_suffix(f".{suffix}"): render(figure, suffix) for suffix in ("png", "pdf")})


def render(figure: Figure, format: str = "png", dpi: int = 160) -> bytes:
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
