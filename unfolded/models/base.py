"""`Model`: an unrolled iteration with a few learned numbers per layer."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfolded.compat.members import mirror_renamed_methods
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.simulation import Link
from unfolded.models import identity
from unfolded.models.detector import Learned
from unfolded.models.hooks import ModelHooks, Tuner, check_table
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.models.table_detector import TableDetector
from unfolded.system import System
from unfolded.tables import named
from unfolded.tables.table import Table

__all__ = ["Model", "ReadOut", "Tuner", "check_table"]


class Model(ModelHooks, ABC):
    """An iteration with a few learned numbers per layer. For weight matrices, see `Network`.

    A subclass sets `name` and `parameters`, and implements `run`. That is enough to be trained,
    saved, exported and evaluated. It may also write `read_out`, `by_layer`, `parameters_for`,
    `check`, `starts` and `detector`. The framework's other methods are inherited from
    `ModelHooks`. Do not reuse their names, such as `table`, `values` or `label`, for attributes.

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
        declared = self.parameters_for(qam.order)
        per_layer = [name for name in declared if declared[name].per_layer and name in values]
        estimates = []
        for depth in range(1, len(values[per_layer[0]]) + 1):
            first_layers = {name: values[name][:depth] for name in per_layer}
            estimates.append(self.run(observation, {**values, **first_layers}, qam))
        return estimates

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

    # An author can stop reading here. The rest registers and inspects a subclass.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            named.check_name("model", cls.name)
            for name in (*getattr(cls, "parameters", ()), *cls.readout):
                named.check_parameter_name(name)
            identity.define(cls)
        cls._note_overrides(Model)

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        mirror_renamed_methods(cls)
        if cls._has_changed_since_noted():  # A decorator, for example, has replaced a method.
            cls._note_overrides(Model)
        return super().__new__(cls, *positional, **keywords)
