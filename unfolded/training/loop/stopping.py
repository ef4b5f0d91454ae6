"""Why a run has stopped before its last step, and the limits that stop one for the time being."""

import time
from enum import IntEnum
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer


class Stop(IntEnum):
    """In lower case, the names are those in a table's record."""

    CALLBACK = 0  # Such as early stopping. Every other cause is set when it happens.
    MAX_STEPS = 1
    MAX_TIME = 2
    DIVERGED = 3


def stop_at_once(trainer: Trainer) -> None:
    """Lightning would otherwise go on until `min_epochs` and `min_steps`."""
    trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = 0
    trainer.should_stop = True


class SaveAndStop(Checkpoint):
    """Keeps one checkpoint up to date, and stops the run at the user's limits.

    Lightning's own limits count from the start of the first run, so a resumed one could not go on.
    Here the time counts for each run, and a run stops at each multiple of `max_steps`. As a
    `Checkpoint`, this runs after all other callbacks.
    """

    def __init__(self, path: Path | None, max_steps: int | None, max_time: Any) -> None:
        self.path, self.max_steps = path, max(max_steps or 0, 0)
        self.seconds = Timer(max_time).time_remaining()
        self.cause: Stop | None = None
        self.in_mid_epoch = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.began, self.last_step = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        done, step = int(module.steps_done), trainer.global_step
        if step == self.last_step or done == module.preset.steps or trainer.should_stop:
            return  # In the first case, gradients are still being accumulated.
        self.last_step = step
        self.cause = self._limit(trainer, done // module.preset.steps_per_epoch)
        if self.cause:
            self.in_mid_epoch = done % module.preset.steps_per_epoch > 0
            if self.in_mid_epoch and self.path:  # Before a validation that an uncut run lacks.
                trainer.save_checkpoint(self.path, weights_only=False)
            stop_at_once(trainer)

    def _limit(self, trainer: Trainer, epochs_done: int) -> Stop | None:
        """As in Lightning, `min_epochs` and `min_steps` outrank only the time."""
        if self.max_steps and trainer.global_step % self.max_steps == 0:
            return Stop.MAX_STEPS
        too_soon = epochs_done < (trainer.min_epochs or 0)
        if self.seconds is None or too_soon or trainer.global_step < (trainer.min_steps or 0):
            return None
        is_late = trainer.strategy.broadcast(time.monotonic() - self.began >= self.seconds)
        return Stop.MAX_TIME if is_late else None

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.path and not self.in_mid_epoch:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.cause and module.stopped_by != Stop.DIVERGED:
            module.stopped_by.fill_(self.cause)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        for_good = not self.cause or int(module.stopped_by) == Stop.DIVERGED
        checkpoint["stopped"] = trainer.should_stop and for_good

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint.get("stopped", False)
