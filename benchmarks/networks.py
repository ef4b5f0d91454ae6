"""What the framework adds to a network's step, and how long a large one takes to store."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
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
    """After each epoch of ours, a plain torch loop takes the same steps on the same data.

    It does so twice: drawing that data as it goes, as ours does, and with all of it drawn before.
    """

    def __init__(self) -> None:
        self.network = DetNet(SYSTEM, LAYERS)
        self.optimizer = torch.optim.Adam(self.network.parameters(), 1e-3)
        self.times: dict[str, list[float]] = {"ours": [], "plain": [], "drawn before": []}

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        module.watched = False  # As in a default run, which has no callback to log the loss for.
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, out: Any, step: Any, i: int) -> None:
        if i < STEPS - 1:
            return
        self.times["ours"].append(time.perf_counter() - self.start)
        numbers = range(trainer.global_step - STEPS, trainer.global_step)
        drawing = (module.data.step(number, 0).batch for number in numbers)
        self.times["plain"].append(seconds(lambda: self.plain_epoch(drawing)))
        drawn = [module.data.step(number, 0).batch for number in numbers]
        self.times["drawn before"].append(seconds(lambda: self.plain_epoch(drawn)))

    def plain_epoch(self, batches: Iterable[Any]) -> None:
        weights = torch.arange(1, LAYERS + 1).log1p()
        for batch in batches:
            estimates = torch.stack(self.network(batch.observe(15.0), batch.link.qam))
            errors = torch.view_as_real(estimates - batch.x).square().flatten(1).mean(1)
            self.optimizer.zero_grad()
            (weights @ errors).backward()
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
            self.optimizer.step()

    def cell(self, name: str) -> str:
        """The median step in ms, and the median of how many times as long ours takes."""
        pairs = zip(self.times["ours"], self.times[name], strict=True)
        ratio = statistics.median(ours / other for ours, other in pairs)
        return f"{1e3 * statistics.median(self.times[name]) / STEPS:.1f} ({ratio:.2f})"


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
    lines = [["symbols in a step", "ours", "plain torch", "data drawn before", "validation BER"]]
    for symbols in (2048, 8192):
        preset = {"epochs": ROUNDS, "steps_per_epoch": STEPS, "batch_symbols": symbols}
        keys: Any = {**vars(SYSTEM), "layers": LAYERS, "snr_db": [13, 17], "preset": preset}
        table = unfolded.train(model=DetNet, **keys, callbacks=[race := Race()])
        ber = table.training["validation_ber"]
        lines.append([str(symbols), *map(race.cell, race.times), f"{ber:.1e}"])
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
