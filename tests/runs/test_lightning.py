"""Loggers, callbacks, sweepers and mixture files, as researchers use them."""

import os
import sys
from pathlib import Path

import pytest
import yaml
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TRAINING, TINY, TINY_RUN, fail_at

import unfolded
from unfolded import Table, UnfoldedError
from unfolded.training import fit
from unfolded.training.loop.stopping import SaveAndStop

EVALUATE = ["antennas=8", "users=2", "detectors=mmse", "snr_db=8", *QUICK_BUDGET]
STAND_IN = """
from lightning.pytorch.loggers import Logger

class StandIn(Logger):
    name, version, events = "stand-in", 0, []
    experiment = property(lambda self: self)

    def log_hyperparams(self, settings):
        self.events.append((settings["seed"], settings["preset"]["epochs"]))

    def log_metrics(self, metrics, step=None):
        pass

    def finish(self):
        self.events.append("finished")
"""
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("interruption", ["between epochs", "after the early stop"])
def test_callbacks_resume_with_their_state(monkeypatch, rows, interruption):
    def train(folder):
        stopping = EarlyStopping("validation_ber", min_delta=1, patience=3)
        best = ModelCheckpoint(f"{folder}/best", monitor="step", mode="max", save_top_k=1)
        keys = TINY_RUN | {"preset": TINY | {"epochs": 9}}
        return unfolded.train(**keys, callbacks=[stopping, best], output_dir=folder)

    whole = train("whole")
    if interruption == "between epochs":
        fail_at(monkeypatch, SaveAndStop, "on_train_epoch_start", 3)
    else:
        fail_at(monkeypatch, fit, "fit_by_snr", 1)
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        train("broken")
    assert train("broken") == whole
    assert rows("broken/metrics.csv") == rows("whole/metrics.csv")
    assert rows("whole/metrics.csv")[-1]["step"] == "16"
    assert len(list(Path("broken/best").iterdir())) == 1


def test_max_steps_keeps_the_steps_after_the_last_validation(rows):
    for steps in (1, 3):
        unfolded.train(**TINY_RUN, trainer={"max_steps": steps}, output_dir=f"o{steps}")
        assert rows(f"o{steps}/metrics.csv")[-1]["step"] == str(steps)
    assert (Table.load("o1").rho != Table.load("o3").rho).any()


def test_a_profiler_prints_its_report(cli):
    assert "run_training_batch" in cli("train", *QUICK_TRAINING, "+trainer.profiler=simple")


@pytest.mark.parametrize(
    ("callback", "message"),
    [
        (EarlyStopping("validation_bear"), "Did you mean validation_ber"),
        (ModelCheckpoint(monitor="val_loss"), "Use one of: loss"),
        (WeightAveraging(), "Leave that callback out"),
    ],
)
def test_a_callback_that_cannot_work_is_refused(callback, message):
    with pytest.raises(UnfoldedError, match=message):
        unfolded.train(**TINY_RUN, callbacks=[callback])


@pytest.mark.skipif(os.name == "nt", reason="There, Lightning joins a URL with a backslash.")
@pytest.mark.parametrize("scheme", ["file", "memory"])
def test_a_checkpoint_folder_may_be_a_url(tmp_path, scheme):
    fsspec = pytest.importorskip("fsspec")
    url = (tmp_path / "kept").as_uri() if scheme == "file" else "memory://kept"
    unfolded.train(**TINY_RUN, callbacks=[ModelCheckpoint(url)])
    assert len(fsspec.filesystem(scheme).ls(url)) == 1
    assert {path.name for path in Path().iterdir()} <= {"kept"}


@pytest.mark.parametrize("trainer", ["ddp", {"devices": 2, "strategy": "ddp_notebook"}])
def test_a_notebook_gets_advice_that_works(monkeypatch, trainer):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(UnfoldedError, match="trainer=single"):
        unfolded.train(**TINY_RUN, trainer=trainer)


def test_each_job_tells_its_logger_the_settings_and_ends_its_run(cli):
    Path("stand_in.py").write_text(STAND_IN, "utf-8")
    cli("train", "-m", *QUICK_TRAINING, "seed=4,5", "+logger._target_=stand_in.StandIn")
    assert sys.modules["stand_in"].StandIn.events == [(4, 3), "finished", (5, 3), "finished"]


def test_optuna_finds_the_trial_that_needs_the_least_snr(cli):
    pytest.importorskip("optuna")
    sweeper = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"]
    search = ["hydra.sweeper.sampler.seed=0", "preset.learning_rate=interval(0.001,0.3)"]
    cli("train", "-m", *QUICK_TRAINING, *sweeper, *search, "output_dir=s")
    records = [Table.load(f"s/{job}").training for job in range(3)]
    best = min(records, key=lambda record: record["validation_snr_db"])
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text("utf-8"))
    assert found["best_value"] == best["validation_snr_db"]
    assert 10 < found["best_value"] < 30


def test_a_sweeps_folders_may_have_long_names_or_follow_a_key(cli, rows, refusal):
    sweep = ["train", "-m", *QUICK_TRAINING, "seed=0,1"]
    cli(*sweep, "hydra.sweep.subdir=" + "x" * 254 + "${seed}", "output_dir=s")
    assert len(list(Path("s").rglob("table.json"))) == 2
    assert "exclude_keys" in refusal(*sweep, "hydra.sweep.subdir=" + "x" * 300 + "${seed}")
    cli("evaluate", "-m", *EVALUATE, "seed=0,1", "output_dir=runs/${seed}")
    (merged,) = Path("runs").rglob("sweep.csv")
    assert len({row["bit_errors"] for row in rows(merged)}) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ("# later\n", "is empty"), ("- {users: 2}\n- {users: 3]\n", "line 2")],
)
def test_a_bad_mixture_file_is_named(refusal, text, message):
    Path("mine.yaml").write_text(text, "utf-8")
    assert message in refusal("train", "model=adaptive", "mixture=mine.yaml")


def test_a_mixture_may_be_in_utf_16(cli):
    Path("mine.yaml").write_text("- {antennas: 5, users: 2}\n", "utf-16")
    cli("train", "mixture=mine.yaml", "layers=2", *QUICK_PRESET, "output_dir=o")
    assert (Table.load("o").antennas, Table.load("o").users) == (5, 2)
