"""The layers of adaptive PS-ADMM: the readable, differentiable form.

Signals are [branches, C, T, U, 2]: real and imaginary parts are treated alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive.belief import Belief
from unfolded.adaptive.channel import SIGNAL_LIMIT, Factors
from unfolded.link.devices import constant
from unfolded.link.qam import QAM
from unfolded.models.parameters import Values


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
    edge = constant(qam.peak - 1, t)[..., None]
    return 2 * (t.clamp(-edge, edge) / 2 + 0.5).floor()


def pull(factors: Factors, belief: Belief, trust: Tensor, qam: QAM) -> Tensor | None:
    """The weight of the prior's mean beside a layer's t, from 0 to 1: [C, T, U, 2]."""
    if belief.prior is None:
        return None
    odds = (trust.clamp(-20, 20).exp() * factors.variance)[..., None] * belief.certainty(qam)
    return 1 - 1 / (1 + odds)


def unroll(
    matched: Tensor, factors: Factors, belief: Belief, values: Values, qam: QAM
) -> list[Tensor]:
    """Every layer's t. p starts at the prior's mean, which is zero without one."""
    z = torch.view_as_real(matched @ factors.filter).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    dither, mean = torch.view_as_real(factors.dither), torch.view_as_real(belief.mean)
    p = torch.zeros_like(z + dither) + mean * factors.active[..., None]
    layers = []
    for k in range(len(values["step"])):
        own = coefficients(factors, values, k)
        step, slope, reflection, memory, gain = (c[..., None] for c in own)
        t = p + step * (z - torch.view_as_real(torch.view_as_complex(p) @ factors.coupling))
        layers.append(t)
        t = t + values["spread"][k][..., None] * dither
        if (weight := pull(factors, belief, values["trust"][k], qam)) is not None:
            t, gain = t + weight * (mean - t), gain + weight * (1 - gain)
        b = boundary(t, qam)
        s = gain * (b + (slope * (t - b)).clamp(-1, 1))
        p = (s + reflection * (s - t) + memory * (p - s)).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    return layers
