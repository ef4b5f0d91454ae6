"""Fixed-point tables.

The coded quantities are log2 ρ and log2 of the slope 1 / (1 - α_q / (4^(q-1)·ρ)). The slope is
what the x_q step multiplies by, its code resolves α_q near the bound, and no code breaks the
constraint.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from unfolded.errors import check_range
from unfolded.table import Table

SECTION = "quantization"
WORD_LENGTHS = (2, 32)
MAX_LOG2_SLOPE = 40


def quantize(table: Table, bits: int) -> Table:
    """The table rounded to unsigned `bits`-bit codes, which it records with their scales."""
    check_range("bits", bits, *WORD_LENGTHS)
    slope = np.minimum(np.log2(table.bound / (table.bound - table.alpha)), MAX_LOG2_SLOPE)
    section = {
        "bits": bits,
        "log2_rho": _encode(np.log2(table.rho), bits),
        "log2_slope": _encode(slope, bits),
    }
    rho, alpha = _decode(section)
    return replace(table, rho=rho, alpha=alpha, extra={**table.extra, SECTION: section})


def codes(table: Table) -> dict[str, Any] | None:
    """The table's fixed-point section, unless it has none or was edited since."""
    try:
        rho, alpha = _decode(section := table.extra[SECTION])
        intact = np.allclose(rho, table.rho, 1e-9, 0) and np.allclose(alpha, table.alpha, 1e-9, 0)
    except (KeyError, TypeError, ValueError, IndexError):
        return None
    return section if intact else None


def _encode(values: np.ndarray, bits: int) -> dict[str, Any]:
    offset = float(values.min())
    scale = float(values.max() - offset) / (2**bits - 1) or 1.0
    rounded = np.rint((values - offset) / scale).astype(np.int64)
    return {"offset": offset, "scale": scale, "codes": rounded.tolist()}


def _decode(section: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    rho, slope = (
        np.exp2(part["offset"] + part["scale"] * np.array(part["codes"]))
        for part in (section["log2_rho"], section["log2_slope"])
    )
    return rho, (1 - 1 / slope) * rho[:, None] * 4.0 ** np.arange(slope.shape[1])
