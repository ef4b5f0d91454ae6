"""The analysis in Zhang, Wang and Wang (arXiv:2104.08064), section IV, for fixed ρ and α.

Vectors are rows: r is [..., B], h is [..., B, U], and a `State` holds [..., U].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.qam import power
from unfolded.models.ps_admm.iteration import State, residual
from unfolded.system import System

__all__ = [
    "Conditions",
    "State",
    "augmented_lagrangian",
    "conditions",
    "descent_constant",
    "iteration_bound",
    "multiplications",
    "objective",
    "residual",
]


class Conditions(NamedTuple):
    """The two conditions of Theorem 1."""

    convex_steps: bool  # 4^(q-1)·ρ > α_q for every q.
    large_rho: Tensor  # ρ > √2·λ_max(HᴴH), for each channel.
    least_rho: Tensor  # √2·λ_max(HᴴH).

    @property
    def hold(self) -> Tensor:
        return self.large_rho & self.convex_steps


def conditions(h: Tensor, rho: float, alpha: Sequence[float]) -> Conditions:
    """Check the conditions of Theorem 1.

    Args:
        h: The channels, complex [..., B, U].
        rho: ρ.
        alpha: α_1 to α_Q.

    Returns:
        Both conditions. Their `hold` is bool [...].
    """
    least = math.sqrt(2) * torch.linalg.matrix_norm(h, ord=2).square()
    return Conditions(all(4**i * rho > a for i, a in enumerate(alpha)), rho > least, least)


def objective(
    x: Tensor, planes: Sequence[Tensor], r: Tensor, h: Tensor, alpha: Sequence[float]
) -> Tensor:
    """½‖r - H·x‖² - Σ_q α_q/2·‖x_q‖².

    Args:
        x: Complex [..., U].
        planes: x_1 to x_Q, each complex [..., U].
        r: The received vectors, complex [..., B].
        h: The channels, complex [..., B, U].
        alpha: α_1 to α_Q.

    Returns:
        Real [...].
    """
    misfit = power(r - (h @ x[..., None])[..., 0]).sum(-1)
    return (misfit - sum(a * power(p).sum(-1) for a, p in zip(alpha, planes, strict=True))) / 2


def augmented_lagrangian(
    state: State, r: Tensor, h: Tensor, rho: float, alpha: Sequence[float]
) -> Tensor:
    """L_ρ, the potential that every iteration after the first lowers under Theorem 1.

    Args:
        state: The ADMM's variables.
        r: The received vectors, complex [..., B].
        h: The channels, complex [..., B, U].
        rho: ρ.
        alpha: α_1 to α_Q.

    Returns:
        Real [...].
    """
    gap = state.x0 - state.symbols
    coupling = (gap.conj() * state.y).real + rho / 2 * power(gap)
    return objective(state.x0, state.planes, r, h, alpha) + coupling.sum(-1)


def descent_constant(h: Tensor, rho: float, alpha: Sequence[float]) -> Tensor:
    """Theorem 2's C: an iteration lowers L_ρ by at least C times its residual.

    Args:
        h: The channels, complex [..., B, U].
        rho: ρ.
        alpha: α_1 to α_Q.

    Returns:
        Real [...].
    """
    values = torch.linalg.eigvalsh(h.mH @ h)
    of_x0 = (rho + values[..., 0]) / 2 - values[..., -1].square() / rho
    return of_x0.clamp(max=min(4**i * rho - a for i, a in enumerate(alpha)) / 2)


def iteration_bound(
    first: State, limit: State, r: Tensor, h: Tensor, rho: float, alpha: Sequence[float], eps: float
) -> Tensor:
    """Theorem 2: at most so many iterations after `first` have a residual of `eps` or more.

    The proof needs y = -∇ℓ(x_0), so `first` must be the state after at least one iteration.

    Args:
        first: A state after at least one iteration.
        limit: The state that the iteration converges to.
        r: The received vectors, complex [..., B].
        h: The channels, complex [..., B, U].
        rho: ρ.
        alpha: α_1 to α_Q.
        eps: The tolerance.

    Returns:
        Real [...].

    Raises:
        UnfoldedError: If the conditions of Theorem 1 do not hold.
    """
    if not conditions(h, rho, alpha).hold.all():
        raise UnfoldedError("Theorem 2 needs Theorem 1's conditions. Raise rho or lower alpha.")
    start = augmented_lagrangian(first, r, h, rho, alpha)
    end = objective(limit.x0, limit.planes, r, h, alpha)
    return (start - end) / (descent_constant(h, rho, alpha) * eps)


def multiplications(system: System, layers: int, distinct_rhos: int = 1) -> float:
    """Complex multiplications for one vector on a new channel, counted as the paper does.

    The paper's U³/3 + B·U²/2 + B·U + K·(U² + Q·U) has one inverse. Each distinct ρ needs its own.

    Args:
        system: The sizes and the order.
        layers: K.
        distinct_rhos: How many different values ρ takes.

    Returns:
        The count.
    """
    b, u = system.antennas, system.users
    return distinct_rhos * u**3 / 3 + b * u**2 / 2 + b * u + layers * (u**2 + system.planes * u)
