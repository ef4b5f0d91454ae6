"""Soft output from the last state of PS-ADMM. The equations are in docs/soft-output.md."""

import torch
from torch import Tensor

from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, power
from unfolded.models.parameters import Values
from unfolded.models.ps_admm.iteration import State


def read_out(observation: Observation, state: State, rho: Tensor, c: Values, qam: QAM) -> Tensor:
    """LLRs [C, T, U, 2Q]. `rho` is the last layer's, and `c` has the fields of `Readout`."""
    prior = c["symbol_weight"] * state.symbols + c["estimate_weight"] * state.x0
    prior = prior + c["dual_weight"] / rho * state.y
    shift = c["rho_scale"] * (observation.n0 / qam.energy).clamp(min=1e-4)
    filtered, bias, noise = _filter(observation.channel, observation.matched + shift * prior, shift)
    bias = bias.clamp(min=1e-6)
    correction = (filtered - prior) * (1 / bias)
    variance = c["noise_weight"] * observation.n0 * noise.clamp(min=1e-9) / bias**2
    variance = variance + c["correction_weight"] * power(correction).mean(-1, keepdim=True)
    return qam.llr(prior + correction, torch.clamp(variance, min=1e-6))


def _filter(channel: Channel, b: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W·b, diag(W·G) and diag(W·G·W), for W = (G + shift·I)⁻¹."""
    if channel.differentiated and shift.shape[1] == 1:
        w = channel.inverse(shift)
        diagonal = w.diagonal(dim1=1, dim2=2).real[:, None]
        bias, noise = 1 - shift * diagonal, diagonal - shift * power(w).sum(1, keepdim=True)
        return b @ w.mT.to(b.dtype), bias.to(shift.dtype), noise.to(shift.dtype)
    values = channel.spectrum.values
    response = values / (values + shift)
    noise = channel.diagonal(response / (values + shift))
    return channel.solve(b, shift), channel.diagonal(response), noise
