"""What a run tells its loggers, and how a resumed run goes on with the same ones."""

import csv
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger, TensorBoardLogger, WandbLogger

# The argument by which each kind of logger is told to go on with one of its runs.
RUN_ARGUMENTS = {
    TensorBoardLogger: "version",
    CSVLogger: "version",
    MLFlowLogger: "run_id",
    WandbLogger: "id",
}


def run_argument(logger: Any) -> str | None:
    return next((name for kind, name in RUN_ARGUMENTS.items() if isinstance(logger, kind)), None)


def run_of(logger: Any) -> str | int | None:
    """The run that a new logger starts. W&B's has no id yet, and is to be given this one."""
    return (
        (logger.version or uuid.uuid4().hex) if isinstance(logger, WandbLogger) else logger.version
    )


def keep_rows(logger: Any) -> None:
    """A CSVLogger deletes the rows that it finds, so they are handed to it again."""
    if not isinstance(logger, CSVLogger):
        return
    with suppress(OSError, ValueError, KeyError), warnings.catch_warnings(action="ignore"):
        with Path(logger.log_dir, "metrics.csv").open(newline="", encoding="utf-8") as stream:
            rows: list[Any] = [
                {k: v for k, v in row.items() if v} for row in csv.DictReader(stream)
            ]
        for row in rows:
            logger.log_metrics(row, int(row["step"]))
        logger.save()


class LogSettings(Callback):
    """Hands each logger the resolved config. TensorBoard gets it at the end, with the result."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = dict(settings)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            if not (isinstance(logger, TensorBoardLogger) or _has_settings(logger)):
                logger.log_hyperparams(self.settings)


def _has_settings(logger: Any) -> bool:
    """MLflow refuses to change those of a run that it goes on with."""
    if not isinstance(logger, MLFlowLogger):
        return False
    return "layers" in logger.experiment.get_run(logger.run_id).data.params


def log_result(loggers: Sequence[Any], settings: Mapping[str, Any], figure: float) -> None:
    """TensorBoard ranks runs by `hp_metric`."""
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(dict(settings), {"hp_metric": figure})
            logger.finalize("success")


@contextmanager
def finishing(loggers: Sequence[Any]) -> Iterator[None]:
    """Ends the loggers' runs. Lightning leaves that of W&B open, and the next job would join it."""
    try:
        yield
    finally:
        for logger in loggers:
            if isinstance(logger, CSVLogger | TensorBoardLogger):
                continue  # Asking for the experiment would start a new file.
            if finish := getattr(getattr(logger, "experiment", None), "finish", None):
                finish()
