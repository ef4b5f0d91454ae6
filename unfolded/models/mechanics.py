"""How any model's values become a table, and how they are run."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.simulation import Link
from unfolded.models.parameters import Parameter, Values
from unfolded.tables import named
from unfolded.tables.table import Table

ReadOut = Callable[[Values], Tensor]

DEFINED: dict[str, Any] = {}  # By name: the classes of the models that this program has imported.


class Mechanics:
    """The hooks of a `Model` for its tables, its variants and the kernel.

    Attributes:
        noise_per_channel: Whether `run` is much faster if all vectors of a channel share N0.
        branches: How many runs of the iteration compete for a vector, if it `has_branches`.
        paths: How many paths of a tree search compete with them.
    """

    # These are the author's: see `Model`.
    name: ClassVar[str]
    title: ClassVar[str]
    parameters: ClassVar[Mapping[str, Parameter]]
    readout: ClassVar[Mapping[str, Parameter]]
    mixed_orders: ClassVar[bool]
    takes_priors: ClassVar[bool]
    run: Any
    read_out: Any

    noise_per_channel: ClassVar[bool] = False
    has_bit_true_form: ClassVar[bool] = False
    has_branches: ClassVar[bool] = False
    branches: int = 1
    paths: int = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            named.check_name("model", cls.name)
            for name in (*getattr(cls, "parameters", ()), *cls.readout):
                named.check_parameter_name(name)
            DEFINED[cls.name] = cls

    @property
    def label(self) -> str:
        return self.title or self.name

    def parameters_for(self, qam: int | None) -> Mapping[str, Parameter]:
        """`parameters`, where they depend on the order."""
        return self.parameters

    def exposed(self, table: Table) -> Mapping[str, Parameter]:
        """What a trainable detector of this table holds in its parameter `raw`."""
        return self.parameters_for(table.qam)

    def with_branches(self, branches: int) -> Self:
        if branches != 1:
            raise UnfoldedError(f"model={self.name} has no branches. Use model=adaptive.")
        return self

    def with_paths(self, paths: int) -> Self:
        if paths != 0:
            raise UnfoldedError(f"model={self.name} has no search with paths. Use model=adaptive.")
        return self

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        """The detector in integers, if the model `has_bit_true_form`."""
        raise UnfoldedError(f"model={self.name} has no bit-true form. Use model=adaptive.")

    def check(self, link: Link) -> None:
        """Refuse a link that the model cannot serve."""
        if isinstance(link.qam, MixedQAM) and not self.mixed_orders:
            raise UnfoldedError(f"model={self.name} needs one QAM order. Use model=adaptive.")

    def check_priors(self) -> None:
        """Refuse priors, unless the model takes them."""
        if not self.takes_priors:
            raise UnfoldedError(
                f"model={self.name} takes no prior. Use model=adaptive, or set takes_priors in a "
                "model of your own."
            )

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        """The table of these values, for `antennas`, `users` and `qam`."""
        arrays = {name: value.numpy(force=True) for name, value in values.items()}
        return Table(**sizes, model=self.name, parameters=arrays)  # type: ignore[arg-type]

    def values(self, table: Table) -> dict[str, Tensor]:
        """The inverse of `table`, in float64. It refuses a table that does not fit the model."""
        return self._values_of(table, {**self.parameters, **self.readout})

    def program(self, values: Values, qam: QAM) -> native.Program | None:
        """The values as the compiled kernel takes them, if it has this model."""
        return None

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        """Estimates or LLRs, by the kernel where it can give them. None if there are no LLRs."""
        problem = native.Problem.of(observation, uses_noise=soft or self.noise_per_channel)
        result = native.attempt(lambda: self.program(values, qam), problem, soft, *values.values())
        if result is not None:
            return result
        if not soft:
            return self.run(observation, values, qam)
        read_out = self.read_out(observation, values, qam)
        return read_out and read_out(values)

    def _values_of(self, table: Table, declared: Mapping[str, Parameter]) -> dict[str, Tensor]:
        self._check_kind(table)
        values = {}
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
            values[name] = torch.tensor(given, device="cpu")
        return values

    def _check_kind(self, table: Table) -> None:
        if not isinstance(table, Table):
            raise UnfoldedError("A detector takes a Table. Get one from Table.load or pretrained.")
        if table.model != self.name:
            raise UnfoldedError(
                f"The table is for the model {table.model}, not {self.name}. Use that model, or "
                f"a table made with model={self.name}."
            )
