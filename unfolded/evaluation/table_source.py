"""Where a study's tables come from: the user, the package, or training."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Protocol

from unfolded.errors import UnfoldedError
from unfolded.evaluation.journal import Journal
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.registry import DEFAULT_MODEL
from unfolded.models.variants import Variant
from unfolded.tables.shipped import pretrained
from unfolded.tables.table import Table


class Trainer(Protocol):
    """Makes the tables that a study lacks."""

    def train(self, model: Model, link: Link, layers: int) -> Table: ...
    def tune(self, model: Model, link: Link, layers: int) -> Table: ...
    def fit_readout(self, model: Model, link: Link, table: Table) -> Table: ...


@dataclass(frozen=True)
class TableSource:
    """The tables for one link. Those that are made on the way go into the journal."""

    link: Link
    given: Sequence[Table]
    trainer: Trainer
    journal: Journal

    def shipped(self, model: Model, layers: int) -> Table:
        sizes = asdict(self.link.system) | ({"qam": None} if self.link.orders else {})
        return pretrained(**sizes, layers=layers, model=model.name)

    def found_or_trained(self, model: Model, layers: int) -> tuple[Table, str]:
        """A learned table of this depth, and where it comes from."""
        for table in self.given:
            if (table.model, table.layers) == (model.name, layers):
                return table, "given"
        try:
            table = self.shipped(model, layers)
            if table.training.get("channel") in (None, self.link.channel.describe()):
                return table, "shipped"
        except UnfoldedError:
            pass
        name = _journal_name("learned", model, layers)
        return self._made(name, lambda: self.trainer.train(model, self.link, layers)), "trained"

    def tuned(self, model: Model, link: Link, layers: int) -> Table:
        """The best table of equal layers."""
        name = _journal_name("fixed", model, layers)
        return self._made(name, lambda: self.trainer.tune(model, link, layers))

    def with_readout(self, name: str, model: Model, table: Table) -> Table:
        own = f"{name}-{table.layers}-soft"
        return self._made(own, lambda: self.trainer.fit_readout(model, self.link, table))

    def _made(self, name: str, make: Callable[[], Table]) -> Table:
        return Table.from_dict(self.journal.remember(name, lambda: make().to_dict()))


def _journal_name(kind: str, model: Model, layers: int) -> str:
    if type(model) is DEFAULT_MODEL:
        return f"{kind}-{layers}"
    branches, paths = Variant.of(model)
    name = f"{kind}-{layers}-{model.name}-{branches}"
    return f"{name}-{paths}" if paths else name
