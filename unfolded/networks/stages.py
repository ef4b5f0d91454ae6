"""What a network's training has in place of a table's numbers: modules with weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.streams import Stream
from unfolded.tables.table import Table
from unfolded.training.stages import Stages
from unfolded.training.task import Task, common_sizes


class NetworkStages(Stages):
    """The model of each task is a `NetworkModel`."""

    def check(self, tasks: Sequence[Task], layers: int, init: Table | None) -> None:
        model: Any = tasks[0].model
        varying = {name for name, size in common_sizes(tasks).items() if size is None}
        if varying - ({"users"} if model.any_users else set()):
            raise UnfoldedError(
                "A network serves one system. Let the mixture vary only the channel, or the "
                "users too if the class sets any_users."
            )
        if init and init.layers != layers:
            raise UnfoldedError(
                f"init has {init.layers} layers, and a network's cannot be stretched to {layers}. "
                f"Pass layers={init.layers}."
            )
        model.check_rebuilt()
        if not init:
            model.check_size(
                max((task.link.system for task in tasks), key=lambda s: s.users), layers
            )
        # Any seed but that of `loaded` shows whether the constructor draws what no table holds.
        network = model.loaded(init) if init else model.built(tasks[0].link.system, layers, seed=1)
        model.check_rebuilt(network)

    def starts(
        self, task: Task, layers: int, count: int, init: Table | None, tied: str, snr_db: float
    ) -> Sequence[nn.Module]:
        model: Any = task.model
        if init:
            return [model.loaded(init)]
        model.check_size(task.link.system, layers)  # An evaluation trains without `check`.
        rngs = (task.link.rng(Stream.TRAIN, "weights", start) for start in range(count))
        return [model.built(task.link.system, layers, rng.initial_seed()) for rng in rngs]

    def outputs(self, start: Any, observation: Observation, task: Task) -> Any:
        return start(observation, task.link.qam)

    def table_of(self, start: Any, model: Any, sizes: Mapping[str, int | None]) -> Table:
        return model.table_of(start)
