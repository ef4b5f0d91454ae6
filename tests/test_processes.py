"""Real processes: kills, sweeps and several ranks."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from support import QUICK_BUDGET, QUICK_TRAINING, command

from unfolded import Table

WITNESS = (
    "import lightning, pathlib\n"
    "class Witness(lightning.Callback):\n"
    "    def on_train_batch_end(self, trainer, module, outputs, step, index):\n"
    "        values = [p.tolist() for group in module.trained() for p in group]\n"
    "        seen = step.batch.noise.real.sum().item(), values\n"
    "        pathlib.Path(f'seen{trainer.global_rank}').write_text('\\n'.join(map(str, seen)))\n"
)
WATCHED = ["trainer=ddp", "+callbacks.w._target_=witness.Witness"]


def assert_other_data_and_the_same_parameters(*reports):
    first, second = (Path(report).read_text().splitlines() for report in reports)
    assert first[0] != second[0]
    assert first[1] == second[1]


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


def test_ddp_writes_one_folder_even_in_a_slurm_job_of_one_task(tmp_path, rows):
    env = os.environ | {
        "SLURM_JOB_ID": "5",
        "SLURM_NTASKS": "1",
        "SLURM_PROCID": "0",
        "SLURM_JOB_NAME": "job",
    }
    (tmp_path / "witness.py").write_text(WITNESS)
    subprocess.run(command("train", *QUICK_TRAINING, *WATCHED), cwd=tmp_path, env=env, check=True)
    assert_other_data_and_the_same_parameters(tmp_path / "seen0", tmp_path / "seen1")
    written = (path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".pyc")
    (folder,) = {path.parent for path in written} - {tmp_path}
    assert rows(folder / "metrics.csv")[-1]["step"] == "12"
    assert (Table.load(folder / "table.json").rho == Table.load(folder / "last.ckpt").rho).all()


def test_a_race_of_networks_runs_in_two_processes(cli):
    Path("witness.py").write_text(WITNESS)
    cli("train", *QUICK_TRAINING, "model=detnet", "preset.starts=2", *WATCHED, "output_dir=o")
    assert_other_data_and_the_same_parameters("seen0", "seen1")
    assert Table.load("o").to_dict()["weights"] == Table.load("o/last.ckpt").to_dict()["weights"]


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
def test_two_nodes_on_loopback_share_one_run(tmp_path, launcher):
    """Each node has a folder of its own, as if they had no disk in common."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (tmp_path / "witness.py").write_text(WITNESS)
    train = command("train", *QUICK_TRAINING, *WATCHED, "output_dir=o")
    nodes = []
    for rank in (0, 1):
        (folder := tmp_path / str(rank)).mkdir()
        env, arguments = {"PYTHONPATH": str(tmp_path), "GLOO_SOCKET_IFNAME": "lo"}, train
        if launcher == "torchrun":
            place = [
                "--nnodes=2",
                f"--node-rank={rank}",
                "--master-addr=127.0.0.1",
                f"--master-port={port}",
            ]
            arguments = [train[0], "-m", "torch.distributed.run", *place, *train[1:]]
        else:
            env |= {
                "SLURM_JOB_ID": "5",
                "SLURM_NTASKS": "2",
                "SLURM_NNODES": "2",
                "SLURM_PROCID": str(rank),
            }
            env |= {"SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": str(port)}
        nodes.append(subprocess.Popen(arguments, cwd=folder, env=os.environ | env))
    try:
        assert [node.wait(150) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()
    assert_other_data_and_the_same_parameters(tmp_path / "0/seen0", tmp_path / "1/seen1")
    assert Table.load(tmp_path / "0/o").layers == 3
    assert not (tmp_path / "1/o").exists()


def test_sigusr1_requeues_a_slurm_job(tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    code = (
        "import signal; from unfolded.training.cluster import requeue_on_signal\n"
        "with requeue_on_signal(): signal.raise_signal(signal.SIGUSR1)"
    )
    env = os.environ | {"SLURM_JOB_ID": "77", "PATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=env, check=True)
    assert (tmp_path / "asked").read_text() == "requeue 77\n"


@pytest.mark.parametrize("word", ["--help", "antenas=4", "+antenas=4"])
def test_help_and_a_misspelt_key_do_not_wait_for_torch(tmp_path, word):
    arguments = command("train", word)
    done = subprocess.run(
        [arguments[0], "-X", "importtime", *arguments[1:]],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "antennas" in done.stdout + done.stderr
    assert not re.search(r"\| +(torch|numpy)\b", done.stderr)


def test_ctrl_c_while_torch_loads(tmp_path):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        command("train"), cwd=tmp_path, env=env, preexec_fn=listen, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")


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
