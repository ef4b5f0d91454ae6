"""A table's parameters as Markdown tables."""

import re
from collections.abc import Sequence

from unfolded.export.common import (
    PRINTED_DIGITS,
    columns,
    layers_caption,
    printed_points,
    printed_rows,
    subject_of,
    whole_table_numbers,
)
from unfolded.tables import by_snr
from unfolded.tables.table import Table

BY_SNR_CAPTION = "The factors of the penalties, and the weights of the soft demapper, by SNR."


def render(tables: Sequence[Table]) -> str:
    return "\n".join(part for table in tables for part in _parts(table))


def _parts(table: Table) -> list[str]:
    """The numbers by layer, and then any others."""
    parts = []
    if rows := printed_rows(table):
        parts.append(_grid(layers_caption(table), ["layer", *columns(table)], rows))
    if points := printed_points(table):
        parts.append(_grid(BY_SNR_CAPTION, by_snr.COLUMNS, points))
    elif numbers := whole_table_numbers(table):
        whose = "that all layers share" if rows else f"of {subject_of(table)}, with 0 layers"
        caption = "The soft demapper." if table.readout else f"The parameters {whose}."
        listed = [[n.partition("_")[2], f"{x:.{PRINTED_DIGITS}g}"] for n, x in numbers.items()]
        parts.append(_grid(caption, ["parameter", "value"], listed))
    return parts


def _grid(caption: str, header: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    text = re.sub(r"[\\`*_\[\]<>|&~$!]", r"\\\g<0>", caption)
    lines = (f"| {' | '.join(row)} |\n" for row in [header, ["---:"] * len(header), *body])
    return f"{text}\n\n{''.join(lines)}"
