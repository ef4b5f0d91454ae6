"""Learned massive-MIMO detection: iterations unrolled into fixed-depth networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfolded.compat import paths as _released_paths
from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.version import __version__

if TYPE_CHECKING:
    from unfolded.adaptive.detector import AdaptivePSADMM
    from unfolded.detectors.base import Detector
    from unfolded.link.channel import Channel, Observation
    from unfolded.link.qam import QAM
    from unfolded.models.base import Model
    from unfolded.models.parameters import Parameter
    from unfolded.models.ps_admm.detector import PSADMM
    from unfolded.models.ps_admm.model import PSADMMModel
    from unfolded.models.registry import detector
    from unfolded.networks.base import Network
    from unfolded.runs.evaluation import evaluate
    from unfolded.runs.plotting import plot
    from unfolded.runs.training import train
    from unfolded.system import System
    from unfolded.tables.shipped import pretrained
    from unfolded.tables.table import Table

__all__ = [
    "PSADMM",
    "QAM",
    "AdaptivePSADMM",
    "Channel",
    "Detector",
    "Model",
    "Network",
    "Observation",
    "PSADMMModel",
    "Parameter",
    "System",
    "Table",
    "UnfoldedError",
    "UnfoldedWarning",
    "__version__",
    "detector",
    "evaluate",
    "plot",
    "pretrained",
    "train",
]

_released_paths.install()

# Loaded on first use, so that the commands answer --help without waiting for torch.
_HOMES = {
    "PSADMM": "models.ps_admm.detector",
    "PSADMMModel": "models.ps_admm.model",
    "QAM": "link.qam",
    "AdaptivePSADMM": "adaptive.detector",
    "Channel": "link.channel",
    "Detector": "detectors.base",
    "Model": "models.base",
    "Network": "networks.base",
    "Observation": "link.channel",
    "Parameter": "models.parameters",
    "System": "system",
    "Table": "tables.table",
    "detector": "models.registry",
    "evaluate": "runs.evaluation",
    "plot": "runs.plotting",
    "pretrained": "tables.shipped",
    "train": "runs.training",
}


def __getattr__(name: str) -> Any:
    if name in ("export", "lightning", "sionna"):
        return import_module(f"unfolded.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'unfolded' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"unfolded.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
