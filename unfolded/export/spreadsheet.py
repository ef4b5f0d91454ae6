"""CSV with a row per layer. Each row names its table, so rows can be sorted and filtered."""

from collections.abc import Sequence
from dataclasses import asdict

from unfolded.export.common import readout_fields, sections
from unfolded.files import csv_text
from unfolded.reading import VERSION
from unfolded.reading.arrays import SECTIONS
from unfolded.table import Table


def render(tables: Sequence[Table]) -> str:
    planes = max(table.system.planes for table in tables)
    rows = [
        {
            "layer": k + 1,
            "rho": float(table.rho[k]),
            **dict.fromkeys(f"alpha_{q}" for q in range(1, planes + 1)),
            **{f"alpha_{q}": alpha for q, alpha in enumerate(table.alpha[k].tolist(), start=1)},
            **asdict(table.system),
            "layers": table.layers,
            "normalize": table.normalize,
            "version": VERSION,
            **readout_fields(table),
            **({SECTIONS: sections(table)} if k == 0 and sections(table) else {}),
        }
        for table in tables
        for k in range(table.layers)
    ]
    return csv_text(rows)
