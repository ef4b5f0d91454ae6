"""Studies. Each is a dataclass of settings that draws a figure and returns rows of results."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.workbench import Workbench


class Outcome(NamedTuple):
    rows: list[Row]  # For results.csv.
    report: str  # For the terminal.


class Study(ABC):
    sizes: ClassVar[Mapping[str, int]] = {}  # Its own defaults for antennas and users.

    @abstractmethod
    def run(self, bench: Workbench) -> Outcome:
        """Measure, and write figures into `bench.folder`."""
