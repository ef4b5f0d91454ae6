"""`Model`: an unrolled iteration with a few learned numbers per layer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.compat.hooks import ReleasedHooks
from unfolded.detectors.base import Entry
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.simulation import Link
from unfolded.models import identity
from unfolded.models.identity import DEFINED, RemembersArguments, overrides, owner
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.models.table_detector import TableDetector
from unfolded.system import System
from unfolded.tables import named
from unfolded.tables.table import SIZES, Table

__all__ = ["Model", "ReadOut", "Tuner", "runs"]

Tuner = Callable[[Link, int], Table]  # The best table of so many equal layers, at the SNR at hand.
Builder = Callable[[Any, Table, Any], TableDetector]  # From a model, a table and `qam`.

_BUILDERS: dict[type, Builder] = {}
# Overriding one of these changes nothing in what a given table detects.
_HARMLESS = (
    *("check", "check_priors", "check_start", "starts", "trained", "held", "inert", "exposed"),
    *("rivals_on", "yardsticks", "fixed_form", "settles_early", "multiplications"),
)


def runs(model: type) -> Callable[[Builder], Builder]:
    """Marks the function that builds the detectors of a model and of its subclasses."""
    return lambda builder: _BUILDERS.setdefault(model, builder)


class Model(RemembersArguments, ReleasedHooks, ABC):
    """An iteration with a few learned numbers per layer. For weight matrices, see `Network`.

    A subclass sets `name` and `parameters`, and implements `run`. That is enough to be trained,
    saved, exported and evaluated. All other members are optional.

    Attributes:
        name: What its tables call it, in lower case.
        title: What plots call it. By default, its name.
        parameters: What training learns.
        readout: What is fitted afterwards for `read_out`, by cross-entropy.
        mixed_orders: Whether `run` takes an order for each user. `qam.peak` is then a tensor.
        takes_priors: Whether it uses `observation.prior`, and leaves that out of its LLRs.
        noise_per_channel: Whether `run` is much faster if all vectors of a channel share N0.
        soft_loss: The share of the LLRs' cross-entropy in the loss. Above 0, `readout` trains too.
        readout_bers: The uncoded BERs that bound the spans of SNR in which `readout` is fitted.
        rivals: The detectors that an evaluation compares it with by default.
        fixed_forms: The names that `fixed_form` takes.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    parameters: ClassVar[Mapping[str, Parameter]]
    readout: ClassVar[Mapping[str, Parameter]] = {}
    mixed_orders: ClassVar[bool] = False
    takes_priors: ClassVar[bool] = False
    noise_per_channel: ClassVar[bool] = False
    soft_loss: float = 0.0
    readout_bers: ClassVar[tuple[float, ...]] = (0.12, 0.005)  # For codes of rate 1/2 to 9/10.
    rivals: ClassVar[tuple[str, ...]] = ("vamp", "mmse")
    fixed_forms: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            named.check_name("model", cls.name)
            for name in (*getattr(cls, "parameters", ()), *cls.readout):
                named.check_parameter_name(name)
            DEFINED[cls.name] = cls

    @property
    def label(self) -> str:
        return self.title or self.name

    # Detection

    @abstractmethod
    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        """The estimates before slicing: complex [C, T, U].

        Iterating over a per-layer entry of `values` gives its value in each layer. Every number
        broadcasts against [C, T, U], for in training each vector has its own.
        """

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut | None:
        """Run the layers, and return the function from `readout` values to LLRs [C, T, U, 2Q]."""
        return None

    def by_layer(self, observation: Observation, values: Values, qam: QAM) -> list[Tensor]:
        """The estimates after each layer. By default, `run` gets the first 1, 2, ... layers."""
        cut = [name for name, p in self.parameters_for(qam.order).items() if p.per_layer]
        cut = [name for name in cut if name in values]
        return [
            self.run(observation, {**values, **{name: values[name][:depth] for name in cut}}, qam)
            for depth in range(1, len(values[cut[0]]) + 1)
        ]

    def program(self, values: Values, qam: QAM) -> native.Program | None:
        """The values as the compiled kernel takes them, if it has this model."""
        return None

    def detector(self, table: Table, qam: Any = None) -> TableDetector:
        """The `torch.nn.Module` that runs a table, at its own order unless `qam` is given."""
        builder = next(_BUILDERS[cls] for cls in type(self).__mro__ if cls in _BUILDERS)
        return builder(self, table, qam)

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        """Estimates or LLRs, by the kernel where it can give them. None if there are no LLRs."""
        problem = native.Problem.of(observation, uses_noise=soft or self.noise_per_channel)
        result = native.attempt(lambda: self.compiled(values, qam), problem, soft, *values.values())
        if result is not None:
            return result
        if not soft:
            return self.run(observation, values, qam)
        read_out = self.read_out(observation, values, qam) if self.has_soft_output else None
        return read_out and read_out(values)

    def compiled(self, values: Values, qam: QAM) -> native.Program | None:
        """The `program`, unless a subclass has changed the iteration that it stands for."""
        changed = self._detects_otherwise_than(owner(type(self), "program"))
        return None if changed else self.program(values, qam)

    @property
    def has_soft_output(self) -> bool:
        """Whether there is a `read_out`, and no subclass has since replaced the `run` behind it."""
        author = owner(type(self), "read_out")
        return author is not Model and not overrides(self, author, ["run"])

    def _detects_otherwise_than(self, base: type) -> bool:
        if type(self) is base and "run" not in vars(self):
            return False
        methods = (name for name in dir(base) if callable(getattr(base, name, None)))
        decisive = [name for name in methods if name not in _HARMLESS and name[:2] != "__"]
        return overrides(self, base, decisive)

    # Tables

    def parameters_for(self, qam: int | None) -> Mapping[str, Parameter]:
        """`parameters`, where they depend on the order."""
        return self.parameters

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        """The table of these values, for `antennas`, `users` and `qam`."""
        declared = {**self.parameters_for(sizes["qam"]), **self.readout}
        arrays: dict[str, np.ndarray] = {}
        for name, value in values.items():
            arrays |= declared.get(name, Parameter()).stored(name, value.numpy(force=True))
        return Table(**sizes, model=self.name, parameters=arrays)  # type: ignore[arg-type]

    def values(self, table: Table) -> dict[str, Tensor]:
        """The inverse of `table`, in float64. It refuses a table that does not fit the model."""
        self._check_kind(table)
        return self._values_of(table, {**self.parameters_for(table.qam), **self.readout})

    def with_values(self, table: Table, values: Values) -> Table:
        """The table with some values replaced, and all else as it is."""
        sizes = {size: getattr(table, size) for size in SIZES}
        new = self.table(self.values(table) | dict(values), sizes)
        changes: Any = {"parameters": new.parameters}
        if values.keys() - self.readout.keys():
            changes |= {"rho": new.rho, "alpha": new.alpha}
        if values.keys() & self.readout.keys():
            changes |= {"readout": new.readout, "extra": table.extra | new.extra}
        return replace(table, **changes)

    def signed(self, table: Table) -> Table:
        """The table with what it takes to build this very model again, beyond its name."""
        sections: dict[str, Any] = {}
        if self._detects_otherwise_than(owner(type(self), "name")):
            sections[identity.SUBCLASS] = type(self).__qualname__
        arguments = identity.arguments_of(self)
        if arguments and not owner(type(self), "__init__").__module__.startswith("unfolded."):
            plain = identity.is_plain(arguments)
            sections[identity.ARGUMENTS] = identity.as_stored(arguments) if plain else None
        return replace(table, extra=table.extra | sections) if sections else table

    def _values_of(self, table: Table, declared: Mapping[str, Parameter]) -> dict[str, Tensor]:
        stored, values = dict(table.parameters), {}
        for name, parameter in declared.items():
            given, shape = parameter.taken_from(stored, name), parameter.shape(table.layers)
            if given is None and name in self.readout:
                given = parameter.initial(table.layers).numpy()
            elif given is None and parameter.absent is not None:
                given = np.full(shape, parameter.absent)
            values[name] = given
        for name in stored:
            raise UnfoldedError(f"{self.name} has no parameter {name}. Use: {', '.join(declared)}.")
        return {name: _checked(name, values[name], p, table.layers) for name, p in declared.items()}

    def _check_kind(self, table: Table) -> None:
        check_table(table)
        if table.model != self.name:
            raise UnfoldedError(
                f"The table is for the model {table.model}, not {self.name}. Use that model, or "
                f"a table made with model={self.name}."
            )
        self._check_subclass(table)

    def _check_subclass(self, table: Table) -> None:
        identity.check_subclass(table, type(self))

    # Refusals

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

    def check_start(self, table: Table, system: System) -> None:
        """Refuse a table that training on `system` cannot start from."""
        self.values(table)

    def refuse_weights(self) -> None:
        """A table holds only the declared parameters, so a module's weights would be lost."""
        holders = [self, *type(self).__mro__]
        members = {name: value for holder in holders for name, value in vars(holder).items()}
        members.pop("_constructed_with", None)
        for name in (name for name, value in members.items() if _has_weights(value)):
            raise UnfoldedError(
                f"{type(self).__name__}.{name} has weights, which a Model neither trains nor "
                "saves. Subclass unfolded.Network instead."
            )

    # Training

    def starts(
        self, system: System, layers: int, snr_db: float, count: int, rng: torch.Generator
    ) -> list[Values]:
        """`count` tables to race. By default, each parameter's `start` and random neighbours."""

        def start(parameter: Parameter, spread: float) -> Tensor:
            raw = parameter.raw(parameter.initial(layers))
            return parameter.value(raw + spread * torch.randn(raw.shape, generator=rng))

        parameters = self.trained(system.qam).items()
        spreads = [0.0] + [0.3] * (count - 1)
        return [{name: start(p, spread) for name, p in parameters} for spread in spreads]

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        """All that the estimator moves."""
        return {**self.parameters_for(qam), **(self.readout if self.soft_loss else {})}

    def settles_early(self, system: System) -> bool:
        """Whether training gains nothing on this system from the default's full length."""
        return False

    # Comparisons

    def rivals_on(self, link: Link) -> list[str]:
        """`rivals`, where they depend on the link."""
        return list(self.rivals)

    def yardsticks(self, link: Link, layers: int, tune: Tuner) -> list[Entry]:
        """What a newly trained table is compared with."""
        return [Entry(VAMP(link.order), "VAMP", {}), Entry(MMSE(link.order), "MMSE", {})]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> Entry:
        """One of `fixed_forms`: a detector that runs this iteration with unlearned numbers."""
        raise NotImplementedError

    def multiplications(self, table: Table, system: System) -> float | None:
        """The complex multiplications for one vector on a new channel, if they are known."""
        return None


def check_table(table: object) -> None:
    if not isinstance(table, Table):
        raise UnfoldedError("A detector takes a Table. Get one from Table.load or pretrained.")


def _checked(name: str, given: np.ndarray | None, parameter: Parameter, layers: int) -> Tensor:
    if given is None or given.shape != parameter.shape(layers):
        shape = list(parameter.shape(layers))
        raise UnfoldedError(f"The table needs {name} with shape {shape}. Add that.")
    low = -math.inf if parameter.low is None else parameter.low
    high = math.inf if parameter.high is None else parameter.high
    named.check_values(name, given, low, high)
    return torch.tensor(given, device="cpu")


def _has_weights(value: Any) -> bool:
    if isinstance(value, nn.Module):
        return next(nn.Module.parameters(value), None) is not None
    if isinstance(value, dict | list | tuple):
        return any(map(_has_weights, value.values() if isinstance(value, dict) else value))
    return isinstance(value, nn.Parameter)
