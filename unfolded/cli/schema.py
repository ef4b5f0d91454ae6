"""The types of the configs. Values and their meanings are in conf/."""

from dataclasses import MISSING as NO_DEFAULT
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from unfolded.evaluation.monte_carlo import Budget
from unfolded.evaluation.studies.ber import Ber
from unfolded.evaluation.studies.coded import Coded
from unfolded.evaluation.studies.convergence import Convergence
from unfolded.evaluation.studies.depth import Depth
from unfolded.evaluation.studies.paper_ber import PaperBer
from unfolded.evaluation.studies.penalties import Penalties
from unfolded.evaluation.studies.quantization import Quantization
from unfolded.link.file_model import FileChannels
from unfolded.link.models import Kronecker, Rayleigh, Rician
from unfolded.link.tr38901 import UMa, UMi
from unfolded.training.estimators import Backprop, Smoothed
from unfolded.training.recipe import Recipe

BUILT_FROM_CONFIG = (
    *(Rayleigh, Kronecker, Rician, FileChannels, UMi, UMa),
    *(Smoothed, Backprop, Recipe, Budget),
    *(Ber, PaperBer, Penalties, Convergence, Depth, Quantization, Coded),
)


@dataclass
class SelectionConfig:
    antennas: int | None = None
    users: int | None = None
    qam: int | None = None
    layers: int | None = None
    overwrite: bool = False


@dataclass
class RunConfig(SelectionConfig):
    snr_db: list[float] | None = None
    seed: int = MISSING
    device: str = MISSING
    output_dir: str = MISSING
    channel: Any = MISSING
    preset: Any = MISSING
    tuning: Any = MISSING


@dataclass
class TrainerConfig:
    devices: int = MISSING
    strategy: str = MISSING


@dataclass
class TrainConfig(RunConfig):
    share_rho: bool = MISSING
    init: str | None = None
    estimator: Any = MISSING
    trainer: TrainerConfig = field(default_factory=TrainerConfig)


@dataclass
class EvaluateConfig(RunConfig):
    table: str | None = None
    detectors: list[str] = MISSING
    detector: dict[str, Any] = MISSING
    budget: Any = MISSING
    study: Any = MISSING


@dataclass
class ExportConfig(SelectionConfig):
    table: str | None = None
    output: str = MISSING
    format: str | None = None
    bits: int | None = None


def register() -> None:
    """Offer each schema to conf/ as `/schema/NAME`."""
    store = ConfigStore.instance()
    for config in (TrainConfig, EvaluateConfig, ExportConfig):
        store.store(group="schema", name=config.__name__, node=config, package="_global_")
    for cls in BUILT_FROM_CONFIG:
        store.store(group="schema", name=cls.__name__, node=_schema_of(cls))


def _schema_of(cls: type) -> type:
    """A dataclass's fields and defaults with a `_target_`, and none of its behaviour."""
    members: list[Any] = [("_target_", str, f"{cls.__module__}.{cls.__name__}")]
    members += [
        (f.name, f.type, MISSING if f.default is NO_DEFAULT else f.default) for f in fields(cls)
    ]
    return make_dataclass(f"{cls.__name__}Config", members)
