"""Runs that are cut short, that diverge or whose code has changed, and sweeps that meet them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK_BUDGET, QUICK_TRAINING, TINY, TINY_RUN, fail_at, gaussian, random_guarded

import unfolded
from unfolded import Table, UnfoldedError, UnfoldedWarning
from unfolded.estimation import training as rounds_training
from unfolded.link.tr38901 import UMi
from unfolded.networks.model import NetworkModel
from unfolded.runs import training_report

RUN = TINY_RUN | {"preset": TINY | {"starts": 2}}
NETWORK = TINY_RUN | {"model": "detnet", "preset": TINY | {"learning_rate": 0.02}}
UNCLIPPED = ["model=detnet", "optimizer=sgd", "optimizer.clip_norm=null"]
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def without_baselines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training_report, "compare", lambda *_: ("", []))


def cut(keys, **limit):
    with pytest.warns(UnfoldedWarning, match="stopped the training early.*continues it"):
        return unfolded.train(**keys, trainer=limit, output_dir="cut").training["stopped"]


@pytest.mark.parametrize(
    ("keys", "steps", "more"),
    [(RUN, 5, {}), (NETWORK, 4, {"min_epochs": 3}), (NETWORK, 2, {"accumulate_grad_batches": 3})],
)
def test_the_same_command_continues_a_cut_run_to_the_uncut_table(keys, steps, more):
    uncut = unfolded.train(**keys, trainer=more, output_dir="uncut")
    each = 4 if "accumulate_grad_batches" in more else steps
    for done in (each, 2 * each):
        stop = cut(keys, max_steps=steps, **more)
        assert stop == {"cause": "max_steps", "steps": done, "epochs": done / 4}
    assert unfolded.train(**keys, trainer=more | {"max_steps": steps}, output_dir="cut") == uncut
    assert Path("cut/metrics.csv").read_text("utf-8") == Path("uncut/metrics.csv").read_text(
        "utf-8"
    )
    with pytest.raises(UnfoldedError, match="has finished"):
        unfolded.train(**keys, trainer=more, output_dir="cut")


def test_each_run_has_its_own_time_and_the_limit_may_be_dropped():
    assert [cut(NETWORK, max_time="00:00:00:00")["steps"] for _ in range(2)] == [1, 2]
    assert unfolded.train(**NETWORK, output_dir="cut") == unfolded.train(**NETWORK)


def test_steps_before_the_first_epochs_end_are_not_lost():
    keys = NETWORK | {"preset": TINY | {"steps_per_epoch": 100, "learning_rate": 0.01}}
    assert cut(keys, max_steps=40, min_epochs=1)["steps"] == 40
    assert Table.load("cut").training["validation_ber"] < 0.25


class Power:
    """A loss that gives NaN, or raises, once it has been called so often."""

    def __init__(self, p, calls=1e9, error=None):
        self.p, self.calls, self.error = p, calls, error

    def __call__(self, outputs, x):
        self.calls -= outputs[-1].requires_grad
        if self.calls < 0 and self.error:
            raise self.error
        return ((outputs[-1] - x).abs() ** self.p).mean() * (np.nan if self.calls < 0 else 1)


def test_a_late_divergence_keeps_the_best_epoch_and_names_the_rate_in_force(rows):
    with pytest.warns(
        UnfoldedWarning, match=r"diverged by step 12 .* optimizer\.lr, which is 0.02"
    ):
        table = unfolded.train(**NETWORK, loss=Power(2, 8), optimizer={"lr": 0.02}, output_dir="o")
    bers = [float(row["validation_ber"]) for row in rows("o/metrics.csv")]
    assert len(bers) == 2 and table.training["validation_ber"] == min(bers)
    assert Table.load("o").training["stopped"]["cause"] == "diverged"


@pytest.mark.parametrize("model", ["detnet", "oampnet2", "adaptive"])
def test_divergence_is_named_for_every_model(model):
    def steep(outputs, x):
        return 1e15 * (outputs[-1] - x).abs().mean()

    keys = {"model": model, "loss": steep, "optimizer": {"name": "sgd", "clip_norm": 1e12}}
    with pytest.raises(UnfoldedError, match=r"diverged.*Lower preset\.learning_rate"):
        unfolded.train(**TINY_RUN | keys, output_dir="o")
    assert not list(Path("o").iterdir())


def test_a_run_is_not_resumed_with_another_loss_or_network(monkeypatch):
    def run(loss):
        return unfolded.train(**NETWORK, loss=loss, output_dir="o")

    with pytest.raises(KeyboardInterrupt):
        run(Power(2, 6, KeyboardInterrupt))
    with pytest.raises(UnfoldedError, match="cannot be resumed: the loss"):
        run(Power(4))
    built = NetworkModel.built
    for change, words in (
        (lambda own: own.register_buffer("new", torch.ones(2)), "new is missing in the checkpoint"),
        (lambda own: own.steps.requires_grad_(False), "frozen"),
    ):
        with monkeypatch.context() as patch, pytest.raises(UnfoldedError, match=words):

            def changed(*arguments, change=change, **keys):
                change(network := built(*arguments, **keys))
                return network

            patch.setattr(NetworkModel, "built", changed)
            run(Power(2))
    assert "stopped" not in run(Power(2)).training


def test_a_sweep_outlives_a_diverged_job(cli, refusal, rows):
    sweep = ["-m", *QUICK_TRAINING, *UNCLIPPED, "optimizer.warmup_steps=0"]
    assert "1 of 2 jobs failed" in cli("train", *sweep, "optimizer.lr=10,0.001", "output_dir=s")
    failed, *others = rows("s/sweep.csv")
    assert failed["optimizer.lr"] == "10" and "diverged" in failed["error"]
    assert {(row["optimizer.lr"], row["error"]) for row in others} == {("0.001", "")}
    assert "1 of 1 job failed" in refusal("train", *sweep, "optimizer.lr=10", "output_dir=t")


def test_optuna_records_a_failed_trial_and_goes_on(cli):
    optuna = pytest.importorskip("optuna")
    search = ["hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///s.db"]
    search += ["hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=1", "hydra.sweeper.n_jobs=1"]
    keys = [
        *QUICK_TRAINING,
        *UNCLIPPED,
        "optimizer.warmup_steps=0",
        "optimizer.lr=choice(10,0.001)",
    ]
    cli("train", "-m", *search, "hydra.sweeper.study_name=s", *keys, "output_dir=s")
    trials = optuna.load_study("s", "sqlite:///s.db").trials
    found = {(trial.params["optimizer.lr"], trial.state.name) for trial in trials}
    assert len(trials) == 4 and found == {(10, "FAIL"), (0.001, "COMPLETE")}


def test_the_same_command_continues_a_sweep_of_cut_jobs(cli, rows):
    sweep = ["-m", *QUICK_TRAINING, "seed=1,2", "+trainer.max_steps=7", "output_dir=s"]
    for is_cut in (True, False):
        cli("train", *sweep)
        assert ("stopped" in Table.load("s/1").training) == is_cut
        assert rows("s/sweep.csv")[-1]["stopped"] == "max_steps" * is_cut


def test_glob_sweeps_over_files_and_no_sweep_is_empty(cli, refusal, rows):
    Path("my dir").mkdir()
    for name in ("10", "2", "x"):
        np.save(f"my dir/{name}.npy", gaussian(np.random.default_rng(len(name)), 20, 4, 2))
    keys = ["-m", "detectors=mmse", "snr_db=10", *QUICK_BUDGET, "output_dir=s"]
    cli("evaluate", *keys, "channel.path=glob(my dir/*.npy,exclude=x*)")
    assert [Path(row["channel.path"]).stem for row in rows("s/sweep.csv")] == ["2", "10"]
    assert "no job" in refusal("evaluate", *keys, "channel.path=glob(none/*.npy)")
    assert "no job" in refusal("evaluate", *keys, "seed=range(3,3)", "output_dir=t")


def test_the_fit_of_the_rounds_goes_on_where_it_was_interrupted(monkeypatch):
    keys = {"model": "adaptive", "antennas": 4, "users": 2, "channel": "umi", "rounds": 1}
    keys |= {"init": random_guarded(0), "snr_db": [10, 14]}
    keys |= {"preset": {"epochs": 0, "steps_per_epoch": 3, "validation_symbols": 64}}
    monkeypatch.setattr(UMi, "training_limit", 16)
    monkeypatch.setattr(rounds_training, "PROBE_SYMBOLS", 64)
    calls = fail_at(monkeypatch, rounds_training._Slots, "draw", 3)
    with pytest.raises(KeyboardInterrupt):
        unfolded.train(**keys, output_dir="o")
    resumed = unfolded.train(**keys, output_dir="o")
    assert [call[2] for call in calls] == [0, 1, 2, 2, 0]  # The last is for validation.
    assert resumed == unfolded.train(**keys)
