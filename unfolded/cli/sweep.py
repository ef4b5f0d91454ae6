"""The Hydra callback around a multirun."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfolded.cli import sweep_state
from unfolded.errors import UnfoldedError
from unfolded.runs import folder, values


class Merge(Callback):
    """Guards the sweep's folder, and at the end merges each job's `results` file.

    Hydra would turn an exception in here into a warning, so errors leave by `sys.exit`.
    """

    def __init__(self, record: str, results: str) -> None:
        self.record, self.results = record, results
        self.outputs = folder.TRAINING if record == folder.TRAINING.record else folder.EVALUATION

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            overwrite = values.flag("overwrite", config.overwrite)
            overrides = list(config.hydra.overrides.task)
            sweep_state.begin(Path(config.hydra.sweep.dir), overrides, overwrite, self.outputs)
            if "optuna" in config.hydra.sweeper._target_:
                from unfolded.cli.optuna_sweep import resumable  # Optuna is optional.

                marker = Path(config.hydra.sweep.dir, sweep_state.MARKER)
                sweep_state.until_exit.enter_context(resumable(config.hydra.sweeper, marker))
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from unfolded.cli.sweep_report import merge  # It loads torch and matplotlib.

        sweep = Path(config.hydra.sweep.dir)
        try:
            if jobs := sweep_state.end(sweep, self.outputs):
                merge(sweep, jobs, self.record, self.results)
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")
        folder.remove(sweep / sweep_state.MARKER)
