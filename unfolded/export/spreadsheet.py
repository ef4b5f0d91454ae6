"""CSV with a row per layer. Each row names its table, so rows can be sorted and filtered."""

from collections.abc import Sequence
from dataclasses import replace

from unfolded.export.common import columns, labels, sections, whole_table_numbers
from unfolded.files import csv_text
from unfolded.tables.reading.arrays import EMPTY_COLUMNS, SECTIONS
from unfolded.tables.table import Table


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
        record = {SECTIONS: sections(table)} if sections(table) else {}
        if not table.layers:  # Its numbers stand in a row of their own.
            rows.append({"layer": 0, **blank, **common, **record})
        for k in range(table.layers):
            own = {name: values[k] for name, values in numbers.items()}
            rows.append({"layer": k + 1, **blank, **own, **common, **({} if k else record)})
    return csv_text(rows)
