"""The Hydra callback around a multirun."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from unfolded.errors import UnfoldedError, counted
from unfolded.runs import values
from unfolded.runs.outputs import EVALUATION, TRAINING
from unfolded.runs.sweeps import state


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
            plain: Any = OmegaConf.to_container(config)
            state.begin(Path(config.hydra.sweep.dir), plain, overwrite, self.outputs)
            if state.is_search(config.hydra):
                from unfolded.runs.sweeps import search  # Optuna is optional.

                search.make_resumable(config.hydra.sweeper, Path(config.hydra.sweep.dir))
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from unfolded.runs.sweeps.report import merge  # It loads torch and matplotlib.

        sweep, is_search = Path(config.hydra.sweep.dir), state.is_search(config.hydra)
        jobs = state.ended_jobs(sweep)
        failed = [job for job in jobs if job.error]
        cut_short = [job for job in jobs if (job.folder / self.outputs.marker).exists()]
        # A search is expected to try settings that do not work, and any sweep a rate too high.
        faulty = [job for job in failed if not (is_search or job.diverged)]
        if len(failed) < len(jobs) and not faulty:  # Only now are the settings known to be valid.
            state.remove_earlier_jobs(sweep, jobs, self.outputs)
        try:
            if len(failed) < len(jobs):
                merge(sweep, jobs, self.record, self.results)
                state.list_merged(sweep)
        except UnfoldedError as error:
            sys.exit(f"Error: {error}")
        goes_on = cut_short or (faulty and len(failed) < len(jobs))  # With the same command.
        if is_search or not goes_on:
            state.remove_marker(sweep)
        if not jobs:
            sys.exit("Error: The sweep has no job, since a list, range() or glob() in it is empty.")
        summary = f"{len(failed)} of {counted(len(jobs), 'job')} failed"
        if faulty or len(failed) == len(jobs):
            first = (faulty or failed)[0]
            sys.exit(f"Error: {summary}. That in {first.folder} said: {first.error}")
        if failed:
            print(f"{summary}. The column error of sweep.csv says why.")
