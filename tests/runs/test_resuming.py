"""An interrupted Optuna sweep goes on, and so do a resumed run's loggers."""

from pathlib import Path

import pytest
import yaml
from lightning.pytorch import loggers
from support import TINY, TINY_RUN, fail_at
from test_processes import SIGKILL, kill_once

import unfolded
from unfolded import UnfoldedError
from unfolded.evaluation.studies.ber import Ber
from unfolded.training.loop.stopping import SaveAndStop

SWEEP = [
    *("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=1"),
    *("antennas=4", "users=2", "detectors=mmse", "snr_db=8", "budget.max_bits=2e4"),
    *("channel=kronecker", "channel.correlation=interval(0.1,0.9)", "output_dir=s"),
]
STORAGE = "hydra.sweeper.storage=sqlite:///study.db"
RUN = TINY_RUN | {"output_dir": "o", "trainer": {"log_every_n_steps": 4}}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def optuna():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    return pytest.importorskip("optuna")


def correlations(pattern="*/*evaluation.yaml"):
    records = (yaml.safe_load(path.read_text("utf-8")) for path in sorted(Path("s").glob(pattern)))
    return [record["channel"]["correlation"] for record in records]


@pytest.mark.parametrize("more", [[], [STORAGE], [STORAGE, "hydra.sweeper.sampler.seed=1"]])
def test_an_interrupted_optuna_sweep_goes_on(cli, monkeypatch, optuna, more):
    calls = fail_at(monkeypatch, Ber, "run", 3)
    with pytest.raises(SystemExit):
        cli("evaluate", *SWEEP, *more)
    finished = correlations()
    cli("evaluate", *SWEEP, *more)
    drawn = [bench.link.channel.correlation for _, bench in calls]
    assert len(drawn) == 5 and drawn[2] == drawn[3] and len(set(drawn)) == 4
    assert correlations() == [*finished, *drawn[3:]]
    if more:
        (summary,) = optuna.get_all_study_summaries("sqlite:///study.db")
        trials = optuna.load_study(summary.study_name, "sqlite:///study.db").trials
        assert [trial.params["channel.correlation"] for trial in trials] == correlations()
        assert all(trial.value is not None for trial in trials)


def test_a_killed_optuna_sweep_goes_on(cli, optuna):
    kill_once("s/1/unfinished-evaluation.yaml", SIGKILL, "evaluate", *SWEEP)
    begun = correlations()
    assert "has finished before" in cli("evaluate", *SWEEP)
    assert correlations()[: len(begun)] == begun and len(correlations()) == 4


def test_a_storage_that_fails_is_explained(refusal, monkeypatch, optuna):
    fail_at(monkeypatch, optuna.storages, "get_storage", 1, AssertionError)
    assert "'sqlalchemy<2' 'alembic<1.14'" in refusal("evaluate", *SWEEP, STORAGE)


def interrupted_and_resumed(monkeypatch, logger):
    fail_at(monkeypatch, SaveAndStop, "on_train_epoch_start", 3)
    with pytest.raises(KeyboardInterrupt):
        unfolded.train(**RUN, logger=logger)
    return unfolded.train(**RUN, logger=logger)


def test_tensorboard_and_csv_go_on_with_their_version(monkeypatch, rows):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    both = ["tensorboard", {"name": "csv", "save_dir": "plain"}]
    table = interrupted_and_resumed(monkeypatch, both)
    assert [path.name for path in Path().glob("*/logs/*")] == ["version_0"] * 2
    log = events.EventAccumulator("o/logs/version_0").Reload()
    # Two files of events from the same second are read in either order.
    written = sorted(log.Scalars("validation_ber"), key=lambda event: event.wall_time)
    assert [event.step for event in written] == [3, 7, 11]
    figures = [event.value for event in log.Scalars("hp_metric")]
    assert figures == pytest.approx([table.training["validation_snr_db"]])
    logged = rows("plain/logs/version_0/metrics.csv")
    assert [row["step"] for row in logged if row["validation_ber"]] == ["3", "7", "11"]
    assert not list(Path("o").glob("unfinished*"))
    unfolded.train(**RUN | {"preset": TINY | {"epochs": 1}}, logger="tensorboard", overwrite=True)
    assert Path("o/logs/version_1").exists()


class Tracker(loggers.MLFlowLogger):
    """Stands in for MLflow, whose server numbers the runs and takes each one's settings once."""

    runs = []

    def __init__(self, experiment_name, tracking_uri, run_id=None):
        self.uri, self.number, self.params = tracking_uri, run_id, {}

    name = save_dir = None
    experiment = data = property(lambda self: self)
    run_id = property(lambda self: self.version)

    @property
    def version(self):
        if self.number is None:
            self.number = len(self.runs)
            self.runs.append({"uri": self.uri, "params": {}, "steps": []})
        return self.number

    def get_run(self, run_id):
        self.params = self.runs[run_id]["params"]
        return self

    def log_hyperparams(self, params):
        assert not self.runs[self.version]["params"]
        self.runs[self.version]["params"] = params

    def log_metrics(self, metrics, step=None):
        self.runs[self.version]["steps"] += [step] * ("validation_ber" in metrics)

    def finalize(self, status):
        self.runs[self.version]["status"] = status


def test_mlflow_takes_its_keys_from_a_dict_and_goes_on_with_its_run(monkeypatch):
    monkeypatch.setattr(loggers, "MLFlowLogger", Tracker)
    monkeypatch.setattr(Tracker, "runs", [])
    interrupted_and_resumed(monkeypatch, {"name": "mlflow", "tracking_uri": "file:runs"})
    (run,) = Tracker.runs
    assert (run["uri"], run["steps"], run["status"]) == ("file:runs", [3, 7, 11], "success")
    with pytest.raises(UnfoldedError, match=r"no name\. Add one of csv, mlflow"):
        unfolded.train(**TINY_RUN, logger={"tracking_uri": "file:runs"})


def test_a_callback_takes_its_keys_from_a_dict_too(rows):
    stopping = {"name": "early_stopping", "patience": 1, "min_delta": 1}
    unfolded.train(**RUN, callbacks=stopping, **{"logger": "csv", "logger.save_dir": "there"})
    assert rows("o/metrics.csv")[-1]["step"] == "8" and Path("there/logs").exists()
