"""Unbiased linear MMSE and zero forcing (Tse and Viswanath, 2005, section 8.3)."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.link.channel import Observation


class MMSE(Detector):
    """(G + N0/Es·I)⁻¹·Hᴴr, with each user divided by its gain through that filter."""

    def estimate(self, observation: Observation) -> Tensor:
        return self._equalize(observation)[0]

    def soft(self, observation: Observation) -> Tensor:
        return self.qam.llr(*self._equalize(observation))

    def _regulariser(self, observation: Observation) -> Tensor:
        return observation.n0 / self.qam.energy

    def _equalize(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The estimate, and the variance of its noise and interference."""
        channel = observation.channel
        values, analysis, synthesis = channel.spectrum
        resolved = values > torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        inverse = torch.where(resolved, 1 / (values + self._regulariser(observation)), 0)
        response = values * inverse
        gain = channel.diagonal(response).clamp(min=1e-9)
        x = (observation.matched @ analysis * inverse) @ synthesis / gain
        noise = observation.n0 * channel.diagonal(response * inverse)
        interference = self.qam.energy * (channel.diagonal(response.square()) - gain.square())
        return x, ((noise + interference) / gain.square()).clamp(min=1e-6)


class ZF(MMSE):
    """The pseudo-inverse of H applied to r."""

    def _regulariser(self, observation: Observation) -> Tensor:
        return torch.zeros_like(observation.n0)
