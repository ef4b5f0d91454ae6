"""Drawing channels, symbols and noise. Draws happen on the CPU, so they suit any device."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded.link.channel import Channel, Observation
from unfolded.link.models import ChannelModel, Rayleigh
from unfolded.link.qam import QAM
from unfolded.link.streams import Stream, generator, normal
from unfolded.system import System


@dataclass(frozen=True)
class Channels:
    """True matrices `h` [C, B, U], and the receiver's copy of them."""

    h: Tensor
    known: Channel

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, index: slice) -> Channels:
        return Channels(self.h[index], self.known[index])


@dataclass(frozen=True)
class Batch:
    """Symbols and unit noise on some channels, which can be observed at any SNR."""

    link: Link
    channel: Channel
    x: Tensor  # [C, T, U]
    signal: Tensor  # [C, T, B]
    noise: Tensor  # [C, T, B]

    def observe(self, snr_db: Tensor | float) -> Observation:
        """`snr_db` is U·Es/N0: one number, or one for each vector as [C, T, 1]."""
        signal_power = self.link.system.users * self.link.qam.energy
        n0 = signal_power / 10 ** (torch.as_tensor(snr_db, device=self.x.device) / 10)
        r = self.signal + n0.sqrt() * self.noise
        # To the receiver, the error in its copy of H is more noise.
        n0 = n0 + signal_power * self.link.model.estimation_error
        return Observation.of(self.channel, r, n0, self.x)


@dataclass(frozen=True)
class Link:
    """A system on a kind of channel, with a seed and a device."""

    system: System
    model: ChannelModel = field(default_factory=Rayleigh)
    seed: int = 0
    device: torch.device | str = "cpu"

    @property
    def qam(self) -> QAM:
        return QAM(self.system.qam)

    def rng(self, stream: Stream, purpose: str, *index: int) -> torch.Generator:
        return generator(self.seed, stream, purpose, *index)

    def channels(self, stream: Stream, index: Tensor, rng: torch.Generator) -> Channels:
        """One matrix for each entry of `index`, with user powers and estimation error."""
        users = self.system.users
        h = self.model.draw(index, self.system.antennas, users, stream, rng)
        if self.model.power_spread_db:
            decibels = self.model.power_spread_db * torch.rand(len(h), 1, users, generator=rng)
            powers = 10 ** (decibels / 10)
            h = h * (powers / powers.mean(-1, keepdim=True)).sqrt()
        known = h
        if self.model.estimation_error:
            known = h + math.sqrt(self.model.estimation_error) * normal(h.shape, rng)
        return Channels(h.to(self.device), Channel(known.to(self.device)))

    def sample(self, stream: Stream, count: int, rng: torch.Generator) -> Channels:
        """`count` matrices in random order. A file that has fewer repeats them."""
        size = self.model.size(stream) or count
        index = torch.randperm(size, generator=rng).repeat(math.ceil(count / size))[:count]
        return self.channels(stream, index, rng)

    def send(self, channels: Channels, x: Tensor | int, rng: torch.Generator) -> Batch:
        """Send the symbols `x` [C, T, U], or that many random vectors, over each channel."""
        if isinstance(x, int):
            x = self.qam.draw((len(channels), x, self.system.users), rng)
        x = x.to(self.device)
        noise = normal((*x.shape[:2], self.system.antennas), rng).to(self.device)
        return Batch(self, channels.known, x, x @ channels.h.mT, noise)

    def batches(self, stream: Stream, purpose: str, symbols: int) -> list[Batch]:
        """A fixed set of about so many symbols, to compare detectors on."""
        system = self.system
        total = math.ceil(symbols / system.users)
        count = max(1, min(total // 4, self.affordable_channels // 4))
        vectors = math.ceil(total / count)
        rng = self.rng(stream, purpose)
        channels = self.sample(stream, count, rng)
        step = max(1, 2**16 // (vectors * system.users))
        return [self.send(channels[i : i + step], vectors, rng) for i in range(0, count, step)]

    @property
    def affordable_channels(self) -> int:
        """How many factorised matrices a run holds at once: some 300 MB, or a few seconds' work."""
        entries = self.system.antennas * self.system.users
        return min(self.model.training_limit, max(16, 2**23 // entries))
