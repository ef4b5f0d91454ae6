"""The interface of a source of channels, and the analytic models."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded.errors import check_range
from unfolded.link.qam import power
from unfolded.link.streams import Stream, normal
from unfolded.system import System


@dataclass(kw_only=True)
class ChannelModel(ABC):
    """A source of matrices whose entries have a mean power of one.

    Attributes:
        power_spread_db: Users' powers are uniform in dB over a range this wide, with mean one.
        estimation_error: The variance of the i.i.d. error in the receiver's copy of H.
    """

    kind: ClassVar[str] = "custom"
    training_limit: ClassVar[int] = 32768  # The most matrices that are worth drawing for training.
    vectors_per_channel: ClassVar[int] = 8  # In an evaluation, unless its budget says otherwise.
    incidental_keys: ClassVar[tuple[str, ...]] = ()  # Of `describe`. They make no other channel.

    power_spread_db: float = 0.0
    estimation_error: float = 0.0

    def __post_init__(self) -> None:
        check_range("channel.power_spread_db", self.power_spread_db, 0, 60)
        check_range("channel.estimation_error", self.estimation_error, 0, 1)

    @abstractmethod
    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        """One complex64 matrix for each entry of `index`: [C, antennas, users].

        The values in `index` matter only to a finite source, where they number its matrices.
        """

    def sample(
        self, index: Tensor, system: System, stream: Stream, rng: torch.Generator, seed: int
    ) -> Tensor:
        """`draw` for a run with this `seed`. A costly model may reuse work within a stream."""
        return self.draw(index, system.antennas, system.users, stream, rng)

    def size(self, stream: Stream) -> int | None:
        """How many different matrices `stream` has, or None if there is no end to them."""
        return None

    def check(self, users: int, stream: Stream) -> None:
        """Refuse a stream that cannot serve so many users."""
        self.size(stream)

    def settled_sizes(self, antennas: int | None, users: Any) -> tuple[int | None, Any, list[str]]:
        """Those that were asked for, with any that the source settles, and remarks on them.

        None is left open. `users` may be a list.
        """
        return antennas, users, []

    def default_users(self, antennas: int) -> int:
        return antennas

    def split_report(self) -> str | None:
        """A sentence on which of its matrices go to which stream, if it has only so many."""
        return None

    def prepare_evaluation(self, records: list[dict[str, Any]]) -> None:
        """Keep the test data apart from that of some trainings. The last of `records` decides."""
        return None

    @property
    def cautions(self) -> list[str]:
        """What the user should know before trusting a result on these channels."""
        return []

    def describe(self) -> dict[str, Any]:
        """What tells these channels from others."""
        return {"kind": self.kind, **{f.name: getattr(self, f.name) for f in fields(self)}}

    def training_record(self) -> dict[str, Any]:
        """What a table records about the channels that it was trained on."""
        return self.describe()


@dataclass(kw_only=True)
class Rayleigh(ChannelModel):
    """Independent CN(0, 1) entries."""

    kind = "rayleigh"

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        return normal((len(index), antennas, users), rng)


@dataclass(kw_only=True)
class Kronecker(ChannelModel):
    """Exponential correlation: E[h_au·conj(h_bv)] = correlation^|a-b| · user_correlation^|u-v|."""

    kind = "kronecker"
    correlation: float = 0.5
    user_correlation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("channel.correlation", self.correlation, 0, 0.999)
        check_range("channel.user_correlation", self.user_correlation, 0, 0.999)

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        white = normal((len(index), antennas, users), rng)
        return _root(self.correlation, antennas) @ white @ _root(self.user_correlation, users).T


@dataclass(kw_only=True)
class Rician(ChannelModel):
    """Rayleigh scatter plus a ray per user, from within ±60° of a half-wavelength line array."""

    kind = "rician"
    k_factor_db: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("channel.k_factor_db", self.k_factor_db, -60, 60)

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        angle, phase = 2 * torch.rand(2, len(index), 1, users, generator=rng) - 1
        position = torch.arange(antennas)[:, None]
        ray = torch.exp(1j * math.pi * (position * torch.sin(angle * math.pi / 3) + phase))
        k = 10 ** (self.k_factor_db / 10)
        return (math.sqrt(k) * ray + normal(ray.shape, rng)) / math.sqrt(k + 1)


@dataclass(kw_only=True)
class Twins(ChannelModel):
    """Rayleigh, but the second user's channel is the first's plus `distance` times a new one."""

    kind = "twins"
    distance: float = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("channel.distance", self.distance, 0, 1)

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        h = normal((len(index), antennas, users), rng)
        h[..., 1:2] = (h[..., :1] + self.distance * h[..., 1:2]) / math.hypot(1, self.distance)
        return h


def unit_power(h: Tensor, normalize: str) -> Tensor:
    """Scale each "matrix" of [C, B, U], or each "user"'s column, to a mean power of one.

    Idle users do not count, just as they do not in the SNR.
    """
    mean = power(h).mean((1,) if normalize == "user" else (1, 2), keepdim=True)
    if normalize != "user":
        mean = mean / (h != 0).any(1, keepdim=True).to(mean).mean(2, keepdim=True)
    return (h / torch.where(mean > 0, mean, 1).sqrt()).to(torch.complex64)


@lru_cache(maxsize=16)
def _root(correlation: float, size: int) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    return torch.linalg.cholesky(correlation ** (index[:, None] - index).abs()).to(torch.complex64)
