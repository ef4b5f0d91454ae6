"""One job of a multirun, which runs unless it has ended before."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded.cli import sweep_state
from unfolded.cli.score import score
from unfolded.errors import UnfoldedError, warn


def run_job(
    command: str, function: Callable[..., Any], keys: dict[str, Any], sweeps: Sequence[Path]
) -> float:
    """The job's score, or NaN if it fails. The last of `sweeps` is the sweep's folder."""
    config = HydraConfig.get()
    folder = Path(config.sweep.dir, str(config.sweep.subdir))
    # The two differ where the folder's name depends on a key that is swept.
    sweep = sweeps[-1] if sweeps else Path(config.sweep.dir)
    keys["output_dir"], job = str(folder), os.path.relpath(folder, sweep)
    failure = sweep_state.divergence(sweep, job, keys)
    if failure or sweep_state.is_finished(sweep, job, command, keys):
        print(f"The job in {folder} has {'failed' if failure else 'finished'} before.")
    else:
        try:
            function(**keys)
        except UnfoldedError as error:
            failure = error
    sweep_state.mark_ended(sweep, job, keys, list(config.overrides.task), failure)
    if failure:
        warn(f"The job in {folder} failed, and the sweep goes on. {failure}")
        return math.nan
    at_given_snrs = any(keys.get(key) is not None for key in ("snr_db", "ebn0_db"))
    return score(command, folder, at_given_snrs)
