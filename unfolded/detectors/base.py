"""The interface that all detectors share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn

from unfolded.detectors.inputs import Array, Call
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import MixedQAM, constellation
from unfolded.system import System


class Detector(nn.Module, ABC):
    """Estimates x from r = H·x + n. A subclass implements `estimate`.

    Args:
        qam: The order, or, if the class sets `mixed_orders`, an order for each user.

    Attributes:
        qam: The constellation.
        tunable: Candidate values of attributes, which evaluation tunes on validation data.
        tunable_for_codes: Likewise for those that only matter to a decoder, in `study=slot`.
        takes_priors: Whether `soft` uses `observation.prior`, and leaves that out of its LLRs.
    """

    tunable: Mapping[str, Sequence[Any]] = {}
    tunable_for_codes: Mapping[str, Sequence[float]] = {}
    mixed_orders: ClassVar[bool] = False
    takes_priors: bool = False

    def __init__(self, qam: int | Sequence[int]) -> None:
        super().__init__()
        self.qam = constellation(qam)
        if isinstance(self.qam, MixedQAM) and not self.mixed_orders:
            raise UnfoldedError(
                f"{type(self).__name__} needs one QAM order for all users. Give one, or compare "
                "model=adaptive with the detectors kbest, ep, vamp, mmse, zf and bound."
            )

    @abstractmethod
    def estimate(self, observation: Observation) -> Tensor:
        """Estimate the sent symbols.

        Args:
            observation: T vectors on each of C channels.

        Returns:
            Complex [C, T, U], before slicing.
        """

    def soft(self, observation: Observation) -> Tensor | None:
        """Give each bit an LLR.

        Args:
            observation: T vectors on each of C channels.

        Returns:
            Real [C, T, U, 2Q], or None from a detector without soft output.
        """
        return None

    def check(self, antennas: int, users: int) -> None:
        """Refuse a size of channel.

        Args:
            antennas: B.
            users: U.

        Raises:
            UnfoldedError: If the detector cannot serve that size.
        """

    def multiplications(self, system: System) -> float | None:
        """Count the work for one vector on a new channel.

        Args:
            system: The sizes and the order.

        Returns:
            The number of complex multiplications, or None if it is not known.
        """
        return None

    def forward(self, r: Array, h: Array | Channel, n0: Array | float = 0.0) -> Array:
        """Estimate the sent symbols. `self.qam.slice` and `self.qam.bits` give decisions.

        Args:
            r: [..., B], or [..., B, T] for T vectors per channel.
            h: [..., B, U], or a `Channel` whose factorisation is to be reused.
            n0: The noise variance: a number, or one per channel as [...].

        Returns:
            [..., U] or [..., U, T], in the inputs' precision (complex64 or complex128) and on
            their device. A NumPy `r` gives a NumPy result.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        call = Call.of(r, h, n0)
        self.check(*call.h.shape[-2:])
        return call.shaped(call.chunked(lambda observation, _: self.estimate(observation)))


def check_simulated(detector: nn.Module) -> None:
    """Refuse a detector for symbols of unit energy, since a simulation sends odd integers."""
    if getattr(detector, "unit_energy", False):
        raise UnfoldedError(
            "The simulation sends symbols on the odd integers. Build the detector without "
            "unit_energy."
        )


def front_end_cost(system: System, inverses: float = 0) -> float:
    """Count the work before the first iteration, as PS-ADMM's paper does.

    Args:
        system: The sizes B and U.
        inverses: How many U x U matrices are inverted.

    Returns:
        B·U²/2 + B·U + inverses·U³/3 complex multiplications, for HᴴH, Hᴴr and the inverses.
    """
    b, u = system.antennas, system.users
    return b * u**2 / 2 + b * u + inverses * u**3 / 3


@dataclass(frozen=True)
class LabelledDetector:
    """A detector with what a plot and a file of results say about it.

    Attributes:
        detector: The detector.
        label: Its name in a legend.
        parameters: The settings to record beside its results.
        tuned_for: For a baseline that is tuned at each SNR, a function from the SNR in dB to the
            baseline there.
    """

    detector: Detector
    label: str
    parameters: Mapping[str, Any]
    tuned_for: "Callable[[float], LabelledDetector] | None" = None

    def at(self, snr_db: float) -> "LabelledDetector":
        """Return the detector for an SNR in dB, which is this one unless `tuned_for` is set."""
        return self.tuned_for(snr_db) if self.tuned_for else self


Entry = LabelledDetector  # Its name up to release 0.5.
