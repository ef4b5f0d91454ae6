"""NumPy's npz and MATLAB's mat, which hold the same named arrays."""

import io
from collections.abc import Sequence
from typing import Any

from unfolded.export.common import key, labels, sections, whole_table_numbers
from unfolded.tables import array_files
from unfolded.tables.formats import FORMAT
from unfolded.tables.reading.arrays import SECTIONS
from unfolded.tables.table import Table


def render_npz(tables: Sequence[Table]) -> bytes:
    return array_files.npz(_arrays(tables))


def render_mat(tables: Sequence[Table]) -> bytes:
    from scipy.io import savemat

    # In MATLAB, arithmetic with an integer rounds its result, so all numbers are doubles.
    arrays = {name: float(v) if isinstance(v, int) else v for name, v in _arrays(tables).items()}
    content = io.BytesIO()
    savemat(content, arrays, oned_as="column")
    return content.getvalue()


def _arrays(tables: Sequence[Table]) -> dict[str, Any]:
    if tables[0].is_network:
        return array_files.variables(tables[0].outline(), tables[0].weights)
    arrays: dict[str, Any] = {}
    for table in tables:
        named = {
            "format": FORMAT,
            "version": table.version,
            **labels(table),
            **{name: values for name, values in table.parameters.items() if values.ndim},
            **whole_table_numbers(table),
            **({SECTIONS: sections(table)} if sections(table) else {}),
        }
        prefix = f"{key(table)}__" if len(tables) > 1 else ""
        arrays |= {prefix + name: value for name, value in named.items()}
    return arrays
