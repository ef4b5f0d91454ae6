"""What all detectors that run a table have in common, be it a model's or a network's."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.detectors.inputs import Array, Call
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, MixedQAM, constellation
from unfolded.link.tracing import full_precision
from unfolded.models.identity import overrides
from unfolded.models.parameters import ReadOut
from unfolded.system import QAM_ORDERS, System
from unfolded.tables.table import Table


class _NoOrder:
    """The `qam` of a detector whose table serves any order, and which was given none."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UnfoldedError(f"This table serves any order. Use unfolded.QAM(order).{name}.")


class TableDetector(Detector):
    """Runs a table of `model`. `qam` is the order, or one for each user, if not the table's."""

    mixed_orders = True

    def __init__(self, model: Any, qam: Any) -> None:
        super().__init__(QAM_ORDERS[0])
        self.model, self._order = model, qam

    @property
    def table(self) -> Table:
        """The table being run, with the current values if they are trainable."""
        return self._current_table()

    @table.setter
    def table(self, table: Table) -> None:
        self._adopt(table)

    @property
    def takes_priors(self) -> bool:  # type: ignore[override]
        return self.model.takes_priors

    def forward(
        self, r: Array, h: Array | Channel, n0: Array | float = 0.0, *, prior: Array | None = None
    ) -> Array:
        """Estimate the sent symbols. `qam.slice` and `qam.bits` turn the result into decisions.

        In r = H·x + n, the parts of x are odd integers, unless the detector has `unit_energy`.

        Args:
            r: Complex [..., B], or [..., B, T] for T vectors on each channel.
            h: Complex [..., B, U], or what `factorize` has made of it.
            n0: The noise variance: a number, or [...]. PS-ADMM works without it, but only
                with it does a table suit every SNR. To PS-ADMM, zero means unknown.
            prior: For a model that takes them, a-priori LLRs in the shape that `llr` returns.

        Returns:
            Complex [..., U] or [..., U, T], in the inputs' type of array, precision and device.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the table, or a value is not
                finite.
        """
        call = Call.of(r, h, n0)
        return call.shaped(self._detect(call, None, prior, soft=False))

    def llr(
        self,
        r: Array,
        h: Array | Channel,
        n0: Array | float,
        qam: Any = None,
        *,
        prior: Array | None = None,
    ) -> Array:
        """Give each bit its LLR, log P(1)/P(0).

        In r = H·x + n, the parts of x are odd integers, unless the detector has `unit_energy`.

        Args:
            r: Complex [..., B], or [..., B, T] for T vectors on each channel.
            h: Complex [..., B, U], or what `factorize` has made of it.
            n0: The noise variance: a number, or [...].
            qam: For the adaptive model, the order, or an order for each user as [U] or [..., U].
            prior: For a model that takes them, a-priori LLRs in the shape of the result.

        Returns:
            Real [..., U, 2Q], or [..., U, T, 2Q]. With a prior, these are the extrinsic LLRs. With
            mixed orders, Q is that of the largest, and a user's own bits are followed by zeros.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        call = Call.of(r, h, n0)
        return call.shaped(self._detect(call, qam, prior, soft=True))

    def estimate(self, observation: Observation) -> Tensor:
        return self._infer(observation, self._constellation(None), soft=False)

    def soft(self, observation: Observation) -> Tensor | None:
        return self._infer(observation, self._constellation(None), soft=True)

    def multiplications(self, system: System) -> float | None:
        return self.model.multiplications(self.table, system)

    @abstractmethod
    def by_layer(self, observation: Observation) -> list[Tensor]:
        """Each layer's output, as `Network.forward` gives them."""

    @abstractmethod
    def read_out(self, observation: Observation) -> ReadOut | None:
        """The LLRs as a function of the model's `readout` values, if they depend on any."""

    @abstractmethod
    def make_trainable(self) -> None:
        """Let gradients reach the table's numbers."""

    @abstractmethod
    def _current_table(self) -> Table: ...

    @abstractmethod
    def _adopt(self, table: Table) -> None: ...

    @abstractmethod
    def _infer(self, observation: Observation, qam: QAM, soft: bool) -> Any:
        """Estimates or LLRs. None if there are no LLRs."""

    def _in_kernel(self, call: Call, qam: QAM, soft: bool) -> Tensor | None:
        """The result straight from the caller's arrays, if the kernel can give it."""
        return None

    def _cost(self) -> int:
        """How many vectors' worth of memory one vector takes."""
        return 1

    def _adopt_order(self, table: Table) -> None:
        order = table.qam if self._order is None else self._order
        self.qam = _NoOrder() if order is None else constellation(order)  # type: ignore[assignment]
        if isinstance(self.qam, MixedQAM) and not self.model.mixed_orders:
            raise UnfoldedError(f"{self.model.name} needs one QAM order. Use model=adaptive.")

    def _constellation(self, qam: Any) -> QAM:
        if qam is None and isinstance(self.qam, _NoOrder):
            raise UnfoldedError("This table serves any QAM order. Pass the order as qam=.")
        if qam is not None and not self.model.mixed_orders:
            raise UnfoldedError(f"{self.model.name} runs at its own QAM order. Leave qam out.")
        return self.qam if qam is None else constellation(qam)

    def _detect(self, call: Call, order: Any, prior: Array | None, soft: bool) -> Tensor:
        """Estimates [C, T, U] or LLRs [C, T, U, 2Q]."""
        qam = self._constellation(order)
        self.check(*call.h.shape[-2:])
        if isinstance(qam, MixedQAM):
            qam = qam.fitted(call.h.shape[:-2], call.h.shape[-1])
        if prior is not None:
            self.model.check_priors()
            call = call.with_prior(prior, 2 * qam.planes)
        method = "soft" if soft else "estimate"
        replaced = overrides(self, TableDetector, method)
        if replaced and order is not None:
            raise UnfoldedError(
                f"{type(self).__name__}.{method} takes no order. Give qam to the constructor."
            )
        if not replaced and (result := self._in_kernel(call, qam, soft)) is not None:
            return result

        def infer(observation: Observation, chunk: slice) -> Tensor:
            if replaced:
                result = getattr(self, method)(observation)
            else:
                result = self._infer(observation, qam.of_channels(chunk), soft)
            if result is None:
                raise UnfoldedError(
                    f"{type(self.model).__name__} has no soft output. Give it a read_out that "
                    "goes with its run."
                )
            return result

        with full_precision(call.r):
            return call.chunked(infer, self._cost())


def check_size(table: Table, antennas: int, users: int) -> None:
    """Raise an `UnfoldedError` unless the table is for this number of antennas and users."""
    if (antennas, users) != (table.antennas, table.users):
        raise UnfoldedError(
            f"h is {antennas}x{users}, but the table is for {table.system}. Check that "
            "the call is detector(r, h) with h as [..., B, U], or use a table for this system."
        )


def check_order(table: Table, qam: Any, label: str) -> None:
    """Raise an `UnfoldedError` unless `qam` is None or the table's. `label` names the model."""
    if qam not in (None, table.qam):
        raise UnfoldedError(
            f"This {label} table is for {table.qam}-QAM alone, not for {qam}. "
            "Use a table of that order, or model=adaptive."
        )
