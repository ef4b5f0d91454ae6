"""Adaptive PS-ADMM as a `Model`."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.adaptive import guard
from unfolded.adaptive.bit_true.detector import BitTrue
from unfolded.adaptive.detector import AdaptivePSADMM
from unfolded.adaptive.layerless import Searched
from unfolded.adaptive.output import Findings
from unfolded.adaptive.search import MAX_PATHS
from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError, check_choice, check_range, check_whole
from unfolded.kernel import layout, native
from unfolded.link.channel import Observation
from unfolded.link.devices import constant
from unfolded.link.qam import QAM
from unfolded.models.base import Model
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.tables.shipped import pretrained
from unfolded.tables.table import Table

MAX_BRANCHES = 64
STAGES = "unfolded.adaptive.training.stages.AdaptiveStages"

_whole = partial(Parameter, per_layer=False)
_trend = partial(Parameter, width=3, absent=0.0)

GUARD = {name: _whole(0.0, pace=0.1, absent=0.0) for name in guard.NAMES}
OF_PRIORS = ("trust", "heed")
# What a table switches on, and does not learn. A table that leaves one out has it off.
SETTINGS = {
    name: _whole(1.0, low=0, high=1) for name in ("wide_start", "unpool_small", "fine_floor")
}
UNPOOLED_USERS = 8  # The most users of a small system.


class Adaptive(Model):
    """Adaptive PS-ADMM. README.md in this folder has the equations.

    Args:
        branches, paths, pool_priors: See `AdaptivePSADMM`.
        soft_loss: The share of the LLRs' cross-entropy in the training loss.
        guard: Whether training gives the table a guard, and values for priors. With "paths", only
            the guard of the search is fitted, and with "plain" only the other. The rest stays.
        stages: The class that trains the guard and draws the priors, by its import path.
    """

    name, title = "adaptive", "adaptive PS-ADMM"
    option_names, fewest_layers = ("branches", "paths"), 0
    stress_detectors = ("learned", "learned_p8")
    mixed_orders = noise_per_channel = has_branches = takes_priors = True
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

    pool_priors: bool | None = None
    stages_class = STAGES
    readout_bers = (0.3, 0.1, 0.03, 0.005, 0.0005)

    def __init__(
        self,
        branches: int = 1,
        soft_loss: float = 1.0,
        paths: int = 0,
        guard: bool | str = True,
        pool_priors: bool | None = None,
        stages: str = STAGES,
    ) -> None:
        check_range("model.soft_loss", soft_loss, 0, 1)
        check_whole("branches", branches, 1, MAX_BRANCHES)
        check_whole("paths", paths, 0, MAX_PATHS)
        self.branches, self.soft_loss = int(branches), float(soft_loss)
        check_choice("model.guard", guard, (True, False, "plain", "paths"))
        check_choice("pool_priors", pool_priors, (None, True, False))
        self.paths, self.guard, self.pool_priors = int(paths), guard, pool_priors
        self.stages_class = stages

    def with_branches(self, branches: int) -> Self:
        """Return a copy that runs so many branches, from 1 to 64."""
        check_whole("branches", branches, 1, MAX_BRANCHES)
        other = copy(self)
        other.branches = int(branches)
        return other

    def with_paths(self, paths: int) -> Self:
        """Return a copy whose search keeps so many paths, from 0 to 64."""
        check_whole("paths", paths, 0, MAX_PATHS)
        other = copy(self)
        other.paths = int(paths)
        return other

    def with_pooling(self, pool_priors: bool | None) -> Self:
        """Return a copy with another `pool_priors`, which `AdaptivePSADMM` describes."""
        check_choice("pool_priors", pool_priors, (None, True, False))
        other = copy(self)
        other.pool_priors = pool_priors
        return other

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        values = self._readout_defaults(observation.n0) | dict(values)
        findings, seen_qam = self.findings(observation, values, qam)
        return findings.estimate(values, seen_qam).view_as(observation.matched)

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut:
        findings, seen_qam = self.findings(observation, values, qam)
        shape = *observation.matched.shape, 2 * qam.planes
        return lambda fitted: findings.llr({**values, **fitted}, seen_qam).view(shape)

    def by_layer(self, observation: Observation, values: Values, qam: QAM) -> list[Tensor]:
        if not _has_layers(values):
            return [self.run(observation, values, qam)]
        return super().by_layer(observation, values, qam)

    def detector(self, table: Table, qam: Any = None) -> AdaptivePSADMM:
        return AdaptivePSADMM(
            table, self.branches, self.paths, pool_priors=self.pool_priors, qam=qam, model=self
        )

    def findings(
        self, observation: Observation, values: Values, qam: QAM
    ) -> tuple[Findings | Searched, QAM]:
        """Run the layers, MMSE and the search.

        Args:
            observation: T vectors on each of C channels.
            values: The table's values by name.
            qam: The constellation.

        Returns:
            What they have found, and the constellation that goes with it. Where each vector needs a
            separate inverse, both are for C·T channels with one vector each.
        """
        if observation.prior is not None and not self._pools(values, observation):
            observation = replace(
                observation, n0=observation.n0.expand(-1, observation.r.shape[1], -1)
            )
        seen = observation.with_one_noise_each()
        count, vectors, _ = observation.n0.shape
        if vectors > 1:
            qam = qam.of_channels(torch.arange(count).repeat_interleave(vectors))
        if not _has_layers(values):
            return Searched.of(seen, values, qam, self.paths), qam
        values = _without_priors(values) | dict(values)
        return Findings.of(seen, values, qam, self.branches, self.paths), qam

    def program(self, values: Values, qam: QAM) -> native.Program:
        defaults: Any = {name: parameter.start for name, parameter in self.readout.items()}
        layers = len(values.get("step", ()))
        defaults |= {"rho": 1.0, "guarded": float(guard.WEIGHTS[0] in values or not layers)}
        defaults["vetoes"] = float(guard.OF_VETO[0] in values)
        values = _without_priors(values) | dict(values) if layers else values
        packed = layout.ADAPTIVE.pack(values, defaults)
        program = native.Program(native.ADAPTIVE, layers, qam.planes, packed)
        program = program._replace(
            branches=self.branches, paths=self.paths, pool_priors=self.pool_priors
        )
        return program.for_users(qam)

    def values(self, table: Table) -> dict[str, Tensor]:
        """A table has a guard if it has any of the guard's weights. A setting of 0 is left out."""
        self._check_kind(table)
        if not table.layers and self.branches > 1:
            raise UnfoldedError("A table without layers has no branches. Use paths instead.")
        declared = {**self.parameters, **self.readout} if table.layers else {}
        declared |= _guard_of(table) | {n: p for n, p in SETTINGS.items() if n in table.parameters}
        values = self._values_of(table, declared)
        return {name: value for name, value in values.items() if name not in SETTINGS or value}

    def exposed(self, table: Table) -> Mapping[str, Parameter]:
        if not table.layers:
            return _guard_of(table)
        if of_guard := _guard_of(table):
            return {**self.parameters, **self.readout, **of_guard}
        return {n: p for n, p in self.parameters.items() if n not in OF_PRIORS}

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        return {n: p for n, p in super().trained(qam).items() if self.guard or n not in OF_PRIORS}

    def frozen_values(self, start: Values) -> Values:
        """The layers train behind a guard: that of their start, or else a shipped one."""
        wide_start = {"wide_start": SETTINGS["wide_start"].initial(1)}
        if not self.guard:
            return wide_start
        if guard.WEIGHTS[0] not in start:
            start = self.values(pretrained(2, 1, model=Adaptive.name))
        return {name: start[name] for name in GUARD if name in start} | wide_start

    def unused_parameters(self) -> tuple[str, ...]:
        of_branches = ("reach", "falloff", "spread", "scatter", "temper", "thaw", "anchor")
        return of_branches if self.branches == 1 else ()

    @property
    def has_bit_true_form(self) -> bool:  # type: ignore[override]
        return self._kernel_applies and not self._is_patched

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        if not self.has_bit_true_form:
            raise UnfoldedError(
                f"{type(self).__name__} detects in its own way, which the bit-true model cannot "
                "follow. Leave the word length out, or give the class a bit_true of its own."
            )
        if self.branches > 1 or self.paths:
            raise UnfoldedError("The bit-true model has one branch. Use branches=1 and paths=0.")
        self.values(table)  # It may refuse the table.
        return BitTrue(replace(table, model=Adaptive.name, extra={}), qam, word_length)

    def _pools(self, values: Values, observation: Observation) -> bool:
        """Whether a channel's vectors share a filter, for the mean variance of their priors."""
        if self.pool_priors is not None:
            return self.pool_priors
        users = observation.channel.h.shape[2]
        return "unpool_small" not in values or users > UNPOOLED_USERS

    def _readout_defaults(self, like: Tensor) -> dict[str, Tensor]:
        return {name: constant(p.start, like) for name, p in self.readout.items()}


def _guard_of(table: Table) -> dict[str, Parameter]:
    """The guard's parameters. Those of the fit, and of the veto, count only if it has any."""
    given = table.parameters.keys()
    if table.layers and given.isdisjoint(GUARD):
        return {}
    optional = (guard.OF_FIT, guard.OF_VETO)
    left_out = {name for group in optional if given.isdisjoint(group) for name in group}
    prefix = "" if table.layers else guard.PREFIXES[True]
    return {n: p for n, p in GUARD.items() if n.startswith(prefix) and n not in left_out}


def _has_layers(values: Values) -> bool:
    return "step" in values


def _without_priors(values: Values) -> dict[str, Tensor]:
    """The values for priors, where a table is trained without them."""
    return {"trust": torch.zeros_like(values["step"]), "heed": torch.zeros_like(values["rho"])}
