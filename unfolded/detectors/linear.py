"""Unbiased linear MMSE and zero forcing (Tse and Viswanath, 2005, section 8.3)."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation, divide
from unfolded.link.qam import MixedQAM
from unfolded.system import System


class MMSE(Detector):
    """The unbiased LMMSE filter: (HᴴH + N0/Es·I)⁻¹·Hᴴr, with each user divided by its gain.

    Args:
        qam: The QAM order, or an order for each user.
    """

    mixed_orders = True
    regularised = True

    def multiplications(self, system: System) -> float:
        return front_end_cost(system, inverses=1) + system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        return self._equalize(observation)[0]

    def soft(self, observation: Observation) -> Tensor:
        return self.qam.llr(*self._equalize(observation))

    def _equalize(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The estimate, and the variance of its noise and interference."""
        if not isinstance(self.qam, MixedQAM):
            return self._filter(observation, self.qam.energy)
        amplitudes = self.qam.energy.to(observation.n0).sqrt()
        seen, gains = observation.rescaled(observation.channel.reweighted(amplitudes))
        x, variance = self._filter(seen, (gains * amplitudes)[..., :1].square())
        return divide(x, gains), variance / gains.square()

    def _filter(self, observation: Observation, energy: Tensor | float) -> tuple[Tensor, Tensor]:
        """`_equalize` for users of one `energy`."""
        channel = observation.channel
        values, analysis, synthesis = channel.spectrum
        resolved = values > torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        shift = observation.n0 / energy * self.regularised
        inverse = torch.where(resolved, 1 / (values + shift), 0)
        response = values * inverse
        gain = channel.diagonal(response).clamp(min=1e-9)
        x = (observation.matched @ analysis * inverse) @ synthesis / gain
        noise = observation.n0 * channel.diagonal(response * inverse)
        interference = energy * (channel.diagonal(response.square()) - gain.square())
        return x, ((noise + interference) / gain.square()).clamp(min=1e-6)


class ZF(MMSE):
    """Zero forcing: the pseudo-inverse of H applied to r. It takes the arguments of `MMSE`."""

    regularised = False
