"""CSV with a row per layer. Each row names its table, so rows can be sorted and filtered."""

from collections.abc import Sequence
from dataclasses import replace

from unfolded.export.common import columns, labels, sections, whole_table_numbers
from unfolded.files import csv_text
from unfolded.tables.reading.arrays import EMPTY_COLUMNS, SECTIONS
from unfolded.tables.reading.spreadsheet import CUT
from unfolded.tables.table import Table

PIECE = 32_000  # Excel cuts a cell at 32,767 characters.


def render(tables: Sequence[Table]) -> str:
    blank = dict.fromkeys(name for table in tables for name in columns(table))
    every = dict.fromkeys(name for table in tables for name in whole_table_numbers(table))
    rows = []
    for table in tables:
        named, numbers, whole = labels(table), columns(table), whole_table_numbers(table)
        scaling = {"normalize": named.pop("normalize")} if table.version == 1 else {}
        common = {**named, "layers": table.layers, **scaling, "version": table.version, **whole}
        if table.layers < 2 and table.version == 2 and tables[1:]:
            foreign = [name for name in blank | every if name not in numbers | whole]
            table = replace(table, extra=table.extra | {EMPTY_COLUMNS: foreign})
        # A reader warns if a table that may have sections has lost their column.
        record = _in_cells(sections(table) or ("{}" if whole or table.version > 1 else ""))
        if not table.layers:  # Its numbers stand in a row of their own.
            rows.append({"layer": 0, **blank, **common, **record})
        for k in range(table.layers):
            own = {name: values[k] for name, values in numbers.items()}
            rows.append({"layer": k + 1, **blank, **own, **common, **({} if k else record)})
    return csv_text(rows)


def _in_cells(text: str) -> dict[str, str]:
    """The columns `sections`, `sections_2` and so on. The marks keep a piece from being altered."""
    cells = {}
    for number, start in enumerate(range(0, len(text), PIECE), start=1):
        before, after = CUT if start else "", CUT if start + PIECE < len(text) else ""
        name = f"{SECTIONS}_{number}" if start else SECTIONS
        cells[name] = before + text[start : start + PIECE] + after
    return cells
