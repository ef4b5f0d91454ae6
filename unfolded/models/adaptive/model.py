"""Adaptive PS-ADMM as a `Model`."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError, check_range, check_whole
from unfolded.kernel import layout, native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.adaptive import guard
from unfolded.models.adaptive.bit_true import BitTrue
from unfolded.models.adaptive.output import Findings
from unfolded.models.adaptive.search import MAX_PATHS
from unfolded.models.base import Model
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.tables.shipped import pretrained
from unfolded.tables.table import Table

MAX_BRANCHES = 64

_whole = partial(Parameter, per_layer=False)
_trend = partial(Parameter, width=3, absent=0.0)

GUARD = {name: _whole(0.0, pace=0.1, absent=0.0) for name in guard.NAMES}
OF_PRIORS = ("trust", "heed")


class Adaptive(Model):
    """docs/adaptive.md has the equations.

    Args:
        branches, paths: See `AdaptivePSADMM`.
        soft_loss: The share of the LLRs' cross-entropy in the training loss.
        guard: Whether training gives the table a guard, and values for priors.
    """

    name, title = "adaptive", "adaptive PS-ADMM"
    mixed_orders = noise_per_channel = has_branches = has_bit_true_form = takes_priors = True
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
        "trust": Parameter(0.0, pace=3.0, absent=0.0),
        "heed": _whole(0.0, pace=2.0, absent=0.0),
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

    def __init__(
        self, branches: int = 1, soft_loss: float = 1.0, paths: int = 0, guard: bool = True
    ) -> None:
        check_range("model.soft_loss", soft_loss, 0, 1)
        check_whole("branches", branches, 1, MAX_BRANCHES)
        check_whole("paths", paths, 0, MAX_PATHS)
        self.branches, self.soft_loss = int(branches), float(soft_loss)
        self.paths, self.guard = int(paths), bool(guard)

    def with_branches(self, branches: int) -> Self:
        check_whole("branches", branches, 1, MAX_BRANCHES)
        (other := copy(self)).branches = int(branches)
        return other

    def with_paths(self, paths: int) -> Self:
        check_whole("paths", paths, 0, MAX_PATHS)
        (other := copy(self)).paths = int(paths)
        return other

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        values = self._readout_defaults(observation.n0) | dict(values)
        findings, own = self.findings(observation, values, qam)
        return findings.estimate(values, own).view_as(observation.matched)

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut:
        findings, own = self.findings(observation, values, qam)
        shape = *observation.matched.shape, 2 * qam.planes
        return lambda fitted: findings.llr({**values, **fitted}, own).view(shape)

    def findings(self, observation: Observation, values: Values, qam: QAM) -> tuple[Findings, QAM]:
        """What the layers, MMSE and the search find, and the constellation on its channels."""
        seen, (count, vectors, _) = observation.with_one_noise_each(), observation.n0.shape
        own = (
            qam if vectors == 1 else qam.of_channels(torch.arange(count).repeat_interleave(vectors))
        )
        values = _without_priors(values) | dict(values)
        return Findings.of(seen, values, own, self.branches, self.paths), own

    def program(self, values: Values, qam: QAM) -> native.Program:
        defaults: Any = {name: parameter.start for name, parameter in self.readout.items()}
        defaults["guarded"] = float(guard.WEIGHTS[0] in values)
        packed = layout.ADAPTIVE.pack(_without_priors(values) | dict(values), defaults)
        program = native.Program(native.ADAPTIVE, len(values["step"]), qam.planes, packed)
        return program._replace(branches=self.branches, paths=self.paths).for_users(qam)

    def values(self, table: Table) -> dict[str, Tensor]:
        """A table has a guard if it has any of the guard's weights."""
        self._check_kind(table)
        declared = {**self.parameters, **self.readout}
        return self._values_of(table, declared | GUARD if _has_guard(table) else declared)

    def exposed(self, table: Table) -> Mapping[str, Parameter]:
        if _has_guard(table):
            return {**self.parameters, **self.readout, **GUARD}
        return {n: p for n, p in self.parameters.items() if n not in OF_PRIORS}

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        return {n: p for n, p in super().trained(qam).items() if self.guard or n not in OF_PRIORS}

    def held(self, start: Values) -> Values:
        """The layers train behind a guard: that of their start, or else a shipped one."""
        if not self.guard:
            return {}
        if guard.WEIGHTS[0] not in start:
            start = self.values(pretrained(2, 1, model=Adaptive.name))
        return {name: start[name] for name in GUARD}

    def inert(self) -> tuple[str, ...]:
        of_branches = ("reach", "falloff", "spread", "scatter", "temper", "thaw", "anchor")
        return of_branches if self.branches == 1 else ()

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        if self.branches > 1 or self.paths:
            raise UnfoldedError("The bit-true model has one branch. Use branches=1 and paths=0.")
        return BitTrue(table, qam, word_length)

    def _readout_defaults(self, like: Tensor) -> dict[str, Tensor]:
        return {name: like.new_tensor(p.start) for name, p in self.readout.items()}


def _has_guard(table: Table) -> bool:
    return any(name in GUARD for name in table.parameters)


def _without_priors(values: Values) -> dict[str, Tensor]:
    """The values for priors, where a table is trained without them."""
    return {"trust": torch.zeros_like(values["step"]), "heed": torch.zeros_like(values["rho"])}
