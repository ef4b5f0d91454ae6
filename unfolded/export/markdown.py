"""A Markdown table."""

import re
from collections.abc import Sequence

from unfolded.export.common import (
    BY_SNR_CAPTION,
    caption,
    columns,
    printed_numbers,
    printed_points,
    printed_rows,
)
from unfolded.tables import by_snr
from unfolded.tables.table import Table


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def _table(table: Table) -> str:
    text = re.sub(r"[\\`*_\[\]<>|&~$!]", r"\\\g<0>", caption(table)) + printed_numbers(table)
    parts = [f"{text}\n", _grid(["layer", *columns(table)], printed_rows(table))]
    if points := printed_points(table):
        parts += [f"{BY_SNR_CAPTION}\n", _grid(by_snr.COLUMNS, points)]
    return "\n".join(parts)


def _grid(header: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---:"] * len(header), *body])
