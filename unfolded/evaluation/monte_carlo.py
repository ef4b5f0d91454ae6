"""Error counting on the test stream. All detectors and SNRs share channels, symbols and noise."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import torch

from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation.error_counter import GROUPS, SINGLE_PRECISION_DB, ErrorCounter
from unfolded.evaluation.journal import read_saved
from unfolded.files import write_atomic
from unfolded.link.simulation import Batch, Link
from unfolded.link.streams import Stream
from unfolded.progress import progress_bar

Row = dict[str, Any]
Grid = Mapping[float, Sequence[str]]  # The detectors to measure at each SNR.

BATCH_SYMBOLS = 2**15
BATCH_MATRIX_ENTRIES = 2**20
FILE_GROUPS = 32  # Of neighbouring matrices, since those are correlated.
SAVE_SECONDS = 2.0
BY_GROUP = "by_group"  # The key of a row's bit errors and bits in each group of channels.


@dataclass(frozen=True)
class Budget:
    """A point stops after `min_channels`, once it has `max_bits` or all have `target_errors`.

    Without `vectors_per_channel`, the kind of channel decides: costly ones serve more vectors.
    """

    target_errors: int = 4000
    max_bits: float = 1e7
    min_channels: int = 200
    vectors_per_channel: int | None = None

    def __post_init__(self) -> None:
        for name in ("target_errors", "max_bits", "min_channels"):
            check_range(f"budget.{name}", getattr(self, name), 1, 1e15)
        if self.vectors_per_channel is not None:
            check_range("budget.vectors_per_channel", self.vectors_per_channel, 1, 4096)

    def progress(self, counters: Sequence[ErrorCounter]) -> float:
        """The share of a point that is done."""
        errors = min(sum(counter.bit_errors) for counter in counters)
        enough = max(errors / self.target_errors, sum(counters[0].bits) / self.max_bits)
        return min(1.0, enough, counters[0].channels / self.min_channels)


@dataclass
class _Progress:
    points: dict[float, dict[str, ErrorCounter]]
    batches: int = 0
    saved_at: float = field(default_factory=time.monotonic)

    def save(self, path: Path) -> None:
        points = [(snr, {n: vars(t) for n, t in p.items()}) for snr, p in self.points.items()]
        write_atomic(path, json.dumps({"batches": self.batches, "points": points}))
        self.saved_at = time.monotonic()

    @classmethod
    def load(cls, path: Path) -> "_Progress":
        saved = read_saved(path)
        try:
            points = {
                snr: {n: ErrorCounter(**t) for n, t in p.items()} for snr, p in saved["points"]
            }
            return cls(points, saved["batches"])
        except (ValueError, KeyError, TypeError):
            raise UnfoldedError(f"{path} is damaged. Delete it to start again.") from None


@torch.no_grad()
def simulate(
    link: Link,
    entries: Mapping[str, LabelledDetector],
    grid: Grid,
    budget: Budget,
    journal: Path | None = None,
    title: str = "Evaluating",
    soft: bool = False,
    by_group: bool = False,
) -> list[Row]:
    """A row for each detector and SNR of `grid`.

    Counts are saved to `journal` as they grow, and a run that finds that file goes on from it.
    With `soft`, the mutual information of the LLRs is measured too. With `by_group`, the rows keep
    the counts that paired intervals need.
    """
    state = _Progress(
        {snr: {name: ErrorCounter() for name in names} for snr, names in grid.items()}
    )
    if journal and journal.exists():
        state = _Progress.load(journal)
    unfinished = len(state.points)
    with progress_bar(title, counted=False, total=len(state.points)) as bar:
        while True:
            progress = {snr: budget.progress(list(p.values())) for snr, p in state.points.items()}
            bar.update(min(sum(progress.values()), bar.total) - bar.n)
            pending = [snr for snr, done in progress.items() if done < 1]
            overdue = time.monotonic() - state.saved_at > SAVE_SECONDS
            if journal and (overdue or len(pending) < unfinished):
                state.save(journal)
            unfinished = len(pending)
            if not pending:
                break
            batch, groups = draw_test_batch(link, budget, state.batches)
            exact = cache(batch.in_double)
            for snr in pending:
                observation = batch.observe(snr)
                for name, counter in state.points[snr].items():
                    detector = entries[name].at(snr).detector
                    in_double = type(detector) is MMSE and snr > SINGLE_PRECISION_DB
                    seen = exact().observe(snr) if in_double else observation
                    counter.add(detector, seen, groups, soft)
            state.batches += 1
    size = link.channel.size(Stream.TEST)
    return [
        {"detector": name, "snr_db": snr, **point[name].summary(size)}
        | ({BY_GROUP: (point[name].bit_errors, point[name].bits)} if by_group else {})
        for name in entries
        for snr, point in sorted(state.points.items())
        if name in point
    ]


def draw_test_batch(link: Link, budget: Budget, number: int) -> tuple[Batch, list[int]]:
    """Batch `number` of the test stream, and the statistical group of each of its channels."""
    system, vectors = link.system, budget.vectors_per_channel or link.channel.vectors_per_channel
    count = min(
        BATCH_SYMBOLS // (vectors * system.users),
        BATCH_MATRIX_ENTRIES // (system.antennas * system.users),
        budget.min_channels,
    )
    count = max(count, 1)
    index = torch.arange(number * count, (number + 1) * count)
    groups = index % GROUPS
    if size := link.channel.size(Stream.TEST):
        # A stride near the golden ratio visits each matrix once a lap, and spreads any prefix.
        stride = next(s for s in range(int(0.618 * size), size + 1) if math.gcd(s, size) == 1)
        index = index * stride % size
        groups = index * min(size, FILE_GROUPS) // size
    rng = link.rng(Stream.TEST, "batch", number)
    channels = link.channels(Stream.TEST, index, rng)
    return link.send(channels, vectors, rng), groups.tolist()
