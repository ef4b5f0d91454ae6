"""Learns the numbers of the rounds of channel estimation, on slots from the training stream."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_range
from unfolded.estimation.estimator import Estimate
from unfolded.estimation.ofdm import Reception, Slot
from unfolded.estimation.rounds import PIECE, detect_in_rounds
from unfolded.estimation.studies.receiver import as_received, detect_estimate, of_data, pilots_of
from unfolded.estimation.tuning import LIMITS, MAX_ROUNDS, Tuning, tunings_of, with_tunings
from unfolded.evaluation import probe
from unfolded.link.information import cross_entropy
from unfolded.link.streams import Stream
from unfolded.models import fingerprint
from unfolded.models.table_detector import TableDetector
from unfolded.progress import progress_bar
from unfolded.tables.table import Table
from unfolded.training.loop.checkpoint import JsonCheckpointIO
from unfolded.training.task import Task

SPACING, DELAY_SPREAD = 30e3, 300e-9  # Those of study=slot.
SPEEDS = (0.0, 0.0, 30.0)  # In km/h. Drops take them in turn.
DROPS = 48  # Of each kind of channel. They are slow to draw, so steps use them again.
# Slots lie between the SNRs at which a detector that knows H has these BERs, shifted up by what
# estimating H costs. That spans codes of rate 1/3 to 9/10.
BERS, ESTIMATION_DB = (0.17, 0.01), 2.5
PROBE_SYMBOLS = 2**13
LOSS_OFFSET, LLR_LIMIT = 0.2, 20.0
SIGMA, LEARNING_RATE = 0.2, 0.03  # Both are of the numbers' logarithms.


class RoundsTraining:
    """Learns the factors of the rounds. It refuses at once a task that has no slot.

    Args:
        tasks: The systems and channels of the training.
        rounds: The number of rounds.
    """

    def __init__(self, tasks: Sequence[Task], rounds: int) -> None:
        check_range("rounds", rounds, 0, MAX_ROUNDS)
        for task in tasks:
            Slot(task.link, PIECE, SPACING, DELAY_SPREAD)
            if task.link.user_counts or not task.model.has_soft_output:
                raise UnfoldedError(
                    "rounds needs one number of users, and a model with soft output. Change those, "
                    "or leave rounds out."
                )
        self.tasks, self.rounds = tasks, rounds

    def fit(
        self, table: Table, steps: int, progress: Path | None = None
    ) -> tuple[Table, dict[str, Any]]:
        """Fit the factors by evolution strategies, since the estimator has no gradient.

        If they do no better on validation slots than the factors of the start, those stay.

        Args:
            table: The trained table.
            steps: The number of the optimiser's steps.
            progress: A file in which the fit saves itself, and from which it resumes.

        Returns:
            The table with the factors, and the entries for its record of training.
        """
        slots = _Slots(table, self.tasks)
        start = torch.tensor(tunings_of(table, self.rounds)).log()
        logs = start.clone()
        optimizer = torch.optim.Adam([logs], LEARNING_RATE, betas=(0.8, 0.98))
        store, first, layers = JsonCheckpointIO(), 0, fingerprint.checksum(table)
        saved = store.load_checkpoint(progress) if progress and progress.exists() else {}
        if saved.get("layers") == layers:  # They change when a run that was cut short goes on.
            first, logs[:] = saved["step"], saved["logs"]
            optimizer.load_state_dict(saved["optimizer"])
        for step in progress_bar("Fitting the rounds", range(first, steps)):
            rng = self.tasks[0].link.rng(Stream.TRAIN, "rounds", step)
            example = slots.draw(Stream.TRAIN, step)
            direction = torch.randn(logs.shape, generator=rng)
            plus, minus = (example.losses(logs + sign * SIGMA * direction) for sign in (1, -1))
            # A round's numbers act on that round and on the later ones.
            later = (plus - minus).flip(0).cumsum(0).flip(0)
            logs.grad = later[:, None] * direction / (2 * SIGMA)
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * math.cos(math.pi / 2 * step / steps)
            optimizer.step()
            if progress:
                state = {"step": step + 1, "logs": logs, "optimizer": optimizer.state_dict()}
                store.save_checkpoint(state | {"layers": layers}, progress)

        scores = torch.zeros(2)
        count = math.ceil(steps / 8)
        for number in range(count):
            example = slots.draw(Stream.VALIDATION, number)
            losses = [example.losses(start).mean(), example.losses(logs).mean()]
            scores += torch.stack(losses) / count
        before, after = (round(score, 4) for score in scores.tolist())
        record = {"rounds": self.rounds, "steps": steps, "loss_before": before, "loss_after": after}
        return with_tunings(table, _tunings(logs if after < before else start)), record


def _tunings(logs: Tensor) -> list[Tuning]:
    rows = logs.double().exp().clamp(*LIMITS).tolist()
    return [Tuning(*(round(value, 4) for value in row)) for row in rows]


class _Example(NamedTuple):
    detector: TableDetector
    slot: Slot
    seen: Reception

    @torch.no_grad()
    def losses(self, logs: Tensor) -> Tensor:
        """After each estimate: the users' mean of the logarithm of their bits' cross-entropy."""
        slot, x, qam = self.slot, self.seen.x.flatten(0, 1), self.slot.link.qam
        bits, losses = qam.carried(x).sum((0, 2)), []

        def detect(estimate: Estimate, prior: Tensor | None) -> Tensor:
            llr = detect_estimate(self.detector.soft, slot, estimate, prior)
            nats = cross_entropy(of_data(llr).clamp(-LLR_LIMIT, LLR_LIMIT), x, qam)
            losses.append((nats.sum((0, 2)) / bits + LOSS_OFFSET).log().mean())
            return llr

        detect_in_rounds(detect, as_received(slot, self.seen), pilots_of(slot), qam, _tunings(logs))
        return torch.stack(losses).cpu()


class _Slots:
    """Slots of the tasks in turn. Tasks that differ only in their order share their drops."""

    def __init__(self, table: Table, tasks: Sequence[Task]) -> None:
        self.tasks, self.detectors = tasks, [task.detector(table) for task in tasks]
        self.snrs = []
        for task, detector in zip(tasks, self.detectors, strict=True):
            batches = task.link.batches(Stream.TRAIN, "coarse", PROBE_SYMBOLS)
            self.snrs.append([probe.operating_snr(detector, batches, ber) for ber in BERS])
        self._drops: dict[Any, Tensor] = {}

    def draw(self, stream: Stream, number: int) -> _Example:
        index = number % len(self.tasks)
        link, (low, high) = self.tasks[index].link, self.snrs[index]
        rng = link.rng(stream, "slots", number)
        drop = int(torch.randint(DROPS, (), generator=rng))
        slot = Slot(link, PIECE, SPACING, DELAY_SPREAD, SPEEDS[drop % len(SPEEDS)])
        key = stream, drop, link.system.antennas, link.system.users, str(link.channel.describe())
        if key not in self._drops:
            self._drops[key] = slot.drop(link.rng(stream, "drops", drop))
        symbols = link.qam.draw((slot.data_symbols, link.system.users), rng)
        snr_db = low + (high - low) * float(torch.rand((), generator=rng)) + ESTIMATION_DB
        seen = slot.receive(slot.send(symbols, rng, self._drops[key]), snr_db, estimated=True)
        return _Example(self.detectors[index], slot, seen.without_genie())
