"""A table's parameters as LaTeX tables."""

import re
from collections.abc import Sequence
from dataclasses import astuple

from unfolded.export.common import (
    PRINTED_DIGITS,
    columns,
    key,
    layers_caption,
    printed_points,
    printed_rows,
    subject_of,
    whole_table_numbers,
)
from unfolded.export.latex_layout import floats
from unfolded.export.latex_text import ESCAPES, escaped, number
from unfolded.tables.named import WHOLE_TABLE
from unfolded.tables.table import Table

__all__ = ["ESCAPES", "render"]  # Up to release 0.5, ESCAPES was defined here.

GREEK = "alpha|beta|gamma|delta|theta|lambda|mu|xi|rho|sigma|tau|phi"
DEMAPPER = (
    *("symbol weight", "estimate weight", "dual weight"),
    *(r"$\rho$ scale", "noise weight", "correction weight"),
)


def render(tables: Sequence[Table]) -> str:
    """For each table, the numbers by layer with the label tab:KEY, and then any others."""
    return "\n".join(part for table in tables for part in _floats(table))


def _floats(table: Table) -> list[str]:
    subject = subject_of(table)
    rows = [[layer, *map(_cell, values)] for layer, *values in printed_rows(table)]
    grid = [["Layer", *map(_heading, columns(table))], *rows]
    parts = [floats(grid, layers_caption(table), key(table))] if rows else []
    if points := printed_points(table):
        header = ["SNR (dB)", r"$\rho$ factor", r"$\alpha$ factor", *DEMAPPER]
        caption = f"The factors of the penalties and the soft demapper of {subject}, by SNR."
        caption += " The last six numbers are the demapper's coefficients."
        grid = [header, *(list(map(_cell, row)) for row in points)]
        parts.append(floats(grid, caption, f"{key(table)}_by_snr"))
    elif table.readout:
        values = zip(DEMAPPER, astuple(table.readout), strict=True)
        parts.append(_listed(dict(values), f"The soft demapper of {subject}."))
    elif numbers := whole_table_numbers(table):
        named = {_heading(name.removeprefix(WHOLE_TABLE)): x for name, x in numbers.items()}
        whose = f"that all layers of {subject} share" if rows else f"of {subject}, with 0 layers"
        parts.append(_listed(named, f"The parameters {whose}."))
    return parts


def _listed(values: dict[str, float], caption: str) -> str:
    rows = [[name, _cell(f"{value:.{PRINTED_DIGITS}g}")] for name, value in values.items()]
    return floats([["Parameter", "Value"], *rows], caption)


def _heading(name: str) -> str:
    is_greek = re.fullmatch(rf"({GREEK})(_\d)?", name)
    return f"$\\{name}$" if is_greek else escaped(name.replace("_", " "))


def _cell(text: str) -> str:
    """A long row of zeros gives way to a power of ten."""
    is_long = len(text) > 2 * PRINTED_DIGITS
    return f"${number(f'{float(text):.{PRINTED_DIGITS}g}' if is_long else text)}$"
