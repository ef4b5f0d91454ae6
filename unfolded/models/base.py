"""What the author of an unrolled iteration writes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.detector import Learned, detector_for
from unfolded.models.experiment import Experiment
from unfolded.models.learning import Learning
from unfolded.models.mechanics import ReadOut
from unfolded.models.parameters import Parameter, Values
from unfolded.tables.table import Table


class Model(Learning, Experiment, ABC):
    """An iteration with a few learned numbers per layer.

    A subclass sets `name` and `parameters`, and implements `run`. That is enough to be trained,
    saved, exported and evaluated. `Mechanics`, `Learning` and `Experiment` have further hooks.

    Attributes:
        name: What its tables call it, in lower case.
        title: What plots call it. By default, its name.
        parameters: What training learns.
        readout: What is fitted afterwards for `read_out`, by cross-entropy.
        mixed_orders: Whether `run` takes an order for each user. `qam.peak` is then a tensor.
        takes_priors: Whether it uses `observation.prior`, and leaves that out of its LLRs.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    parameters: ClassVar[Mapping[str, Parameter]]
    readout: ClassVar[Mapping[str, Parameter]] = {}
    mixed_orders: ClassVar[bool] = False
    takes_priors: ClassVar[bool] = False

    @abstractmethod
    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        """The estimates before slicing: complex [C, T, U].

        Iterating over a per-layer entry of `values` gives its value in each layer. Every value
        broadcasts against [C, T, U], for in training each vector has its own.
        """

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut | None:
        """Run the layers, and return the function from `readout` values to LLRs [C, T, U, 2Q]."""
        return None

    def detector(self, table: Table, qam: Any = None) -> Learned:
        """The `torch.nn.Module` that runs a table, at its own order unless `qam` is given."""
        return detector_for(self, table, qam)
