"""What adaptive PS-ADMM computes once for each channel. README.md has the equations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Channel, invert
from unfolded.link.devices import constant
from unfolded.link.qam import QAM, power
from unfolded.models.parameters import Values

LEAST_SHIFT, MOST_SHIFT = 1e-6, 1e3  # Of ρ_u / G_uu, which keep single precision safe.
SIGNAL_LIMIT = 2.0**20  # Of z and p, so that no table can make them overflow.
IDLE_POWER = 1e-16  # As a share of the strongest user's G_uu.
LEAST_DIRECTION = 1e-5  # The variance of a direction of the dither, as a share of the first's.
# A direction's phase advances by √n turns from branch to branch, so that no two ever align.
RADICANDS = (5 / 4, 2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)
TURNS = (0.5 + math.sqrt(RADICANDS[0]), *map(math.sqrt, RADICANDS[1:]))  # The first is golden.


class Users(NamedTuple):
    """What both inverses start from, in double precision."""

    gram: Tensor  # G: [C, U, U]
    powers: Tensor  # G_uu, or 1 for an idle user: [C, 1, U], as are the next three
    weights: Tensor  # 1/√G_uu, or 0 for an idle user
    active: Tensor
    energy: Tensor  # Es
    n0: Tensor  # N0, raised to a floor: [C, 1, 1]

    @staticmethod
    def of(channel: Channel, n0: Tensor, rho: Tensor, qam: QAM) -> "Users":
        """Compute the Gram matrix, and find the idle users.

        Args:
            channel: C channels.
            n0: The noise variance, [C, 1, 1].
            rho: The table's `rho`, which sets the floor of N0.
            qam: The constellation.

        Returns:
            The quantities, in double precision.
        """
        h = channel.h.to(torch.complex128)
        gram = h.mH @ h
        powers = gram.diagonal(dim1=1, dim2=2).real[:, None]
        active = powers > IDLE_POWER * powers.amax(-1, keepdim=True)
        powers = torch.where(active, powers, 1)
        energy = constant(qam.energy, powers).expand_as(powers)
        n0 = n0.double().maximum(LEAST_SHIFT * _geometric_mean(powers, active) / rho.double())
        return Users(gram, powers, powers.rsqrt() * active, active, energy, n0)


class Factors(NamedTuple):
    """What the layers need of each channel.

    Matrices are transposed, to act on rows. An idle user has zeros in them.
    """

    filter: Tensor  # z = Hᴴr @ filter: [C, U, U]
    coupling: Tensor  # F·p = p @ coupling: [C, U, U]
    dither: Tensor  # Each branch's d: [branches, C, 1, U]
    leaks: Tensor  # |coupling|², without the diagonal: [C, U, U]
    variance: Tensor  # v: [C, 1, U]
    noise: Tensor  # The part of v that is filtered noise, and not interference: [C, 1, U]
    blur: Tensor  # v / (v + Es): [C, 1, U]
    traits: Tensor  # What a user's coefficients follow: [3, C, 1, U]
    n0: Tensor  # N0, raised to a floor: [C, 1, 1]
    uncertainty: Tensor  # What the prior leaves of Es: [C, 1, U]
    active: Tensor  # bool [C, 1, U]


def factorize(
    users: Users, uncertainty: Tensor, values: Values, branches: int, like: Tensor
) -> Factors:
    """Compute the filter and the coupling by one inverse (README.md, "Once for each channel").

    Args:
        users: The Gram matrices and the users' powers.
        uncertainty: The share of Es that a prior leaves, [C, 1, U]. It is 1 without a prior.
        values: The table's values by name.
        branches: The number of branches.
        like: A complex tensor whose precision the result gets.

    Returns:
        The factors of all C channels.
    """
    gram, powers, weights, active, energy, n0 = users
    mean = _geometric_mean(powers, active)
    shift = values["rho"] * n0 / mean * (mean / powers) ** values["balance"]
    shift = shift.clamp(max=MOST_SHIFT)
    n = (n0 / powers).clamp(max=1e12)  # Where that is large, an `ease` of 1 gives MMSE's filter.
    shift = shift / (1 + shift * values["ease"] * energy * n**2 / (n**3 + 1))
    # The filter need not null a user that the prior has decided.
    decided = 1 / uncertainty.double() - 1
    shift = shift + values["heed"].clamp(-20, 20).exp() * n / energy * decided
    shift = shift.clamp(LEAST_SHIFT, MOST_SHIFT)

    identity = torch.eye(gram.shape[-1], device=gram.device)
    normalised = invert(gram * weights * weights.mT + shift * identity)
    diagonal = normalised.diagonal(dim1=1, dim2=2).real[:, None]
    inverse = normalised * weights * weights.mT  # W
    mu = torch.where(active, (1 - shift * diagonal).clamp(min=1e-6), 1)
    variance = torch.where(active, n0 * diagonal / powers / mu, 1).clamp(max=1e18)
    filter = inverse.mT / mu
    crosstalk = -filter * (shift * powers).mT * (1 - identity)
    leaks = power(crosstalk).clamp(max=1e18)
    interference = (n0 / shift / powers) @ leaks
    noise = (variance - interference).maximum(n0 / powers) * active
    blur = variance / (variance + energy)
    traits = torch.stack([0.8 - mu, 0.5 - (mu / diagonal).clamp(max=1), 1 - 4 / (variance**2 + 4)])

    matrices = filter, crosstalk + identity * active, _dither(inverse, values, branches) * n0.sqrt()
    reals = leaks, variance, noise, blur, traits, n0, uncertainty
    fields = [x.to(like.dtype) for x in matrices] + [x.to(like.real.dtype) for x in reals]
    return Factors(*[*fields, active])


def _geometric_mean(powers: Tensor, active: Tensor) -> Tensor:
    return (powers.log().sum(-1, keepdim=True) / active.sum(-1, keepdim=True).clamp(min=1)).exp()


def _dither(inverse: Tensor, values: Values, branches: int) -> Tensor:
    """Fixed mixes of the leading columns of W's pivoted Cholesky factor: its weakest directions."""
    dither = torch.zeros_like(inverse[:, :1]).expand(branches, -1, -1, -1)
    if branches == 1:
        return dither
    number = torch.arange(branches, dtype=torch.float64, device=inverse.device).view(-1, 1, 1, 1)
    radius = number.clamp(min=1) ** values["reach"] * (number > 0)
    first = inverse.diagonal(dim1=1, dim2=2).real.amax(-1)[:, None, None]
    for rank, turns in enumerate(TURNS[: inverse.shape[1]], start=1):
        left, pivot = inverse.diagonal(dim1=1, dim2=2).real[:, None].max(-1, keepdim=True)
        column = inverse.take_along_dim(pivot, dim=2)
        usable = left > LEAST_DIRECTION * first
        column = column * (torch.where(usable, left, 1).rsqrt() * usable)
        inverse = inverse - column @ column.mH
        phase = torch.exp(2j * math.pi * turns * number)
        dither = dither + radius / rank ** values["falloff"] * phase * column.mT
    return dither
