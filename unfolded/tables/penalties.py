"""The numbers of a version 1 table: the penalties and the demapper of PS-ADMM."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError, check_choice, check_range
from unfolded.system import MAX_LAYERS, QAM_ORDERS, planes_of

MODEL = "ps_admm"
ORDERS = QAM_ORDERS[:4]
RHO_RANGE = (1e-12, 1e12)  # Wide for any use, and safe in float32.
# A table has this section, as true, if its demapper takes the inverse of the last layer.
SHARES_INVERSE = "demapper_shares_inverse"


@dataclass(frozen=True)
class Readout:
    """The coefficients of PS-ADMM's soft demapper, which turns the last layer's state into LLRs.

    models/ps_admm/README.md has the equations. The defaults serve a table without coefficients.
    """

    symbol_weight: float = 0.0
    estimate_weight: float = 0.9
    dual_weight: float = -0.4
    rho_scale: float = 5.0
    noise_weight: float = 1.5
    correction_weight: float = 0.01

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            signed = name in ("symbol_weight", "estimate_weight", "dual_weight")
            check_range(f"readout.{name}", value, -1e6 if signed else 1e-9, 1e6)

    @classmethod
    def from_dict(cls, section: Any) -> "Readout":
        """Read a table's section `readout`, which must have exactly the class's fields."""
        names = {field.name for field in fields(cls)}
        if not (isinstance(section, dict) and set(section) == names):
            raise UnfoldedError(f"readout must hold exactly {', '.join(sorted(names))}.")
        return cls(**section)


def bound(rho: np.ndarray, planes: int) -> np.ndarray:
    """Compute the strict upper bound of α_q.

    Args:
        rho: ρ of each layer, [layers].
        planes: Q, half the number of bits in a symbol.

    Returns:
        4^(q-1)·ρ for q = 1 ... Q, [layers, Q].
    """
    return rho[:, None] * 4.0 ** np.arange(planes)


def check(qam: int, rho: np.ndarray, alpha: np.ndarray) -> None:
    """Check PS-ADMM's penalties.

    Args:
        qam: The QAM order, 4^Q.
        rho: [layers].
        alpha: [layers, Q].

    Raises:
        UnfoldedError: If the shapes do not fit the order, or 0 <= α_q < 4^(q-1)·ρ does not hold.
    """
    check_choice("qam", qam, ORDERS)
    planes = planes_of(qam)
    if rho.ndim != 1 or alpha.shape != (rho.size, planes):
        raise UnfoldedError(
            f"rho has shape {list(rho.shape)} and alpha {list(alpha.shape)}. "
            f"{qam}-QAM needs one rho and {planes} alpha for each layer."
        )
    check_range("layers", len(rho), 1, MAX_LAYERS)
    for layer, value in enumerate(rho, start=1):
        check_range(f"In layer {layer}, rho", value, *RHO_RANGE)
    limit = bound(rho, planes)
    broken = np.argwhere(~((alpha >= 0) & (alpha < limit)))
    if len(broken):
        k, q = broken[0]
        raise UnfoldedError(
            f"The constraint 0 <= alpha_q < 4^(q-1)*rho fails in layer {k + 1}, q={q + 1}: "
            f"alpha_{q + 1} is {alpha[k, q]}. Keep it from 0 to below {limit[k, q]}."
        )
