"""Real processes: kills, sweeps and several ranks."""

import os
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import pytest
from support import QUICK_BUDGET, QUICK_TRAINING, command

from unfolded import Table


def kill_once(pattern, signal_number, arguments):
    """Start a command, and signal it as soon as it has written a file like `pattern`."""
    # A suite that runs as a background job ignores SIGINT, and the command would inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, preexec_fn=listen
    ) as process:
        while not list(Path().glob(pattern)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(signal_number)
        errors = process.communicate()[1]
    assert process.returncode != 0
    assert "Traceback" not in errors


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_a_killed_training_resumes_to_the_same_table(cli, refusal, signal_number):
    arguments = [*QUICK_TRAINING, "preset.epochs=12", "preset.steps_per_epoch=15"]
    kill_once("broken/last.ckpt", signal_number, command("train", *arguments, "output_dir=broken"))
    assert not Path("broken/table.json").exists()
    assert "other settings" in refusal("train", *arguments, "seed=1", "output_dir=broken")
    printed = cli("train", *arguments, "output_dir=broken")
    assert "Resuming" in printed
    assert "| 0/180" not in printed
    cli("train", *arguments, "output_dir=whole")
    assert Table.load("broken/table.json") == Table.load("whole/table.json")
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_a_killed_evaluation_resumes_to_the_same_counts(cli, table):
    table.save("t.json")
    arguments = ["table=t.json", "detectors=[learned]", "snr_db=[5,30]", "budget.max_bits=4e6"]
    killed = command("evaluate", *arguments, "output_dir=broken")
    kill_once("broken/unfinished-points/*.json", signal.SIGKILL, killed)
    assert not Path("broken/results.csv").exists()
    assert "Resuming" in cli("evaluate", *arguments, "output_dir=broken")
    cli("evaluate", *arguments, "output_dir=whole")
    assert Path("broken/results.csv").read_text() == Path("whole/results.csv").read_text()


def test_ddp_writes_one_folder(tmp_path):
    subprocess.run(command("train", *QUICK_TRAINING, "trainer=ddp"), cwd=tmp_path, check=True)
    (folder,) = {path.parent for path in tmp_path.rglob("*") if path.is_file()}
    assert (Table.load(folder / "table.json").rho == Table.load(folder / "last.ckpt").rho).all()


def test_a_training_sweep_under_submitit(tmp_path, rows):
    pytest.importorskip("submitit")
    arguments = ["-m", "hydra/launcher=submitit_local", *QUICK_TRAINING, "qam=4,16", "output_dir=s"]
    subprocess.run(command("train", *arguments), cwd=tmp_path, check=True)
    assert [Table.load(tmp_path / f"s/{job}/table.json").qam for job in (0, 1)] == [4, 16]
    assert {row["qam"] for row in rows(tmp_path / "s/sweep.csv")} == {"4", "16"}
    assert (tmp_path / "s/sweep.png").exists()


def test_an_evaluation_sweep_under_joblib_shares_the_cores(tmp_path, rows):
    joblib = pytest.importorskip("joblib")
    (tmp_path / "spy.py").write_text(
        "import torch\nfrom unfolded.detectors.linear import MMSE\n"
        "class Spy(MMSE):\n"
        "    def __init__(self, qam):\n"
        "        super().__init__(qam)\n"
        "        self.threads = torch.get_num_threads()\n"
    )
    arguments = [
        *("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "antennas=8", "users=2,4"),
        *("+detector.spy._target_=spy.Spy", "detectors=[spy]", "snr_db=[8]", "output_dir=s"),
    ]
    env = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    subprocess.run(
        command("evaluate", *arguments, *QUICK_BUDGET), cwd=tmp_path, env=env, check=True
    )
    merged = rows(tmp_path / "s/sweep.csv")
    assert [row["users"] for row in merged] == ["2", "4"]
    for row in merged:
        assert int(row["parameters"].removeprefix("threads=")) <= max(1, joblib.cpu_count() // 2)
    assert (tmp_path / "s/sweep.png").exists()
