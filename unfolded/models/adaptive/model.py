"""Adaptive PS-ADMM as a `Model`."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError, check_range, check_whole
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.adaptive import output
from unfolded.models.adaptive.channel import Factors, factorize
from unfolded.models.adaptive.iteration import unroll
from unfolded.models.base import Model, ReadOut, pack
from unfolded.models.parameters import Parameter, Values
from unfolded.tables.table import Table

if TYPE_CHECKING:
    from unfolded.models.adaptive.detector import AdaptivePSADMM

MAX_BRANCHES = 64

_whole = partial(Parameter, per_layer=False)
_trend = partial(Parameter, width=3, absent=0.0)


class Adaptive(Model):
    """The kernel reads the parameters in this order: see kernel/c/adaptive_channel.h."""

    name, title = "adaptive", "adaptive PS-ADMM"
    mixed_orders = noise_per_channel = has_branches = has_bit_true_form = True
    parameters = {
        "rho": _whole(1.3, low=0, pace=0.7),
        "balance": _whole(0.3, pace=0.5, absent=0.0),
        "ease": _whole(1.0, low=0, absent=0.0),
        "reach": _whole(0.15, pace=0.25, absent=0.0),
        "falloff": _whole(0.4, pace=0.5, absent=0.0),
        "step": Parameter((1.6, 1.3, 1.1, 1.0, 1.0), pace=0.5),
        "sharpness": Parameter((0.15, 0.25, 0.7, 1.1, 2.0), low=0),
        "reflection": Parameter((0.2, 0.9, 1.0, 1.4, 1.0), pace=0.5),
        "memory": Parameter((0.2, 0.0, 0.2, 0.25, 0.3), pace=0.5),
        "shrink": Parameter((1.0, 0.4, 0.2), absent=0.0),
        "spread": Parameter((3.5, 1.0, 0.5, 0.35, 0.2), low=0, pace=0.7, absent=1.0),
        "step_trend": _trend(),
        "sharpness_trend": _trend(pace=1.5),
        "reflection_trend": _trend(),
        "memory_trend": _trend(),
    }
    readout = {
        "own_noise": _whole(1.0, low=0),
        "own_leak": _whole(0.1, low=0),
        "prior_leak": _whole(0.2, low=0),
        "doubt_leak": _whole(6.0, low=0),
        "doubt_sharpness": _whole(0.7, low=0),
        "scatter": _whole(0.1, low=0),
        "temper": _whole(1.0, low=0),
        "thaw": _whole(0.4, low=0),
        "anchor": _whole(0.2, low=0),
        "llr_limit": _whole(30.0, low=10, high=60),
    }

    readout_bers = (0.3, 0.1, 0.03, 0.005, 0.0005)

    def __init__(self, branches: int = 1, soft_loss: float = 1.0) -> None:
        check_range("model.soft_loss", soft_loss, 0, 1)
        check_whole("branches", branches, 1, MAX_BRANCHES)
        self.branches, self.soft_loss = int(branches), float(soft_loss)

    def with_branches(self, branches: int) -> "Adaptive":
        return type(self)(branches, self.soft_loss)

    def inert(self) -> tuple[str, ...]:
        of_branches = ("reach", "falloff", "spread", "scatter", "temper", "thaw", "anchor")
        return of_branches if self.branches == 1 else ()

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        seen, own = _one_noise_each(observation, qam)
        return self._layers(seen, values, own)[0].best().view_as(observation.matched)

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut:
        seen, own = _one_noise_each(observation, qam)
        state, shape = self._layers(seen, values, own), observation.matched.shape
        return lambda fitted: output.read_out(*state, fitted, own).view(*shape, 2 * qam.planes)

    def program(self, values: Values, qam: QAM) -> native.Program:
        layers = len(values["step"])
        packed = pack(values, {**self.parameters, **self.readout}, layers)
        program = native.Program(native.ADAPTIVE, layers, qam.planes, packed, True, self.branches)
        return program.for_users(qam)

    def detector(self, table: Table, qam: Any = None) -> "AdaptivePSADMM":
        from unfolded.models.adaptive.detector import AdaptivePSADMM

        return AdaptivePSADMM(table, self.branches, qam=qam)

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        from unfolded.models.adaptive.bit_true import BitTrue

        if self.branches > 1:
            raise UnfoldedError("The bit-true model has one branch. Use branches=1.")
        return BitTrue(table, qam, word_length)

    def _layers(
        self, observation: Observation, values: Values, qam: QAM
    ) -> tuple[output.Candidates, Factors]:
        factors = factorize(observation.channel, observation.n0, values, qam, self.branches)
        layers = unroll(observation.matched, factors, values, qam)
        return output.Candidates.of(layers, observation, qam), factors


def _one_noise_each(observation: Observation, qam: QAM) -> tuple[Observation, QAM]:
    """The factorisation depends on N0, so a vector with an N0 of its own gets its own channel."""
    count, vectors, _ = observation.n0.shape
    if vectors == 1:
        return observation, qam
    index = torch.arange(count).repeat_interleave(vectors)
    r, n0 = (rows.flatten(0, 1)[:, None] for rows in (observation.r, observation.n0))
    return Observation(observation.channel[index], r, n0), qam.of_channels(index)
