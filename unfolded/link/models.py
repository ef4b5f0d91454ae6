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
    incidental_keys: ClassVar[tuple[str, ...]] = ()  # Keys of `describe` that may differ freely.

    power_spread_db: float = 0.0
    estimation_error: float = 0.0

    def __post_init__(self) -> None:
        check_range("channel.power_spread_db", self.power_spread_db, 0, 60)
        check_range("channel.estimation_error", self.estimation_error, 0, 1)

    @abstractmethod
    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        """Draw channel matrices.

        Args:
            index: [C]. For a finite source, the numbers of the matrices within the stream. Other
                sources use only its length.
            antennas: B.
            users: U.
            stream: Training, validation or test.
            rng: The source of random numbers.

        Returns:
            complex64 [C, B, U].
        """

    def sample(
        self, index: Tensor, system: System, stream: Stream, rng: torch.Generator, seed: int
    ) -> Tensor:
        """Draw matrices for a run. Unlike in `draw`, a costly model may reuse work here.

        Args:
            index: As for `draw`.
            system: The sizes B and U.
            stream: Training, validation or test.
            rng: The source of random numbers.
            seed: The run's seed, which determines any work that is reused.

        Returns:
            complex64 [C, B, U].
        """
        return self.draw(index, system.antennas, system.users, stream, rng)

    def size(self, stream: Stream) -> int | None:
        """How many different matrices `stream` has, or None if there is no end to them."""
        return None

    def check(self, users: int, stream: Stream) -> None:
        """Refuse a stream that cannot serve so many users."""
        self.size(stream)

    def settled_sizes(self, antennas: int | None, users: Any) -> tuple[int | None, Any, list[str]]:
        """Fill in the sizes that the source determines, as a file does.

        Args:
            antennas: The number that the user gave, or None.
            users: The number or the list of numbers that the user gave, or None.

        Returns:
            The antennas, the users, and remarks to print. A size that is still open is None.
        """
        return antennas, users, []

    def default_users(self, antennas: int) -> int:
        """Return the number of users for so many antennas, where none was given."""
        return antennas

    def split_report(self) -> str | None:
        """Say which matrices go to which stream, or return None for an endless source."""
        return None

    def prepare_evaluation(self, records: list[dict[str, Any]]) -> None:
        """Keep the test data apart from the data that some tables were trained on.

        Args:
            records: Each table's `training_record`. Where they disagree, the last one decides.
        """
        return None

    @property
    def cautions(self) -> list[str]:
        """What the user should know before trusting a result on these channels."""
        return []

    def describe(self) -> dict[str, Any]:
        """Return the kind and the settings, by which these channels are told from others."""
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
    """Exponential correlation: E[h_au·conj(h_bv)] = correlation^|a-b| · user_correlation^|u-v|.

    Attributes:
        correlation: That of neighbouring antennas, from 0 to 0.999.
        user_correlation: That of neighbouring users, from 0 to 0.999.
    """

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
    """Rayleigh scatter plus a ray per user, from within ±60° of a half-wavelength line array.

    Attributes:
        k_factor_db: The power of the ray over that of the scatter, in dB.
    """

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
    """Rayleigh, but the second user's channel is the first's plus `distance` times a new one.

    Attributes:
        distance: From 0, for two equal columns, to 1.
    """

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
    """Scale channels to a mean power of one for each entry. Idle users do not count.

    Args:
        h: Complex [C, B, U].
        normalize: "matrix" scales each matrix, and "user" each column.

    Returns:
        complex64 [C, B, U].
    """
    mean = power(h).mean((1,) if normalize == "user" else (1, 2), keepdim=True)
    if normalize != "user":
        mean = mean / (h != 0).any(1, keepdim=True).to(mean).mean(2, keepdim=True)
    return (h / torch.where(mean > 0, mean, 1).sqrt()).to(torch.complex64)


@lru_cache(maxsize=16)
def _root(correlation: float, size: int) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    return torch.linalg.cholesky(correlation ** (index[:, None] - index).abs()).to(torch.complex64)
