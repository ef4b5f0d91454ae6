"""The detector that runs the bit-true model. Its factorisation stays in floating point."""

from typing import Any

import torch
from torch import Tensor

from unfolded.adaptive import guard
from unfolded.adaptive.belief import Belief
from unfolded.adaptive.bit_true import integer, integer_guard
from unfolded.adaptive.bit_true.integer_guard import COST, LOG, GuardInputs
from unfolded.adaptive.branches import doubt_slope, least_variance
from unfolded.adaptive.channel import Users, factorize
from unfolded.adaptive.iteration import Coefficients, coefficients
from unfolded.adaptive.linear import Linear
from unfolded.adaptive.output import channel_features, within_cells
from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError, warn
from unfolded.link.channel import Observation
from unfolded.models import registry
from unfolded.models.integers import on_cpu
from unfolded.tables.table import Table

TOLERATED_SATURATION = 0.05
LARGEST_METRIC = 2.0**18


class BitTrue(Detector):
    """One branch of adaptive PS-ADMM in integers, from z, F and the coefficients to 8-bit LLRs.

    It runs on the CPU, wherever its inputs are. Estimates and LLRs come back as the numbers that
    their codes stand for.

    Args:
        table: An adaptive table.
        qam: The order, or one for each user.
        formats: One word length from 6 to 16, or the `Formats` of each signal.
    """

    mixed_orders = True

    def __init__(self, table: Table, qam: Any, formats: int | integer.Formats = 12) -> None:
        super().__init__(qam)
        if not table.layers:
            raise UnfoldedError("The bit-true model is that of the layers. Use layers=5 or 10.")
        self._values = registry.load("adaptive")().values(table)
        self.has_guard = guard.WEIGHTS[0] in self._values
        if not isinstance(formats, integer.Formats):
            formats = integer.Formats.of(formats, self.qam.planes)
        self.arithmetic = integer.Arithmetic(formats)
        if formats.z.largest < (2**self.qam.planes - 1) << formats.z.fraction:
            warn(
                f"{formats.z.bits} bits cannot hold {self.qam.order}-QAM, so its outer levels "
                f"saturate. Use a word length of {self.qam.planes + 3} or more."
            )

    def saturations(self) -> dict[str, float]:
        """The share of each signal's values that have saturated so far."""
        return self.arithmetic.saturations()

    def warn_of_saturation(self) -> None:
        """Warn if the word length is too short for the signals seen so far."""
        saturated = self.saturations()
        name, bits = max(("z", "t"), key=saturated.__getitem__), self.arithmetic.formats.z.bits
        if (worst := saturated[name]) > TOLERATED_SATURATION:
            warn(
                f"At a word length of {bits}, {worst:.0%} of the values of {name} saturate. "
                f"{self.qam.order}-QAM needs at least {self.qam.planes + 3} bits, and more at a "
                "low SNR. Use a longer word."
            )

    def inputs(self, observation: Observation) -> integer.Inputs:
        """Factorise an observation's channels, and return the codes that the layers start from."""
        values, code = self._values, self.arithmetic.quantize
        users = Users.of(observation.channel, observation.n0, values["rho"], self.qam)
        factors = factorize(users, torch.ones_like(users.powers), values, 1, observation.r)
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

    def guard_inputs(self, observation: Observation) -> GuardInputs:
        """Run MMSE on an observation, and return the codes that the guard starts from."""
        values, code = self._values, self.arithmetic.quantize
        users = Users.of(observation.channel, observation.n0, values["rho"], self.qam)
        belief = Belief.of(observation, self.qam)
        linear = Linear.of(observation, users, belief, "fine_floor" in values)
        scale = (LARGEST_METRIC / linear.metric.real.amax((1, 2), keepdim=True)).clamp(max=1)
        features, outputs = channel_features(linear, users, belief), integer_guard.OUTPUTS
        steady = [sum(values[f"{o}_{name}"] * x for name, x in features.items()) for o in outputs]
        weights = [[values[f"{o}_{name}"] for name in integer_guard.FEATURES] for o in outputs]
        return GuardInputs(
            code("z", torch.view_as_real(linear.t)),
            code("z", torch.view_as_real(linear.centre)),
            integer.nearest(torch.view_as_real(scale * linear.metric.mT), COST),
            integer.nearest(scale * linear.flat, COST),
            code("precision", 1 / linear.typical),
            integer.nearest(torch.stack(steady, -1).clamp(-guard.SUM_LIMIT, guard.SUM_LIMIT), LOG),
            integer.nearest(torch.tensor(weights), LOG).clamp(-LOG.largest, LOG.largest),
        )

    def estimate(self, observation: Observation) -> Tensor:
        return self._estimate(on_cpu(observation)).to(observation.r.device)

    def soft(self, observation: Observation) -> Tensor:
        return self._soft(on_cpu(observation)).to(observation.r.device)

    def _estimate(self, observation: Observation) -> Tensor:
        inputs, a = self.inputs(observation), self.arithmetic
        codes = integer.layers(inputs, a)[-1]["t"]

        def signal(x: Tensor) -> Tensor:
            return torch.view_as_complex(x.to(observation.n0) / 2**a.formats.t.fraction)

        if not self.has_guard:
            return signal(codes)
        given = self.guard_inputs(observation)
        llr, weight = integer_guard.guarded(codes, inputs, given, a, 2 * self.qam.planes)
        trust = (weight.to(observation.n0) / 2**LOG.fraction).sigmoid()
        t = signal(codes) + trust * signal(given.mmse - codes)
        return within_cells(t, llr, self.qam) * (inputs.planes > 0)

    def _soft(self, observation: Observation) -> Tensor:
        inputs, a, width = self.inputs(observation), self.arithmetic, 2 * self.qam.planes
        t = integer.layers(inputs, a)[-1]["t"]
        if self.has_guard:
            found = integer_guard.guarded(t, inputs, self.guard_inputs(observation), a, width)
            codes = integer_guard.rounded(found, a)
        else:
            codes = integer.llrs(t, inputs, a, width)
        return codes.to(observation.n0) / 2**a.formats.llr.fraction
