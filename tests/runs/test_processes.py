"""Real processes: kills, sweeps and several ranks."""

import logging
import multiprocessing
import os
import pkgutil
import re
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
import torch
from support import QUICK_BUDGET, QUICK_TRAINING, ROOT, command, not_under_wine, posix_only

from unfolded import Table
from unfolded.training.loop.cluster import Launch, requeue_on_signal

SIGKILL = 9  # Windows has no name for it.
# For the processes that a command starts: no figures, as in conftest.py, and a quick exit.
BRIEF = (
    "import atexit, gc, unfolded.figures\n"
    "unfolded.figures.render = lambda *_: b''\n"
    "atexit.register(gc.freeze)\n"
)
WITNESS = BRIEF + (
    "import lightning, pathlib\n"
    "class Witness(lightning.Callback):\n"
    "    def on_train_batch_end(self, trainer, module, outputs, step, index):\n"
    "        values = [p.tolist() for group in module.trained() for p in group]\n"
    "        seen = step.batch.noise.real.sum().item(), values\n"
    "        pathlib.Path(f'seen{trainer.global_rank}').write_text('\\n'.join(map(str, seen)))\n"
)
WATCHED = ["trainer=ddp", "+callbacks.w._target_=witness.Witness"]
pytestmark = pytest.mark.usefixtures("shortcuts")


def assert_other_data_and_the_same_parameters(*reports):
    first, second = (Path(report).read_text("utf-8").splitlines() for report in reports)
    assert first[0] != second[0]
    assert first[1] == second[1]


def forked(module, arguments, folder=".", env=None):
    """A process that runs a MODULE:FUNCTION. A fork has torch loaded, which saves ten seconds."""
    if os.name != "posix":
        pytest.skip("It needs fork.")
    main = pkgutil.resolve_name(module)
    import_module("unfolded.training.fit")

    def run():
        # A suite that runs as a background job ignores SIGINT, and the command would inherit that.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(1)
        logging.raiseExceptions = False  # Earlier tests leave handlers whose streams are closed.
        os.chdir(folder)
        os.environ.update(env or {})
        sys.argv, sys.stderr = [module, *arguments], Path("errors.txt").open("w", buffering=1)  # noqa: SIM115
        main()

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


def kill_once(pattern, signal_number, name, *arguments):
    """Start a command, and signal it as soon as it has written a file like `pattern`."""
    process = forked(f"unfolded.cli.main:{name}", arguments)
    while not list(Path().glob(pattern)):
        assert process.is_alive(), Path("errors.txt").read_text("utf-8")
        time.sleep(0.01)
    os.kill(process.pid, signal_number)
    process.join()
    assert process.exitcode == {signal.SIGINT: 130, SIGKILL: -9}[signal_number]
    assert "Traceback" not in Path("errors.txt").read_text("utf-8")


@pytest.mark.parametrize("signal_number", [signal.SIGINT, SIGKILL])
def test_a_killed_training_resumes_to_the_same_table(cli, refusal, signal_number):
    arguments = [*QUICK_TRAINING, "preset.epochs=6", "preset.steps_per_epoch=15"]
    kill_once("broken/last.ckpt", signal_number, "train", *arguments, "output_dir=broken")
    assert not Path("broken/table.json").exists()
    assert "other settings" in refusal("train", *arguments, "seed=1", "output_dir=broken")
    printed = cli("train", *arguments, "output_dir=broken")
    assert "Resuming" in printed
    assert "| 0/90" not in printed
    cli("train", *arguments, "output_dir=whole")
    assert Table.load("broken/table.json") == Table.load("whole/table.json")
    assert Path("broken/metrics.csv").read_text("utf-8") == Path("whole/metrics.csv").read_text(
        "utf-8"
    )


def test_a_killed_evaluation_resumes_to_the_same_counts(cli, table):
    table.save("t.json")
    arguments = ["table=t.json", "detectors=[learned]", "snr_db=[5,30]", "budget.max_bits=4e6"]
    killed = "evaluate", *arguments, "output_dir=broken"
    kill_once("broken/unfinished-points/*.json", SIGKILL, *killed)
    assert not Path("broken/results.csv").exists()
    assert "Resuming" in cli("evaluate", *arguments, "output_dir=broken")
    cli("evaluate", *arguments, "output_dir=whole")
    assert Path("broken/results.csv").read_text("utf-8") == Path("whole/results.csv").read_text(
        "utf-8"
    )


@not_under_wine
def test_ddp_writes_one_folder_even_in_a_slurm_job_of_one_task(cli, tmp_path, rows, monkeypatch):
    for name, value in {"JOB_ID": "5", "NTASKS": "1", "PROCID": "0", "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    (tmp_path / "witness.py").write_text(WITNESS, "utf-8")
    cli("train", *QUICK_TRAINING, *WATCHED)
    assert_other_data_and_the_same_parameters(tmp_path / "seen0", tmp_path / "seen1")
    written = (path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".pyc")
    (folder,) = {path.parent for path in written} - {tmp_path}
    assert rows(folder / "metrics.csv")[-1]["step"] == "12"
    assert (Table.load(folder / "table.json").rho == Table.load(folder / "last.ckpt").rho).all()


@pytest.mark.parametrize(
    ("launcher", "model"), [("torchrun", "ps_admm"), ("srun", "ps_admm"), ("srun", "detnet")]
)
def test_two_nodes_on_loopback_share_one_run(tmp_path, monkeypatch, launcher, model):
    """Each node has a folder of its own, as if they had no disk in common."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (tmp_path / "witness.py").write_text(WITNESS, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    keys = [*QUICK_TRAINING, f"model={model}", "preset.starts=2", *WATCHED, "output_dir=o"]
    nodes = []
    for rank in (0, 1):
        (folder := tmp_path / str(rank)).mkdir()
        env = {"PYTHONPATH": str(tmp_path), "GLOO_SOCKET_IFNAME": "lo"}
        if launcher == "torchrun":
            place = ["--nnodes=2", f"--node-rank={rank}", "--master-addr=127.0.0.1"]
            place += [f"--master-port={port}", "--run-path", "--start-method=fork"]
            arguments = [*place, str(ROOT / "train.py"), *keys]
            nodes.append(forked("torch.distributed.run:main", arguments, folder, env))
        else:
            job = {"JOB_ID": 5, "NTASKS": 2, "NNODES": 2, "PROCID": rank, "NODELIST": "127.0.0.1"}
            env |= {f"SLURM_{name}": str(value) for name, value in job.items()}
            nodes.append(
                forked("unfolded.cli.main:train", keys, folder, env | {"MASTER_PORT": str(port)})
            )
    try:
        for node in nodes:
            node.join(150)
        errors = [path.read_text("utf-8") for path in tmp_path.glob("*/errors.txt")]
        assert [node.exitcode for node in nodes] == [0, 0], errors
    finally:
        for node in nodes:
            node.kill()
    assert_other_data_and_the_same_parameters(tmp_path / "0/seen0", tmp_path / "1/seen1")
    table, last = (Table.load(tmp_path / "0/o" / name) for name in ("", "last.ckpt"))
    numbers = "weights" if model == "detnet" else "rho"
    assert table.layers == 3 and table.to_dict()[numbers] == last.to_dict()[numbers]
    assert not (tmp_path / "1/o").exists()


@posix_only
@pytest.mark.parametrize(
    ("array", "job"),
    [({}, "77"), ({"SLURM_ARRAY_JOB_ID": "77", "SLURM_ARRAY_TASK_ID": "0"}, "77_0")],
)
def test_sigusr1_requeues_a_slurm_job_or_one_task_of_an_array(tmp_path, monkeypatch, array, job):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n', "utf-8")
    (tmp_path / "scontrol").chmod(0o755)
    for name, value in {"SLURM_JOB_ID": "77", "PATH": str(tmp_path), **array}.items():
        monkeypatch.setenv(name, value)
    with requeue_on_signal():
        signal.raise_signal(signal.SIGUSR1)
    assert (tmp_path / "asked").read_text("utf-8") == f"requeue {job}\n"


@pytest.mark.parametrize(
    ("gpu", "nccl", "backend"),
    [(True, True, "cpu:gloo,cuda:nccl"), (True, False, "gloo"), (False, True, "gloo")],
)
def test_the_processes_can_exchange_cpu_tensors_on_any_node(monkeypatch, gpu, nccl, backend):
    asked = []
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", "0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpu)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: nccl)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda x, **_: asked.append(x))
    with Launch(0, 2, 0, 2).joined():
        assert asked == [backend]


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


@posix_only
def test_ctrl_c_while_torch_loads(tmp_path):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)", "utf-8")
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        command("train"), cwd=tmp_path, env=env, preexec_fn=listen, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")


@posix_only
def test_a_training_sweep_under_submitit(cli, tmp_path, rows):
    pytest.importorskip("submitit")
    arguments = ["-m", "hydra/launcher=submitit_local", *QUICK_TRAINING, "qam=4,16", "output_dir=s"]
    (tmp_path / "witness.py").write_text(WITNESS, "utf-8")
    cli("train", *arguments, WATCHED[1])
    assert [Table.load(tmp_path / f"s/{job}/table.json").qam for job in (0, 1)] == [4, 16]
    assert {row["qam"] for row in rows(tmp_path / "s/sweep.csv")} == {"4", "16"}
    assert (tmp_path / "s/sweep.png").exists()


def test_an_evaluation_sweep_under_joblib_shares_the_cores(cli, tmp_path, rows, monkeypatch):
    joblib = pytest.importorskip("joblib")
    (tmp_path / "spy.py").write_text(
        BRIEF + "import torch\nfrom unfolded.detectors.linear import MMSE\n"
        "class Spy(MMSE):\n"
        "    def __init__(self, qam):\n"
        "        super().__init__(qam)\n"
        "        self.threads = torch.get_num_threads()\n",
        "utf-8",
    )
    arguments = [
        *("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "antennas=8", "users=2,4"),
        *("+detector.spy._target_=spy.Spy", "detectors=[spy]", "snr_db=[8]", "output_dir=s"),
    ]
    for name in [name for name in os.environ if "NUM_THREADS" in name]:
        monkeypatch.delenv(name)
    cli("evaluate", *arguments, *QUICK_BUDGET)
    merged = rows(tmp_path / "s/sweep.csv")
    assert [row["users"] for row in merged] == ["2", "4"]
    for row in merged:
        assert int(row["parameters"].removeprefix("threads=")) <= max(1, joblib.cpu_count() // 2)
    assert (tmp_path / "s/sweep.png").exists()
