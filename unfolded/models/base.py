"""`Model`: an unrolled iteration with a few learned numbers per layer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.compat.members import ReleasedMembers
from unfolded.detectors.base import Detector, Entry
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.errors import UnfoldedError, warn
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.simulation import Link
from unfolded.models import fingerprint, identity
from unfolded.models.detector import Learned
from unfolded.models.identity import RemembersArguments, owner, replaces
from unfolded.models.options import OPTIONS
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.models.table_detector import TableDetector
from unfolded.system import System
from unfolded.tables import named
from unfolded.tables.table import SIZES, Table

__all__ = ["Model", "ReadOut", "Tuner"]

Tuner = Callable[[Link, int], Table]  # The best table of so many equal layers, at the SNR at hand.

# Overriding one of these changes nothing in what a given table detects.
_HARMLESS = (
    *("check", "check_priors", "check_start", "starts", "trained", "held", "inert", "exposed"),
    "_note_overrides",
    *("rivals_on", "yardsticks", "fixed_form", "settles_early", "multiplications"),
)


class Model(RemembersArguments, ReleasedMembers, ABC):
    """An iteration with a few learned numbers per layer. For weight matrices, see `Network`.

    A subclass sets `name` and `parameters`, and implements `run`. That is enough to be trained,
    saved, exported and evaluated. It may also write `read_out`, `by_layer`, `parameters_for`,
    `check`, `starts` and `detector`. The other methods are marked as advanced. Give no attribute
    of your own one of their names, such as `table`, `values` or `label`.

    Attributes:
        name: What its tables call it, in lower case.
        title: What plots call it. By default, its name.
        parameters: What training learns.
        readout: The parameters of the demapper `read_out`. They are fitted after the layers.
        mixed_orders: Whether `run` takes an order for each user. `qam.peak` is then a tensor.
        takes_priors: Whether it uses `observation.prior`, and leaves that out of its LLRs.
        noise_per_channel: Whether `run` is much faster if all vectors of a channel share N0.
        rivals: The baselines that an evaluation compares it with by default.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    parameters: ClassVar[Mapping[str, Parameter]]
    readout: ClassVar[Mapping[str, Parameter]] = {}
    mixed_orders: ClassVar[bool] = False
    takes_priors: ClassVar[bool] = False
    noise_per_channel: ClassVar[bool] = False
    rivals: ClassVar[tuple[str, ...]] = ("vamp", "mmse")

    @abstractmethod
    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        """Run the layers.

        Args:
            observation: T vectors on each of C channels.
            values: Each parameter's values, by its name. Iterating over one gives its value in each
                layer. That is a number in detection, but [C, T, 1] in training, where each vector
                has its own. So use it only in arithmetic that broadcasts. Take the entries of a
                parameter with a `width` one by one, or training turns to `estimator=batch`.
            qam: The constellation.

        Returns:
            The estimates before slicing, complex [C, T, U].
        """

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut | None:
        """Run the layers, and return the soft demapper. `OAMPNet2.read_out` is an example.

        Args:
            observation: T vectors on each of C channels.
            values: As for `run`.
            qam: The constellation.

        Returns:
            A function from the values of the `readout` parameters to LLRs [C, T, U, 2Q].
        """
        return None

    def by_layer(self, observation: Observation, values: Values, qam: QAM) -> list[Tensor]:
        """Estimate after each layer. By default, `run` gets the first 1, 2, ... layers.

        Args:
            observation: T vectors on each of C channels.
            values: As for `run`.
            qam: The constellation.

        Returns:
            Complex [C, T, U] for each layer.
        """
        cut = [name for name, p in self.parameters_for(qam.order).items() if p.per_layer]
        cut = [name for name in cut if name in values]
        return [
            self.run(observation, {**values, **{name: values[name][:depth] for name in cut}}, qam)
            for depth in range(1, len(values[cut[0]]) + 1)
        ]

    def parameters_for(self, qam: int | None) -> Mapping[str, Parameter]:
        """Declare the parameters, where they depend on the order.

        Args:
            qam: The order, or None for any.

        Returns:
            The parameters by name. By default, `parameters`.
        """
        return self.parameters

    def check(self, link: Link) -> None:
        """Refuse what the model cannot serve.

        Args:
            link: Has the `system`, the `channel` model and the constellation `qam`.

        Raises:
            UnfoldedError: To refuse the link.
        """
        if isinstance(link.qam, MixedQAM) and not self.mixed_orders:
            raise UnfoldedError(f"model={self.name} needs one QAM order. Use model=adaptive.")

    def starts(
        self, system: System, layers: int, snr_db: float, count: int, rng: torch.Generator
    ) -> list[Values]:
        """Choose where training starts. By default, at and near each parameter's `start`.

        Args:
            system: The sizes and the order.
            layers: The depth.
            snr_db: The centre of the training SNRs.
            count: How many starting points are wanted.
            rng: The source of any random numbers.

        Returns:
            For each starting point, every parameter's values by its name.
        """

        def start(parameter: Parameter, spread: float) -> Tensor:
            raw = parameter.raw(parameter.initial(layers))
            return parameter.value(raw + spread * torch.randn(raw.shape, generator=rng))

        parameters = self.trained(system.qam).items()
        spreads = [0.0] + [0.3] * (count - 1)
        return [{name: start(p, spread) for name, p in parameters} for spread in spreads]

    def detector(self, table: Table, qam: Any = None) -> TableDetector:
        """Build the detector of a table.

        Args:
            table: A table of this model.
            qam: The order, if not the table's.

        Returns:
            A `torch.nn.Module` that is called as `(r, h, n0)`.

        Raises:
            UnfoldedError: If the table is of another model, or lacks a parameter.
        """
        return Learned(self, table, qam)

    # An author can stop reading here.

    # Advanced: what a class overrides

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            named.check_name("model", cls.name)
            for name in (*getattr(cls, "parameters", ()), *cls.readout):
                named.check_parameter_name(name)
            identity.define(cls)
        cls._note_overrides()

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        if vars(cls).get("_noted") != [getattr(cls, name) for name in cls._detecting]:
            cls._note_overrides()  # A decorator, say, has replaced a method since.
        return super().__new__(cls, *positional, **named)

    @classmethod
    def _note_overrides(cls) -> None:
        compiler, demapper = owner(cls, "program"), owner(cls, "read_out")
        namer = owner(cls, "name") if hasattr(cls, "name") else cls
        cls._kernel_applies = not replaces(cls, compiler, _detecting_methods(compiler))
        cls._gives_llrs = demapper is not Model and not replaces(cls, demapper, ["run"])
        cls._detects_as_named = not replaces(cls, namer, _detecting_methods(namer))
        cls._detecting = _detecting_methods(next(filter(identity.is_ours, cls.__mro__)))
        cls._noted = [getattr(cls, name) for name in cls._detecting]

    _kernel_applies: ClassVar[bool]  # No subclass has changed what `program` stands for.
    _gives_llrs: ClassVar[bool]  # There is a `read_out`, and the `run` behind it is not replaced.
    _detects_as_named: ClassVar[bool]  # It detects as the class that has its `name` does.
    _detecting: ClassVar[frozenset[str]] = frozenset()  # Our methods that detection depends on,
    _noted: ClassVar[list[Any]]  # and what they were when the three flags were set.

    @property
    def _is_patched(self) -> bool:
        """Whether one of our methods has been replaced on this instance."""
        return not self._detecting.isdisjoint(vars(self))

    @property
    def has_soft_output(self) -> bool:
        """Advanced: whether there is a `read_out` that goes with the `run` in force."""
        return self._gives_llrs and "run" not in vars(self)

    # Advanced: detection

    option_names: ClassVar[tuple[str, ...]] = ()  # Those of `OPTIONS` that it has.
    any_users: ClassVar[bool] = False  # Whether training is to give it each number of users alone.
    fewest_layers: ClassVar[int] = 1
    has_bit_true_form: ClassVar[bool] = False

    def with_options(self, **options: int) -> Self:
        """Advanced: a copy with other options. Each is an attribute with a method `with_NAME`."""
        model = self
        for name, value in options.items():
            model = getattr(model, f"with_{name}")(value)
        return model

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        """Advanced: estimates or LLRs, by the kernel where it applies. None if it has no LLRs."""
        problem = native.Problem.of(observation, uses_noise=soft or self.noise_per_channel)
        result = native.attempt(lambda: self.compiled(values, qam), problem, soft, *values.values())
        if result is not None:
            return result
        if not soft:
            return self.run(observation, values, qam)
        demapper = self.read_out(observation, values, qam) if self.has_soft_output else None
        return demapper and demapper(values)

    def program(self, values: Values, qam: QAM) -> native.Program | None:
        """Advanced: the values as the compiled kernel takes them, if it has this model."""
        return None

    def compiled(self, values: Values, qam: QAM) -> native.Program | None:
        """Advanced: the `program`, unless a subclass has changed the iteration."""
        return self.program(values, qam) if self._kernel_applies and not self._is_patched else None

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        """Advanced: the detector in integers, if the model `has_bit_true_form`."""
        raise UnfoldedError(f"model={self.name} has no bit-true form. Use model=adaptive.")

    def check_priors(self) -> None:
        """Advanced: refuse priors, unless the model takes them."""
        if not self.takes_priors:
            raise UnfoldedError(
                f"model={self.name} takes no prior. Use model=adaptive, or set takes_priors in a "
                "model of your own."
            )

    # Advanced: tables

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        """Advanced: the table of these values, for `antennas`, `users` and `qam`."""
        declared = {**self.parameters_for(sizes["qam"]), **self.readout}
        arrays: dict[str, np.ndarray] = {}
        for name, value in values.items():
            arrays |= declared.get(name, Parameter()).stored(name, value.numpy(force=True))
        return Table(**sizes, model=self.name, parameters=arrays)  # type: ignore[arg-type]

    def values(self, table: Table) -> dict[str, Tensor]:
        """Advanced: the inverse of `table`, in float64. It refuses a table that does not fit."""
        self._check_kind(table)
        return self._values_of(table, {**self.parameters_for(table.qam), **self.readout})

    def with_values(self, table: Table, values: Values) -> Table:
        """Advanced: the table with some values replaced, and all else as it is."""
        sizes = {size: getattr(table, size) for size in SIZES}
        new = self.table(self.values(table) | dict(values), sizes)
        changes: Any = {"parameters": new.parameters}
        if values.keys() - self.readout.keys():
            changes |= {"rho": new.rho, "alpha": new.alpha}
        if values.keys() & self.readout.keys():
            changes |= {"readout": new.readout, "extra": table.extra | new.extra}
        table = replace(table, **changes)
        return self._fingerprinted(table) if fingerprint.of(table) else table

    def signed(self, table: Table) -> Table:
        """Advanced: the table with what it takes to rebuild a user's model, and to check that.

        That is its class, its constructor's arguments, and a fingerprint of its outputs.
        """
        cls, sections = type(self), dict[str, Any]()
        changed, namer = self._is_patched or not self._detects_as_named, owner(cls, "name")
        if identity.is_ours(namer) and not changed:
            return table  # Our own class detects the same with it.
        arguments, constructor = identity.arguments_of(self), owner(cls, "__init__")
        if changed or (arguments and not issubclass(namer, constructor)):
            sections[identity.SUBCLASS] = cls.__qualname__
        if arguments and not identity.is_ours(constructor):
            plain = identity.is_plain(arguments)
            sections[identity.ARGUMENTS] = identity.as_stored(arguments) if plain else None
        return self._fingerprinted(replace(table, extra=table.extra | sections))

    def verify(self, table: Table) -> None:
        """Advanced: refuse a table that this class computed something else with in its training.

        Another class, or other arguments, are the user's choice, and get only a warning.
        """
        if trouble := fingerprint.mismatch(table, self._on_fixed_input(table), type(self)):
            arguments = identity.arguments_of(self)
            same = fingerprint.of(table).get("class") == type(self).__qualname__
            if same and identity.is_plain(arguments):
                stored = table.extra.get(identity.ARGUMENTS, {})
                if identity.as_stored(arguments) == stored:
                    raise UnfoldedError(trouble)
            warn(trouble)

    def _fingerprinted(self, table: Table) -> Table:
        return fingerprint.added(table, self._on_fixed_input(table), type(self))

    def _on_fixed_input(self, table: Table) -> fingerprint.Run:
        """At the default options, and without the record of training, which comes later."""

        def run(observation: Observation, qam: QAM) -> list[Tensor]:
            model = self.with_options(**{name: OPTIONS[name].default for name in self.option_names})
            bare = replace(table, training={})
            values = {name: x.to(observation.n0) for name, x in model.values(bare).items()}
            demapper = model.has_soft_output and model.read_out(observation, values, qam)
            soft = [demapper(values).div(4).tanh()] if demapper else []
            return [model.run(observation, values, qam), *soft]

        return run

    def for_table(self, table: Table) -> "Model":
        """Advanced: this model, or else the subclass and the arguments that the table records."""
        return identity.rebuilt(type(self), table, self)

    def own_table(self, as_it_is: bool = False) -> Table | None:
        """Advanced: the table of the numbers that the object itself holds, as a network does.

        With `as_it_is`, the table runs that very object, and is not meant to be saved.
        """
        return None

    def refuse_weights(self) -> None:
        """Advanced: refuse a model that holds a module with weights, which a table would lose."""
        holders = [self, *type(self).__mro__]
        members = {name: value for holder in holders for name, value in vars(holder).items()}
        members.pop("_constructed_with", None)
        for name in (name for name, value in members.items() if _has_weights(value)):
            raise UnfoldedError(
                f"{type(self).__name__}.{name} has weights, which a Model neither trains nor "
                "saves. Subclass unfolded.Network instead."
            )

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

    # Advanced: training

    soft_loss: float = 0.0  # The share of the LLRs' cross-entropy. Above 0, `readout` trains too.
    # The uncoded BERs that bound the spans of SNR in which `readout` is fitted.
    readout_bers: ClassVar[tuple[float, ...]] = (0.12, 0.005)  # For codes of rate 1/2 to 9/10.
    needs_batches: ClassVar[bool] = False  # Whether only `estimator=batch` can train it.
    preset_defaults: Mapping[str, Any] = {}  # For the keys of `preset` that are null.
    stages_class: str | None = None  # The import path of its subclass of `Stages`, if any.

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        """Advanced: all that training moves."""
        return {**self.parameters_for(qam), **(self.readout if self.soft_loss else {})}

    def held(self, start: Values) -> Values:
        """Advanced: the frozen values, which a table has besides those that training moves."""
        return {}

    def inert(self) -> tuple[str, ...]:
        """Advanced: the parameters that have no effect with the present options."""
        return ()

    def exposed(self, table: Table) -> Mapping[str, Parameter]:
        """Advanced: what a trainable detector of this table holds in its parameter `raw`."""
        return self.parameters_for(table.qam)

    def check_start(self, table: Table, system: System) -> None:
        """Advanced: refuse a table that training on `system` cannot start from."""
        self.values(table)

    def settles_early(self, system: System) -> bool:
        """Advanced: whether training gains nothing on this system from its full length."""
        return False

    # Advanced: comparisons

    fixed_forms: ClassVar[tuple[str, ...]] = ()  # The names that `fixed_form` takes.
    stress_detectors: ClassVar[tuple[str, ...]] = ("learned",)  # What study=stress runs.

    @property
    def label(self) -> str:
        """Advanced: what plots call it."""
        return self.title or self.name

    def rivals_on(self, link: Link) -> list[str]:
        """Advanced: an evaluation's default baselines, where they depend on the link."""
        return list(self.rivals)

    def yardsticks(self, link: Link, layers: int, tune: Tuner) -> list[Entry]:
        """Advanced: the baselines that a newly trained table is compared with."""
        return [Entry(VAMP(link.order), "VAMP", {}), Entry(MMSE(link.order), "MMSE", {})]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> Entry:
        """Advanced: one of `fixed_forms`, which run this iteration with unlearned numbers."""
        raise NotImplementedError

    def multiplications(self, table: Table, system: System) -> float | None:
        """Advanced: the complex multiplications for one vector on a new channel, if known."""
        return None


def _detecting_methods(cls: type) -> frozenset[str]:
    """Those on which it may depend what a table detects."""
    methods = (name for name in dir(cls) if callable(getattr(cls, name, None)))
    return frozenset(name for name in methods if name not in _HARMLESS and name[:2] != "__")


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
