"""Algorithm 1 of Zhang, Wang and Wang (arXiv:2104.08064): the readable, differentiable form.

On a CPU, complex64 inputs that need no gradient go to its twins in kernel/c/ps_admm*.h. That
includes the default training. UNFOLDED_KERNEL=torch makes every run use this file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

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


class Layer(NamedTuple):
    """What the updates of one layer work with.

    Attributes:
        matched: Hᴴr, complex [C, T, U].
        solve: From b and ρ to (HᴴH + ρI)⁻¹·b.
        rho: The layer's ρ, which broadcasts against [C, T, U].
        gain: The layer's gain for each of the Q planes, as in `Penalties`.
        values: The layer's value of each parameter that a subclass of the model has added.
    """

    matched: Tensor
    solve: Solver
    rho: Tensor
    gain: Tensor
    values: Mapping[str, Tensor] = {}


class Updates:
    """The paper's three updates. A subclass of `PSADMMModel` may override any of them."""

    def update_plane(self, unclipped: Tensor, q: int, layer: Layer) -> Tensor:
        """Project a bit plane onto its box.

        Args:
            unclipped: The x_q that would be best without the box, complex [C, T, U].
            q: The plane's number, from 1 to Q.
            layer: The layer's inputs and parameters.

        Returns:
            The new x_q, complex [C, T, U].
        """
        return clip(unclipped, 1)

    def update_x0(self, before: State, s: Tensor, layer: Layer) -> Tensor:
        """Fit x_0 to the received vector and to the new planes.

        Args:
            before: The variables at the start of the layer.
            s: Σ 2^(q-1)·x_q of the new planes, complex [C, T, U].
            layer: The layer's inputs and parameters.

        Returns:
            The new x_0, complex [C, T, U].
        """
        return layer.solve(layer.matched + layer.rho * s - before.y, layer.rho)

    def update_y(self, before: State, s: Tensor, x0: Tensor, layer: Layer) -> Tensor:
        """Move the dual variable.

        Args:
            before: The variables at the start of the layer.
            s: Σ 2^(q-1)·x_q of the new planes, complex [C, T, U].
            x0: The new x_0, complex [C, T, U].
            layer: The layer's inputs and parameters.

        Returns:
            The new y, complex [C, T, U].
        """
        return before.y + layer.rho * (x0 - s)


PAPERS = Updates()


def advance(state: State, layer: Layer, updates: Updates = PAPERS) -> State:
    """One pass: x_1 ... x_Q in order, then x_0, then y."""
    planes, s = list(state.planes), state.symbols
    target = state.x0 + state.y * (1 / layer.rho)
    for i, previous in enumerate(state.planes):
        weight = 2**i
        others = s - weight * previous
        planes[i] = updates.update_plane(layer.gain[i] / weight * (target - others), i + 1, layer)
        s = others + weight * planes[i]
    x0 = updates.update_x0(state, s, layer)
    return State(tuple(planes), x0, updates.update_y(state, s, x0, layer))


def layer(state: State, matched: Tensor, solve: Solver, rho: Tensor, gain: Tensor) -> State:
    """One pass of the paper's updates. `matched` is Hᴴr."""
    return advance(state, Layer(matched, solve, rho, gain))


def iterate(
    matched: Tensor,
    solve: Solver,
    penalties: Penalties,
    start: State | None = None,
    updates: Updates = PAPERS,
    added: Sequence[Mapping[str, Tensor]] = (),
) -> Iterator[tuple[State, State]]:
    """The states before and after each layer, from zero unless a `start` is given.

    `added` has the `Layer.values` of each layer, for `updates` that need any.
    """
    state = start or State.filled(torch.zeros_like(matched), penalties.gain.shape[1])
    for k, (rho, gain) in enumerate(zip(penalties.rho, penalties.gain, strict=True)):
        inputs = Layer(matched, solve, rho, gain, added[k] if added else {})
        before, state = state, advance(state, inputs, updates)
        yield before, state


def unroll(matched: Tensor, solve: Solver, penalties: Penalties, **changes: Any) -> State:
    """The state after the last layer. `changes` are `updates` and `added`, as for `iterate`."""
    for _, state in iterate(matched, solve, penalties, **changes):
        last = state
    return last


def residual(before: State, after: State) -> Tensor:
    """The paper's measure of progress, Σ_q ‖Δx_q‖² + ‖Δx_0‖²: [C, T]."""
    pairs = zip((*before.planes, before.x0), (*after.planes, after.x0), strict=True)
    return torch.stack([power(b - a).sum(-1) for a, b in pairs]).sum(0)


def run_until(
    matched: Tensor, solve: Solver, penalties: Penalties, tolerance: float, **changes: Any
) -> tuple[Tensor, Tensor]:
    """x_0 and the iteration count, each vector stopping once its residual is below `tolerance`."""
    x0 = torch.zeros_like(matched)
    running = torch.ones(matched.shape[:-1], dtype=torch.bool, device=matched.device)
    count = torch.zeros_like(running, dtype=torch.int64)
    for before, after in iterate(matched, solve, penalties, **changes):
        x0 = torch.where(running[..., None], after.x0, x0)
        count = count + running
        running = running & (residual(before, after) >= tolerance)
        if not (tracing() or running.any()):
            break
    return x0, count
