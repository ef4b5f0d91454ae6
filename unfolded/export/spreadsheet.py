"""CSV with a row per layer. Each row names its table, so rows can be sorted and filtered."""

from collections.abc import Sequence

from unfolded.export.common import columns, labels, sections, whole_table_numbers
from unfolded.files import csv_text
from unfolded.tables.reading.arrays import SECTIONS
from unfolded.tables.table import Table


def render(tables: Sequence[Table]) -> str:
    blank = dict.fromkeys(name for table in tables for name in columns(table))
    rows = []
    for table in tables:
        named, numbers = labels(table), columns(table)
        scaling = {"normalize": named.pop("normalize")} if table.version == 1 else {}
        common = {**named, "layers": table.layers, **scaling, "version": table.version}
        common |= whole_table_numbers(table)
        if not table.layers:  # Its numbers stand in a row of their own.
            rows.append({"layer": 0, **blank, **common, SECTIONS: sections(table)})
        for k in range(table.layers):
            own = {name: values[k] for name, values in numbers.items()}
            record = {SECTIONS: sections(table)} if k == 0 and sections(table) else {}
            rows.append({"layer": k + 1, **blank, **own, **common, **record})
    return csv_text(rows)
