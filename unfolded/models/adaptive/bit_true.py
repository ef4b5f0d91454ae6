"""The detector that runs the bit-true model. Its factorisation stays in floating point."""

from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.link.channel import Observation
from unfolded.models.adaptive import integer
from unfolded.models.adaptive.channel import factorize
from unfolded.models.adaptive.iteration import Coefficients, coefficients
from unfolded.models.adaptive.model import Adaptive
from unfolded.models.adaptive.output import doubt_slope, least_variance
from unfolded.tables.table import Table


class BitTrue(Detector):
    """One branch of adaptive PS-ADMM in integers, from z, F and the coefficients to 8-bit LLRs.

    It runs on the CPU. Estimates and LLRs come back as the numbers that their codes stand for.

    Args:
        table: An adaptive table.
        qam: The order, or one for each user.
        formats: One word length from 6 to 16, or the `Formats` of each signal.
    """

    mixed_orders = True

    def __init__(self, table: Table, qam: Any, formats: int | integer.Formats = 12) -> None:
        super().__init__(qam)
        self._values = Adaptive().values(table)
        if not isinstance(formats, integer.Formats):
            formats = integer.Formats.of(formats, self.qam.planes)
        self.arithmetic = integer.Arithmetic(formats)

    def saturations(self) -> dict[str, float]:
        """The share of each signal's values that have saturated so far."""
        a = self.arithmetic
        return {name: a.saturated[name] / max(a.seen[name], 1) for name in a.formats._fields}

    def inputs(self, observation: Observation) -> integer.Inputs:
        """Factorise, and round what the integer part starts from."""
        values, code = self._values, self.arithmetic.quantize
        factors = factorize(observation.channel, observation.n0, values, self.qam, branches=1)
        by_layer = [coefficients(factors, values, k) for k in range(len(values["step"]))]
        stacked = Coefficients(*map(torch.stack, zip(*by_layer, strict=True)))
        planes = torch.as_tensor(self.qam.peak + 1.0).log2().round().long()
        return integer.Inputs(
            code("z", torch.view_as_real(observation.matched @ factors.filter)),
            code("coupling", torch.view_as_real(factors.coupling.mT)),
            code("coefficient", stacked.step),
            code("slope", stacked.slope),
            code("coefficient", stacked.reflection),
            code("coefficient", stacked.memory),
            code("coefficient", stacked.gain),
            code("slope", doubt_slope(factors, values)),
            code("variance", least_variance(factors, values)),
            planes * factors.active,
            code("slope", values["doubt_leak"]),
        )

    def estimate(self, observation: Observation) -> Tensor:
        t = integer.layers(self.inputs(observation), self.arithmetic)[-1]["t"]
        return torch.view_as_complex(t.to(observation.n0) / 2**self.arithmetic.formats.t.fraction)

    def soft(self, observation: Observation) -> Tensor:
        inputs = self.inputs(observation)
        t = integer.layers(inputs, self.arithmetic)[-1]["t"]
        codes = integer.llrs(t, inputs, self.arithmetic, 2 * self.qam.planes)
        return codes.to(observation.n0) / 2**self.arithmetic.formats.llr.fraction
