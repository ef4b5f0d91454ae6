"""The unrolled PS-ADMM detector of Zhang, Wang and Wang (arXiv:2104.08064)."""

from copy import copy
from typing import Any

from torch import Tensor

from unfolded.detectors.inputs import Array, as_complex
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.models import registry
from unfolded.models.base import Model, check_table
from unfolded.models.detector import Learned
from unfolded.models.ps_admm.iteration import Penalties, Solver, State
from unfolded.models.table_detector import check_size
from unfolded.tables.table import Table


class PSADMM(Learned):
    """Runs a table. Starting from zero, each layer computes, with its own ρ and α_q:

        x_q ← clip(2^(q-1) / (4^(q-1)·ρ - α_q) · (ρ·x_0 - ρ·Σ_{i≠q} 2^(i-1)·x_i + y)), q = 1 ... Q
        x_0 ← (HᴴH + ρI)⁻¹ (Hᴴr + ρ·Σ 2^(q-1)·x_q - y)
        y   ← y + ρ·(x_0 - Σ 2^(q-1)·x_q)

    `detector(r, h)` returns the last x_0 (see `Detector.forward`), differentiably in r and h.

    Args:
        table: The penalties.
        tolerance: If given, each vector's estimate stops changing once its residual is below it.
            By default, that of `model`.
        trainable: Expose the penalties as a parameter `raw`. Any value keeps the constraint.
        model: A subclass of `PSADMMModel` to run in place of the paper's iteration.

    Raises:
        UnfoldedError: If the table is of another model.

    Example:
        >>> import torch
        >>> detector = PSADMM(Table(8, 2, 4, rho=[1.0, 8.0], alpha=[[0.0], [6.0]]))
        >>> h = torch.eye(8, 2, dtype=torch.complex64)
        >>> detector.qam.slice(detector(h @ torch.tensor([1 - 1j, -1 - 1j]), h))
        tensor([ 1.-1.j, -1.-1.j])
    """

    def __init__(
        self,
        table: Table,
        *,
        tolerance: float | None = None,
        trainable: bool = False,
        model: Model | None = None,
    ) -> None:
        super().__init__(model or registry.load("ps_admm")(), table, trainable=trainable)
        if tolerance is not None:
            self.tolerance = tolerance

    @property
    def tolerance(self) -> float | None:
        return self.model.tolerance

    @tolerance.setter
    def tolerance(self, tolerance: float | None) -> None:
        self.model = copy(self.model)  # Others may hold it, and the kernel's values follow it.
        self.model.tolerance = tolerance

    def factorize(self, h: Array) -> Channel:
        """Factorise channels once, to detect many vectors on them.

        Args:
            h: Complex [..., B, U].

        Returns:
            A `Channel` in the precision of h. Pass it in place of h.

        Raises:
            UnfoldedError: If h has another size than the table, or is not finite.
        """
        matrices = as_complex("h", h)
        if matrices.ndim < 2:
            raise UnfoldedError(f"h has shape {list(matrices.shape)}. Give it as [..., B, U].")
        self.check(*matrices.shape[-2:])
        channel = Channel(matrices)
        _ = channel.spectrum
        return channel

    def check(self, antennas: int, users: int) -> None:
        check_size(self._table, antennas, users)

    def last_layer(self, observation: Observation) -> tuple[State, Tensor]:
        """The state after the last layer, and that layer's ρ."""
        return self.model.last_layer(observation, self.current_values(observation.n0))

    def prepare(self, channel: Channel) -> tuple[Solver, Penalties]:
        """The cheapest solver for this table, and its penalties in the units of `channel.h`."""
        return self.model.prepare(channel, self.current_values(channel.scale))

    def _adopt(self, table: Table) -> None:
        check_table(table)
        model, self.model = self.model, copy(self.model)
        self.model.normalize = table.normalize == "matrix"
        try:
            super()._adopt(table)
        except UnfoldedError:
            self.model = model
            raise

    def _settings(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance}
