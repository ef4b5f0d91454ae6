"""Learned massive-MIMO detection: PS-ADMM unrolled into a fixed-depth network."""

from unfolded.detectors.base import Detector
from unfolded.detectors.ps_admm import PSADMM
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM
from unfolded.table import Table
from unfolded.tables import pretrained
from unfolded.version import __version__

__all__ = [
    "PSADMM",
    "QAM",
    "Channel",
    "Detector",
    "Observation",
    "Table",
    "UnfoldedError",
    "__version__",
    "pretrained",
]
