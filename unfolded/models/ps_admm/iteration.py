"""Algorithm 1 of Zhang, Wang and Wang (arXiv:2104.08064): the readable, differentiable form.

On a CPU, complex64 inputs that need no gradient go to its twins in kernel/c/ps_admm*.h. That
includes the default training. UNFOLDED_KERNEL=torch makes every run use this file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.qam import clip, power
from unfolded.link.tracing import tracing

Solver = Callable[[Tensor, Tensor], Tensor]  # (b, ρ) to (HᴴH + ρI)⁻¹·b


class Penalties(NamedTuple):
    """The parameters of all layers, in the form that the iteration uses.

    `gain` is 1 / (1 - α_q / (4^(q-1)·ρ)), so the constraint reads 1 <= gain < ∞. Trailing axes,
    if any, broadcast against [C, T, 1]: each channel or vector may have values of its own.
    """

    rho: Tensor  # [layers, ...]
    gain: Tensor  # [layers, Q, ...]


class State(NamedTuple):
    """The variables of the ADMM, each [C, T, U]."""

    planes: tuple[Tensor, ...]  # x_1 ... x_Q
    x0: Tensor
    y: Tensor

    @classmethod
    def filled(cls, value: Tensor, planes: int) -> State:
        return cls((value,) * planes, value, value)

    @property
    def symbols(self) -> Tensor:
        """Σ 2^(q-1)·x_q."""
        return sum((2**i * x for i, x in enumerate(self.planes[1:], start=1)), self.planes[0])


def layer(state: State, matched: Tensor, solve: Solver, rho: Tensor, gain: Tensor) -> State:
    """One pass: x_1 ... x_Q in order, then x_0, then y. `matched` is Hᴴr."""
    planes, s = list(state.planes), state.symbols
    target = state.x0 + state.y * (1 / rho)
    for i, previous in enumerate(state.planes):
        weight = 2**i
        others = s - weight * previous
        planes[i] = clip(gain[i] / weight * (target - others), 1)
        s = others + weight * planes[i]
    x0 = solve(matched + rho * s - state.y, rho)
    return State(tuple(planes), x0, state.y + rho * (x0 - s))


def iterate(
    matched: Tensor, solve: Solver, penalties: Penalties, start: State | None = None
) -> Iterator[tuple[State, State]]:
    """The states before and after each layer, from zero unless a `start` is given."""
    state = start or State.filled(torch.zeros_like(matched), penalties.gain.shape[1])
    for rho, gain in zip(penalties.rho, penalties.gain, strict=True):
        before, state = state, layer(state, matched, solve, rho, gain)
        yield before, state


def unroll(matched: Tensor, solve: Solver, penalties: Penalties) -> State:
    """The state after the last layer."""
    for _, state in iterate(matched, solve, penalties):
        last = state
    return last


def residual(before: State, after: State) -> Tensor:
    """The paper's measure of progress, Σ_q ‖Δx_q‖² + ‖Δx_0‖²: [C, T]."""
    pairs = zip((*before.planes, before.x0), (*after.planes, after.x0), strict=True)
    return torch.stack([power(b - a).sum(-1) for a, b in pairs]).sum(0)


def run_until(
    matched: Tensor, solve: Solver, penalties: Penalties, tolerance: float
) -> tuple[Tensor, Tensor]:
    """x_0 and the iteration count, each vector stopping once its residual is below `tolerance`."""
    x0 = torch.zeros_like(matched)
    running = torch.ones(matched.shape[:-1], dtype=torch.bool, device=matched.device)
    count = torch.zeros_like(running, dtype=torch.int64)
    for before, after in iterate(matched, solve, penalties):
        x0 = torch.where(running[..., None], after.x0, x0)
        count = count + running
        running = running & (residual(before, after) >= tolerance)
        if not (tracing() or running.any()):
            break
    return x0, count
