"""The released import path of `Readout`, which `Table` takes. See `unfolded.tables`."""

from unfolded.tables.penalties import Readout
from unfolded.tables.table import Table

__all__ = ["Readout", "Table"]
