"""The interface between an unrolled iteration and everything that trains or measures it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.base import Detector, Entry
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.simulation import Link
from unfolded.models.parameters import Parameter, Values
from unfolded.system import System
from unfolded.tables import named
from unfolded.tables.table import Table

if TYPE_CHECKING:
    from unfolded.models.detector import Learned

ReadOut = Callable[[Values], Tensor]
Tuner = Callable[[Link, int], Table]  # Finds a model's best table of equal layers, for a depth.

DEFINED: dict[str, type[Model]] = {}  # By name: the models that this program has imported.


class Model(ABC):
    """An iteration with a few learned numbers per layer.

    A subclass sets `name` and `parameters`, and implements `run`. That is enough to be trained,
    saved, exported and evaluated. All other members have defaults.

    Attributes:
        name: What its tables call it, in lower case.
        title: What plots call it. By default, its name.
        parameters: What training learns.
        readout: What is fitted afterwards for `read_out`, by cross-entropy.
        readout_bers: The uncoded BERs that bound the spans of SNR in which it is fitted.
        mixed_orders: Whether `run` takes an order for each user. `qam.peak` is then a tensor.
        noise_per_channel: Whether `run` is much faster if all vectors of a channel share N0.
        soft_loss: The share of the LLRs' cross-entropy in the loss. Above 0, `readout` trains too.
        branches: How many runs of the iteration compete for a vector, if it has such a thing.
        rivals: The detectors that an evaluation compares it with by default.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    parameters: ClassVar[Mapping[str, Parameter]]
    readout: ClassVar[Mapping[str, Parameter]] = {}
    mixed_orders: ClassVar[bool] = False
    noise_per_channel: ClassVar[bool] = False
    soft_loss: float = 0.0
    has_bit_true_form: ClassVar[bool] = False
    has_branches: ClassVar[bool] = False
    rivals: ClassVar[tuple[str, ...]] = ("vamp", "mmse")
    fixed_forms: ClassVar[tuple[str, ...]] = ()
    readout_bers: ClassVar[tuple[float, ...]] = (0.12, 0.005)  # For codes of rate 1/2 to 9/10.
    branches: int = 1

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            named.check_name("model", cls.name)
            for name in (*getattr(cls, "parameters", ()), *cls.readout):
                named.check_parameter_name(name)
            DEFINED[cls.name] = cls

    @property
    def label(self) -> str:
        return self.title or self.name

    @abstractmethod
    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        """The estimates before slicing: complex [C, T, U].

        Iterating over a per-layer entry of `values` gives its value in each layer. Every value
        broadcasts against [C, T, U], for in training each vector has its own.
        """

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut | None:
        """Run the layers, and return the function from `readout` values to LLRs [C, T, U, 2Q]."""
        return None

    def starts(
        self, system: System, layers: int, snr_db: float, count: int, rng: torch.Generator
    ) -> list[Values]:
        """`count` tables to race. By default, each parameter's `start` and random neighbours."""

        def start(parameter: Parameter, spread: float) -> Tensor:
            raw = parameter.raw(parameter.initial(layers))
            return parameter.value(raw + spread * torch.randn(raw.shape, generator=rng))

        parameters = self.trained(system.qam).items()
        return [{name: start(p, 0.3 * (i > 0)) for name, p in parameters} for i in range(count)]

    def detector(self, table: Table, qam: Any = None) -> Learned:
        """The `torch.nn.Module` that runs a table, at its own order unless `qam` is given."""
        from unfolded.models.detector import Learned

        return Learned(self, table, qam)

    # What follows is for models that differ from the usual in more than their iteration.

    def parameters_for(self, qam: int | None) -> Mapping[str, Parameter]:
        """`parameters`, where they depend on the order."""
        return self.parameters

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        """All that the estimator moves."""
        return {**self.parameters_for(qam), **(self.readout if self.soft_loss else {})}

    def inert(self) -> tuple[str, ...]:
        """The parameters that have no effect at these settings, so that training leaves them be."""
        return ()

    def settles_early(self, system: System) -> bool:
        """Whether training gains nothing on this system from the default's full length."""
        return False

    def with_branches(self, branches: int) -> Model:
        if branches != 1:
            raise UnfoldedError(f"model={self.name} has no branches. Use model=adaptive.")
        return self

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        """The detector in integers, if the model `has_bit_true_form`."""
        raise UnfoldedError(f"model={self.name} has no bit-true form. Use model=adaptive.")

    def check(self, link: Link) -> None:
        """Refuse a link that the model cannot serve."""
        if isinstance(link.qam, MixedQAM) and not self.mixed_orders:
            raise UnfoldedError(f"model={self.name} needs one QAM order. Use model=adaptive.")

    def check_start(self, table: Table, system: System) -> None:
        """Refuse a table that training on `system` cannot start from."""
        self.values(table)

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        """The table of these values, for `antennas`, `users` and `qam`."""
        arrays = {name: value.numpy(force=True) for name, value in values.items()}
        return Table(**sizes, model=self.name, parameters=arrays)  # type: ignore[arg-type]

    def values(self, table: Table) -> dict[str, Tensor]:
        """The inverse of `table`, in float64. It refuses a table that does not fit the model."""
        self._check_kind(table)
        declared, values = {**self.parameters, **self.readout}, {}
        for name in table.parameters.keys() - declared.keys():
            raise UnfoldedError(f"{self.name} has no parameter {name}. Use: {', '.join(declared)}.")
        for name, parameter in declared.items():
            given, shape = table.parameters.get(name), parameter.shape(table.layers)
            if given is None and name in self.readout:
                given = parameter.initial(table.layers).numpy()
            elif given is None and parameter.absent is not None:
                given = np.full(shape, parameter.absent)
            if given is None or given.shape != shape:
                raise UnfoldedError(f"The table needs {name} with shape {list(shape)}. Add that.")
            low, high = parameter.low, parameter.high
            limits = -math.inf if low is None else low, math.inf if high is None else high
            named.check_values(name, given, *limits)
            values[name] = torch.tensor(given)
        return values

    def program(self, values: Values, qam: QAM) -> native.Program | None:
        """The values as the compiled kernel takes them, if it has this model."""
        return None

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        """Estimates or LLRs, by the kernel where it can give them. None if there are no LLRs."""
        r, channel, n0 = observation.r.mT, observation.channel, observation.n0
        needs_noise = soft or self.noise_per_channel
        if (
            native.accepts(r, channel.h, n0, *values.values())
            and not (needs_noise and n0.shape[1] > 1)
            and (program := self.program(values, qam))
        ):
            h, n0 = channel.h, n0[:, :1]
            if not program.normalize_matrix:  # Such a table is in the units of the original H.
                r, h, n0 = r * channel.scale, h * channel.scale, n0 * channel.scale.double() ** 2
            return native.run(program, r, h, n0, soft, channel)
        if not soft:
            return self.run(observation, values, qam)
        read_out = self.read_out(observation, values, qam)
        return read_out and read_out(values)

    def multiplications(self, table: Table, system: System) -> float | None:
        """The complex multiplications for one vector on a new channel, if they are known."""
        return None

    def yardsticks(self, link: Link, layers: int, tune: Tuner) -> list[Entry]:
        """What a newly trained table is compared with."""
        return [Entry(VAMP(link.order), "VAMP", {}), Entry(MMSE(link.order), "MMSE", {})]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> Entry:
        """One of `fixed_forms`: a detector that runs this iteration with unlearned numbers."""
        raise NotImplementedError

    def _check_kind(self, table: Table) -> None:
        if not isinstance(table, Table):
            raise UnfoldedError("A detector takes a Table. Get one from Table.load or pretrained.")
        if table.model != self.name:
            raise UnfoldedError(
                f"The table is for the model {table.model}, not {self.name}. Use that model, or "
                f"a table made with model={self.name}."
            )


def pack(values: Values, parameters: Mapping[str, Parameter], layers: int) -> Tensor:
    """float32 [..., N] for the kernel: the whole table's values, then a record for each layer."""
    first = next(name for name, p in parameters.items() if p.per_layer and not p.width)
    vectors = values[first].shape[1:]  # Nothing, or [C, T, 1].
    whole = [name for name, p in parameters.items() if not p.per_layer]
    widths = {name: p.width or 1 for name, p in parameters.items() if p.per_layer}
    packed = torch.empty(*vectors, len(whole) + layers * sum(widths.values()), dtype=torch.float32)
    packed[..., : len(whole)] = torch.tensor([parameters[name].start for name in whole])
    for place, name in enumerate(whole):
        if name in values:
            packed[..., place] = values[name]
    records = packed[..., len(whole) :].unflatten(-1, (layers, -1))
    for name, part in zip(widths, records.split(list(widths.values()), -1), strict=True):
        part.copy_(values[name].reshape(layers, -1, *vectors).movedim((0, 1), (-2, -1)))
    return packed[..., 0, :] if vectors else packed
