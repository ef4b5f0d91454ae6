"""Lets a sweep of Hydra's Optuna sweeper go on after an interruption, and after a failed trial."""

import json
import random
import uuid
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import optuna
from omegaconf import DictConfig, read_write
from optuna.trial import TrialState

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.runs.outputs import SWEEP_MARKER, read_record
from unfolded.runs.sweeps.state import FAILED_TRIAL, SEARCH_STATE


def make_resumable(sweeper: DictConfig, sweep: Path) -> None:
    """Set in the `sweeper`'s config what a second run must repeat, and note it in the marker.

    A study in memory is drawn again from the same seed. Its finished jobs then return their
    figures at once, so the sampler takes the same way. A stored study still has its trials.
    """
    path = sweep / SWEEP_MARKER / SEARCH_STATE
    fresh = {"seed": random.SystemRandom().randrange(2**31), "name": uuid.uuid4().hex, "trials": []}
    state: dict[str, Any] = read_record(path) or fresh
    storage = sweeper.storage
    if storage is None:
        state |= {"trials": [], "failed": []}
    write_atomic(path, json.dumps(state))
    with read_write(sweeper):
        if storage is None:
            if sweeper.sampler.get("seed", 0) is None:
                sweeper.sampler.seed = state["seed"]
            random.seed(state["seed"])  # The grid's sampler has no seed of its own.
        else:
            _check_storage(storage)
            sweeper.study_name = sweeper.study_name or state["name"]
            if state["trials"] and "seed" in sweeper.sampler:
                sweeper.sampler.seed = None  # Else it would draw its first values again.
        target = f"{__name__}.{ResumingStorage.__name__}"
        sweeper.storage = {"_target_": target, "storage": storage, "path": str(path)}


class ResumingStorage:
    """An Optuna storage that first hands out the trials which this sweep has asked for before.

    Args:
        storage: The user's storage, its URL, or None. It does all the storing.
        path: The file that has the trial's number for each job, and the jobs that failed.
    """

    def __init__(self, storage: Any, path: str) -> None:
        self._storage = optuna.storages.get_storage(storage)
        self._path = Path(path)
        self._state = {"failed": []} | read_record(self._path)
        self._next_job = 0

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._storage, name)
        if not name.startswith("set_trial_"):
            return method

        def unless_finished(trial_id: int, *arguments: Any) -> Any:
            is_finished = self._storage.get_trial(trial_id).state.is_finished()
            return None if is_finished else method(trial_id, *arguments)

        return unless_finished

    def create_new_trial(self, study_id: int) -> int:
        """Return the ID of the next job's trial."""
        numbers, job = self._state["trials"], self._next_job
        self._next_job += 1
        stored = {t.number: t for t in self._storage.get_all_trials(study_id, deepcopy=False)}
        earlier = stored.get(numbers[job]) if job < len(numbers) else None
        goes_on = earlier and earlier.state in (TrialState.COMPLETE, TrialState.RUNNING)
        if earlier and (goes_on or job in self._state["failed"]):
            return earlier._trial_id
        trial_id = self._storage.create_new_trial(study_id)
        if earlier:  # It failed through no fault of its values, so those are tried again.
            self._storage.set_trial_system_attr(trial_id, "fixed_params", earlier.params)
        numbers[job : job + 1] = [self._storage.get_trial(trial_id).number]
        write_atomic(self._path, json.dumps(self._state))
        return trial_id

    def set_trial_values(self, trial_id: int, values: list[float]) -> None:
        """Store a job's score, or else that the job has failed."""
        trial = self._storage.get_trial(trial_id)
        if trial.state.is_finished():
            return
        if FAILED_TRIAL not in values:
            self._storage.set_trial_values(trial_id, values)
            return
        if trial.number in self._state["trials"]:  # A trial that the user has queued is not.
            self._state["failed"].append(self._state["trials"].index(trial.number))
            write_atomic(self._path, json.dumps(self._state))
        self._storage.set_trial_state(trial_id, TrialState.FAIL)

    def get_best_trial(self, study_id: int) -> Any:
        """If all trials have failed, this is an empty one, and the end of the sweep says why."""
        if self._storage.get_n_trials(study_id, TrialState.COMPLETE):
            return self._storage.get_best_trial(study_id)
        return SimpleNamespace(params={}, value=None)


def _check_storage(storage: Any) -> None:
    if not isinstance(storage, str):
        return
    try:
        optuna.storages.get_storage(storage)
    except Exception as error:  # SQLAlchemy, alembic and the drivers each have their own.
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise UnfoldedError(
            f"Optuna cannot open hydra.sweeper.storage={storage} ({cause}). Check that URL. "
            "Optuna 2 also needs older libraries, which the extra optuna installs: "
            "pip install 'sqlalchemy<2' 'alembic<1.14'"
        ) from None
