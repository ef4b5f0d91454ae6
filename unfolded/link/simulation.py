"""Drawing channels, symbols and noise. Draws happen on the CPU, so they suit any device."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.devices import constant
from unfolded.link.impairments import Impairments
from unfolded.link.models import ChannelModel, Rayleigh
from unfolded.link.qam import QAM, MixedQAM, constellation
from unfolded.link.streams import Stream, generator, normal
from unfolded.system import System


@dataclass(frozen=True)
class Channels:
    """C channel matrices, as they are and as the receiver knows them.

    Attributes:
        h: The true matrices, complex [C, B, U].
        known: The receiver's copy, with any estimation error.
        active: Which users send, bool [C, 1, U].
    """

    h: Tensor
    known: Channel
    active: Tensor

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, index: slice | Tensor) -> Channels:
        return Channels(self.h[index], self.known[index], self.active[index])


@dataclass(frozen=True)
class Batch:
    """Symbols and unit noise on some channels, which can be observed at any SNR."""

    link: Link
    channel: Channel
    x: Tensor  # [C, T, U], zero for users whose bits do not count
    signal: Tensor  # [C, T, B]
    noise: Tensor  # [C, T, B]
    scheduled: Tensor | None = None  # [C, 1, U], if some of those users are not idle

    @cached_property
    def bits(self) -> int:
        """The number of bits whose errors are counted."""
        return int(self.link.qam.carried(self.x[:, :1]).sum()) * self.x.shape[1]

    def first(self, symbols: int) -> Batch:
        """The first channels, which together carry about so many symbols."""
        part = slice(max(symbols // self.x[0].numel(), 1))
        scheduled = None if self.scheduled is None else self.scheduled[part]
        x, signal, noise = self.x[part], self.signal[part], self.noise[part]
        return Batch(self.link, self.channel[part], x, signal, noise, scheduled)

    def in_double(self) -> Batch:
        """Return a copy in double precision. In single, MMSE fails on the hardest channels."""
        x, signal, noise = (t.to(torch.complex128) for t in (self.x, self.signal, self.noise))
        channel = Channel(self.channel.h.to(torch.complex128) * self.channel.scale)
        return replace(self, channel=channel, x=x, signal=signal, noise=noise)

    def observe(self, snr_db: Tensor | float) -> Observation:
        """Add the noise at an SNR.

        Args:
            snr_db: Σ Es/N0 over the active users, in dB: a number, [C, 1, 1] or [C, T, 1].

        Returns:
            What the receiver sees. Its `n0` includes the noise that the estimation error causes.
        """
        energy = constant(self.link.qam.energy, self.channel.scale)
        scheduled = self.x[:, :1] != 0 if self.scheduled is None else self.scheduled
        signal_power = (scheduled * energy).sum(-1, keepdim=True)
        n0 = signal_power / 10 ** (torch.as_tensor(snr_db, device=self.x.device) / 10)
        signal, noise = (torch.view_as_real(part).flatten(-2) for part in (self.signal, self.noise))
        r = torch.view_as_complex(torch.addcmul(signal, n0.sqrt(), noise).unflatten(-1, (-1, 2)))
        # To the receiver, the error in its copy of H is more noise.
        n0 = (
            n0 * self.link.impairments.n0_factor + signal_power * self.link.channel.estimation_error
        )
        return Observation.of(self.channel, r, n0, self.x)


@dataclass(frozen=True)
class Link:
    """A system on a kind of channel, from which channels, symbols and noise are drawn.

    Attributes:
        system: The antennas, and the most users and the largest order that occur.
        channel: The channel model.
        seed: It determines every draw.
        device: Where the drawn tensors are put.
        orders: If users differ in their QAM order, the orders that they take in turn.
        user_counts: If the number of users varies, the numbers that each channel draws from.
        dtype: The complex type of the drawn tensors.
        impairments: What goes wrong without the detector being told.
    """

    system: System
    channel: ChannelModel = field(default_factory=Rayleigh)
    seed: int = 0
    device: torch.device | str = "cpu"
    orders: tuple[int, ...] = ()
    user_counts: tuple[int, ...] = ()
    dtype: torch.dtype = torch.complex64
    impairments: Impairments = field(default_factory=Impairments)

    @property
    def model(self) -> ChannelModel:
        """The released name of `channel`."""
        return self.channel

    @property
    def order(self) -> Any:
        """What a detector takes as `qam`: the order, or a tuple with that of each user."""
        users = self.system.users
        return (self.orders * users)[:users] or self.system.qam

    @cached_property
    def qam(self) -> QAM:
        """The constellation, on the link's device."""
        qam = constellation(self.order)
        return qam.with_orders(qam.orders.to(self.device)) if isinstance(qam, MixedQAM) else qam

    @property
    def sizes(self) -> dict[str, int | str]:
        """The system as columns of a result, where a list is written as 4/16."""
        return {
            "antennas": self.system.antennas,
            "users": "/".join(map(str, self.user_counts)) or self.system.users,
            "qam": "/".join(map(str, self.orders)) or self.system.qam,
        }

    def __str__(self) -> str:
        return "{antennas}x{users} {qam}-QAM".format(**self.sizes)

    def rng(self, stream: Stream, purpose: str, *index: int) -> torch.Generator:
        """Return `streams.generator` for the link's seed and this stream, purpose and index."""
        return generator(self.seed, stream, purpose, *index)

    @property
    def fitting_stream(self) -> Stream:
        """The stream that tunes baselines: training, or validation if a file lacks that."""
        try:
            self.channel.check(self.system.users, Stream.TRAIN)
        except UnfoldedError:
            return Stream.VALIDATION
        return Stream.TRAIN

    def channels(self, stream: Stream, index: Tensor, rng: torch.Generator) -> Channels:
        """Draw channels, with the users' powers and the estimation error.

        Args:
            stream: Training, validation or test.
            index: [C]. For a finite source, the numbers of the matrices within the stream. Other
                sources use only its length.
            rng: The source of random numbers.

        Returns:
            C channels.
        """
        h = self.channel.sample(index, self.system, stream, rng, self.seed)
        active = (h != 0).any(1, keepdim=True)
        if self.user_counts:
            choice = torch.randint(len(self.user_counts), (len(h), 1, 1), generator=rng)
            turns = torch.rand(active.shape, generator=rng).argsort(-1)
            active = active & (turns < torch.tensor(self.user_counts)[choice])
            h = h * active
        h = h * self.gains(active, rng) if self.channel.power_spread_db else h
        known = h
        if self.channel.estimation_error:
            known = h + math.sqrt(self.channel.estimation_error) * normal(h.shape, rng) * active
        known = self.impairments.misjudged(known, active, rng)
        return Channels(self._place(h), Channel(self._place(known)), active.to(self.device))

    def gains(self, active: Tensor, rng: torch.Generator) -> Tensor:
        """Draw the users' amplitudes, uniformly in dB over the channel model's power spread.

        Args:
            active: Which users send, bool [C, 1, U].
            rng: The source of random numbers.

        Returns:
            Real [C, 1, U]. The active users of each channel have a mean power of one.
        """
        powers = 10 ** (self.channel.power_spread_db * torch.rand(active.shape, generator=rng) / 10)
        mean = (powers * active).sum(-1, keepdim=True) / active.sum(-1, keepdim=True)
        return (powers / mean).nan_to_num().sqrt()

    def sample(self, stream: Stream, count: int, rng: torch.Generator) -> Channels:
        """Draw channels in random order.

        Args:
            stream: Training, validation or test.
            count: C. A file that has fewer matrices repeats them.
            rng: The source of random numbers.

        Returns:
            C channels.
        """
        size = self.channel.size(stream) or count
        index = torch.randperm(size, generator=rng).repeat(math.ceil(count / size))[:count]
        return self.channels(stream, index, rng)

    def send(
        self, channels: Channels, x: Tensor | int, rng: torch.Generator, noise: Tensor | None = None
    ) -> Batch:
        """Send symbols over channels.

        Args:
            channels: C channels.
            x: The symbols, complex [C, T, U], or the number T of random vectors for each channel.
            rng: The source of random numbers.
            noise: Noise of unit variance, complex [C, T, B]. By default, it is drawn.

        Returns:
            The batch, which can be observed at any SNR.
        """
        if isinstance(x, int):
            x = self.qam.draw((len(channels), x, self.system.users), rng)
        x = self._place(x) * channels.active
        if noise is None:
            noise = normal((*x.shape[:2], self.system.antennas), rng)
        sent, x = self.impairments.transmitted(x, self.qam, rng)
        noise = self._place(self.impairments.interfered(noise, rng))
        scheduled = channels.active if self.impairments.lost_users else None
        return Batch(self, channels.known, x, sent @ channels.h.mT, noise, scheduled)

    def batches(
        self, stream: Stream, purpose: str, symbols: int, most_channels: int | None = None
    ) -> list[Batch]:
        """Draw a fixed set of data to compare detectors on.

        Args:
            stream: Training, validation or test.
            purpose: A name that sets this draw apart from others in the stream.
            symbols: About how many symbols the set has.
            most_channels: A limit on the number of channels.

        Returns:
            Batches of about 65,536 symbols at most.
        """
        system = self.system
        total = math.ceil(symbols / system.users)
        count = max(1, min(total // 4, self.affordable_channels // 4, most_channels or total))
        vectors = math.ceil(total / count)
        rng = self.rng(stream, purpose)
        channels = self.sample(stream, count, rng)
        step = max(1, 2**16 // (vectors * system.users))
        return [self.send(channels[i : i + step], vectors, rng) for i in range(0, count, step)]

    @property
    def affordable_channels(self) -> int:
        """How many factorised matrices a run holds at once: some 300 MB, or a few seconds' work."""
        entries = self.system.antennas * self.system.users
        return min(self.channel.training_limit, max(16, 2**23 // entries))

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype)
