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
    """Adapt a layer's coefficients to each user (README.md, "Layers").

    Args:
        factors: What `factorize` has computed for the channels.
        values: The table's values by name.
        layer: The layer's number, from 0.

    Returns:
        [C, 1 or T, U] for each coefficient. The slope is at least 1, which is the paper's
        constraint.
    """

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
    """Return the decision boundary of `qam` that is nearest to each part of t [..., U, 2]."""
    edge = constant(qam.peak - 1, t)[..., None]
    return 2 * (t.clamp(-edge, edge) / 2 + 0.5).floor()


def pull(factors: Factors, belief: Belief, trust: Tensor, qam: QAM) -> Tensor | None:
    """Weigh the prior's mean against a layer's t (README.md, "Priors").

    Args:
        factors: What `factorize` has computed for the channels.
        belief: What the prior says about the symbols.
        trust: The layer's learned logarithm of a factor for the prior's precision.
        qam: The constellation.

    Returns:
        The weight of the mean, from 0 to 1, as [C, T, U, 2]. None if there is no prior.
    """
    if belief.prior is None:
        return None
    odds = (trust.clamp(-20, 20).exp() * factors.variance)[..., None] * belief.certainty(qam)
    return 1 - 1 / (1 + odds)


def unroll(
    matched: Tensor, factors: Factors, belief: Belief, values: Values, qam: QAM
) -> list[Tensor]:
    """Run the layers. From p = the prior's mean, or zero, each computes in essence:

        t ← p + step·(z - F·p)
        s ← gain·(b + clip(slope·(t - b), -1, 1)), where b is the nearest decision boundary
        p ← s + reflection·(s - t) + memory·(p - s)

    Args:
        matched: Hᴴr, complex [C, T, U].
        factors: What `factorize` has computed for the channels.
        belief: What the prior says about the symbols.
        values: The table's values by name.
        qam: The constellation.

    Returns:
        Each layer's t, real [branches, C, T, U, 2].
    """
    z = torch.view_as_real(matched @ factors.filter).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    dither, mean = torch.view_as_real(factors.dither), torch.view_as_real(belief.mean)
    p = torch.zeros_like(z + dither) + mean * factors.active[..., None]
    layers = []
    for k in range(len(values["step"])):
        of_layer = coefficients(factors, values, k)
        step, slope, reflection, memory, gain = (c[..., None] for c in of_layer)
        t = p + step * (z - torch.view_as_real(torch.view_as_complex(p) @ factors.coupling))
        layers.append(t)
        t = t + values["spread"][k][..., None] * dither
        if (weight := pull(factors, belief, values["trust"][k], qam)) is not None:
            t, gain = t + weight * (mean - t), gain + weight * (1 - gain)
        b = boundary(t, qam)
        s = gain * (b + (slope * (t - b)).clamp(-1, 1))
        p = (s + reflection * (s - t) + memory * (p - s)).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
    return layers
