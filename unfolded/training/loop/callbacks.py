"""What happens between epochs. All their state is in the module, and so in its checkpoint."""

import math
from collections.abc import Sequence
from typing import Any

from lightning import Callback, Trainer

from unfolded.evaluation.aim import CodeRate
from unfolded.progress import progress_bar


class SuccessiveHalving(Callback):
    """Drops the worse half of the starts after each round."""

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if (trainer.current_epoch + 1) % module.preset.round_epochs == 0:
            scores = module.history[trainer.current_epoch, :, 1].tolist()
            ranking = sorted(module.survivors, key=scores.__getitem__)
            module.racing[ranking[(len(ranking) + 1) // 2 :]] = False


class FollowSnr(Callback):
    """Moves each task's SNR range to where the best table works.

    It does so after the first epoch, after each halving of the starts, and one round later. A table
    with a high floor shows little, so it takes the range no lower than `lowest_db`.
    """

    def __init__(self, lowest_db: Sequence[float]) -> None:
        self.lowest_db = lowest_db

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        rounds, into_round = divmod(trainer.current_epoch + 1, module.preset.round_epochs)
        settling = into_round == 0 and rounds <= math.log2(module.preset.starts) + 1
        if trainer.current_epoch > 0 and not settling:
            return
        table = module.table()
        for i, task in enumerate(module.data.tasks):
            detector, batches = task.detector(table), module.data.validation[i][::4]
            reached = task.aim.operating_snr(detector, batches)
            if task.aim.loss(detector, batches, reached) > 2 * task.aim.target:
                reached = max(reached, self.lowest_db[i])
            module.snr_range[i] += reached - module.centres_db[i]
        module.best_ber.fill_(module.score(table))


class Progress(Callback):
    """One progress bar for a whole run."""

    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(
            self.title,
            total=module.preset.steps,
            initial=int(module.steps_done),
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        status = f"best BER near {float(module.best_ber):.0e}"
        if isinstance(module.data.tasks[0].aim, CodeRate):
            status = f"mutual information {1 - float(module.best_ber):.3f}"
        self.bar.set_postfix_str(f"{status} at {module.snr_db:.0f} dB", refresh=False)

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()

    def on_exception(self, *args: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
