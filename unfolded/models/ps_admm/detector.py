"""The unrolled PS-ADMM detector of Zhang, Wang and Wang (arXiv:2104.08064)."""

from copy import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from unfolded.detectors.inputs import Array, Call, as_complex
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM
from unfolded.link.unit_energy import UnitEnergyQAM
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
    Given `n0` too, it scales ρ and α_q by the table's factors for that SNR.

    In r = H·x + n, the real and imaginary parts of x are odd integers: ±1 and ±3 for 16-QAM. For
    symbols with a mean energy of one, as 3GPP and Sionna scale them, pass `unit_energy=True`.

    Args:
        table: The penalties.
        tolerance: If given, each vector's estimate stops changing once its residual is below it.
            By default, that of `model`.
        trainable: Expose the penalties as a parameter `raw`. Any value keeps the constraint.
        model: A subclass of `PSADMMModel` to run in place of the paper's iteration.
        unit_energy: Whether x has a mean energy of one. The estimates then have that scale too, and
            so do `qam.modulate`, `qam.slice`, `qam.bits` and `qam.bit_errors`.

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
        unit_energy: bool = False,
    ) -> None:
        super().__init__(model or registry.load("ps_admm")(), table, trainable=trainable)
        if tolerance is not None:
            self.tolerance = tolerance
        self.unit_energy = unit_energy

    @property
    def unit_energy(self) -> bool:
        return isinstance(self.qam, UnitEnergyQAM)

    @unit_energy.setter
    def unit_energy(self, wanted: bool) -> None:
        integers = self._constellation(None)
        self.qam = UnitEnergyQAM(integers) if wanted else integers  # type: ignore[assignment]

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
        """A table serves its own number of antennas, and its own number of users or fewer."""
        if antennas != self._table.antennas or users > self._table.users:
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

    def _adopt_order(self, table: Table) -> None:
        unit_energy = self.unit_energy
        super()._adopt_order(table)
        self.unit_energy = unit_energy

    def _constellation(self, qam: Any) -> QAM:
        found = super()._constellation(qam)
        return found.integers if isinstance(found, UnitEnergyQAM) else found

    def _detect(self, call: Call, order: Any, prior: Array | None, soft: bool) -> Tensor:
        if not isinstance(qam := self.qam, UnitEnergyQAM):
            return super()._detect(call, order, prior, soft)
        louder = replace(call, r=call.r * qam.amplitude, n0=call.n0 * qam.integers.energy)
        result = super()._detect(louder, order, prior, soft)
        return result if soft else result / qam.amplitude

    def _settings(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance} | ({"unit_energy": True} if self.unit_energy else {})
