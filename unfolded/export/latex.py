"""A table's parameters as LaTeX tables."""

import re
from collections.abc import Sequence
from dataclasses import astuple

from unfolded.export.common import (
    PRINTED_DIGITS,
    columns,
    key,
    printed_points,
    printed_rows,
    whole_table_numbers,
)
from unfolded.export.latex_layout import floats
from unfolded.export.latex_text import ESCAPES, escaped, number
from unfolded.tables import fixed_point
from unfolded.tables.named import WHOLE_TABLE
from unfolded.tables.table import Table

__all__ = ["ESCAPES", "render"]  # Up to release 0.5, ESCAPES was defined here.

GREEK = "alpha|beta|gamma|delta|theta|lambda|mu|xi|rho|sigma|tau|phi"
DEMAPPER = (
    *("symbol weight", "estimate weight", "dual weight"),
    *(r"$\rho$ scale", "noise weight", "correction weight"),
)
CHANNELS = {"rayleigh": "Rayleigh", "kronecker": "Kronecker", "rician": "Rician"}
CHANNELS |= {"umi": "3GPP UMi", "uma": "3GPP UMa"}


def render(tables: Sequence[Table]) -> str:
    """For each table, the numbers by layer with the label tab:KEY, and then any others."""
    return "\n".join(part for table in tables for part in _floats(table))


def _floats(table: Table) -> list[str]:
    subject = f"PS-ADMM for {table.purpose}" if table.version == 1 else f"the model {table.purpose}"
    rows = [[layer, *map(_cell, values)] for layer, *values in printed_rows(table)]
    grid = [["Layer", *map(_heading, columns(table))], *rows]
    parts = [floats(grid, _caption(table, subject), key(table))] if rows else []
    if points := printed_points(table):
        header = ["SNR (dB)", r"$\rho$ factor", r"$\alpha$ factor", *DEMAPPER]
        caption = f"The factors of the penalties and the soft demapper of {subject}, by SNR."
        caption += " The last six numbers are the demapper's coefficients."
        parts.append(floats([header, *(list(map(_cell, row)) for row in points)], caption))
    elif table.readout:
        values = zip(DEMAPPER, astuple(table.readout), strict=True)
        parts.append(_listed(dict(values), f"The soft demapper of {subject}."))
    elif numbers := whole_table_numbers(table):
        named = {_heading(name.removeprefix(WHOLE_TABLE)): x for name, x in numbers.items()}
        whose = f"that all layers of {subject} share" if rows else f"of {subject}, with 0 layers"
        parts.append(_listed(named, f"The parameters {whose}."))
    return parts


def _caption(table: Table, subject: str) -> str:
    sentences = [f"The parameters in each layer of {subject}."]
    if table.version == 1 and table.normalize == "matrix":
        sentences.append("They apply to H with entries of unit mean power.")
    if isinstance(channel := table.training.get("channel"), dict):
        path, kind = channel.get("path"), str(channel.get("kind"))
        trained_on = f"the channels in {path}" if path else f"{CHANNELS.get(kind, kind)} channels"
        sentences.append(f"They were trained on {trained_on}.")
    if section := fixed_point.codes(table):
        sentences.append(f"They are quantised to {section['bits']} bits.")
    return " ".join(sentences)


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
