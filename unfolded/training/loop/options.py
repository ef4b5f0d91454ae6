"""The options of Lightning's Trainer that a run can honour."""

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch

from unfolded.errors import UnfoldedError, check_choice, check_whole, suggestion
from unfolded.training.loop.cluster import Launch

PASSED_ON = (
    *("precision", "gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"),
    *("max_steps", "max_time", "min_epochs", "min_steps", "log_every_n_steps", "profiler"),
    *("deterministic", "benchmark", "detect_anomaly", "enable_progress_bar", "sync_batchnorm"),
)
INTERPRETED = ("devices", "strategy", "num_nodes", "accelerator")
ELSEWHERE = {
    "max_epochs": "preset.epochs",
    "limit_train_batches": "preset.steps_per_epoch",
    "limit_val_batches": "preset.validation_symbols",
    "check_val_every_n_epoch": "preset.steps_per_epoch",
    "val_check_interval": "preset.steps_per_epoch",
    "fast_dev_run": "preset=quick",
    "default_root_dir": "output_dir",
    "logger": "logger",
    "callbacks": "callbacks",
}
PRECISIONS = ("32", "32-true", "64", "64-true")


@dataclass(frozen=True)
class TrainerOptions:
    """A user's `arguments` for the Trainer, and what is attached to it.

    Attributes:
        folder: Where callbacks without a path of their own write. By default, lightning_logs.
        settings: What the loggers are told about the run.
    """

    arguments: Mapping[str, Any] = field(default_factory=dict)
    logger: Any = None
    callbacks: Sequence[Any] = ()
    folder: Path | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def distributed(self) -> bool:
        return self.arguments.get("strategy", "auto") != "auto"

    @property
    def launch(self) -> Launch | None:
        """The processes that share this run, if a launcher has started them."""
        return Launch.detect() if self.distributed else None

    def check(self, device: torch.device | str) -> None:
        """Refuse what would be ignored, fail late or hang."""
        given, launch = self.arguments, self.launch
        for name in given.keys() - {*PASSED_ON, *INTERPRETED}:
            known = (*PASSED_ON, *INTERPRETED)
            remedy = f" Use {ELSEWHERE[name]}." if name in ELSEWHERE else suggestion(name, known)
            remedy = remedy or f" Use any of: {', '.join(known)}."
            raise UnfoldedError(f"trainer.{name} cannot be honoured.{remedy}")
        check_whole("trainer.devices", devices := given.get("devices", 1), 1, 256)
        if given.get("max_steps", -1) not in (-1, None):
            check_whole("trainer.max_steps", given["max_steps"], 0, 1e12)
        for name in {"min_epochs", "min_steps", "accumulate_grad_batches"} & given.keys():
            check_whole(f"trainer.{name}", given[name] or 0, 0, 1e12)
        _check_time(given.get("max_time"))
        forks = str(given.get("strategy")).startswith(("ddp_notebook", "ddp_fork"))
        if forks or (self.distributed and not launch and _interactive()):
            raise UnfoldedError(
                "Several processes cannot be started from a notebook or a prompt, since a forked "
                "torch can hang. Use trainer=single there, or run unfolded-train trainer=ddp."
            )
        strategies = ("ddp", "ddp_spawn") if devices > 1 else ("auto", "ddp", "ddp_spawn")
        check_choice("trainer.strategy", given.get("strategy", "auto"), strategies)
        check_choice("trainer.precision", str(given.get("precision", 32)), PRECISIONS)
        kind = torch.device(device).type
        if given.get("accelerator", "auto") not in (
            "auto",
            kind,
            "cpu" if kind == "cpu" else "gpu",
        ):
            raise UnfoldedError(
                f"trainer.accelerator differs from device={device}. Set only device."
            )
        if given.get("num_nodes", 1) not in (1, launch and launch.nodes):
            raise UnfoldedError(
                f"trainer.num_nodes={given['num_nodes']}, but no launcher has started this run on "
                "so many nodes. Use trainer=ddp under torchrun or srun, which set the number."
            )


def _check_time(limit: Any) -> None:
    with suppress(TypeError):
        limit = timedelta(**limit)  # From a dict such as {hours: 2}.
    if limit is None or isinstance(limit, timedelta):
        return
    if not re.fullmatch(r"\d+:\d\d:\d\d:\d\d", str(limit).strip()):
        raise UnfoldedError(
            f"trainer.max_time={limit} is no duration. Write DD:HH:MM:SS, such as 00:00:01:30 for "
            "90 seconds."
        )


def _interactive() -> bool:
    return hasattr(sys, "ps1") or bool(sys.flags.interactive)
