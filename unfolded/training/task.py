"""What a table is trained on: one task, or a mixture of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.detector import Learned
from unfolded.tables.table import Table


@dataclass(frozen=True)
class Task:
    """A link, and the model as it runs there: tasks may differ in their branches."""

    link: Link
    model: Model

    def detector(self, table: Table) -> Learned:
        return self.model.detector(table, self.link.order)

    def __str__(self) -> str:
        branches = f", {self.model.branches} branches" if self.model.branches > 1 else ""
        return f"{self.link}, {self.link.model.kind}{branches}"


def common_sizes(tasks: Sequence[Task]) -> dict[str, int | None]:
    """The antennas, users and order of a table for all tasks. None where they differ."""
    found = {name: {getattr(t.link.system, name) for t in tasks} for name in tasks[0].link.sizes}
    found["qam"].update(order for task in tasks for order in task.link.orders)
    return {name: sizes.pop() if len(sizes) == 1 else None for name, sizes in found.items()}
