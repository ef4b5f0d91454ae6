"""A result belongs to the run that reports it."""

from pathlib import Path

import pytest
from support import QUICK_BUDGET, QUICK_TRAINING, fail_at

from unfolded import Table
from unfolded.evaluation.studies.ber import Ber
from unfolded.runs import folder
from unfolded.training.fixed import FixedTuner

EVALUATE = ["evaluate", "antennas=8", "detectors=mmse", "snr_db=8", *QUICK_BUDGET]
pytestmark = pytest.mark.usefixtures("shortcuts")


def test_default_folders_are_unique(cli, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "same-second")
    cli(*EVALUATE, "users=2")
    cli(*EVALUATE, "users=3")
    assert len(list(Path("outputs").rglob("results.csv"))) == 2


def test_a_folder_in_use_is_refused(cli, refusal):
    with folder.locked(Path("o")):
        assert "Another run" in refusal(*EVALUATE, "users=2", "output_dir=o", "overwrite=true")
        assert "Another run" in refusal(
            "evaluate", "-m", *EVALUATE[1:], "users=2,3", "output_dir=o"
        )
    assert not list(Path("o").iterdir())


def test_overwrite_resumes_after_an_interrupt_while_the_baseline_is_tuned(cli, monkeypatch, capsys):
    cli("train", *QUICK_TRAINING, "output_dir=o")
    cli("evaluate", "table=o", "detectors=learned", "snr_db=8", *QUICK_BUDGET, "output_dir=o")
    first = Table.load("o")
    command = ["train", *QUICK_TRAINING, "seed=1", "output_dir=o", "overwrite=true"]
    fail_at(monkeypatch, FixedTuner, "__call__", 1)
    with pytest.raises(SystemExit, match="130"):
        cli(*command)
    assert "The same command resumes the run." in capsys.readouterr().err
    assert Table.load("o") == first
    assert Path("o/results.csv").exists()
    printed = cli(*command)
    assert "Resuming" in printed
    assert "| 0/12" not in printed
    assert Table.load("o").training["seed"] == 1
    assert not {"results.csv", "ber.png", "evaluation.yaml"} & {p.name for p in Path("o").iterdir()}


def test_an_interrupt_names_a_default_folder(cli, monkeypatch, capsys):
    fail_at(monkeypatch, Ber, "run", 1)
    with pytest.raises(SystemExit):
        cli(*EVALUATE, "users=2")
    (run,) = Path("outputs/evaluate").iterdir()
    assert f"with output_dir={run.as_posix()} resumes" in capsys.readouterr().err


def test_another_study_leaves_no_figure_of_the_last(cli):
    cli(*EVALUATE, "users=2", "output_dir=o")
    study = [
        "study=convergence",
        "study.rho=[8]",
        "study.alpha=[4]",
        "study.batches=1",
        "study.iterations=3",
    ]
    cli("evaluate", "antennas=8", "users=2", *study, "output_dir=o", "overwrite=true")
    assert [path.name for path in Path("o").glob("*.png")] == ["convergence.png"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_half_finished_sweep_goes_on(cli, rows, monkeypatch, overwrite):
    sweep = ["evaluate", "-m", *EVALUATE[1:], "output_dir=s"]
    if overwrite:
        cli(*sweep, "users=5,6,7,8")
    sweep += ["users=1,2,3", f"overwrite={overwrite}"]
    calls = fail_at(monkeypatch, Ber, "run", 2)
    with pytest.raises(SystemExit):
        cli(*sweep)
    cli(*sweep)
    assert [bench.link.system.users for _, bench in calls] == [1, 2, 2, 3]
    assert [row["users"] for row in rows("s/sweep.csv")] == ["1", "2", "3"]
    assert sorted(path.name for path in Path("s").iterdir() if path.is_dir()) == ["0", "1", "2"]


def test_a_refused_sweep_changes_nothing(cli, refusal):
    sweep = ["evaluate", "-m", *EVALUATE[1:], "output_dir=s"]
    cli(*sweep, "users=1,2")
    before = {path: path.read_bytes() for path in Path("s").rglob("*.*")}
    assert "overwrite=true" in refusal(*sweep, "users=3,4")
    assert "overwrite=true" in refusal(*sweep, "users=1,2")
    assert {path: path.read_bytes() for path in Path("s").rglob("*.*")} == before


def test_hydras_own_folder_settings(cli, table):
    table.save("t.json")
    run = ["table=t.json", "detectors=learned", "snr_db=8", *QUICK_BUDGET, "hydra.job.chdir=true"]
    cli("evaluate", "-m", *run, "seed=1,2", "output_dir=s")
    cli("evaluate", *run, "hydra.run.dir=moved")
    assert {path.as_posix() for path in Path().rglob("results.csv")} == {
        "s/0/results.csv",
        "s/1/results.csv",
        "moved/results.csv",
    }


def test_under_slurm_a_run_keeps_to_its_own_folder(cli, monkeypatch):
    cli("train", *QUICK_TRAINING, "output_dir=plain")
    Path("hpc_ckpt_1.ckpt").write_text("another run's", "utf-8")
    job = {"SLURM_JOB_ID": "77", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_NAME": "job"}
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    fail_at(monkeypatch, FixedTuner, "__call__", 1)
    with pytest.raises(SystemExit):
        cli("train", *QUICK_TRAINING)
    assert "Resuming" in cli("train", *QUICK_TRAINING)  # As a requeued job would.
    (run,) = Path("outputs/train").iterdir()
    assert Table.load(run) == Table.load("plain")
