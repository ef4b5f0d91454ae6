"""What an experiment decides about a model: its rivals, its cost, and how long to train it."""

from collections.abc import Callable
from typing import ClassVar

from unfolded.detectors.base import Entry
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.link.simulation import Link
from unfolded.system import System
from unfolded.tables.table import Table

Tuner = Callable[[Link, int], Table]  # Finds a model's best table of equal layers, for a depth.


class Experiment:
    """The hooks of a `Model` for comparisons. None of them changes what a table detects.

    Attributes:
        rivals: The detectors that an evaluation compares it with by default.
        fixed_forms: The names that `fixed_form` takes.
    """

    rivals: ClassVar[tuple[str, ...]] = ("vamp", "mmse")
    fixed_forms: ClassVar[tuple[str, ...]] = ()

    def yardsticks(self, link: Link, layers: int, tune: Tuner) -> list[Entry]:
        """What a newly trained table is compared with."""
        return [Entry(VAMP(link.order), "VAMP", {}), Entry(MMSE(link.order), "MMSE", {})]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> Entry:
        """One of `fixed_forms`: a detector that runs this iteration with unlearned numbers."""
        raise NotImplementedError

    def settles_early(self, system: System) -> bool:
        """Whether training gains nothing on this system from the default's full length."""
        return False

    def multiplications(self, table: Table, system: System) -> float | None:
        """The complex multiplications for one vector on a new channel, if they are known."""
        return None
