"""Tables whose numbers are rounded to fixed point.

In version 1, the coded quantities are log2 ρ and log2 of the slope 1 / (1 - α_q / (4^(q-1)·ρ)).
The slope is what the x_q step multiplies by, its code resolves α_q near the bound, and no code
breaks the constraint. In version 2, each per-layer parameter is coded between its own extremes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError, check_whole
from unfolded.tables import penalties
from unfolded.tables.table import QUANTIZATION, WORD_LENGTHS, Table

MAX_LOG2_SLOPE = 40


def quantize(table: Table, bits: int) -> Table:
    """Round a table's per-layer numbers to unsigned fixed-point codes.

    Args:
        table: A table of any model but a network.
        bits: The word length, from 2 to 32.

    Returns:
        The rounded table, which records the codes and their scales.

    Raises:
        UnfoldedError: If the word length is out of range, or the table is a network's.
    """
    check_whole("bits", bits, *WORD_LENGTHS)
    if table.is_network:
        raise UnfoldedError(
            f"{table.purpose} is a network, which has no fixed-point form. Export its weights as "
            "they are, and quantise them with torch's tools."
        )
    section: dict[str, Any] = {"bits": bits}
    if table.version == 1:
        slope = np.minimum(np.log2(table.bound / (table.bound - table.alpha)), MAX_LOG2_SLOPE)
        section["log2_rho"] = _encode(np.log2(table.rho), bits)
        section["log2_slope"] = _encode(slope, bits)
    else:
        section["parameters"] = {n: _encode(v, bits) for n, v in table.parameters.items() if v.ndim}
    values = _decode(section, table.version)
    changes: Any = values if table.version == 1 else {"parameters": {**table.parameters, **values}}
    return replace(table, **changes, extra={**table.extra, QUANTIZATION: section})


def codes(table: Table) -> dict[str, Any] | None:
    """The table's fixed-point section, unless it has none or was edited since."""
    try:
        values = _decode(section := table.extra[QUANTIZATION], table.version)
        intact = all(np.allclose(v, table.parameters[n], 1e-9, 0) for n, v in values.items())
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        return None
    return section if intact and "bits" in section else None


def _encode(values: np.ndarray, bits: int) -> dict[str, Any]:
    offset = float(values.min())
    scale = float(values.max() - offset) / (2**bits - 1) or 1.0
    rounded = np.rint((values - offset) / scale).astype(np.int64)
    return {"offset": offset, "scale": scale, "codes": rounded.tolist()}


def _decode(section: dict[str, Any], version: int) -> dict[str, np.ndarray]:
    def linear(part: dict[str, Any]) -> np.ndarray:
        return part["offset"] + part["scale"] * np.array(part["codes"])

    if version == 2:
        return {name: linear(part) for name, part in section["parameters"].items()}
    rho, slope = (np.exp2(linear(section[name])) for name in ("log2_rho", "log2_slope"))
    return {"rho": rho, "alpha": (1 - 1 / slope) * penalties.bound(rho, slope.shape[1])}
