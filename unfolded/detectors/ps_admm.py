"""The unrolled PS-ADMM detector of Zhang, Wang and Wang (arXiv:2104.08064)."""

from dataclasses import astuple, replace

import torch
from torch import Tensor, nn

from unfolded.detectors import fast, iteration, raw
from unfolded.detectors.base import Detector
from unfolded.detectors.inputs import Array, apply, as_complex
from unfolded.detectors.iteration import Penalties, Solver, State
from unfolded.detectors.readout import read_out
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.table import Readout, Table


class PSADMM(Detector):
    """Runs a table. Starting from zero, each layer computes, with its own ρ and α_q:

        x_q ← clip(2^(q-1) / (4^(q-1)·ρ - α_q) · (ρ·x_0 - ρ·Σ_{i≠q} 2^(i-1)·x_i + y)), q = 1 ... Q
        x_0 ← (HᴴH + ρI)⁻¹ (Hᴴr + ρ·Σ 2^(q-1)·x_q - y)
        y   ← y + ρ·(x_0 - Σ 2^(q-1)·x_q)

    `detector(r, h)` returns the last x_0 (see `Detector.forward`), differentiably in r and h.

    Args:
        table: The penalties.
        tolerance: If given, each vector's estimate stops changing once its residual is below it.
        trainable: Expose the penalties as a parameter, which keeps the constraint at any value.

    Example:
        >>> detector = PSADMM(Table(8, 2, 4, rho=[1.0, 8.0], alpha=[[0.0], [6.0]]))
        >>> h = torch.eye(8, 2, dtype=torch.complex64)
        >>> detector.qam.slice(detector(h @ torch.tensor([1 - 1j, -1 - 1j]), h))
        tensor([ 1.-1.j, -1.-1.j])
    """

    def __init__(
        self, table: Table, *, tolerance: float | None = None, trainable: bool = False
    ) -> None:
        if not isinstance(table, Table):
            raise UnfoldedError("PSADMM takes a Table. Get one from Table.load or pretrained.")
        super().__init__(table.qam)
        self._table = table
        self.tolerance = tolerance
        self.raw = nn.Parameter(raw.from_table(table)) if trainable else None
        gain = table.bound / (table.bound - table.alpha)
        self._penalties = Penalties(torch.tensor(table.rho), torch.tensor(gain))

    @property
    def table(self) -> Table:
        """The table being run, with the current values if they are trainable."""
        if self.raw is None:
            return self._table
        current = raw.to_table(self.raw, self._table.system)
        return replace(self._table, rho=current.rho, alpha=current.alpha)

    def factorize(self, h: Array) -> Channel:
        """Factorise h [..., B, U] once. Pass the result in place of h, as often as needed."""
        matrices = as_complex("h", h)
        if matrices.ndim < 2:
            raise UnfoldedError(f"h has shape {list(matrices.shape)}. Give it as [..., B, U].")
        self.check(*matrices.shape[-2:])
        channel = Channel(matrices)
        solve, penalties = self.prepare(channel)
        solve(channel.h[:, :1], penalties.rho[0])  # The channel keeps what a solve needs.
        return channel

    def llr(self, r: Array, h: Array | Channel, n0: Array | float) -> Array:
        """log P(1)/P(0) of each bit: real [..., U, 2Q], or [..., U, T, 2Q].

        The arguments are those of `forward`, but the noise variance `n0` is required.
        """
        return apply(self.soft, self.check, r, h, n0)

    def check(self, antennas: int, users: int) -> None:
        if (antennas, users) != (self._table.antennas, self._table.users):
            raise UnfoldedError(
                f"h is {antennas}x{users}, but the table is for {self._table.system}. Check that "
                "the call is detector(r, h) with h as [..., B, U], or use a table for this system."
            )

    def estimate(self, observation: Observation) -> Tensor:
        solve, penalties = self.prepare(observation.channel)
        if self.tolerance is None:
            return _unroll(observation.matched, solve, penalties).x0
        return iteration.run_until(observation.matched, solve, penalties, self.tolerance)[0]

    def soft(self, observation: Observation) -> Tensor:
        coefficients = observation.n0.new_tensor(astuple(self._table.readout or Readout()))
        return read_out(observation, *self.last_layer(observation), coefficients, self.qam)

    def last_layer(self, observation: Observation) -> tuple[State, Tensor]:
        """The state after the last layer, and that layer's ρ."""
        solve, penalties = self.prepare(observation.channel)
        return _unroll(observation.matched, solve, penalties), penalties.rho[-1]

    def prepare(self, channel: Channel) -> tuple[Solver, Penalties]:
        """The cheapest solver for this table, and its penalties in the units of `channel.h`."""
        penalties = self._penalties if self.raw is None else raw.penalties(self.raw)
        rho, gain = (tensor.to(channel.scale) for tensor in penalties)
        rho = rho[:, None, None, None].expand(-1, len(channel), 1, 1)
        if self._table.normalize == "none":
            rho = (rho / channel.scale / channel.scale).clamp(1e-20, 1e20)
        one_factor = self._table.shares_rho and self.raw is None
        # The gradient of an eigendecomposition is singular at repeated eigenvalues.
        cholesky = channel.h.requires_grad or (one_factor and "spectrum" not in vars(channel))
        return channel.solve_cholesky if cholesky else channel.solve, Penalties(rho, gain)


def _unroll(matched: Tensor, solve: Solver, penalties: Penalties) -> State:
    tracked = torch.is_grad_enabled() and (matched.requires_grad or penalties.rho.requires_grad)
    unroll = iteration.unroll if tracked or matched.numel() == 0 else fast.unroll
    return unroll(matched, solve, penalties)
