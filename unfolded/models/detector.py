"""The `torch.nn.Module` that runs any model's table."""

import json
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.detectors.inputs import Call
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.link.tracing import tracing
from unfolded.models.parameters import Layout, ReadOut, Values
from unfolded.models.table_detector import TableDetector
from unfolded.tables.table import Table

STATE = "_extra_state"  # torch's key for what `get_extra_state` returns.


class Learned(TableDetector):
    """Runs a table of `model`, by the compiled kernel where it can, and else in torch.

    Its `state_dict` holds the whole table, so loading one turns it into the saved detector.

    Args:
        model: The iteration, a `Model`.
        table: Its learned numbers.
        qam: The order, or an order for each user, if not the table's.
        trainable: Expose the numbers as a parameter `raw`, at any value of which they keep within
            their limits.
    """

    _layout: Layout
    _uploaded: tuple[Any, Any]  # The last device and precision that ran, and the values there.

    def __init__(self, model: Any, table: Table, qam: Any = None, trainable: bool = False) -> None:
        model.refuse_weights()
        super().__init__(model, qam)
        self.raw: nn.Parameter | None = None
        self._adopt(table)
        if trainable:
            self.make_trainable()

    def make_trainable(self) -> None:
        """Expose the table's numbers as the parameter `raw`."""
        table, self.raw = self.table, nn.Parameter(torch.empty(0, dtype=torch.float64))
        self._adopt(table)

    def by_layer(self, observation: Observation) -> list[Tensor]:
        values = self.current_values(observation.n0)
        return self.model.by_layer(observation, values, self._constellation(None))

    def read_out(self, observation: Observation) -> ReadOut | None:
        if not (self.model.readout and self.model.has_soft_output):
            return None
        values = self.current_values(observation.n0)
        return self.model.read_out(observation, values, self._constellation(None))

    def current_values(self, like: Tensor) -> Values:
        """The table's values in the precision and on the device of a real tensor."""
        values = self._values
        if not (like.is_cpu or tracing()):
            if self._uploaded[0] != (place := (like.device, like.dtype)):
                with torch.inference_mode(False):
                    self._uploaded = place, {name: x.to(like) for name, x in values.items()}
            values = self._uploaded[1]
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
            if raw.numel() != self._layout_of(self._table).size:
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

    def _current_table(self) -> Table:
        return self._table if self.raw is None else self._table_of(self.raw)

    def _adopt(self, table: Table) -> None:
        values = self.model.values(table)
        self.model.verify(table)
        self._values, self._table = values, table
        self._uploaded = None, None
        self._program: tuple[Any, native.Program | None] | None = None
        self._adopt_order(table)
        if self.raw is not None:
            self._layout = self._layout_of(table)
            free = self._layout.free(self._values).to(self.raw)
            by_layer = self._layout.per_layer_size == self._layout.size
            self.raw.data = free.view(table.layers, -1) if by_layer else free

    def _layout_of(self, table: Table) -> Layout:
        return Layout(self.model.exposed(table), table.layers)

    def _table_of(self, raw: Tensor) -> Table:
        layout = self._layout_of(self._table) if self.raw is None else self._layout
        values = layout.values(raw.detach().cpu().double().flatten())
        return self.model.with_values(self._table, values)

    def _infer(self, observation: Observation, qam: QAM, soft: bool) -> Any:
        return self.model.infer(observation, self.current_values(observation.n0), qam, soft)

    def _kept_program(self, qam: QAM) -> native.Program | None:
        """The table as the kernel takes it. It is packed again only if it may have changed."""
        if self.raw is not None or not self._program or self._program[0] is not self.model:
            values = self.current_values(torch.empty(0, dtype=torch.float32, device="cpu"))
            self._program = self.model, self.model.compiled(values, qam)
        program = self._program[1]
        return program and program.for_users(qam)

    def _in_kernel(self, call: Call, qam: QAM, soft: bool) -> Tensor | None:
        if call.channel is not None:  # Its factorisation is to be used.
            return None
        problem = native.Problem(call.r, call.h, call.n0, call.prior)
        return native.attempt(lambda: self._kept_program(qam), problem, soft, self.raw)
