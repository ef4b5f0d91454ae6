"""Soft output from the last state of PS-ADMM. The equations are in docs/soft-output.md."""

import torch
from torch import Tensor

from unfolded.detectors.iteration import State
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, power


def read_out(
    observation: Observation, state: State, rho: Tensor, coefficients: Tensor, qam: QAM
) -> Tensor:
    """LLRs [C, T, U, 2Q]. `rho` is the last layer's; `coefficients` follow `Readout`'s fields."""
    symbol, estimate, dual, rho_scale, noise_weight, correction_weight = coefficients
    channel = observation.channel
    prior = symbol * state.symbols + estimate * state.x0 + dual / rho * state.y

    shift = rho_scale * (observation.n0 / qam.energy).clamp(min=1e-4)
    values = channel.spectrum.values
    bias = channel.diagonal(values / (values + shift)).clamp(min=1e-6)
    correction = (channel.solve(observation.matched + shift * prior, shift) - prior) * (1 / bias)

    noise_gain = channel.diagonal(values / (values + shift).square()).clamp(min=1e-9) / bias**2
    variance = noise_weight * observation.n0 * noise_gain
    variance = variance + correction_weight * power(correction).mean(-1, keepdim=True)
    return qam.llr(prior + correction, torch.clamp(variance, min=1e-6))
