"""Import paths and config targets of earlier releases, and the finder that keeps them working."""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

PREFIX = "unfolded."
# From a released MODULE or MODULE:NAME to where that is now, by the last release that used it.
MOVED = {
    "0.5": {
        "cli.optuna_sweep": "runs.sweeps.search",
        "cli.score": "runs.sweeps.score",
        "cli.sweep": "runs.sweeps.callback",
        "cli.sweep_report": "runs.sweeps.report",
        "cli.sweep_state": "runs.sweeps.state",
        "link.interpolation": "estimation.interpolation",
        "link.ofdm": "estimation.ofdm",
    },
    "0.4": {
        "cli.evaluate:main": "cli.main:evaluate",
        "cli.export:main": "cli.main:export",
        "cli.train:main": "cli.main:train",
        "compat.hooks": "compat.members",
        "compat.hooks:ReleasedHooks": "compat.members:ReleasedMembers",
        "detectors.theory": "models.ps_admm.theory",
        "evaluation.lineup:Contender": "evaluation.lineup:LearnedCurve",
        "evaluation.lineup:Lineup": "evaluation.lineup:DetectorSet",
        "evaluation.slot_receiver": "estimation.studies.receiver",
        "evaluation.studies.layers:Layers": "evaluation.studies.layers:LayersStudy",
        "evaluation.studies.penalties:Penalties": "evaluation.studies.penalties:PenaltiesStudy",
        "evaluation.studies.slot": "estimation.studies.slot",
        "evaluation.studies.slot:Slot": "estimation.studies.slot:SlotStudy",
        "evaluation.tally": "evaluation.error_counter",
        "evaluation.tally:Tally": "evaluation.error_counter:ErrorCounter",
        "export.golden": "adaptive.bit_true.golden",
        "link.file_model": "link.files.channels",
        "models.adaptive": "adaptive",
        "models.adaptive.belief": "adaptive.belief",
        "models.adaptive.bit_true": "adaptive.bit_true.detector",
        "models.adaptive.branches": "adaptive.branches",
        "models.adaptive.channel": "adaptive.channel",
        "models.adaptive.detector": "adaptive.detector",
        "models.adaptive.guard": "adaptive.guard",
        "models.adaptive.integer": "adaptive.bit_true.integer",
        "models.adaptive.integer_guard": "adaptive.bit_true.integer_guard",
        "models.adaptive.iteration": "adaptive.iteration",
        "models.adaptive.layerless": "adaptive.layerless",
        "models.adaptive.linear": "adaptive.linear",
        "models.adaptive.model": "adaptive.model",
        "models.adaptive.output": "adaptive.output",
        "models.adaptive.search": "adaptive.search",
        "models.adaptive.stages": "adaptive.baselines",
        "models.base:runs": "compat.members:runs",
        "models.detnet": "networks.detnet",
        "models.gepnet": "networks.gepnet",
        "models.network": "networks",
        "models.network.base": "networks.base",
        "models.network.detector": "networks.detector",
        "models.network.model": "networks.model",
        "models.network.outputs": "models.outputs",
        "models.ps_admm.readout": "models.ps_admm.demapper",
        "models.ps_admm.readout:read_out": "models.ps_admm.demapper:llrs",
        "models.variants": "models.registry",
        "sionna.mimo:Detector": "sionna.mimo:MIMODetector",
        "sionna.rounds": "estimation.grid",
        "training.adaptive_stages": "adaptive.training.stages",
        "training.attachments": "training.loop.attachments",
        "training.batch_module": "training.loop.batch_module",
        "training.callbacks": "training.loop.callbacks",
        "training.callbacks:Race": "training.loop.callbacks:SuccessiveHalving",
        "training.checkpoint": "training.loop.checkpoint",
        "training.cluster": "training.loop.cluster",
        "training.data": "training.loop.data",
        "training.estimators:Batch": "training.estimators:Minibatch",
        "training.guard": "adaptive.training.guard",
        "training.guard_examples": "adaptive.training.guard_examples",
        "training.loggers": "training.loop.loggers",
        "training.module": "training.loop.module",
        "training.options": "training.loop.options",
        "training.readout": "training.demapper",
        "training.readout:fit_readout": "training.demapper:fit_demapper",
        "training.rounds": "estimation.training",
        "training.screening": "training.mining",
        "training.screening:ByChannel": "training.mining:ChannelMiner",
        "training.screening:ByVector": "training.mining:VectorMiner",
        "training.screening:Screening": "training.mining:Miner",
        "training.screening:Unscreened": "training.mining:PlainBatches",
        "training.table_module": "training.loop.table_module",
        "training.trainer": "training.loop.trainer",
    },
    "0.3": {
        "models.experiment": "models.base",
        "models.experiment:Experiment": "models.base:Model",
        "models.learning:Learning": "models.base:Model",
        "models.mechanics": "models.base",
        "models.mechanics:DEFINED": "models.identity:DEFINED",
        "models.mechanics:Mechanics": "models.base:Model",
        "models.ps_admm.model:PenaltySharing": "models.ps_admm.model:PSADMMModel",
        "table": "tables.table",
        "training.recipe:Recipe": "training.preset:Preset",
    },
}
_PRESENT = {PREFIX + old: PREFIX + new for moves in MOVED.values() for old, new in moves.items()}
_LAST_RELEASE = {PREFIX + old: release for release, moves in MOVED.items() for old in moves}
_MODULES = {path.partition(":")[0] for path in _PRESENT}
_TARGETS = {old.replace(":", "."): new.replace(":", ".") for old, new in _PRESENT.items()}


def install() -> None:
    """Make the paths in `MOVED` importable. Each warns once, when it is first used."""
    sys.meta_path.insert(0, _Finder())


def with_present_targets(config: Any) -> Any:
    """Return a config with today's name for each class in it. Configs are compared as text."""
    if isinstance(config, dict):
        return {key: with_present_targets(value) for key, value in config.items()}
    if not isinstance(config, str):
        return config
    module, dot, name = config.rpartition(".")
    return _TARGETS.get(config) or _TARGETS.get(module, module) + dot + name


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if name not in _MODULES:
            return None
        spec = None if name in _PRESENT else PathFinder.find_spec(name, path)
        if spec is None:
            is_package = any(other.startswith(f"{name}.") for other in _MODULES)
            return ModuleSpec(name, _WithReleasedNames(None), is_package=is_package)
        spec.loader = _WithReleasedNames(spec.loader)
        return spec


class _WithReleasedNames(Loader):
    """Fills a module, and lets it answer to its old names.

    Args:
        file_loader: The loader of the module's file, or None if the module no longer has one.
    """

    def __init__(self, file_loader: Any) -> None:
        self.file_loader = file_loader

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("file_loader"), name)  # Such as `get_source`, for tracebacks.

    def exec_module(self, module: ModuleType) -> None:
        if self.file_loader:
            self.file_loader.exec_module(module)
        elif module.__name__ in _PRESENT:
            _warn_of_move(module.__name__)
            members = vars(import_module(_PRESENT[module.__name__]))
            vars(module).update({n: member for n, member in members.items() if n[:2] != "__"})
        _serve_old_names(module)


def _serve_old_names(module: ModuleType) -> None:
    """Give the module a `__getattr__`, so that only a program that uses an old name is warned."""
    prefix = f"{module.__name__}:"
    old_names = [path.removeprefix(prefix) for path in _PRESENT if path.startswith(prefix)]

    def old_member(name: str) -> Any:
        if name not in old_names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        _warn_of_move(prefix + name)
        setattr(module, name, pkgutil.resolve_name(_PRESENT[prefix + name]))
        return getattr(module, name)

    vars(module).update(__getattr__=old_member, __dir__=lambda: [*{*vars(module), *old_names}])


def _warn_of_move(path: str) -> None:
    old, new = path.replace(":", "."), _PRESENT[path].replace(":", ".")
    message = f"{old} was renamed after release {_LAST_RELEASE[path]}. Use {new}."
    warnings.warn(message, FutureWarning, stacklevel=3)
