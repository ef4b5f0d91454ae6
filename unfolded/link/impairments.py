"""What real transmitters and front ends get wrong, without the detector being told."""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_range, check_whole
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.streams import normal
from unfolded.system import MAX_ANTENNAS, QAM_ORDERS

EVM_LIMITS = {4: 0.175, 16: 0.125, 64: 0.08, 256: 0.035, 1024: 0.025}  # Up to 256: TS 38.101-1.


@dataclass(frozen=True)
class Impairments:
    """All are off by default, and then draw no random number.

    Attributes:
        evm: The RMS of a Gaussian error in each symbol, over that of the user's symbols.
        phase_noise: The deviation in radians of a random phase of each symbol.
        silent_users: On each channel, so many scheduled users send nothing.
        wrong_orders: So many send another QAM order, at their usual power.
        interferer_db: The power of a Gaussian interferer on a Rayleigh channel, over the noise.
        n0_error_db: The receiver's N0 over the true one.
        h_error: The variance of a further error in the receiver's copy of H.
    """

    evm: float = 0.0
    phase_noise: float = 0.0
    silent_users: int = 0
    wrong_orders: int = 0
    interferer_db: float | None = None
    n0_error_db: float = 0.0
    h_error: float = 0.0

    def __post_init__(self) -> None:
        for name in ("evm", "phase_noise", "h_error"):
            check_range(f"impairments.{name}", getattr(self, name), 0, 1)
        for name in ("silent_users", "wrong_orders"):
            check_whole(f"impairments.{name}", getattr(self, name), 0, MAX_ANTENNAS)
        for name in ("interferer_db", "n0_error_db"):
            check_range(f"impairments.{name}", getattr(self, name) or 0, -60, 60)

    def __bool__(self) -> bool:
        return bool(self.describe())

    @property
    def lost_users(self) -> int:
        """How many users on each channel cannot be received, and so are not counted."""
        return self.silent_users + self.wrong_orders

    def describe(self) -> dict[str, Any]:
        """The settings that are on."""
        pairs = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in pairs if value != field.default}

    def words(self) -> list[str]:
        """Return the settings that are on as text, such as "evm=0.08"."""
        return [f"{name}={value:g}" for name, value in self.describe().items()]

    def check(self, users: int) -> None:
        """Raise an `UnfoldedError` if none of so many `users` would be left to count."""
        if self.lost_users >= users:
            raise UnfoldedError(
                f"impairments.silent_users and wrong_orders leave none of {users} users to count. "
                "Lower them, or schedule more users."
            )

    def check_coded(self) -> None:
        """Refuse what makes no sense for codewords."""
        if self.lost_users:
            raise UnfoldedError(
                "A silent user or one with a wrong order has no codeword to count. Measure those "
                "impairments with study=ber, whose mutual information stands for a code."
            )

    def transmitted(self, x: Tensor, qam: QAM, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Apply the transmitters' impairments.

        Args:
            x: The symbols, complex [C, T, U].
            qam: Their constellation.
            rng: The source of random numbers.

        Returns:
            What goes on the air, and x with zeros for the lost users. Both are [C, T, U].
        """
        if not (self.lost_users or self.evm or self.phase_noise):
            return x, x
        amplitudes = torch.as_tensor(qam.energy).sqrt().to(x.device) * (x != 0)
        sent = x
        if self.lost_users:
            turns = torch.rand(len(x), 1, x.shape[2], generator=rng).to(x.device)
            turns = (turns + (x[:, :1] == 0)).argsort(-1).argsort(-1)  # The idle come last.
            x = x * (turns >= self.lost_users)
            wrong = turns < self.wrong_orders
            sent = torch.where(wrong, amplitudes * _other_order(x, qam, rng), x)
            amplitudes = amplitudes * (sent != 0)
        if self.evm:
            sent = sent + self.evm * amplitudes * normal(x.shape, rng).to(x)
        if self.phase_noise:
            phases = self.phase_noise * torch.randn(x.shape, generator=rng)
            sent = sent * torch.exp(1j * phases).to(x)
        return sent, x

    def interfered(self, noise: Tensor, rng: torch.Generator) -> Tensor:
        """Add the interferer, who has another Rayleigh channel beside each of the C channels.

        Args:
            noise: Noise of unit variance, complex [C, T, B].
            rng: The source of random numbers.

        Returns:
            The noise and the interference, [C, T, B].
        """
        if self.interferer_db is None:
            return noise
        count, vectors, antennas = noise.shape
        interference = normal((count, vectors, 1), rng) * normal((count, 1, antennas), rng)
        return noise + 10 ** (self.interferer_db / 20) * interference.to(noise)

    def misjudged(self, h: Tensor, active: Tensor | bool, rng: torch.Generator) -> Tensor:
        """Add the error in H that the receiver does not know of.

        Args:
            h: The receiver's copy of H, complex [..., B, U].
            active: Which users send, broadcasting to h. The others get no error.
            rng: The source of random numbers.

        Returns:
            The copy with the error, in the shape of h.
        """
        return h + math.sqrt(self.h_error) * normal(h.shape, rng) * active if self.h_error else h

    @property
    def n0_factor(self) -> float:
        """The receiver's N0 over the true one, as a ratio."""
        return 10 ** (self.n0_error_db / 10)


def _other_order(like: Tensor, qam: QAM, rng: torch.Generator) -> Tensor:
    """Symbols of unit energy. A user sends the next order, or 64-QAM if it has 256 or more."""
    orders = qam.orders.cpu() if isinstance(qam, MixedQAM) else torch.tensor(qam.order)
    other = MixedQAM(torch.where(orders < QAM_ORDERS[-2], 4 * orders, 64).expand(like.shape[2]))
    return (other.draw(like.shape, rng) / other.energy.sqrt()).to(like)
