"""MMSE, which the guard falls back on and the search starts from. With a prior, it is MMSE after
soft cancellation of the other users (Studer, Fateh and Seethaler, 2011), by one inverse."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive.belief import Belief
from unfolded.adaptive.channel import LEAST_SHIFT, SIGNAL_LIMIT, Users
from unfolded.link.channel import Observation, invert
from unfolded.link.qam import power
from unfolded.link.tracing import tracing

MOST_NOISE = 1e8  # Of N0 / G_uu.
MOST_COST = 1e30
# With `fine_floor`, the floor of the shifts sinks where the inverse's trace is below the first of
# these, and at most by the second as a factor. Single precision then still resolves the channel.
SAFE_TRACE, MOST_SINKING = 6e5, 0.01


class Linear(NamedTuple):
    """MMSE's estimates, and what the search needs of its inverse.

    D is diag(N0/v̄), for each user's mean prior variance v̄. An idle user has zeros.
    """

    centre: Tensor  # The x that minimises `cost`, before it is made unbiased: [C, T, U]
    t: Tensor  # The unbiased estimate: [C, T, U]
    variance: Tensor  # That of t: [C, 1 or T, U]
    typical: Tensor  # That of t, with every prior variance at v̄: [C, 1, U]
    alone: Tensor  # N0/G_uu, the variance without other users: [C, 1, U]
    bias: Tensor  # μ, the gain of each user through the filter: [C, 1, U]
    covariance: Tensor  # N0·(G + D)⁻¹, in double precision: [C, U, U]
    metric: Tensor  # (G + D)/N0, transposed to act on rows: [C, U, U]
    flat: Tensor  # The part of D/N0 that does not come from the prior, 1/Es: [C, 1, U]
    least_spread: Tensor  # N0/(G_uu + D_uu): [C, 1, U]

    @staticmethod
    def of(observation: Observation, users: Users, belief: Belief, fine: bool = False) -> "Linear":
        """Compute centre = m + (G + D)⁻¹·(Hᴴr - G·m) for the prior's mean m, and remove its bias.

        Args:
            observation: T vectors on each of C channels, with one N0 for each channel.
            users: The Gram matrices and the users' powers.
            belief: What the prior says about the symbols.
            fine: Whether the floor of D sinks on channels that single precision can resolve.

        Returns:
            The estimates, in the precision of the observation.
        """
        gram, powers, weights, active, energy, n0 = users
        alone, uncertainty = (n0 / powers).clamp(max=MOST_NOISE), belief.uncertainty.double()
        identity = torch.eye(gram.shape[-1], device=gram.device)
        unit_gram, exact = gram * weights * weights.mT, alone / energy
        floored = exact.clamp(min=LEAST_SHIFT)
        normalised = invert(unit_gram + floored / uncertainty * identity)
        if fine and (tracing() or (active & (exact < LEAST_SHIFT)).any()):
            floored = exact.maximum(_fine_floor(normalised, active))
            normalised = invert(unit_gram + floored / uncertainty * identity)
        shift = floored / uncertainty
        unresolved = shift * normalised.diagonal(dim1=1, dim2=2).real[:, None]
        mu = torch.where(active, (1 - unresolved).clamp(min=1e-12), 1)
        typical = torch.where(active, (energy * uncertainty * unresolved / mu).maximum(alone), 1)
        inverse, loading = normalised * weights * weights.mT, shift * powers * active

        mean, matched = belief.mean.to(gram), observation.matched.to(gram)
        correction = (matched - mean @ gram.mT) @ inverse.mT
        variance = typical
        if belief.prior is not None:
            leaks = power(inverse.mT * loading.mT / mu) * (1 - identity)
            above_mean = belief.variance.sum(-1) - energy * uncertainty
            variance = (typical + above_mean @ leaks).maximum(alone)

        def signal(x: Tensor) -> Tensor:
            parts = torch.view_as_real(x * active).clamp(-SIGNAL_LIMIT, SIGNAL_LIMIT)
            return torch.view_as_complex(parts).to(observation.r)

        real = observation.n0
        return Linear(
            centre=signal(mean + correction),
            t=signal(mean + correction / mu),
            variance=variance.clamp(1e-6, 1e18).to(real),
            typical=typical.clamp(1e-6, 1e18).to(real),
            alone=alone.to(real),
            bias=mu.to(real),
            covariance=n0 * inverse,
            metric=((gram * active * active.mT + loading * identity) / n0).mT.to(observation.r),
            flat=(floored * powers / n0 * active).to(real),
            least_spread=(n0 / powers / (1 + shift)).to(real),
        )

    def distance(self, x: Tensor) -> Tensor:
        """(x - centre)ᴴ·metric·(x - centre): [..., C, T, 1]. For the sent x, its mean is U."""
        error = x - self.centre
        return (error.conj() * (error @ self.metric)).real.sum(-1, keepdim=True).clamp(0, MOST_COST)

    def cost(self, x: Tensor) -> Tensor:
        """‖r - H·x‖²/N0 plus what the prior charges, up to a constant: [..., C, T, 1]."""
        return self.distance(x) - (self.flat * power(x)).sum(-1, keepdim=True)


def _fine_floor(inverse: Tensor, active: Tensor) -> Tensor:
    """The least shift that a channel can bear, from its `inverse` at the usual floor."""
    diagonal = inverse.diagonal(dim1=1, dim2=2).real[:, None]
    trace = (diagonal * active).sum(-1, keepdim=True)
    return LEAST_SHIFT * (trace / SAFE_TRACE).square().clamp(MOST_SINKING, 1)
