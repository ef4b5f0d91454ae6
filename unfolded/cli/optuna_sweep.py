"""Lets a sweep of Hydra's Optuna sweeper go on after an interruption, and after a failed trial."""

import json
import math
import random
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import optuna
from omegaconf import DictConfig, read_write
from optuna.trial import FixedTrial, TrialState

from unfolded.cli.sweep_state import SEARCH_STATE
from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.runs.outputs import read_record


@contextmanager
def resumable(sweeper: DictConfig, marker: Path) -> Iterator[None]:
    """Settles in the `sweeper`'s config what a second run must repeat, and notes it in `marker`.

    A study in memory is drawn again from the same seed. Its finished jobs then return their
    figures at once, so the sampler takes the same way. A stored study still has its trials.
    """
    fresh = {"seed": random.SystemRandom().randrange(2**31), "name": uuid.uuid4().hex, "trials": []}
    state: dict[str, Any] = read_record(marker / SEARCH_STATE) or fresh
    write_atomic(marker / SEARCH_STATE, json.dumps(state))
    if sweeper.storage is None:
        if sweeper.sampler.get("seed", 0) is None:
            with read_write(sweeper):
                sweeper.sampler.seed = state["seed"]
        random.seed(state["seed"])  # The grid's sampler has no seed of its own.
    else:
        _check_storage(sweeper.storage)
        with read_write(sweeper):
            sweeper.study_name = sweeper.study_name or state["name"]
    create = optuna.create_study

    def create_study(**arguments: Any) -> _Study:
        study = create(**arguments)
        if sweeper.storage is None:
            state["trials"] = []
        return _Study(study, state, marker / SEARCH_STATE)

    with patch.object(optuna, "create_study", create_study):  # The sweeper offers no hook.
        yield


class _Study:
    """A study that first hands out the trials which this sweep has asked for before."""

    def __init__(self, study: optuna.Study, state: dict[str, Any], path: Path) -> None:
        self._study, self._state, self._path, self._job = study, state, path, 0
        if state["trials"]:
            study.sampler.reseed_rng()  # Else it would draw its first values again.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._study, name)

    @property
    def best_trial(self) -> Any:
        """If all trials have failed, the end of the sweep says why."""
        if self._study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)):
            return self._study.best_trial
        return SimpleNamespace(params={}, value=None)

    def ask(self) -> Any:
        numbers, job = self._state["trials"], self._job
        self._job += 1
        stored = {trial.number: trial for trial in self._study.get_trials(deepcopy=False)}
        if job < len(numbers) and (earlier := stored.get(numbers[job])):
            if earlier.state == TrialState.COMPLETE or job in self._state.get("failed", []):
                return FixedTrial(earlier.params)
            if earlier.state == TrialState.RUNNING:
                return optuna.Trial(self._study, earlier._trial_id)
            self._study.enqueue_trial(earlier.params)
        trial = self._study.ask()
        numbers[job : job + 1] = [trial.number]
        write_atomic(self._path, json.dumps(self._state))
        return trial

    def tell(self, trial: Any, **outcome: Any) -> None:
        if isinstance(trial, FixedTrial):
            return
        if any(map(math.isnan, outcome.get("values") or [])):  # The score of a job that failed.
            outcome = {"state": TrialState.FAIL}
            self._state.setdefault("failed", []).append(self._state["trials"].index(trial.number))
            write_atomic(self._path, json.dumps(self._state))
        self._study.tell(trial, **outcome)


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
