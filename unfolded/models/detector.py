"""The `torch.nn.Module` that runs any model's table."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.detectors.base import Detector
from unfolded.detectors.inputs import Array, Call
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, MixedQAM, constellation
from unfolded.link.tracing import full_precision
from unfolded.models.mechanics import Mechanics
from unfolded.models.parameters import Layout, Values
from unfolded.system import QAM_ORDERS
from unfolded.tables.table import SIZES, Table

STATE = "_extra_state"  # torch's key for what `get_extra_state` returns.

Builder = Callable[[Any, Table, Any], "Learned"]  # From a model, a table and `qam`.
BUILDERS: dict[type, Builder] = {}


def runs(model: type) -> Callable[[Builder], Builder]:
    """Marks the function that builds the detector of a model with a class of its own."""
    return lambda builder: BUILDERS.setdefault(model, builder)


def detector_for(model: Mechanics, table: Table, qam: Any) -> "Learned":
    builders = (BUILDERS[kind] for kind in type(model).__mro__ if kind in BUILDERS)
    return next(builders, Learned)(model, table, qam)


class _NoOrder:
    """The `qam` of a detector whose table serves any order, and which was given none."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UnfoldedError(f"This table serves any order. Use unfolded.QAM(order).{name}.")


class Learned(Detector):
    """Runs a table of `model`, by the compiled kernel where it can, and else in torch.

    Its `state_dict` holds the whole table, so loading one turns it into the saved detector.

    Args:
        model: The iteration.
        table: Its learned numbers.
        qam: The order, or an order for each user, if not the table's.
        trainable: Expose the numbers as a parameter `raw`, at any value of which they keep within
            their limits.
    """

    mixed_orders = True

    def __init__(
        self, model: Mechanics, table: Table, qam: Any = None, trainable: bool = False
    ) -> None:
        super().__init__(QAM_ORDERS[0])
        self.model, self._order = model, qam
        self.raw: nn.Parameter | None = None
        self._adopt(table)
        if trainable:
            self.make_trainable()

    def make_trainable(self) -> None:
        """Expose the table's numbers as the parameter `raw`."""
        table, self.raw = self.table, nn.Parameter(torch.empty(0, dtype=torch.float64))
        self._adopt(table)

    @property
    def table(self) -> Table:
        """The table being run, with the current values if they are trainable."""
        return self._table if self.raw is None else self._table_of(self.raw)

    @table.setter
    def table(self, table: Table) -> None:
        self._adopt(table)

    def forward(
        self, r: Array, h: Array | Channel, n0: Array | float = 0.0, *, prior: Array | None = None
    ) -> Array:
        return self._apply_to(r, h, n0, None, prior, soft=False)

    def llr(
        self,
        r: Array,
        h: Array | Channel,
        n0: Array | float,
        qam: Any = None,
        *,
        prior: Array | None = None,
    ) -> Array:
        """log P(1)/P(0) of each bit: real [..., U, 2Q], or [..., U, T, 2Q].

        The arguments are those of `forward`, but the noise variance `n0` is required. A model that
        takes a `prior` of the result's shape returns its LLRs less that prior. One with
        `mixed_orders` takes an order for each user as `qam`. Q is then the largest order's, with
        zeros beyond a user's own bits.
        """
        return self._apply_to(r, h, n0, qam, prior, soft=True)

    @property
    def takes_priors(self) -> bool:  # type: ignore[override]
        return self.model.takes_priors

    def estimate(self, observation: Observation) -> Tensor:
        return self._infer(observation, self._constellation(None), soft=False)

    def soft(self, observation: Observation) -> Tensor | None:
        return self._infer(observation, self._constellation(None), soft=True)

    def current_values(self, like: Tensor) -> Values:
        """The table's values in the precision and on the device of a real tensor."""
        values = self._values
        if self.raw is not None:
            values = values | self._layout.values(self.raw.flatten())
        return {name: value.to(like) for name, value in values.items()}

    def get_extra_state(self) -> Tensor:
        """The table and the settings as JSON, in bytes, which any format for weights can hold."""
        return self._state_of(self.table)

    def set_extra_state(self, state: Tensor) -> None:
        saved = json.loads(bytes(state.tolist()))
        if (table := Table.from_dict(saved["table"])) != self.table:  # Else `raw` stays exact.
            self._adopt(table)
        for name, value in saved["settings"].items():
            setattr(self, name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Trainable or not, a detector takes the state of either kind, and a lone `raw`."""
        raw = state.pop(f"{prefix}raw", None)
        if prefix + STATE in state:
            self.set_extra_state(state[prefix + STATE])
        elif raw is not None:
            if raw.numel() != self._layout.size:
                raise UnfoldedError(
                    f"raw has shape {list(raw.shape)}, which does not fit this detector. "
                    "Build the detector from a table of the saved depth and order."
                )
            self._adopt(table := self._table_of(raw))
            state[prefix + STATE] = self._state_of(table)
        if self.raw is not None:
            state[f"{prefix}raw"] = self.raw.detach().clone() if raw is None else raw
        super()._load_from_state_dict(state, prefix, *rest)

    def _state_of(self, table: Table) -> Tensor:
        text = json.dumps({"table": table.to_dict(), "settings": self._settings()})
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    def _settings(self) -> dict[str, Any]:
        """The attributes, other than the table, that decide the result."""
        return {}

    def _adopt(self, table: Table) -> None:
        self._values, self._table = self.model.values(table), table
        self._layout = Layout(self.model.exposed(table), table.layers)
        self._program: tuple[Mechanics, native.Program | None] | None = None
        order = table.qam if self._order is None else self._order
        self.qam = _NoOrder() if order is None else constellation(order)  # type: ignore[assignment]
        if isinstance(self.qam, MixedQAM) and not self.model.mixed_orders:
            raise UnfoldedError(f"{self.model.name} needs one QAM order. Use model=adaptive.")
        if self.raw is not None:
            free = self._layout.free(self._values).to(self.raw)
            by_layer = self._layout.per_layer_size == self._layout.size
            self.raw.data = free.view(table.layers, -1) if by_layer else free

    def _table_of(self, raw: Tensor) -> Table:
        values = self._values | self._layout.values(raw.detach().cpu().double().flatten())
        new = self.model.table(values, {size: getattr(self._table, size) for size in SIZES})
        return replace(self._table, rho=new.rho, alpha=new.alpha, parameters=new.parameters)

    def _constellation(self, qam: Any) -> QAM:
        if qam is None and isinstance(self.qam, _NoOrder):
            raise UnfoldedError("This table serves any QAM order. Pass the order as qam=.")
        if qam is not None and not self.model.mixed_orders:
            raise UnfoldedError(f"{self.model.name} runs at its own QAM order. Leave qam out.")
        return self.qam if qam is None else constellation(qam)

    def _infer(self, observation: Observation, qam: QAM, soft: bool) -> Any:
        return self.model.infer(observation, self.current_values(observation.n0), qam, soft)

    def _kept_program(self, qam: QAM) -> native.Program | None:
        """The table as the kernel takes it. It is packed again only if it may have changed."""
        if self.raw is not None or not self._program or self._program[0] is not self.model:
            values = self.current_values(torch.empty(0, dtype=torch.float32, device="cpu"))
            self._program = self.model, self.model.program(values, qam)
        program = self._program[1]
        return program and program.for_users(qam)

    def _apply_to(
        self,
        r: Array,
        h: Array | Channel,
        n0: Array | float,
        order: Any,
        prior: Array | None,
        soft: bool,
    ) -> Array:
        call, qam = Call.of(r, h, n0), self._constellation(order)
        self.check(*call.h.shape[-2:])
        if isinstance(qam, MixedQAM):
            qam = qam.fitted(call.h.shape[:-2], call.h.shape[-1])
        if prior is not None:
            self.model.check_priors()
            call = call.with_prior(prior, 2 * qam.planes)
        if call.channel is None:  # The kernel may then take the caller's arrays as they are.
            problem = native.Problem(call.r, call.h, call.n0, call.prior)
            result = native.attempt(lambda: self._kept_program(qam), problem, soft, self.raw)
            if result is not None:
                return call.shaped(result)

        def infer(observation: Observation, chunk: slice) -> Tensor:
            result = self._infer(observation, qam.of_channels(chunk), soft)
            if result is None:
                raise UnfoldedError(f"{self.model.name} has no soft output. Give it a read_out.")
            return result

        with full_precision(call.r):
            return call.shaped(call.chunked(infer, self.model.branches + self.model.paths))
