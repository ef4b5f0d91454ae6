"""Where a study's tables come from: the user, the package, or training."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from unfolded.errors import UnfoldedError
from unfolded.evaluation.aim import Aim, CodeRate, TargetBER
from unfolded.evaluation.journal import Journal
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import is_paper_model
from unfolded.models.registry import is_default, options_of
from unfolded.tables.shipped import pretrained
from unfolded.tables.table import Table


class Trainer(Protocol):
    """Makes the tables that a study lacks."""

    @property
    def tune(self) -> Callable[[Model, Link, int, float, Aim], Table]: ...
    def train(
        self, model: Model, link: Link, layers: int, snr_db: float | None, aim: Aim
    ) -> Table: ...
    def fit_demapper(
        self, model: Model, link: Link, table: Table, snr_db: float | None
    ) -> Table: ...


@dataclass(frozen=True)
class TableSource:
    """The tables for one link. Those that are made on the way serve the `aim`, and are saved."""

    link: Link
    given: Sequence[Table]
    trainer: Trainer
    journal: Journal
    aim: Aim

    def shipped(self, model: Model, layers: int) -> Table:
        sizes = asdict(self.link.system) | ({"qam": None} if self.link.orders else {})
        return pretrained(**sizes, layers=layers, model=model.name)

    def found_or_trained(
        self, model: Model, layers: int, snr_db: float | None = None
    ) -> tuple[Table, str]:
        """A learned table of this depth, for this SNR if one is given, and where it comes from."""
        for table in self.given:
            if (table.model, table.layers) == (model.name, layers):
                return table, "given"
        with suppress(UnfoldedError):
            if self._serves(table := self.shipped(model, layers), snr_db):
                return table, "shipped"
        name = _journal_name("learned", model, layers, snr_db)
        problem = model, self.link, layers, snr_db, self._aim_of(model)
        return self._made(name, self.trainer.train, *problem), "trained"

    def tuned(self, model: Model, link: Link, layers: int, snr_db: float) -> Table:
        """The best table of equal layers at an SNR."""
        aim = self._aim_of(model)
        name = _journal_name(
            "coded" if isinstance(aim, CodeRate) else "fixed", model, layers, snr_db
        )
        return self._made(name, self.trainer.tune, model, link, layers, snr_db, aim)

    def with_demapper(self, name: str, model: Model, table: Table, snr_db: float | None) -> Table:
        """With a demapper for one SNR, or else for all. One that was tuned for a code has it."""
        if table.readout:
            return table
        key = f"{name}-{table.layers}-soft{_at(snr_db)}"
        return self._made(key, self.trainer.fit_demapper, model, self.link, table, snr_db)

    def _aim_of(self, model: Model) -> Aim:
        """Only PS-ADMM can be made for a code."""
        return self.aim if is_paper_model(model) else TargetBER()

    def _serves(self, shipped: Table, snr_db: float | None) -> bool:
        """Whether it was trained on this channel and at this SNR, or on a mixture."""
        low, high = shipped.training.get("snr_db", (-math.inf, math.inf))
        on_this = shipped.training.get("channel") in (None, self.link.channel.describe())
        return on_this and (snr_db is None or low <= snr_db <= high)

    def _made(self, name: str, make: Callable[..., Table], *arguments: Any) -> Table:
        return Table.from_dict(self.journal.remember(name, lambda: make(*arguments).to_dict()))


def _journal_name(kind: str, model: Model, layers: int, snr_db: float | None) -> str:
    name = f"{kind}-{layers}{_at(snr_db)}"
    options = "".join(f"-{option}-{value}" for option, value in options_of(model).items())
    return name if is_default(model) else f"{name}-{model.name}{options}"


def _at(snr_db: float | None) -> str:
    return "" if snr_db is None else f"-at-{float(snr_db)}"
