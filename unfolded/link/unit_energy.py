"""QAM with a mean energy of one, as 3GPP, Sionna and most papers scale it."""

import math
from typing import Any

from unfolded.link.qam import QAM


class UnitEnergyQAM:
    """What a receiver needs of `QAM`, for symbols that are divided by √Es.

    The methods take and return the same as those of `QAM`.

    Attributes:
        integers: The same constellation on the odd integers.
        amplitude: √Es, which turns these symbols into those.
    """

    energy = 1.0

    def __init__(self, integers: QAM) -> None:
        self.integers, self.amplitude = integers, math.sqrt(integers.energy)
        self.order, self.planes = integers.order, integers.planes
        self.peak = integers.peak / self.amplitude

    def modulate(self, bits: Any) -> Any:
        """Map Gray labels to symbols."""
        return self.integers.modulate(bits) / self.amplitude

    def slice(self, x: Any) -> Any:
        """Decide for the nearest symbols."""
        return self.integers.slice(x * self.amplitude) / self.amplitude

    def bits(self, x: Any) -> Any:
        """Decide for the nearest symbols, and give their Gray labels."""
        return self.integers.bits(x * self.amplitude)

    def bit_errors(self, estimate: Any, x: Any) -> Any:
        """Count the wrong bits of each symbol."""
        return self.integers.bit_errors(estimate * self.amplitude, x * self.amplitude)
