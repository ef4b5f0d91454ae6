"""The layers of adaptive PS-ADMM: the readable, differentiable form.

Signals are [branches, C, T, U, 2]: real and imaginary parts are treated alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.qam import QAM
from unfolded.models.adaptive.channel import Factors
from unfolded.models.parameters import Values

SIGNAL_LIMIT = 2.0**20  # Of z and p, so that no table can make them overflow.


class Coefficients(NamedTuple):
    """Each user's coefficients in a layer."""

    step: Tensor
    slope: Tensor
    reflection: Tensor
    memory: Tensor
    gain: Tensor


def coefficients(factors: Factors, values: Values, layer: int) -> Coefficients:
    """[C, 1 or T, U] each. A slope of at least 1 is the paper's constraint."""

    def trend(name: str) -> Tensor:
        weights, traits = values[f"{name}_trend"][layer], factors.traits
        return weights[0] * traits[0] + weights[1] * traits[1] + weights[2] * traits[2]

    sharpness = values["sharpness"][layer] * trend("sharpness").clamp(-80, 80).exp()
    return Coefficients(
        values["step"][layer] + trend("step"),
        1 + sharpness * factors.variance.rsqrt(),
        values["reflection"][layer] + trend("reflection"),
        values["memory"][layer] + trend("memory"),
        1 - values["shrink"][layer] * factors.blur,
    )


def boundary(t: Tensor, qam: QAM) -> Tensor:
    """The decision boundary nearest to each part."""
    edge = torch.as_tensor(qam.peak - 1).to(t)[..., None]
    return 2 * (t.clamp(-edge, edge) / 2 + 0.5).floor()


def unroll(matched: Tensor, factors: Factors, values: Values, qam: QAM) -> list[Tensor]:
    """Every layer's t, from p = 0."""
    z = torch.view_as_real(matched @ factors.filter).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    dither = torch.view_as_real(factors.dither)
    p = torch.zeros_like(z + dither)
    layers = []
    for k in range(len(values["step"])):
        own = coefficients(factors, values, k)
        step, slope, reflection, memory, gain = (c[..., None] for c in own)
        t = p + step * (z - torch.view_as_real(torch.view_as_complex(p) @ factors.coupling))
        layers.append(t)
        t = t + values["spread"][k][..., None] * dither
        b = boundary(t, qam)
        s = gain * (b + (slope * (t - b)).clamp(-1, 1))
        p = (s + reflection * (s - t) + memory * (p - s)).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    return layers
