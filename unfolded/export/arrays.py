"""NumPy's npz and MATLAB's mat, which hold the same named arrays."""

import io
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from unfolded.export.common import key, readout_fields, sections
from unfolded.reading import FORMAT, VERSION
from unfolded.reading.arrays import SECTIONS
from unfolded.table import Table


def render_npz(tables: Sequence[Table]) -> bytes:
    content = io.BytesIO()
    np.savez(content, **_arrays(tables))
    return content.getvalue()


def render_mat(tables: Sequence[Table]) -> bytes:
    from scipy.io import savemat

    # In MATLAB, arithmetic with an integer rounds its result, so all numbers are doubles.
    arrays = {name: float(v) if isinstance(v, int) else v for name, v in _arrays(tables).items()}
    content = io.BytesIO()
    savemat(content, arrays, oned_as="column")
    return content.getvalue()


def _arrays(tables: Sequence[Table]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for table in tables:
        named = {
            "format": FORMAT,
            "version": VERSION,
            **asdict(table.system),
            "normalize": table.normalize,
            "rho": table.rho,
            "alpha": table.alpha,
            **readout_fields(table),
            **({SECTIONS: sections(table)} if sections(table) else {}),
        }
        prefix = f"{key(table)}__" if len(tables) > 1 else ""
        arrays |= {prefix + name: value for name, value in named.items()}
    return arrays
