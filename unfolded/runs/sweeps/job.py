"""One job of a multirun, which runs unless it has ended before."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded.errors import UnfoldedError, warn
from unfolded.runs.outputs import EVALUATION, TRAINING
from unfolded.runs.sweeps.score import score
from unfolded.runs.sweeps.state import FAILED_TRIAL, SweepJob, is_search


def run_job(
    command: str, function: Callable[..., Any], keys: dict[str, Any], sweeps: Sequence[Path]
) -> float:
    """Run a job, and return its score. The last of `sweeps` is the sweep's folder.

    The score of a job that fails is NaN, or `FAILED_TRIAL` under Optuna.
    """
    config = HydraConfig.get()
    folder = Path(config.sweep.dir, str(config.sweep.subdir))
    # The two differ where the folder's name depends on a key that is swept.
    sweep = sweeps[-1] if sweeps else Path(config.sweep.dir)
    keys["output_dir"] = str(folder)
    outputs = TRAINING if command == TRAINING.command else EVALUATION
    job = SweepJob(
        sweep, os.path.relpath(folder, sweep), outputs, keys, list(config.overrides.task)
    )
    failure = job.divergence()
    if failure or job.is_finished():
        print(f"The job in {folder} has {'failed' if failure else 'finished'} before.")
    else:
        try:
            function(**keys)
        except UnfoldedError as error:
            failure = error
    job.mark_ended(failure)
    if failure:
        warn(f"The job in {folder} failed, and the sweep goes on. {failure}")
    at_given_snrs = any(keys.get(key) is not None for key in ("snr_db", "ebn0_db"))
    figure = math.nan if failure else score(command, folder, at_given_snrs)
    return FAILED_TRIAL if math.isnan(figure) and is_search(config) else figure
