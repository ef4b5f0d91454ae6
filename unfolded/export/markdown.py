"""A Markdown table."""

import re
from collections.abc import Sequence

from unfolded.export.common import caption, printed_readout, printed_rows
from unfolded.table import Table


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def _table(table: Table) -> str:
    header = ["layer", "rho", *(f"alpha_{q + 1}" for q in range(table.system.planes))]
    rows = [header, ["---:"] * len(header), *printed_rows(table)]
    text = re.sub(r"[\\`*_\[\]<>|&~$!]", r"\\\g<0>", caption(table)) + printed_readout(table)
    return f"{text}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)
