"""What the framework asks of a `Model`, with the answers that suit most models."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.compat.members import ReleasedMembers
from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.errors import UnfoldedError
from unfolded.kernel import native
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.link.simulation import Link
from unfolded.models import fingerprint, identity
from unfolded.models.identity import RemembersArguments
from unfolded.models.overrides import TracksOverrides
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.system import System
from unfolded.tables import named
from unfolded.tables.table import SIZES, Table

# From a link and a number of layers to the best table with equal layers, at the SNR in question.
Tuner = Callable[[Link, int], Table]
# From the learned values to those of frozen parameters that depend on them.
Follow = Callable[[Values], Values]


class ModelHooks(RemembersArguments, TracksOverrides, ReleasedMembers):
    """The members of a `Model` that the framework calls, and that few models need to override.

    Attributes:
        option_names: The options that the model has, out of `branches` and `paths`.
        any_users: Whether training gives the model each number of users without padding.
        fewest_layers: The smallest depth that it can be trained with.
        has_bit_true_form: Whether it implements `bit_true`.
        soft_loss: The share of the LLRs' cross-entropy in the loss. Above 0, `readout` trains too.
        readout_bers: The uncoded BERs that bound the ranges of SNR in which `readout` is fitted.
        needs_batches: Whether only `estimator=batch` can train it.
        preset_defaults: Values for the keys of `preset` that are null.
        learn_names: What the key `learn` calls a parameter, where that is not its name.
        stages_class: The import path of its subclass of `Stages`, if it has one.
        fixed_forms: The names that `fixed_form` takes.
        stress_detectors: The detectors that `study=stress` runs.
    """

    option_names: ClassVar[tuple[str, ...]] = ()
    any_users: ClassVar[bool] = False
    fewest_layers: ClassVar[int] = 1
    has_bit_true_form: ClassVar[bool] = False
    soft_loss: float = 0.0
    readout_bers: ClassVar[tuple[float, ...]] = (0.12, 0.005)  # For codes of rate 1/2 to 9/10.
    needs_batches: ClassVar[bool] = False
    preset_defaults: Mapping[str, Any] = {}
    learn_names: ClassVar[Mapping[str, str]] = {}
    stages_class: str | None = None
    fixed_forms: ClassVar[tuple[str, ...]] = ()
    stress_detectors: ClassVar[tuple[str, ...]] = ("learned",)

    # `Model` defines and documents these.
    name: ClassVar[str]
    title: ClassVar[str]
    readout: ClassVar[Mapping[str, Parameter]]
    takes_priors: ClassVar[bool]
    noise_per_channel: ClassVar[bool]
    rivals: ClassVar[tuple[str, ...]]
    run: Callable[..., Tensor]
    read_out: Callable[..., ReadOut | None]
    parameters_for: Callable[..., Mapping[str, Parameter]]

    # Detection

    @property
    def has_soft_output(self) -> bool:
        """Whether the model gives LLRs: it has a `read_out` that goes with its present `run`."""
        return self._gives_llrs and "run" not in vars(self)

    def with_options(self, **options: int) -> Self:
        """Change options. Each is an attribute, with a method `with_NAME` that sets it in a copy.

        Args:
            **options: Values for some of `option_names`.

        Returns:
            The model with those options. This one is unchanged.
        """
        model = self
        for name, value in options.items():
            model = getattr(model, f"with_{name}")(value)
        return model

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        """Detect, with the compiled kernel where it applies and otherwise in torch.

        Args:
            observation: T vectors on each of C channels.
            values: The parameters' values by name, as for `Model.run`.
            qam: The constellation.
            soft: Whether to return LLRs instead of estimates.

        Returns:
            Estimates, complex [C, T, U], or LLRs [C, T, U, 2Q]. None if the model has no LLRs.
        """
        problem = native.Problem.of(observation, uses_noise=soft or self.noise_per_channel)
        result = native.attempt(lambda: self.compiled(values, qam), problem, soft, *values.values())
        if result is not None:
            return result
        if not soft:
            return self.run(observation, values, qam)
        demapper = self.read_out(observation, values, qam) if self.has_soft_output else None
        return None if demapper is None else demapper(values)

    def program(self, values: Values, qam: QAM) -> native.Program | None:
        """Pack values for the compiled kernel.

        Args:
            values: The parameters' values by name.
            qam: The constellation.

        Returns:
            The kernel's program, or None if the kernel does not implement this model.
        """
        return None

    def compiled(self, values: Values, qam: QAM) -> native.Program | None:
        """Return `program(values, qam)`, or None if an override has changed the iteration."""
        return self.program(values, qam) if self._kernel_applies and not self._is_patched else None

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        """Build the detector that computes in integers.

        Args:
            table: A table of this model.
            qam: The order, or an order for each user.
            word_length: The number of bits in a word.

        Returns:
            The fixed-point detector.

        Raises:
            UnfoldedError: If the model has no bit-true form.
        """
        raise UnfoldedError(f"model={self.name} has no bit-true form. Use ps_admm or adaptive.")

    def check_priors(self) -> None:
        """Raise an `UnfoldedError` unless the model takes a-priori LLRs."""
        if not self.takes_priors:
            raise UnfoldedError(
                f"model={self.name} takes no prior. Use model=adaptive, or set takes_priors in a "
                "model of your own."
            )

    # Tables

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        """Put values into a table.

        Args:
            values: The parameters' values by name, each in the shape that its `Parameter` declares.
            sizes: `antennas`, `users` and `qam`. Each is None if the table serves any.

        Returns:
            The table, without a record of its training.
        """
        declared = {**self.parameters_for(sizes["qam"]), **self.readout}
        arrays: dict[str, np.ndarray] = {}
        for name, value in values.items():
            arrays |= declared.get(name, Parameter()).stored(name, value.numpy(force=True))
        return Table(**sizes, model=self.name, parameters=arrays)  # type: ignore[arg-type]

    def values(self, table: Table) -> dict[str, Tensor]:
        """Take the values out of a table. This is the inverse of `table`.

        Args:
            table: A table of this model.

        Returns:
            The parameters' values by name, in float64 on the CPU.

        Raises:
            UnfoldedError: If the table is of another model, or its parameters do not fit.
        """
        self._check_kind(table)
        return self._values_of(table, {**self.parameters_for(table.qam), **self.readout})

    def with_values(self, table: Table, values: Values) -> Table:
        """Replace some of a table's values.

        Args:
            table: A table of this model.
            values: The new values by name.

        Returns:
            A copy with those values, and with a new fingerprint if the table had one.
        """
        sizes = {size: getattr(table, size) for size in SIZES}
        new = self.table(self.values(table) | dict(values), sizes)
        changes: Any = {"parameters": new.parameters}
        if values.keys() - self.readout.keys():
            changes |= {"rho": new.rho, "alpha": new.alpha}
        if values.keys() & self.readout.keys():
            changes |= {"readout": new.readout, "extra": table.extra | new.extra}
        table = replace(table, **changes)
        return identity.fingerprinted(self, table) if fingerprint.of(table) else table

    def with_fingerprint(self, table: Table) -> Table:
        """Record a user's class, its constructor's arguments and its outputs in a table.

        Args:
            table: A table that this model has made.

        Returns:
            The table with those sections, or unchanged if one of the package's classes can run it.
        """
        return identity.recorded(self, table, self._detects_as_named and not self._is_patched)

    def verify(self, table: Table) -> None:
        """Raise an `UnfoldedError` if this class no longer gives the table's recorded outputs."""
        identity.verify(self, table)

    def for_table(self, table: Table) -> Self:
        """Return this model, or else the subclass with the arguments that the table records."""
        return identity.rebuilt(type(self), table, self)

    def own_table(self, as_it_is: bool = False) -> Table | None:
        """Make a table of the numbers that the object itself holds, as a network does.

        Args:
            as_it_is: Whether the table is to run that very object. Such a table is not for saving.

        Returns:
            The table, or None if the model holds no numbers.
        """
        return None

    def refuse_weights(self) -> None:
        """Raise an `UnfoldedError` if the model holds torch weights, which a table would lose."""
        holders = [self, *type(self).__mro__]
        members = {name: value for holder in holders for name, value in vars(holder).items()}
        members.pop("_constructed_with", None)
        for name, value in members.items():
            if _has_weights(value):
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
        if stored:
            unknown, known = next(iter(stored)), ", ".join(declared)
            raise UnfoldedError(f"{self.name} has no parameter {unknown}. Use: {known}.")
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

    # Training

    def trained(self, qam: int) -> Mapping[str, Parameter]:
        """Return, by name, the parameters that training moves at the QAM order `qam`."""
        return {**self.parameters_for(qam), **(self.readout if self.soft_loss else {})}

    def frozen_values(self, start: Values) -> Values:
        """Choose the values that a table has besides those that training moves.

        Args:
            start: The values that training starts from.

        Returns:
            The frozen values by name. By default, there are none.
        """
        return {}

    def freeze(
        self, learned: Mapping[str, Parameter], fixed: Values
    ) -> tuple[Mapping[str, Parameter], Follow | None]:
        """Prepare to train some parameters alone, while the others keep their fixed values.

        Args:
            learned: The parameters that are trained, by name.
            fixed: The values of the best table with equal layers.

        Returns:
            Those parameters, with any limits that the frozen ones set, and a function for the
            frozen values that depend on the learned ones. By default, there is neither.
        """
        return learned, None

    def unused_parameters(self) -> tuple[str, ...]:
        """Name the parameters that have no effect with the present options."""
        return ()

    def exposed(self, table: Table) -> Mapping[str, Parameter]:
        """Return, by name, the parameters that a trainable detector of `table` holds in `raw`."""
        return self.parameters_for(table.qam)

    def check_start(self, table: Table, system: System) -> None:
        """Raise an `UnfoldedError` if training on `system` cannot start from `table`."""
        self.values(table)

    def settles_early(self, system: System) -> bool:
        """Return whether a short training on `system` is as good as one of full length."""
        return False

    # Comparisons

    @property
    def label(self) -> str:
        """What plots call the model."""
        return self.title or self.name

    def rivals_on(self, link: Link) -> list[str]:
        """Name the baselines that an evaluation on `link` runs by default."""
        return list(self.rivals)

    def training_baselines(self, link: Link, layers: int, tune: Tuner) -> list[LabelledDetector]:
        """Build the baselines that a newly trained table is compared with.

        Args:
            link: The system and the channel model of the training.
            layers: The table's depth.
            tune: Finds the best table with equal layers, for a link and a depth.

        Returns:
            The baselines. By default, they are VAMP and MMSE.
        """
        return [
            LabelledDetector(VAMP(link.order), "VAMP", {}),
            LabelledDetector(MMSE(link.order), "MMSE", {}),
        ]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> LabelledDetector:
        """Build a baseline that runs this iteration with numbers that are not learned.

        Args:
            name: One of `fixed_forms`.
            link: The system and the channel model of the evaluation.
            layers: The depth of the learned table.
            tune: Finds the best table with equal layers, for a link and a depth.

        Returns:
            The baseline.
        """
        raise NotImplementedError

    def multiplications(self, table: Table, system: System) -> float | None:
        """Count the work for one vector on a new channel.

        Args:
            table: A table of this model.
            system: The sizes and the order.

        Returns:
            The number of complex multiplications, or None if it is not known.
        """
        return None


def check_table(table: object) -> None:
    """Raise an `UnfoldedError` unless `table` is a `Table`."""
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
