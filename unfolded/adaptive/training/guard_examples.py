"""The bits that the guard is fitted on: from the training's tasks, and from awkward systems."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive.baselines import CompiledMMSE
from unfolded.adaptive.model import Adaptive
from unfolded.evaluation import probe
from unfolded.evaluation.studies.stress import IMPAIRED_LLR_LIMIT
from unfolded.link.awkward import awkward_link, impaired_link
from unfolded.link.channel import Observation
from unfolded.link.impairments import Impairments
from unfolded.link.information import bit_nats
from unfolded.link.simulation import Batch
from unfolded.link.streams import Stream
from unfolded.tables.table import Table
from unfolded.training.stages import second_pass
from unfolded.training.task import Task

LOG_SOFTENINGS = (-4.0, -2.0, 0.0, 2.0, 4.0, 6.0)  # Logarithms of the variance's factors.
TASK_BERS = (0.2, 0.07, 0.02, 0.003, 0.0006)
TASK_BITS, AWKWARD_BITS = 1500, 1200  # The bits that are kept of each case.
AWKWARD_SYMBOLS, LEAST_TASK_SYMBOLS, MOST_TASK_SYMBOLS = 2**12, 2**16, 2**21
# Branches and paths, without a search and with one.
VARIANTS = {
    False: ((1, 0), (1, 0), (1, 0), (4, 0), (12, 0)),
    True: ((1, 8), (1, 8), (1, 8), (1, 4), (1, 2), (1, 16), (3, 4)),
}
IMPAIRED_ABOVE_DB = 15.0  # How far the cases of an impaired system reach beyond an ideal one's.
# The largest LLR that a wrong bit is charged for, on an ideal link and on an impaired one.
LLR_LIMITS = {False: 60.0, True: IMPAIRED_LLR_LIMIT}


class Examples(NamedTuple):
    """Bits of one case: a system at one SNR. LLRs are positive where they are right."""

    weight: Tensor  # [N]: the part of the case's bits that each stands for
    features: Tensor  # [N, FEATURES]
    layers: Tensor  # [N, LOG_SOFTENINGS]: the LLR at each factor of the variance, times that factor
    mmse: Tensor  # [N]
    list: Tensor  # [N]
    heard: Tensor  # [N]: what the prior leaves of the list's weight
    listed: Tensor  # [N]: 1 if there is a list
    extrinsic: Tensor  # [N]: what the decoder adds
    impaired: Tensor  # [N]: 1 if the link is impaired


class Case(NamedTuple):
    """A task at one SNR. `number` tells its random draws from those of the task's other cases."""

    task: Task
    batches: Sequence[Batch]
    snr_db: float
    number: int

    @property
    def searched(self) -> bool:
        """Whether the case runs with a search."""
        return has_paths(self.task)

    @torch.no_grad()
    def examples(self, table: Table, kept: int) -> Examples:
        """Run the table on the case, and return a weighted sample of about `kept` bits."""
        rng, each = self._rng(), -(-kept // len(self.batches))
        parts = [
            _sample(table, self.task, *self._observe(table, batch, rng), each, rng)
            for batch in self.batches
        ]
        joined = Examples(*(torch.cat(column).float().cpu() for column in zip(*parts, strict=True)))
        return joined._replace(weight=joined.weight / sum(batch.bits for batch in self.batches))

    @torch.no_grad()
    def shortfall(self, table: Table) -> float:
        """How far the table trails MMSE, where 1 is 0.01 nats per bit or 3% more errors."""
        rng, qam, counts = self._rng(), self.task.link.qam, torch.zeros(2, 2)
        impaired = bool(self.task.link.impairments)
        for batch in self.batches:
            seen, extrinsic = self._observe(table, batch, rng)
            signs, carried = 2 * qam.bits(batch.x).float() - 1, qam.carried(batch.x)
            detectors = self.task.detector(table), CompiledMMSE(self.task.link.order)
            for totals, detector in zip(counts, detectors, strict=True):
                right = signs * (detector.soft(seen) + extrinsic)  # type: ignore[operator]
                right = right.clamp(min=-LLR_LIMITS[impaired])
                cross_entropy = (bit_nats(right) * carried).sum()
                wrong_bits = ((right < 0) & carried).sum()
                totals += torch.stack([cross_entropy, wrong_bits]).cpu()
        (nats, errors), (mmse_nats, mmse_errors) = counts.tolist()
        bits = sum(batch.bits for batch in self.batches)
        more_errors = 0.0 if impaired else (errors - mmse_errors) / (0.03 * mmse_errors + 20)
        return max((nats - mmse_nats) / bits / 0.01, more_errors)

    def _rng(self) -> torch.Generator:
        return self.task.link.rng(Stream.TRAIN, "guard", self.number)

    def _observe(
        self, table: Table, batch: Batch, rng: torch.Generator
    ) -> tuple[Observation, Tensor]:
        """What the detector sees, and what a decoder adds to its LLRs."""
        seen = batch.observe(self.snr_db)
        if not self.task.priors:
            return seen, seen.n0.new_zeros(())
        return second_pass(self.task, seen, batch.x, self.task.detector(table).soft(seen), rng)


def has_paths(task: Task) -> bool:
    """Return whether the task's model runs with a search."""
    return "paths" in task.settings


def task_cases(table: Table, tasks: Sequence[Task], symbols: int) -> Iterator[Case]:
    """Make cases of each task, at the SNRs where it has the BERs `TASK_BERS`.

    Args:
        table: The table whose BERs count.
        tasks: The training's tasks.
        symbols: How many symbols the tasks share at the SNRs where errors are rare.

    Returns:
        The cases, one at a time.
    """
    distinct = {(str(task), id(task.link.channel)): task for task in tasks}.values()
    for number, task in enumerate(distinct):
        allotted = max(
            min(symbols, MOST_TASK_SYMBOLS) // len(distinct), min(symbols, LEAST_TASK_SYMBOLS)
        )
        many = task.link.batches(Stream.TRAIN, "guard", allotted, most_channels=1024)
        few = task.link.batches(Stream.TRAIN, "coarse", max(allotted // 8, 1), most_channels=256)
        for step, ber in enumerate(TASK_BERS[:3] if task.priors else TASK_BERS):
            snr_db = probe.operating_snr(task.detector(table), few, ber)
            yield Case(task, many if ber < 0.01 else few, snr_db, number * len(TASK_BERS) + step)


def awkward_cases(
    task: Task, numbers: range, searches: Sequence[bool], layered: bool
) -> Iterator[Case]:
    """Make cases of random hard systems. Every other one is impaired, and reaches higher SNRs.

    Args:
        task: It supplies the model and the seed.
        numbers: Which systems to draw.
        searches: The guards to be fitted, as for `fit_guard`.
        layered: Whether the table has layers, and so may run with branches.

    Returns:
        For each system and guard, two cases at SNRs between mere noise and few errors.
    """
    for number in numbers:
        draw = impaired_link if number % 2 else awkward_link
        link = draw(task.link.seed, Stream.TRAIN, number // 2)
        channels = min(max(2**14 // link.system.users**2, 4), 256)
        batches = link.batches(Stream.TRAIN, "guard", AWKWARD_SYMBOLS, channels)
        ideal = replace(link, impairments=Impairments())
        probes = ideal.batches(Stream.TRAIN, "coarse", AWKWARD_SYMBOLS // 4, channels // 2)
        mmse, rng = CompiledMMSE(link.order), link.rng(Stream.TRAIN, "cases")
        low, high = (probe.operating_snr(mmse, probes, ber, within_db=2) for ber in (0.36, 3e-4))
        if link.impairments:
            high = min(high + IMPAIRED_ABOVE_DB, probe.SNR_LIMITS[1])
        for step, (searched, half) in enumerate(product(searches, range(2))):
            place, variant, coded = torch.rand(3, generator=rng).tolist()
            branches, paths = VARIANTS[searched][int(variant * len(VARIANTS[searched]))]
            model = task.model.with_options(branches=branches if layered else 1, paths=paths)
            snr_db = low - 2 + (high - low + 2) * (half + place) / 2
            yield Case(Task(link, model, coded < 0.15), batches, snr_db, step)


def _sample(
    table: Table, task: Task, seen: Observation, extrinsic: Tensor, kept: int, rng: torch.Generator
) -> Examples:
    """Most bits teach nothing, so those with an unsure or wrong source are kept more often."""
    model, qam, x = task.model, task.link.qam, seen.sent
    assert isinstance(model, Adaptive) and x is not None
    signs = 2 * qam.bits(x).float() - 1
    values = {name: value.to(seen.n0) for name, value in model.values(table).items()}
    found = model.findings(seen, values, qam)[0].evidence(values, qam)
    tensors: Any = {name: _as_vectors(getattr(found, name), x) for name in found._fields[:-1]}
    found = found._replace(**tensors)
    assert found.mmse is not None
    listed = torch.zeros_like(signs) if found.list is None else found.list
    heard = torch.full_like(signs, found.list is not None)
    if found.prior is not None:
        heard = heard * (1 - (found.prior / 2).tanh().square())

    def nats(llr: Tensor) -> Tensor:
        return bit_nats((signs * (llr + extrinsic)).clamp(min=-6))

    need = nats(found.mmse)
    if found.t is not None and found.variance is not None:
        need = need + 2 * nats(qam.llr(found.t, found.variance, found.prior))
    need = ((need + heard * nats(listed) + 1e-4) * qam.carried(x)).flatten()
    chance = (kept * need / need.sum()).clamp(max=1)
    chosen = (torch.rand(len(chance), generator=rng).to(chance) < chance).nonzero()[:, 0]
    symbol, bit = chosen // signs.shape[-1], chosen[:, None] % signs.shape[-1]

    def of_symbols(x: Tensor) -> Tensor:
        return x.flatten(0, 2)[symbol]

    sign = signs.flatten()[chosen]
    layers = [torch.zeros_like(sign)[:, None]] * len(LOG_SOFTENINGS)
    if found.t is not None and found.variance is not None:
        symbol_qam = qam.at(torch.ones_like(x, dtype=torch.bool)).of_symbols(symbol)
        t, variance = of_symbols(found.t), of_symbols(found.variance)
        prior_rows = None if found.prior is None else of_symbols(found.prior)
        layers = [
            factor
            * symbol_qam.llr(t, (factor * variance).clamp(min=1e-6), prior_rows).gather(1, bit)
            for factor in torch.tensor(LOG_SOFTENINGS).exp().tolist()
        ]
    return Examples(
        1 / chance[chosen],
        of_symbols(found.features),
        sign[:, None] * torch.cat(layers, 1),
        sign * found.mmse.flatten()[chosen],
        sign * listed.flatten()[chosen],
        heard.flatten()[chosen],
        torch.full_like(sign, found.list is not None),
        sign * extrinsic.expand_as(signs).flatten()[chosen],
        torch.full_like(sign, bool(task.link.impairments)),
    )


def _as_vectors(found: Tensor | None, x: Tensor) -> Tensor | None:
    """With the leading axes [C, T] of x, also if each vector was given a channel of its own."""
    return None if found is None else found.reshape(*x.shape[:2], *found.shape[2:])
