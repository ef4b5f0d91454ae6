"""Several processes that torchrun or srun has started, on one machine or many."""

import os
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed

from unfolded.errors import UnfoldedError

MEETING_TIME = timedelta(minutes=10)


@dataclass(frozen=True)
class Launch:
    """This process's place among `size` processes on `nodes` machines."""

    rank: int
    size: int
    local_rank: int
    nodes: int

    @staticmethod
    def detect() -> "Launch | None":
        """None for a lone process, even inside an allocation that has room for more."""
        env = os.environ
        if "RANK" in env and "WORLD_SIZE" in env:
            size = int(env["WORLD_SIZE"])
            nodes = size // int(env.get("LOCAL_WORLD_SIZE", 1))
            return Launch(int(env["RANK"]), size, int(env.get("LOCAL_RANK", 0)), nodes)
        size = int(env.get("SLURM_NTASKS", 1))
        script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
        shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive") and "SLURM_PTY_PORT" in env
        if size == 1 or "SLURM_PROCID" not in env or script or shell:
            return None
        rank, local_rank = int(env["SLURM_PROCID"]), int(env.get("SLURM_LOCALID", 0))
        return Launch(rank, size, local_rank, int(env.get("SLURM_NNODES", 1)))

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Meet the other processes, and part from them afterwards."""
        from lightning.pytorch.plugins.environments import SLURMEnvironment

        if "MASTER_ADDR" not in os.environ or "MASTER_PORT" not in os.environ:
            nodes = os.environ.get("SLURM_NODELIST", "127.0.0.1")
            os.environ.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
            port = 15000 + int(os.environ.get("SLURM_JOB_ID", 0)) % 10000
            os.environ.setdefault("MASTER_PORT", str(port))
        try:
            torch.distributed.init_process_group(
                _backend(), rank=self.rank, world_size=self.size, timeout=MEETING_TIME
            )
        except RuntimeError as error:
            raise UnfoldedError(
                f"Process {self.rank} of {self.size} could not meet the others "
                f"({str(error).splitlines()[0]}). Check MASTER_ADDR and MASTER_PORT."
            ) from None
        try:
            yield
        finally:
            if torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()

    def from_leader(self, text: str) -> str:
        """The first process's `text`, in every process."""
        length = torch.tensor(len(content := text.encode()))
        torch.distributed.broadcast(length, 0)
        data = torch.tensor(list(content.ljust(int(length))[: int(length)]), dtype=torch.uint8)
        torch.distributed.broadcast(data, 0)
        return bytes(data.tolist()).decode()


def _backend() -> str:
    """Left to itself on a node with a GPU, torch sets up only NCCL, which takes no CPU tensors."""
    has_nccl = torch.cuda.is_available() and torch.distributed.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if has_nccl else "gloo"


@contextmanager
def requeue_on_signal() -> Iterator[None]:
    """In a SLURM job, SIGUSR1 puts the job back in the queue. It then resumes from its folder."""
    job = os.environ.get("SLURM_JOB_ID")
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    if array and task:  # One task has the job number of the whole array.
        job = f"{array}_{task}"
    main = threading.current_thread() is threading.main_thread()
    if not (
        job and main and os.name == "posix" and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    ):
        yield
        return

    def requeue(*_: Any) -> None:
        if shutil.which("scontrol") and os.environ.get("SLURM_PROCID", "0") == "0":
            subprocess.run(["scontrol", "requeue", job], check=False)

    signal.signal(signal.SIGUSR1, requeue)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
