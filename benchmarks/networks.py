"""What the framework adds to a network's step, and how long a large one takes to store."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback

import unfolded
from unfolded.evaluation.summary import text_table
from unfolded.models.detnet import DetNet
from unfolded.training.checkpoint import JsonCheckpointIO

SYSTEM, LAYERS = unfolded.System(16, 8, 16), 6
STEPS, ROUNDS = 60, 5


class Race(Callback):
    """After each epoch of ours, a plain torch loop takes the same steps on the same data."""

    def __init__(self) -> None:
        self.network = DetNet(SYSTEM, LAYERS)
        self.optimizer = torch.optim.Adam(self.network.parameters(), 1e-3)
        self.ours: list[float] = []
        self.plain: list[float] = []

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self.batches: list[Any] = []
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, out: Any, step: Any, i: int) -> None:
        self.batches.append(step.batch)
        if i == STEPS - 1:
            self.ours.append((time.perf_counter() - self.start) / STEPS)
            self.plain.append(seconds(self.plain_epoch) / STEPS)

    def plain_epoch(self) -> None:
        """Its symbols, channels and noise are already drawn, which ours are not."""
        weights = torch.arange(1, LAYERS + 1).log1p()
        for batch in self.batches:
            estimates = torch.stack(self.network(batch.observe(15.0), batch.link.qam))
            errors = torch.view_as_real(estimates - batch.x).square().flatten(1).mean(1)
            self.optimizer.zero_grad()
            (weights @ errors).backward()
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
            self.optimizer.step()


class Storing(Callback):
    """Times a checkpoint with the optimiser's state."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self.seconds = seconds(lambda: trainer.save_checkpoint(self.path, weights_only=False))


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def steps() -> None:
    lines = [["symbols in a step", "ms, ours", "ms, plain torch", "ratio", "validation BER"]]
    for symbols in (2048, 8192):
        preset = {"epochs": ROUNDS, "steps_per_epoch": STEPS, "batch_symbols": symbols}
        keys: Any = {**vars(SYSTEM), "layers": LAYERS, "snr_db": [13, 17], "preset": preset}
        table = unfolded.train(model=DetNet, **keys, callbacks=[race := Race()])
        ratio = statistics.median(a / b for a, b in zip(race.ours, race.plain, strict=True))
        times = (f"{1e3 * statistics.median(own):.1f}" for own in (race.ours, race.plain))
        lines.append(
            [str(symbols), *times, f"{ratio:.2f}", f"{table.training['validation_ber']:.1e}"]
        )
    print(f"DetNet with {sum(w.size for w in table.weights.values()):,} weights")
    print(text_table(lines), "\n")


def storage(folder: Path) -> None:
    preset = {"epochs": 1, "steps_per_epoch": 1, "batch_symbols": 32, "validation_symbols": 32}
    model, storing = {"name": "detnet", "hidden": 68}, Storing(folder / "last.ckpt")
    table = unfolded.train(model=model, antennas=64, users=32, preset=preset, callbacks=[storing])
    lines = [["file", "s to save", "s to load"]]
    for path in (folder / "table.npz", folder / "table.json"):
        times = seconds(lambda: table.save(path)), seconds(lambda: unfolded.Table.load(path))  # noqa: B023
        lines.append([path.name, *(f"{t:.1f}" for t in times)])
    loading = seconds(lambda: JsonCheckpointIO().load_checkpoint(storing.path))
    lines.append([storing.path.name, f"{storing.seconds:.1f}", f"{loading:.1f}"])
    print(f"DetNet with {sum(w.size for w in table.weights.values()):,} weights")
    print(text_table(lines))


if __name__ == "__main__":
    steps()
    with tempfile.TemporaryDirectory() as name:
        storage(Path(name))
