"""The Hydra callback around a multirun."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfolded.cli import sweep_state
from unfolded.errors import UnfoldedError, counted
from unfolded.runs import values
from unfolded.runs.outputs import EVALUATION, SWEEP_MARKER, TRAINING


class Merge(Callback):
    """Guards the sweep's folder, and at the end merges each job's `results` file.

    Hydra would turn an exception in here into a warning, so errors leave by `sys.exit`.
    """

    def __init__(self, record: str, results: str) -> None:
        self.record, self.results = record, results
        self.outputs = TRAINING if record == TRAINING.record else EVALUATION

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            overwrite = values.flag("overwrite", config.overwrite)
            overrides = list(config.hydra.overrides.task)
            sweep_state.begin(Path(config.hydra.sweep.dir), overrides, overwrite, self.outputs)
            if _is_search(config):
                from unfolded.cli.optuna_sweep import resumable  # Optuna is optional.

                marker = Path(config.hydra.sweep.dir, SWEEP_MARKER)
                sweep_state.until_exit.enter_context(resumable(config.hydra.sweeper, marker))
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from unfolded.cli.sweep_report import merge  # It loads torch and matplotlib.

        sweep, is_search = Path(config.hydra.sweep.dir), _is_search(config)
        jobs = sweep_state.ended_jobs(sweep)
        failed = [job for job in jobs if job.error]
        cut_short = [job for job in jobs if (job.folder / self.outputs.marker).exists()]
        # A search is expected to try settings that do not work, and any sweep a rate too high.
        faulty = [job for job in failed if not (is_search or job.diverged)]
        if len(failed) < len(jobs) and not faulty:  # Only now are the settings known to be valid.
            sweep_state.remove_earlier_jobs(sweep, jobs, self.outputs)
        try:
            if len(failed) < len(jobs):
                merge(sweep, jobs, self.record, self.results)
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")
        goes_on = cut_short or (faulty and len(failed) < len(jobs))  # With the same command.
        if is_search or not goes_on:
            sweep_state.remove_marker(sweep)
        if not jobs:
            sys.exit("Error: The sweep has no job, since a list, range() or glob() in it is empty.")
        summary = f"{len(failed)} of {counted(len(jobs), 'job')} failed"
        if faulty or len(failed) == len(jobs):
            first = (faulty or failed)[0]
            sys.exit(f"Error: {summary}. That in {first.folder} said: {first.error}")
        if failed:
            print(f"{summary}. The column error of sweep.csv says why.")


def _is_search(config: DictConfig) -> bool:
    return "optuna" in config.hydra.sweeper._target_
