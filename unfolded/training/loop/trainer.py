"""Runs a module under Lightning's Trainer, which is kept from acting on its own."""

import logging
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessRaisedException

from unfolded.errors import Diverged, UnfoldedError
from unfolded.training.loop.attachments import unknown_monitor
from unfolded.training.loop.callbacks import Progress
from unfolded.training.loop.checkpoint import JsonCheckpointIO
from unfolded.training.loop.cluster import Launch
from unfolded.training.loop.data import LinkData
from unfolded.training.loop.loggers import LogSettings
from unfolded.training.loop.module import RunModule
from unfolded.training.loop.options import PASSED_ON, TrainerOptions
from unfolded.training.loop.stopping import SaveAndStop


class _Launched(LightningEnvironment):
    """Shows Lightning each process of a launcher as a node with one device."""

    def __init__(self, launch: Launch) -> None:
        super().__init__()
        self.launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.launch.rank

    def teardown(self) -> None:
        """The launcher's variables stay as they are."""


class _Alone(LightningEnvironment):
    """Ignores any scheduler's variables. Processes that Lightning spawns get a free port."""

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    def node_rank(self) -> int:
        return 0


def run(
    module: RunModule,
    data: LinkData,
    built_in: Sequence[lightning.Callback],
    options: TrainerOptions,
    title: str,
    checkpoint: Path | None,
) -> None:
    """Fit with the `built_in` callbacks and the user's, resuming from `checkpoint` if it exists."""
    callbacks = [*built_in, LogSettings(options.settings), *options.callbacks]
    module.watched = bool(options.logger or options.callbacks)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in options.callbacks)

    arguments = {name: value for name, value in options.arguments.items() if name in PASSED_ON}
    if arguments.pop("enable_progress_bar", True) and not has(ProgressBar):
        callbacks.append(Progress(title))
    arguments.setdefault("log_every_n_steps", min(50, module.preset.steps_per_epoch))
    # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder. So that is an
    # empty one, unless a callback or a profiler needs a place to write.
    writes = has(Checkpoint) or "profiler" in arguments
    device = torch.device(data.tasks[0].link.device)
    with _quiet(), tempfile.TemporaryDirectory() as empty:
        try:
            limits = arguments.pop("max_steps", None), arguments.pop("max_time", None)
            callbacks.append(SaveAndStop(checkpoint, *limits))
            trainer = lightning.Trainer(
                **arguments,
                **_placement(options, device, len(list(module.parameters())) > 1),
                max_epochs=0 if limits[0] == 0 else module.preset.epochs,
                callbacks=callbacks,
                logger=options.logger or False,
                default_root_dir=(options.folder or "lightning_logs") if writes else empty,
                enable_progress_bar=has(ProgressBar),
                enable_model_summary=has(ModelSummary),
                num_sanity_val_steps=0,
                use_distributed_sampler=False,
                inference_mode=False,
            )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise UnfoldedError(f"Lightning refuses the trainer's options: {error}") from error
        try:
            resume = checkpoint if checkpoint and checkpoint.exists() else None
            with torch.enable_grad():
                trainer.fit(module, datamodule=data, ckpt_path=resume)
        except SystemExit:  # Lightning's answer to SIGINT and SIGTERM.
            raise KeyboardInterrupt from None
        except ProcessRaisedException as error:  # Only the text of a rank's error comes back.
            for kind in (Diverged, UnfoldedError):
                _, ours, message = str(error).rpartition(f"{kind.__name__}: ")
                if ours:
                    raise kind(message.strip()) from None
            raise
        except (MisconfigurationException, RuntimeError) as error:
            if found := re.search(r"conditioned on metric `(.*?)`|monitor='(.*?)'", str(error)):
                raise unknown_monitor(found[1] or found[2]) from None
            raise


def _placement(options: TrainerOptions, device: torch.device, idle_weights: bool) -> dict[str, Any]:
    """The devices and processes. An explicit environment keeps Lightning from detecting one.

    With `idle_weights`, some parameters may get no gradient, as those of a dropped start do.
    """
    launch, devices = options.launch, options.arguments.get("devices", 1)
    index = launch.local_rank if launch else device.index
    if launch or devices == 1:
        devices = 1 if device.type == "cpu" or index is None else [index]
    strategy = "ddp" if launch else "ddp_spawn" if options.distributed else "auto"
    if strategy != "auto" and idle_weights:
        strategy += "_find_unused_parameters_true"
    return {
        "accelerator": device.type,
        "devices": devices,
        "num_nodes": launch.size if launch else 1,
        "strategy": strategy,
        "plugins": [JsonCheckpointIO(), _Launched(launch) if launch else _Alone()],
    }


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's remarks are hidden, but a profiler's report is printed."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    profilers = logging.getLogger("lightning.pytorch.profilers")
    printer = logging.StreamHandler(sys.stdout)
    levels = {logger: logger.level for logger in (*loggers, profilers)}
    try:
        for logger in levels:
            logger.setLevel(logging.INFO if logger is profilers else logging.ERROR)
        profilers.addHandler(printer)
        profilers.propagate = False
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        profilers.removeHandler(printer)
        profilers.propagate = True
        for logger, level in levels.items():
            logger.setLevel(level)
