"""One progress bar for a whole run."""

from typing import Any

import lightning
from tqdm import tqdm


class Progress(lightning.Callback):
    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc=self.title,
            total=module.recipe.steps,
            initial=trainer.global_step,
            unit="step",
            mininterval=1,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        status = f"best BER {float(module.best_ber):.2e} at {module.snr_db:.1f} dB"
        self.bar.set_postfix_str(status, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()

    def on_exception(self, *args: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
