"""Hard-example mining: which vectors a step trains on.

Near a BER of 1e-3 most vectors teach nothing, and those that make an error floor are too rare to
turn up by chance. So many are drawn and run once, and only the hardest go to the estimator.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM
from unfolded.link.simulation import Batch, Channels, Link
from unfolded.link.streams import Stream, normal

TILT = 1.5  # How much of a far vector's hidden part is added to it.
WEAK_EIGENVALUE = 1 / 256  # As a share of the mean eigenvalue.
NOISE_RECORD = 2**22  # Entries, beyond those of one step.
RECORD_RATIO = 4  # The antennas for each user from which that record is used.


class Band(NamedTuple):
    """The draws that lie in one span of SNR, of which the hardest are kept.

    The span's two ends are `fractions` of the way up the training range, plus `margins_db`.
    """

    drawn: int
    kept: int
    fractions: tuple[float, float]
    margins_db: tuple[float, float] = (0.0, 0.0)


class Miner(ABC):
    """Draws along one axis fall into `bands`. The last band lies far above the training range."""

    axis: int
    bands: Sequence[Band]

    @abstractmethod
    def draw(self, rng: torch.Generator) -> tuple[Batch, Tensor]:
        """A step's vectors, and values in [0, 1] from which `snr_db` makes their SNRs."""

    @abstractmethod
    def hardest(self, observation: Observation, errors: Tensor) -> Observation:
        """What is kept, given each vector's `errors` [C, T]."""

    def snr_db(self, uniform: Tensor, low: float, high: float) -> Tensor:
        """SNRs that fill each band evenly."""
        fixed, with_range = (terms.to(uniform) for terms in self._terms)
        start, width = fixed + (high - low) * with_range
        return low + start + width * uniform

    @cached_property
    def _terms(self) -> Tensor:
        """The start and width of each draw's stratum, in dB and as fractions of the range."""
        in_db, in_range = [], []
        for band in self.bands:
            in_db += _strata(*band.margins_db, band.drawn)
            in_range += _strata(*band.fractions, band.drawn)
        terms = torch.tensor([in_db, in_range]).mT
        draws = [1, 1, 1]  # They broadcast against [C, T, 1].
        draws[self.axis] = len(in_db)
        return terms.reshape(2, 2, *draws)

    def _places(self, errors: Tensor) -> Tensor:
        """Where each band's largest `errors` are, along the last axis."""
        places, first = [], 0
        for band in self.bands:
            places.append(first + errors[..., first : first + band.drawn].topk(band.kept).indices)
            first += band.drawn
        return torch.cat(places, dim=-1)


class PlainBatches:
    """Ordinary batches of about so many `symbols`: new channels, each with an SNR of its own."""

    def __init__(
        self, link: Link, symbols: int, vectors: int, stream: Stream = Stream.TRAIN
    ) -> None:
        self.link, self.vectors, self.stream = link, vectors, stream
        self.channels = max(symbols // (vectors * link.system.users), 1)

    def draw(self, rng: torch.Generator) -> tuple[Batch, Tensor]:
        channels = self.link.sample(self.stream, self.channels, rng)
        batch = self.link.send(channels, self.vectors, rng)
        return batch, torch.rand(self.channels, 1, 1, generator=rng).to(self.link.device)

    def snr_db(self, uniform: Tensor, low: float, high: float) -> Tensor:
        return low + (high - low) * uniform


class VectorMiner(Miner):
    """Each channel has vectors in every band. Channels come from a pool, factorised once.

    With many antennas a user, drawing noise would take as long as detecting. Each step then cuts
    its own from a long record, at a random place.
    """

    axis = 1
    bands: Sequence[Band] = (
        Band(2, 2, (0.0, 1.0)),
        Band(48, 5, (0.2, 0.9)),
        Band(24, 1, (1.0, 1.0), (5.0, 20.0)),
    )
    biased_vectors = 24  # So many of the last vectors lean towards the channel's weak directions.

    def __init__(self, link: Link, symbols: int, steps: int, rank: int) -> None:
        self.link, self.steps, self.rank = link, steps, rank
        wanted = symbols // (sum(band.kept for band in self.bands) * link.system.users)
        self.channels = min(max(wanted, 2), 128, link.affordable_channels)
        self.vectors = sum(band.drawn for band in self.bands)

    @cached_property
    def pool(self) -> Channels:
        link = self.link
        count = min(link.affordable_channels, self.channels * self.steps)
        pool = link.sample(Stream.TRAIN, count, link.rng(Stream.TRAIN, "pool", self.rank))
        _ = pool.known.spectrum  # Slices of the pool then share it.
        return pool

    @cached_property
    def record(self) -> Tensor:
        step = self._noise_entries
        length = step * (1 + min(self.steps, math.ceil(NOISE_RECORD / step)))
        return normal((length,), self.link.rng(Stream.TRAIN, "noise", self.rank))

    def draw(self, rng: torch.Generator) -> tuple[Batch, Tensor]:
        link, shape = self.link, (self.channels, self.vectors)
        first = int(torch.randint(len(self.pool) - self.channels + 1, (), generator=rng))
        channels = self.pool[first : first + self.channels]
        x = link.qam.draw((*shape, link.system.users), rng).to(channels.h)
        if self.biased_vectors:
            bias_to_weak_directions(x[:, -self.biased_vectors :], channels.known, link.qam, rng)
        batch = link.send(channels, x, rng, self._recorded_noise(rng))
        return batch, torch.rand(*shape, 1, generator=rng).to(link.device)

    def hardest(self, observation: Observation, errors: Tensor) -> Observation:
        return _select(observation, None, self._places(errors))

    @property
    def _noise_entries(self) -> int:
        return self.channels * self.vectors * self.link.system.antennas

    def _recorded_noise(self, rng: torch.Generator) -> Tensor | None:
        """A step's noise [C, T, B], or None where the link is to draw it afresh."""
        system, needed = self.link.system, self._noise_entries
        if system.antennas < RECORD_RATIO * system.users:
            return None
        start = int(torch.randint(len(self.record) - needed + 1, (), generator=rng))
        return self.record[start : start + needed].view(self.channels, self.vectors, -1)


class EvenMiner(VectorMiner):
    """All vectors are kept, and their SNRs fill the training range evenly."""

    bands = (Band(8, 8, (0.0, 1.0)),)
    biased_vectors = 0


class ChannelMiner(Miner):
    """Each channel is new and lies in one band, for models whose factorisation depends on N0.

    One band reaches down to where little but noise is received, so that a table serves any SNR.
    """

    axis = 0
    KEPT_VECTORS = 4
    SURPLUS = (12, 32)  # Vectors drawn for each that is kept, near the range and far above it.

    def __init__(self, link: Link, symbols: int) -> None:
        self.link = link
        # The larger a system, the more a channel costs, and the less it differs from the next.
        self.vectors = min(max(link.system.users, 16), 48)
        unit = min(max(round(symbols / (8 * self.KEPT_VECTORS * link.system.users)), 1), 32)
        near, far = (math.ceil(n * self.KEPT_VECTORS / self.vectors) for n in self.SURPLUS)
        low, middle = 2 * unit - 1, 5 * unit + 1
        self.bands = (
            Band(low, low, (0.0, 0.0), (-24.0, 0.0)),
            Band(middle * near, middle, (0.1, 0.9)),
            Band(unit * far, unit, (1.0, 1.0), (0.0, 18.0)),
        )

    def draw(self, rng: torch.Generator) -> tuple[Batch, Tensor]:
        link, count = self.link, sum(band.drawn for band in self.bands)
        channels = link.sample(Stream.TRAIN, count, rng)
        x = link.qam.draw((count, self.vectors, link.system.users), rng).to(channels.h)
        far = slice(-self.bands[-1].drawn, None)
        bias_to_weak_directions(x[far], channels.known[far], link.qam, rng)
        return link.send(channels, x, rng), torch.rand(count, 1, 1, generator=rng).to(link.device)

    def hardest(self, observation: Observation, errors: Tensor) -> Observation:
        errors[: self.bands[0].drawn] = 0  # Down there, every vector is hard enough.
        worst, vectors = errors.topk(self.KEPT_VECTORS)
        channels = self._places(worst.sum(-1))
        return _select(observation, channels, vectors[channels])


def _strata(low: float, high: float, count: int) -> list[tuple[float, float]]:
    """The start and the width of `count` equal parts of a span."""
    return [(low + (high - low) * i / count, (high - low) / count) for i in range(count)]


def bias_to_weak_directions(x: Tensor, channel: Channel, qam: QAM, rng: torch.Generator) -> None:
    """Move the symbols x [C, T, U] towards H's weakest directions.

    A floor comes from vectors of which H hides much. On a well-conditioned H nothing changes.
    """
    shift = torch.full_like(channel.scale, WEAK_EIGENVALUE * channel.h.shape[1])
    solve = channel.solve if channel.factorized else channel.solve_cholesky
    hidden = TILT * shift * solve(x, shift)
    dither = torch.view_as_complex(2 * torch.rand(*x.shape, 2, generator=rng) - 1)
    x.copy_(qam.slice(x + hidden + dither.to(x.device)))


def _select(observation: Observation, channels: Tensor | None, vectors: Tensor) -> Observation:
    """The `vectors` [C, kept] of some `channels`, or of all."""
    if channels is None:
        channel, rows = observation.channel, torch.arange(len(vectors), device=vectors.device)
    else:
        channel, rows = observation.channel[channels], channels
    r, n0, sent = observation.r, observation.n0, observation.sent
    assert sent is not None
    index = rows[:, None], vectors
    n0 = n0[index] if n0.shape[1] > 1 else n0[rows]
    return Observation(channel, r[index], n0, sent[index])
