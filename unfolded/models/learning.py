"""How any model is trained."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from unfolded.models.mechanics import Mechanics
from unfolded.models.parameters import Parameter, Values
from unfolded.system import System
from unfolded.tables.table import Table


class Learning(Mechanics):
    """The hooks of a `Model` for training.

    Attributes:
        soft_loss: The share of the LLRs' cross-entropy in the loss. Above 0, `readout` trains too.
        readout_bers: The uncoded BERs that bound the spans of SNR in which `readout` is fitted.
    """

    soft_loss: float = 0.0
    readout_bers: ClassVar[tuple[float, ...]] = (0.12, 0.005)  # For codes of rate 1/2 to 9/10.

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

    def held(self, start: Values) -> Values:
        """The further values that a table has, which stay as they are while the estimator runs."""
        return {}

    def inert(self) -> tuple[str, ...]:
        """The parameters that have no effect at these settings, so that training leaves them be."""
        return ()

    def check_start(self, table: Table, system: System) -> None:
        """Refuse a table that training on `system` cannot start from."""
        self.values(table)
