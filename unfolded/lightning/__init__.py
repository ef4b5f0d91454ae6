"""A module and a data module for a Lightning `Trainer` of your own.

`unfolded.train` adds to this the choice of the best epoch, a run's folder and a fitted demapper.
"""

from unfolded.lightning.data import LinkBatch, LinkDataModule
from unfolded.lightning.module import DetectorModule

__all__ = ["DetectorModule", "LinkBatch", "LinkDataModule"]
