"""He, Wen, Jin and Li, "Model-driven deep learning for MIMO detection", IEEE TSP, 2020."""

import torch
from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, power
from unfolded.models.base import Model
from unfolded.models.parameters import Parameter, ReadOut, Values


class OAMPNet2(Model):
    """Orthogonal AMP with four learned numbers per layer. From x = 0:

        v² = (‖r - H·x‖² - B·N0) / tr G
        W  = (G + N0/v²)⁻¹·Hᴴ, scaled so that tr(W·H) = U
        t  = x + γ·W·(r - H·x)
        τ² = (v²·‖I - θ·W·H‖² + θ²·N0·‖W‖²) / U
        x  = φ·(E[x | t, τ²] - ξ·t)

    The output is the last t. All traces come from G's eigenvalues.
    """

    name, title = "oampnet2", "OAMP-Net2"
    parameters = {
        "gamma": Parameter(1.0, low=0, pace=0.5),
        "theta": Parameter(1.0, low=0, pace=0.5),
        "phi": Parameter(1.0, low=0, pace=0.1),
        "xi": Parameter(0.0, pace=0.1),
    }
    readout = {"variance_weight": Parameter(1.0, low=0, per_layer=False)}

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        return self._layers(observation, values, qam)[0]

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut:
        t, variance = self._layers(observation, values, qam)
        return lambda fitted: qam.llr(t, fitted["variance_weight"] * variance)

    def _layers(self, observation: Observation, values: Values, qam: QAM) -> tuple[Tensor, Tensor]:
        channel, n0 = observation.channel, observation.n0.clamp(min=1e-4)
        eigenvalues, users = channel.spectrum.values, channel.h.shape[2]
        active = (channel.h != 0).any(1, keepdim=True).sum(-1, keepdim=True).clamp(min=1)
        x = torch.zeros_like(observation.matched)
        for gamma, theta, phi, xi in zip(*[values[name] for name in self.parameters], strict=True):
            misfit = observation.r - x @ channel.h.mT
            error = ((power(misfit).mean(-1, keepdim=True) - n0) / users).clamp(min=1e-4)
            inverse = 1 / (eigenvalues + n0 / error)
            scale = active / (eigenvalues * inverse).sum(-1, keepdim=True).clamp(min=1e-12)
            t = x + gamma * scale * channel.solve(misfit @ channel.h.conj(), n0 / error)
            response = theta * scale * inverse
            leaks = error * (1 - response * eigenvalues) ** 2 + n0 * response**2 * eigenvalues
            variance = leaks.sum(-1, keepdim=True) - error * (users - active)  # Less the idle.
            variance = (variance / active).clamp(min=1e-6)
            mean, _ = qam.posterior(torch.view_as_real(t), variance[..., None] / 2)
            x = phi * (torch.view_as_complex(mean) - xi * t)
        return t, variance
