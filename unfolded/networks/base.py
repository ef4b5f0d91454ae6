"""`Network`: what the author of a neural detector writes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_whole
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.identity import RemembersArguments, define
from unfolded.system import MAX_LAYERS, System
from unfolded.tables import named


class Network(RemembersArguments, nn.Module, ABC):
    """Any `torch.nn.Module` that detects, layer by layer, on one system.

    A subclass sets `name`, takes `system` and `layers` as its constructor's first arguments, and
    implements `forward`. Its table keeps the state dict and the further arguments, which must be
    numbers, text, or lists and dicts of those.

    Args:
        system: Has `antennas`, `users` and `qam`.
        layers: The depth.

    Attributes:
        name: What its tables call it, in lower case.
        title: What plots call it. By default, its name.
        preset: Its own defaults for the keys of `preset` that are null.
        rivals: The baselines that an evaluation compares it with by default.
        takes_priors: Whether it uses `observation.prior`. Its output is then a-posteriori.
        any_users: Whether its weights serve any number of users. `forward` then takes that number
            from the observation, since `system.users` is only the largest in its training.
        symbols_at_once: The most symbols that `forward` gets in one call, outside training.

    Raises:
        UnfoldedError: If the system is no `System`, or the depth is not 1 to 200.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    preset: ClassVar[Mapping[str, Any]] = {}
    rivals: ClassVar[tuple[str, ...]] = ("vamp", "mmse")
    takes_priors: ClassVar[bool] = False
    any_users: ClassVar[bool] = False
    symbols_at_once: ClassVar[int] = 2**14

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            named.check_name("network", cls.name)
            define(cls)

    def __init__(self, system: System, layers: int) -> None:
        super().__init__()
        if not all(hasattr(system, size) for size in ("antennas", "users", "qam")):
            raise UnfoldedError(
                f"system is {system!r}. Give unfolded.System(antennas, users, qam)."
            )
        check_whole("layers", layers, 1, MAX_LAYERS)
        self.system = System(system.antennas, system.users, system.qam)
        self._depth = layers  # A subclass is free to keep its modules in `layers`.
        if not hasattr(type(self), "layers"):
            self.layers: Any = layers

    @abstractmethod
    def forward(self, observation: Observation, qam: QAM) -> Sequence[Tensor]:
        """Run the layers.

        Args:
            observation: T vectors on each of C channels.
            qam: The constellation.

        Returns:
            Each layer's output. That is the estimates before slicing, complex [C, T, U]. Or it is
            real logits: [C, T, U, 2, 2^Q] for the `qam.levels` of the real and the imaginary part,
            or [C, T, U, 4^Q] for the symbols in the order of their labels.
        """
