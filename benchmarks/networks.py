"""What the framework adds to a network's step, and how long a large one takes to store."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from pages import Cell, publish, rate

import unfolded
from unfolded.networks.detnet import DetNet
from unfolded.tables.table import Table
from unfolded.training.loop.checkpoint import JsonCheckpointIO

SYSTEM, LAYERS = unfolded.System(16, 8, 16), 6
STEPS, ROUNDS = 60, 5
PLAIN, DRAWN_BEFORE = "plain torch", "plain torch, with its data drawn before"


class Race(Callback):
    """After each epoch of ours, a plain torch loop takes the same steps on the same data.

    It does so twice: drawing that data as it goes, as ours does, and with all of it drawn before.
    """

    def __init__(self) -> None:
        self.network = DetNet(SYSTEM, LAYERS)
        self.optimizer = torch.optim.Adam(self.network.parameters(), 1e-3)
        self.times: dict[str, list[float]] = {"ours": [], PLAIN: [], DRAWN_BEFORE: []}

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        module.watched = False  # As in a default run, which has no callback to log the loss for.
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, out: Any, step: Any, i: int) -> None:
        if i < STEPS - 1:
            return
        self.times["ours"].append(time.perf_counter() - self.start)
        numbers = range(trainer.global_step - STEPS, trainer.global_step)
        drawing = (module.data.step(number, 0).batch for number in numbers)
        self.times[PLAIN].append(seconds(lambda: self.plain_epoch(drawing)))
        drawn = [module.data.step(number, 0).batch for number in numbers]
        self.times[DRAWN_BEFORE].append(seconds(lambda: self.plain_epoch(drawn)))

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
        step = f"{1e3 * statistics.median(self.times[name]) / STEPS:.1f}"
        return step if name == "ours" else f"{step} ({ratio:.2f})"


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
    cells = []
    for symbols in (2048, 8192):
        preset = {"epochs": ROUNDS, "steps_per_epoch": STEPS, "batch_symbols": symbols}
        keys: Any = {**vars(SYSTEM), "layers": LAYERS, "snr_db": [13, 17], "preset": preset}
        table = unfolded.train(model=DetNet, **keys, callbacks=[race := Race()])
        cells += [Cell(f"{symbols:,}", name, race.cell(name)) for name in race.times]
        ber = rate(table.training["validation_ber"])
        cells.append(Cell(f"{symbols:,}", f"our BER at 15 dB after {ROUNDS * STEPS} steps", ber))
    publish("network steps", "symbols in a step", cells)


def storage(folder: Path) -> None:
    preset = {"epochs": 1, "steps_per_epoch": 1, "batch_symbols": 32, "validation_symbols": 32}
    model, storing = {"name": "detnet", "hidden": 68}, Storing(folder / "last.ckpt")
    table = unfolded.train(model=model, antennas=64, users=32, preset=preset, callbacks=[storing])
    times = {
        f"`{path.name}`": (seconds(partial(table.save, path)), seconds(partial(Table.load, path)))
        for path in (folder / "table.npz", folder / "table.json")
    }
    loading = seconds(partial(JsonCheckpointIO().load_checkpoint, storing.path))
    times["A checkpoint, with Adam's state and the best weights"] = storing.seconds, loading
    cells = [
        Cell(row, column, f"{duration:.1f}")
        for row, both in times.items()
        for column, duration in zip(("save", "load"), both, strict=True)
    ]
    weights = sum(w.size for w in table.weights.values())
    publish("network files", f"{weights / 1e6:.0f} million weights in", cells)


if __name__ == "__main__":
    steps()
    with tempfile.TemporaryDirectory() as name:
        storage(Path(name))
