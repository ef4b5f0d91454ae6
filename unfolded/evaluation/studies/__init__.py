"""Studies. Each is a dataclass of settings that draws a figure and returns rows of results."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from unfolded.evaluation import conditions
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.workbench import Workbench
from unfolded.link.simulation import Link
from unfolded.models.base import Model


class Outcome(NamedTuple):
    rows: list[Row]  # For results.csv.
    report: str  # For the terminal.
    summary: Sequence[Row] = ()  # For summary.csv.


class Study(ABC):
    sizes: ClassVar[Mapping[str, int]] = {}  # Its own defaults for antennas and users.
    default_model: ClassVar[str | None] = None  # If its config names one, for runs without a table.
    uses_channel: ClassVar[bool] = True  # False if it draws channels of its own.
    varied_users: ClassVar[bool] = False  # Whether it takes a list for users.
    mixed_orders: ClassVar[bool] = False  # Whether it takes a list for qam.
    pools_tables: ClassVar[bool] = False  # Whether the given tables are the points of one curve.

    def detectors(self, link: Link, model: Model) -> list[str]:
        """The detectors to compare if the user names none."""
        return ["learned", *model.rivals_on(link)]

    def check(self, bench: Workbench) -> None:
        """Refuse, before any work, what the study cannot measure."""
        bench.check()

    def with_conditions(self, row: Row, link: Link) -> Row:
        """A row with the columns that say what it was measured on."""
        if self.uses_channel:
            row = row | ({"speed": speed} if (speed := getattr(self, "speed", 0)) else {})
            return conditions.with_conditions(row, link, getattr(self, "rate", 1.0))
        if "link" in row:  # A 5G link has a name, and its SNR is that of one user.
            return row | {"channel": row["link"], "ebn0_db": None, "user_snr_db": row["snr_db"]}
        return row

    @abstractmethod
    def run(self, bench: Workbench) -> Outcome:
        """Measure, and write figures into `bench.folder`."""
