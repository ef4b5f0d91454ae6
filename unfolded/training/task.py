"""What a table is trained on: one task, or a mixture of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from unfolded.evaluation.aim import Aim, TargetBER
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.registry import options_of
from unfolded.models.table_detector import TableDetector
from unfolded.tables.table import Table


@dataclass(frozen=True)
class Task:
    """A link, and the model as it runs there: tasks may differ in the model's options.

    With `priors`, the model gets the feedback of an imagined decoder. With an `Ablation`, only some
    of its parameters are trained. The `aim` settles the training SNRs and the loss.
    """

    link: Link
    model: Model
    priors: bool = False
    ablation: Any = None
    aim: Aim = field(default_factory=TargetBER)

    def detector(self, table: Table) -> TableDetector:
        return self.model.detector(table, self.link.order)

    @property
    def settings(self) -> dict[str, int]:
        """The model's options and `priors`, where they are not at their defaults."""
        return options_of(self.model) | ({"priors": True} if self.priors else {})

    def __str__(self) -> str:
        words = [name if n is True else f"{n} {name}" for name, n in self.settings.items()]
        return ", ".join(
            [str(self.link), self.link.channel.kind, *words, *self.link.impairments.words()]
        )


def common_sizes(tasks: Sequence[Task]) -> dict[str, int | None]:
    """The antennas, users and order of a table for all tasks. None where they differ."""
    found = {name: {getattr(t.link.system, name) for t in tasks} for name in tasks[0].link.sizes}
    found["qam"].update(order for task in tasks for order in task.link.orders)
    return {name: sizes.pop() if len(sizes) == 1 else None for name, sizes in found.items()}
