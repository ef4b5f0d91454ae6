"""A Markdown table."""

import re
from collections.abc import Sequence

from unfolded.export.common import caption, columns, printed_numbers, printed_rows
from unfolded.tables.table import Table


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def _table(table: Table) -> str:
    header = ["layer", *columns(table)]
    rows = [header, ["---:"] * len(header), *printed_rows(table)]
    text = re.sub(r"[\\`*_\[\]<>|&~$!]", r"\\\g<0>", caption(table)) + printed_numbers(table)
    return f"{text}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)
